PYTHON ?= python3
BIN := .venv/bin
SCRIPTS := services/lpvstream_services/dashboard/static/*.js
LOWEST_TESTS := tests/test_docs.py tests/files/test_text_files.py tests/files/test_times.py \
	tests/ingest/test_formats.py tests/ingest/test_sparkplug.py tests/service/test_embedded.py \
	tests/service/test_hosts.py tests/service/test_serve.py::test_samples_in_and_models_out

.PHONY: demo test test-lowest lint bench-setup

demo: .venv/.run
	$(BIN)/lpvstream demo $(ARGS)

test: .venv/.dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

# A quick part of the tests, with each dependency at the lowest version that pyproject.toml allows.
test-lowest: .venv-lowest/.dev
	NUMBA_CACHE_DIR=.venv-lowest/kernels .venv-lowest/bin/pytest $(LOWEST_TESTS) $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	npx --yes eslint@9.39.1 $(SCRIPTS)
	npx --yes prettier@3.6.2 --print-width 110 --check $(SCRIPTS)

# Apart from .venv, because the peers that the benchmarks compare with hold NumPy and SciPy back.
bench-setup:
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --editable ".[bench]"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

.venv-lowest/.dev: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	sed -nE '/^dependencies/,/^]/ s/^ *"([^>]+)>=([^,"]+).*/\1==\2/p' pyproject.toml > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet --no-compile --constraint .venv-lowest/pins.txt --editable . \
		hypothesis pytest pytest-asyncio pytest-timeout
	touch $@

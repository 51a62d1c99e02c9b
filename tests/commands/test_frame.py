"""What holds for every command."""

import os
import subprocess
import sys
from importlib import metadata

import pytest

from lpvstream_services.commands import evaluate

COMMANDS = ["backtest", "dashboard", "demo", "evaluate", "fit", "history", "inspect", "replay", "serve"]


def python(script, **options):
    return subprocess.run([sys.executable, "-c", script], stderr=subprocess.PIPE, text=True, **options)


def test_help_lists_every_command_and_imports_no_numba():
    done = python(
        "import contextlib, sys\n"
        "from lpvstream_services.cli import main\n"
        f"for words in [[], *([name] for name in {COMMANDS})]:\n"
        "    with contextlib.suppress(SystemExit):\n"
        "        main([*words, '--help'])\n"
        "assert not {'numba', 'scipy'} & set(sys.modules)",
        stdout=subprocess.PIPE,
    )
    assert (done.returncode, done.stderr) == (0, "")
    for name in COMMANDS:
        assert f"    {name}" in done.stdout
        assert f"usage: lpvstream {name}" in done.stdout


def test_version(lpvstream):
    assert lpvstream("--version") == (0, f"lpvstream {metadata.version('lpvstream')}\n", "")


def test_no_command_or_a_mistyped_one(lpvstream):
    assert "lpvstream demo" in lpvstream().err
    assert lpvstream("fti") == (2, "", "lpvstream: error: There is no command 'fti'. Did you mean 'fit'?\n")


def test_missing_file_is_one_line(lpvstream):
    result = lpvstream("fit", "absent.csv", "-y", "y")
    assert result == (2, "", "lpvstream: error: absent.csv: No such file or directory\n")


def test_interrupt(lpvstream, monkeypatch):
    def interrupted(_arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(evaluate, "run", interrupted)
    assert lpvstream("evaluate", "a", "b") == (130, "", "lpvstream: interrupted\n")


@pytest.mark.parametrize("writer", ["print", "console.stdout.print"])
def test_closed_pipe_ends_quietly(writer):
    reading, writing = os.pipe()
    os.close(reading)
    done = python(
        "from lpvstream_services import cli, console\n"
        "from lpvstream_services.commands import evaluate\n"
        f"evaluate.run = lambda _: {writer}('result')\n"
        "raise SystemExit(cli.main(['evaluate', 'a', 'b']))",
        stdout=writing,
    )
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, "")


def test_compilation_is_announced_once_and_a_cache_hit_never(tmp_path):
    (tmp_path / "lpvstream_probe.py").write_text(
        "import numba\n@numba.njit(cache=True)\ndef double(x):\n    return 2 * x\n"
    )
    script = (
        "from lpvstream_services.console import announce_compilation\n"
        "from lpvstream_probe import double\n"
        "announce_compilation(); announce_compilation(); double(1); double(1.0)"
    )
    first, second = (python(script, cwd=tmp_path, check=True).stderr for _ in range(2))
    assert (first.count("Compiling"), second) == (1, "")


def test_progress_shows_names_as_text_and_leaves_results_on_standard_output():
    done = python(
        "from lpvstream_services import console\n"
        "with console.progress_bar('[/bold] :smile:', 2) as advance:\n"
        "    print('result'); advance(1)",
        stdout=subprocess.PIPE,
        env=os.environ | {"FORCE_COLOR": "1", "TERM": "xterm"},
    )
    assert done.stdout == "result\n"
    assert "[/bold] :smile:" in done.stderr

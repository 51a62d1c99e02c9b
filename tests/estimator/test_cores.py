"""Work that spare cores do ahead gives what one core would, and ends when nobody wants it."""

import contextlib
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks._studied import experiment
from lpvstream import identify
from lpvstream._core import cores as cores_module
from lpvstream._core.cores import all_cores, on_all_cores

PATIENCE = 60  # seconds


@pytest.fixture(params=[2, 5])
def cores(request, monkeypatch):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", request.param)
    with all_cores():
        yield request.param


def test_nested_results_come_in_order(cores):
    def tree(path):
        return [path] if len(path) == 5 else sum(on_all_cores(tree, [path + k for k in "abc"]), [])  # noqa: RUF017

    leaves = tree("")
    assert leaves == sorted(set(leaves))
    assert len(leaves) == 3**5


def test_every_core_works_at_once(cores):
    barrier = threading.Barrier(cores)
    assert sorted(on_all_cores(lambda _: barrier.wait(PATIENCE), range(cores))) == list(range(cores))


def test_an_error_on_another_core_reaches_the_caller(cores):
    with pytest.raises(ZeroDivisionError):
        on_all_cores(lambda k: 1 / k, [2, 1, 0])


def test_helpers_have_the_callers_error_state(cores):
    barrier = threading.Barrier(cores)

    def state(_):
        barrier.wait(PATIENCE)
        return np.geterr()["over"]

    with np.errstate(over="ignore"):
        assert on_all_cores(state, range(cores)) == ["ignore"] * cores


@pytest.mark.parametrize("refine", [True, "simulation"])
def test_the_number_of_cores_changes_no_digit(refine, monkeypatch):
    run, models = experiment("twin", 400, 20, np.random.default_rng(0)), []
    monkeypatch.setattr("lpvstream._core.sums._PART_WORK", 1)
    monkeypatch.setattr("lpvstream._core.samples._LONG", 0)
    for count in (1, 3):
        monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", count)
        models.append(identify(run.u, np.tanh(run.y / run.y.std()), run.p, refine=refine).to_dict())
    assert models[0] == models[1]


def test_blas_has_one_thread_until_the_last_caller_has_left():
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with threadpool_limits(2), contextlib.ExitStack() as first, contextlib.ExitStack() as second:
        usual = threads()
        first.enter_context(cores_module._one_blas_thread)
        second.enter_context(cores_module._one_blas_thread)
        first.close()
        assert threads() == {1}
        second.close()
        assert threads() == usual
        seen = []
        identify(
            *experiment("flap", 200, 20, np.random.default_rng(0))[:3],
            progress=lambda _: seen.append(threads()),
        )
        assert (seen[-1], threads()) == ({1}, usual)

"""Work that spare cores do ahead gives what one core would, and ends when nobody wants it."""

import contextlib
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from lpvstream import identify
from lpvstream._core import cores as cores_module
from lpvstream._core.cores import ahead, all_cores, on_all_cores, stop_if_unwanted
from lpvstream_services.simulated import experiment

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


def test_a_core_whose_caller_waits_helps_with_what_it_waits_for(cores):
    begun, barrier = threading.Event(), threading.Barrier(cores)

    def work(part):
        if not part:
            return begun.wait(PATIENCE)
        begun.set()
        return len(on_all_cores(lambda _: barrier.wait(PATIENCE), range(cores)))

    assert on_all_cores(work, [0, 1]) == [True, cores]


def test_an_error_counts_only_where_its_result_is_taken(cores):
    with ahead(lambda k: 1 / k, [2, 1, 0]) as results:
        assert [next(results), next(results)] == [0.5, 1]
    with pytest.raises(ZeroDivisionError):
        on_all_cores(lambda k: 1 / k, [2, 1, 0])


def test_unwanted_work_ends_and_so_does_what_it_began(cores):
    begun, ended = threading.Event(), threading.Event()

    def long_work(_):
        begun.set()
        try:
            for _ in range(1000 * PATIENCE):
                stop_if_unwanted()
                threading.Event().wait(0.001)
        except Exception:
            ended.set()
            raise

    with ahead(lambda k: on_all_cores(long_work, [0, 1]) if k else begun.wait(PATIENCE), [0, 1]) as results:
        assert next(results)
    assert ended.wait(PATIENCE)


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
    monkeypatch.setattr("lpvstream._core.problem._LONG", 0)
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

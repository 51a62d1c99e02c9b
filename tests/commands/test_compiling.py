"""A second process compiles only beside a first one that does, and ends with it."""

import subprocess

import numba
import pytest

from lpvstream_services import compiling


@pytest.fixture
def helpers(monkeypatch):
    started, start = [], subprocess.Popen

    def noted(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", noted)
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 2)
    monkeypatch.setattr("numba.core.config.reload_config", lambda: None)
    return started


@pytest.mark.parametrize("part", ["runs", "scans"])
def test_one_helper_does_its_part(helpers, part):
    double = numba.njit(lambda x: 2 * x)
    with compiling.helped_with(part):
        assert not helpers
        assert (double(1), double(1.5)) == (2, 3)
        assert [helper.wait(300) for helper in helpers] == [0]


def test_a_helper_does_not_outlast_a_failure(helpers):
    with pytest.raises(ZeroDivisionError), compiling.helped_with("scans"):
        numba.njit(lambda x: 1 // x)(0)
    assert helpers[0].returncode is not None

import asyncio
import os
import signal
import time

import pytest
import threadpoolctl

from lpvstream_services.realizations import jobs, workers
from lpvstream_services.realizations.scheduler import RealizationError


@pytest.fixture
def pool():
    pool = workers.Workers()
    yield pool
    pool.close()


async def test_failures_cost_one_job_at_most(pool, monkeypatch):
    pid = await pool.run(os.getpid)
    with pytest.raises(RealizationError, match="ZeroDivisionError"):
        await pool.run(divmod, 1, 0)
    assert await pool.run(os.getpid) == pid != os.getpid()

    os.kill(pid, signal.SIGKILL)
    assert await pool.run(divmod, 7, 2) == (3, 1)
    with pytest.raises(RealizationError, match="died twice"):
        await pool.run(os._exit, 1)

    monkeypatch.setattr(workers, "LONGEST_JOB", 0.1)
    with pytest.raises(RealizationError, match="was ended after"):
        await pool.run(time.sleep, 1000)


async def test_a_stop_does_not_wait_for_the_job(pool):
    pid = await pool.run(os.getpid)
    job = asyncio.create_task(pool.run(time.sleep, 1000))
    await asyncio.sleep(0)
    job.cancel()
    await asyncio.wait([job])
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


async def test_a_worker_has_one_blas_thread_and_yields_to_ingest(pool, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    await pool.run(jobs.compile_kernels)
    assert {library["num_threads"] for library in await pool.run(threadpoolctl.threadpool_info)} == {1}
    assert await pool.run(os.nice, 0) == min(os.nice(0) + 10, 19)

"""Realizations on real Dask processes.

Left to itself Dask looks up its own address by way of an outside one, and serves HTTP on every
interface. So each process here is given 127.0.0.1 for both, and no dashboard.
"""

import asyncio
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from lpvstream_services.plant import Pipeline, PlantSpec
from lpvstream_services.realizations import jobs
from lpvstream_services.realizations.cluster import Cluster
from lpvstream_services.realizations.scheduler import RealizationError
from support.broker import free_port, wait_until
from support.service import PLANT, is_the_plant, record, send, status

pytest.importorskip("distributed")

DASK = str(Path(sys.executable).with_name("dask"))
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


class Processes:
    def __init__(self, folder):
        self.port = free_port()
        self.address = f"tcp://127.0.0.1:{self.port}"
        self.started = []
        self._folder = folder

    def scheduler(self):
        return self._running("scheduler", 1, "--port", str(self.port))[0]

    def workers(self, count):
        return self._running("worker", count, self.address, "--no-nanny", "--nthreads", "1")

    def kill(self, process):
        process.kill()
        process.wait()
        self.started.remove(process)

    def _running(self, kind, count, *words):
        """Those that an earlier test has left, and as many more as it takes."""
        found = [process for process in self.started if process.args[1] == kind]
        return found + [self._start(kind, *words) for _ in range(count - len(found))]

    def _start(self, *words):
        self.started.append(subprocess.Popen([DASK, *words, *LOOPBACK], cwd=self._folder))
        return self.started[-1]


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    processes = Processes(tmp_path_factory.mktemp("dask"))
    yield processes
    for process in processes.started:
        process.kill()
        process.wait()


def make_job():
    pipeline, columns = Pipeline(PlantSpec.from_table("a", PLANT)), record(500)
    table = np.column_stack([columns[name] for name in pipeline.spec.signals.channels])
    pipeline.receive_table(columns["time"], table)
    return pipeline.job()


def test_the_service_waits_for_its_cluster_and_keeps_ingesting(dask, site, mosquitto, peer):
    site.configure(mosquitto.url, dask=dask.address)
    columns = record(1000)
    scheduler = dask.scheduler()
    for worker in dask.workers(0):
        dask.kill(worker)
    service = site.start()
    status(peer)
    send(peer, columns, 0, 500)
    service.says("Connected to the Dask scheduler")
    dask.kill(scheduler)
    send(peer, columns, 500, 1000)
    status(peer, accepted=1000, realized=0)

    dask.scheduler()
    dask.workers(1)
    status(peer, realized=1000)
    assert is_the_plant(peer.json("lpvstream/a/model/json"))
    assert service.stop() == 0


async def test_a_killed_worker_changes_nothing_in_the_result(dask, tmp_path):
    marker = tmp_path / "pid"

    def stall_once_then_realize(job):  # local, so that Dask sends it by value
        if not marker.exists():
            marker.write_text(str(os.getpid()))
            time.sleep(1000)
        return jobs.realize(job)

    dask.scheduler()
    workers = {process.pid: process for process in dask.workers(2)}
    cluster, job = Cluster(dask.address), make_job()
    try:
        remote = asyncio.create_task(cluster.run(stall_once_then_realize, job))
        pid = await asyncio.to_thread(wait_until, lambda: marker.exists() and marker.read_text(), "task")
        dask.kill(workers[int(pid)])
        with jobs.one_blas_thread():
            local = jobs.realize(job)
        theirs, ours = (outcome.model.to_dict() for outcome in (await remote, local))
        assert theirs["structure"] == ours["structure"]
        for key in (*"ABCDK", "noise_covariance", "singular_values"):
            np.testing.assert_allclose(theirs[key], ours[key], rtol=1e-9, atol=1e-12)
        with pytest.raises(RealizationError, match="ZeroDivisionError"):
            await cluster.run(divmod, 1, 0)
    finally:
        await cluster.close()

"""Local worker processes for realizations.

Processes rather than threads: they do not contend with ingest for the GIL, they run at a lower priority
than it, a crash takes one job only, and a stop need not wait for an SVD. One pipe per worker, rather than
a ProcessPoolExecutor, because that fails every job when one worker dies and cannot end a running one.
"""

import asyncio
import contextlib
import multiprocessing
import os
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from multiprocessing.reduction import ForkingPickler
from typing import Any

import psutil

from lpvstream_services.interrupts import children_ignore_interrupts, ignore_interrupts
from lpvstream_services.realizations.scheduler import RealizationError

LONGEST_JOB = 3600.0  # seconds
_NICENESS = 10
_PROTOCOL = 5  # the default one copies each array once more at either end
_MOST_BY_DEFAULT = 8  # each holds its own copy of Numba and the kernels


def default_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_BY_DEFAULT)


class Workers:
    """Starts a process whenever `run` finds none idle, so the caller's concurrency bounds their number."""

    def __init__(self) -> None:
        self._idle: list[_Worker] = []

    async def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call `function` in a worker. If that dies, a fresh one gets a second try."""
        with contextlib.suppress(EOFError, OSError):
            return await self._run_in(self._idle.pop() if self._idle else _Worker(), function, arguments)
        try:
            return await self._run_in(_Worker(), function, arguments)
        except (EOFError, OSError):
            raise RealizationError("its worker process died twice, perhaps for lack of memory") from None

    def close(self) -> None:
        while self._idle:
            self._idle.pop().end()

    async def _run_in(
        self, worker: "_Worker", function: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> Any:
        try:
            async with asyncio.timeout(LONGEST_JOB):
                result, failure, details = await worker.call(function, arguments)
        except BaseException as error:
            worker.end()
            if isinstance(error, TimeoutError):
                raise RealizationError(f"it was ended after {LONGEST_JOB:g} s") from None
            raise
        self._idle.append(worker)
        if failure:
            raised = RealizationError(failure)
            raised.add_note(details)
            raise raised
        return result


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would copy sockets, locks and SQLite
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=(theirs,), name="lpvstream-worker", daemon=True)
        if sys.platform != "win32":
            with children_ignore_interrupts():
                resource_tracker.ensure_running()  # on its first start it unblocks SIGINT
        with theirs, children_ignore_interrupts():
            self._process.start()
        self._thread = ThreadPoolExecutor(1, "worker")
        self._greeted = False

    async def call(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        def exchange() -> Any:
            if not self._greeted:  # on Windows, a pipe whose other end was never taken up does not break
                if self._pipe not in wait([self._pipe, self._process.sentinel]):
                    raise EOFError
                self._greeted = self._pipe.recv()
            self._pipe.send_bytes(ForkingPickler.dumps((function, arguments), _PROTOCOL))
            return self._pipe.recv()

        return await asyncio.get_running_loop().run_in_executor(self._thread, exchange)

    def end(self) -> None:
        self._process.kill()
        self._process.join()
        self._thread.shutdown()
        self._pipe.close()


def _work(pipe: Connection) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    ignore_interrupts()
    if sys.platform == "win32":
        psutil.Process().nice(psutil.BELOW_NORMAL_PRIORITY_CLASS)
    else:
        os.nice(_NICENESS)
    with contextlib.suppress(EOFError, OSError):
        pipe.send(True)
        while True:
            function, arguments = pipe.recv()
            try:
                pipe.send((function(*arguments), None, None))
            except Exception as error:
                pipe.send((None, f"{type(error).__name__}: {error}", traceback.format_exc()))


def _exit_with_parent() -> None:
    """Even in mid-job, and even if the parent got SIGKILL."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(0)

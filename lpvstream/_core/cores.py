"""Sharing work between the processor's cores, for a caller who waits for one fit, and for a service's ingest.

A stream's realizations do not: there each plant has a core to itself.

Results are always taken in the order in which one core would make them, so the number of cores changes none.
A spare core works ahead on the earliest task that nobody has begun. That may turn out not to be needed.
"""

import contextlib
import contextvars
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

import numba
import scipy.linalg  # noqa: F401  # a limit reaches only the libraries that are loaded
from threadpoolctl import ThreadpoolController

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")

_THREADS_PER_CORE = 4  # one that waits leaves its core to another


class _UnwantedError(Exception):
    """Ends a task whose result nobody will take."""


class _Task:
    def __init__(self, work: Callable[[], Any], number: int) -> None:
        self.parent, self.wanted = _task.get(), True
        self.place: tuple[int, ...] = (*(self.parent.place if self.parent else ()), number)
        self.outcome = futures.Future[Any]()
        self._work, self._context = work, contextvars.copy_context()  # it carries NumPy's error state

    def run(self) -> Any:
        context = self._context.copy()  # or the task would refer to itself, and keep its arrays for long
        context.run(_task.set, self)
        return context.run(self._work)


class _Crew:
    def __init__(self, pool: futures.ThreadPoolExecutor, cores: int) -> None:
        self.pool, self.cores = pool, cores
        self._spare, self._lock, self._numbers = cores - 1, threading.Lock(), itertools.count()
        self._offered: dict[tuple[int, ...], _Task] = {}

    def offer(self, works: Iterable[Callable[[], Any]]) -> list[_Task]:
        """The first is left to the caller."""
        tasks = [_Task(work, next(self._numbers)) for work in works]
        with self._lock:
            self._offered |= {task.place: task for task in tasks[1:]}
        self._staff(0)
        return tasks

    def withdraw(self, task: _Task) -> None:
        with self._lock:
            self._offered.pop(task.place, None)

    def result(self, task: _Task) -> Any:
        self.withdraw(task)
        if task.outcome.cancel():  # nobody has begun it
            return task.run()
        if task.outcome.done():
            return task.outcome.result()
        self._staff(1)
        try:
            return task.outcome.result()
        finally:
            self._staff(-1)

    def _staff(self, freed_cores: int) -> None:
        with self._lock:
            self._spare += freed_cores
            for _ in range(min(self._spare, len(self._offered))):
                self._spare -= 1
                self.pool.submit(self._help)

    def _help(self) -> None:
        while task := self._next():
            try:
                task.outcome.set_result(task.run())
            except BaseException as error:
                task.outcome.set_exception(error)

    def _next(self) -> _Task | None:
        with self._lock:
            if self._spare < 0 or not self._offered:
                self._spare += 1
                return None
            task = self._offered.pop(min(self._offered))
            task.outcome.set_running_or_notify_cancel()
            return task


class _OneBlasThread:
    """BLAS's own threads would fight ours for the cores, and their number would change the rounding.

    The limit holds for the whole process, so the last of several callers lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._callers, self._limits = threading.Lock(), 0, contextlib.ExitStack()
        self._libraries = functools.cache(ThreadpoolController)  # looking for them takes milliseconds

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limits.enter_context(self._libraries().limit(limits=1, user_api="blas"))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limits.close()


_one_blas_thread = _OneBlasThread()
_crew = contextvars.ContextVar[_Crew | None]("crew", default=None)
_task = contextvars.ContextVar[_Task | None]("task", default=None)


@contextlib.contextmanager
def all_cores() -> Iterator[None]:
    """As many as NUMBA_NUM_THREADS says, which is by default all that the process may use."""
    cores = int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    with _one_blas_thread, futures.ThreadPoolExecutor(_THREADS_PER_CORE * cores, "lpvstream") as pool:
        token = _crew.set(_Crew(pool, cores) if cores > 1 else None)
        try:
            yield
        finally:
            _crew.reset(token)


def usable_cores() -> int:
    return crew.cores if (crew := _crew.get()) else 1


@contextlib.contextmanager
def ahead(
    work: Callable[[_Part], _Result], parts: Sequence[_Part], worthwhile: bool = True
) -> Iterator[Iterator[_Result]]:
    """`map(work, parts)`, on which spare cores work ahead until the block ends.

    worthwhile: whether `work` spends its time in kernels. Otherwise threads only wait for the interpreter.
    """
    if not (worthwhile and len(parts) > 1 and (crew := _crew.get())):
        yield map(work, parts)
        return
    tasks = crew.offer(functools.partial(work, part) for part in parts)
    try:
        yield map(crew.result, tasks)
    finally:
        for task in tasks:
            task.wanted = False
            crew.withdraw(task)


def on_all_cores(
    work: Callable[[_Part], _Result], parts: Sequence[_Part], worthwhile: bool = True
) -> list[_Result]:
    with ahead(work, parts, worthwhile) as results:
        return list(results)


def stop_if_unwanted() -> None:
    """For long work to call now and then."""
    task = _task.get()
    while task:
        if not task.wanted:
            raise _UnwantedError
        task = task.parent


def meanwhile(work: Callable[[], object]) -> Callable[[], object] | None:
    """Start `work` on another core, and return how to wait for it. Outside `all_cores`, do it now."""
    if crew := _crew.get():
        return crew.pool.submit(work).result
    work()
    return None

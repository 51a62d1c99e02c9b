"""Sharing work between the processor's cores, for a caller who waits for one fit, and for a service's ingest.

A stream's realizations do not: there each plant has a core to itself. The parts of the work follow from its
size alone, and results are taken in order, so the number of cores changes none.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import TypeVar

import numba
import scipy.linalg  # noqa: F401  # a limit reaches only the libraries that are loaded
from threadpoolctl import ThreadpoolController

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")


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
_pool = contextvars.ContextVar[futures.ThreadPoolExecutor | None]("pool", default=None)


def usable_cores() -> int:
    """As many as NUMBA_NUM_THREADS says, which is by default all that the process may use."""
    return int(numba.config.NUMBA_NUM_THREADS) if _pool.get() else 1  # type: ignore[attr-defined]


@contextlib.contextmanager
def all_cores() -> Iterator[None]:
    spare = int(numba.config.NUMBA_NUM_THREADS) - 1  # type: ignore[attr-defined]
    with _one_blas_thread, futures.ThreadPoolExecutor(max(spare, 1), "lpvstream") as pool:
        token = _pool.set(pool if spare else None)
        try:
            yield
        finally:
            _pool.reset(token)


def on_all_cores(
    work: Callable[[_Part], _Result], parts: Sequence[_Part], worthwhile: bool = True
) -> list[_Result]:
    """`map`. worthwhile: whether `work` spends its time in kernels, and does not wait for the interpreter."""
    if not (worthwhile and len(parts) > 1 and (pool := _pool.get())):
        return list(map(work, parts))
    # A context carries the pool and NumPy's error state. The caller does whatever no spare core has begun,
    # from the other end, so that nested calls never wait for a core.
    offers = [pool.submit(contextvars.copy_context().run, work, part) for part in parts[1:]]
    first = work(parts[0])
    own = {k: work(parts[k + 1]) for k in reversed(range(len(offers))) if offers[k].cancel()}
    return [first, *(own[k] if k in own else offer.result() for k, offer in enumerate(offers))]


def meanwhile(work: Callable[[], object]) -> Callable[[], object] | None:
    """Start `work` on another core, and return how to wait for it. Outside `all_cores`, do it now."""
    if pool := _pool.get():
        return pool.submit(work).result
    work()
    return None

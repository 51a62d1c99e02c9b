"""Sharing work between the processor's cores, for a caller who waits for one fit, and for a service's ingest.

A stream's realizations do not: there each plant has a core to itself.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")

_helpers = contextvars.ContextVar[tuple[ThreadPoolExecutor, int] | None]("helpers", default=None)


@contextlib.contextmanager
def all_cores() -> Iterator[None]:
    """As many as NUMBA_NUM_THREADS says, which is by default all that the process may use."""
    cores = int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    with ThreadPoolExecutor(cores, "lpvstream") as pool:
        token = _helpers.set((pool, cores))
        try:
            yield
        finally:
            _helpers.reset(token)


def usable_cores() -> int:
    return helpers[1] if (helpers := _helpers.get()) else 1


def on_all_cores(work: Callable[[_Part], _Result], parts: Sequence[_Part]) -> list[_Result]:
    """`work` for each part, in turn unless within `all_cores`. It should spend its time in kernels."""
    pool, cores = _helpers.get() or (None, 1)
    if pool is None or cores == 1:
        return [work(part) for part in parts]
    # The caller works too, rather than wait to be woken. The context carries NumPy's error state.
    shared = {
        k: pool.submit(contextvars.copy_context().run, work, part)
        for k, part in enumerate(parts)
        if k % cores
    }
    own = {k: work(part) for k, part in enumerate(parts) if k not in shared}
    return [own[k] if k in own else shared[k].result() for k in range(len(parts))]


def meanwhile(work: Callable[[], object]) -> Callable[[], object] | None:
    """Start `work` on another core, and return how to wait for it. Outside `all_cores`, do it now."""
    pool, cores = _helpers.get() or (None, 1)
    if pool is not None and cores > 1:
        return pool.submit(work).result
    work()
    return None

"""What runs in a worker, local or on a Dask cluster."""

import ctypes
import functools
import platform
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from lpvstream_services import compiling, console

if TYPE_CHECKING:
    from lpvstream._internal.tracking import Increment, Job, Outcome

_MALLOC = {-1: 48 * 2**20, -3: 24 * 2**20, -8: 1}  # M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX


def one_blas_thread() -> threadpool_limits:
    """Plants are the unit of parallel work, so BLAS threads would only fight them for the cores."""
    import scipy.linalg  # noqa: F401  # a limit reaches only the libraries that are loaded

    return threadpool_limits(1)


def reuse_freed_memory() -> None:
    """glibc returns each window-sized array to the system, whose page faults then take a tenth of the time.

    It also has a heap for each thread, so the room of restored windows would never serve their successors.
    """
    if platform.libc_ver()[0] == "glibc":
        for parameter, value in _MALLOC.items():
            ctypes.CDLL(None).mallopt(parameter, value)


@functools.cache
def _prepare_worker() -> threadpool_limits:
    reuse_freed_memory()
    return one_blas_thread()


def compile_kernels() -> None:
    """Fill Numba's cache on disk, from which every other process then loads."""
    from lpvstream._internal.kernels import warm_up

    _prepare_worker()
    console.announce_compilation()
    with compiling.helped_with("scans"):
        warm_up()


def realize(job: "Job") -> "Outcome":
    from lpvstream._internal import tracking

    _prepare_worker()
    return tracking.realize(job)


def advance(increment: "Increment") -> "Outcome | None":
    from lpvstream._internal import tracking

    _prepare_worker()
    return tracking.advance(increment)


async def realize_by(run: Callable[..., Awaitable[Any]], job: "Job") -> "Outcome":
    """As `realize`, where `run` calls a worker. The whole window travels only if it is needed."""
    increment = job.increment()
    return (increment and await run(advance, increment)) or await run(realize, job.whole())

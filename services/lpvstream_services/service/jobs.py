"""What runs in a worker, local or on a Dask cluster."""

import functools
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from lpvstream_services import console

if TYPE_CHECKING:
    from lpvstream._internal.tracking import Job, Outcome

_KEPT_BYTES = 48 * 2**20


def one_blas_thread() -> threadpool_limits:
    """Plants are the unit of parallel work, so BLAS threads would only fight them for the cores."""
    import scipy.linalg  # noqa: F401  # a limit reaches only the libraries that are loaded

    return threadpool_limits(1)


def keep_freed_memory() -> None:
    """glibc returns each window-sized array to the system, whose page faults then take a tenth of the time.

    Once it has freed a large block, it keeps up to twice as much.
    """
    import numpy as np

    np.empty(_KEPT_BYTES // 2, np.uint8)


@functools.cache
def _prepare_worker() -> threadpool_limits:
    keep_freed_memory()
    return one_blas_thread()


def compile_kernels() -> None:
    """Fill Numba's cache on disk, from which every other process then loads."""
    from lpvstream._internal.tracking import warm_up

    _prepare_worker()
    console.announce_compilation()
    warm_up()


def realize(job: "Job") -> "Outcome":
    from lpvstream._internal import tracking

    _prepare_worker()
    return tracking.realize(job)

import os

import pytest
from threadpoolctl import threadpool_limits

# Images often set it. Each service, worker and command that a test starts would then compile all our modules.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """More threads only slow down matrices of these sizes."""
    import scipy.linalg  # noqa: F401  (loads the second BLAS, so that it is limited too)

    with threadpool_limits(1):
        yield

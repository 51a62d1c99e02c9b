"""Importing this loads all that a service needs, and starts no thread, so that the process can be forked."""

import os

os.environ["NUMBA_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import lpvstream_services.prior_files
import lpvstream_services.service.embedded_link  # noqa: F401
from lpvstream._internal.kernels import warm_up

warm_up()

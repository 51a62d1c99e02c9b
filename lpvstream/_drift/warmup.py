"""Compile the drift test's kernels, or load them from the cache, before the first sample needs them."""

import numpy as np

from lpvstream._core import System
from lpvstream._drift.monitor import Monitor
from lpvstream._drift.profiling import assume_profile
from lpvstream._drift.settings import Settings
from lpvstream._model import Model
from lpvstream._signals import Signals


def warm_up() -> None:
    model, rows = _plant()
    Monitor(model, Settings(20, 100, 10_000), rows)


def warm_up_scans() -> None:
    """Only the tests on every sample."""
    assume_profile(*_plant())


def _plant() -> tuple[Model, np.ndarray]:
    system = System.from_parts(B=np.ones((1, 1, 1)), C=np.ones((1, 1, 1)))
    model = Model(system, Signals.numbered(1, 1, 0), np.eye(1), np.empty((0, 2)))
    return model, np.random.default_rng(0).normal(size=(100, 2))

"""A model's two runs through a record, as `evaluate` scores them and the report draws them."""

import warnings

import numpy as np

from lpvstream import Model
from lpvstream._internal.models import longest_dead_time
from lpvstream._internal.records import as_arguments


def usual_warmup(model: Model) -> int:
    """The measured samples that set the state. An input acts only after its dead time."""
    return 50 + longest_dead_time(model.structure)


def run_model(model: Model, table: np.ndarray, warmup: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The measured, the predicted and the simulated outputs."""
    u, y, p = as_arguments(model.signals, table)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # each run would repeat them
        return y, model.simulate(u, p, y, len(y)), model.simulate(u, p, y, warmup)

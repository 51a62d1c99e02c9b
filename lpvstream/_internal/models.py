"""Building and running models."""

from lpvstream._core import System
from lpvstream._model.certificate import certified
from lpvstream._model.data import same_matrices
from lpvstream._model.runs import warmed_predictions
from lpvstream._model.scheduling import point_warnings, record_warnings
from lpvstream._model.scoring import bad_readings
from lpvstream._options import LONGEST_DELAY
from lpvstream._signals.delays import DelayLine
from lpvstream._signals.lift import RowLift

__all__ = [
    "LONGEST_DELAY",
    "DelayLine",
    "RowLift",
    "System",
    "bad_readings",
    "certified",
    "point_warnings",
    "record_warnings",
    "same_matrices",
    "warmed_predictions",
]

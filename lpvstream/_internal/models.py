"""Building and running models."""

from lpvstream._core import System
from lpvstream._labels import true_table
from lpvstream._model.certificate import certified
from lpvstream._model.data import same_matrices
from lpvstream._model.frozen import FrozenModel
from lpvstream._model.parts import longest_dead_time
from lpvstream._model.paths import poorly_known
from lpvstream._model.runs import warmed_predictions
from lpvstream._model.scheduling import point_warnings, record_warnings
from lpvstream._model.tuning import Tuning
from lpvstream._options import LONGEST_DELAY
from lpvstream._signals.delays import DelayLine
from lpvstream._signals.lift import RowLift

__all__ = [
    "LONGEST_DELAY",
    "DelayLine",
    "FrozenModel",
    "RowLift",
    "System",
    "Tuning",
    "certified",
    "longest_dead_time",
    "point_warnings",
    "poorly_known",
    "record_warnings",
    "same_matrices",
    "true_table",
    "warmed_predictions",
]

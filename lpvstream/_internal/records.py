"""Rows with times, on their way to a grid. This module loads neither Numba nor pandas."""

from lpvstream._signals.arrays import past_warmup
from lpvstream._signals.records import names
from lpvstream._signals.records.frames import as_arguments
from lpvstream._signals.records.rows import Record
from lpvstream._signals.records.sampling import Sampled, differ, on_grid

__all__ = ["Record", "Sampled", "as_arguments", "differ", "names", "on_grid", "past_warmup"]

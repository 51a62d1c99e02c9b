"""Recorded rows with times, on their way to a grid. This module loads no Numba."""

from lpvstream._signals.arrays import past_warmup
from lpvstream._signals.records import clock, grouping, names
from lpvstream._signals.records.frames import as_arguments
from lpvstream._signals.records.sampling import (
    Sampled,
    Timed,
    cut,
    differ,
    on_grid,
    time_order,
    unlogged_cells,
)

__all__ = [
    "Sampled", "Timed", "as_arguments", "clock", "cut", "differ", "grouping", "names", "on_grid",
    "past_warmup", "time_order", "unlogged_cells",
]  # fmt: skip

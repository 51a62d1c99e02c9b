"""Values with times, put on one evenly spaced grid. Serves streams, files and frames. Loads no Numba."""

from lpvstream._signals.timebase.grid import ON_GRID, OUTAGE, Grid
from lpvstream._signals.timebase.record import Resampled, Series, resample
from lpvstream._signals.timebase.rules import FAST, TIE
from lpvstream._signals.timebase.trail import Trail

__all__ = ["FAST", "ON_GRID", "OUTAGE", "TIE", "Grid", "Resampled", "Series", "Trail", "resample"]

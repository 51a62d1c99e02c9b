"""Putting values with times on a grid. This module loads no Numba."""

from lpvstream._signals.timebase import FAST, ON_GRID, OUTAGE, TIE, Grid, Series, Trail, resample

__all__ = ["FAST", "ON_GRID", "OUTAGE", "TIE", "Grid", "Series", "Trail", "resample"]

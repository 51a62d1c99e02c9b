"""Putting values with times on a grid. This module loads no Numba."""

from lpvstream._signals.timebase import FAST, ON_GRID, TIE, Grid, Series, Trail, resample, step_means

__all__ = ["FAST", "ON_GRID", "TIE", "Grid", "Series", "Trail", "resample", "step_means"]

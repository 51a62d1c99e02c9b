"""Live samples that stand in for the healthy record which a reference came without."""

from contextlib import suppress

import numpy as np

from lpvstream._drift.profile import Profile
from lpvstream._drift.profiling import assume_profile
from lpvstream._drift.settings import FEWEST_BLOCKS
from lpvstream._errors import DataError
from lpvstream._model import Model

_OPENING = 50  # samples that tell a bare model how large the signals are

TimedRows = tuple[np.ndarray, np.ndarray, np.ndarray]  # times, rows, and the rows with delayed inputs


class Opening:
    """The first few samples of a plant that runs."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._pieces: list[TimedRows] = []

    def add(self, piece: TimedRows) -> tuple[Profile, TimedRows] | None:
        """Once there are enough: a profile, and all the samples from the first of them on."""
        times, rows, delayed = (np.concatenate(column) for column in zip(*self._pieces, piece, strict=True))
        while len(finite := np.flatnonzero(np.isfinite(delayed).all(axis=1))) >= _OPENING:
            stop = finite[_OPENING - 1] + 1
            if np.ptp(self._model.signals.split(rows[finite[:_OPENING]])[1], axis=0).any():
                with suppress(DataError, np.linalg.LinAlgError):
                    profile = assume_profile(self._model, rows[:stop])
                    self._pieces = []
                    return profile, (times, rows, delayed)
            times, rows, delayed = times[stop:], rows[stop:], delayed[stop:]
        self._pieces = [(times, rows, delayed)]
        return None


class CalibrationBuffer:
    """The blocks that have passed the tests, up to a window of them."""

    def __init__(self, blocks_in_window: int) -> None:
        self._most, self._due = max(blocks_in_window, FEWEST_BLOCKS), FEWEST_BLOCKS
        self._parts: list[np.ndarray] = []
        self.blocks = 0

    @property
    def complete(self) -> bool:
        return self.blocks >= self._most

    def add(self, rows: np.ndarray) -> None:
        self._parts.append(rows)
        self.blocks += 1

    def interrupt(self) -> None:
        if self._parts and len(self._parts[-1]) > 1:
            self._parts.append(np.full_like(self._parts[-1][:1], np.nan))

    def take(self) -> np.ndarray | None:
        """All the rows, each time that they have doubled or are complete."""
        if self.blocks < min(self._due, self._most):
            return None
        self._due = 2 * self.blocks
        return np.concatenate(self._parts)

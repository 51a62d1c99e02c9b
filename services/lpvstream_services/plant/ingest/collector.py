"""What ingest hands on: rows, gaps, counts and a notice."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_NOTICE_SAMPLES = 1000
_HOLES_KEPT = 64
_SHORTEST_HOLE = 10  # steps


class Aligned(NamedTuple):
    """Successive samples: `times` (n,) in seconds and `table` (n, channels).

    A gap is one row of NaN, however long it lasts. Times rise, except across a gap at which the
    source's clock stepped back, or a backlog begins.
    """

    times: np.ndarray
    table: np.ndarray

    @property
    def accepted(self) -> int:
        """The number of rows that are not gaps."""
        missing = np.isnan(self.table)
        gaps = np.count_nonzero(missing.any(axis=1)) if np.count_nonzero(missing) else 0
        return len(self.times) - int(gaps)

    @classmethod
    def empty(cls, channels: int) -> "Aligned":
        return cls(np.empty(0), np.empty((0, channels)))

    @classmethod
    def joined(cls, parts: Sequence["Aligned"]) -> "Aligned":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


class Collector:
    """Collects rows until they are taken, and keeps the counts.

    `holes` has the times of the live samples on either side of each long gap, and of before the first.
    """

    def __init__(self, width: int, step: float) -> None:
        self.duplicates = 0
        self.gaps = 0
        self.backfilled = 0
        self.notice: str | None = None
        self.holes = [[-math.inf, math.inf]]
        self._notice_left = 0
        self._in_gap = False
        self._last_live = -math.inf
        self.last_backfilled: float | None = None  # set while the last row is from a backlog
        self._width, self._step = width, step
        self._times: list[float] = []
        self._rows: list[Sequence[float | None]] = []
        self._nothing = Aligned.empty(width)

    def sample(self, time: float, values: Sequence[float | None]) -> None:
        """Add a live row of finite values."""
        if self.last_backfilled is not None:
            self._break(self.last_backfilled + self._step)
            self.last_backfilled = None
        self._times.append(time)
        self._rows.append(values)
        self.passed(1, time, time)

    def gap(self, time: float) -> None:
        """Start a gap, unless one is open."""
        self._break(time)
        if not self._hole_is_open:
            self.holes.append([self._last_live, math.inf])

    def backfill(self, times: np.ndarray, table: np.ndarray) -> None:
        """Add samples from before the live ones, set off by a gap wherever time does not go on."""
        last = self._last_live if self.last_backfilled is None else self.last_backfilled
        for time, row in zip(times.tolist(), table.tolist(), strict=True):
            if abs(time - last - self._step) > self._step / 2 and last > -math.inf:
                self._break(last + self._step)
            self._times.append(time)
            self._rows.append(row)
            self._in_gap, last = False, time
        self.last_backfilled = last
        self.backfilled += len(times)

    def near_hole(self, time: float) -> bool:
        return any(start - self._step < time < stop + self._step for start, stop in self.holes)

    def passed(self, n_samples: int, first: float, last: float) -> None:
        """Note that live samples from `first` to `last` went out. Enough of them clear the notice."""
        if self._hole_is_open:
            holes = [[start, min(stop, first)] for start, stop in self.holes]  # the clock may have gone back
            self.holes = [hole for hole in holes if hole[1] - hole[0] > _SHORTEST_HOLE * self._step]
            if len(self.holes) > _HOLES_KEPT:
                self.holes.remove(min(self.holes, key=lambda hole: hole[1] - hole[0]))
        self._in_gap, self._last_live = False, last
        if self.notice is not None:
            self._notice_left = max(self._notice_left - n_samples, 0)
            if not self._notice_left:
                self.notice = None

    @property
    def _hole_is_open(self) -> bool:
        return bool(self.holes) and self.holes[-1][1] == math.inf

    def _break(self, time: float) -> None:
        if not self._in_gap:
            self._times.append(time)
            self._rows.append([math.nan] * self._width)
            self._in_gap = True
            self.gaps += 1

    def tell(self, notice: str) -> None:
        self.notice, self._notice_left = notice, _NOTICE_SAMPLES

    def take(self) -> Aligned:
        if not self._times:
            return self._nothing
        aligned = Aligned(np.array(self._times), np.array(self._rows))
        self._times, self._rows = [], []
        return aligned

    def state(self) -> list[Any]:
        counts = [self.duplicates, self.gaps, self.notice, self._notice_left, self._in_gap, self.backfilled]
        return [*counts, self._last_live, self.last_backfilled, list(self.holes)]

    def restore(self, state: list[Any]) -> None:
        self.duplicates, self.gaps, self.notice, self._notice_left, self._in_gap, self.backfilled = state[:6]
        self._last_live, self.last_backfilled, self.holes = state[6], state[7], list(state[8])

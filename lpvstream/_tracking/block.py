"""The unit in which samples enter and leave the window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from itertools import pairwise
from typing import Self

import numpy as np

from lpvstream._core.lazy import cached_property
from lpvstream._signals import Signals

_PICKS = (np.arange(32) * 0.6180339887) % 1  # in step with no period


class Activity(StrEnum):
    """What the plant did during a block."""

    EXCITED = auto()  # an input was moved from outside
    ANSWERING = auto()  # not so, but the outputs may still be answering an earlier move
    REGULATED = auto()  # only a controller moved the inputs
    IDLE = auto()  # the inputs rested
    STOPPED = auto()  # stopped, or starting up


@dataclass(frozen=True, eq=False)
class Block:
    """Usable rows in the user's units. A tick counts the stream's rows, with one for a gap of any length."""

    rows: np.ndarray
    ticks: np.ndarray
    activity: Activity
    strength: np.ndarray  # (n_u, n_u): the covariance of the inputs, zero for those that were not excited
    regulated: np.ndarray  # (n_u,): which inputs only a controller moved
    taught: int = 0  # how many rows with excitation the window had admitted by then, which is its clock
    innovations: np.ndarray | None = None  # (rows, n_y), or (rows, 0) for an ARX predictor
    strip: np.ndarray | None = None  # its share of the Gram matrix: see `Sums`
    summed: int = 0  # how many of its rows that holds

    @classmethod
    def of_stop(cls, rows: np.ndarray, ticks: np.ndarray, signals: Signals) -> Self:
        nu, ny, _ = signals.sizes
        return cls(rows, ticks, Activity.STOPPED, np.zeros((nu or ny,) * 2), np.zeros(nu, bool))

    def __len__(self) -> int:
        return len(self.ticks)

    @property
    def teaches(self) -> bool:
        return self.activity is Activity.EXCITED

    @cached_property
    def runs(self) -> list[list[int]]:
        """Each segment's first tick, and the one after its last."""
        bounds = bounds_of(self.ticks).tolist()
        return [[self.ticks.item(first), self.ticks.item(end - 1) + 1] for first, end in pairwise(bounds)]

    @cached_property
    def extremes(self) -> np.ndarray:
        """Each column's lowest and highest value, (2, columns)."""
        columns = self.rows.T.copy()  # NumPy is slow along a short last axis
        return np.array([columns.min(axis=1), columns.max(axis=1)]).clip(-1e100, 1e100)

    @cached_property
    def sketch(self) -> np.ndarray:
        """A few rows that stand for all."""
        return self.rows[(_PICKS * len(self)).astype(int)]

    def follows(self, other: "Block") -> bool:
        return bool(self.ticks[0] == other.ticks[-1] + 1)

    def where(self, kept: np.ndarray | slice) -> Self:
        if len(ticks := self.ticks[kept]) == len(self):
            return self
        innovations = None if self.innovations is None else self.innovations[kept]
        return replace(self, rows=self.rows[kept], ticks=ticks, innovations=innovations, strip=None)


def since(blocks: Sequence[Block], tick: int) -> list[Block]:
    return [block.where(block.ticks >= tick) for block in blocks if block.ticks[-1] >= tick]


def bounds_of(ticks: np.ndarray) -> np.ndarray:
    """Where the segments start, and where the last ends."""
    if len(ticks) and ticks[-1] - ticks[0] == len(ticks) - 1:
        return np.array([0, len(ticks)])
    return np.append(np.flatnonzero(np.diff(ticks, prepend=ticks[:1]) != 1), len(ticks))

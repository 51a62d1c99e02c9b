"""Usable samples in segments, and runs of a system along them."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._signals import Signals
from .program import Program, assemble
from .recursion import run_segments
from .scaling import Scaling
from .system import System

_STRETCHES = 8
_SPREAD_POINTS, _DWELL = 24, 20
_MOST_CORNERS = 5  # expressions


def segment_bounds(kept: np.ndarray) -> np.ndarray:
    """Where the runs of True in `kept` start, and where the last ends, counted in kept samples."""
    starts = kept & ~np.concatenate([[False], kept[:-1]])
    return np.append(np.flatnonzero(starts[kept]), np.count_nonzero(kept))


def effective_count(weights: np.ndarray) -> float:
    """How many equally weighted samples would give a mean of the same variance."""
    return float(weights.sum() ** 2 / (weights @ weights))


def _spread_and_extremes(p: np.ndarray) -> np.ndarray:
    """Only observed points: the corners of the range include impossible ones, such as high soc and 1/soc."""
    picks = [*np.linspace(0, p.shape[1] - 1, _SPREAD_POINTS if len(p) else 1).astype(int)]
    corners = itertools.product((-1.0, 1.0), repeat=len(p)) if 1 < len(p) <= _MOST_CORNERS else ()
    picks += [*p.argmin(axis=1), *p.argmax(axis=1), *(np.dot(corner, p).argmax() for corner in corners)]
    return np.insert(p[:, np.unique(picks)].T, 0, 1.0, axis=1)


@dataclass(frozen=True, eq=False)
class Samples:
    """Finite rows in the units of `scaling`. Segment k is rows[bounds[k]:bounds[k + 1]]."""

    signals: Signals
    rows: np.ndarray
    bounds: np.ndarray
    scaling: Scaling
    forgetting: float = 1.0

    @classmethod
    def from_rows(cls, signals: Signals, rows: np.ndarray, forgetting: float = 1.0) -> "Samples":
        """In the user's units, with a new segment after each gap."""
        usable = np.isfinite(rows).all(axis=1)
        kept = np.ascontiguousarray(rows[usable])
        scaling = Scaling.identity(sum(signals.sizes))
        return cls(signals, kept, segment_bounds(usable), scaling, forgetting)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def u(self) -> np.ndarray:
        return self.signals.split(self.rows)[0]

    @property
    def y(self) -> np.ndarray:
        return self.signals.split(self.rows)[1]

    @cached_property
    def packed_y(self) -> np.ndarray:
        return np.ascontiguousarray(self.y)

    @property
    def p(self) -> np.ndarray:
        return self.signals.split(self.rows)[2]

    @property
    def values(self) -> np.ndarray:
        """[u, y, p]"""
        return self.rows[:, : sum(self.signals.sizes)]

    @property
    def n_segments(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def age(self) -> np.ndarray:
        """For each sample, how many precede it in its segment."""
        return np.arange(len(self)) - np.repeat(self.bounds[:-1], np.diff(self.bounds))

    @cached_property
    def weights(self) -> np.ndarray:
        """1 for the newest sample, and `forgetting` times less for each before it."""
        if self.forgetting == 1:
            return np.ones(len(self))
        return self.forgetting ** np.arange(len(self) - 1.0, -1, -1)

    @cached_property
    def frozen_points(self) -> np.ndarray:
        """psi, (points, 1 + n_p), at a spread of the observed scheduling and at its extremes."""
        return _spread_and_extremes(np.ascontiguousarray(self.p.T))

    @cached_property
    def dwelling_points(self) -> np.ndarray:
        """The same for short averages of the scheduling: where it stays long enough for slow poles to act."""
        starts = np.arange(len(self) % _DWELL, len(self), _DWELL)
        return _spread_and_extremes(np.add.reduceat(self.p.T, starts, axis=1) / _DWELL)

    @cached_property
    def program(self) -> Program:
        return assemble(self.signals, self.scaling)

    def scaled(self, scaling: Scaling) -> "Samples":
        """These samples in other units."""
        old = self.scaling
        step = Scaling((scaling.centre - old.centre) / old.scale, scaling.scale / old.scale)
        return replace(self, rows=step.apply(self.rows), scaling=scaling)

    def stretches(self, most: int) -> np.ndarray:
        """Marks all samples or about `most`: stretches from end to end, or with forgetting the newest."""
        n = len(self)
        if self.forgetting < 1 or n <= most:
            return np.arange(n) >= n - most
        length = most // _STRETCHES
        return np.arange(n) % ((n - length) / (_STRETCHES - 1)) < length

    def where(self, kept: np.ndarray) -> "Samples":
        """The samples that `kept` marks, with a new segment after each that it does not."""
        if kept.all():
            return self
        starts = kept & ((self.age == 0) | ~np.concatenate([[False], kept[:-1]]))
        bounds = np.append(np.flatnonzero(starts[kept]), np.count_nonzero(kept))
        return replace(self, rows=self.rows[kept], bounds=bounds)

    def run(
        self,
        system: System,
        measured: int | None = None,
        initial: np.ndarray | None = None,
        states: np.ndarray | None = None,
    ) -> np.ndarray:
        """yhat, (samples, n_y): predicted for the first `measured` samples of each segment, then simulated.

        measured: None predicts throughout. initial: (segments, n), or zero. states: (samples, n), is filled.
        """
        outputs = np.empty((len(self), system.n_outputs))
        run_segments(
            system.theta.copy(),
            self.program,
            self.rows,
            self.bounds,
            np.zeros((self.n_segments, system.order))
            if initial is None
            else np.array(initial, float, order="C"),
            len(self) if measured is None else int(measured),
            outputs,
            np.empty((0, system.order)) if states is None else states,
        )
        return outputs

"""Usable samples in segments."""

from dataclasses import dataclass, replace

import numpy as np

from lpvstream._core import points
from lpvstream._core.lazy import cached_property
from lpvstream._core.program import Program, assemble
from lpvstream._core.scaling import Scaling
from lpvstream._signals import Signals, lift
from lpvstream._signals.channels import finite_rows

_STRETCHES = 8
_LONG = 5000  # samples
_LONGEST_BRIDGE = 20  # samples; after a longer loss of the outputs, the state is found anew


def stretches(marked: np.ndarray) -> np.ndarray:
    """The (start, stop) of each run of True, as (k, 2)."""
    padded = np.concatenate([[False], marked, [False]])
    return np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)


def marking(spans: np.ndarray, count: int) -> np.ndarray:
    """The inverse of `stretches`."""
    marked = np.zeros(count, bool)
    for start, stop in spans:
        marked[start:stop] = True
    return marked


def segment_bounds(kept: np.ndarray) -> np.ndarray:
    """Where the runs of True in `kept` start, and where the last ends, counted in kept samples."""
    starts = kept & ~np.concatenate([[False], kept[:-1]])
    return np.append(np.flatnonzero(starts[kept]), np.count_nonzero(kept))


def effective_count(weights: np.ndarray) -> float:
    """How many equally weighted samples would give a mean of the same variance."""
    return float(weights.sum() ** 2 / (weights @ weights))


@dataclass(frozen=True, eq=False)
class Samples:
    """Finite rows in the units of `scaling`. Segment k is rows[bounds[k]:bounds[k + 1]].

    trusted: False where the outputs are only stand-ins for bad readings. None trusts all.
    origin: each row's number in the user's record. None counts them from 0.
    delays: by how many samples each input has been shifted.
    rests_at: the positions of the segments' first samples before which the plant was at rest.
    """

    signals: Signals
    rows: np.ndarray
    bounds: np.ndarray
    scaling: Scaling
    forgetting: float = 1.0
    trusted: np.ndarray | None = None
    origin: np.ndarray | None = None
    delays: tuple[int, ...] = ()
    rests_at: tuple[int, ...] = ()

    @classmethod
    def from_rows(cls, signals: Signals, rows: np.ndarray, forgetting: float = 1.0) -> "Samples":
        """In the user's units, with a new segment after each gap. They may share the memory of `rows`."""
        usable, scaling = finite_rows(rows), Scaling.identity(sum(signals.sizes))
        if len(rows) and usable.all():
            return cls(signals, rows, np.array([0, len(rows)]), scaling, forgetting)
        kept = np.ascontiguousarray(rows[usable])
        return cls(signals, kept, segment_bounds(usable), scaling, forgetting, origin=np.flatnonzero(usable))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_long(self) -> bool:
        """Whether the work on them is mostly in kernels, so that threads and single precision can pay."""
        return len(self) > _LONG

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

    @cached_property
    def columns(self) -> np.ndarray:
        """`values` by channel, not to be changed. NumPy is slow along a short last axis."""
        return np.ascontiguousarray(self.values.T)

    @cached_property
    def output_spread(self) -> np.ndarray:
        return self.signals.split(self.columns.T)[1].std(axis=0)

    @property
    def p_columns(self) -> np.ndarray:
        return self.columns[sum(self.signals.sizes[:2]) :]

    @property
    def n_segments(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def age(self) -> np.ndarray:
        """For each sample, how many precede it in its segment."""
        rows = np.arange(len(self))
        return rows - np.repeat(self.bounds[:-1], np.diff(self.bounds)) if self.n_segments > 1 else rows

    @cached_property
    def weights(self) -> np.ndarray:
        """1 for the newest sample, and `forgetting` times less for each before it."""
        if self.forgetting == 1:
            return np.ones(len(self))
        return self.forgetting ** np.arange(len(self) - 1.0, -1, -1)

    @cached_property
    def positions(self) -> np.ndarray:
        return np.arange(len(self)) if self.origin is None else self.origin

    @cached_property
    def trusted_weights(self) -> np.ndarray:
        return self.weights if self.trusted is None else self.weights * self.trusted

    @cached_property
    def distrusted(self) -> np.ndarray:
        """The numbers of those rows."""
        return np.empty(0, int) if self.trusted is None else np.flatnonzero(~self.trusted)

    @cached_property
    def measured_rows(self) -> np.ndarray:
        """For the recursion: the rows, with NaN for outputs that are not trusted."""
        if self.trusted is None:
            return self.rows
        rows = self.rows.copy()
        self.signals.split(rows)[1][~self.trusted] = np.nan
        return rows

    @cached_property
    def visited_points(self) -> np.ndarray:
        return points.visited_points(self.p_columns.T)

    @cached_property
    def dwelling_points(self) -> np.ndarray:
        return points.dwelling_points(self.p_columns.T)

    @cached_property
    def program(self) -> Program:
        return assemble(self.signals, self.scaling)

    def scaled(self, scaling: Scaling) -> "Samples":
        """These samples in other units."""
        old = self.scaling
        step = Scaling((scaling.centre - old.centre) / old.scale, scaling.scale / old.scale)
        return replace(self, rows=step.apply(self.rows), scaling=scaling)

    def thinned(self, most: int) -> np.ndarray:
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
        trusted = None if self.trusted is None or self.trusted[kept].all() else self.trusted[kept]
        return replace(
            self, rows=self.rows[kept], bounds=bounds, trusted=trusted, origin=self.positions[kept]
        )

    def lifted(self, signals: Signals) -> "Samples":
        """With learned scheduling, in the user's units. Rows at which it is not finite become gaps."""
        plain = self.scaled(Scaling.identity(sum(self.signals.sizes)))
        reach, resting = lift.reach(self.signals, signals), np.repeat(self.resting, np.diff(self.bounds))
        repeats = 1 + reach * (resting & (self.age == 0))  # before a rest all was as at its first sample
        rows = lift.lifted_columns(self.signals, signals, np.repeat(plain.rows, repeats, axis=0))
        rows = rows[repeats.cumsum() - 1] if self.rests_at else rows
        kept = (resting | (self.age >= reach)) & np.isfinite(rows).all(axis=1)
        return replace(self, signals=signals, rows=rows, scaling=Scaling.identity(sum(signals.sizes))).where(
            kept
        )

    @cached_property
    def resting(self) -> np.ndarray:
        """Marks the segments that start at rest."""
        return np.isin(self.positions[self.bounds[:-1]], self.rests_at)

    def delayed(self, delays: tuple[int, ...], rests_at: tuple[int, ...] = ()) -> "Samples":
        """With the inputs as they reach the plant.

        Before a segment at rest they were as at its first sample. Any other loses its start, for want of
        them. A rest that these samples have already is known, and stays.
        """
        rests_at = self.rests_at or rests_at
        shifted = replace(self, delays=delays, rests_at=rests_at)
        if not any(delays):
            return self if (delays, rests_at) == (self.delays, self.rests_at) else shifted
        rows, times = self.rows.copy(), np.arange(len(self))
        for i, delay in enumerate(delays):
            rows[:, i] = self.columns[i][times - np.minimum(self.age, delay)]
        known = np.repeat(shifted.resting, np.diff(self.bounds)) | (self.age >= max(delays))
        return replace(shifted, rows=rows).where(known)

    def as_fitted(self, delays: tuple[int, ...], rests_at: tuple[int, ...] = ()) -> "Samples":
        """Delayed, and only then cut where the outputs were lost for long: the inputs are still good."""
        samples = self.delayed(delays, rests_at)
        if samples.trusted is None:
            return samples
        spans = stretches(~samples.trusted)
        return samples.where(~marking(spans[np.diff(spans)[:, 0] > _LONGEST_BRIDGE], len(samples)))

    def of_output(self, position: int) -> "Samples":
        """With the other outputs left out. No expression may read one."""
        (nu, ny, _), given = self.signals.sizes, self.signals
        others = [nu + j for j in range(ny) if j != position]
        return replace(
            self,
            signals=Signals(given.inputs, [given.outputs[position]], given.scheduling),
            rows=np.delete(self.rows, others, axis=1),
            scaling=Scaling(*np.delete(self.scaling.terms, others, axis=1)),
        )

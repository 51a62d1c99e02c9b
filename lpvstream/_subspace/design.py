"""The regression matrix Phi of a set of samples, and its Gram matrix."""

from dataclasses import dataclass

import numpy as np

from lpvstream._core import Samples
from lpvstream._core.information import symmetric
from lpvstream._core.lazy import cached_property
from lpvstream._core.samples import effective_count, stretches
from lpvstream._subspace import kernels
from lpvstream._subspace.table import Table


def complete_gram(
    table: Table, strip: np.ndarray, source: np.ndarray, runs: np.ndarray, forgetting: float
) -> np.ndarray:
    """G = sum_t w_t phi_t phi_t', (entries, entries), from its rows for shift 0.

    Delaying two regressors by one sample changes the sum of their product only at the ends of each run.
    With F and L the sums over the runs' first and last samples, and a', b' the delayed regressors,

        G[a', b'] = (G - L)[a, b] / forgetting + F[a', b'].
    """
    m, starts = len(strip), table.plan.starts
    ends = []
    for times in (runs[:, 0], runs[:, 1] - 1):
        total = np.zeros((len(table), len(table)))
        for part in np.array_split(times, 1 + len(times) // 1000):
            values = table.values(source, part) * np.sqrt(forgetting ** (len(source) - 1.0 - part))[:, None]
            total += values.T @ values
        ends.append(total)
    gram, last = ends
    gram[:m], gram[:, :m] = strip, strip.T
    gram[:m, :m] = symmetric(strip[:, :m])
    earlier = starts[table.shifts[m:] - 1] + table.anchor[m:]
    for shift in range(1, len(starts) - 1):
        rows, above = slice(starts[shift], starts[shift + 1]), starts[shift - 1]
        before = slice(above, above + rows.stop - rows.start)
        gram[rows, m:] += (gram[before] - last[before])[:, earlier] / forgetting
    return gram


@dataclass(frozen=True, eq=False)
class Design:
    """Phi, (samples, entries), with zero rows where a lag would leave the segment.

    source: the standardised [u, y, p], and for a MAX predictor the innovations after them.
    streamed: the Gram matrix, where a window has kept it up to date.
    """

    table: Table
    samples: Samples
    source: np.ndarray
    streamed: np.ndarray | None = None

    @classmethod
    def of(cls, table: Table, samples: Samples) -> "Design":
        source = np.zeros((len(samples), table.layout.grammar.n_columns))
        source[:, : samples.values.shape[1]] = samples.values
        return cls(table, samples, source)

    @cached_property
    def usable(self) -> np.ndarray:
        return self.samples.age >= self.table.plan.depth

    @cached_property
    def runs(self) -> np.ndarray:
        return stretches(self.usable)

    @cached_property
    def weights(self) -> np.ndarray:
        return self.samples.weights * self.usable

    @cached_property
    def count(self) -> float:
        return effective_count(self.weights)

    @cached_property
    def gram(self) -> np.ndarray:
        if self.streamed is not None:
            return self.streamed
        plan, forgetting = self.table.plan, self.samples.forgetting
        strip = np.zeros((len(plan.anchors), len(self.table)))
        kernels.add_strip(plan, self.source, self.runs, forgetting, len(self.source) - 1, strip)
        return complete_gram(self.table, strip, self.source, self.runs, forgetting)

    def apply(self, coefficients: np.ndarray) -> np.ndarray:
        """(r, entries) to (r, samples): coefficients Phi'."""
        out = np.zeros((len(coefficients), len(self.source)))
        kernels.multiply(
            self.table.plan, self.source, self.runs, np.ascontiguousarray(coefficients), out, True
        )
        return out

    def correlate(self, signals: np.ndarray) -> np.ndarray:
        """(r, samples) to (r, entries): signals Phi."""
        out = np.zeros((len(signals), len(self.table)))
        kernels.multiply(self.table.plan, self.source, self.runs, out, np.ascontiguousarray(signals), False)
        return out

"""A layout's words, arranged for the kernels.

Most regressors are delayed copies of others: p_(t-2) u_(t-3) is p_t u_(t-1), two samples late. The
undelayed one is an *anchor*, and the delay its *shift*. Only anchors are computed, each as an earlier anchor
times one factor. The table's *entries* are all shifts of all anchors, ordered by shift. The anchors with the
longest delays come first, so the entries of any one shift are the first so many anchors.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpvstream._core.lazy import cached_property
from lpvstream._subspace.words import Layout, Word, shifted


class Plan(NamedTuple):
    anchors: np.ndarray  # (m, 4): parent (-1: none), lag, column (-1: none), furthest shift
    starts: np.ndarray  # (shifts + 1,): the entries of shift s are starts[s]:starts[s + 1]
    depth: int  # the longest lag


class Table:
    def __init__(self, layout: Layout) -> None:
        self.layout, grammar = layout, layout.grammar
        wanted = list(layout.words())
        outputs: list[Word] = [((0, grammar.n_inputs + i),) for i in range(grammar.n_outputs)]
        reach: dict[Word, int] = {(): 0}
        for word in (*wanted[1:], *outputs):
            shift = word[0][0]
            anchor = shifted(word, -shift)
            while anchor and reach.get(anchor, -1) < shift:
                reach[anchor], anchor = shift, anchor[:-1]
        anchors = sorted(reach, key=lambda anchor: (-reach[anchor], len(anchor), anchor))
        furthest = np.array([reach[anchor] for anchor in anchors])
        counts = [np.count_nonzero(furthest >= shift) for shift in range(furthest[0] + 1)]
        self.words = [shifted(a, shift) for shift, count in enumerate(counts) for a in anchors[:count]]
        self._index = {word: i for i, word in enumerate(self.words)}
        steps = [
            (self._index[a[:-1]] if a[1:] else -1, *(a[-1] if a else (0, -1)), reach[a]) for a in anchors
        ]
        self.plan = Plan(np.array(steps, np.int64), np.cumsum([0, *counts]), layout.depth)

        self.regressors = np.array([self._index[word] for word in wanted])
        self.outputs = np.array([self._index[word] for word in outputs])
        self.constant = self._index[()]
        self.shifts = np.repeat(np.arange(len(counts)), counts)
        self.anchor = np.arange(len(self)) - self.plan.starts[self.shifts]
        self.lags = np.array([word[-1][0] if word else 0 for word in self.words])
        self.degrees = np.array([grammar.degree([c for _, c in anchor]) for anchor in anchors])[self.anchor]

    def __len__(self) -> int:
        return len(self.words)

    def __reduce__(self) -> tuple[object, tuple[Layout]]:
        return table_of, (self.layout,)

    def columns(self, past: int) -> np.ndarray:
        """The regressors of this layout with a shorter `past`."""
        lags, shifts = self.lags[self.regressors], self.shifts[self.regressors]
        extra = lags - past
        return self.regressors[(extra <= 0) | ((extra <= self.layout.extension) & (shifts > extra))]

    def past_columns(self, past: int) -> np.ndarray:
        """The regressors that make up the state: the paper's M_(t,p) z_t."""
        return self.regressors[(self.shifts[self.regressors] > 0) & (self.lags[self.regressors] <= past)]

    def later(self, entries: np.ndarray, steps: int) -> np.ndarray:
        """The same regressors `steps` samples older, or -1. Their coefficients are H's block row `steps`."""
        anchor, shift = self.anchor[entries], self.shifts[entries] + steps
        exists = shift <= self.plan.anchors[anchor, 3]
        return np.where(exists, self.plan.starts[np.where(exists, shift, 0)] + anchor, -1)

    def values(self, source: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Every entry at a few times: (times, entries)."""
        values = np.ones((len(times), len(self)))
        for entries, lags, columns in self._factors:
            values[:, entries] *= source[times[:, None] - lags, columns]
        return values

    def substitution(self, gain: np.ndarray, shift: np.ndarray) -> sparse.csr_array:
        """M with entries(gain * source + shift) = M entries(source), for the regressors and outputs."""
        rows, columns, picks = self._expansions
        products = np.concatenate([gain, shift, [1.0]])[picks].prod(axis=1)
        return sparse.csr_array((products, (rows, columns)), shape=(len(self), len(self)))

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        return [
            np.array([(i, *word[k]) for i, word in enumerate(self.words) if len(word) > k]).T
            for k in range(max(map(len, self.words)))
        ]

    @cached_property
    def _expansions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each product of (gain * signal + shift) multiplied out: one term for each subset of its signals."""
        n_columns, longest = self.layout.grammar.n_columns, max(map(len, self.words))
        rows, columns, picks = [], [], []
        for i in (*self.regressors, *self.outputs):
            word = self.words[i]
            for stays in itertools.product((True, False), repeat=len(word)):
                rows.append(i)
                columns.append(self._index[tuple(itertools.compress(word, stays))])
                chosen = [c if kept else n_columns + c for (_, c), kept in zip(word, stays, strict=True)]
                picks.append(chosen + [2 * n_columns] * (longest - len(word)))
        return np.array(rows), np.array(columns), np.array(picks)


_cached_table = functools.lru_cache(maxsize=32)(Table)


def table_of(layout: Layout) -> Table:
    """Plants of one shape share a table. Very large ones are not worth keeping."""
    return _cached_table(layout) if layout.size <= 20_000 else Table(layout)

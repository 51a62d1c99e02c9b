"""Whether the order or a dead time has changed, read from the window's Gram matrix without a search.

Both readings use the Gram matrix of u and y at the lags 0 to L:

- The order is the number of singular values above noise in W_f' H W_p, where H is the covariance between
  future outputs and the past, given the future inputs, and W_f and W_p whiten the two.
- An input's dead time shows in how much of its effect on y_t is lost when its newest lags are left out.

Each reading is a range, from what is sure to what is possible, so that noise alone does not change it.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lpvstream._analysis.correlation import covariance_of, lagged
from lpvstream._core import Samples
from lpvstream._subspace.design import Design

_DEPTH = 16  # lags
_MOST_COLUMNS = 120
_SURE, _POSSIBLE = 3.0, 1.0  # times the largest singular value that noise gives
_ONSET, _BULK = (0.02, 0.2), (0.35, 0.8)  # parts of an input's effect


class Signature(NamedTuple):
    basis: tuple[int, ...]  # the depth, and each input's shift; only equal ones can be compared
    ranges: np.ndarray  # (readings, 2): the order, and for each input where its effect starts and peaks

    def differs_from(self, other: "Signature") -> bool:
        ours, theirs = self.ranges, other.ranges
        return bool(np.any((ours[:, 0] > theirs[:, 1]) | (ours[:, 1] < theirs[:, 0])))


def signature_of(centred: Samples, streamed: Design | None, delays: Sequence[int]) -> Signature | None:
    """delays: the current model's. None where the samples are too few for so many channels."""
    nu, ny, _ = centred.signals.sizes
    found = _from_stream(streamed, nu + ny, max(delays, default=0)) if streamed else None
    shifts = [0] * nu
    if found is None:
        depth = min(_DEPTH, _MOST_COLUMNS // (nu + ny) - 1)
        shifts = [max(delay - depth // 2, 0) for delay in delays]
        found = _from_samples(centred.delayed(tuple(shifts)), nu + ny, depth)
    if found is None or found[1] < 10 * len(found[0]):
        return None
    gram, count = found
    index = np.arange(len(gram)).reshape(-1, nu + ny)  # [lag, channel]
    ranges = [_order(gram, index, nu, count)]
    for i in range(nu):
        ranges += _timing(gram, index, nu, i, count)
    return Signature((len(index) - 1, *shifts), np.array(ranges))


def _from_stream(design: Design, n: int, dead_time: int) -> tuple[np.ndarray, float] | None:
    table = design.table
    depth = min(table.layout.past, _DEPTH, _MOST_COLUMNS // n - 1)
    if depth < max(3, 2 * dead_time):
        return None
    known = {table.words[entry]: entry for entry in (*table.regressors, *table.outputs)}
    entries = [known.get(((lag, c),), -1) for lag in range(depth + 1) for c in range(n)]
    if -1 in entries or not (total := design.gram[table.constant, table.constant]):
        return None
    gram, mean = design.gram[np.ix_(entries, entries)] / total, design.gram[table.constant, entries] / total
    return gram - np.outer(mean, mean) + 1e-6 * np.eye(len(gram)), design.count


def _from_samples(samples: Samples, n: int, depth: int) -> tuple[np.ndarray, float] | None:
    segments = [samples.rows[a:b, :n].T for a, b in pairwise(samples.bounds) if b - a > depth >= 3]
    if not segments:
        return None
    stack = np.hstack([lagged(segment, depth) for segment in segments])
    return covariance_of(stack), stack.shape[1]


def _given(gram: np.ndarray, kept: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The covariance of the `kept` entries given the `known` ones: a Schur complement."""
    order = np.concatenate([known, kept])
    root = np.linalg.cholesky(gram[np.ix_(order, order)])[len(known) :, len(known) :]
    return root @ root.T


def _order(gram: np.ndarray, index: np.ndarray, nu: int, count: float) -> tuple[int, int]:
    horizon = len(index) // 2
    future, past = index[:horizon, nu:].ravel(), index[horizon:].ravel()
    covariance, f = _given(gram, np.append(future, past), index[:horizon, :nu].ravel()), len(future)
    left, right = (np.linalg.cholesky(part) for part in (covariance[:f, :f], covariance[f:, f:]))
    whitened = np.linalg.solve(right, np.linalg.solve(left, covariance[:f, f:]).T)
    values = np.linalg.svd(whitened, compute_uv=False) * np.sqrt(count) / (np.sqrt(f) + np.sqrt(len(past)))
    return int(np.sum(values > _SURE)), int(np.sum(values > _POSSIBLE))


def _timing(gram: np.ndarray, index: np.ndarray, nu: int, i: int, count: float) -> list[tuple[int, int]]:
    """The lags at which input i's effect passes the parts _ONSET and _BULK."""
    own, outputs = index[::-1, i], index[0, nu:]
    others = np.delete(index, np.append(own, outputs))
    root = np.linalg.cholesky(_given(gram, np.append(own, outputs), others))
    effects = np.sum(np.linalg.solve(root[len(own) :, len(own) :], root[len(own) :, : len(own)]) ** 2, axis=0)
    evidence = count * effects.sum() / (len(own) * len(outputs))  # about 1 for noise
    if evidence < 100:  # the effect comes after the last lag, or too weakly to be timed
        return [(len(own) if evidence < 3 else 0, len(own))] * 2
    passed = np.cumsum(effects[::-1]) / effects.sum()
    return [
        (int(np.searchsorted(passed, low)), int(np.searchsorted(passed, high)))
        for low, high in (_ONSET, _BULK)
    ]

"""The sums of `forward_sums` for a large time-invariant system, without a pass over its parameters.

With the notation of `wide`, a stretch of equal weights has one O = F' O F + w C' R^-1 C, where F = A - K C:

    sum_t w dyhat_t' R^-1 dyhat_t = S_first' O S_first - S_end' O S_end + X + X'.

All powers of F are sums of n matrices Q_j. So the part of S_t that theta[r, c] has caused within the stretch
is sum_j z_t[j, c] Q_j E[:, r], where z_t[:, c] is v[c] through a filter of order n. An entry of X is then

    X[(r, c), (r', c')] = sum_j (E' M G Q_j E)[r, r'] sum_t v_t[c] z_t[j, c']
                          + (E' M E)[r, r'] sum_t v_t[c] v_t[c'] / 2,

and only those correlations go over the samples.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lpvstream._core.run import Trajectory
from lpvstream._core.sums import Sums
from lpvstream._core.system import System

_WORTHWHILE = 5e5  # operations per sample in `forward_sums`, which pay for the filter in Python
_CHUNK = 128  # samples
_TOLERANCE = 1e-9  # for the powers of F, against the largest of them


class _Powers(NamedTuple):
    """F^k = sum_j (H^k first)[j] Q[j]."""

    Q: np.ndarray  # (at most n, n, n), orthonormal as vectors
    H: np.ndarray
    first: np.ndarray


def invariant_sums(
    system: System, free: np.ndarray, run: Trajectory, bounds: np.ndarray,
    whitener: np.ndarray, weights: np.ndarray,
) -> Sums | None:  # fmt: skip
    """The arguments are those of `forward_sums`. None where this way is dearer, or would lose digits."""
    (P, _), n, ny, nu = free.shape, system.order, system.n_outputs, system.n_inputs
    if system.n_scheduling or ny * P**2 < _WORTHWHILE:
        return None
    corrected, counts = run.predicts & ~np.isnan(run.rows[:, nu]), weights > 0
    cuts = np.union1d(bounds, 1 + np.flatnonzero(np.diff(weights)))
    if (
        np.ptp(weights[counts])
        or (corrected[counts] != run.predicts).any()
        or 4 * n * len(cuts) > len(weights)
    ):
        return None
    A, C, K = system["A"][0], system["C"][0], system["K"][0] * run.predicts
    F, precision = A - K @ C, weights.max() * whitener.T @ whitener
    powers, gramian = _powers(F, len(weights)), _gramian(F, C.T @ precision @ C, len(weights))
    if powers is None or gramian is None:
        return None

    (_, row, column), E = free.T, np.hstack([np.eye(n), -K])
    v = np.hstack([run.states, run.rows[:, :nu], np.ones((len(weights), 1)), run.errors * corrected[:, None]])
    pull, breadth = run.errors @ precision, v.shape[1]
    by_state, by_direct = E.T @ gramian @ F, E.T @ gramian @ E
    by_state[n:] += precision @ C
    by_direct[n:, n:] += precision
    entering, seen = (powers.Q @ E)[:, :, row], by_state @ powers.Q

    gram, own = np.zeros((P + n + 1, P + n + 1)), np.zeros((len(bounds) - 1, n, P + n + 1))
    correlations, lefts, rights = np.zeros((breadth + ny, len(powers.H), breadth)), [], []
    for k, (start, stop) in enumerate(pairwise(bounds)):
        S, gradient = np.eye(n, P + n, P), np.zeros(P + n)
        for first, end in pairwise(cuts[(cuts >= start) & (cuts <= stop)]):
            if not counts[first]:
                for t in range(first, end):
                    S = (F if corrected[t] else A) @ S
                    S[:, :P] += E[:, row] * (v[t, column] * (corrected[t] | (row < n)))
                continue
            sums, z = _correlate(powers, v[first:end], pull[first:end])
            correlations += sums[:, :, :-1]
            gradient += np.einsum("ij,jim->m", sums[breadth:, :, -1], C @ powers.Q) @ S
            before, S = S, np.tensordot(z[:, -1], powers.Q, 1) @ S
            S[:, :P] += np.einsum("jp,jmp->mp", z[:, column], entering)
            left, right = np.vstack([gramian @ before, -gramian @ S]) / 2, np.vstack([before, S])
            left[:n, :P] += np.einsum("cj,jrm->mrc", sums[:breadth, :, -1], seen)[:, row, column]
            own[k, :, :-1] += left[:, P:].T @ right + right[:, P:].T @ left
            lefts.append(left[:, :P])
            rights.append(right[:, :P])
        gram[-1, :P] += gradient[:P]
        own[k, :, -1] = gradient[P:]

    gram[:P, :P] = np.vstack(lefts + rights).T @ np.vstack(rights + lefts)
    lagged, direct = correlations[:breadth].transpose(1, 0, 2), np.hstack([v, pull])[counts].T @ v[counts]
    by_row = np.concatenate([seen @ E, (seen @ E).mT, by_direct[None]])
    _add_products(by_row, np.concatenate([lagged, lagged.mT, direct[None, :breadth]]), row, column, gram)
    slopes = np.einsum("jir,ijc->rc", C @ powers.Q @ E, correlations[breadth:])
    slopes[n:] += direct[breadth:]
    gram[-1, :P] += slopes[row, column]
    gram[-1, -1] = np.sum((pull * run.errors)[counts])
    return Sums(gram, own, np.empty((0, *gram.shape)))


def _powers(F: np.ndarray, horizon: int) -> _Powers | None:
    """By Arnoldi's method, and checked on the powers of two up to the horizon."""
    n = len(F)
    Q, H = np.zeros((n + 1, n * n)), np.zeros((n + 1, n))
    Q[0] = np.eye(n).ravel() / np.sqrt(n)
    for size in range(1, n + 1):
        rest = (F @ Q[size - 1].reshape(n, n)).ravel()
        for _ in range(2):  # once is not enough to stay orthogonal
            parts = Q[:size] @ rest
            H[:size, size - 1] += parts
            rest -= parts @ Q[:size]
        H[size, size - 1] = np.linalg.norm(rest)
        if not H[size, size - 1] > 1e-14:
            break
        Q[size] = rest / H[size, size - 1]
    powers = _Powers(Q[:size].reshape(size, n, n), H[:size, :size].copy(), np.eye(size)[0] * np.sqrt(n))
    square, largest = powers.H, 1.0
    for _ in range(horizon.bit_length()):
        largest = max(largest, np.abs(F).max())
        if not np.abs(np.tensordot(square @ powers.first, powers.Q, 1) - F).max() < _TOLERANCE * largest:
            return None
        F, square = F @ F, square @ square
    return powers


def _gramian(F: np.ndarray, seen: np.ndarray, horizon: int) -> np.ndarray | None:
    """sum_k F'^k seen F^k, by doubling. None unless it has settled within a hundred horizons or so."""
    for _ in range(horizon.bit_length() + 6):
        seen, F = seen + F.T @ seen @ F, F @ F
        if np.abs(F).max() < 1e-10:
            return seen
    return None


def _correlate(powers: _Powers, v: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """sum_t [v_t; pull_t] z_t, (signals, j, breadth + 1), and the z that follows the last sample.

    z_(t+1) = H z_t + first [v_t', 0]. Its last column starts from `first`, and so gives F^t.
    """
    size, breadth = len(powers.H), v.shape[1]
    z, step = np.zeros((_CHUNK + 1, size + 1, breadth + 1)), np.column_stack([powers.H, powers.first])
    z[0, :-1, -1], sums = powers.first, np.zeros((breadth + pull.shape[1], z[0].size))
    for start in range(0, len(v), _CHUNK):
        signals = np.hstack([v[start : start + _CHUNK], pull[start : start + _CHUNK]])
        count = len(signals)
        z[:count, -1, :-1] = signals[:, :breadth]
        for now, following in zip(z[:count], z[1:, :-1], strict=False):
            np.dot(step, now, following)
        sums += signals.T @ z[:count].reshape(count, -1)
        z[0] = z[count]
    return sums.reshape(-1, *z[0].shape)[:, :-1], z[0, :-1]


def _add_products(
    by_row: np.ndarray, by_column: np.ndarray, row: np.ndarray, column: np.ndarray, gram: np.ndarray
) -> None:
    """gram[p, q] += sum_j by_row[j, row[p], row[q]] by_column[j, column[p], column[q]], where q <= p."""
    places, by_column = row * by_column.shape[1] + column, by_column.transpose(1, 0, 2).copy()
    for first, end in pairwise(np.append(np.flatnonzero(np.diff(row, prepend=-1)), len(row))):
        products = by_row[:, row[first], : row[:end].max() + 1].T @ by_column[column[first:end]]
        gram[first:end, :end] += products.reshape(end - first, -1).take(places[:end], axis=1)

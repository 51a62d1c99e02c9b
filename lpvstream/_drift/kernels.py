"""The drift test's inner loops."""

import numpy as np

from lpvstream._core.gram import add_gram
from lpvstream._core.information import symmetric
from lpvstream._core.jit import kernel
from lpvstream._core.lanes import add_rows, aligned, full, store
from lpvstream._core.sensitivities import STRIP

_RIDGE = 1e-6  # of each diagonal entry, for directions that a block does not excite
_NO_INFORMATION = 1e-7  # of the reference's


@kernel
def mask_after(events: np.ndarray, wait: int, length: int, usable: np.ndarray) -> int:
    """Clear `usable` for `wait` samples, and for `length` from each event on. Returns the wait left over."""
    for t in range(len(events)):
        if events[t]:
            wait = max(wait, length)
        if wait:
            usable[t] = False
            wait -= 1
    return wait


@kernel
def _cholesky(matrix: np.ndarray, vector: np.ndarray, k: int, shift: float) -> np.ndarray:
    """(k + 1, k): L with L L' = M + shift + a ridge, over the first k entries, and below it (L^-1 v)'."""
    factor = np.empty((k + 1, k))
    for j in range(k):
        least = _RIDGE * matrix[j, j] + shift
        pivot = matrix[j, j] + least
        for q in range(j):
            pivot -= factor[j, q] * factor[j, q]
        factor[j, j] = np.sqrt(max(pivot, least))
        # A pivot this small is rounding error: the entry depends on earlier ones, so leave it out.
        scale = 1 / factor[j, j] if pivot > least / 2 else 0.0
        for i in range(j + 1, k + 1):
            total = matrix[i, j] if i < k else vector[j]
            for q in range(j):
                total -= factor[i, q] * factor[j, q]
            factor[i, j] = total * scale
    return factor


def weighted_gram(series: np.ndarray, usable: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """sum (M X_t)' M X_t over the usable samples, whose M X_t end up at the front of `series`.

    series X: (samples, n_y, q), with q a multiple of STRIP. weight M: (n_y, n_y), lower triangular.
    """
    if (width := series.shape[2]) % STRIP or not series.flags.c_contiguous:
        raise ValueError("the series must be contiguous, and padded to whole strips")
    gram = aligned(width, width)
    add_gram(series.reshape(-1, width), _weigh(series, usable, weight), width, gram)
    return symmetric(gram)


@kernel
def _weigh(series: np.ndarray, usable: np.ndarray, weight: np.ndarray) -> int:
    """Returns the number of rows."""
    (n, ny, width), count = series.shape, 0
    for t in range(n):
        for i in range(ny - 1 if usable[t] else -1, -1, -1):
            for q in range(0, width, STRIP):
                row = add_rows(
                    full(0.0, STRIP, series), i + 1, weight, i * ny, series, t * ny * width + q, width
                )
                store(series, (count + i) * width + q, row)
        count += ny * usable[t]
    return count


def scatter_after_fit(series: np.ndarray, usable: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Regress the last of the whitened series on the others. Returns sum e_t e_t' of what is left.

    The arguments are as for `weighted_gram`.
    """
    return _scatter(series, int(np.count_nonzero(usable)), weighted_gram(series, usable, whitening))


@kernel
def _scatter(series: np.ndarray, count: int, gram: np.ndarray) -> np.ndarray:
    ny, m = series.shape[1], series.shape[2] - 1
    factor, sizes = _cholesky(gram, gram[m], m, 1e-200), np.empty(m)
    for j in range(m - 1, -1, -1):
        total = factor[m, j]
        for i in range(j + 1, m):
            total -= factor[i, j] * sizes[i]
        sizes[j] = total / factor[j, j]
    scatter, left = np.zeros((ny, ny)), np.empty(ny)
    for t in range(count):
        for i in range(ny):
            total = series[t, i, m]
            for j in range(m):
                total -= sizes[j] * series[t, i, j]
            left[i] = total
        for i in range(ny):
            for j in range(ny):
                scatter[i, j] += left[i] * left[j]
    return scatter


@kernel
def chi_squares(
    score: np.ndarray, information: np.ndarray, k: int, directions: np.ndarray, statistics: np.ndarray
) -> float:
    """Test z ~ N(0, I + I I), in coordinates where the reference's own error has unit covariance.

    statistics[0] = z' (I + I I)^-1 z = z' I^-1 z - z' Q z, with Q = (1 + I)^-1, over the first k coordinates.
    Its degrees of freedom are returned. statistics[1 + j] = (c' Q z)^2 / c' (1 - Q) c is the part of it
    that a change along c = directions[j] explains.
    """
    size = len(score)
    alone, shifted = (
        _cholesky(information, score, k, _NO_INFORMATION),
        _cholesky(information, score, size, 1.0),
    )
    whole, freedom = 0.0, 0.0
    for j in range(k):
        whole += alone[k, j] ** 2 - shifted[size, j] ** 2
        freedom += 1 - (_RIDGE * information[j, j] + _NO_INFORMATION) / alone[j, j] ** 2
    statistics[0] = max(whole, 0.0)
    solved = np.empty(size)
    for j in range(len(directions)):
        along, variance = 0.0, 0.0
        for i in range(size):
            total = directions[j, i]
            for q in range(i):
                total -= shifted[i, q] * solved[q]
            solved[i] = total / shifted[i, i]
            along += solved[i] * shifted[size, i]
            variance += (1 + _NO_INFORMATION) * directions[j, i] ** 2 - solved[i] ** 2
        statistics[1 + j] = along * along / variance if variance > 0 else 0.0
    return max(freedom, 1.0)

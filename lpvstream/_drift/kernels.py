"""The drift test's inner loops."""

import numpy as np

from .._core.blas import add_gram
from .._core.jit import kernel

_RIDGE = 1e-7  # relative to the mean information, for directions that a block does not excite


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
def score_and_information(
    sensitivities: np.ndarray,
    residuals: np.ndarray,
    usable: np.ndarray,
    weight: np.ndarray,
    score: np.ndarray,
    information: np.ndarray,
) -> None:
    """z = sum (M J_t)' M r_t and I = sum (M J_t)' M J_t, into the first k entries of the last two.

    sensitivities J: (samples, n_y, k). residuals r: (samples, n_y). weight M: (n_y, n_y).
    """
    n, ny, k = sensitivities.shape
    stacked, count = np.zeros((n * ny, k + 1)), 0
    for t in range(n):
        if not usable[t]:
            continue
        for i in range(ny):
            for j in range(ny):
                factor = weight[i, j]
                for q in range(k):
                    stacked[count, q] += factor * sensitivities[t, j, q]
                stacked[count, k] += factor * residuals[t, j]
            count += 1
    gram = np.zeros((k + 1, k + 1))
    add_gram(stacked, count, gram)
    for i in range(k):
        score[i] = gram[k, i]
        for j in range(i + 1):
            information[i, j] = information[j, i] = gram[i, j]


@kernel
def _inverse_form(matrix: np.ndarray, vector: np.ndarray, k: int, shift: float) -> tuple[float, float]:
    """v' (M + shift)^-1 v over the first k entries, by Cholesky, and about how many pivots exceed shift."""
    factor, form, rank = np.empty((k + 1, k)), 0.0, 0.0
    for j in range(k):
        pivot = matrix[j, j] + shift
        for q in range(j):
            pivot -= factor[j, q] * factor[j, q]
        pivot = max(pivot, shift)
        rank += 1 - shift / pivot
        scale = 1 / np.sqrt(pivot)
        for i in range(j + 1, k + 1):
            total = matrix[j, i] if i < k else vector[j]
            for q in range(j):
                total -= factor[i, q] * factor[j, q]
            factor[i, j] = total * scale
        form += factor[k, j] ** 2
    return form, rank


@kernel
def chi_squares(
    score: np.ndarray, information: np.ndarray, k: int, directions: np.ndarray, statistics: np.ndarray
) -> float:
    """Test z ~ N(0, I + I I), in coordinates where the reference's own information is the identity.

    statistics[0] = z' (I + I I)^-1 z = z' I^-1 z - z' (I + 1)^-1 z over the first k coordinates, whose
    degrees of freedom are returned. statistics[1 + j] = (c' z)^2 / (c' I c + |I c|^2) for c = directions[j].
    """
    size, trace = len(score), 0.0
    for i in range(k):
        trace += information[i, i]
    ridge = _RIDGE * trace / k + 1e-200
    whole, freedom = _inverse_form(information, score, k, ridge)
    statistics[0] = max(whole - _inverse_form(information, score, k, 1 + ridge)[0], 0.0)
    for j in range(len(directions)):
        along, variance = 0.0, 0.0
        for i in range(size):
            image = 0.0
            for q in range(size):
                image += information[i, q] * directions[j, q]
            along += directions[j, i] * score[i]
            variance += image * (directions[j, i] + image) + ridge * directions[j, i] ** 2
        statistics[1 + j] = along * along / variance if variance > 0 else 0.0
    return max(freedom, 1.0)

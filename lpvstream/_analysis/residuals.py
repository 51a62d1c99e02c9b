"""What a model's errors say: are they white, and do the inputs react to them?"""

import numpy as np
from scipy import special

WHITE = 0.003  # the p-value below which errors are not white
LAGS = 20
_BLOCKS = 32


def _standardised(columns: np.ndarray) -> np.ndarray:
    """(samples, k) to centred (k, samples) of unit length."""
    rows = np.array(columns.T, order="C")
    rows -= rows.mean(axis=1, keepdims=True)
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)


def whiteness(errors: np.ndarray) -> np.ndarray:
    """For each output, the p-value of the Ljung-Box test over 20 lags: small where errors are not white."""
    n, lags = len(errors), np.arange(1, min(LAGS, len(errors) // 4) + 1)
    correlations = np.array([[e[lag:] @ e[:-lag] for lag in lags] for e in _standardised(errors)])
    return ljung_box(correlations, n)


def ljung_box(correlations: np.ndarray, n: int) -> np.ndarray:
    """The p-values for autocorrelations, (outputs, lags) from lag 1, of n samples."""
    lags = np.arange(1, correlations.shape[-1] + 1)
    return special.chdtrc(len(lags), n * (n + 2) * (correlations**2 / (n - lags)).sum(axis=1))


def _largest_correlation(first: np.ndarray, then: np.ndarray, lags: range) -> float:
    """Between (samples, k) signals and others `lags` later, in standard errors."""
    if not (first.shape[1] and then.shape[1]):
        return 0.0
    a, b = _standardised(first), _standardised(then)
    return float(max(np.abs(a[:, : len(first) - k] @ b[:, k:].T).max() for k in lags) * np.sqrt(len(first)))


def under_feedback(errors: np.ndarray, u: np.ndarray, standard_errors: float = 4.5) -> bool:
    """Whether the inputs react to the innovations: they correlate with later inputs, and not with earlier."""
    later, earlier = _largest_correlation(errors, u, range(6)), _largest_correlation(u, errors, range(1, 6))
    return later > max(standard_errors, 2 * earlier)


def follows_inputs(errors: np.ndarray, u: np.ndarray) -> bool:
    """Whether earlier inputs explain some of the errors, so that the response to them is wrong."""
    return _largest_correlation(u, errors, range(1, min(2 * LAGS, len(u) // 4))) > 5


def sensor_noise(errors: np.ndarray, y: np.ndarray, age: np.ndarray) -> np.ndarray:
    """For each output, about the least variance that it has, from a free run's errors. It may be negative.

    White noise counts six times in x_t - 2 x_(t-k) + x_(t-2k), and a misfit is no rougher than the response
    itself. Hum, or a differenced sensor's noise, counts more at k = 1, but not at every k.
    age: as in `Samples`.
    """

    def roughness(x: np.ndarray, k: int) -> np.ndarray:
        bends = (x[2 * k :] - 2 * x[k:-k] + x[: -2 * k])[age[2 * k :] >= 2 * k]
        return np.vecdot(bends.T, bends.T) / (6 * len(bends))

    with np.errstate(all="ignore"):
        first = roughness(errors, 1) - roughness(y - errors, 1)
        return np.min([first, *(roughness(errors, k) for k in (2, 3))], axis=0)


def correlation_time(errors: np.ndarray) -> float:
    """How many samples of these errors hold as much news as one white one, by block means."""
    size = max(1, len(errors) // _BLOCKS)
    rows = _standardised(errors)[:, : size * (len(errors) // size)]
    return max(1.0, float((rows.reshape(len(rows), -1, size).sum(axis=2) ** 2).sum(axis=1).mean()))

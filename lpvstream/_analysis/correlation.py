"""Small tools for signals that are laid out as (channels, samples)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from lpvstream._core.jit import kernel
from lpvstream._core.lanes import item, put
from lpvstream._options import LONGEST_DELAY

RIDGE = 1e-4  # of each channel's variance; it acts as a white error in the log
SIGNIFICANT = 5.5  # standard errors; one of a thousand lags passes that by chance once in 25,000 tests


def channels_of(rows: np.ndarray, count: int) -> np.ndarray:
    """The first columns as (channels, samples), small enough to be squared."""
    channels = rows[:, :count].T.copy()
    return np.clip(channels, -1e100, 1e100, out=channels)


def standardised(channels: np.ndarray) -> np.ndarray:
    """With zero mean and unit variance, or zero if constant."""
    channels = np.array(channels, float, order="C")
    _standardise(channels)
    return channels


@kernel
def _standardise(channels: np.ndarray) -> None:
    n = channels.shape[1]
    for start in range(0, channels.size, max(n, 1)):
        first, total, square = item(channels, start), 0.0, 0.0
        for t in range(start, start + n):
            put(channels, t, item(channels, t) - first)
        for t in range(start, start + n):
            total += item(channels, t)
        for t in range(start, start + n):
            square += (item(channels, t) - total / n) ** 2
        for t in range(start, start + n):
            put(channels, t, (item(channels, t) - total / n) * (square / n + 1e-300) ** -0.5)


def lagged(channels: np.ndarray, depth: int) -> np.ndarray:
    """[z_t; z_(t-1); ... z_(t-depth)] for each t with that much past: ((depth + 1) channels, times)."""
    stack = sliding_window_view(channels, depth + 1, axis=1)[:, :, ::-1].transpose(2, 0, 1)
    return np.ascontiguousarray(stack).reshape(-1, stack.shape[2])


def covariance_of(stack: np.ndarray) -> np.ndarray:
    """The Gram matrix of the rows about their means, per sample, kept positive definite."""
    mean = stack.mean(axis=1)
    return stack @ stack.T / stack.shape[1] - np.outer(mean, mean) + RIDGE * np.eye(len(stack))


def are_related(u: np.ndarray, y: np.ndarray) -> bool:
    """Whether some output's changes go with some input's, at once or after a dead time. Rows are channels."""
    found = correlations(whitened(standardised(u)), whitened(standardised(y)))
    return bool(np.abs(found).max() > SIGNIFICANT / np.sqrt(u.shape[1]))


def whitened(channels: np.ndarray) -> np.ndarray:
    """Standardised channels without what their last sample predicts."""
    memory = np.einsum("ct,ct->c", channels[:, 1:], channels[:, :-1]) / channels.shape[1]
    return standardised(channels[:, 1:] - memory[:, None] * channels[:, :-1])


def correlations(causes: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Of standardised channels, up to the longest dead time: (causes, effects, lags)."""
    n = causes.shape[1]
    size = fft.next_fast_len(n + LONGEST_DELAY + 1, real=True)
    products = fft.rfft(causes, size).conj()[:, None] * fft.rfft(effects, size)
    return fft.irfft(products, size)[..., : LONGEST_DELAY + 1] / n


@kernel
def averages(channels: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """a_(t+1) = pole a_t + (1 - pole) z_t from a_0 = z_0, for each pole: (poles channels, samples)."""
    count, length = channels.shape
    out = np.empty((len(poles) * count, length))
    for row in range(len(out)):
        pole, c = poles[row // count], row % count
        state = channels[c, 0]
        for t in range(length):
            out[row, t] = state
            state = pole * state + (1 - pole) * channels[c, t]
    return out

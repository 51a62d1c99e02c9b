"""A model that is quick enough to judge suspect samples before any search: a coarse impulse response.

    y_t = sum_c sum_k b_ck mean(z_c(t - e_k), ..., z_c(t - e_(k+1) + 1)) + level + trend + initial transient

z holds the inputs, the scheduling and their products. The spans between the edges e grow with the lag, so
about 20 coefficients a channel follow any lag, dead time or integrator. It sees no measured output, so a
faulty one cannot explain itself.
"""

from collections.abc import Iterable

import numpy as np

from lpvstream._core import Samples

_EDGES = (0, 1, *(size * 2**k for k in range(9) for size in (2, 3)))
_TRANSIENTS = np.array([[10.0], [100.0]])  # time constants, in samples
_MOST_CHANNELS = 12  # with the products
_MOST_ROWS = 8000  # that are fitted
_RIDGE = 1e-9


class Regression:
    def __init__(self, samples: Samples, lags: Iterable[int] = ()) -> None:
        """lags: further edges, where the response must be sharp."""
        signals, (nu, ny, n_p) = samples.signals, samples.signals.sizes
        measured = [nu + ny + i for i in range(n_p) if i not in signals.self_scheduled]
        u, p = samples.columns[:nu], samples.columns[measured]
        products = (u[:, None] * p).reshape(-1, len(samples))
        drive = np.vstack([u, p, products[: max(_MOST_CHANNELS - len(u) - len(p), 0)]])
        # Before each segment the plant is taken to have rested at its first values.
        self._age, self._rest = samples.age, drive[:, np.arange(len(samples)) - samples.age]
        self._sums = np.cumsum(drive - self._rest, axis=1)
        self._rest -= np.median(drive[:, thinned(np.ones(len(samples), bool))], axis=1, keepdims=True)
        self._edges = np.array(sorted(edge for edge in {*_EDGES, *lags} if edge <= len(samples) // 2 + 1))
        self.size = len(drive) * len(self._edges) + 2 + len(_TRANSIENTS)

    def columns(self, times: np.ndarray) -> np.ndarray:
        """(size, len(times))"""
        age, edges = self._age[times], self._edges[:, None]
        sums = self._sums[:, times - np.minimum(edges, age)] - self._sums[:, None, times - age]
        means = -np.diff(sums, axis=1) / np.diff(edges, axis=0) + self._rest[:, None, times]
        rest = [np.ones(len(times)), times / len(self._age), *np.exp(-age / _TRANSIENTS)]
        return np.vstack([means.reshape(-1, len(times)), sums[:, -1] / edges[-1], rest])

    def fitted(self, y: np.ndarray, weights: np.ndarray, also: np.ndarray | None = None) -> np.ndarray:
        """The coefficients (size, n_y) for y, (n_y, samples). also: marks rows that thinning must keep."""
        times = thinned(weights > 0)
        times = times if also is None else np.union1d(times, thinned(also))
        X = self.columns(times) * weights[times]
        return solved(X @ X.T, X @ (y[:, times] * weights[times]).T)

    def outputs(self, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(n_y, len(times))"""
        parts = np.array_split(times, 1 + len(times) // _MOST_ROWS)
        return np.hstack([coefficients.T @ self.columns(part) for part in parts])


def thinned(marked: np.ndarray) -> np.ndarray:
    times = np.flatnonzero(marked)
    return times[:: 1 + len(times) // _MOST_ROWS]


def solved(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    scale = 1 / np.sqrt(gram.diagonal() + 1e-300)[:, None]
    return scale * np.linalg.solve(gram * scale * scale.T + _RIDGE * np.eye(len(gram)), scale * right)

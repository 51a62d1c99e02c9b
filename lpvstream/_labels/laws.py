"""The linear law that an input obeys, and whether it is a controller's.

Under a controller at a fixed setpoint an input follows from the outputs, and the best fit to such data is
the inverse of the controller. Regress an input on its own past and on all other channels up to the present:

    sum_c w_c(q) z_c(t) = r(t),   z = [u, y],   w_i(0) = 1 for the input i itself.

The variance of r is a Schur complement of the Gram matrix of the lagged channels. It is the input's
external excitation, plus what rounding and noise in the log leak through w. White errors of variance s_c
leak sum_c |w_c(f)|^2 s_c at the frequency f, so the input has a source of its own if r is well above that at
some frequency. Setpoint steps are, at low frequencies, however small their share of the variance.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lpvstream._analysis.correlation import (
    RIDGE,
    SIGNIFICANT,
    averages,
    correlations,
    covariance_of,
    lagged,
    standardised,
)
from lpvstream._labels.logs import error_variance

LAGS = 5
_POLES = 1 - 1 / np.array([4.0, 16.0, 64.0])  # of the slow averages
SHORTEST_SEGMENT = 64
_SOON = 24  # samples
_ABOVE_NOISE = 10.0  # how far a source of its own stands above the log's errors, in power
_NO_GAIN = 0.2  # a steady-state gain, in standard deviations of output per one of input
_SHARED = 0.3  # a correlation between two channels' noise
_ABRUPT = 8.0  # a kurtosis; that of noise is 3
_FREQUENCIES = np.append(0, np.geomspace(0.005, np.pi, 19))  # radians per sample


class Laws(NamedTuple):
    """The best linear law for each input. Index k * channels + c stands for channel c through filter k.

    The filters are the lags 0 to L, and then slow averages of what is older. Those let a law average the
    log's errors out over hundreds of samples.
    """

    n_inputs: int
    stack: np.ndarray  # (filters * channels, times)
    gram: np.ndarray  # of the stack
    responses: np.ndarray  # (frequencies, filters)
    # Given L samples to either side: the error of z_t, and its correlation with that of z_(t-k).
    noise: np.ndarray  # (channels,), a variance
    shared: np.ndarray  # (channels, L + 1, channels)
    rounding: np.ndarray  # (channels,)

    @classmethod
    def of(cls, channels: np.ndarray, n_inputs: int, bounds: np.ndarray) -> "Laws":
        n, lags = len(channels), LAGS
        segments = [channels[:, a:b] for a, b in pairwise(bounds) if b - a >= SHORTEST_SEGMENT]
        two_sided = np.linalg.inv(covariance_of(np.hstack([lagged(part, 2 * lags) for part in segments])))
        size, now = np.sqrt(two_sided.diagonal()), slice(n * lags, n * lags + n)
        shared = np.abs(two_sided[now] / size / size[now, None])[:, now.start :].reshape(n, -1, n)
        delay = np.exp(-1j * _FREQUENCIES)[:, None]
        averages = delay ** (lags + 1) * (1 - _POLES) / (1 - _POLES * delay)
        stack = np.hstack([_filtered(part) for part in segments])
        responses = np.hstack([delay ** np.arange(lags + 1), averages])
        rounding = np.array([error_variance(channel) for channel in channels])
        return cls(n_inputs, stack, covariance_of(stack), responses, size[now] ** -2, shared, rounding)

    def is_controller(self, i: int, feedthrough: bool) -> bool:
        """feedthrough: whether the plant is known to answer within the sample."""
        n, index = len(self.noise), np.arange(len(self.gram))
        is_input = index % n < self.n_inputs
        law, left = self._law(i, is_input | (index >= n * feedthrough))
        left_by_inputs, n_terms = self._law(i, is_input)[1], np.count_nonzero(~is_input)
        if np.log(left_by_inputs / left) * self.stack.shape[1] < n_terms + 7 * np.sqrt(2 * n_terms):
            return False  # the outputs tell nothing of this input
        # An output's error is taken to be all its surprise, so a setpoint that moves less does not count.
        surprises = self._surprises()
        errors = np.append(self.noise[: self.n_inputs], np.mean(surprises**2, axis=1))
        response = np.abs(self.responses @ law.reshape(-1, n))
        if left > _ABOVE_NOISE * (response**2 @ (errors + self.rounding)).min():
            return False
        # The inverse of a plant with feedthrough is such a law too. Three things mark a controller.
        integrates = self._integrates(i, law)
        # Errors in the outputs' log also make r foretell the outputs. Under integral action r is put down
        # to them, unless it is the input's own white part.
        is_sizeable = left > 0.02 * left_by_inputs + 2 * RIDGE * law @ law
        if (
            is_sizeable
            and (self.noise[i] > 0.75 * left or not integrates)
            and self._is_dither(law, surprises)
        ):
            return False
        passes_noise_on = self.shared[i, 1:, self.n_inputs :].max() > _SHARED
        acts_later = passes_noise_on and self._law(i, is_input | (index >= n))[1] < left_by_inputs / 2
        return bool(integrates or acts_later or self._is_proportional(i, first_lag=int(feedthrough)))

    def is_instant(self, i: int) -> bool:
        """Whether the law needs the present outputs, and is too exact or too like a PI's to be a plant's."""
        n, index = len(self.noise), np.arange(len(self.gram))
        law, left = self._law(i, index >= 0)
        left_by_past = self._law(i, (index < self.n_inputs) | (index >= n))[1]
        return left < left_by_past / 2 and bool(self._integrates(i, law) or left < 2 * RIDGE * law @ law)

    def _integrates(self, i: int, law: np.ndarray) -> bool:
        """Whether, read as a plant, the law has next to no steady-state gain."""
        steady = law.reshape(-1, len(self.noise)).sum(axis=0)
        return bool(abs(steady[i]) < _NO_GAIN * np.linalg.norm(steady[self.n_inputs :]))

    def _law(self, c: int, allowed: np.ndarray) -> tuple[np.ndarray, float]:
        """w for channel c, zero where it is not allowed, and the variance of r."""
        row = np.zeros(len(allowed))
        row[allowed] = np.linalg.solve(self.gram[allowed][:, allowed], np.flatnonzero(allowed) == c)
        return row / row[c], float(1 / row[c])

    def _surprises(self) -> np.ndarray:
        """The outputs' one-step errors, (n_y, times)."""
        outputs, past = slice(self.n_inputs, len(self.noise)), slice(len(self.noise), None)
        predictor = np.linalg.solve(self.gram[past, past], self.gram[past, outputs])
        errors = self.stack[outputs] - predictor.T @ self.stack[past]
        return errors - errors.mean(axis=1, keepdims=True)

    def _is_dither(self, law: np.ndarray, surprises: np.ndarray) -> bool:
        """A white r is no error of the log if the plant answers it, at once or after a dead time."""
        r, outputs = standardised(law[None] @ self.stack), self.stack[self.n_inputs : len(self.noise)]
        n, soon = r.shape[1], correlations(r, standardised(outputs))[..., 1 : _SOON + 1]
        late = correlations(r, standardised(surprises))[..., 1:]
        return bool(
            np.sum(soon**2, axis=-1).max() > 0.1 + 4 * _SOON / n
            or np.abs(late).max() > max(SIGNIFICANT / np.sqrt(n), 0.15)
        )

    def _is_proportional(self, i: int, first_lag: int) -> bool:
        """Whether the input is a multiple of one output, that output's noise included."""
        n, bends = len(self.noise), np.diff(self.stack[i]) ** 2
        is_white = abs(self.gram[i, n + i]) < 3 * self.gram[i, i] / np.sqrt(len(bends))
        external = is_white or np.mean(bends**2) > _ABRUPT * np.mean(bends) ** 2
        for lag, c in np.argwhere(self.shared[i] > _SHARED):
            if c >= self.n_inputs and lag >= first_lag:
                gain = self.gram[i, lag * n + c] / self.gram[lag * n + c, lag * n + c]
                left = self.gram[i, i] - gain * self.gram[i, lag * n + c]
                # An output that copies steps or white noise is a quick plant's, unless the copy is exact.
                if left < (3 * RIDGE if external else 2 * (self.noise[i] + gain**2 * self.noise[c])):
                    return True
        return False


def _filtered(segment: np.ndarray) -> np.ndarray:
    """The lags and the slow averages, less their means and what the averages' unknown start explains."""
    stack = np.vstack([lagged(segment[:, 1:], LAGS), averages(segment[:, :-LAGS].copy(), _POLES)[:, 1:]])
    starts = np.exp(np.outer(np.log(np.append(_POLES, 1)), np.arange(stack.shape[1])).clip(-50))
    return stack - np.linalg.solve(starts @ starts.T, starts @ stack.T).T @ starts

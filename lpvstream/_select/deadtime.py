"""A first guess at each input's dead time.

For every delay d, the outputs are regressed on their own past, on the other inputs, and on a few filtered
copies of this input from d + 1 samples ago. The outputs' past whitens whatever disturbs them. The guess is
the shortest delay that the best one does not clearly beat, and the search then moves it by likelihood.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg

from lpvstream._core import Samples
from lpvstream._options import LONGEST_DELAY
from lpvstream._select import judge
from lpvstream._select.correlation import averages

_LAGS = 3
_TIME_CONSTANTS = np.array([3.0, 10.0, 30.0, 100.0])
_MOST_SAMPLES = 16_000


def longest_delay(samples: Samples) -> int:
    """Each segment loses as many samples, so this many cost a third of them."""
    ages = np.partition(samples.age, len(samples) // 3)
    return int(min(ages[len(samples) // 3], LONGEST_DELAY))


def guess_delays(centred: Samples, given: list[int | None]) -> tuple[int, ...]:
    delays, samples = [delay or 0 for delay in given], centred.where(centred.stretches(_MOST_SAMPLES))
    unknown, longest = [i for i, delay in enumerate(given) if delay is None], longest_delay(samples)
    width = _LAGS + len(_TIME_CONSTANTS)
    if not (unknown and longest) or 2 * width * sum(samples.signals.sizes[:2]) > len(samples):
        return tuple(delays)
    reach = max(longest, *delays)
    inputs = [_filtered(u, samples.bounds, reach) for u in samples.u.T]
    past = np.vstack([_filtered(y, samples.bounds, reach) for y in samples.y.T])
    # Each segment has been given `reach` samples at rest before it.
    times = np.arange(len(samples)) + reach * np.repeat(
        1 + np.arange(samples.n_segments), np.diff(samples.bounds)
    )
    used = (samples.age > _LAGS) & (samples.trusted_weights > 0)
    times, y = times[used], samples.y[used]
    common = np.vstack([past[:, times], np.ones(len(times)), samples.p[used].T])
    if len(times) < 2 * (len(common) + width * len(inputs)):
        return tuple(delays)
    scanned_with: dict[int, list[int]] = {}
    for i in unknown * 2:
        if scanned_with.get(i) == (held := delays[:i] + delays[i + 1 :]):
            continue
        scanned_with[i] = held
        others = [inputs[k][:, times - delays[k]] for k in range(len(inputs)) if k != i]
        costs, freedom = _scan(np.vstack([common, *others]), inputs[i], times, y, longest)
        # The best of many delays wins something by chance. A periodic input repeats it a period later.
        tie = judge.price(width * y.shape[1] + np.log(longest)) / freedom
        first = int(np.argmax(costs < costs.min() + tie / 2))
        delays[i] = first and first + int(costs[first : first + 2 * width].argmin())
        if costs[0] < costs.min() + tie and np.median(costs) < costs.min() + 2 * tie:
            delays[i] = 0
    return tuple(delays)


def _filtered(values: np.ndarray, bounds: np.ndarray, reach: int) -> np.ndarray:
    """(filters, padded samples): a few lags and averages of the past, from one sample ago."""
    padded = np.insert(values, np.repeat(bounds[:-1], reach), np.repeat(values[bounds[:-1]], reach))
    lags = sliding_window_view(np.append(np.full(_LAGS, padded[0]), padded[:-1]), len(padded))
    return np.vstack([lags, averages(padded[None], np.exp(-1 / _TIME_CONSTANTS))])


def _scan(
    base: np.ndarray, features: np.ndarray, times: np.ndarray, y: np.ndarray, longest: int
) -> tuple[np.ndarray, int]:
    """The log of the residual variance, summed over the outputs, for each delay up to `longest`."""
    Q = linalg.qr(base.T, mode="economic", check_finite=False)[0]
    errors = y - Q @ (Q.T @ y)
    length, width = fft.next_fast_len(features.shape[1]), len(features)

    def correlate(late: np.ndarray, early: np.ndarray) -> np.ndarray:
        """sum_t late[j, t] early[i, times[t] - d], as (d, i, j)."""
        placed = np.zeros((len(late), length))
        placed[:, times] = late
        spectra = fft.rfft(placed)
        sums = [fft.irfft(spectra * row, length)[:, : longest + 1] for row in fft.rfft(early, length).conj()]
        return np.transpose(sums, (2, 0, 1))

    products = (features[:, None] * features).reshape(width**2, -1)
    gram = correlate(np.ones((1, len(times))), products).reshape(-1, width, width)
    known, pull = np.split(correlate(np.vstack([Q.T, errors.T]), features), [Q.shape[1]], axis=2)
    gram = gram - known @ known.transpose(0, 2, 1) + 1e-9 * len(times) * np.eye(width)
    squares = np.sum(errors**2, axis=0)
    left = squares - np.sum(pull * np.linalg.solve(gram, pull), axis=1)
    return np.log(np.maximum(left, 1e-9 * squares + 1e-12 * len(times))).sum(axis=1), len(times) - len(base)

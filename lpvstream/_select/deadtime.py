"""A first guess at each input's dead time.

For every delay d, the outputs are regressed on their own past, on the other inputs, and on a few filtered
copies of this input from d + 1 samples ago. The outputs' past whitens whatever disturbs them. The guess is
the shortest delay that the best one does not clearly beat, and the search then moves it by likelihood.
"""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg

from lpvstream._core import Samples
from lpvstream._core.cores import on_all_cores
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
    scanner = functools.lru_cache(1)(
        lambda *delays: _Scanner(
            common, [u[:, times - d] for u, d in zip(inputs, delays, strict=True)], times, y, past.shape[1]
        )
    )
    for i in unknown * 2:
        if scanned_with.get(i) == (held := delays[:i] + delays[i + 1 :]):
            continue
        scanned_with[i] = held
        costs = scanner(*delays).costs(i, inputs[i], longest)
        freedom = len(times) - len(common) - width * (len(inputs) - 1)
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


class _Scanner:
    """A regression of y on the rows of `common` and of all `inputs`, of which any one can be taken out.

    times: the places of the samples among `padded` ones.
    """

    def __init__(
        self, common: np.ndarray, inputs: list[np.ndarray], times: np.ndarray, y: np.ndarray, padded: int
    ) -> None:
        Q, R = linalg.qr(np.vstack([common, *inputs]).T, mode="economic", check_finite=False)
        self._times, self._length, self._own = times, fft.next_fast_len(padded), slice(len(common), len(R))
        self._R, self._explained = R[self._own, self._own], Q.T @ y
        errors = y - Q @ self._explained
        self._squares, self._spectra = np.sum(errors**2, axis=0), self._spectra_of(np.vstack([Q.T, errors.T]))

    def costs(self, position: int, features: np.ndarray, longest: int) -> np.ndarray:
        """The log of the residual variance, summed over the outputs, for each delay of that input."""
        width, count = len(features), len(self._times)
        others = np.delete(self._R, slice(position * width, (position + 1) * width), axis=1)
        freed = np.linalg.qr(others, "complete")[0][:, -width:]  # the directions that only this input had
        products = (features[:, None] * features).reshape(width**2, -1)
        gram = self._correlate(self._spectra_of(np.ones((1, count))), products, longest)
        known, pull = np.split(self._correlate(self._spectra, features, longest), [self._own.stop], axis=2)
        shared, lost = known[..., self._own] @ freed, freed.T @ self._explained[self._own]
        gram = gram.reshape(-1, width, width) - known @ known.mT + shared @ shared.mT
        pull, squares = pull + shared @ lost, self._squares + np.sum(lost**2, axis=0)
        left = squares - np.sum(pull * np.linalg.solve(gram + 1e-9 * count * np.eye(width), pull), axis=1)
        return np.log(np.maximum(left, 1e-9 * squares + 1e-12 * count)).sum(axis=1)

    def _spectra_of(self, late: np.ndarray) -> np.ndarray:
        placed = np.zeros((len(late), self._length))
        placed[:, self._times] = late
        return fft.rfft(placed)

    def _correlate(self, late: np.ndarray, early: np.ndarray, longest: int) -> np.ndarray:
        """sum_t late[j, t] early[i, times[t] - d], as (d, i, j). `late` is given by its spectra."""

        def with_all(row: np.ndarray) -> np.ndarray:
            return fft.irfft(late * row, self._length)[:, : longest + 1].T.copy()

        rows = list(fft.rfft(early, self._length).conj())
        return np.stack(on_all_cores(with_all, rows, len(late) > len(rows)), axis=1)

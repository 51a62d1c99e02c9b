"""Thresholds from the false-alarm setting and from healthy blocks.

No real plant is in the model set, so its statistics are larger and wilder than chi-square. Where the
healthy blocks look like chi-square, that law is used. The further they are from it, the more the
threshold comes from a scaled chi-square law fitted to them, with a margin for how few they are.
Until there are enough blocks to tell, the fitted law alone is used.
"""

from typing import Any

import numpy as np
from scipy.special import chdtri

from lpvstream._model import Model

HORIZONS = (1, 4, 16)  # in blocks

SEQUENTIAL_SHARE = 0.5  # of the false alarms go to the tests on every sample, and the rest to the blocks

# A crossing must be confirmed by the next block, and overlapping tests cross together, so the tests
# may cross more often than alarms are wanted. benchmarks/drift_false_alarms.py measures the outcome.
_CROSSINGS_PER_ALARM = 20.0
_WHITE = 1e-3  # the least p-value of residuals that count as white
# Residuals that are not white are partly misfit, whose size follows the operation. With this inflation
# they must become about 1.7 times as large, or as small.
_MISFIT_NOISE = 50.0
_CONFIDENCE = 0.9
_CLEAR_MISFIT = 1.5  # times the chi-square mean: from here on that law has no say


def has_white_residuals(model: Model) -> bool:
    return all((p or 0) > _WHITE for p in model.quality.get("whiteness", ()))


class Thresholds:
    """For arrays of (horizons, tests): first the test of all parameters, then the single directions."""

    def __init__(self, singles: int, model: Model, block: int, false_alarm_interval: int) -> None:
        risk = _CROSSINGS_PER_ALARM * (1 - SEQUENTIAL_SHARE) * block / false_alarm_interval / len(HORIZONS)
        self._risks = np.append(risk / 2, np.full(singles, risk / 2 / singles))
        self._textbook = chdtri(1, self._risks)
        self._noise_tests = len(model.outputs)
        self._least_for_noise = 1.0 if has_white_residuals(model) else _MISFIT_NOISE
        # Of statistic / freedom: the count, the sum, the sum of squares, and the sum of the freedoms.
        self._sums = np.zeros((4, len(HORIZONS), 1 + singles))
        self._pending = np.zeros_like(self._sums)  # the same, of blocks that do not count yet
        self.inflation = np.ones((len(HORIZONS), 1 + singles))
        self.healthy_level = np.ones(len(HORIZONS))

    @property
    def observed(self) -> int:
        return int(self._sums[0, 0, 0])

    @property
    def pending(self) -> int:
        return int(self._pending[0, 0, 0])

    def textbook(self, freedom: float | np.ndarray) -> np.ndarray:
        """Each test's chi-square threshold, (..., tests), given the first one's degrees of freedom."""
        thresholds = np.empty((*np.shape(freedom), len(self._risks)))
        thresholds[:], thresholds[..., 0] = self._textbook, chdtri(freedom, self._risks[0])
        return thresholds

    def largest_ratio(self, statistics: np.ndarray, freedoms: np.ndarray) -> float:
        """Of any test to its threshold. freedoms: (horizons,)."""
        ratios = statistics / self.inflation / self.textbook(freedoms)
        return ratios.item(ratios.argmax())

    def inflation_at(self, blocks: int) -> np.ndarray:
        return np.array([np.interp(blocks, HORIZONS, column) for column in self.inflation.T])

    def observe(self, horizon: int, statistics: np.ndarray, freedom: float) -> None:
        """Healthy statistics over HORIZONS[horizon] blocks."""
        freedoms = np.append(freedom, np.ones(len(statistics) - 1))
        levels = statistics / freedoms
        self._pending[:, horizon] += [np.ones(len(levels)), levels, levels**2, freedoms]

    def drop_pending(self) -> None:
        self._pending[:] = 0

    def adopt_pending(self) -> None:
        self._sums += self._pending
        self.drop_pending()

    def calibrate(self, cautious: bool) -> None:
        count, total, squares, freedoms = self._sums
        seen = np.maximum(count, 1)
        level, freedom = total / seen, np.maximum(freedoms / seen, 1)
        for i in np.flatnonzero(count[:, 0] == 0):  # a horizon that was never filled: assume the worst
            level[i] = np.maximum(level[i - 1], 1 + (level[i - 1] - 1) * HORIZONS[i] / HORIZONS[i - 1])
            freedom[i] = freedom[i - 1]
        independent = np.maximum(count[0, 0] / np.array(HORIZONS), 1)[:, None]
        at_least = level / _mean_square_quantile(freedom * independent, 1 - _CONFIDENCE)

        # The tails come from the shortest horizon, which alone has enough independent values.
        variance = np.maximum(squares[0] / seen[0] - level[0] ** 2, 1e-200)
        shape = np.clip(2 * level[0] ** 2 / variance, 0.5, freedom[0])
        at_most = level / _mean_square_quantile(np.maximum(shape * independent, 3), _CONFIDENCE)
        fitted = at_most * _mean_square_quantile(shape, self._risks)
        fitted /= _mean_square_quantile(freedom, self._risks)

        misfit = at_least[:2].max(axis=0)
        scores = slice(len(misfit) - self._noise_tests)
        misfit[scores] = np.maximum(misfit[scores], at_least[:, 0].max())
        trust = np.clip((misfit - 1) / (_CLEAR_MISFIT - 1), float(cautious), 1)
        inflation = np.maximum(at_least, 1) ** (1 - trust) * np.maximum(fitted, 1) ** trust
        inflation[:, scores.stop :] = np.maximum(inflation[:, scores.stop :], self._least_for_noise)
        self.inflation = np.maximum.accumulate(inflation, axis=0)
        self.healthy_level = np.maximum(level[:, 0], 1)

    def state(self) -> dict[str, Any]:
        return {"calibration": self._sums.tolist(), "pending": self._pending.tolist()}

    def restore(self, state: dict[str, Any]) -> None:
        self._sums[:], self._pending[:] = state["calibration"], state["pending"]


def _mean_square_quantile(freedom: np.ndarray, risk: float | np.ndarray) -> np.ndarray:
    """What chi-square / freedom exceeds with probability `risk`."""
    return chdtri(freedom, risk) / freedom

"""The scheduling values at which the reference is trusted."""

from collections import deque
from collections.abc import Callable

import numpy as np

from lpvstream._drift.baseline import Baseline
from lpvstream._drift.condensing import count_outside
from lpvstream._drift.horizon import Block, Horizon
from lpvstream._drift.probe import Probe
from lpvstream._drift.thresholds import HORIZONS
from lpvstream._model import Model

_MARGIN = 0.05  # of the range's width, on either side
_OUTSIDE = 0.05  # the share of a block's samples that makes it count as outside
_VISITS = 4  # blocks that must have reached a value before it is trusted


class Region:
    """It starts as the reference's range, and grows to where the reference has proved to be right.

    Outside, a misfit says nothing about the plant: the model was never fitted there. So those samples are
    only tried, and are watched once a long horizon of them has passed every test.
    """

    def __init__(self, model: Model, baseline: Baseline) -> None:
        self._model, self._baseline = model, baseline
        self.trusted = fitted_limits(model)  # (2, n_p): low and high
        self._trial: tuple[Probe, Horizon] | None = None
        self._extremes: deque[np.ndarray] = deque(maxlen=HORIZONS[-1])

    def try_out(self, rows: np.ndarray, passes: Callable[[Horizon], bool]) -> None:
        if not out_of_range(self._model, rows, self.trusted, self._baseline.block):
            return
        if self._trial is None:
            self._trial = Probe(self._model, self._baseline), Horizon(self._baseline)
        probe, horizon = self._trial
        evidence = probe.examine(rows)
        if not evidence.samples:
            return
        horizon.append(Block(evidence, 0.0, 0.0, 0))
        p = self._model.signals.split(rows[np.isfinite(rows).all(axis=1)])[2]
        self._extremes.append(np.array([p.min(axis=0), p.max(axis=0)]))
        if len(horizon.blocks) == HORIZONS[-1] and passes(horizon):
            lows, highs = np.sort(self._extremes, axis=0).transpose(1, 0, 2)
            low, high = _widened(np.array([lows[_VISITS - 1], highs[-_VISITS]]))
            self.trusted = np.array([np.minimum(self.trusted[0], low), np.maximum(self.trusted[1], high)])
            self._trial = None


def out_of_range(model: Model, rows: np.ndarray, limits: np.ndarray, block: int) -> list[str]:
    """The expressions that are outside `limits` in a block."""
    first = len(model.inputs) + len(model.outputs)
    counts = count_outside(np.ascontiguousarray(rows), first, np.ascontiguousarray(limits)).tolist()
    return [text for text, count in zip(model.scheduling, counts, strict=True) if count > _OUTSIDE * block]


def fitted_limits(model: Model) -> np.ndarray:
    """(2, n_p): the model's scheduling range, with a margin."""
    return _widened(np.reshape(model.scheduling_range, (-1, 2)).T)


def without_margin(limits: np.ndarray) -> np.ndarray:
    """A model strays soonest at the edge of its range, so the quick tests keep to what it has seen."""
    low, high = limits
    margin = (_MARGIN / (1 + 2 * _MARGIN) - 1e-3) * (high - low)
    return np.array([low + margin, high - margin])


def _widened(limits: np.ndarray) -> np.ndarray:
    low, high = limits
    margin = _MARGIN * (high - low) + 1e-9 * np.abs(high)
    return np.array([low - margin, high + margin])

"""The newest measured outputs beside their one-step predictions, thinned for display."""

import math
from collections import deque
from itertools import islice
from typing import Any

import numpy as np

from lpvstream import Model
from lpvstream._internal import Signals
from lpvstream._internal.models import LONGEST_DELAY, DelayLine, RowLift, warmed_predictions
from lpvstream_services.plant.feed import Batch, join

_SPAN = 500
_STRIDE = 2
_WARMUP = 100 + LONGEST_DELAY  # rows before the span, which fill the delay lines and set the state
_STEPS_PER_RANGE = 1e4


class Trace:
    def __init__(self, signals: Signals) -> None:
        self._signals = signals
        self._batches: deque[Batch] = deque()
        self._count = 0
        self._lift = signals, RowLift(signals, signals)  # to the rows of the last model

    def add(self, batch: Batch) -> None:
        # A copy, because a view would keep the whole of a large message alive.
        newest = slice(-_SPAN - _WARMUP, None)
        self._batches.append(Batch(batch.times[newest].copy(), batch.rows[newest].copy(), batch.end))
        self._count += len(self._batches[-1].times)
        while self._count - len(self._batches[0].times) >= _SPAN + _WARMUP:
            self._count -= len(self._batches.popleft().times)

    def scheduling(self, model: Model) -> np.ndarray | None:
        """The model's, at the newest sample. None in a gap."""
        if not (self._batches and model.scheduling):
            return None
        if self._lift[0] != model.signals:
            self._lift = model.signals, RowLift(self._signals, model.signals)
        # Every status asks, so only the rows that the expressions reach back to are taken.
        needed = 1 + model.signals.max_delay
        newest = [batch.rows[-needed:] for batch in islice(reversed(self._batches), needed)]
        return model.signals.split(self._lift[1].push(np.concatenate(newest[::-1]))[-1])[2]

    def payload(self, model: Model | None) -> dict[str, Any]:
        """`measured` and `predicted` are [output][point]. Null marks a gap, or that there is no model."""
        outputs = self._signals.outputs
        if not self._batches:
            return {"time": [], "outputs": list(outputs), "measured": [], "predicted": []}
        unused = LONGEST_DELAY - max(model._delays if model else (), default=0)
        times, rows = (array[unused - _SPAN - _WARMUP :] for array in join(list(self._batches))[:2])
        measured = self._signals.split(rows)[1]
        predicted = np.full(measured.shape, np.nan)
        if model is not None:
            arriving = DelayLine(model._delays).push(RowLift(self._signals, model.signals).push(rows))
            usable = np.isfinite(arriving).all(axis=1)
            predicted[usable] = warmed_predictions(model, arriving, int(usable[:-_SPAN].sum()))
        shown = np.arange(len(times) - 1, max(len(times) - _SPAN, 0) - 1, -_STRIDE)[::-1]
        shown = shown[np.isfinite(times[shown])]
        curves = _rounded(np.hstack([measured, predicted]).T.take(shown, axis=1))
        return {
            "time": times[shown].tolist(),
            "outputs": list(outputs),
            "measured": curves[: len(outputs)],
            "predicted": curves[len(outputs) :],
        }


def _rounded(curves: np.ndarray) -> list[list[float | None]]:
    """With as many digits as a plot can show, which cuts the payload to a third."""
    finite = np.isfinite(curves)
    highs, lows = curves.max(1, where=finite, initial=-np.inf), curves.min(1, where=finite, initial=np.inf)
    with np.errstate(all="ignore"):
        for curve, spread in zip(curves, (highs - lows).tolist(), strict=True):
            if 1e-100 < spread < 1e100:
                curve.round(math.ceil(math.log10(_STEPS_PER_RANGE / spread)), curve)
    finite = np.isfinite(curves)
    return (curves if finite.all() else np.where(finite, curves, np.array(None))).tolist()

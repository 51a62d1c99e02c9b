"""Running estimates of each named fault and of the noise, over spans from two samples to many blocks.

With w the whitened residual and g a fault's signature, scaled to a mean |g|^2 of 1, the span L has

    estimate += (g'w - |g|^2 estimate) / (L + |g|^2).

So a span is counted in information and not in time: by chance an estimate has the variance 1 / (2 L + 1)
however the inputs move, and it stays as it is while its fault could not show. The noise is estimated
likewise, as the mean of w^2 - 1, for each output given the others and then for all together.
"""

from typing import NamedTuple

import numpy as np

from lpvstream._core.jit import kernel, short_loops, variable
from lpvstream._core.lanes import add_times, divided, full, if_above, load, store
from lpvstream._labels.screening import LONGEST_SPIKE
from lpvstream._labels.verdicts import Verdict

SPANS = 8
_LONGEST_SPAN = 8  # blocks. It weighs samples as a window twice as long does
_GROSS_SPANS = 3  # the shortest, which also take what no unfamiliar input can excuse
_FAINT = 0.01  # of |g|^2: less may be a controller's answer to the noise, which correlates with w


def spans(block: int) -> np.ndarray:
    return np.geomspace(2, _LONGEST_SPAN * block, SPANS)


class Estimates(NamedTuple):
    """The directions are the faults of `innovate`, then the noise of each output, then that of all."""

    values: np.ndarray  # (2, directions, SPANS): from familiar samples, and from the others, on trial
    extremes: np.ndarray  # (2, directions, SPANS): how far the former have gone down, and up
    loudest: np.ndarray  # (2,): of each, the largest ratio to a limit in this block

    @classmethod
    def initial(cls, nu: int, ny: int) -> "Estimates":
        shape = 2, 2 * (nu + ny) + ny + 1, SPANS
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(2))


@kernel
def update(
    series: np.ndarray,
    excess: np.ndarray,
    verdicts: np.ndarray,
    streaks: np.ndarray,
    units: np.ndarray,
    partial: np.ndarray,
    gate: float,
    lengths: np.ndarray,
    reciprocals: np.ndarray,
    values: np.ndarray,
    extremes: np.ndarray,
    loudest: np.ndarray,
    ratios: np.ndarray,
) -> None:
    """ratios: (samples,), zeros, receives the largest ratio of a familiar estimate to its limit.

    reciprocals: of the limits, shaped as `extremes`. units, partial: as in Profile.
    """
    short_loops()
    ny, faults, directions = series.shape[1], len(units), values.shape[1]
    w, scores, strengths, tops = np.empty(ny), np.empty(directions), np.ones(directions), np.empty(SPANS)
    every, gross = np.ones(SPANS), 1.0 * (np.arange(SPANS) < _GROSS_SPANS)
    for t in range(len(series)):
        row = variable(1) * (verdicts[t] != Verdict.TESTED.value)
        was_run = verdicts[t] <= Verdict.IDLE.value or verdicts[t] == Verdict.OUT_OF_RANGE.value
        if not was_run or 0 < streaks[t] <= LONGEST_SPIKE:
            continue
        for i in range(ny):
            w[i] = series[t, i, faults]
        _noise_scores(w, partial, gate, scores, faults)
        for f in range(faults):
            score = strength = 0.0
            for i in range(ny):
                g = units[f] * series[t, i, f]
                score, strength = score + g * w[i], strength + g * g
            scores[f], strengths[f] = score, strength
        ratio = _step(values, row, scores, strengths, lengths, reciprocals, variable(0), every, tops)
        loudest[row] = max(loudest[row], ratio)
        if row == 0:
            ratios[t], size = ratio, directions * SPANS
            for at in range(0, size, SPANS):
                up, high, low = (
                    load(values, at, SPANS),
                    load(extremes, size + at, SPANS),
                    load(extremes, at, SPANS),
                )
                down = add_times(full(0.0, SPANS, values), -1.0, up)
                store(extremes, size + at, if_above(up, high, up, high))
                store(extremes, at, if_above(down, low, down, low))
        elif verdicts[t] <= Verdict.IDLE.value:
            for i in range(ny):
                w[i] = excess[t, i]
            _noise_scores(w, partial, gate, scores, faults)
            ratios[t] = _step(values, row - 1, scores, strengths, lengths, reciprocals, faults, gross, tops)


@kernel
def _noise_scores(w: np.ndarray, partial: np.ndarray, gate: float, scores: np.ndarray, first: int) -> None:
    """Also shortens an outlier `w` to the gate, in place."""
    short_loops()
    ny, energy = len(w), 0.0
    for i in range(ny):
        energy += w[i] * w[i]
    for i in range(ny if energy > gate else 0):
        w[i] *= np.sqrt(gate / energy)
    for i in range(ny):
        own = 0.0
        for j in range(ny):
            own += partial[i, j] * w[j]
        scores[first + i] = own * own - 1
    scores[first + ny] = min(energy, gate) / ny - 1


@kernel
def _step(
    values: np.ndarray,
    row: int,
    scores: np.ndarray,
    strengths: np.ndarray,
    lengths: np.ndarray,
    reciprocals: np.ndarray,
    first: int,
    chosen: np.ndarray,
    tops: np.ndarray,
) -> float:
    """Of the directions from `first` on, over the spans where `chosen` is 1. Returns their largest ratio."""
    short_loops()
    size, mask = len(scores) * SPANS, load(chosen, 0, SPANS)
    zero = top = full(0.0, SPANS, values)
    for d in range(first, len(scores)):
        if strengths[d] > _FAINT:
            at, old = d * SPANS, load(values, row * size + d * SPANS, SPANS)
            error = add_times(full(scores[d], SPANS, values), -strengths[d], old)
            share = divided(mask, add_times(load(lengths, 0, SPANS), strengths[d], mask))
            value = add_times(old, share, error)
            store(values, row * size + at, value)
            up = add_times(zero, value, load(reciprocals, size + at, SPANS))
            down = add_times(zero, add_times(zero, -1.0, value), load(reciprocals, at, SPANS))
            ratio = if_above(up, down, up, down)
            top = if_above(ratio, top, ratio, top)
    store(tops, 0, if_above(mask, zero, top, zero))
    largest = 0.0
    for s in range(SPANS):
        largest = max(largest, tops[s])
    return largest

"""Running estimates of each named fault and of the noise, over spans from two samples to many blocks.

With w the whitened residual and g a fault's signature, scaled to a mean |g|^2 of 1, the span L has

    estimate += (g'w - |g|^2 estimate) / (L + |g|^2).

So a span is counted in information and not in time: by chance an estimate has the variance 1 / (2 L + 1)
however the inputs move, and it stays as it is while its fault could not show. The noise is estimated
likewise, as the mean of w^2 - 1, for each output given the others and then for all together.
"""

from typing import NamedTuple

import numpy as np

from lpvstream._core.jit import kernel, variable
from lpvstream._drift.screening import LONGEST_SPIKE
from lpvstream._drift.verdicts import Verdict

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
    ny, faults, directions = series.shape[1], len(units), values.shape[1]
    w, scores, strengths = np.empty(ny), np.empty(directions), np.ones(directions)
    for t in range(len(series)):
        on_trial = verdicts[t] != Verdict.TESTED.value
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
        row = variable(1) * on_trial
        ratio = _step(values, row, scores, strengths, lengths, reciprocals, variable(0), len(lengths))
        loudest[row] = max(loudest[row], ratio)
        if not on_trial:
            ratios[t] = ratio
            for d in range(directions):
                for s in range(SPANS):
                    extremes[0, d, s] = max(extremes[0, d, s], -values[0, d, s])
                    extremes[1, d, s] = max(extremes[1, d, s], values[0, d, s])
        elif verdicts[t] <= Verdict.IDLE.value:
            for i in range(ny):
                w[i] = excess[t, i]
            _noise_scores(w, partial, gate, scores, faults)
            gross = min(len(lengths), _GROSS_SPANS)
            ratios[t] = _step(values, row - 1, scores, strengths, lengths, reciprocals, faults, gross)


@kernel
def _noise_scores(w: np.ndarray, partial: np.ndarray, gate: float, scores: np.ndarray, first: int) -> None:
    """Also shortens an outlier `w` to the gate, in place."""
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
    count: int,
) -> float:
    """Of the directions from `first` on, over the `count` shortest spans. Returns their largest ratio."""
    largest = 0.0
    for d in range(first, len(scores)):
        score, strength = scores[d], strengths[d]
        for s in range(count if strength > _FAINT else 0):
            value = values[row, d, s] + (score - strength * values[row, d, s]) / (lengths[s] + strength)
            values[row, d, s] = value
            ratio = value * reciprocals[1, d, s] if value > 0 else -value * reciprocals[0, d, s]
            largest = ratio if ratio > largest else largest
    return largest

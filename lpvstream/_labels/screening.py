"""What the readings show by themselves, before any model: repeats, rest, spikes and new kinds of input."""

from typing import Any, NamedTuple

import numpy as np

from lpvstream._core.jit import kernel
from lpvstream._labels.verdicts import Verdict

LONGEST_SPIKE = 3  # samples
ENVELOPE_MARGIN = 2.0  # inputs are novel once a feature is so many times its largest healthy value
LAGS = 8  # of the inputs' autoregression, whose error a shows frequencies that they never had
# Of the whitened inputs v and their slow part s: |v|^2, |dv|^2, |s|^2, and the means of |a|^2 and |v - s|^2.
FEATURES, LEVEL, SLOW, SWING = 5, 0, 2, 4

_SMOOTHING = 1 / 32
_REST = 0.2  # of an input's standard deviation
_FARTHEST = 100.0  # times the envelope: more would be remembered for too long
_WILD = 10.0  # standard deviations, and times the usual limit: no plant is driven by such spikes
_LARGEST_VALUE = 1e30  # in standard units: products of several such values stay finite

_SCREEN_CLOCK = np.dtype(
    [(name, float) for name in ("rows", "rest", "calm", "hold", "novelty", "surprise", "swing")]
)


class UsualReadings(NamedTuple):
    """The limits of what the healthy plant's readings did, in standard units."""

    spread: np.ndarray  # (n_u,): standard deviations
    whitening: np.ndarray  # (n_u, n_u)
    predictor: np.ndarray  # (n_u, LAGS)
    envelope: np.ndarray  # (FEATURES,)
    pulses: np.ndarray  # (n_u + n_y + n_p,): a deeper pulse is a spike
    trusted: np.ndarray  # (2, n_p): the scheduling's range
    memory: int  # samples for which an input shows in the residuals


class ScreenState(NamedTuple):
    clock: np.ndarray
    last: np.ndarray  # (n_u + n_y,): the previous readings
    repeats: np.ndarray  # (n_u + n_y,): how often each has been repeated
    anchor: np.ndarray  # (n_u,): where the inputs came to rest
    filters: np.ndarray  # (LAGS + 1, n_u): the previous values of v, newest first, and s
    history: np.ndarray  # (LONGEST_SPIKE + 2, n_u + n_y + n_p): the newest rows, newest first

    @classmethod
    def initial(cls, nu: int, ny: int, n_p: int) -> "ScreenState":
        shapes: tuple[Any, ...] = (nu + ny, nu + ny, nu, (LAGS + 1, nu), (LONGEST_SPIKE + 2, nu + ny + n_p))
        return cls(np.zeros(1, _SCREEN_CLOCK), *(np.zeros(shape) for shape in shapes))


class Screened(NamedTuple):
    """One entry per sample."""

    verdicts: np.ndarray  # so far TESTED, GAP, GLITCH or OUT_OF_RANGE
    repeats: np.ndarray  # (samples, n_u + n_y)
    rest: np.ndarray  # samples for which all inputs have been at rest
    features: np.ndarray  # (samples, FEATURES)
    novelty: np.ndarray  # the largest feature over its envelope, for as long as it shows in the residuals
    pulses: np.ndarray  # (samples, n_u + n_y + n_p): the depth of the pulse that has just ended


@kernel
def screen(rows: np.ndarray, delayed: np.ndarray, habits: UsualReadings, state: ScreenState) -> Screened:
    """rows: in standard units. delayed: the same, with the inputs as they reach the plant."""
    n, (clock, last, repeats, anchor, filters, history) = len(rows), state
    spread, whitening, predictor, envelope, limits, trusted, memory = habits
    verdicts, all_repeats, rest = np.zeros(n, np.int64), np.zeros((n, len(last))), np.zeros(n)
    features, novelty, pulses = np.zeros((n, FEATURES)), np.zeros(n), np.zeros((n, len(limits)))
    _note_habits(
        rows, spread, whitening, predictor, envelope, memory, clock, last, repeats, anchor, filters,
        all_repeats, rest, features, novelty,
    )  # fmt: skip
    _find_unfit(delayed, len(anchor), limits, trusted, memory, clock, history, verdicts, pulses)
    return Screened(verdicts, all_repeats, rest, features, novelty, pulses)


@kernel
def _is_gap(rows: np.ndarray, t: int) -> bool:
    size = 0.0
    for c in range(rows.shape[1]):
        size += abs(rows[t, c])
    return not size < _LARGEST_VALUE


@kernel
def _note_habits(
    rows: np.ndarray,
    spread: np.ndarray,
    whitening: np.ndarray,
    predictor: np.ndarray,
    envelope: np.ndarray,
    memory: int,
    clocks: np.ndarray,
    last: np.ndarray,
    repeats: np.ndarray,
    anchor: np.ndarray,
    filters: np.ndarray,
    all_repeats: np.ndarray,
    rest: np.ndarray,
    features: np.ndarray,
    novelty: np.ndarray,
) -> None:
    clock, nu, v = clocks[0], len(anchor), np.empty(len(anchor))
    for t in range(len(rows)):
        if not _is_gap(rows, t):
            for c in range(len(last)):
                repeats[c] = repeats[c] + 1 if rows[t, c] == last[c] else 0
                last[c] = rows[t, c]
            level, moved = 0.0, nu == 0
            for i in range(nu):
                moved |= abs(rows[t, i] - anchor[i]) > _REST * spread[i]
                total = 0.0
                for j in range(nu):
                    total += whitening[i, j] * rows[t, j]
                v[i] = total
                level += total * total
            clock["rest"] = 0 if moved else clock["rest"] + 1
            shrink = np.sqrt(_FARTHEST * envelope[0] / level) if level > _FARTHEST * envelope[0] else 1.0
            rate = slow = swing = surprise = 0.0
            for i in range(nu):
                anchor[i] = rows[t, i] if moved else anchor[i]
                value = shrink * v[i]
                if clock["rows"] == 0:
                    filters[:LAGS, i] = value
                filters[LAGS, i] += _SMOOTHING * (value - filters[LAGS, i])
                rate += (value - filters[0, i]) ** 2
                slow += filters[LAGS, i] ** 2
                swing += (value - filters[LAGS, i]) ** 2
                error = value
                for age in range(LAGS - 1, -1, -1):
                    error -= predictor[i, age] * filters[age, i]
                    filters[age, i] = filters[age - 1, i] if age else value
                surprise += error * error
            clock["rows"] += 1
            clock["surprise"] += _SMOOTHING * (surprise - clock["surprise"])
            clock["swing"] += _SMOOTHING * (swing - clock["swing"])
            features[t, 0], features[t, 1], features[t, 2] = level, rate, slow
            features[t, 3], features[t, 4] = clock["surprise"], clock["swing"]

            now = 0.0
            for f in range(FEATURES):
                now = max(now, features[t, f] / envelope[f])
            clock["hold"] -= 1
            if now >= clock["novelty"] or clock["hold"] <= 0:
                clock["novelty"] = now
            if now > 1 and (clock["hold"] <= 0 or 2 * now > clock["novelty"]):
                clock["hold"] = memory
        for c in range(len(last)):
            all_repeats[t, c] = repeats[c]
        rest[t], novelty[t] = clock["rest"], clock["novelty"]


@kernel
def _find_unfit(
    rows: np.ndarray,
    nu: int,
    limits: np.ndarray,
    trusted: np.ndarray,
    memory: int,
    clocks: np.ndarray,
    history: np.ndarray,
    verdicts: np.ndarray,
    pulses: np.ndarray,
) -> None:
    """Spikes that follow each other closely are a new kind of input, unless they are wild."""
    clock, width = clocks[0], len(limits)
    first_p = width - trusted.shape[1]
    for t in range(len(rows)):
        if _is_gap(rows, t):
            verdicts[t] = Verdict.GAP.value
            continue
        spike = wild = outside = False
        for c in range(width):
            if nu <= c < first_p:
                continue
            for age in range(LONGEST_SPIKE + 1, 0, -1):
                history[age, c] = history[age - 1, c]
            history[0, c] = now = rows[t, c]
            depth, low, high = 0.0, np.inf, -np.inf
            for age in range(1, LONGEST_SPIKE + 1):
                low, high, before = min(low, history[age, c]), max(high, history[age, c]), history[age + 1, c]
                depth = max(depth, low - max(before, now), min(before, now) - high)
            pulses[t, c] = depth
            spike |= depth > limits[c]
            wild |= depth > _WILD * max(limits[c], 1.0)
            if c >= first_p:
                outside |= not trusted[0, c - first_p] <= now <= trusted[1, c - first_p]
        if wild or (spike and clock["calm"] <= 0):
            verdicts[t] = Verdict.GLITCH.value
        elif outside:
            verdicts[t] = Verdict.OUT_OF_RANGE.value
        clock["calm"] = 2 * memory if spike else clock["calm"] - 1

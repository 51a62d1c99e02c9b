"""A bank of CUSUMs: on each gain's and offset's score, and on the residuals' size.

Each adds the log-likelihood ratio of one change of one size, and never falls below zero. With w the
whitened residual, g a fault's signature scaled to a mean |g|^2 of 1, and r a ratio of variances:

    shift d:  d g'w - d^2 |g|^2 / 2          size r:  ((1 - 1/r) |w|^2 - dimensions log r) / 2

Where g is faint, d^2 |g|^2 is raised to |d g| times the smallest shift. Or a long rest would turn the
test of a gain into one for an offset so small that the reference's own error fails it.
A sample in which a fault could not show adds nothing, so evidence outlasts idle spells and gaps.
"""

from typing import NamedTuple

import numpy as np

from lpvstream._core.jit import kernel, short_loops, variable
from lpvstream._core.lanes import add_times, full, if_above, item, load, put, store, total_of
from lpvstream._drift.baseline import NOISE_WANDER
from lpvstream._drift.screening import LONGEST_SPIKE
from lpvstream._drift.verdicts import Verdict

# A change between two of these takes about a tenth longer to find. Smaller ones are the block tests'.
_SHIFTS = np.array([0.25, -0.25, 0.5, -0.5, 1.0, -1.0, 2.0, -2.0])
_VARIANCES = np.array([1.4, 2.5, 6.0, 50.0])
_SLOPES, _COSTS = (1 - 1 / _VARIANCES) / 2, np.log(_VARIANCES) / 2
_SIZES, _N_SHIFTS, _N_VARIANCES = np.abs(_SHIFTS), len(_SHIFTS), len(_VARIANCES)  # and so many lanes
_LARGEST_STEP = 7.0  # of one sample, so that an alarm takes three at the default setting
_LARGEST_SHARE = 0.4  # of the limit: the same, at any setting
_FAINT = 0.01  # of |g|^2: less may be a controller's answer to the noise, which correlates with w
_RISING = 1 / 3  # of the limit
_CHANCE = 2.0  # by this much a healthy peak exceeds the typical one in about one test of eight


class CusumState(NamedTuple):
    """Row 0 counts. Row 1 takes the unfamiliar samples, and only says whether the reference fits them."""

    levels: np.ndarray  # (2, tests)
    crossed: np.ndarray  # (2, tests): 1 from a crossing until the level is back at zero
    peaks: np.ndarray  # (tests,), of row 0

    @classmethod
    def initial(cls, nu: int, ny: int) -> "CusumState":
        tests = len(excursion_rates(nu, ny))
        return cls(np.zeros((2, tests)), np.zeros((2, tests)), np.zeros(tests))


def excursion_rates(nu: int, ny: int) -> np.ndarray:
    """c for each test, where a healthy plant takes exp(h) / c samples to reach the level h (Siegmund)."""
    shifts = np.tile(_SHIFTS**2 / 2, 2 * (nu + ny))
    sizes = np.outer([1] * ny + [ny], np.log(_VARIANCES) - 1 + 1 / _VARIANCES).ravel() / 2
    drift = np.minimum(np.append(shifts, sizes), 2.0)
    return drift * np.exp(-1.166 * np.sqrt(2 * drift))


def coarsest(nu: int, ny: int) -> np.ndarray:
    """Marks the tests that ignore residuals of up to two standard deviations, however long they last."""
    return np.append(
        np.zeros(2 * (nu + ny) * len(_SHIFTS), bool), np.tile(_VARIANCES[-1] == _VARIANCES, ny + 1)
    )


def gain_tests(nu: int, ny: int) -> slice:
    return slice((nu + ny) * len(_SHIFTS), 2 * (nu + ny) * len(_SHIFTS))


def textbook_limits(nu: int, ny: int, interval: float, fitted: float) -> np.ndarray:
    """For one false alarm of the whole bank in `interval` samples, with a reference from `fitted` samples.

    The reference's own error is a shift of up to 2 / sqrt(fitted), which the small shifts feel most.
    """
    rates = excursion_rates(nu, ny)
    shifts = np.append(np.tile(np.abs(_SHIFTS), 2 * (nu + ny)), np.tile(np.log(_VARIANCES) / 2**0.5, ny + 1))
    return np.log(interval * len(rates) * rates) * (1 + 4 / (shifts * np.sqrt(fitted)))


def inflation(nu: int, ny: int, peaks: np.ndarray, samples: float) -> np.ndarray:
    """Of the limits, from the peaks that `samples` healthy samples reached.

    A plant outside the model set stretches a CUSUM's exponential tail. What exceeds chance counts
    double, since such tails are also heavier than exponential.
    """
    expected = np.log(np.maximum(samples * excursion_rates(nu, ny), 1)) + _CHANCE
    return np.maximum(2 * peaks / expected - 1, 1)


@kernel
def accumulate(
    series: np.ndarray,
    excess: np.ndarray,
    verdicts: np.ndarray,
    streaks: np.ndarray,
    units: np.ndarray,
    partial: np.ndarray,
    gate: float,
    limits: np.ndarray,
    levels: np.ndarray,
    crossed: np.ndarray,
    peaks: np.ndarray,
    ratios: np.ndarray,
) -> None:
    """ratios: (samples,), zeros, receives the largest level over its limit, where one has reached it.

    A level stops at its limit, so that it soon falls once the change is over. An outlier that may be a
    spike adds only to levels that were already rising. An unfamiliar sample counts in full for row 1,
    and with its `excess` for the coarsest tests of row 0.

    units: (faults,), scale the signatures. partial: (n_y, n_y), as in Profile.
    """
    short_loops()
    (_, ny, width), faults, tests = series.shape, len(units), len(limits)
    increments, caps, unused, w = np.empty(tests), np.empty(tests), np.zeros(tests), np.empty(ny)
    for k in range(tests):
        caps[k] = min(_LARGEST_STEP, _LARGEST_SHARE * limits[k])
    first_size, zero = faults * _N_SHIFTS, full(0.0, _N_SHIFTS, series)
    shifts, sizes = load(_SHIFTS, 0, _N_SHIFTS), load(_SIZES, 0, _N_SHIFTS)
    for t in range(len(series)):
        if verdicts[t] > Verdict.IDLE.value:
            continue
        for i in range(ny):
            put(w, i, item(series, (t * ny + i) * width + faults))
        _size_increments(w, partial, gate, increments, first_size)
        for f in range(faults):
            score = strength = 0.0
            for i in range(ny):
                g = item(units, f) * item(series, (t * ny + i) * width + f)
                score, strength = score + g * item(w, i), strength + g * g
            own, least = (
                add_times(zero, strength, sizes),
                full(_SIZES[0] * np.sqrt(strength), _N_SHIFTS, series),
            )
            costs = add_times(zero, sizes, if_above(own, least, own, least))
            gains = add_times(add_times(zero, score, shifts), -0.5, costs)
            store(increments, f * _N_SHIFTS, gains if strength > _FAINT else zero)

        suspect = 0 < streaks[t] <= LONGEST_SPIKE
        if verdicts[t] != Verdict.TESTED.value:
            _add(increments, suspect, limits, caps, levels, crossed, unused, tests)
            for i in range(ny):
                w[i] = excess[t, i]
            _size_increments(w, partial, gate, increments, first_size)
            for k in range(tests):
                increments[k] *= k >= first_size and (tests - 1 - k) % _N_VARIANCES == 0
        ratios[t] = _add(increments, suspect, limits, caps, levels, crossed, peaks, variable(0))


@kernel
def _size_increments(
    w: np.ndarray, partial: np.ndarray, gate: float, increments: np.ndarray, first: int
) -> None:
    """For each output and then for all together. Shortens an outlier `w` to the gate, in place."""
    short_loops()
    ny, energy, zero = len(w), 0.0, full(0.0, _N_VARIANCES, w)
    for i in range(ny):
        energy += w[i] * w[i]
    for i in range(ny if energy > gate else 0):
        w[i] *= np.sqrt(gate / energy)
    for i in range(ny + 1):
        own = 0.0
        for j in range(ny if i < ny else 0):
            own += partial[i, j] * w[j]
        square, dimensions = (own * own * (1 / (1 + NOISE_WANDER)), 1) if i < ny else (min(energy, gate), ny)
        gains = add_times(zero, square, load(_SLOPES, 0, _N_VARIANCES))
        store(
            increments, first + i * _N_VARIANCES, add_times(gains, -dimensions, load(_COSTS, 0, _N_VARIANCES))
        )


@kernel
def _add(
    increments: np.ndarray,
    suspect: bool,
    limits: np.ndarray,
    caps: np.ndarray,
    levels: np.ndarray,
    crossed: np.ndarray,
    peaks: np.ndarray,
    row: int,
) -> float:
    """Step the tests of the row that starts at this place.

    Returns the largest level over its limit if one has passed it, or else 0.
    """
    short_loops()
    for k in range(len(limits) if suspect else 0):
        put(increments, k, item(increments, k) * (item(levels, row + k) >= _RISING * item(limits, k)))
    zero = passed = full(0.0, _N_VARIANCES, levels)
    for k in range(0, len(limits), _N_VARIANCES):
        step, cap, limit = (
            load(increments, k, _N_VARIANCES),
            load(caps, k, _N_VARIANCES),
            load(limits, k, _N_VARIANCES),
        )
        level = add_times(load(levels, row + k, _N_VARIANCES), 1.0, if_above(cap, step, step, cap))
        level, peak = if_above(level, zero, level, zero), load(peaks, k, _N_VARIANCES)
        store(levels, row + k, level)
        store(crossed, row + k, if_above(level, zero, load(crossed, row + k, _N_VARIANCES), zero))
        held, passed = if_above(limit, level, level, limit), if_above(level, limit, level, passed)
        store(peaks, k, if_above(held, peak, held, peak))
    largest = 0.0
    for k in range(len(limits) if total_of(passed) > 0 else 0):
        if item(levels, row + k) > limits[k]:
            largest = max(largest, item(levels, row + k) / limits[k])
            put(levels, row + k, limits[k])
            put(crossed, row + k, 1.0)
    return largest


@kernel
def end_block(
    levels: np.ndarray, crossed: np.ndarray, peaks: np.ndarray, limits: np.ndarray, unfamiliar: bool
) -> tuple[float, bool]:
    """The largest peak over its limit, and whether row 1 has crossed. Without such samples it is cleared."""
    highest, misfit = 0.0, False
    for k in range(len(limits)):
        levels[1, k], crossed[1, k] = levels[1, k] * unfamiliar, crossed[1, k] * unfamiliar
        highest, misfit = max(highest, peaks[k] / limits[k]), misfit or crossed[1, k] > 0
    return highest, misfit

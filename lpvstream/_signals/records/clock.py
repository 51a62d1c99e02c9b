"""What loggers do to timestamps, undone: newest rows first, summer time, and too few digits."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

_HOUR = 3600.0
_UNSORTED = 0.1  # with more steps back than this share, rows are out of order, and no clock was reset
# The Sundays on which Europe, North America, Australia and New Zealand change: (month, first such day).
_SPRING = ((3, 8), (3, 25), (9, 24), (10, 1))
_AUTUMN = ((10, 25), (11, 1), (4, 1))
_FEWEST_CARRIES = 5
_COARSE = 4.5  # with more ticks to a step, rounding passes for jitter


def oldest_first(times: np.ndarray) -> np.ndarray:
    """The positions of the rows that have a time, backwards if the newest come first."""
    timed = np.flatnonzero(~np.isnan(times))
    known = times if len(timed) == len(times) else times[timed]
    earlier, later = known[:-1], known[1:]
    return timed[::-1] if np.count_nonzero(later < earlier) > np.count_nonzero(later > earlier) else timed


def is_shuffled(times: np.ndarray) -> bool:
    return bool(np.count_nonzero(times[1:] < times[:-1]) > _UNSORTED * (len(times) - 1))


def without_summer_time(clocks: Sequence[np.ndarray]) -> tuple[list[np.ndarray], list[str]]:
    """Local times, oldest first, as if the clocks had not been changed; and a note for each change."""
    mended, notes = [times.copy() for times in clocks], []
    for hour, shift in sorted({change for times in clocks for change in _changes(times)}):
        within = [(times >= hour) & (times < hour + _HOUR) for times in clocks]
        if shift > 0 and any(map(np.any, within)):  # the hour was not skipped
            continue
        for times, result, inside in zip(clocks, mended, within, strict=True):
            steps = np.diff(times[inside], prepend=-np.inf)
            again = np.cumsum(steps < 0 if (steps < 0).any() or len(steps) > 2 else steps == 0) > 0
            result[times >= hour + _HOUR] -= shift
            result[np.flatnonzero(inside)[again]] -= shift
        day = datetime.fromtimestamp(hour, UTC).date()
        notes.append(f"the clock changes for daylight saving on {day}, which is no gap")
    return mended, notes


def _changes(times: np.ndarray) -> list[tuple[float, float]]:
    """The start of each hour that was skipped or repeated, and how far the clock was put forward."""
    steps = np.diff(times)
    if not (steps > 0).any() or (usual := np.median(steps[steps > 0])) > _HOUR:
        return []
    found = []
    for shift, sundays in ((_HOUR, _SPRING), (-_HOUR, _AUTUMN)):
        for index in np.flatnonzero((steps >= shift) & (steps <= shift + 1.5 * usual)):
            hour = float(times[index + 1] // _HOUR * _HOUR - max(shift, 0))
            crossed = times[index] < hour if shift > 0 else steps[index] < -_HOUR / 2 or usual == _HOUR
            if crossed and steps[index] * shift >= 0 and 0 < hour < 1e10:
                moment = datetime.fromtimestamp(hour, UTC)
                in_week = any(moment.month == month and 0 <= moment.day - day < 7 for month, day in sundays)
                if in_week and moment.weekday() == 6 and 1 <= moment.hour <= 3:
                    found.append((hour, shift))
    return found


def lies_on_one_line(times: np.ndarray) -> bool:
    """Whether rounding and jitter explain every step. A missing sample would shift the rest by one."""
    if len(times) < 50 or times[-1] <= times[0]:
        return False
    index = np.arange(len(times)) - (len(times) - 1) / 2
    elapsed = times - times[0]
    slope = (index @ elapsed) / (index @ index)
    return bool(np.ptp(elapsed - slope * index) < 0.85 * slope)


def unrounded(times: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The times of a steady logger whose stamps are about as coarse as its step or coarser, and their tick.

    Whole seconds on a 1.07 s logger step by 1 s, and by 2 s at every fourteenth row or so. Lost samples
    give such steps too, but at random. None unless the rarer step comes as regularly as rounding makes it.
    """
    steps = np.diff(times)
    if not (steps > 0).any():
        return None
    shortest = steps[steps > 0].min()
    tick = 60.0 if shortest > 59 else min(10.0 ** np.floor(np.log10(1.05 * shortest)), 1.0)
    ticks = np.round(steps / tick)
    if shortest > _COARSE * tick or np.abs(steps / tick - ticks).max() > 0.05:
        return None
    usual = np.quantile(ticks, 0.5, method="lower")
    low = usual - (np.count_nonzero(ticks == usual - 1) > np.count_nonzero(ticks == usual + 1))
    steady = (ticks >= max(low - 1, 0)) & (ticks <= low + 1)
    if steady.mean() < 0.9 or not _is_regular(ticks[steady] - low):
        return None
    stretch = np.concatenate([[0], np.cumsum(~steady)])
    index, elapsed, sizes = np.arange(len(times), dtype=float), times - times[0], np.bincount(stretch)
    index -= (np.bincount(stretch, index) / sizes)[stretch]
    slope = (index @ elapsed) / (index @ index)
    return times[0] + (np.bincount(stretch, elapsed) / sizes)[stretch] + slope * index, float(tick)


def _is_regular(carries: np.ndarray) -> bool:
    """Whether each window holds its share of the ones. By chance, its count would vary by its square root."""
    rarer = carries if carries.mean() < 0.5 else 1 - carries
    if rarer.sum() < _FEWEST_CARRIES:
        return False
    counted, spacing = np.concatenate([[0], np.cumsum(rarer)]), 1 / rarer.mean()
    for expected, slack in ((1, 0.5), (2, 1), (4, 1), (8, 2)):
        if (window := round(expected * spacing)) <= len(rarer) // 2:
            misses = np.abs(counted[window:] - counted[:-window] - expected) > slack
            if misses.mean() > (0.4 if expected == 1 else 0.08):
                return False
    return True


def typical_step(times: np.ndarray) -> float | None:
    """The mean step between neighbouring samples, with no more digits than the timestamps support."""
    steps = np.diff(times)
    regular = steps > 0
    if not regular.any():
        return None
    if not lies_on_one_line(times):
        step = float(np.quantile(steps[regular], 0.5, method="lower"))
        for _ in range(2):
            regular = np.abs(steps / step - 1) < 0.55
            step = float(steps[regular].mean())
    return mean_step(steps, regular, float(max(abs(times[0]), abs(times[-1]))))


def mean_step(steps: np.ndarray, regular: np.ndarray, latest: float) -> float:
    """The mean of the `regular` steps between times up to `latest`, without its doubtful digits."""
    # Within a run of regular steps, the errors of all but its first and last timestamp cancel.
    runs, chosen = 1 + np.count_nonzero(~regular), steps[regular]
    return shortened(chosen.mean(), 3 * (chosen.std() + np.spacing(latest)) * np.sqrt(runs) / len(chosen))


def shortened(step: float, doubt: float) -> float:
    candidates = (float(f"{step:.{digits}g}") for digits in range(1, 13))
    return next((short for short in candidates if abs(short - step) <= min(doubt, step / 100)), float(step))

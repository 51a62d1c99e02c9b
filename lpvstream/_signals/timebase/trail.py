"""The resampler of streams: values that wait for their place on the grid."""

import bisect
import math
from typing import Any

import numpy as np

from lpvstream._signals.timebase.rules import FAST, TIE, step_means


class Trail:
    """Values in order of time. A grid time takes a fast channel's mean, else the nearest or a held value.

    A value is one channel's number, or a whole row of channels that share their times.
    `known_until` is when each value was last vouched for, and `ends` when its source was lost, if it was.
    """

    def __init__(self, step: float, max_hold: float, averaged_below: float) -> None:
        """Values are fast where they lie less than `averaged_below` steps apart."""
        self._step, self._tie, self._max_hold = step, TIE * step, max_hold
        self._longest_fast = averaged_below * step
        self.clear()

    def clear(self) -> None:
        self.times: list[float] = []
        self.numbers: list[Any] = []
        self.known_until: list[float] = []
        self.ends: list[float] = []
        self._fast = False  # at the last grid time

    @property
    def newest(self) -> float:
        return self.times[-1] if self.times else -math.inf

    def insert(self, time: float, number: float | list[float]) -> None:
        at = bisect.bisect_right(self.times, time)
        self.times.insert(at, time)
        self.numbers.insert(at, number)
        self.known_until.insert(at, time)
        self.ends.insert(at, math.inf)

    def end_hold(self, time: float) -> None:
        """Let the newest value stand in for no grid time after `time`."""
        if self.ends:
            self.ends[-1] = min(self.ends[-1], time)

    def has(self, time: float) -> bool:
        at = bisect.bisect_left(self.times, time)
        return at < len(self.times) and self.times[at] == time

    def after(self, time: float) -> float:
        """The time of the first value after `time`, or infinity."""
        at = bisect.bisect_right(self.times, time)
        return self.times[at] if at < len(self.times) else math.inf

    def nearest(self, time: float) -> int | None:
        """The value nearest to a grid time within half a step, or else the last before it."""
        after = bisect.bisect_right(self.times, time)
        age = time - self.times[after - 1] if after else math.inf
        if after < len(self.times) and self.times[after] - time < min(age, self._step / 2) - self._tie:
            return after
        return after - 1 if after else None

    def is_own(self, index: int, time: float) -> bool:
        """Whether value `index` was measured, or vouched for, at this grid time."""
        return time - self.known_until[index] <= self._step / 2 + self._tie

    def settled(self, time: float, overdue: float) -> bool:
        """Whether values that are still to come, which are all later than `overdue`, can change nothing.

        A hole in the values may yet be filled, so a value is held only once the wait has run out.
        """
        times, end = self.times, time + self._step
        if fast := self._fast_values(time):
            start, stop, spacing = fast
            if overdue >= end - 1.25 * spacing:
                return True
            return stop < len(times) and bool(np.diff(times[start : stop + 1]).max() < 1.5 * spacing)
        if self._fast:
            return overdue >= end - self._tie
        if time <= overdue + self._step / 2:
            return True
        index = self.nearest(time)
        if index is None or time - times[index] > self._step / 2:
            return False
        spacing = times[-1] - times[-2] if len(times) > 1 else self._step
        return time <= times[-1] + min(spacing, self._step) / 2 - self._tie

    def take(self, time: float, index: int | None) -> Any:
        """The value for a grid time whose `nearest` is `index`: NaN if bad, and None if too old."""
        fast = self._fast_values(time)
        self._fast = fast is not None
        if fast:
            start, stop, spacing = fast
            times, numbers = np.array(self.times[start:stop]) - time, np.array(self.numbers[start:stop]).T
            hold = max(self._max_hold, 2 * spacing)
            return step_means(times, numbers, np.zeros(1), self._step, hold)[..., 0].tolist()
        if index is None:
            return None
        fresh = time - self.known_until[index] <= self._max_hold + self._tie
        held = fresh and time <= self.ends[index] + self._step / 2
        return self.numbers[index] if held or self.is_own(index, time) else None

    def _fast_values(self, time: float) -> tuple[int, int, float] | None:
        """If the channel is fast here: the slice of values in force during this step, and their spacing."""
        times, step, early = self.times, self._step, time - self._tie
        if not self._longest_fast:
            return None
        first, stop = bisect.bisect_left(times, early - 2 * step), bisect.bisect_left(times, early + step)
        if stop - first < 2 or times[stop - 1] < early:
            return None
        spacing = (times[stop - 1] - times[first]) / (stop - first - 1)
        if spacing >= self._longest_fast:
            return None
        return max(bisect.bisect_right(times, time + self._tie) - 1, 0), stop, spacing

    def phase(self, index: int, time: float) -> float | None:
        """How many steps value `index` lies after a grid time, if the channel keeps pace with the grid."""
        offset = (self.times[index] - time) / self._step
        if abs(offset) > 0.5 or not index:
            return None
        return offset if FAST < (self.times[index] - self.times[index - 1]) / self._step < 2 - FAST else None

    def forget_before(self, time: float, keep: int) -> None:
        """Drop all but the last `keep` of the values up to `time`."""
        if (stop := bisect.bisect_right(self.times, time) - keep) > 0:
            del self.times[:stop], self.numbers[:stop], self.known_until[:stop], self.ends[:stop]

    def state(self) -> list[Any]:
        return [list(self.times), list(self.numbers), list(self.known_until), list(self.ends), self._fast]

    def restore(self, state: list[Any]) -> None:
        self.times, self.numbers, self.known_until, self.ends = (list(part) for part in state[:4])
        self._fast = state[4]

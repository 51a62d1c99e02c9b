"""Old values that a gateway kept during an outage, and sends among its live ones."""

import bisect
import math
from itertools import islice
from typing import Any

import numpy as np

from lpvstream import LpvstreamError
from lpvstream._internal.timebase import Series, resample
from lpvstream_services.payloads.decoding import MAX_ROWS
from lpvstream_services.plant.ingest.collector import Collector
from lpvstream_services.plant.ingest.spec import IngestSpec

_FEWEST_SAMPLES = 50  # a shorter stretch is not worth the two gaps that it costs the live stream
_FEWEST_NAMED = 3
_CHUNK = 5000  # values of one channel that are handed on without waiting for the rest
_SHORT_WAIT = 30.0  # seconds for which a stretch that is too short may still grow
_SPANS_KEPT = 64
_MOST_INSERTED = 200  # times that are put in their places one by one; sorting is quicker for more

Runs = list[list[tuple[float, float]]]  # each channel's (time, number), in order of time


class Backlog:
    """Collects values from before the live ones, and hands them on as a stretch of their own.

    A clock that was set back looks the same at first. But then the live values stop, and the old times
    advance at the pace of our own clock.
    """

    def __init__(self, spec: IngestSpec, collector: Collector) -> None:
        self._spec, self._collector, self._step = spec, collector, spec.sample_time
        self._patience = max(spec.max_wait, 3 * self._step)
        self._values: list[dict[float, float]] = [{} for _ in spec.sources]
        self._ordered: list[list[float]] = [[] for _ in spec.sources]  # their times, as of the last release
        self._seeds: Runs = [[] for _ in spec.sources]  # the last values of a chunk, which may still hold
        self._filled: list[list[float]] = []
        self._due = _CHUNK
        self._arrived = False  # since the last review
        self._last_arrival = -math.inf
        self._latest = -math.inf  # of the times since the last review that may be a clock's
        self._paced_from: tuple[float, float, float] | None = None  # (old time, our clock, newest live time)
        self.active = False

    def add(self, channel: int, time: float, number: float, historical: bool = False) -> bool:
        """False if the value is here already."""
        new = time not in self._values[channel]
        self._values[channel][time] = number
        self.active = self._arrived = True
        if not historical:
            self._latest = max(self._latest, time)
        return new

    def review(self, now: float, newest: float) -> Runs | None:
        """Call after each message and as time passes. Returns the values if they are a new clock's."""
        if not self.active:
            return None
        if self._arrived:
            self._arrived, self._last_arrival = False, now
            if self._keeps_pace(now, newest):
                self._filled = []
                return self.release(-math.inf, math.inf)
        longest = max(map(len, self._values))
        wait = self._patience if longest >= _FEWEST_SAMPLES else max(self._patience, _SHORT_WAIT)
        if abs(now - self._last_arrival) >= wait or longest >= MAX_ROWS:
            self._hand_on(last=True)
        elif longest >= self._due:
            self._hand_on(last=False)
        return None

    def release(self, start: float, stop: float) -> Runs:
        """Give up the values between two times to the caller. Every jump of the clock asks, so none scans."""
        runs = []
        for values, times in zip(self._values, self._ordered, strict=True):
            new = list(islice(reversed(values), len(values) - len(times)))
            if len(new) > _MOST_INSERTED:
                times[:] = sorted(times + new)
            else:
                for time in new:
                    bisect.insort(times, time)
            between = slice(bisect.bisect_left(times, start), bisect.bisect_right(times, stop))
            runs.append([(time, values.pop(time)) for time in times[between]])
            del times[between]
        self.active = any(self._values)
        return runs

    def _keeps_pace(self, now: float, newest: float) -> bool:
        latest, self._latest = self._latest, -math.inf
        if latest == -math.inf:
            return False
        if self._paced_from is None or self._paced_from[2] != newest:
            self._paced_from = (latest, now, newest)
        advanced, elapsed = latest - self._paced_from[0], now - self._paced_from[1]
        if abs(elapsed) < self._patience:
            return False
        self._paced_from = (latest, now, newest)
        return elapsed / 2 <= advanced <= 2 * elapsed

    def _hand_on(self, last: bool) -> None:
        """Fill the holes. Values that fill none are counted, once no more of their kind are expected."""
        known = [
            seed + sorted(values.items()) for seed, values in zip(self._seeds, self._values, strict=True)
        ]
        columns = [np.array(pairs).reshape(-1, 2).T for pairs in known]
        used = np.concatenate([[], *(self._fill(columns, *hole) for hole in self._collector.holes)])
        runs = self.release(-math.inf, math.inf if last else used.max(initial=-math.inf))
        self._seeds = [[] if last else run[-1:] or seed for run, seed in zip(runs, self._seeds, strict=True)]
        self._due = max(map(len, self._values)) + _CHUNK
        if self._spec.whole_rows:
            unused = max(len(runs[0]) - len(used), 0)
        else:
            times = np.array([time for run in runs for time, _ in run])
            rows = np.append(-math.inf, np.sort(used))
            unused = int(
                np.count_nonzero(
                    times - rows[np.searchsorted(rows, times + self._step / 2) - 1] >= self._step
                )
            )
        self._collector.duplicates += unused
        if len(used) or unused >= _FEWEST_NAMED:
            self._collector.tell(_notice(len(used), unused, "rows" if self._spec.whole_rows else "values"))

    def _fill(self, columns: list[np.ndarray], start: float, stop: float) -> np.ndarray:
        """Hand on the samples that lie in one hole, and return their times."""
        spec, series = self._spec, []
        for source, (times, numbers) in zip(spec.sources, columns, strict=True):
            inside = (start <= times) & (times <= stop)
            hold = None if source.output or spec.whole_rows else source.max_hold
            series.append(Series(times[inside], numbers[inside], not source.output, hold))
        if not all(len(one.times) for one in series):
            return np.empty(0)
        try:
            stretch = resample(series, self._step, all(source.averaged for source in spec.sources))
        except LpvstreamError:  # a few wild timestamps, held over millions of steps
            return np.empty(0)
        # Beyond one channel's last value, more of its backlog may be on the way.
        times, half = stretch.times, self._step / 2
        stop = min(stop, *(one.times.max() + self._step for one in series))
        new = np.isfinite(stretch.table).all(axis=1) & (start + half < times) & (times < stop - half)
        for first, final in self._filled:
            new &= (times < first - half) | (times > final + half)
        if not _FEWEST_SAMPLES <= np.count_nonzero(new) <= 2 * MAX_ROWS:
            return np.empty(0)
        times = times[new]
        self._collector.backfill(times, stretch.table[new])
        self._filled = [*self._filled, [times.item(0), times.item(-1)]][-_SPANS_KEPT:]
        return times

    def state(self) -> list[Any]:
        values = [[list(values), list(values.values())] for values in self._values]
        return [values, self._seeds, list(self._filled)]

    def restore(self, state: list[Any]) -> None:
        """The wait begins anew."""
        self._values = [dict(zip(*pair, strict=True)) for pair in state[0]]
        self._ordered = [[] for _ in self._values]
        self._seeds, self._filled = [[tuple(pair) for pair in seed] for seed in state[1]], list(state[2])
        self.active = self._arrived = any(self._values)


def _notice(filled: int, unused: int, unit: str) -> str:
    parts = []
    if filled:
        parts.append(f"{filled:,} of its samples fill an earlier gap.")
    if unused:
        parts.append(
            f"{unused:,} of its {unit} made no sample, and count as duplicates: a backlog is used where it "
            f"gives every channel for at least {_FEWEST_SAMPLES} steps of a gap."
        )
    return " ".join(["A backlog came among the live values.", *parts])

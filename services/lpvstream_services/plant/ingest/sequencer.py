"""Whole rows onto the time grid: each sample once, and a gap wherever one is missing."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np

from lpvstream._internal.timebase import FAST, ON_GRID, OUTAGE, TIE, Grid, Trail
from lpvstream_services.payloads.decoding import MAX_ROWS
from lpvstream_services.payloads.values import END_OF_TIME
from lpvstream_services.plant.ingest.backlog import Backlog, Runs
from lpvstream_services.plant.ingest.collector import Aligned, Collector
from lpvstream_services.plant.ingest.jumps import STRAY_NOTICE, JumpGuard, Row, digests, far, jump_notice
from lpvstream_services.plant.ingest.resolution import StampResolution
from lpvstream_services.plant.ingest.spec import IngestSpec

_REMEMBERED = 16_384
_LONE_SAMPLES = 5
_MANY_ROWS = 1000  # in one block: beyond that, sorting the remembered rows beats scanning them for each


class Sequencer:
    """As in a record, rows at the grid's own rate are kept as they are, and only faster ones are resampled.

    The result does not depend on how the rows are cut into blocks.
    """

    def __init__(self, spec: IngestSpec, collector: Collector) -> None:
        self._spec, self._collector, self._step = spec, collector, spec.sample_time
        self._grid = Grid(self._step)
        self._guard = JumpGuard(self._step, _REMEMBERED)
        self._resolution = StampResolution(self._step)
        self._newest = -math.inf
        self._steady = False  # the last row was on the grid, and nothing is in doubt
        self._pace = 1.0  # smoothed spacing of the rows, in steps
        self._usual = 1.0  # the same, but hardly moved by a missing row
        self._retracing = 0  # rows for which a step back may still run into samples already taken
        self._lone = 0
        self._ramp: np.ndarray = np.empty(0)
        self._backlog = Backlog(spec, collector)
        self._fast_rows = Trail(self._step, max_hold=0.0, averaged_below=math.inf)

    def push_steady(self, times: np.ndarray, table: np.ndarray) -> Aligned | None:
        """The hot path: take good rows that are exactly the next grid points. None for any others."""
        if not (self._continues(times) and np.isfinite(table).all()):
            return None
        self._grid.next += len(times)
        self._newest, self._pace, self._usual, self._lone = times.item(-1), 1.0, 1.0, 0
        self._resolution.advance(self._step)
        self._guard.recent.extend(times, digests(table))
        self._collector.passed(len(times), times.item(0), self._newest)
        return Aligned(times, np.ascontiguousarray(table))

    def push(self, times: np.ndarray, table: np.ndarray, now: float) -> Aligned:
        """Take finite `times` (n,) and `table` (n, channels). `now` is NaN if there is no clock."""
        if steady := self.push_steady(times, table):
            return steady
        times = np.clip(times, -END_OF_TIME, END_OF_TIME)
        with self._guard.recent.indexed() if len(times) > _MANY_ROWS else nullcontext():
            for row in map(Row, times.tolist(), digests(table).tolist(), table.tolist()):
                self._admit(row, now)
        self._collector.duplicates += self._guard.take_dropped()
        return self._collector.take() if math.isnan(now) else self.flush(now)

    def flush(self, now: float) -> Aligned:
        """Hand on a backlog that has ended, or follow it if it proves to be a clock that was set back."""
        if runs := self._backlog.review(now, self._newest):
            self._jump(_rows(runs))
        self._steady &= self._collector.last_backfilled is None
        return self._collector.take()

    @property
    def steady(self) -> bool:
        return self._steady and not self._retracing

    @property
    def leeway(self) -> float:
        """The longest time between two rows that leaves no hole."""
        return 1.5 * self._step * (self._usual if self._usual < FAST else 1.0)

    @property
    def reach(self) -> float:
        """The latest time at which the next row would leave no hole."""
        return math.inf if self._newest == -math.inf else self._newest + self.leeway

    @property
    def next_time(self) -> float | None:
        return None if self._newest == -math.inf else self._grid.next_time

    def _continues(self, times: np.ndarray) -> bool:
        """Whether `times` are exactly the next grid points."""
        if not (self.steady and len(times)):
            return False
        if len(self._ramp) < len(times) or len(self._ramp) > _REMEMBERED:
            self._ramp = self._step * np.arange(len(times))
        starts, expected = times - self._ramp[: len(times)], self._grid.next_time
        low, high = starts.item(starts.argmin()), starts.item(starts.argmax())
        return bool(max(high - expected, expected - low) < ON_GRID * self._step)

    def _admit(self, row: Row, now: float) -> None:
        guard, ahead = self._guard, row.time - self._newest
        if self._newest == -math.inf:
            self._begin(row)
        elif ahead == 0 or (ahead < 0 and not all(map(math.isfinite, row.values))):
            self._collector.duplicates += 1
            if ahead == 0 and not guard.recent.resent(row):
                self._resolution.repeat()
        elif ahead < 0 or (ahead > far(self._step) and not abs(row.time - now) < far(self._step)):
            seen = guard.recent.recall(row, self._newest)
            if (
                ahead < 0
                and not math.isnan(now)
                and guard.is_backlog(seen, self._collector.near_hole(row.time))
            ):
                new = [
                    self._backlog.add(channel, row.time, value) for channel, value in enumerate(row.values)
                ]
                self._collector.duplicates += not new[0]
                return
            self._steady = False
            if run := guard.doubt(row, seen, self._newest, now):
                start = run[0].time - 2 * self._spec.max_wait - self._step
                self._jump(sorted(run + _rows(self._backlog.release(start, run[-1].time))))
            elif ahead > 0 and guard.held:
                self._collector.tell(STRAY_NOTICE)
        elif self._retracing and guard.recent.covers(row, self._newest, ahead > 1.5 * self._step):
            self._collector.duplicates += 1
        else:
            if guard.retraced(row.time):
                self._collector.gap(self._grid.next_time)
            guard.dismiss()
            self._advance(row)

    def _jump(self, run: list[Row]) -> None:
        seconds = run[0].time - self._newest
        self._end_fast_rows()
        self._collector.gap(self._grid.next_time)
        self._begin(run[0])
        for row in run[1:]:
            self._advance(row)
        if seconds < 0:
            self._retracing = _REMEMBERED
        self._collector.tell(jump_notice(seconds))

    def _begin(self, row: Row) -> None:
        self._grid.anchor(row.time)
        self._newest, self._steady = row.time, self._pace >= FAST
        self._emit(row)

    def _advance(self, row: Row) -> None:
        """Place a row that is later than all before it."""
        seconds, offset = row.time - self._newest, self._grid.offset(row.time)
        spacing, on_grid = seconds / self._step, abs(offset) < ON_GRID
        self._resolution.advance(seconds)
        self._pace = 1.0 if on_grid and self._steady else self._pace + 0.2 * (min(spacing, 1.5) - self._pace)
        self._usual = min(max(spacing, self._usual / 1.3), 1.1 * self._usual, 1.0)
        self._newest, self._steady = row.time, False
        if self._pace < (
            (1 + FAST) / 2 if self._fast_rows.times else FAST
        ):  # so that a gap ends no averaging
            self._resample(row)
            return
        if self._fast_rows.times:
            self._end_fast_rows()
            offset = self._grid.offset(row.time)
        if offset < -0.5:
            self._guard.recent.add(row)
            self._collector.duplicates += 1
            return
        self._lone = self._lone + 1 if offset >= 0.5 else 0
        if offset >= 0.5:
            self._collector.gap(self._grid.next_time)
            self._explain_gap(seconds)
            if offset > OUTAGE:
                self._begin(row)
                return
            self._grid.skip_to(row.time)
            offset = self._grid.offset(row.time)
        if spacing > FAST:
            self._grid.follow(offset)
        self._steady = abs(offset) < ON_GRID
        self._emit(row)

    def _resample(self, row: Row) -> None:
        """Keep a row of a fast source until its step is over."""
        trail, grid = self._fast_rows, self._grid
        self._guard.recent.add(row)
        if grid.offset(row.time) >= 1 - TIE:
            self._close_step()
            if grid.offset(row.time) >= 1 - TIE:
                self._collector.gap(grid.next_time)
                grid.skip_to(row.time - (0.5 - TIE) * self._step)  # to the step in which it lies
                trail.clear()
        self._collector.duplicates += grid.offset(row.time) < -TIE or grid.offset(trail.newest) > -TIE
        if len(trail.times) < MAX_ROWS:
            trail.insert(row.time, row.values)

    def _close_step(self) -> None:
        trail, time = self._fast_rows, self._grid.next_time
        if self._grid.offset(trail.newest) <= -TIE:
            return
        index = trail.nearest(time)
        nearest = trail.numbers[index or 0]
        means = trail.take(time, index) or [math.nan] * len(nearest)
        trail.forget_before(time + self._step, keep=1)
        self._collector.tell(
            f"Samples come faster than sample_time = {self._step:g}, so those of each step are averaged. "
            "All but one of them count as duplicates."
        )
        channels = zip(self._spec.sources, means, nearest, strict=True)
        self._put(time, [mean if source.averaged else value for source, mean, value in channels])

    def _end_fast_rows(self) -> None:
        self._close_step()
        self._fast_rows.clear()

    def _explain_gap(self, seconds: float) -> None:
        if self._resolution.too_coarse:
            self._collector.tell(self._resolution.advice("The timestamps"))
        elif self._lone >= _LONE_SAMPLES:
            self._collector.tell(
                f"Samples are about {seconds:.2g} s apart but sample_time is {self._step:g}, so a gap "
                "follows each. Correct sample_time, or set time_unit if the times are not in seconds."
            )

    def _emit(self, row: Row) -> None:
        if all(map(math.isfinite, row.values)):
            self._guard.recent.add(row)
        self._put(row.time, row.values)

    def _put(self, time: float, values: list[float]) -> None:
        self._grid.next += 1
        self._retracing = max(self._retracing - 1, 0)
        if all(map(math.isfinite, values)):
            self._collector.sample(time, values)
            return
        self._collector.gap(time)
        column = next(i for i, value in enumerate(values) if not math.isfinite(value))
        self._collector.tell(self._spec.sources[column].bad_value_notice)

    def state(self) -> dict[str, Any]:
        trail = self._fast_rows
        return {
            "grid": self._grid.state(),
            "guard": self._guard.state(),
            "newest": self._newest,
            "flow": [self._steady, self._pace, self._retracing, self._usual],
            "step": [[time, *row] for time, row in zip(trail.times, trail.numbers, strict=True)],
            "backlog": self._backlog.state(),
        }

    def restore(self, state: dict[str, Any], history: Aligned, same_layout: bool) -> None:
        """With other channels or another step, only the place in time carries over."""
        good = np.isfinite(history.table).all(axis=1) & (not state["step"])  # means are not rows that came
        kept = history.times[good], digests(np.asarray(history.table[good], dtype=float))
        self._newest = state["newest"]
        if same_layout:
            self._grid.restore(state["grid"])
            self._guard.restore(state["guard"], *kept)
            self._steady, self._pace, self._retracing, self._usual = state["flow"]
            for time, *row in state["step"]:
                self._fast_rows.insert(time, row)
            self._backlog.restore(state["backlog"])
        elif self._newest > -math.inf:
            self._grid.anchor(self._newest + self._step)
            self._guard.recent.restore_unknown(*kept)


def _rows(runs: Runs) -> list[Row]:
    """Whole rows again, from a backlog's channels."""
    table = np.array([[number for _, number in run] for run in runs]).T.copy()
    return list(map(Row, [time for time, _ in runs[0]], digests(table).tolist(), table.tolist()))

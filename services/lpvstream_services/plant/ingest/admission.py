"""Which separate values are believed, and at what time."""

import math
from collections.abc import Callable
from typing import Any

from lpvstream_services.plant.ingest.backlog import Backlog, Runs
from lpvstream_services.plant.ingest.collector import Collector
from lpvstream_services.plant.ingest.jumps import STRAY_NOTICE, Row, Seen, far, jump_notice
from lpvstream_services.plant.ingest.punctuality import fast_clock_notice, lateness_notice
from lpvstream_services.plant.ingest.routing import Value
from lpvstream_services.plant.ingest.spec import IngestSpec
from lpvstream_services.plant.ingest.stamper import PlantClock
from lpvstream_services.plant.ingest.track import Track, value_row


class Admission:
    """Puts values on their tracks. Those with no timestamp get their arrival, on the plant's clock."""

    def __init__(
        self,
        spec: IngestSpec,
        tracks: list[Track],
        collector: Collector,
        closed_until: Callable[[], float],
        start_again: Callable[[], None],
    ) -> None:
        self._tracks, self._collector = tracks, collector
        self._step, self._max_wait = spec.sample_time, spec.max_wait
        self._closed_until, self._start_again = closed_until, start_again
        self._leap = max(10 * self._step, self._max_wait)
        self.newest = -math.inf  # over all channels
        self._newest_arrival = 0.0
        self._clock = PlantClock(spec)
        self.backlog = Backlog(spec, collector)

    def take(self, values: list[Value], now: float, retained: bool) -> None:
        arrival = now + self._clock.offset
        timed = sorted(((arrival if v.time is None else v.time, v) for v in values), key=lambda pair: pair[0])
        newest_stamp = None
        for time, value in timed:
            track = self._tracks[value.channel]
            if value.why_bad:
                track.bad_value_notice = value.why_bad
            if value.time is None and retained and not self._takes_retained(track, value.number):
                continue
            before, held = track.newest, track.numbers[-1:]
            self._admit(track, value_row(time, value.number), value, now)
            # A retained or historical stamp may be of any age.
            if value.time is not None and track.newest > before and not (retained or value.historical):
                newest_stamp = track.newest
                self._note_arrival(track, value, changed=held not in ([], [value.number]), now=now)
        self._catch_up(now)
        if newest_stamp is not None:
            self._clock.observe(newest_stamp, now)
        self._collector.duplicates += sum(track.guard.take_dropped() for track in self._tracks)

    def review_backlog(self, now: float) -> None:
        if runs := self.backlog.review(now, self.newest):
            self._set_back(runs, now)

    def _note_arrival(self, track: Track, value: Value, changed: bool, now: float) -> None:
        """Judge the source by when its newest value came."""
        own, closed = track.punctuality, self._closed_until()
        own.note(track.newest, now)
        if track.newest >= closed:
            own.in_time(now)
            if own.lead > 0 and any(own.runs_ahead_of(t.punctuality, self._step) for t in self._tracks):
                self._collector.tell(fast_clock_notice(track.source.name, own.lead))
        elif changed:
            own.late(closed, now)
            self._collector.tell(self.lateness_notice(track))

    @staticmethod
    def _takes_retained(track: Track, number: float) -> bool:
        """A retained value without a time is of unknown age, so it serves only a channel held for ever."""
        if track.source.max_hold < math.inf:
            return False
        if not track.times:
            track.insert(-math.inf, number)
            return False
        return number != track.numbers[-1]

    def _admit(self, track: Track, row: Row, value: Value, now: float) -> None:
        first = track.newest == -math.inf
        if row.time == track.newest:
            self._repeat(track, row, value, now)
        elif row.time < track.newest:
            self._admit_older(track, row, value, now)
        elif self._leaps(row.time, now) and not first:
            if run := track.guard.doubt(row, track.guard.recent.recall(row, track.newest), track.newest, now):
                for held in run:
                    self._accept(track, held, now)
                self._catch_up(now)
            elif track.guard.held and row.time - self.newest > far(self._step):
                self._collector.tell(STRAY_NOTICE)
        else:
            self._accept_held(track, row.time, now)
            if track.guard.retraced(row.time):
                row = row._replace(values=[math.nan])
                track.bad_value_notice = (
                    f"Channel {track.source.name!r} left a gap: its timestamps stepped back."
                )
            track.guard.dismiss()
            self._accept(track, row, now)
            if first and value.sent is not None:
                track.known_until[-1] = max(row.time, value.sent)
            if self.backlog.active and row.time < self._closed_until():  # the rest of its row is there
                self.backlog.add(value.channel, row.time, value.number, value.historical)

    def _admit_older(self, track: Track, row: Row, value: Value, now: float) -> None:
        """A value from before its channel's newest: overtaken, resent, of a backlog or of a reset clock."""
        closed = self._closed_until()
        overtaken = row.time >= closed and not value.historical and track.newest - row.time < far(self._step)
        if overtaken and not track.has(row.time):
            self._accept(track, row, now)
            return
        seen = track.guard.recent.recall(row, track.newest)
        if value.historical and seen is Seen.RESENT:
            self._collector.duplicates += 1
        elif value.historical or track.guard.is_backlog(seen, self._collector.near_hole(row.time)):
            self._collector.duplicates += not self.backlog.add(
                value.channel, row.time, value.number, value.historical
            )
            if not value.historical and now - track.punctuality.heard > self._leap:
                # It sends nothing else, so these may be its live values, on a wrong clock.
                track.punctuality.doubt(closed + self._leap)
        elif run := track.guard.doubt(row, seen, track.newest, now):
            self._set_back(self._runs_with(track, run), now)

    def _leaps(self, time: float, now: float) -> bool:
        """Whether `time` is well ahead of the plant's clock, and not what ours shows either."""
        elapsed = max(now - self._newest_arrival, 0.0)
        return time - self.newest > elapsed + self._leap and abs(time - now) > self._leap

    def _repeat(self, track: Track, row: Row, value: Value, now: float) -> None:
        """The newest time again: a key frame that vouches for the value, a correction, or a resend."""
        if not track.guard.recent.resent(row) and row.digest != value_row(0.0, track.numbers[-1]).digest:
            track.guard.recent.add(row)
            track.numbers[-1] = math.nan if track.resolution.too_coarse else value.number
            if value.time is not None:
                track.resolution.repeat()
            if track.resolution.stands_still and now - self._newest_arrival > self._max_wait:
                self._collector.tell(
                    f"The timestamps of channel {track.source.name!r} stand still while its value changes. "
                    'Mend the clock of its source, or set time_field = "" to use the time of arrival.'
                )
        elif value.sent is not None and value.sent > track.known_until[-1]:
            track.known_until[-1], track.ends[-1] = value.sent, math.inf
            return
        self._collector.duplicates += 1

    def _accept(self, track: Track, row: Row, now: float) -> None:
        number = row.values[0]
        if row.time > track.newest > -math.inf:
            track.resolution.advance(row.time - track.newest)
        if track.resolution.too_coarse:
            number = math.nan
            track.bad_value_notice = track.resolution.advice(
                f"The timestamps of channel {track.source.name!r}"
            )
        track.insert(row.time, number)
        track.guard.recent.add(row)
        if row.time > self.newest:
            self.newest, self._newest_arrival = row.time, now

    def lateness_notice(self, track: Track) -> str:
        channels = {other.source.name: other.punctuality for other in self._tracks}
        return lateness_notice(track.source.name, channels, self._max_wait)

    def _accept_held(self, track: Track, until: float, now: float) -> None:
        for row in track.guard.release_ahead(track.newest, until):
            self._accept(track, row, now)

    def _catch_up(self, now: float) -> None:
        """Believe values that were held for being ahead, once other channels have come as far."""
        for track in self._tracks:
            self._accept_held(track, self.newest + self._leap, now)

    def _runs_with(self, leader: Track, run: list[Row]) -> Runs:
        """One channel has shown that the clock was set back. The others' values may show the same."""
        start, reach = run[0].time, run[-1].time - run[0].time + self._leap
        runs = self.backlog.release(start - self._leap, start + reach)
        for track, own in zip(self._tracks, runs, strict=True):
            held = track.guard.held
            follows = bool(held) and abs(held[0].time - start) <= reach
            rows = run if track is leader else track.guard.release() if follows else []
            own += [(row.time, row.values[0]) for row in rows]
            own.sort()
        return runs

    def _set_back(self, runs: Runs, now: float) -> None:
        """Follow a clock that was set back, from the values that it has stamped so far."""
        start = min(run[0][0] for run in runs if run)
        seconds = start - self.newest
        self._start_again()
        self._collector.tell(jump_notice(seconds))
        self.newest, self._newest_arrival = start, now
        for track, run in zip(self._tracks, runs, strict=True):
            track.guard.dismiss()
            track.punctuality.forgive()
            last = (track.newest, track.numbers[-1]) if track.times and not track.has_ended(-1) else None
            track.clear()
            # A channel that reports on change will not repeat its value for a new clock.
            if last and not run and (last[0] <= start or track.source.max_hold >= abs(seconds)):
                track.insert(min(last[0], start), last[1])
            for time, number in run:
                self._accept(track, value_row(time, number), now)

    def state(self) -> list[Any]:
        return [self.newest, self._newest_arrival, self._clock.offset]

    def restore(self, state: list[Any]) -> None:
        self.newest, self._newest_arrival, self._clock.offset = state

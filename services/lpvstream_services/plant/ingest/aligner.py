"""Channels that arrive apart, at their own rates or only on change, put together into rows."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

from lpvstream._internal.timebase import Grid
from lpvstream_services.payloads.decoding import MAX_ROWS
from lpvstream_services.payloads.sparkplug import is_data_topic
from lpvstream_services.plant.ingest.admission import Admission
from lpvstream_services.plant.ingest.collector import Collector
from lpvstream_services.plant.ingest.routing import Value
from lpvstream_services.plant.ingest.spec import HOLD_STEPS, IngestSpec
from lpvstream_services.plant.ingest.track import Track

_SNAP = 0.2  # in steps: a first sample this near to a whole multiple of the step is put on it
_SILENCES_KEPT = 32
# In steps: what held values may bridge when no channel reports at all.
_LONGEST_HABIT, _LONGEST_SILENCE = 300, 10_000


class Aligner:
    """A grid point is closed once every channel has a value for it, or `max_wait` after the first one had.

    The wait runs on our clock, not on the timestamps, so that queued values which arrive topic by topic are
    still put together. The grid never moves past the newest value: a dead source makes no samples.
    """

    def __init__(self, spec: IngestSpec, collector: Collector, explain_absence: Callable[[int], str]) -> None:
        self._collector, self._step, self._max_wait = collector, spec.sample_time, spec.max_wait
        self._explain_absence = explain_absence
        self._first_message = math.inf
        self._absence: str | None = None
        self._tracks = [Track(source, spec) for source in spec.sources]
        self._shortest_hold = min(source.max_hold for source in spec.sources)
        self._deaths_are_told = all(is_data_topic(source.topic or "") for source in spec.sources)
        self._silences = deque[int](maxlen=_SILENCES_KEPT)  # steps between rows with a value of their own
        self._last_heard = -math.inf
        self._grid = Grid(self._step)
        self._admission = Admission(spec, self._tracks, collector, self._closed_until, self._start_again)
        self._reset()

    def _reset(self) -> None:
        self._started = False
        self._overdue = -math.inf  # the newest timestamp whose wait has run out
        self._arrivals: deque[tuple[float, float]] = deque()  # (newest timestamp, when it came)

    def push(self, values: list[Value], now: float, retained: bool) -> None:
        self._first_message = min(self._first_message, now)
        self._admission.take(values, now, retained)

    def end_hold(self, channel: int, time: float | None, loss: str) -> None:
        """The channel's source is lost. It was last there at `time`, or else at the newest timestamp."""
        self._tracks[channel].end_hold(self._admission.newest if time is None else time)
        self._tracks[channel].loss_notice = loss

    def flush(self, now: float) -> None:
        """Close the grid points that are complete or overdue."""
        self._advance(now)
        if self._admission.backlog.active:  # second, so that the gap which it fills is known
            self._admission.review_backlog(now)
            self._advance(now)

    def _advance(self, now: float) -> None:
        if self._admission.newest > (self._arrivals[-1][0] if self._arrivals else self._overdue):
            self._arrivals.append((self._admission.newest, now))
        while self._arrivals and abs(now - self._arrivals[0][1]) >= self._max_wait:
            self._overdue = max(self._overdue, self._arrivals.popleft()[0])
        for track in self._tracks:
            if len(track.times) > MAX_ROWS:
                self._overdue = max(self._overdue, track.times[-MAX_ROWS])
        if not self._started:
            self._start(now)
        self._close()

    def _closed_until(self) -> float:
        return self._grid.next_time - self._step / 2 if self._started else self._overdue

    def _start_again(self) -> None:
        """The clock was set back: hand on what the old one left, then break the stream."""
        self._overdue = self._admission.newest
        self._close()
        if self._started:
            self._collector.gap(self._grid.next_time)
        self._reset()

    def _start(self, now: float) -> None:
        """Lay the grid through the first moment at which every channel has a value."""
        absent = [channel for channel, track in enumerate(self._tracks) if not track.times]
        if absent:
            if now - self._first_message >= self._max_wait:
                self._absence = self._explain_absence(absent[0])
                self._collector.tell(self._absence)
            for track in self._tracks:
                track.forget_before(self._overdue, keep=1)
            return
        first = max(track.times[0] for track in self._tracks)
        if first == -math.inf:
            first = min(track.after(first) for track in self._tracks)
        if first == math.inf:
            return
        whole = round(first / self._step) * self._step
        self._grid.anchor(whole if abs(whole - first) < _SNAP * self._step else first)
        if self._collector.notice == self._absence:
            self._collector.notice = None
        self._started = True

    def _close(self) -> None:
        if not self._started:
            return
        for closed in range(2 * MAX_ROWS):
            time = self._grid.next_time
            if not all(track.settled(time, self._overdue) for track in self._tracks):
                if not closed:
                    return
                break
            self._close_next(time)
        else:  # a few values that would be held over millions of steps
            self._skip_to(self._overdue + self._step)
        for track in self._tracks:
            track.forget_before(self._grid.next_time - 2.5 * self._step, keep=1)

    def _close_next(self, time: float) -> None:
        nearest = [(track, track.nearest(time)) for track in self._tracks]
        heard = max((track.known_until[i] for track, i in nearest if i is not None), default=-math.inf)
        if time - heard > self._step / 2:
            resumes = min(track.after(time) for track in self._tracks)
            if resumes < math.inf and resumes - heard > self._longest_silence():
                self._collector.tell(self._explain_silence(resumes - heard, nearest))
                self._skip_to(min(resumes, self._overdue))
                return
        else:
            self._silences.append(round(min(abs(time - self._last_heard) / self._step, _LONGEST_HABIT)))
            self._last_heard = time
        numbers, offsets = [track.take(time, index) for track, index in nearest], []
        for (track, index), number in zip(nearest, numbers, strict=True):
            held = index is None or not track.is_own(index, time)
            if number is None or (held and time <= track.punctuality.unheld_until):
                self._collector.tell(self._explain_staleness(track, index, time))
                self._skip_to(time if number is not None else min(track.after(time), self._overdue))
                return
            if math.isnan(number):
                self._collector.tell(track.bad_value_notice)
                self._skip_to(min(track.after(time), self._overdue))
                return
            if index is not None and (offset := track.phase(index, time)) is not None:
                offsets.append(offset)
        self._collector.sample(time, numbers)
        self._grid.next += 1
        if offsets:
            self._grid.follow(sum(offsets) / len(offsets))

    def _longest_silence(self) -> float:
        """The longest time between two values, of any channels, that is no outage.

        A hold without limit is no evidence that the source is alive, so its own habit decides then.
        """
        if self._shortest_hold < math.inf or self._deaths_are_told:
            return min(self._shortest_hold + 1.5 * self._step, _LONGEST_SILENCE * self._step)
        silences = sorted(self._silences) or [1]
        short, long = silences[len(silences) // 5], silences[-1 - len(silences) // 5]
        on_change = long >= 2 * short and len(silences) >= 5  # it falls quiet whenever the plant settles
        steps = _LONGEST_HABIT if on_change else min(max(3 * short, HOLD_STEPS), _LONGEST_HABIT)
        return (steps + 1.5) * self._step

    def _skip_to(self, time: float) -> None:
        self._collector.gap(self._grid.next_time)
        self._grid.skip_to(time)

    def _explain_silence(self, seconds: float, nearest: list[tuple[Track, int | None]]) -> str:
        return next((track.loss_notice for track, index in nearest if track.has_ended(index)), None) or (
            f"No channel had a value for {seconds:.6g} s, which is taken as an outage and left as a gap. "
            "If the plant can be quiet for that long, give every channel a finite max_hold above it."
        )

    def _explain_staleness(self, track: Track, index: int | None, time: float) -> str:
        if track.has_ended(index):
            return track.loss_notice
        if time <= track.punctuality.unheld_until:
            return self._admission.lateness_notice(track)
        return (
            f"Channel {track.source.name!r} left a gap: it had no value for more than its max_hold of "
            f"{track.source.max_hold:g} s. Raise max_hold if it is slow, or sent only on change."
        )

    def state(self) -> dict[str, Any]:
        return {
            "grid": self._grid.state(),
            "started": self._started,
            "intake": self._admission.state(),
            "tracks": [track.state() for track in self._tracks],
            "silences": [self._last_heard, *self._silences],
            "backlog": self._admission.backlog.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """The wait begins anew, since the missing values may be queued at the broker."""
        self._reset()
        self._grid.restore(state["grid"])
        self._started = state["started"]
        self._admission.restore(state["intake"])
        for track, part in zip(self._tracks, state["tracks"], strict=True):
            track.restore(part)
        self._last_heard = state["silences"][0]
        self._silences.extend(state["silences"][1:])
        self._admission.backlog.restore(state["backlog"])

"""When a plant's realizations are due, and the window that they are made from."""

import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

from lpvstream import Model
from lpvstream._internal.tracking import Job, Outcome, Tracker, WindowStorage
from lpvstream_services.plant.feed import Batch, join
from lpvstream_services.plant.reuse import SPARE_ROWS
from lpvstream_services.plant.spec import PlantSpec


@dataclass
class Progress:
    realized: int = 0
    reason: str | None = None  # why the last realization published nothing
    window_start: int = 0  # samples up to this count have been put out of the window
    tick: int | None = 0  # the window's count of rows; None in a state that lists no blocks


class JobStart(NamedTuple):
    """When a job was taken."""

    accepted: int
    time: float
    full: bool
    first: int  # the count of samples before the window's oldest


def _tracker(spec: PlantSpec) -> Tracker:
    """Its name sets a plant's routine. Plants that start together would otherwise do dear work at once."""
    lot = zlib.crc32(spec.name.encode()) / 2**32
    routine = {"search_every": 5 + 10 * lot, "reviews_early": 2 * lot}
    return Tracker(spec.signals, spec.options, spec.window, spec.sample_time, **routine)


class Learner:
    def __init__(self, spec: PlantSpec) -> None:
        self._spec = spec
        self.tracker = _tracker(spec)
        self._storage = WindowStorage(self.tracker.window, spec.window + SPARE_ROWS)
        self.progress = Progress()
        self._under_way: JobStart | None = None
        self._tracker_state: dict[str, Any] | None = None
        self._summary: tuple[object, dict[str, Any]] = (None, {})

    def add(self, batch: Batch) -> None:
        self.tracker.update(batch.rows, batch.running)
        self.progress.tick = self.tracker.window.tick

    def start_from(self, model: Model) -> None:
        """Go on from a model that was fitted elsewhere."""
        self.tracker.start_from(model)
        self._tracker_state = None

    def due(self, accepted: int) -> bool:
        every = self._spec.realize_every
        return self._under_way is None and accepted // every > self.progress.realized // every

    def job(self, accepted: int, time: float, hurried: bool) -> Job:
        window = self.tracker.window
        age = (self._evidence()["oldest"] or 0) + window.tick - window.contents.end
        first = max(accepted - age, self.progress.window_start)
        self._under_way, self._tracker_state = JobStart(accepted, time, self.tracker.full, first), None
        return self.tracker.job(hurried)

    def finish(self, outcome: Outcome) -> JobStart:
        start = self.conclude(outcome.reason)
        self.tracker.adopt(outcome)
        self._tracker_state = None
        return start

    def conclude(self, reason: str | None) -> JobStart:
        start, self._under_way = self._under_way, None
        if start is None:
            raise RuntimeError("no job is under way")
        self.progress.realized, self.progress.reason = start.accepted, reason
        return start

    def leave_behind(self, change: int, accepted: int) -> None:
        """Empty the window of the samples before an abrupt change, once enough have come after it."""
        if change > self.progress.window_start and accepted - change >= self.tracker.enough_samples:
            self.progress.window_start = change
            self.shed(accepted)

    def shed(self, accepted: int) -> None:
        window = self.tracker.window
        newer = accepted - self.progress.window_start
        if self.progress.window_start and window.tick - newer > window.oldest:
            self.tracker.keep_newest(newer)
            self._tracker_state = None

    def rebaseline(self) -> None:
        self.tracker.rebaseline()
        self._tracker_state = None

    def status(self, accepted: int, has_model: bool) -> dict[str, Any]:
        progress = self.progress
        if has_model:
            state, reason = "holding" if progress.reason else "tracking", progress.reason
        elif accepted:
            state, reason = "learning", progress.reason or "Collecting samples for the first model."
        else:
            state, reason = "waiting", "No sample has been accepted yet."
        return {
            "state": state,
            "reason": reason,
            "realized": progress.realized,
            "window": self._spec.window,
            "filled": self.tracker.size,
            "evidence": self._evidence(),
        }

    def state(self) -> dict[str, Any]:
        if self._tracker_state is None:
            self._tracker_state = self.tracker.state()
        index, archive = self._storage.state()
        return {"tracker": self._tracker_state, "window": index, "archive": archive}

    def restore(
        self,
        state: dict[str, Any],
        accepted: int,
        batches: list[Batch],
        *,
        model: bool,
        tracker: bool,
    ) -> None:
        """batches: the stored samples. The flags say which other parts still apply."""
        progress = {"tick": None} | state["progress"]
        self.progress = Progress(**{key: progress[key] for key in vars(self.progress)})
        tick = self.progress.tick if model else None  # other signals make other rows
        if tick is not None and batches:
            stored = join(batches)
            self._storage.restore(state["window"], state["archive"], tick, stored.rows, stored.running)
        else:
            for batch in batches:
                self.add(batch)
            self.shed(accepted)
        self.progress.tick = self.tracker.window.tick
        if tracker:
            self.tracker.restore(state["tracker"], same_ticks=tick == self.progress.tick)
        if not model:
            self.progress.reason = None

    def _evidence(self) -> dict[str, Any]:
        if self._summary[0] is not (contents := self.tracker.window.contents):
            self._summary = contents, self.tracker.window_summary()
        return self._summary[1]

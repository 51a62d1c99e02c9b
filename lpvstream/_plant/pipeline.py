"""One plant's path from payloads to models, drift reports and status."""

import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import LpvstreamError
from .._ingest import Aligned, Ingest
from .._model import Model
from .._tracking import Job, Outcome, Tracker
from .feed import Feed, Piece
from .messages import Message, parse_command
from .reuse import STATE_FORMAT, Reuse, describe
from .spec import PlantSpec
from .supervisor import Supervisor
from .trace import Trace

_TRACE_SECONDS = 5.0
_MAX_REJECTION_LENGTH = 300

Result = tuple[Aligned, list[Message]]


@dataclass
class _Progress:
    rejected: int = 0
    last_rejection: str | None = None
    realized: int = 0
    version: int = 0
    reason: str | None = None  # why the last realization published nothing
    window_start: int = 0  # samples up to this count have been put out of the window


@dataclass(frozen=True)
class _Running:
    """The moment at which the job under way was taken."""

    accepted: int
    time: float
    full: bool


def _search_every(spec: PlantSpec) -> float:
    """5 to 15 windows, by name. Plants that start together would otherwise all search at once."""
    return 5 + 10 * zlib.crc32(spec.name.encode()) / 2**32


class Pipeline:
    """Serves `serve`, `backtest` and the tests alike. The caller owns the clock, store and executor."""

    def __init__(self, spec: PlantSpec) -> None:
        self.spec = spec
        self._command_topic = spec.topic("command")
        self._ingest = Ingest(spec.ingest, spec.topic("samples"))
        self._feed = Feed(spec.signals)
        self._tracker = Tracker(
            spec.signals, spec.options, spec.window, spec.sample_time, _search_every(spec)
        )
        self._supervisor = Supervisor(spec)
        self._trace = Trace()
        self._progress = _Progress()
        self._running: _Running | None = None
        self._snapshot: dict[str, Any] | None = None
        self._description = describe(spec)
        self._tracker_state: dict[str, Any] | None = None
        self._traced_at, self._traced_count = -math.inf, 0
        self._nothing = Aligned(np.empty(0), np.empty((0, len(spec.signals.channels))))

    @property
    def topics(self) -> tuple[str, ...]:
        """The MQTT filters to subscribe to."""
        return (*self._ingest.topics, self._command_topic)

    @property
    def last_rejection(self) -> str | None:
        return self._progress.last_rejection

    @property
    def rejected(self) -> int:
        return self._progress.rejected

    @property
    def accepted(self) -> int:
        return self._feed.accepted

    def receive(self, topic: str, payload: bytes, now: float, retained: bool = False) -> Result:
        """The samples to store, and the messages to publish. A bad payload is only counted."""
        try:
            if topic == self._command_topic:
                parse_command(payload, retained)
                aligned = None
            else:
                aligned = self._ingest.receive(topic, payload, now, retained)
        except LpvstreamError as error:
            self._progress.rejected += 1
            self._progress.last_rejection = str(error)[:_MAX_REJECTION_LENGTH]
            return self._nothing, []
        if aligned is None:
            return self._nothing, self._rebaseline()
        return self._accept(aligned, now)

    def receive_table(self, times: np.ndarray, table: np.ndarray) -> Result:
        """As `receive`, for decoded rows with the columns of `spec.signals.channels`."""
        return self._accept(self._ingest.receive_table(times, table), None)

    def flush(self, now: float) -> Result:
        """Give up on late values that have been waited for long enough."""
        return self._accept(self._ingest.flush(now), now)

    @property
    def until_due(self) -> int:
        return self.spec.realize_every - self.accepted % self.spec.realize_every

    @property
    def due(self) -> bool:
        every = self.spec.realize_every
        return self._running is None and self.accepted // every > self._progress.realized // every

    def job(self) -> Job:
        """A realization on the newest samples. Answer it with `finish` or `fail`."""
        self._catch_up()
        self._running = _Running(self.accepted, self._feed.time or 0.0, self._tracker.full)
        self._tracker_state = None
        return self._tracker.job()

    def finish(self, outcome: Outcome) -> list[Message]:
        running = self._conclude(outcome.reason)
        self._catch_up()
        self._tracker.adopt(outcome)
        self._tracker_state = None
        if outcome.model is None:
            return []
        self._progress.version += 1
        model = outcome.model.stamped(self.spec.name, self._progress.version, running.time)
        self._snapshot = model.to_dict()
        messages = [Message("model", self._snapshot)]
        if running.full and self._supervisor.wants_reference(running.accepted):
            messages += self._supervisor.start(model, self._snapshot, self._tracker.window_rows())
        return [*messages, self._trace_message()]

    def fail(self, reason: str) -> None:
        """The job raised. It counts as finished, so that it is not retried before new samples come."""
        self._conclude(reason)

    def status(self) -> dict[str, Any]:
        self._catch_up()
        progress, model = self._progress, self._snapshot
        if model is not None:
            state, reason = "holding" if progress.reason else "tracking", progress.reason
        elif self.accepted:
            state, reason = "learning", progress.reason or "Collecting samples for the first model."
        else:
            state, reason = "waiting", "No sample has been accepted yet."
        return {
            "state": state,
            "reason": reason,
            "notice": self._ingest.notice or self._supervisor.notice,
            "accepted": self.accepted,
            "duplicates": self._ingest.duplicates,
            "gaps": self._ingest.gaps,
            "rejected": progress.rejected,
            "last_rejection": progress.last_rejection,
            "realized": progress.realized,
            "version": model and model["version"],
            "time": self._feed.time,
            "sample_time": self.spec.sample_time,
            "window": self.spec.window,
            "filled": self._tracker.size,
        }

    def retained(self) -> list[Message]:
        """Everything to publish again on a new connection. The status comes last."""
        status = self.status()
        messages = [Message("model", self._snapshot)] if self._snapshot else []
        messages += self._supervisor.retained()
        if self._tracker.size:
            messages.append(self._trace_message())
        return [*messages, Message("status", status)]

    def state(self) -> dict[str, Any]:
        """What `restore` needs besides the samples. A large part that did not change is the same object."""
        if self._tracker_state is None:
            self._tracker_state = self._tracker.state()
        return {
            "spec": self._description,
            "progress": {**vars(self._progress), "accepted": self.accepted},
            "ingest": self._ingest.state(),
            "tracker": self._tracker_state,
            "model": self._snapshot,
            **self._supervisor.state(),
        }

    def restore(self, state: dict[str, Any], aligned: Aligned) -> list[str]:
        """Resume a new pipeline, and say what a changed configuration made unusable.

        `aligned` holds the newest samples up to the moment of `state`, in the present channels.
        """
        if state["spec"]["format"] != STATE_FORMAT:
            raise LpvstreamError(f"the stored state has the unknown format {state['spec']['format']!r}")
        reuse = Reuse.between(state["spec"], self._description)
        progress = dict(state["progress"])
        accepted = progress.pop("accepted")
        self._progress = _Progress(**progress)
        samples = aligned if reuse.samples else self._nothing
        self._ingest.restore(state["ingest"], samples)
        self._feed = Feed(self.spec.signals, accepted - samples.accepted)
        self._feed.add(samples)
        if not reuse.model:
            self._progress.reason = None
        for piece in self._supervisor.restore(state, self._feed, keep=reuse.model):
            self._remember(piece)
        self._shed(self._progress.window_start, accepted)
        if reuse.tracker:
            self._tracker.restore(state["tracker"])
        if reuse.model:
            self._snapshot = state["model"]
        return reuse.notes

    def continue_from(self, version: int) -> None:
        """Number the next model above `version`, which was published before a store was lost or left."""
        self._progress.version = max(self._progress.version, version)

    def _accept(self, aligned: Aligned, now: float | None) -> Result:
        self._feed.add(aligned)
        messages = self._catch_up() if self._feed.ends_block(self._supervisor.block) else []
        if now is not None and abs(now - self._traced_at) >= _TRACE_SECONDS:
            self._traced_at = now
            if self.accepted > self._traced_count:
                self._catch_up()
                messages.append(self._trace_message())
        return aligned, messages

    def _catch_up(self) -> list[Message]:
        """Hand on the waiting samples. Only `_accept` can find a finished block, and so get messages."""
        messages = []
        for piece, ends_block in self._feed.take(self._supervisor.block):
            self._remember(piece)
            self._supervisor.add(piece)
            if ends_block:
                messages += self._supervisor.test()
                self._leave_change_behind(piece.end)
        return messages

    def _remember(self, piece: Piece) -> None:
        self._tracker.update(piece.rows)
        self._trace.add(piece)

    def _leave_change_behind(self, accepted: int) -> None:
        change = self._supervisor.changed_at
        if change > self._progress.window_start and accepted - change >= self._tracker.enough_samples:
            self._progress.window_start = change
            self._shed(change, accepted)

    def _shed(self, up_to: int, accepted: int) -> None:
        if accepted - up_to < self._tracker.size:
            self._tracker.keep_newest(accepted - up_to)
            self._tracker_state = None

    def _rebaseline(self) -> list[Message]:
        self._catch_up()
        self._tracker.rebaseline()
        self._tracker_state = None
        return self._supervisor.rebaseline(self.accepted, self._feed.time)

    def _conclude(self, reason: str | None) -> _Running:
        running, self._running = self._running, None
        if running is None:
            raise RuntimeError("no job is under way")
        self._progress.realized, self._progress.reason = running.accepted, reason
        return running

    def _trace_message(self) -> Message:
        self._traced_count = self.accepted
        model: Model | None = self._tracker.model
        signals = self.spec.signals
        return Message("trace", self._trace.payload(model, signals.outputs, len(signals.inputs)))

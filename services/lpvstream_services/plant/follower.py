"""Hands a plant's aligned samples to its learner, drift supervisor and trace, and joins those up."""

from typing import Any

from lpvstream import LpvstreamError
from lpvstream._internal.tracking import Job, Outcome
from lpvstream_services.plant.feed import Feed, Piece
from lpvstream_services.plant.ingest import Aligned
from lpvstream_services.plant.learner import Learner
from lpvstream_services.plant.messages import Message
from lpvstream_services.plant.prior import Prior
from lpvstream_services.plant.reuse import Reuse
from lpvstream_services.plant.spec import PlantSpec
from lpvstream_services.plant.supervisor import Supervisor
from lpvstream_services.plant.trace import Trace

_TRACE_SECONDS, _RAREST_TRACE = 5.0, 60.0  # a busy service has turns of over a second, and sends fewer
# The samples of a fast stream wait for the next `tend`, or for so long, since a test costs less in bulk.
_TEST_SECONDS = 0.9
_LEAST_SILENCE = 60.0  # seconds
_LONGEST_PAUSE = 10.0  # seconds between calls: in a longer one it was the service that was away


class Follower:
    def __init__(self, spec: PlantSpec) -> None:
        self._spec = spec
        self.learner = Learner(spec)
        self._feed = Feed(spec)
        self._supervisor = Supervisor(spec)
        self._trace = Trace(spec.signals)
        self._traced_at, self._traced_count = float("-inf"), 0
        self._turns = 0.0, 0.0  # the last two times between calls of `tend`
        self._tested_at = self._tended_at = float("-inf")
        self._silence, self._silent_at = 0.0, 0  # seconds for which `accepted` has had this value
        self._reports: list[Message] = []  # not yet handed out
        self._job_is_healthy = False  # whether its window holds nothing from before a rebaseline

    @property
    def accepted(self) -> int:
        return self._feed.accepted

    def start(self, prior: Prior | None) -> list[Message]:
        """Take the first model and the reference from `prior`, unless the restored state has had it."""
        if prior is None or prior.fingerprint == self._supervisor.standing.prior:
            return []
        try:
            rows = prior.rows(self._spec)
            model = self.learner.start_from(prior.first_model(self._spec), rows)
            snapshot = self.learner.snapshot or {}
            return [
                Message("model", snapshot),
                *self._supervisor.start_from(model, rows, prior.fingerprint),
            ]
        except LpvstreamError as error:
            raise LpvstreamError(
                f"plants.{self._spec.name}.baseline gives no drift reference: {error}"
            ) from None

    def accept(self, aligned: Aligned, now: float | None) -> list[Message]:
        self._feed.add(aligned)
        if now is None or self._feed.ends_block(self._supervisor.block):
            self._catch_up()
        elif abs(now - self._tested_at) >= _TEST_SECONDS:
            self._test_at(now)
        return self._news(now)

    def tend(self, aligned: Aligned, now: float) -> list[Message]:
        """As `accept`, for the periodic call: no sample waits beyond it."""
        self._feed.add(aligned)
        self._test_at(now)
        turn = abs(now - self._tended_at)
        self._note_silence(min(turn, _LONGEST_PAUSE))
        self._turns = self._turns[1], min(turn, _LONGEST_PAUSE) if turn < float("inf") else 0.0
        self._tended_at = now
        return self._news(now)

    def job(self, hurried: bool) -> Job:
        self._catch_up()
        healthy_from = self._supervisor.standing.healthy_from
        self._job_is_healthy = self.learner.progress.window_start >= healthy_from
        return self.learner.job(self.accepted, self._feed.time or 0.0, hurried)

    def finish(self, outcome: Outcome) -> list[Message]:
        messages, supervisor = self._take_reports(), self._supervisor
        model, moment = self.learner.finish(outcome)
        if model is None or (snapshot := self.learner.snapshot) is None:
            return messages
        messages.append(Message("model", snapshot))
        full = moment.full and moment.accepted - supervisor.standing.healthy_from >= self._spec.window
        if self._job_is_healthy and supervisor.wants_reference(self.learner.tracker.size, full):
            messages += supervisor.start(model, self.learner.tracker.window_rows(), full)
        self._traced_at = max(self._traced_at, self._tended_at)
        return [*messages, self._trace_message()]

    def rebaseline(self) -> list[Message]:
        messages, self._job_is_healthy = self._take_reports(), False
        self.learner.rebaseline()
        return messages + self._supervisor.rebaseline(self.accepted, self._feed.time)

    def status(self) -> dict[str, Any]:
        self._catch_up()
        return self.learner.status(self.accepted) | {
            "notice": self._supervisor.notice,
            "accepted": self.accepted,
            "time": self._feed.time,
        }

    def retained(self) -> list[Message]:
        self._catch_up()
        messages = [Message("model", self.learner.snapshot)] if self.learner.snapshot else []
        messages += self._supervisor.retained()
        return [*messages, self._trace_message()] if self.learner.tracker.size else messages

    def state(self) -> dict[str, Any]:
        self._catch_up()
        progress = {**vars(self.learner.progress), "accepted": self.accepted}
        return {"progress": progress, **self.learner.state(), **self._supervisor.state()}

    def restore(self, state: dict[str, Any], samples: Aligned, reuse: Reuse) -> None:
        accepted = state["progress"]["accepted"]
        self._feed = Feed(self._spec, accepted - samples.accepted)
        self._feed.add(samples)
        pieces = self._supervisor.restore(state, self._feed, keep=reuse.model)
        for piece in pieces:
            self._trace.add(piece)
        self.learner.restore(state, accepted, pieces, model=reuse.model, tracker=reuse.tracker)

    def _news(self, now: float | None) -> list[Message]:
        pause = min(_TRACE_SECONDS * max(min(self._turns), 1) ** 2, _RAREST_TRACE)
        if now is not None and abs(now - self._traced_at) >= pause:
            self._traced_at = now
            if self.accepted > self._traced_count:
                return [*self._take_reports(), self._trace_message()]
        reports, self._reports = self._reports, []
        return reports

    def _test_at(self, now: float) -> None:
        if self._feed.waiting:
            self._tested_at = now
            self._catch_up()

    def _catch_up(self) -> None:
        """Hand on the waiting samples."""
        for piece, ends_block in self._feed.take(self._supervisor.block):
            self._remember(piece)
            self._reports += self._supervisor.add(piece)
            if ends_block:
                self._reports += self._supervisor.end_block()
                self.learner.leave_behind(self._supervisor.changed_at, piece.end)

    def _take_reports(self) -> list[Message]:
        self._catch_up()
        reports, self._reports = self._reports, []
        return reports

    def _note_silence(self, elapsed: float) -> None:
        """Blocks are counted in samples, so with none the last report would stand for ever."""
        self._silence = self._silence + elapsed if self._silent_at == self.accepted else 0.0
        self._silent_at = self.accepted
        if self._silence > max(self._supervisor.block * self._spec.sample_time, _LEAST_SILENCE):
            self._reports += self._supervisor.fall_silent()

    def _remember(self, piece: Piece) -> None:
        self.learner.add(piece)
        self._trace.add(piece)

    def _trace_message(self) -> Message:
        self._traced_count, signals = self.accepted, self._spec.signals
        payload = self._trace.payload(self.learner.tracker.model, signals.outputs, len(signals.inputs))
        return Message("trace", payload)

"""Hands a plant's samples to its learner, drift supervisor and trace, and its models to the publisher."""

from dataclasses import replace
from typing import Any

import numpy as np

from lpvstream import LpvstreamError, Model
from lpvstream._internal.tracking import Job, Outcome
from lpvstream_services.plant import usability
from lpvstream_services.plant.feed import Feed
from lpvstream_services.plant.ingest import Aligned
from lpvstream_services.plant.learner import Learner
from lpvstream_services.plant.messages import Command, Message
from lpvstream_services.plant.prior import Prior
from lpvstream_services.plant.publisher import Publisher, StoredModels
from lpvstream_services.plant.reuse import Reuse, StoredState
from lpvstream_services.plant.spec import PlantSpec
from lpvstream_services.plant.supervisor import Supervisor
from lpvstream_services.plant.trace import Trace

_TRACE_SECONDS, _RAREST_TRACE = 5.0, 60.0  # a busy service has turns of over a second, and sends fewer
# The samples of a fast stream wait for the next `tend`, or for so long, since a test costs less in bulk.
_TEST_SECONDS = 0.9
_LEAST_SILENCE = 60.0  # seconds
_LONGEST_PAUSE = 10.0  # seconds between calls: in a longer one it was the service that was away
_UNPROVEN = "The configuration changed during an alarm, and the plant has not yet been found well again."


class Follower:
    def __init__(self, spec: PlantSpec) -> None:
        self._spec = spec
        self.learner = Learner(spec)
        self.publisher = Publisher(spec)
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

    @property
    def time(self) -> float | None:
        return self._feed.time

    def start(self, prior: Prior | None) -> list[Message]:
        """Take the first model and the reference from `prior`, unless the restored state has had it."""
        if prior is None or prior.fingerprint == self._supervisor.reference.prior:
            return []
        try:
            rows, first = prior.rows(self._spec), prior.first_model(self._spec)
            self.learner.start_from(first)
            first = _dated(first, None, self.accepted, self.accepted)
            model, message = self.publisher.offer(first, None, approved=prior.model is not None)
            return [message, *self._supervisor.start_from(model, rows, prior.fingerprint, self.accepted)]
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
        healthy_from = self._supervisor.reference.healthy_from
        self._job_is_healthy = self.learner.progress.window_start >= healthy_from
        return self.learner.job(self.accepted, self._feed.time or 0.0, hurried)

    def finish(self, outcome: Outcome) -> list[Message]:
        messages, supervisor = self._take_reports(), self._supervisor
        previous, start = self.learner.tracker.model, self.learner.finish(outcome)
        if outcome.model is None:
            return messages
        model, message = self.publisher.offer(
            _dated(outcome.model, start.time, start.first, start.accepted), previous
        )
        messages.append(message)
        full = start.full and start.accepted - supervisor.reference.healthy_from >= self._spec.window
        if self._job_is_healthy and supervisor.wants_reference(self.learner.tracker.size, full):
            messages += supervisor.start(model, self.learner.tracker.window_rows(), full)
        self._watch_for_further_change()
        self._traced_at = max(self._traced_at, self._tended_at)
        return [*messages, self._trace_message()]

    def obey(self, command: Command, stored: StoredModels) -> tuple[list[Message], str]:
        """What to publish, and what came of it in words. Raises LpvstreamError if it cannot be done."""
        self._catch_up()
        publisher = self.publisher
        match command.command:
            case "pin":
                messages = publisher.pin(command.version, stored)
                chosen = "The current model" if command.version is None else f"Version {command.version}"
                done = f"{chosen} is published as version {publisher.version}, and stays until `unpin`."
            case "unpin":
                messages, done = publisher.unpin(), "Tracking publishes its models."
                done += f" Its newest is version {publisher.version}." if messages else ""
            case "acknowledge":
                messages, done = self._supervisor.acknowledge(), "The alarm is acknowledged, and stands."
            case _:
                messages = self._rebaseline(self.accepted)
                done = "No alarm stands, and a drift reference is learned from the samples to come."
        return self._take_reports() + messages, done

    def status(self) -> dict[str, Any]:
        self._catch_up()
        model, candidate, unusable = self.publisher.model, self.publisher.candidate, self._unusable()
        return self.learner.status(self.accepted, has_model=bool(model or candidate)) | {
            "version": model and model.version,
            "pinned": model.version if model and self.publisher.pinned else None,
            "usable": unusable is None,
            "unusable": unusable,
            "notice": self._supervisor.notice,
            "accepted": self.accepted,
            "time": self._feed.time,
        }

    def retained(self) -> list[Message]:
        self._catch_up()
        messages = self.publisher.retained() + self._supervisor.retained()
        return [*messages, self._trace_message()] if self.learner.tracker.size else messages

    def state(self) -> dict[str, Any]:
        self._catch_up()
        progress = {**vars(self.learner.progress), **self.publisher.progress(), "accepted": self.accepted}
        return {
            "progress": progress,
            **self.publisher.state(),
            **self.learner.state(),
            **self._supervisor.state(),
        }

    def restore(self, reuse: Reuse) -> tuple[Aligned, list[Message]]:
        """Returns the samples that the window now rests on, and what must be published anew."""
        samples = self._take_up(reuse.for_model, reuse)
        if reuse.for_window is not reuse.for_model:
            roomier = Follower(self._spec)
            samples = roomier._take_up(reuse.for_window, reuse)
            self.learner = roomier.learner
        state = reuse.for_model.state if reuse.fits else None
        messages = self.publisher.restore(reuse.last.state["progress"], state)
        self._watch_for_further_change()
        return samples, messages

    def _take_up(self, stored_state: StoredState, reuse: Reuse) -> Aligned:
        """Go on from `stored_state`, through all that has happened under later configurations."""
        spec, supervisor = self._spec, self._supervisor
        state, parts = stored_state.state_for(spec), [stored_state.samples_for(spec)]
        self._feed = Feed(spec, stored_state.accepted - parts[0].accepted)
        self._feed.add(parts[0])
        batches = supervisor.restore(state, self._feed, keep=reuse.fits)
        for batch in batches:
            self._trace.add(batch)
        tracker = reuse.fits and not stored_state.changed_choices(spec)
        self.learner.restore(state, stored_state.accepted, batches, model=reuse.fits, tracker=tracker)
        drift = reuse.last.state["drift"]
        if drift["healthy_from"] > supervisor.reference.healthy_from:
            self._rebaseline(drift["healthy_from"])
        if stored_state is not reuse.last or not reuse.fits:
            supervisor.inherit(drift["report"])
        parts += [self._replay(later) for later in reuse.after(stored_state)]
        self._reports = []
        return Aligned.joined(parts)

    def _replay(self, later: StoredState) -> Aligned:
        """Take the samples that are new in `later`, and return them."""
        (times, table), missed = later.samples_for(self._spec), later.accepted - self.accepted
        usable = np.flatnonzero(np.isfinite(table).all(axis=1))
        if len(usable) > missed:
            new = Aligned(times[usable[-missed - 1] + 1 :], table[usable[-missed - 1] + 1 :])
        else:
            if later.changed_at > self.accepted:  # the window cannot count back across samples that are lost
                self.learner.tracker.keep_newest(0)
            self._feed.skip(missed - len(usable))
            gap = (self._feed.time or 0.0) + self._spec.sample_time
            new = Aligned(np.append(gap, times), np.vstack([np.full(table.shape[1], np.nan), table]))
        self._feed.add(new)
        self._catch_up()
        return new

    def _rebaseline(self, accepted: int) -> list[Message]:
        self._job_is_healthy = False
        self.learner.rebaseline()
        return self._supervisor.rebaseline(accepted, self._feed.time)

    def _watch_for_further_change(self) -> None:
        newest, tracker = self.publisher.candidate or self.publisher.model, self.learner.tracker
        if newest and not self._outdated(newest):
            self._supervisor.watch_for_further_change(newest, tracker.size, tracker.window_rows)

    def _outdated(self, model: Model) -> bool:
        span = usability.sample_span(model, self.accepted, self._feed.time)
        return self._supervisor.further_change.alarm or not self._supervisor.changes.unchanged_since(*span)

    def _unusable(self) -> str | None:
        model, candidate = self.publisher.model, self.publisher.candidate
        if model is None:
            return (
                f"Version {candidate.version} waits for approval." if candidate else "There is no model yet."
            )
        if self._supervisor.reference.unproven:
            return _UNPROVEN
        if self._outdated(model):
            return "The plant has changed since the samples that this model was fitted to."
        return usability.poor(model) or usability.outside(model, self._trace.scheduling(model))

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
        for batch, ends_block in self._feed.take(self._supervisor.block):
            self.learner.add(batch)
            self._trace.add(batch)
            self._reports += self._supervisor.add(batch)
            if ends_block:
                self._reports += self._supervisor.end_block()
                self.learner.leave_behind(self._supervisor.changed_at, batch.end)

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

    def _trace_message(self) -> Message:
        self._traced_count = self.accepted
        return Message("trace", self._trace.payload(self.publisher.model or self.publisher.candidate))


def _dated(model: Model, time: float | None, first: int, last: int) -> Model:
    """With the counts between which its samples lie. Whenever it is pinned, they tell if it still holds."""
    return replace(model, time=time, quality={**model.quality, "accepted": [first, last]})

"""One plant inside the service: its pipeline, kept in step with the store and the broker."""

import contextlib
import functools
import itertools
import logging
import math
import operator
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from lpvstream_services.payloads.decoding import PayloadError, decode
from lpvstream_services.plant import Message, PlantSpec
from lpvstream_services.plant.ingest import Aligned
from lpvstream_services.plant.messages import RESULT
from lpvstream_services.service.intake import size_of
from lpvstream_services.service.ledger import Ledger
from lpvstream_services.service.outlet import Outlet
from lpvstream_services.service.writer import Writer
from lpvstream_services.store import Checkpoint, Entry, history

if TYPE_CHECKING:
    from lpvstream._internal.tracking import Job, Outcome
    from lpvstream_services.plant.prior import Prior

_log = logging.getLogger(__name__)

_LINES_PER_MINUTE = 20  # about bad payloads and faults, for each plant
_FAULT_SHOWN = 600.0  # seconds
_QUICK = 0.5  # seconds between two messages, below which they wait for the next `tend`
_BUSY = 0.02  # seconds on the way to the plant, above which the service is busy and a message waits too
_INBOX_BYTES = 128_000
_TOPIC = operator.attrgetter("topic")


class Plant:
    """A model, a drift event or a finished realization is held back until its checkpoint is on disk.

    So no restart can take back a version. Everything else follows from the journal, and goes out at once.
    A fault in the pipeline is logged and shown in the status, and goes no further.
    """

    def __init__(self, spec: PlantSpec, outlet: Outlet, writer: Writer, prior: "Prior | None") -> None:
        self._spec, self._outlet, self._writer = spec, outlet, writer
        self.start_afresh()
        self.name, self.topics, self.model_topic = spec.name, self.pipeline.topics, spec.topic("model/json")
        self._inbox: list[Entry] = []
        self._inbox_bytes, self._last_arrival = 0, -math.inf
        self._held: list[Message] | None = None  # waiting for the next checkpoint
        self._in_commit: list[Message] | None = None  # waiting for the checkpoint being written
        self._status: dict[str, Any] = {}  # the newest that a restart would not take back
        self._status_in_commit: dict[str, Any] = {}
        self._fault, self._fault_at = "", -math.inf
        self._minute, self._lines = -math.inf, 0
        self.fingerprint = prior.fingerprint if prior else None  # of its `baseline` and `model` files
        self._prior = prior
        self._retired = False
        self._postponed: Callable[[], None] | None = None  # the end of a realization, since it retired

    def start_afresh(self) -> None:
        """Forget all that was restored or learned."""
        from lpvstream_services.plant import Pipeline

        self.pipeline, self.ledger = Pipeline(self._spec), Ledger(self._spec)
        self.pipeline.stored_models = functools.partial(
            history.snapshot, self._writer.store.path, self._spec.name
        )

    def receive(self, entry: Entry, busy: bool = False) -> bool:
        """Returns whether the pipeline has had it. A quick stream, or a busy service, takes them together."""
        if entry.number <= self.ledger.position:
            return False  # the checkpoint has it
        self._inbox.append(entry)
        self._inbox_bytes += size_of(entry)
        pause, self._last_arrival = entry.arrival - self._last_arrival, entry.arrival
        waits = busy or pause < _QUICK or time.time() - entry.arrival > _BUSY
        if waits and self._inbox_bytes < _INBOX_BYTES:
            return False
        self.catch_up()
        return True

    def catch_up(self) -> None:
        """Give the pipeline the messages that wait."""
        inbox, self._inbox, self._inbox_bytes = self._inbox, [], 0
        marks = self._writer.store.marks
        for topic, group in itertools.groupby(inbox, _TOPIC):
            entries = list(group)
            marks.reading = entries[0].number, entries[-1].number
            if len(entries) == 1 or topic == self.model_topic or not self._take_together(entries):
                for entry in entries:
                    marks.reading = entry.number, entry.number
                    with self._contained():
                        self._take(entry)
            marks.reading = 0, 0
            self.ledger.note_entries(entries)

    def _take_together(self, entries: list[Entry]) -> bool:
        last = entries[-1]
        with self._contained():
            result = self.pipeline.receive_together(last.topic, [e.payload for e in entries], last.arrival)
            if result is None:
                return False
            self._pass_on(*result)
        return True

    def _take(self, entry: Entry) -> None:
        if entry.topic == self.model_topic:
            self._continue_versions(entry.payload)
            return
        rejected = self.pipeline.rejected
        aligned, messages = self.pipeline.receive(entry.topic, entry.payload, entry.arrival, entry.retained)
        self._pass_on(aligned, messages)
        if messages and messages[-1].suffix == RESULT and messages[-1].payload["done"] and self._may_log():
            _log.info("%s: %s", self.name, messages[-1].payload["result"])
        if self.pipeline.rejected != rejected and self._may_log():
            when = " before the restart" if entry.number <= self._writer.intake.recovered else ""
            cause = self.pipeline.last_rejection
            _log.warning("%s: skipped a payload on %r%s: %s", self.name, entry.topic, when, cause)

    def _pass_on(self, aligned: Aligned, messages: list[Message]) -> None:
        self.ledger.note_samples(aligned)
        self._emit(messages)

    def tend(self, now: float | None, problem: str | None) -> None:
        """The periodic work. `now` is None while late values may still be on their way."""
        if self._retired:
            return
        self.catch_up()
        try:
            if now is not None:
                self._pass_on(*self.pipeline.flush(now))
                for request in self.pipeline.take_requests():
                    self._outlet.request(*request)
            if self.ledger.overdue:
                self._writer.save(self)
            holding = self.saving
            if not holding:
                self._status = self.pipeline.status()
            self._outlet.send_withheld()
            self._report(problem)
            if self._outlet.behind and not holding:
                self._outlet.republish(self.pipeline.retained())
        except Exception as error:
            self._note_fault(error)
            self._report(problem)

    def take_prior(self) -> None:
        """Call between restoring and `begin`. It may fit a model, or raise for a baseline that is unfit."""
        prior, self._prior = self._prior, None
        for message in self.pipeline.start(prior):
            self.ledger.note_message(message)

    def begin(self) -> None:
        """Take the restored state as the first to show."""
        retained = [message for message in self.pipeline.retained() if message.suffix != "status"]
        if self.ledger.events:  # a model from its files or an earlier configuration, which is not on disk yet
            self._hold()
            self._held = retained
            return
        self._status = self.pipeline.status()
        self._outlet.publish(retained)

    def retire(self) -> None:
        """Take no further part, but for a last checkpoint."""
        self.catch_up()
        self._hold()
        self._retired = True

    def resume(self) -> None:
        self._retired = False
        postponed, self._postponed = self._postponed, None
        if postponed:
            postponed()

    @property
    def saving(self) -> bool:
        return self._held is not None or self._in_commit is not None

    @property
    def due(self) -> bool:
        return self.pipeline.due and not self._retired

    def job(self, hurried: bool) -> "Job":
        return self.pipeline.job(hurried)

    def finish(self, outcome: "Outcome") -> None:
        if self._retired:
            self._postponed = functools.partial(self.finish, outcome)
            return
        messages = self.pipeline.finish(outcome)
        self._hold()
        self._emit(messages)

    def fail(self, reason: str) -> None:
        if self._retired:
            self._postponed = functools.partial(self.fail, reason)
            return
        with self._contained():  # if the failure was in `finish`, that has concluded it
            self.pipeline.fail(f"The realization failed: {reason}")
        self._hold()

    @property
    def first_unsaved(self) -> int:
        return self.ledger.first_unsaved or (self._inbox[0].number if self._inbox else 0)

    def checkpoint(self) -> Checkpoint | None:
        """For the writer, which calls `saved` once it is on disk."""
        try:
            self._status_in_commit = self.pipeline.status()
            checkpoint = self.ledger.close(self.pipeline.state())
        except Exception as error:
            self._note_fault(error)
            self.ledger.close({})  # or it would hold the journal, and memory, for ever
            self._held = None
            return None
        self._in_commit, self._held = self._held, None
        return checkpoint

    def saved(self) -> None:
        if self._in_commit is None:
            return
        messages, self._in_commit, self._status = self._in_commit, None, self._status_in_commit
        with self._contained():
            self._outlet.publish(messages)
            self._report(None)

    def _emit(self, messages: list[Message]) -> None:
        if not messages:
            return
        for message in messages:
            self.ledger.note_message(message)
        if self.ledger.events:
            self._hold()
        if self._held is not None:
            self._held += messages
        elif self._in_commit is not None:  # they need no checkpoint, but must not overtake those that do
            self._in_commit += messages
        else:
            self._outlet.publish(messages)

    def _hold(self) -> None:
        self._held = self._held or []
        self.ledger.note_change()
        self._writer.save(self)

    def _report(self, problem: str | None) -> None:
        if self._status:
            reason = problem or (self._fault if time.monotonic() - self._fault_at < _FAULT_SHOWN else None)
            self._outlet.report(self._status, reason)

    def _continue_versions(self, payload: bytes) -> None:
        with contextlib.suppress(PayloadError, TypeError, KeyError):
            version = decode(payload)["version"]
            if type(version) is int and version < 2**53:
                self.pipeline.continue_from(version)

    @contextlib.contextmanager
    def _contained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._note_fault(error)

    def _note_fault(self, error: Exception) -> None:
        self._fault = f"An internal error, of which the log has the details: {type(error).__name__}: {error}"
        self._fault_at = time.monotonic()
        if self._may_log():
            _log.error("%s: an internal error. The other plants go on.", self.name, exc_info=error)

    def _may_log(self) -> bool:
        if time.monotonic() - self._minute >= 60:
            self._minute, self._lines = time.monotonic(), 0
        self._lines += 1
        if self._lines == _LINES_PER_MINUTE + 1:
            _log.warning("%s: no more of these this minute. The status still counts them.", self.name)
        return self._lines <= _LINES_PER_MINUTE

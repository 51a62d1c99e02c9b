"""One plant as its callers see it: payloads on topics in, messages out."""

from typing import Any, NamedTuple

import numpy as np

from lpvstream import LpvstreamError
from lpvstream._internal.tracking import Job, Outcome
from lpvstream_services.plant.follower import Follower
from lpvstream_services.plant.ingest import Aligned, Ingest
from lpvstream_services.plant.messages import RESULT, Command, Message, parse_command
from lpvstream_services.plant.prior import Prior
from lpvstream_services.plant.publisher import StoredModels
from lpvstream_services.plant.reuse import Reuse, StoredSamples, describe
from lpvstream_services.plant.spec import PlantSpec

_MAX_REJECTION_LENGTH = 300

Result = tuple[Aligned, list[Message]]


class Restored(NamedTuple):
    notes: list[str]  # on what a changed configuration means for the state
    samples: Aligned | None  # to store in place of the plant's, if they are others now
    messages: list[Message]  # models that have a new version


class Pipeline:
    """Serves `serve`, `backtest` and the tests alike. The caller owns the clock, store and executor."""

    def __init__(self, spec: PlantSpec) -> None:
        self.spec = spec
        self.rejected = 0
        self.last_rejection: str | None = None
        self.stored_models: StoredModels = lambda _: None  # where `pin` looks
        self._result: dict[str, Any] | None = None  # of the last command
        self._shelved: list[dict[str, Any]] = []
        self._command_topic = spec.topic("command")
        self._ingest = Ingest(
            spec.ingest.with_outputs(spec.signals.outputs, spec.options.feedthrough is not False),
            spec.topic("samples"),
        )
        self._follower = Follower(spec)
        self._description = describe(spec)
        self._nothing = Aligned.empty(len(spec.channels))

    @property
    def topics(self) -> tuple[str, ...]:
        """The MQTT filters to subscribe to."""
        return (*self._ingest.topics, self._command_topic)

    @property
    def accepted(self) -> int:
        return self._follower.accepted

    def start(self, prior: Prior | None) -> list[Message]:
        """Take what the plant's `baseline` and `model` files hold. Call it once, after any `restore`."""
        return self._follower.start(prior)

    def receive(self, topic: str, payload: bytes, now: float, retained: bool = False) -> Result:
        """The samples to store, and the messages to publish. A bad payload is only counted."""
        try:
            if topic == self._command_topic:
                return self._nothing, self._obey(parse_command(payload, retained))
            aligned = self._ingest.receive(topic, payload, now, retained)
        except LpvstreamError as error:
            self._reject(error)
            return self._nothing, []
        return aligned, self._follower.accept(aligned, now)

    def receive_together(self, topic: str, payloads: list[bytes], now: float) -> Result | None:
        """As `receive` for each in turn, at less cost. None where they must be taken one by one."""
        aligned = None if topic == self._command_topic else self._ingest.receive_together(payloads)
        return None if aligned is None else (aligned, self._follower.accept(aligned, now))

    def receive_table(self, times: np.ndarray, table: np.ndarray) -> Result:
        """As `receive`, for decoded rows with the columns of `spec.channels`."""
        aligned = self._ingest.receive_table(times, table)
        return aligned, self._follower.accept(aligned, None)

    def flush(self, now: float) -> Result:
        """Give up on late values that have been waited for long enough, and test the samples that wait."""
        aligned = self._ingest.flush(now)
        return aligned, self._follower.tend(aligned, now)

    def take_requests(self) -> list[tuple[str, bytes]]:
        """Topics and payloads to send to the plant's sources, once and at QoS 0."""
        return self._ingest.take_requests()

    @property
    def until_due(self) -> int:
        return self.spec.realize_every - self.accepted % self.spec.realize_every

    @property
    def due(self) -> bool:
        return self._follower.learner.due(self.accepted)

    def job(self, hurried: bool = False) -> Job:
        """A realization on the newest samples. Answer it with `finish` or `fail`."""
        return self._follower.job(hurried)

    def finish(self, outcome: Outcome) -> list[Message]:
        return self._follower.finish(outcome)

    def fail(self, reason: str) -> None:
        """The job raised. It counts as finished, so that it is not retried before new samples come."""
        self._follower.learner.conclude(reason)

    def continue_from(self, version: int) -> None:
        """Number the next model above `version`, which was published before a store was lost or left."""
        publisher = self._follower.publisher
        publisher.version = max(publisher.version, version)

    def status(self) -> dict[str, Any]:
        status, counts = self._follower.status(), self._ingest.status()
        return status | {
            **counts,
            "notice": counts["notice"] or status["notice"],
            "rejected": self.rejected,
            "last_rejection": self.last_rejection,
            "sample_time": self.spec.sample_time,
        }

    def retained(self) -> list[Message]:
        """Everything to publish again on a new connection. The status comes last."""
        result = [Message(RESULT, self._result)] if self._result else []
        return [*self._follower.retained(), *result, Message("status", self.status())]

    def state(self) -> dict[str, Any]:
        """What `restore` needs besides the samples. A large part that did not change is the same object."""
        state = self._follower.state()
        state["progress"] |= {"rejected": self.rejected, "last_rejection": self.last_rejection}
        return {
            "spec": self._description,
            "ingest": self._ingest.state(),
            "command": self._result,
            "shelved": self._shelved,
            **state,
        }

    def restore(self, state: dict[str, Any], stored: StoredSamples) -> Restored:
        """Resume a new pipeline. `stored` gives the newest samples up to the moment of `state`."""
        reuse = Reuse(self.spec, state, stored)
        self.rejected, self.last_rejection = (
            state["progress"][key] for key in ("rejected", "last_rejection")
        )
        self._result, self._shelved = state.get("command"), reuse.shelved()
        samples, messages = self._follower.restore(reuse)
        self._ingest.restore(state["ingest"], samples)
        return Restored(reuse.notes(), None if reuse.keeps_log else samples, messages)

    def _obey(self, command: Command) -> list[Message]:
        try:
            (messages, words), done = self._follower.obey(command, self.stored_models), True
        except LpvstreamError as error:
            self._reject(error)
            messages, words, done = [], str(error), False
        self._result = command._asdict() | {"time": self._follower.time, "done": done, "result": words}
        return [*messages, Message(RESULT, self._result)]

    def _reject(self, error: LpvstreamError) -> None:
        self.rejected += 1
        self.last_rejection = str(error)[:_MAX_REJECTION_LENGTH]

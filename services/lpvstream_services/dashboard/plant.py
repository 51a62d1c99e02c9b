"""What the dashboard remembers of one plant."""

from collections import deque
from typing import NamedTuple

from lpvstream_services.dashboard import messages
from lpvstream_services.dashboard.history import ModelSummary
from lpvstream_services.dashboard.messages import Json
from lpvstream_services.dashboard.models import read_model

TOPICS = ("status", "drift", "model/json", "candidate", "reference", "trace")

_TESTS_KEPT = 1000
_MODELS_KEPT = 500
_EVENTS_KEPT = 50

_LEAST_PATIENCE = 30.0  # seconds
_PATIENCE_IN_PAUSES = 3


class DriftTest(NamedTuple):
    time: float
    statistic: float | None
    threshold: float | None
    state: str
    watching: bool
    tested: float | None  # samples

    @property
    def rank(self) -> tuple[float, bool]:
        """Word that the samples have stopped comes after the test of the same time, which stays true."""
        return self.time, not self.watching


class Plant:
    """The newest message on each topic, and a bounded history of models and drift tests."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.drift: Json | None = None
        self.payloads: dict[str, bytes] = {}  # by topic; the large ones are decoded when a page asks
        self.models: deque[ModelSummary] = deque(maxlen=_MODELS_KEPT)
        self.tests: deque[DriftTest] = deque(maxlen=_TESTS_KEPT)
        self.events: deque[Json] = deque(maxlen=_EVENTS_KEPT)
        self.unwatched_since: float | None = None  # on the plant's clock
        self.candidate_version: float | None = None
        self._status: Json | None = None
        self._accepted: float | None = None
        self._last_arrival: float | None = None
        self._pauses: deque[float] = deque(maxlen=9)

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        """Raises ValueError, and changes nothing, if a status, drift or model cannot be read."""
        if payload == self.payloads.get(topic):
            return  # a retained message, delivered again after a reconnection
        if topic == "status":
            self._note_status(messages.decode(payload), now)
        elif topic == "drift":
            self._note_test(messages.read_drift(messages.decode(payload)))
        elif topic == "model/json":
            self._note_model(messages.decode(payload))
        elif topic == "candidate":
            self.candidate_version = messages.number(messages.decode(payload).get("version"))
        self.payloads[topic] = payload

    def recall(self, payload: bytes) -> None:
        """Take a stored drift event. The tests around it were not stored, so it is not drawn as one."""
        event = messages.decode(payload)
        if self.events and "ended" in event:
            self._note_event(messages.read_drift(messages.fields(event["ended"])))
        self._note_event(messages.read_drift(event))

    def clear(self, topic: str) -> None:
        """The retained message on `topic` was deleted."""
        self.payloads.pop(topic, None)
        if topic == "status":
            self._status = None
        elif topic == "drift":
            self.drift = None
        elif topic == "candidate":
            self.candidate_version = None

    @property
    def status(self) -> Json | None:
        """Read when it is asked for: a large fleet's come much more often than that."""
        if self._status is None and "status" in self.payloads:
            self._status = messages.read_status(messages.decode(self.payloads["status"]))
        return self._status

    @property
    def model(self) -> ModelSummary | None:
        """The current one, if there is one."""
        return self.models[-1] if "model/json" in self.payloads else None

    def silence(self, now: float) -> float | None:
        """Seconds since a sample was last accepted."""
        return None if self._last_arrival is None else max(now - self._last_arrival, 0.0)

    def is_stale(self, now: float) -> bool:
        """Whether the silence is long for this plant, which may send a block every few minutes."""
        sample_time = (self.status or {}).get("sample_time") or 0.0
        usual_pause = sorted(self._pauses)[(len(self._pauses) - 1) // 2] if self._pauses else 0.0
        patience = max(_LEAST_PATIENCE, _PATIENCE_IN_PAUSES * max(usual_pause, sample_time))
        return (self.silence(now) or 0.0) > patience

    @property
    def is_overdue(self) -> bool:
        """Whether the service has repeated its last test, to say that no samples came for the next."""
        return len(self.tests) > 1 and self.tests[-1].time == self.tests[-2].time

    def model_age(self, now: float) -> float | None:
        """Seconds since the model's last sample. The plant's clock need not agree with ours."""
        newest = (self.status or {}).get("time")
        if self.model is None or self.model.time is None or newest is None:
            return None
        return max(newest - self.model.time, 0.0) + (self.silence(now) or 0.0)

    def _note_status(self, message: Json, now: float) -> None:
        if not messages.text(message.get("state")):
            raise ValueError("it has no state")
        accepted, updated = messages.number(message.get("accepted")), messages.number(message.get("updated"))
        if "status" not in self.payloads or self._last_arrival is None:
            # The first status may be an old retained one, so it is dated by its own stamp.
            self._last_arrival = min(updated or now, now) if accepted else None
        elif accepted != self._accepted:
            self._pauses.append(now - self._last_arrival)
            self._last_arrival = now
        self._status, self._accepted = None, accepted

    def _note_test(self, drift: Json) -> None:
        if drift["watching"]:
            self.unwatched_since = None
        elif self.unwatched_since is None:
            self.unwatched_since = drift["time"]
        self.drift = drift
        if drift["time"] is None:
            return
        test = DriftTest(*(drift[key] for key in DriftTest._fields))
        # Time runs backwards when a clock is reset or a record is replayed; the newer account wins.
        while self.tests and self.tests[-1].rank >= test.rank:
            self.tests.pop()
        self.tests.append(test)
        self._note_event(drift)

    def _note_event(self, drift: Json) -> None:
        if drift["time"] is None:
            return
        if not self.events or any(self.events[-1][key] != drift[key] for key in ("state", "cause")):
            self.events.append(drift)
        else:  # the size and the onset are known better with every test
            self.events[-1] = drift | {"time": self.events[-1]["time"]}

    def _note_model(self, snapshot: Json) -> None:
        model = ModelSummary.of(read_model(snapshot), self.model)
        while self.models and (self.models[-1].version or 0) >= (model.version or 0):
            self.models.pop()
        self.models.append(model)

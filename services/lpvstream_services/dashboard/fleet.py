"""Every plant and service that the published topics tell of."""

import logging
import time
from collections.abc import Callable

from lpvstream_services.dashboard import messages
from lpvstream_services.dashboard.condition import Condition, unwatched_reason, worst_condition
from lpvstream_services.dashboard.plant import TOPICS, Plant

_log = logging.getLogger(__name__)

_ROOT = "lpvstream"
_SERVICES = "_service"

# Never `samples`: the dashboard of a large fleet would receive all of its data.
SUBSCRIPTIONS = (f"{_ROOT}/{_SERVICES}/+", *(f"{_ROOT}/+/{topic}" for topic in TOPICS))


class Fleet:
    """Feed it messages from the event loop that serves the pages. `clock` gives Unix time."""

    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self.clock = clock
        self.connected: bool | None = None  # None while the service starts
        self.plants: dict[str, Plant] = {}
        self.services: dict[str, bool] = {}  # whether each is online

    def set_connected(self, connected: bool) -> None:
        """Say whether the broker is reachable, and so whether the pages are current."""
        self.connected = connected

    def receive(self, topic: str, payload: bytes) -> None:
        """Take one published message. Other topics are ignored, and bad payloads logged and skipped."""
        root, name, suffix = [*topic.split("/", 2), "", ""][:3]
        if root != _ROOT or not name:
            return
        try:
            if name == _SERVICES:
                self._note_presence(suffix, payload)
            elif suffix in TOPICS:
                self._note_plant(name, suffix, payload)
        except ValueError as error:
            _log.warning("The dashboard skipped a message on %r: %s", topic, error)

    def recall(self, name: str, payload: bytes) -> None:
        """Take one of a plant's stored drift events, oldest first."""
        try:
            self.plants.setdefault(name, Plant(name)).recall(payload)
        except ValueError as error:
            _log.warning("The dashboard skipped a stored drift event of %r: %s", name, error)

    def is_silent(self, plant: Plant) -> bool:
        return not self._service_is_online(plant) or plant.is_stale(self.clock()) or plant.is_overdue

    def condition(self, plant: Plant) -> Condition:
        return worst_condition(plant, self._service_is_online(plant), self.clock())

    def unwatched_reason(self, plant: Plant) -> str | None:
        return unwatched_reason(plant, self._service_is_online(plant), self.clock())

    def unusable_reason(self, plant: Plant) -> str | None:
        """Why a controller may not rely on the model. The last status stays retained, however old it is."""
        status = plant.status or {}
        if not self._service_is_online(plant):
            return "Its service is offline."
        return None if status.get("usable") else status.get("unusable") or "Its service has not said."

    def _service_is_online(self, plant: Plant) -> bool:
        return self.services.get((plant.status or {}).get("service") or "", True)

    def _note_presence(self, service: str, payload: bytes) -> None:
        if payload:
            self.services[service] = messages.decode(payload).get("state") == "online"
        else:
            self.services.pop(service, None)

    def _note_plant(self, name: str, topic: str, payload: bytes) -> None:
        plant = self.plants.get(name) or Plant(name)
        if payload:
            plant.receive(topic, payload, self.clock())
        else:
            plant.clear(topic)
        if plant.payloads:
            self.plants[name] = plant
        else:
            self.plants.pop(name, None)

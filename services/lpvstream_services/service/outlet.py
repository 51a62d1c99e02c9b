"""One plant's outgoing messages: to the broker, and to the dashboard inside the service."""

import json
import time
from collections.abc import Iterable
from typing import Any

import msgpack
import orjson

from lpvstream_services.dashboard import Fleet
from lpvstream_services.plant import Message, PlantSpec
from lpvstream_services.service.link import Link


def to_json(payload: dict[str, Any]) -> bytes:
    try:
        return orjson.dumps(payload)
    except TypeError:  # such as half of a surrogate pair, quoted from a bad payload
        return json.dumps(payload, separators=(",", ":"), allow_nan=False).encode()


class Outlet:
    """Keeps only each topic's newest message while the broker is behind.

    What it misses between connections is made up for by publishing all retained topics again.
    """

    def __init__(self, spec: PlantSpec, link: Link, fleet: Fleet) -> None:
        self._spec, self._link, self._fleet = spec, link, fleet
        self._in_step_with: object = None  # the connection that has had every retained topic
        self._status: dict[str, Any] = {}
        self._updated = 0.0
        self._withheld: dict[str, tuple[bytes, bool]] = {}  # by topic, oldest first

    @property
    def behind(self) -> bool:
        """Whether to `republish` now. A new connection may be to a broker that forgot everything."""
        return self._link.open and self._in_step_with is not self._link.client

    def request(self, topic: str, payload: bytes) -> None:
        self._link.request(topic, payload)

    def republish(self, messages: Iterable[Message]) -> None:
        self._in_step_with, self._withheld = self._link.client, {}
        self.publish(message for message in messages if message.suffix != "status")
        if self._status:
            self._send_status()

    def publish(self, messages: Iterable[Message]) -> None:
        for suffix, payload, retained in messages:
            if suffix == "model":
                self._send("model", msgpack.packb(payload), retained)
                self._send("model/json", to_json(payload), retained)
            else:
                self._send(suffix, to_json(payload) if payload else b"", retained)

    def report(self, status: dict[str, Any], trouble: str | None) -> None:
        """Publish `status` if it is news. `trouble` replaces its reason, and waits for no model."""
        if notice := self._link.notice(self._spec.topic("")):
            status = status | {"notice": notice}
        if trouble:
            status = status | {"reason": trouble}
        if status != self._status:
            self._status, self._updated = status, time.time()
            self._send_status(urgent=bool(trouble))

    def _send_status(self, urgent: bool = False) -> None:
        status = self._status | {"service": self._link.identity, "updated": self._updated}
        self._send("status", to_json(status), urgent=urgent)

    def _send(self, suffix: str, payload: bytes, retained: bool = True, urgent: bool = False) -> None:
        topic = self._spec.topic(suffix)
        self._fleet.receive(topic, payload)
        self._withheld.pop(topic, None)
        if self._link.client and self._in_step_with is self._link.client:
            self._withheld[topic] = payload, retained
            self.send_withheld()
        elif urgent and self._link.open:
            self._link.send(topic, payload, retained)

    def send_withheld(self) -> None:
        """In order, so that no status overtakes its model."""
        if self._withheld and self._link.open and self._in_step_with is self._link.client:
            withheld, self._withheld = self._withheld, {}
            for topic, (payload, retained) in withheld.items():
                self._link.send(topic, payload, retained)

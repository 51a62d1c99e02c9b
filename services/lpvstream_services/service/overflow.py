"""Finding out whether the broker's queue for the service was full. Mosquitto then drops without a word."""

import asyncio
import logging
import math
import secrets
import time

from lpvstream_services.mqtt import BrokerSettings
from lpvstream_services.mqtt.client import ManualClient
from lpvstream_services.mqtt.inflow import Publication
from lpvstream_services.mqtt.terms import Terms, publish_apart

_log = logging.getLogger(__name__)

_SHORTEST_FULL_QUEUE = 100  # messages. A broker that sends its queue among live messages shows fewer
_ASKED_AFTER = [0.25 * 2**k for k in range(12)]  # seconds
_SHOWN = 3600.0  # seconds
_NOTICE = (
    "The broker's queue for the service was full while it was away, so later messages were dropped. "
    "In Mosquitto, raise max_queued_messages to the message rate times the longest outage."
)


class OverflowProbe:
    """Joins the end of the queue just before the service connects.

    If a message sent after connecting comes back and that one has not, the queue had no room for it.
    """

    def __init__(self, topic: str) -> None:
        self.topic = topic
        self._awaited: bytes | None = None
        self._ahead = 0  # messages since connecting
        self._found_at = -math.inf

    @property
    def notice(self) -> str | None:
        return _NOTICE if time.monotonic() - self._found_at < _SHOWN else None

    async def join_queue(self, settings: BrokerSettings, identity: str, terms: Terms) -> None:
        token = secrets.token_hex(8).encode()
        self._ahead = 0
        self._awaited = token if await publish_apart(settings, identity, terms, self.topic, token) else None

    async def follow_up(self, client: ManualClient) -> None:
        for pause in _ASKED_AFTER:  # as the queue may still be full
            await asyncio.sleep(pause)
            if not (self._awaited and client.session_present):
                return
            client.send(self.topic, b"after " + self._awaited, 1, False)

    def takes(self, message: Publication) -> bool:
        if message.topic != self.topic:
            self._ahead += 1
            return False
        if self._awaited and message.payload.endswith(self._awaited):
            if message.payload != self._awaited and self._ahead >= _SHORTEST_FULL_QUEUE:
                self._found_at = time.monotonic()
                _log.error("%s", _NOTICE)
            self._awaited = None
        return True

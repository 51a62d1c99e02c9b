"""Finding a broker's limit on size, which MQTT 3.1.1 does not state.

Past it, some brokers close the connection. Others acknowledge the message, and drop it.
"""

import asyncio
import logging
import math
import time

from lpvstream_services.mqtt.client import ManualClient
from lpvstream_services.mqtt.inflow import Publication

_log = logging.getLogger(__name__)

_ALWAYS_TAKEN = 1000  # bytes
_CLOSURES_BELIEVED = 3
_LIMIT_KEPT = 3600.0  # seconds, after which the broker gets another chance
_CHECK_EVERY, _RECHECK_AFTER, _ECHO_WAIT = 1.0, 60.0, 30.0  # seconds
_REMEDY = "Raise the broker's limit on message size, or set compact = true for a plant with dead time."


class Sizes:
    """`troubles` says, by topic, why its newest payload has not reached the broker."""

    def __init__(self) -> None:
        self.troubles: dict[str, str] = {}
        self._limit, self._limit_found = math.inf, 0.0
        self._acknowledged = self._proven = _ALWAYS_TAKEN
        self._closures = 0
        self._unproven: dict[
            str, bytes
        ] = {}  # the newest retained payloads that are larger than any read back
        self._missed: dict[str, float] = {}  # when each was last found missing
        self._echoes: dict[str, bytes | None] = {}

    def admits(self, client: ManualClient, topic: str, payload: bytes, retain: bool) -> bool:
        size = len(payload)
        if time.monotonic() - self._limit_found > _LIMIT_KEPT:
            self._limit = math.inf
        self._unproven.pop(topic, None)
        if size >= self._limit:
            self._note(
                topic, f"{topic} is not published: the broker closes the connection at its {size:,} bytes."
            )
        elif size > client.room_on(topic):
            self._note(topic, f"{topic} is not published: the broker refuses its {size:,} bytes.")
        else:
            if retain and size > self._proven:
                self._unproven[topic] = payload
            if topic not in self._unproven or topic not in self._missed:
                self._clear(topic)
            return True
        return False

    def note_loss(self, client: ManualClient) -> bool:
        """Whether the size of a message that was under way may have ended this connection."""
        self._acknowledged = max(self._acknowledged, client.largest_confirmed)
        size = client.largest_unconfirmed
        self._closures = self._closures + 1 if size > self._acknowledged else 0
        if self._closures >= _CLOSURES_BELIEVED:
            # With a margin, as each new model has a slightly different size.
            self._limit, self._limit_found = max(0.9 * size, self._acknowledged + 1), time.monotonic()
        return self._closures > 0

    def takes_echo(self, message: Publication) -> bool:
        if not (self._echoes and message.retain and not message.mid and message.topic in self._echoes):
            return False
        self._echoes[message.topic] = message.payload
        return True

    async def check(self, client: ManualClient, known_topic: str) -> None:
        """Read back each payload of a record size. `known_topic` is a small topic that the broker retains."""
        while True:
            await asyncio.sleep(_CHECK_EVERY)
            now = time.monotonic()
            due = [t for t in self._unproven if now - self._missed.get(t, -math.inf) >= _RECHECK_AFTER]
            if not due or client.unconfirmed:
                continue
            topic = max(due, key=lambda one: len(self._unproven[one]))
            payload = self._unproven[topic]
            echo, readable = await self._read_back(client, topic, known_topic)
            if echo == payload:
                self._proven = max(self._proven, len(payload))
                for proven in [t for t, sent in self._unproven.items() if len(sent) <= self._proven]:
                    del self._unproven[proven]
                    self._clear(proven)
            elif not readable:
                return  # we may not read our own topics
            elif self._unproven.get(topic) is payload:
                self._missed[topic] = now
                self._note(
                    topic,
                    f"The broker acknowledged {topic} but does not hold it: its {len(payload):,} bytes are "
                    "too large, or the access rules deny that topic.",
                )

    async def _read_back(
        self, client: ManualClient, topic: str, known_topic: str
    ) -> tuple[bytes | None, bool]:
        echoes: dict[str, bytes | None] = {topic: None, known_topic: None}
        self._echoes = echoes
        try:
            await client.subscribe([(topic, 0), (known_topic, 0)], timeout=math.inf)
            deadline = time.monotonic() + _ECHO_WAIT
            while echoes[topic] is None and time.monotonic() < deadline:
                if echoes[known_topic] is not None:
                    deadline = min(deadline, time.monotonic() + _CHECK_EVERY)
                await asyncio.sleep(_CHECK_EVERY / 20)
            await client.unsubscribe([topic, known_topic], timeout=math.inf)
        finally:
            self._echoes = {}
        return echoes[topic], echoes[known_topic] is not None

    def _note(self, topic: str, trouble: str) -> None:
        """The first words stay, or a status that names its own size would never settle."""
        if topic not in self.troubles:
            self.troubles[topic] = f"{trouble} {_REMEDY}"
            _log.error("%s", self.troubles[topic])

    def _clear(self, topic: str) -> None:
        self.troubles.pop(topic, None)
        self._missed.pop(topic, None)

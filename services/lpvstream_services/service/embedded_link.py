"""The link to the broker inside the service, which needs no connection."""

import logging
import time
from collections.abc import Collection

from lpvstream_services.mqtt import BrokerSettings
from lpvstream_services.mqtt.embedded import EmbeddedBroker
from lpvstream_services.mqtt.inflow import Publication, Sender
from lpvstream_services.service.intake import Intake
from lpvstream_services.service.link import Link, Subscriber, router

_log = logging.getLogger(__name__)


class EmbeddedLink(Link):
    """A publisher's acknowledgement is the service's own, so it too waits for the journal."""

    def __init__(self, settings: BrokerSettings, identity: str, intake: Intake) -> None:
        super().__init__(settings.url, identity)
        self._url, self._intake = settings.url, intake
        self._broker = EmbeddedBroker(settings.port, self._receive)
        self._wanted = router(list[Subscriber]())

    def send(self, topic: str, payload: bytes, retain: bool = True) -> None:
        self._broker.send(topic, payload, 1, retain)

    async def run(self, plants: Collection[Subscriber]) -> None:
        served = set(plants)
        self._wanted = router(served)
        async with self._broker.listening():
            _log.info("Connected to the embedded broker, which listens on %s.", self._url)
            self.client, self.problem, self.connected_at = self._broker, None, time.monotonic()
            self._say_hello(plants)
            while await self._plants_changed.wait():
                self._plants_changed.clear()
                is_new, served = router(set(plants) - served), set(plants)
                self._wanted = router(served)
                for topic, message in self._broker.retained_messages.items():
                    if is_new(topic):
                        self._intake.receive(self._broker, Publication(topic, bytes(message.data), 0, True))
                self._say_hello(plants)

    def _receive(self, sender: Sender, message: Publication) -> None:
        if self._wanted(message.topic):
            self._intake.receive(sender, message)
        else:
            self._intake.pass_over(sender, message)

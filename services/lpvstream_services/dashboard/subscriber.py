"""Feeding a fleet from a broker, for a dashboard that runs apart from the services."""

import asyncio
import contextlib
import logging

from lpvstream import LpvstreamError
from lpvstream_services import mqtt
from lpvstream_services.dashboard.fleet import SUBSCRIPTIONS, Fleet
from lpvstream_services.dashboard.web import serve_http
from lpvstream_services.interrupts import stop_on_signals

_log = logging.getLogger(__name__)

_RETRY_SECONDS = 1.0


async def serve_dashboard(broker: mqtt.BrokerSettings, listen: str, hosts: tuple[str, ...]) -> None:
    """Serve the pages until SIGINT or SIGTERM."""
    fleet, stop = Fleet(), stop_on_signals()
    subscriber = Subscriber(fleet, broker)
    following = asyncio.create_task(subscriber.run())
    following.add_done_callback(lambda _: stop.set())
    try:
        await serve_http(fleet, listen, stop, subscriber.health, hosts)
    finally:
        following.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await following


class Subscriber:
    """Only subscribes. It keeps no session: retained messages bring it up to date."""

    def __init__(self, fleet: Fleet, broker: mqtt.BrokerSettings) -> None:
        self._fleet, self._broker = fleet, broker
        self._problem: str | None = None
        fleet.set_connected(False)

    def health(self) -> str | None:
        return None if self._fleet.connected else self._problem or "Connecting to the broker."

    async def run(self) -> None:
        """Follow the broker until cancelled, through any outage."""
        while True:
            try:
                await self._follow()
            except LpvstreamError as error:
                problem = str(error)[:1].upper() + str(error)[1:]
                if problem != self._problem:
                    _log.warning("%s Trying again.", problem)
                self._problem = problem
            finally:
                self._fleet.set_connected(False)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _follow(self) -> None:
        async with mqtt.connect(self._broker) as client:
            # At QoS 1 a broker would queue the retained messages, and drop those past its queue's limit.
            answers = await client.subscribe([(topic, 0) for topic in SUBSCRIPTIONS])
            if any(getattr(answer, "is_failure", False) for answer in answers):
                raise mqtt.BrokerError("the broker refused the subscriptions. Check its access rules.")
            _log.info("Following the broker at %s", self._broker.url)
            self._problem = None
            self._fleet.set_connected(True)
            async for message in client.messages:
                self._fleet.receive(message.topic.value, message.payload)

"""The service's connection to a broker that runs apart from it, which it keeps up for ever."""

import asyncio
import logging
import math
import random
import time
from collections.abc import Collection
from dataclasses import replace

import aiomqtt

from lpvstream import LpvstreamError
from lpvstream_services.mqtt import BrokerSettings
from lpvstream_services.mqtt.client import ManualClient, client_options, opened, session_options
from lpvstream_services.mqtt.errors import ConnectionLostError, TermsError
from lpvstream_services.mqtt.inflow import Publication
from lpvstream_services.mqtt.terms import Terms, find_terms, read_retained
from lpvstream_services.service.link import OFFLINE, Link, Subscriber
from lpvstream_services.service.overflow import OverflowProbe
from lpvstream_services.service.sizes import Sizes
from lpvstream_services.service.subscriptions import Subscriptions
from lpvstream_services.service.writer import Writer

_log = logging.getLogger(__name__)

# All in seconds.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 3.0  # between attempts
_STABLE = 10.0  # a connection that lasts this long was not fought over
_TRIALS_EVERY = 30.0
_RIVAL_GLANCE, _LONGEST_YIELD = 5.0, 600.0

_BRIEF_CONNECTIONS = 3  # in a row, before a rival is suspected


class RemoteLink(Link):
    """A persistent session under the client id `identity`."""

    client: ManualClient | None

    def __init__(self, settings: BrokerSettings, identity: str, writer: Writer) -> None:
        super().__init__(settings.url, identity)
        self.sizes = Sizes()
        self._settings, self._writer = settings, writer
        self._probe = OverflowProbe(f"{self._presence}/probe")
        self._subscriptions = Subscriptions(writer, self._probe.topic)
        self._terms = Terms(settings.protocol or "3.1.1")
        self._tried_at = -math.inf
        self._explained = False  # whether the last trials found the cause that `problem` names
        self._brief, self._was_stable = 0, False

    def send(self, topic: str, payload: bytes, retain: bool = True) -> None:
        retain &= self._terms.retain
        if self.client and self.sizes.admits(self.client, topic, payload, retain):
            self.client.send(topic, payload, self._terms.qos, retain)

    def notice(self, prefix: str) -> str | None:
        oversize = (text for topic, text in self.sizes.troubles.items() if topic.startswith(prefix))
        return next(oversize, self._probe.notice)

    async def run(self, plants: Collection[Subscriber]) -> None:
        pause, intake = _FIRST_PAUSE, self._writer.intake
        while not intake.closed:  # a failed disconnection can swallow the cancellation
            try:
                await self._session(plants)
            except LpvstreamError as error:
                lasted, client = time.monotonic() - self.connected_at, self.client
                self.client, self.connected_at = None, math.inf
                if intake.closed:
                    return
                if isinstance(error, ConnectionLostError):
                    await self._after_loss(error, client, lasted)
                elif not (isinstance(error, TermsError) and await self._change_terms()):
                    self._brief = 0
                    self._complain(str(error))
                pause = _FIRST_PAUSE if lasted > _LONGEST_PAUSE else min(2 * pause, _LONGEST_PAUSE)
            await asyncio.sleep(pause * random.uniform(0.5, 1))

    def _complain(self, problem: str) -> None:
        if problem != self.problem:
            _log.warning("%s Trying again until it works.", problem)
        self.problem = problem

    async def _change_terms(self) -> bool:
        """After a refusal, find what the broker takes. False if that neither helps nor explains."""
        if time.monotonic() - self._tried_at < _TRIALS_EVERY:
            return self._explained
        self._tried_at, self._explained = time.monotonic(), True
        try:
            terms = await find_terms(self._settings, self.identity, self._presence)
        except LpvstreamError as error:  # such as a login that only MQTT 5 gets as far as refusing
            self._complain(str(error))
            return True
        self._explained = terms is not None and self._settings.protocol not in (None, terms.protocol)
        if terms is None or terms == self._terms:
            return False
        if self._explained:
            self._complain(
                f"the broker speaks only MQTT {terms.protocol}. Remove broker.protocol, or set it so."
            )
            return True
        if terms.protocol != self._terms.protocol:
            _log.info("The broker speaks only MQTT %s, so the service does too.", terms.protocol)
        self._terms = terms
        return True

    async def _after_loss(self, error: LpvstreamError, client: ManualClient | None, lasted: float) -> None:
        oversize = client is not None and self.sizes.note_loss(client)
        self._was_stable |= lasted >= _STABLE
        self._brief = 0 if lasted >= _STABLE else self._brief + 1
        # Of two services under one id, the one that was there first holds out longer.
        if self._brief < _BRIEF_CONNECTIONS * (1 + self._was_stable):
            self._complain(str(error))
        elif await self._rival_is_online():
            await self._yield_to_rival()
        elif oversize:
            self._complain(str(error))
        else:
            self._complain(
                self._subscriptions.closure_hint
                or f"the broker at {self._settings.url} keeps closing the connection. Another client may "
                f"be using the client id {self.identity!r}, or its access rules deny a publication."
            )

    async def _rival_is_online(self) -> bool:
        """Our will has set the presence to offline, so only another service can have set it back."""
        await asyncio.sleep(1.0)  # for it to subscribe, and say so
        presence = await read_retained(self._settings, self.identity, self._terms, self._presence)
        return presence is not None and b'"online"' in presence

    async def _yield_to_rival(self) -> None:
        self.problem = (
            f"another service is connected with the client id {self.identity!r}, and the two would split "
            "the samples. Give each its own broker.client_id, or delete client-id from a copied state_dir."
        )
        _log.error("%s This one stays away until the other has gone.", self.problem)
        deadline = time.monotonic() + _LONGEST_YIELD  # a broker that restarts may keep a stale presence
        while time.monotonic() < deadline and await self._rival_is_online():  # noqa: ASYNC110
            await asyncio.sleep(_RIVAL_GLANCE)
        self._brief, self._was_stable = _BRIEF_CONNECTIONS - 1, False

    async def _session(self, plants: Collection[Subscriber]) -> None:
        terms = self._terms
        client = ManualClient(
            **client_options(replace(self._settings, protocol=terms.protocol)),
            **session_options(terms.protocol),
            identifier=self.identity,
            will=aiomqtt.Will(self._presence, OFFLINE, terms.qos, terms.retain),
        )

        def receive(message: Publication) -> None:
            if self._probe.takes(message):
                self._writer.intake.pass_over(client, message)
            elif not self.sizes.takes_echo(message):
                self._writer.intake.receive(client, message)

        client.deliver_to(receive)
        if terms.qos and self._probe.topic in self._subscriptions.filters:
            await self._probe.join_queue(self._settings, self.identity, terms)
        async with opened(client, self._settings):
            client.set_reading(True)
            try:
                async with asyncio.TaskGroup() as group:
                    group.create_task(client.until_lost())
                    self._begin(client)
                    await self._subscribe(client, plants)
                    _log.info("Connected to %s as %s.", self._settings.url, self.identity)
                    self.connected_at = time.monotonic()
                    group.create_task(self.sizes.check(client, self._presence))
                    group.create_task(self._probe.follow_up(client))
                    while await self._plants_changed.wait():
                        await self._subscribe(client, plants)
            except* aiomqtt.MqttError as errors:
                raise errors.exceptions[0] from None

    def _begin(self, client: ManualClient) -> None:
        terms = self._terms
        self._terms = Terms(
            terms.protocol, terms.retain and client.retain_available, min(terms.qos, client.maximum_qos)
        )
        for shortfall in self._terms.shortfalls():
            _log.warning("%s", shortfall)
        if not client.session_present:
            self._writer.intake.receipts.clear()  # packet numbers start again
            if self._subscriptions.filters:
                _log.warning("The broker has no session for us: what was sent while we were away is lost.")
            self._subscriptions.filters = []

    async def _subscribe(self, client: ManualClient, plants: Collection[Subscriber]) -> None:
        self._plants_changed.clear()
        self.problem = await self._subscriptions.update(client, plants, self._terms.qos)
        if self.problem:
            _log.error("%s", self.problem)
        self.client = client
        self._say_hello(plants)

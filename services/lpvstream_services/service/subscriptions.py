"""The service's subscriptions, kept within what cloud brokers take."""

import asyncio
import logging
import math
import re
from collections.abc import Awaitable, Collection
from typing import Any

import aiomqtt

from lpvstream_services.mqtt.client import ManualClient
from lpvstream_services.plant.spec import TOPIC_ROOT
from lpvstream_services.service.link import Subscriber
from lpvstream_services.service.writer import Writer

_log = logging.getLogger(__name__)

# The quotas of AWS IoT Core, which closes a connection that exceeds them.
_FILTERS_PER_PACKET = 8
_USUAL_MOST = 50

_OWN_TOPIC = re.compile(rf"^{TOPIC_ROOT}/[^/]+/(samples|command)$")
_CLOSURES_BELIEVED = 2


class Subscriptions:
    """Each plant has filters of its own, until the broker will not take that many. Then they share two."""

    def __init__(self, writer: Writer, probe_topic: str) -> None:
        self._writer, self._probe_topic = writer, probe_topic
        self.filters: list[str] = writer.store.setting("subscriptions", [])
        self._shared = f"{TOPIC_ROOT}/+/command" in self.filters
        self._versions_read: set[str] = set()
        self._closures = 0  # in a row, while subscribing
        self._client: ManualClient | None = None
        self._plants: set[Subscriber] = set()  # whose filters that client has
        self._granted: dict[str, int | None] = {}  # the QoS of each, or None if it was refused

    @property
    def closure_hint(self) -> str | None:
        if self._closures <= _CLOSURES_BELIEVED:
            return None
        return f"the broker closes the connection when the service subscribes. {self._advice()}"

    async def update(self, client: ManualClient, plants: Collection[Subscriber], qos: int) -> str | None:
        """Subscribe to what `plants` need and no more. Returns what is wrong, if the broker refuses some."""
        own = {topic for plant in plants for topic in plant.topics}
        many = len(own) > _USUAL_MOST
        self._shared = many and (self._shared or self._closures >= _CLOSURES_BELIEVED)
        models = {plant.model_topic for plant in plants} - own
        if client is not self._client:
            self._client, self._granted = client, {}
        # Subscribing again brings a topic's retained message again, which only a new plant needs.
        for topic in {topic for plant in set(plants) - self._plants for topic in plant.topics}:
            self._granted.pop(topic, None)
        self._plants = set(plants)
        self._closures += 1  # unless this call returns
        await self._replace(client, own, models, qos)
        if many and not self._shared and None in self._granted.values():
            self._shared = True
            await self._replace(client, own, models, qos)
        self._closures = 0
        granted = {topic: level for topic, level in self._granted.items() if topic != self._probe_topic}
        if refused := [topic for topic, level in granted.items() if level is None]:
            return f"the broker refuses QoS {qos} on {', '.join(refused[:5])}. {self._advice()}"
        if lowered := [topic for topic, level in granted.items() if level != qos]:
            return (
                f"the broker grants only QoS 0 on {', '.join(lowered[:5])}, so samples are lost while the "
                "service is away or behind."
            )
        return None

    async def _replace(self, client: ManualClient, own: set[str], models: set[str], qos: int) -> None:
        wanted = sorted({_OWN_TOPIC.sub(rf"{TOPIC_ROOT}/+/\1", t) for t in own} if self._shared else own)
        if len(wanted) != _USUAL_MOST and self._closures <= _CLOSURES_BELIEVED:  # it must cost no plant's
            wanted.append(self._probe_topic)
        # Not remembered as gone before the broker confirms it, or a session would keep them for ever.
        stale = sorted(set(self.filters) - set(wanted))
        self._remember([*stale, *wanted])
        if self._shared and any("+" not in topic for topic in stale if _OWN_TOPIC.match(topic)):
            _log.info("The broker takes no %d subscriptions, so the plants share theirs.", len(own))
        # The retained models tell the versions to go on from, should the store not know them.
        unread = sorted(models - self._versions_read) if self._closures <= _CLOSURES_BELIEVED else []
        calls: list[Awaitable[Any]] = [client.unsubscribe(part, timeout=math.inf) for part in _packets(stale)]
        for part in _packets(unread):
            calls += [_subscribe(client, part, 0), client.unsubscribe(part, timeout=math.inf)]
        await _in_order(calls)
        self._versions_read.update(unread)
        self._granted = {topic: self._granted[topic] for topic in wanted if self._granted.get(topic) == qos}
        missing = [topic for topic in wanted if topic not in self._granted]
        for answer in await _in_order([_subscribe(client, part, qos) for part in _packets(missing)]):
            self._granted |= answer
        self._remember(wanted)

    def _remember(self, filters: list[str]) -> None:
        if filters != self.filters:
            self.filters = filters
            self._writer.remember("subscriptions", filters)

    def _advice(self) -> str:
        if len(self.filters) <= _USUAL_MOST:
            return "Check its access rules."
        return (
            f"Check its access rules, and whether it takes {len(self.filters)} subscriptions: "
            f"AWS IoT Core takes {_USUAL_MOST}. A wildcard in `topic`, or more shards, makes fewer."
        )


async def _subscribe(client: ManualClient, topics: list[str], qos: int) -> dict[str, int | None]:
    """The QoS granted for each topic, or None."""
    # No timeout: the answer may stand behind a long queue, and keep-alives notice a dead broker.
    codes: Any = await client.subscribe([(topic, qos) for topic in topics], timeout=math.inf)
    return {
        t: None if code.is_failure else min(code.value, qos) for t, code in zip(topics, codes, strict=False)
    }


async def _in_order(calls: list[Any]) -> list[Any]:
    """Send all at once, so that many small packets cost one round trip."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(call) for call in calls]
    except* aiomqtt.MqttError as errors:
        raise errors.exceptions[0] from None
    return [task.result() for task in tasks]


def _packets(topics: list[str]) -> list[list[str]]:
    return [
        topics[start : start + _FILTERS_PER_PACKET] for start in range(0, len(topics), _FILTERS_PER_PACKET)
    ]

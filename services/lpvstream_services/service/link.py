"""The service's way to and from its broker, whichever kind that is."""

import abc
import asyncio
import functools
import json
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from itertools import chain
from typing import Protocol, TypeVar

from paho.mqtt.matcher import MQTTMatcher

from lpvstream_services.plant.spec import TOPIC_ROOT

_log = logging.getLogger(__name__)

OFFLINE = json.dumps({"state": "offline"}).encode()  # a will is too small for a list of plants
_TOPICS_KEPT = 50_000
_SAME_REQUEST = 5.0  # seconds within which several plants that ask one source make one request


class Subscriber(Protocol):
    """What a link needs to know of a plant."""

    name: str
    topics: tuple[str, ...]
    model_topic: str


_S = TypeVar("_S", bound=Subscriber)


def router(
    plants: Iterable[_S], filters_of: Callable[[_S], Iterable[str]] = lambda plant: plant.topics
) -> Callable[[str], list[_S]]:
    """A function from a topic to the plants with a filter that takes it."""
    matcher, routes = MQTTMatcher(), defaultdict[str, list[_S]](list)
    for plant in plants:
        for topic in filters_of(plant):
            routes[topic].append(plant)
            matcher[topic] = routes[topic]
    return functools.lru_cache(_TOPICS_KEPT)(lambda topic: list(chain(*matcher.iter_match(topic))))


class Connection(Protocol):
    @property
    def unconfirmed(self) -> int: ...

    @property
    def congested(self) -> bool: ...

    def send(self, topic: str, payload: bytes, qos: int, retain: bool) -> None: ...


class Link(abc.ABC):
    def __init__(self, url: str, identity: str) -> None:
        self.problem: str | None = f"connecting to the broker at {url}"
        self.client: Connection | None = None  # set while the subscriptions are in place
        self.connected_at = math.inf  # monotonic
        self.identity = identity
        self._presence = f"{TOPIC_ROOT}/_service/{identity}"
        self._plants_changed = asyncio.Event()
        self._requested: dict[str, float] = {}

    @abc.abstractmethod
    async def run(self, plants: Collection[Subscriber]) -> None:
        """Hand the messages for `plants` to the intake, until cancelled."""

    @abc.abstractmethod
    def send(self, topic: str, payload: bytes, retain: bool = True) -> None: ...

    def notice(self, prefix: str) -> str | None:
        """What the broker has cost the plant whose own topics start with `prefix`."""
        return None

    @property
    def open(self) -> bool:
        """False while the broker is away or too far behind."""
        return self.client is not None and not self.client.congested

    def request(self, topic: str, payload: bytes) -> None:
        """Publish a command to a source, which must be neither kept nor repeated."""
        if self.client and time.monotonic() - self._requested.get(topic, -math.inf) >= _SAME_REQUEST:
            self._requested[topic] = time.monotonic()
            self.client.send(topic, payload, 0, False)
            _log.info("Asked for a rebirth on %s.", topic)

    def resubscribe(self) -> None:
        """The plants have changed."""
        self._plants_changed.set()

    def say_goodbye(self) -> None:
        """A clean disconnection cancels the will, so publish its message."""
        self.send(self._presence, OFFLINE)

    def _say_hello(self, plants: Collection[Subscriber]) -> None:
        presence = {"state": "online", "plants": [plant.name for plant in plants]}
        self.send(self._presence, json.dumps(presence).encode())

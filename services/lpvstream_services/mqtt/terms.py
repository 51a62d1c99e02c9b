"""What a broker supports. MQTT 3.1.1 has no way to tell, so short trial connections find out."""

import asyncio
import contextlib
import secrets
from dataclasses import dataclass, replace

import aiomqtt

from lpvstream_services.mqtt.client import Client, client_options, opened
from lpvstream_services.mqtt.errors import BrokerError, TermsError
from lpvstream_services.mqtt.settings import BrokerSettings

_ANSWER_WAIT = 2.0  # seconds
_NO_RETAIN = "The broker has no retained messages, so a new subscriber sees no model until the next one."
_NO_QOS = "The broker takes only QoS 0, so samples are lost while the service is away or behind."


@dataclass(frozen=True)
class Terms:
    protocol: str = "3.1.1"
    retain: bool = True
    qos: int = 1

    def shortfalls(self) -> list[str]:
        """What is lost on these terms."""
        return [*[_NO_RETAIN] * (not self.retain), *[_NO_QOS] * (not self.qos)]


async def find_terms(settings: BrokerSettings, identity: str, will_topic: str) -> Terms | None:
    """The best terms on which the broker takes a connection, or None if the trouble lies elsewhere."""

    async def attempt(protocol: str, will: aiomqtt.Will | None = None) -> Client | None:
        with contextlib.suppress(TermsError):
            async with opened(_trial_client(settings, identity, protocol, will), settings) as client:
                return client
        return None

    # Each failure is followed by a success, or a broker that is going down would seem to lack something.
    if await attempt("3.1.1"):
        if stated := await attempt("5"):
            return Terms(settings.protocol or "3.1.1", stated.retain_available, stated.maximum_qos)
        for retain, qos in ((True, 1), (False, 1), (True, 0), (False, 0)):
            if await attempt("3.1.1", aiomqtt.Will(will_topic, b"", qos, retain)):
                return Terms("3.1.1", retain, qos)
    elif (stated := await attempt("5")) and not await attempt("3.1.1") and await attempt("5"):
        return Terms("5", stated.retain_available, stated.maximum_qos)
    return None


async def read_retained(settings: BrokerSettings, identity: str, terms: Terms, topic: str) -> bytes | None:
    """The message retained on `topic`, read without touching the session of `identity`."""
    with contextlib.suppress(BrokerError, TimeoutError):
        async with opened(_trial_client(settings, identity, terms.protocol), settings) as client:
            await client.subscribe(topic)
            async with asyncio.timeout(_ANSWER_WAIT):
                return bytes((await anext(client.messages)).payload)
    return None


async def publish_apart(
    settings: BrokerSettings, identity: str, terms: Terms, topic: str, payload: bytes
) -> bool:
    """Publish without touching the session of `identity`, and say whether the broker has confirmed it."""
    with contextlib.suppress(BrokerError):
        async with opened(_trial_client(settings, identity, terms.protocol), settings) as client:
            await client.publish(topic, payload, qos=1, timeout=_ANSWER_WAIT)
            return True
    return False


def _trial_client(
    settings: BrokerSettings, identity: str, protocol: str, will: aiomqtt.Will | None = None
) -> Client:
    options = client_options(replace(settings, protocol=protocol))
    return Client(**options, identifier=f"{identity}-{secrets.token_hex(2)}", will=will)

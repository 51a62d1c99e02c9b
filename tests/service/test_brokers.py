"""The link against brokers that lack or limit something: a Mosquitto set up so, or behind a gate."""

import asyncio
import contextlib
import time
from importlib import metadata
from pathlib import Path

import pytest

from lpvstream import LpvstreamError
from lpvstream_services.mqtt import BrokerError, BrokerSettings, client, connect
from lpvstream_services.service import remote_link as link_module
from lpvstream_services.service import sizes
from lpvstream_services.service.remote_link import RemoteLink
from lpvstream_services.service.writer import Writer
from lpvstream_services.store import Store
from support.broker import Mosquitto, Named, until
from support.gates import Gate, websocket_bridge

MODEL = "lpvstream/p0/model"


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    monkeypatch.setattr(link_module, "_LONGEST_PAUSE", 0.3)
    monkeypatch.setattr(link_module, "_RIVAL_GLANCE", 0.1)
    monkeypatch.setattr(sizes, "_CHECK_EVERY", 0.2)


@contextlib.asynccontextmanager
async def linked(folder, url, plants=1, **table):
    """A running link, and the list of the payloads that it has stored."""
    plants = [Named(f"p{k}") for k in range(plants)] if isinstance(plants, int) else plants
    with Store(folder, 1) as store:
        writer = Writer(store)
        link = RemoteLink(BrokerSettings.from_table({"url": url} | table, Path()), "service", writer)
        tasks = [asyncio.create_task(link.run(plants)), asyncio.create_task(writer.run([]))]
        try:
            yield link, lambda: [entry.payload for entry in writer.intake.backlog]
        finally:
            writer.intake.closed = True
            for task in tasks:
                task.cancel()
            ended = await asyncio.gather(*tasks, return_exceptions=True)
            writer.close()
            assert not [error for error in ended if isinstance(error, Exception)]


async def publish(broker, payload, plant="p0", qos=1):
    async with connect(broker.settings) as source:
        await source.publish(f"lpvstream/{plant}/samples", payload, qos=qos)


async def receives(broker, link, stored, plant="p0", qos=1):
    await until(lambda: link.client)
    await publish(broker, b"sample", plant, qos)
    await until(lambda: b"sample" in stored())
    return True


@pytest.mark.parametrize(("plants", "closures"), [(5, 0), (25, 0), (40, 2)])
async def test_the_quotas_of_aws_iot_core_are_kept(tmp_path, mosquitto, plants, closures):
    async with Gate(mosquitto.port) as gate, linked(tmp_path, gate.url, plants) as (link, stored):
        assert await receives(mosquitto, link, stored, f"p{plants - 1}")
        assert (gate.closures, link.problem) == (closures, None)


async def test_too_many_source_topics_are_named(tmp_path, mosquitto):
    plants = [Named("p0", *(f"site/{k}" for k in range(60)))]
    async with Gate(mosquitto.port) as gate, linked(tmp_path, gate.url, plants) as (link, _):
        await until(lambda: "AWS IoT Core takes 50" in link.problem)


@pytest.mark.parametrize("refusal", ["", "20020001", "2003008400"])
async def test_a_broker_of_mqtt_5_alone_keeps_a_session(tmp_path, mosquitto, refusal):
    async with Gate(mosquitto.port, level=5, refusal=bytes.fromhex(refusal)) as gate:
        async with connect(BrokerSettings.from_url(gate.url)) as other:
            await other.publish("hello")
        async with linked(tmp_path / "pinned", gate.url, protocol="3.1.1") as (link, _):
            await until(lambda: "speaks only MQTT 5" in link.problem)
        async with linked(tmp_path, gate.url) as (link, stored):
            assert await receives(mosquitto, link, stored)
        await publish(mosquitto, b"while away")
        async with linked(tmp_path, gate.url, protocol=5) as (link, stored):
            await until(lambda: b"while away" in stored())


@pytest.mark.parametrize("way", ["either version", "only 3.1.1", "pinned to 5"])
@pytest.mark.parametrize(
    ("setting", "cause"), [("retain_available false", "no retained messages"), ("max_qos 0", "only QoS 0")]
)
async def test_what_a_broker_lacks_is_named_and_done_without(tmp_path, caplog, way, setting, cause):
    with Mosquitto(tmp_path, ["allow_anonymous true", setting]) as broker:
        async with Gate(broker.port) as gate:
            url, table = (
                gate.url if way == "only 3.1.1" else broker.url,
                {"protocol": "5"} if "5" in way else {},
            )
            async with linked(tmp_path, url, **table) as (link, stored):
                assert await receives(broker, link, stored, qos=0)
                first = link.client
                link.send(MODEL, b"model")
                await until(lambda: not first.unconfirmed)
                assert link.client is first
    assert cause in caplog.text
    assert "mqtts" not in caplog.text


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
@pytest.mark.parametrize("setting", ["max_packet_size 5000", "message_size_limit 5000"])
async def test_an_oversize_payload_is_named_and_costs_nothing_else(tmp_path, caplog, setting, protocol):
    with Mosquitto(tmp_path, ["allow_anonymous true", setting]) as broker:
        async with linked(tmp_path, broker.url, protocol=protocol) as (link, stored):
            served = [None]

            def publish_on_each_connection():
                if link.client not in served:
                    served.append(link.client)
                    link.send("lpvstream/p0/trace", bytes(3000))
                    link.send(MODEL, bytes(9000))
                return link.sizes.troubles

            await until(publish_on_each_connection)
            assert await receives(broker, link, stored)
            assert list(link.sizes.troubles) == [MODEL]
            assert f"{MODEL}" in caplog.text
            assert "9,000 bytes" in caplog.text
            assert len(served) <= 5
            link.send(MODEL, bytes(500))
            assert not link.sizes.troubles


async def test_a_large_payload_that_arrives_is_no_trouble(tmp_path, mosquitto):
    async with linked(tmp_path, mosquitto.url) as (link, stored):
        await until(lambda: link.client)
        link.send(MODEL, bytes(200_000))
        await until(lambda: link.sizes._proven == 200_000)
        assert (link.sizes.troubles, stored()) == ({}, [])


async def test_a_second_service_with_the_same_id_says_so_and_stays_away(tmp_path, mosquitto, monkeypatch):
    monkeypatch.setattr(link_module, "_STABLE", 1.5)
    async with contextlib.AsyncExitStack() as first_runs:
        first, stored = await first_runs.enter_async_context(linked(tmp_path / "a", mosquitto.url))
        await until(lambda: time.monotonic() - first.connected_at > 1.5)
        async with linked(tmp_path / "b", mosquitto.url) as (second, _):
            await until(lambda: "another service is connected with the client id" in (second.problem or ""))
            assert await receives(mosquitto, first, stored)
            first.say_goodbye()
            await until(lambda: not first.client.unconfirmed)
            await first_runs.aclose()
            await until(lambda: second.client)


async def test_websockets(tmp_path, mosquitto):
    large = bytes(range(256)) * 40_000  # more than the socket takes at once
    async with websocket_bridge(mosquitto.port) as port:
        async with linked(tmp_path, f"ws://127.0.0.1:{port}") as (link, stored):
            assert await receives(mosquitto, link, stored)
            link.send("lpvstream/p0/samples", large, retain=False)
            link.send("lpvstream/p0/samples", b"after it", retain=False)
            await until(lambda: len(stored()) == 3)
            assert stored()[1:] == [large, b"after it"]
        for url, cause in [
            (f"ws://127.0.0.1:{port}/other", "the path"),
            (f"mqtt://127.0.0.1:{port}", "ws://"),
        ]:
            with pytest.raises(BrokerError, match=f"{cause}|timed out"):
                async with connect(BrokerSettings.from_url(url), timeout=1):
                    pass


@pytest.mark.parametrize(
    ("url", "whole"), [("ws://host", "ws://host:80/mqtt"), ("wss://host/a/b", "wss://host:443/a/b")]
)
def test_websocket_urls(url, whole):
    assert BrokerSettings.from_url(url).url == whole


def test_an_untested_paho_is_refused_by_name(monkeypatch):
    installed = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: "2.9.0" if name == "paho-mqtt" else installed(name))
    with pytest.raises(LpvstreamError, match=r"paho-mqtt 2\.9\.0 is installed.*pip install"):
        client.check_libraries.__wrapped__()


@pytest.mark.parametrize(("sent", "dropped"), [(150, False), (250, True)])
async def test_a_queue_that_overflowed_while_the_service_was_away_is_named(tmp_path, caplog, sent, dropped):
    with Mosquitto(tmp_path, ["allow_anonymous true"], queue=200) as broker:
        async with linked(tmp_path, broker.url) as (link, stored):
            assert await receives(broker, link, stored)
        async with connect(broker.settings) as source:
            for _ in range(sent):
                await source.publish("lpvstream/p0/samples", b"queued", qos=1)
        async with linked(tmp_path, broker.url) as (link, stored):
            await until(lambda: link.notice("") if dropped else stored().count(b"queued") == sent)
            await until(lambda: link.client and not link._probe._awaited)
            assert (stored().count(b"queued") < sent) == dropped
            assert all(
                ("max_queued_messages" in text) == dropped for text in (caplog.text, str(link.notice("")))
            )

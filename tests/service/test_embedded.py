"""The embedded broker, as ordinary clients meet it."""

import asyncio
import contextlib

import psutil
import pytest

from lpvstream import LpvstreamError
from lpvstream_services.mqtt import BrokerSettings, connect, embedded
from lpvstream_services.service import intake
from lpvstream_services.service.embedded_link import EmbeddedLink
from lpvstream_services.service.writer import Writer
from lpvstream_services.store import Store
from support.broker import Named, free_port, until

SAMPLES = "lpvstream/a/samples"


class Inside:
    """The link and its journal, which commits only once `commit` is called."""

    def __init__(self, store):
        self.settings, self.writer, self.plants = (
            BrokerSettings(port=free_port()),
            Writer(store),
            [Named("a", "site/#")],
        )
        self.link = EmbeddedLink(self.settings, "service", self.writer.intake)
        self.tasks = [asyncio.create_task(self.link.run(self.plants))]

    def commit(self):
        self.tasks.append(asyncio.create_task(self.writer.run([])))

    def stored(self):
        return [(entry.topic, entry.payload) for entry in self.writer.intake.backlog]

    async def bare_client(self, *packets, will=b""):
        """Connects with nothing but a socket, and sends `packets` in one piece."""
        reader, writer = await asyncio.open_connection("127.0.0.1", self.settings.port)
        writer.write(packet(0x10, text("MQTT") + bytes([4, 6 if will else 2, 0, 0]) + text("") + will))
        await reader.readexactly(4)
        writer.write(b"".join(packets))
        return reader, writer


def text(words):
    return len(words).to_bytes(2) + words.encode()


def packet(kind, body):
    return bytes([kind, len(body)]) + body


@pytest.fixture
async def inside(tmp_path):
    with Store(tmp_path, 1) as store:
        inside = Inside(store)
        await until(lambda: inside.link.client)
        yield inside
        for task in inside.tasks:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
        inside.writer.close()


@pytest.mark.parametrize("qos", [1, 2])
async def test_nothing_is_confirmed_before_it_is_in_the_journal(inside, qos):
    async with connect(inside.settings) as source:
        publishing = asyncio.create_task(source.publish(SAMPLES, b"x", qos, timeout=60))
        await until(lambda: inside.writer.intake.arrived)
        await source.subscribe("anything")  # a round trip, in which a confirmation would have come
        assert not publishing.done()
        inside.commit()
        await publishing
        await source.publish("for no plant", b"y", qos)
    assert [entry.payload for entry in inside.writer.store.journal()] == [b"x"]


async def test_order_holds_across_filters_to_a_publishers_last_word_and_will(inside):
    inside.commit()
    sent = [((SAMPLES, "site/x", "site/y/z")[k % 3], b"%d" % k) for k in range(400)]
    async with connect(inside.settings) as listener:
        await listener.subscribe([("site/#", 1), (SAMPLES, 0)])
        packets = (packet(0x30, text(topic) + payload) for topic, payload in sent)
        _, source = await inside.bare_client(*packets, will=text("site/x") + text("gone"))
        source.close()
        sent.append(("site/x", b"gone"))
        heard = [await anext(listener.messages) for _ in sent]
    await until(lambda: len(inside.stored()) == len(sent))
    assert inside.stored() == [(str(one.topic), one.payload) for one in heard] == sent


async def test_a_late_subscriber_gets_every_retained_message_and_no_other(inside):
    topics = {f"lpvstream/p{k}/status" for k in range(350)}
    for topic in (*topics, "other", "lpvstream/cleared/status"):
        inside.link.send(topic, b"{}")
    inside.link.send("lpvstream/cleared/status", b"")
    async with connect(inside.settings) as first:
        await first.subscribe("other")
        async with connect(inside.settings) as late:
            await late.subscribe("lpvstream/+/status", qos=1)
            assert {str((await anext(late.messages)).topic) for _ in topics} == topics


async def test_a_plant_that_is_added_gets_its_retained_values(inside):
    inside.commit()
    async with connect(inside.settings) as source:
        await source.publish("setpoint", b"5", 1, retain=True)
    inside.plants.append(Named("b", "setpoint"))
    inside.link.resubscribe()
    await until(inside.stored)
    assert [(entry.payload, entry.retained) for entry in inside.writer.intake.backlog] == [(b"5", True)]


async def test_publishers_wait_while_the_service_is_behind(inside, monkeypatch):
    monkeypatch.setattr(intake, "MOST_BYTES", 2000)
    inside.commit()
    _, source = await inside.bare_client(*[packet(0x30, text(SAMPLES) + b"value")] * 50)
    for _ in range(50):
        await until(inside.stored)
        assert len(inside.stored()) <= 6
        inside.writer.intake.take()
    source.close()


async def test_bad_clients_are_dropped_and_cost_the_others_nothing(inside, monkeypatch):
    monkeypatch.setattr(embedded, "_MOST_UNREAD", 100_000)
    inside.commit()
    for bad in (packet(0x30, text("") + b"x"), b"\x30\xff\xff\xff\x7f" + text("site/x")):
        reader, writer = await inside.bare_client(bad)
        assert await reader.read() == b""
        writer.close()
    reader, deaf = await inside.bare_client(packet(0x82, b"\0\1" + text("large") + b"\0"))
    await reader.readexactly(5)
    deaf.transport.pause_reading()
    await until(
        lambda: inside.link.send("large", bytes(1_000_000), retain=False) or not inside.link.client._clients
    )
    deaf.close()
    async with connect(inside.settings) as source:
        await source.publish(SAMPLES, b"x", 1)
    assert inside.stored() == [(SAMPLES, b"x")]


async def test_a_fault_in_one_delivery_ends_no_other(inside, monkeypatch, caplog):
    monkeypatch.setattr(
        inside.link.client, "_matches", lambda topic, wanted: 1 / 0 if topic == "fault" else topic == wanted
    )
    async with connect(inside.settings) as listener:
        await listener.subscribe("after")
        inside.link.send("fault", b"x", retain=False)
        inside.link.send("after", b"y", retain=False)
        assert (await anext(listener.messages)).payload == b"y"
    assert "could not deliver" in caplog.text


async def test_it_listens_on_loopback_and_says_so_if_its_port_is_taken(inside):
    assert [
        c.laddr.ip for c in psutil.Process().net_connections() if c.laddr.port == inside.settings.port
    ] == ["127.0.0.1"]
    with pytest.raises(LpvstreamError, match="cannot start the embedded broker"):
        await EmbeddedLink(inside.settings, "second", inside.writer.intake).run([])

"""The bulk reader gives what was sent, however the bytes arrive, and leaves all else to paho."""

import asyncio

import numpy as np
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from lpvstream_services import mqtt
from lpvstream_services.mqtt.client import ManualClient, client_options, opened
from lpvstream_services.mqtt.inflow import Inflow, Publication

# As the MQTT 3.1.1 specification spells them: a duplicate at QoS 1 with the number 258, and its PUBACK.
PUBLISH, PUBACK = b"\x3a\x09\x00\x03a/b\x01\x02hi", b"\x40\x02\x01\x02"


def filled(data, has_properties=False):
    inflow = Inflow(lambda _: data, has_properties)
    assert inflow.fill()
    return inflow


def test_packets_in_a_row():
    inflow = filled(PUBLISH + PUBACK)
    assert inflow.publication() == Publication("a/b", b"hi", 258, retain=False, dup=True)
    assert (inflow.publication(), inflow.read(100)) == (None, PUBACK)


@pytest.mark.parametrize(
    "data",
    [
        *(PUBLISH[:size] for size in range(1, len(PUBLISH))),
        PUBACK[:3],
        b"\x34" + PUBLISH[1:],  # QoS 2
        PUBLISH.replace(b"a/b", b"a\xffb"),
        b"\x30\x04\x00\x09ab" + PUBLISH,  # a topic that is longer than its packet
    ],
)
def test_what_is_not_whole_or_not_ordinary_stays_for_paho(data):
    inflow = filled(data)
    assert inflow.publication() is None
    assert inflow.read(100) == data


def test_a_broken_connection_reads_as_its_end():
    def receive(_):
        raise ConnectionResetError

    inflow = Inflow(receive, False)
    inflow.fill()
    assert (inflow.publication(), inflow.read(1)) == (None, b"")


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
async def test_every_size_comes_through_a_real_broker(mosquitto, protocol):
    settings, rng = mqtt.BrokerSettings(port=mosquitto.port, protocol=protocol), np.random.default_rng(0)
    sizes = rng.permutation([*range(100, 135), *range(16_365, 16_390), 0, 1, 70_000, *[3_000] * 60]).tolist()
    sent, received = [(f"é/{k}", rng.bytes(size), k % 2) for k, size in enumerate(sizes)], asyncio.Queue()
    reader = ManualClient(**client_options(settings))
    reader.deliver_to(received.put_nowait)
    async with opened(reader, settings), mqtt.connect(settings) as writer:
        reader.set_reading(True)
        await reader.subscribe("é/#", qos=1)
        reader.set_reading(False)  # so that the packets pile up, and cross the ends of the buffer
        for topic, payload, qos in sent:
            properties = Properties(PacketTypes.PUBLISH)
            properties.UserProperty = ("note", "x" * (len(payload) % 200))
            await writer.publish(topic, payload, qos, properties=properties if protocol == "5" else None)
        reader.set_reading(True)
        arrived = []
        for _ in sent:
            topic, payload, mid, *_ = await received.get()
            reader.acknowledge([mid] if mid else [])
            arrived.append((topic, payload, int(mid > 0)))
    assert sorted(arrived) == sorted(sent)


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
async def test_every_size_goes_out_in_order_and_is_confirmed(mosquitto, protocol):
    settings, rng = mqtt.BrokerSettings(port=mosquitto.port, protocol=protocol), np.random.default_rng(0)
    sizes = [*range(105, 135), *range(16_365, 16_390), 1, 70_000, 2_100_000, *[30] * 200]
    sent = [(f"é/{k}", rng.bytes(size), 1) for k, size in enumerate(sizes)] + [("é/last", b"", 1)]
    writer = ManualClient(**client_options(settings))
    writer.deliver_to(print)
    async with opened(writer, settings), mqtt.connect(settings) as reader:
        writer.set_reading(True)
        writer.send("unheard", b"x", 1, False)  # MQTT 5 answers that with a longer PUBACK
        await reader.subscribe("é/#", qos=0)
        for topic, payload, qos in sent:
            writer.send(topic, payload, qos, retain=topic == "é/7")
        assert (writer.unconfirmed > len(sizes), writer.largest_unconfirmed) == (True, max(sizes))
        messages = reader.messages
        arrived = [await anext(messages) for _ in sent]
        assert [(str(one.topic), one.payload) for one in arrived] == [one[:2] for one in sent]
        while writer.unconfirmed:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        assert writer.largest_confirmed == max(sizes)
        await reader.subscribe("+/+", qos=0)
        assert str((await anext(messages)).topic) == "é/7"

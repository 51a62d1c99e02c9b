"""A payload that is small on the wire and huge once decoded is refused before it takes the memory."""

import gzip
import json
import tracemalloc

import msgpack
import pytest

from lpvstream_services.payloads.sparkplug import wire
from lpvstream_services.plant.ingest import PayloadError
from support.payloads import Feed
from support.sparkplug import DATA, encode

LONG, MANY = "k" * 100_000, dict.fromkeys(map(str, range(2_000)), 1)
MEMBERS = (18, encode((2, encode((1, "m"), (13, 1.0)))) * 2_000)
SWELLING = {
    "a long key": lambda: json.dumps({LONG: MANY}),
    "a long tag": lambda: json.dumps({"name": "m", "tags": {"t": LONG}, "fields": MANY}),
    "a long time": lambda: json.dumps({"time": LONG} | MANY),
    "a long quality": lambda: json.dumps({"quality": LONG} | MANY),
    "JSON maps": lambda: "[" + "{}," * 2_000_000 + "{}]",
    "JSON numbers": lambda: "[" + "0.5," * 3_000_000 + "1]",
    "msgpack maps": lambda: msgpack.packb([[{}] * 90_000] * 60),
    "msgpack numbers": lambda: msgpack.packb([dict.fromkeys(range(3), -20), [-20] * 3_000_000]),
    "line protocol": lambda: "m " + "a=1," * 2_000_000 + "a=1",
    "a long template": lambda: encode((2, encode((1, LONG), MEMBERS))),
}


@pytest.mark.parametrize("kind", SWELLING)
def test_it_is_refused_within_bounded_memory(kind):
    topic = DATA if "template" in kind else "t"
    feed, payload = Feed(topic=topic), SWELLING[kind]()
    tracemalloc.start()
    try:
        with pytest.raises(PayloadError, match="has more than"):
            feed.send(payload, topic)
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()


def test_compressed_metrics_are_counted_before_they_are_parsed():
    with pytest.raises(PayloadError, match="more than 800,000 metrics"):
        wire.parse(encode((4, "SPBV1.0_COMPRESSED"), (5, gzip.compress(b"\x12\x00" * 8_000_000, 1))))


def test_the_most_rows_are_still_read():
    rows = [{"time": float(t), "u": 1.0, "y": 2.0} for t in range(100_000)]
    assert Feed().send(msgpack.packb(rows)).accepted == 100_000

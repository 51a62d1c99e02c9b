"""Whatever arrives, the result is samples or a short, printable PayloadError."""

import json

import msgpack
import numpy as np
import paho.mqtt.client as paho
from hypothesis import given, settings
from hypothesis import strategies as st

from lpvstream_services.payloads.broker_scan import BrokerScan
from lpvstream_services.payloads.line_protocol import parse_lines
from lpvstream_services.plant.ingest import PayloadError
from lpvstream_services.plant.ingest.routing import topic_matches
from lpvstream_services.plant.ingest.spec import is_topic_filter
from support.payloads import SAMPLES, Feed

QUICK = settings(max_examples=200, derandomize=True, deadline=None)
KEYS = st.sampled_from(
    [
        "u",
        "y",
        "time",
        "value",
        "v",
        "q",
        "t",
        "id",
        "name",
        "quality",
        "fields",
        "tags",
        "timestamp",
        "Messages",
        "Payload",
        "Value",
        "Status",
        "Code",
        "Type",
        "Body",
        "SourceTimestamp",
        "MessageType",
    ]
)
SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-5, 30),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(),
    st.text(max_size=4),
    st.sampled_from(["u", "y", "2023-11-14T22:13:20Z", "0001-01-01T00:00:00+14:00", "1e999", "nan"]),
)


def documents(keys, scalars):
    return st.recursive(
        scalars,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=5),
        max_leaves=12,
    )


ROW = st.fixed_dictionaries({"u": SCALARS, "y": SCALARS}, optional={"time": SCALARS})
VALID = st.one_of(
    (ROW | documents(KEYS, SCALARS)).map(lambda document: json.dumps(document).encode()),
    documents(
        KEYS | st.integers(0, 3) | st.none() | st.binary(max_size=1), SCALARS | st.binary(max_size=2)
    ).map(msgpack.packb),
    st.text('muy,= "\\\n#1.ei-', max_size=30).map(str.encode),
)
DAMAGED = st.builds(
    lambda data, at, bytes_: data[:at] + bytes_ + data[at + 1 :],
    VALID,
    st.integers(0, 30),
    st.binary(max_size=2),
)


@QUICK
@given(st.lists(VALID | DAMAGED | st.binary(max_size=12), max_size=5))
def test_any_payload_is_taken_or_refused_cleanly(payloads):
    scan = BrokerScan()
    for feed, topic in ((Feed(), SAMPLES), (Feed(topic="any"), "any"), (Feed(names=("y",), topic="#"), "a")):
        for payload in payloads:
            scan.receive(topic, payload, 0.0)
            before = msgpack.packb(feed.ingest.state())
            try:
                feed.send(payload, topic)
            except PayloadError as error:
                assert str(error).isprintable()
                assert len(str(error)) < 500
                assert msgpack.packb(feed.ingest.state()) == before
        feed.wait()
        feed.restart()
        assert np.isfinite(feed.times).all()
        assert (np.isfinite(feed.table).all(axis=1) | np.isnan(feed.table).all(axis=1)).all()
        assert feed.rows.count(None) == feed.gaps


NAMES = st.text("ab ,=\"\\é'", min_size=1, max_size=6)
FIELD_VALUES = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**53), 2**53) | st.booleans()
POINTS = st.fixed_dictionaries(
    {
        "name": NAMES,
        "tags": st.dictionaries(NAMES, NAMES, max_size=2),
        "fields": st.dictionaries(NAMES, FIELD_VALUES, min_size=1, max_size=3),
        "timestamp": st.none() | st.integers(-(2**63), 2**63).map(str),
    }
)


def escaped(name, special=",= \\"):
    return "".join("\\" + letter if letter in special else letter for letter in name)


def line(point):
    tags = "".join(f",{escaped(key)}={escaped(tag)}" for key, tag in point["tags"].items())
    fields = ",".join(f"{escaped(k)}={v}{'i' * (type(v) is int)}" for k, v in point["fields"].items())
    return " ".join(filter(None, [escaped(point["name"], ", \\") + tags, fields, point["timestamp"]]))


@QUICK
@given(st.lists(POINTS, max_size=3))
def test_line_protocol_reads_back_what_was_written(points):
    assert parse_lines("\n".join(map(line, points))) == points


def topics(*levels):
    return st.lists(st.sampled_from(levels), min_size=1, max_size=3).map("/".join)


@QUICK
@given(
    topics("a", "b", "", "+", "#", "$SYS").filter(is_topic_filter), topics("a", "b", "", "$SYS").filter(len)
)
def test_topic_filters_match_as_in_paho(pattern, topic):
    assert topic_matches(pattern, topic) == paho.topic_matches_sub(pattern, topic)

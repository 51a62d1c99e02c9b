"""The `samples` payload and its limits."""

import json
from datetime import UTC, datetime

import msgpack
import numpy as np
import pytest

from lpvstream_services.payloads.decoding import MAX_DEPTH
from lpvstream_services.plant.ingest import MAX_PAYLOAD_BYTES, MAX_ROWS, PayloadError
from support.payloads import EPOCH, Feed, columns

ROWS = [{"time": 5 + t, "u": 0.5 * t, "y": -1.0 * t, "note": "ignored"} for t in range(4)]
COLUMNS = {key: [row[key] for row in ROWS] for key in ("y", "time", "u")}
HALVES = [{key: column[part] for key, column in COLUMNS.items()} for part in (slice(2), slice(2, 4))]
ENCODINGS = {
    "msgpack": msgpack.packb,
    "msgpack float32": lambda document: msgpack.packb(document, use_single_float=True),
    "json": lambda document: json.dumps(document).encode(),
    "json with a mark": lambda document: json.dumps(document, indent=1).encode("utf-8-sig"),
    "json utf-16": lambda document: json.dumps(document).encode("utf-16"),
    "json padded": lambda document: b"\n" + json.dumps(document).encode() + b"\r\n\0\0",
}


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "documents", [ROWS, [ROWS], [ROWS[::-1]], [COLUMNS], [HALVES], [COLUMNS | {"a": {}}]]
)
def test_every_shape_gives_the_same_samples(encoding, documents):
    feed = Feed()
    for document in documents:
        feed.send(ENCODINGS[encoding](document))
    assert feed.times.tolist() == [5, 6, 7, 8]
    assert feed.rows == [[0, 0], [0.5, -1], [1, -2], [1.5, -3]]


@pytest.mark.parametrize(
    "stamp",
    [
        EPOCH + 0.25,
        EPOCH * 10**3 + 250,
        EPOCH * 10**6 + 250_000,
        EPOCH * 10**9 + 250_000_000,
        str(EPOCH * 10**3 + 250),
        "2023-11-14T22:13:20.25Z",
        "2023-11-14t22:13:20.2500000z",
        "2023-11-14 22:13:20,250",
        "2023-11-15T00:13:20.250+02:00",
        datetime.fromtimestamp(EPOCH + 0.25, UTC),
    ],
)
def test_every_spelling_of_time(stamp):
    aligned = Feed().send(msgpack.packb({"time": stamp, "u": 1, "y": 2}, datetime=True))
    assert aligned.times == pytest.approx([EPOCH + 0.25], abs=1e-6, rel=0)


def test_time_unit_settles_an_uptime_counter():
    unset, told = Feed(), Feed(time_unit="ms")
    for feed in (unset, told):
        feed.send_rows(range(0, 20_000, 1000))
    assert "time_unit" in unset.notice
    assert told.times.tolist() == list(range(20))


@pytest.mark.parametrize("cell", [None, float("nan"), float("inf"), "NaN", "-Infinity", "", 10**400, 101, -1])
def test_an_unusable_value_costs_only_its_own_row(cell):
    feed = Feed(channels={"y": {"range": [0, 100]}})
    feed.send({"time": [0, 1], "u": [1, 1], "y": [0, 100]})
    feed.send({"time": [2, 3, 4, 5], "u": [1, True, 1, "2.5"], "y": [3, cell, cell, 4]})
    assert feed.rows == [[1, 0], [1, 100], [1, 3], None, [2.5, 4]]
    assert feed.counts == (4, 0, 1)
    assert "'y'" in feed.notice


def nested(depth):
    return b'{"time": 10, "u": 1, "y": 2, "extra": ' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"


BAD = {
    "neither msgpack nor UTF-8": b"\xc1",
    "not valid JSON": b"{not json",
    "expected a map.*'text'": b'"text"',
    "expected a map.*''": b"",
    "expected a map.*not 3": b"[3]",
    "time has 2, u has 1": msgpack.packb({"time": [10.0, 11.0], "u": [0.0]}),
    "u has 2, y has 1": msgpack.packb({"time": [10, 11], "u": [0, 0], "y": 1}),
    "time 'soon'": msgpack.packb({"time": "soon", "u": 0, "y": 0}),
    "time None": b'{"time": [10, null], "u": [0, 0], "y": [0, 0]}',
    "no channel 'y'. Did you mean 'Y'": b'{"time": 10, "u": 0, "Y": 0}',
    "channel 'u' has '1,5'": b'{"time": 10, "u": "1,5", "y": 0}',
    "channel 'u' has .0.": b'{"time": [10], "u": [[0]], "y": [0]}',
    "some have none": b'[{"time": 10, "u": 0, "y": 0}, {"u": 0, "y": 0}]',
    "neither msgpack": msgpack.packb(columns(range(10, 20)))[:-3],
    "limit is 16 MiB": b" " * (MAX_PAYLOAD_BYTES + 1),
    "nested more": nested(MAX_DEPTH + 1),
    "nested more than": b"[" * 100_000,
    "nested more than 32": b"\x91" * 100_000,
    "more than 100,000": msgpack.packb({key: [0] * (MAX_ROWS + 1) for key in ("time", "u", "y")}),
    "100,000 rows": json.dumps({key: [0] * (MAX_ROWS + 1) for key in ("time", "u", "y")}).encode(),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_payload_names_its_cause_and_changes_nothing(cause):
    feed = Feed()
    feed.send_rows(range(10))
    before = feed.ingest.state()
    with pytest.raises(PayloadError, match=cause):
        feed.send(BAD[cause])
    assert feed.ingest.state() == before


def test_payloads_at_the_limits_are_taken():
    assert Feed().send(nested(MAX_DEPTH)).accepted == 1
    assert Feed().send(msgpack.packb(columns(range(MAX_ROWS)))).accepted == MAX_ROWS


@pytest.mark.parametrize("empty", [[], {"time": [], "u": [], "y": []}])
def test_an_empty_block_is_no_error(empty):
    feed = Feed()
    feed.send(empty, now=0)
    feed.send({"u": 1, "y": 1}, now=1)
    feed.send(empty, now=100)
    assert feed.counts == (1, 0, 0)


def test_rows_without_time_follow_each_other_until_a_silence():
    feed = Feed()
    feed.send({"u": 9, "y": 9}, now=EPOCH, retained=True)
    for now in (0, 0.01, 0.02, 3):  # a burst from the broker's queue
        feed.send({"u": 1, "y": 2}, now=EPOCH + now)
    feed.send({"u": [3, 4], "y": [3, 4]}, now=EPOCH + 100)
    assert feed.rows == [[1, 2]] * 4 + [None, [3, 3], [4, 4]]
    assert np.array(feed.sample_times) - EPOCH == pytest.approx([0, 1, 2, 3, 99, 100])


def test_a_decoded_table_takes_the_same_path():
    times = np.delete(np.arange(3000.0), [7, 1000, 1001])
    table = np.column_stack([columns(times)[key] for key in ("u", "y")])
    feed = Feed()
    feed.send_rows(times)
    feed.settle()
    aligned = Feed().ingest.receive_table(times, table)
    np.testing.assert_array_equal(aligned.times, feed.times)
    np.testing.assert_array_equal(aligned.table, feed.table)
    assert (aligned.accepted, len(aligned.times)) == (2997, 2999)


@pytest.mark.parametrize(("period", "advice"), [(0.5, "every 0.5 s"), (2, "every 2 s"), (1, None)])
def test_rows_without_time_at_another_rate_are_named(period, advice):
    feed = Feed()
    for k in range(200):
        feed.send({"u": k, "y": k}, now=EPOCH + period * k)
    assert advice in feed.notice if advice else feed.notice is None


def test_an_expression_may_use_the_time():
    feed = Feed(names=("y", "time"))
    feed.send({"time": 1000 * EPOCH, "y": 1})
    feed.send({"time": "2023-11-14T22:13:21Z", "y": 2})
    assert feed.rows == [[1, EPOCH], [2, EPOCH + 1]]


@pytest.mark.parametrize("key", ["timestamp", "Time", "TS", "datetime"])
@pytest.mark.parametrize("as_rows", [False, True])
def test_the_time_may_have_any_usual_name(key, as_rows):
    feed, document = Feed(), columns(EPOCH + np.r_[0:10, 20:30])
    document[key] = document.pop("time")
    rows = [dict(zip(document, cells, strict=True)) for cells in zip(*document.values(), strict=True)]
    for _ in range(2):
        feed.send(rows if as_rows else document)
    assert feed.settle().counts == (20, 20, 1)


@pytest.mark.parametrize("extra", [{"timestamp": "Monday"}, {"timestamp": EPOCH, "u": [1, 2], "y": [1, 2]}])
def test_a_usual_name_that_holds_no_time_for_each_row_is_ignored(extra):
    assert Feed().send({"u": 1, "y": 1} | extra, now=5).times[-1] == 5

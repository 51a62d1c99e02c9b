"""Payloads that are read in place, against msgpack's own reading."""

import msgpack
import numpy as np
import pytest

from lpvstream_services.payloads.packed import PackedColumns

KEYS = ("time", "u", "y")


def packed(rng, rows, keys=KEYS, first_time=0.5, single=False):
    columns = {key: rng.normal(size=rows).tolist() for key in keys} | {
        "time": [first_time + t for t in range(rows)]
    }
    return msgpack.packb(dict(sorted(columns.items(), reverse=True)), use_single_float=single)


def unpacked(payloads):
    documents = [msgpack.unpackb(payload) for payload in payloads]
    assert all(len(document) == len(KEYS) for document in documents)
    return np.hstack([[document[key] for key in KEYS] for document in documents])


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("first_time", [0.5, 1_700_000_000, 1_700_000_000_000])
def test_it_follows_a_source_whose_blocks_change_in_length(first_time, single):
    rng, reader = np.random.default_rng(0), PackedColumns(KEYS)
    for rows, count in [(1, 1), (10, 8), (10, 1), (16, 3), (300, 2)]:
        payloads = [packed(rng, rows, first_time=first_time, single=single) for _ in range(count)]
        np.testing.assert_array_equal(reader.read(payloads), unpacked(payloads))


@pytest.mark.parametrize(
    "document",
    [
        {"time": [1.0, 2.0], "u": [1.0, 2], "y": [1.0, 2.0]},
        {"time": [1.0, 2.0], "u": [1.0, None], "y": [1.0, 2.0]},
        {"time": [1.0, 2.0], "u": [1.0], "y": [1.0, 2.0]},
        {"time": [1.0], "u": [1.0], "v": [1.0]},
        {"time": [1.0], "u": [1.0], "y": [1.0], "note": [1.0]},
        {"time": [], "u": [], "y": []},
        {"time": 1.0, "u": 1.0, "y": 1.0},
        [[1.0], [1.0], [1.0]],
    ],
)
def test_it_leaves_any_other_payload_to_the_general_reader(document):
    assert PackedColumns(KEYS).read([msgpack.packb(document)]) is None


def test_payloads_whose_lengths_only_add_up_are_refused():
    payload = packed(np.random.default_rng(0), 4)
    assert PackedColumns(KEYS).read([payload, payload[:-1], payload[-1:] + payload]) is None


def test_a_damaged_payload_is_refused_or_read_as_msgpack_reads_it():
    rng, reader, outcomes = np.random.default_rng(0), PackedColumns(KEYS), set()
    for _ in range(3000):
        good = packed(rng, 3)
        assert reader.read([good]) is not None
        at, removed, added = rng.integers([len(good), 3, 3])
        damaged = (
            good[:at]
            + bytes(rng.choice([0, 1, 0x93, 0xCA, 0xCB, 0xDD, 0xFF], added).tolist())
            + good[at + removed :]
        )
        columns = reader.read([damaged])
        outcomes.add(columns is None)
        if columns is not None:
            np.testing.assert_array_equal(columns, unpacked([damaged]))
    assert outcomes == {True, False}

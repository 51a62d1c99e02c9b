"""What plants publish. Each payload follows the shape in its format's documentation."""

import msgpack
import pytest

from lpvstream._errors import LpvstreamError
from lpvstream_services.payloads.readings import MAX_VALUES
from lpvstream_services.plant.ingest import PayloadError
from support.payloads import EPOCH, SAMPLES, Feed

ISO, MS, NS = "2023-11-14T22:13:20Z", EPOCH * 1000, EPOCH * 10**9
LATER = "2023-11-14T22:20:00.1234567Z"
BAD, UNCERTAIN = 0x80310000, 0x40000000


def telegraf(plant="r1", **fields):
    return {"fields": fields, "name": "reactor", "tags": {"plant": plant}, "timestamp": EPOCH}


def kepware(**item):
    return {"timestamp": MS + 900, "values": [{"id": "L1.TT", "v": 71.3, "q": True, "t": MS} | item]}


def dataset(value, stamp=ISO, **header):
    return {"DataSetWriterId": 3, "Timestamp": stamp, "Payload": {"TT": value, "Other": 5}} | header


def network(messages):
    return {"MessageId": "9", "MessageType": "ua-data", "PublisherId": "plc", "Messages": messages}


TT, R1 = {"field": "TT"}, {"field": "TT", "tags": {"plant": "r1"}}
STAMPED = [
    ({"ts": MS, "y": 71.3}, {}),
    ({"value": 71.3, "timestamp": ISO, "quality": "GOOD", "unit": "C"}, {}),
    ({"value": 71.3, "timestamp": ISO, "quality": 192}, {"field": "value"}),
    ({"name": "TT", "value": "71.3", "time": EPOCH}, TT),
    ({"name": "TT", "value": 71.3, "time": EPOCH}, {}),
    ({"v": 71.3, "t": MS, "q": True}, {}),
    ({"time": EPOCH, "v": 3.7, "q": 71.3, "t": 25}, {"field": "q"}),
    ({"time": EPOCH, "quality": 71.3}, {"field": "quality"}),
    ({"Time": ISO, "motor": {"temp": 71.3}, "temp": 0}, {"field": "motor.temp"}),
    ({"time": EPOCH, "phases": [{"amps": 0}, {"amps": 71.3}]}, {"field": "phases.1.amps"}),
    ({"time": EPOCH, "cells": [0, 71.3]}, {"field": "cells.1"}),
    ({"time": [EPOCH], "data": {"TT": [71.3]}}, {"field": "data.TT"}),
    (
        {"time": EPOCH, "s": [{"id": "a", "T": 0}, {"id": "b", "T": 71.3}]},
        {"field": "s.T", "tags": {"id": "b"}},
    ),
    (
        {"meta": {"at": MS, "ok": 1}, "time": 3, "TT": 71.3},
        TT | {"time_field": "meta.at", "quality_field": "meta.ok"},
    ),
    ({"value": 71.3, "q": 0, "ts": MS}, {"quality_field": ""}),
    (msgpack.packb({"time": EPOCH, "a": {"b": 71.3}}), {"field": "a.b"}),
    (telegraf(TT=71.3, value=3, name="x"), TT),
    ({"metrics": [telegraf("r2", TT=0), telegraf(TT=71.3)]}, R1),
    (f"reactor,plant=r1 TT=71.3,valve=42i {NS}\n", TT),
    (f"# note\r\nreactor,plant=r2 TT=0 {NS}\r\n\r\nreactor,plant=r1 n=1u,on=t,TT=7.13e+1 {NS}", R1),
    (
        f'a\\ b,t\\=g=x\\,y s="TT=1, \\"q\\"\n",T\\ T=71.3 {NS}',
        {"field": "T T", "tags": {"t=g": "x,y", "measurement": "a b"}},
    ),
    (f'ölkühler,id=ns\\=3;i\\=1 TT=71.3,Quality="OK (0x0)" {NS}', TT),
    (kepware(), {"field": "L1.TT"}),
    ([{"tagname": "L1.TT", "timestamp": MS, "value": 71.3}], {"field": "L1.TT"}),
    (network([dataset(71.3)]), TT),
    (network(dataset(71.3, Status=0)), TT),
    ([dataset({"Type": 11, "Body": 71.3})], TT),
    (dataset({"Value": 71.3, "SourceTimestamp": ISO, "ServerTimestamp": LATER}, LATER), TT),
    (dataset({"Value": {"Type": 11, "Body": 71.3}, "SourceTimestamp": "0001-01-01T00:00:00Z"}), TT),
    (dataset({"UaType": 11, "Value": 71.3, "Status": {"Code": 0x00A30000, "Symbol": "Good"}}), TT),
    ({"TT": {"Value": 71.3, "ServerTimestamp": ISO}}, TT),
    (network([dataset(0, DataSetWriterId=4), dataset(71.3)]), TT | {"tags": {"DataSetWriterId": 3}}),
    ({"value": 71.3, "ts": MS, "statusCode": {"value": 0}}, {}),
    ({"value": 71.3, "ts": MS, "statusCode": {"value": 0}}, {"quality_field": "statusCode.value"}),
    ({"value": 71.3, "ts": MS, "StatusCode": 0}, {"quality_field": "StatusCode"}),
    *(({"value": 71.3, "ts": MS, "status": s}, {}) for s in ("running", "Normal", "No Error", "default")),
    *(({"value": 71.3, "ts": MS, "quality": code}, {}) for code in (0x400C0, 0x960000)),
    ({"id": 5, "ts": MS, "TT": 71.3}, TT | {"tags": {"id": "5"}}),
    ([{"id": 7, "ts": MS, "TT": 0}, {"id": 5, "ts": MS, "TT": 71.3}], TT | {"tags": {"id": 5}}),
    ({"ts": MS, "y": 71.3}, {"topic": "$share/group/site/+/tt"}),
    ({"value": 71.3, "ts": MS, "quality": "216"}, {}),
    ({"value": 71.3, "ts": MS, "quality": 0}, {"good_quality": [0]}),
    ({"value": 71.3, "ts": MS, "state": "Live"}, {"quality_field": "state", "good_quality": ["live", 7]}),
    ({"vals": [{"id": "101", "qc": 3, "ts": ISO, "val": 71.3}]}, {"field": "vals.val"}),
    (
        {"vals": [{"id": "101", "qc": 2, "ts": ISO, "val": 71.3}]},
        {"field": "vals.val", "quality_field": "qc"},
    ),
]
UNUSABLE = [
    ("null", {}),
    ("NaN", {}),
    ("unavailable", {}),
    ("900", {"range": [0, 200]}),
    ({"y": "fault"}, {}),
    ({"y": 71.3, "quality": "Bad"}, {}),
    ({"y": 71.3, "ok": False}, {"quality_field": "ok"}),
    ({"value": 71.3, "quality": 64}, {}),
    ({"value": None}, {}),
    ('opcua TT=0,Quality="StatusBadNodeIDUnknown (0x80340000)"', TT),
    (kepware(q=False), {"field": "L1.TT"}),
    (kepware(v=""), {"field": "L1.TT"}),
    (dataset("Infinity"), TT),
    (dataset({"Value": 71.3, "Status": UNCERTAIN}), TT),
    (dataset({"Value": 71.3, "StatusCode": "BadNoCommunication"}), TT),
    (dataset({"StatusCode": {"Code": BAD}, "SourceTimestamp": ISO}), TT),
    (dataset({"Status": {"Code": BAD}}), TT),
    (dataset({"Status": BAD}), TT),
    (dataset(71.3, Status={"Code": BAD}), TT),
    *(
        ({"value": 71.3, "statusCode": code}, {})
        for code in ({"value": BAD}, hex(BAD), str(BAD), BAD - 2**32)
    ),
    *(({"value": 71.3, "status": code}, {}) for code in ("Error", False, 3, {"unheard": 1})),
    *(
        ({"value": 71.3, "status": code}, {})
        for code in ("NotConnected", "Comm Failure", "Device timed out", "OUT_OF_SERVICE", "Last Known Value")
    ),
    *(
        ({"value": 71.3, "status": code}, {})
        for code in ("Comm Down", "Sensor Not Accurate", "Sub-Normal", "Engineering Units Exceeded")
    ),
    *(({"value": 71.3, key: code}, {}) for key in ("quality", "status") for code in (0x40000, 0x4400C0)),
    *(
        (dataset(value), TT)
        for code in (BAD, {"Code": BAD, "Symbol": "BadNoCommunication"})
        for value in (code, {"Type": 19, "Body": code}, {"UaType": 19, "Value": code})
    ),
    *(
        ({"value": 71.3, "quality": code}, {})
        for code in (-1, 0, 255, 500, 0x800000C0, -2147483132, 0.5, [1])
    ),
    *(({"vals": [{"id": "1", "qc": code, "val": 71.3}]}, {"field": "vals.val"}) for code in (0, 1)),
    ({"value": 71.3, "qx": 0x104C}, {}),
    ({"value": 71.3, "quality": 192}, {"good_quality": [0]}),
]


def one_channel(settings):
    return Feed(names=("y",), channels={"y": {"topic": "site/+/tt"} | settings})


@pytest.mark.parametrize(("payload", "settings"), STAMPED)
def test_the_value_and_its_timestamp_are_found(payload, settings):
    aligned = one_channel(settings).send(payload, "site/r1/tt")
    assert (aligned.times.tolist(), aligned.table.tolist()) == ([EPOCH], [[71.3]])


@pytest.mark.parametrize(
    ("payload", "settings", "value"),
    [
        ("71.3", {}, 71.3),
        (" -2e3\r\n", {}, -2000),
        ("1", {}, 1),
        ('"71.3"', {}, 71.3),
        ("ON", {}, 1),
        ("false", {}, 0),
        (msgpack.packb(71.3), {}, 71.3),
        ("reactor TT=71.3", TT, 71.3),
        (telegraf(TT=71.3) | {"timestamp": 5}, TT | {"time_field": ""}, 71.3),
    ],
)
def test_a_value_without_a_timestamp_gets_its_arrival(payload, settings, value):
    aligned = one_channel(settings).send(payload, "site/r1/tt", now=EPOCH)
    assert (aligned.times.tolist(), aligned.table.tolist()) == ([EPOCH], [[value]])


@pytest.mark.parametrize(("payload", "settings"), UNUSABLE)
def test_an_unusable_value_is_a_gap(payload, settings):
    feed = one_channel(settings)
    feed.send(payload, "site/r1/tt", now=EPOCH)
    assert feed.rows == [None]
    assert "'y' left a gap" in feed.notice


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        {"MessageType": "ua-metadata", "MetaData": {"Fields": [{"Name": "TT", "Value": 1}]}},
        network([{"MessageType": "ua-keepalive", "Timestamp": ISO}]),
        {"Other": 1, "time": "whenever"},
    ],
)
def test_a_message_without_the_field_is_passed_over(payload):
    feed = one_channel(TT)
    feed.send(payload, "site/r1/tt")
    feed.wait()
    assert feed.rows == []


@pytest.mark.parametrize(
    ("payload", "settings", "cause"),
    [
        ("71,3", {}, "'71,3' is not a number, JSON, msgpack or line protocol"),
        ("m TT=1 5\nm TT= 6", TT, "'m TT= 6' is not"),
        ("m TT=1x", TT, "'1x' is not a field value"),
        ([{"TT": 1, "time": 1}, {"TT": 1, "time": "14/11/2023"}], TT, "time '14/11/2023'"),
        ({"TT": 1}, TT | {"time_field": "at"}, "no time_field 'at'"),
        ({"time": [1, 2], "TT": [1]}, TT, "columns differ in length"),
        ([[0] * (MAX_VALUES // 2)] * 3, TT, "more than 200,000 values"),
        ("[" * 40 + "]" * 40, TT, "nested more than 32"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_payload_names_its_cause_and_changes_nothing(payload, settings, cause):
    feed = one_channel(settings)
    before = feed.ingest.state()
    with pytest.raises(PayloadError, match=cause):
        feed.send(payload, "site/r1/tt")
    assert feed.ingest.state() == before


def test_two_series_are_never_mixed_into_one_channel():
    feed = one_channel(TT)
    for t in range(20):
        feed.send(f"m,plant=r1 TT=1 {t}\nm,plant=r2 TT=2 {t}", "site/r1/tt", now=t)
    assert feed.rows[1:] == [None]
    assert "differ in ['plant']" in feed.notice


@pytest.mark.parametrize(("key", "ids"), [("id", (5, 77)), ("deviceId", (5, 77)), ("sensor", "ab")])
def test_two_senders_on_one_topic_are_never_mixed(key, ids):
    mixed, one = one_channel(TT), one_channel(TT | {"tags": {key: "*"}})
    for t in range(20):
        for feed in mixed, one:
            feed.send({"ts": t, key: ids[t % 2], "TT": t}, "site/r1/tt", now=t)
    assert mixed.counts[0] == 2 and f"differ in ['{key}']" in mixed.notice
    assert one.counts == (20, 0, 0)


@pytest.mark.parametrize(("names", "cycle"), [(("y",), 100), (("id", "y"), 3)])
def test_an_id_may_be_a_count_or_a_measurement(names, cycle):
    feed = Feed(names=names, topic="t")
    for t in range(20):
        feed.send({"ts": t, "id": t % cycle, "y": t}, "t", now=t)
    assert feed.counts == (20, 0, 0)


def test_a_count_as_large_as_a_bad_status_is_a_value_where_its_type_says_so():
    aligned = one_channel(TT).send(dataset({"Type": 7, "Body": BAD}), "site/r1/tt")
    assert aligned.table.tolist() == [[BAD]]


def test_a_clock_that_has_stopped_is_named():
    feed = one_channel(TT)
    for t in range(30):
        feed.send({"ts": EPOCH, "TT": t}, "site/r1/tt", now=t)
    assert "stand still" in feed.notice


def test_a_new_series_may_take_over():
    feed = one_channel(TT)
    for t in range(20):
        feed.send(f"m,host=container{t // 10} TT=1 {t}", "site/r1/tt", now=t)
    assert feed.counts == (20, 0, 0)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"field": "tt"}, "no field 'tt'. Did you mean 'TT'?"),
        (TT | {"tags": {"plant": "r9"}}, "has the tags {'plant': 'r9'}"),
        ({"topic": "elsewhere"}, "no value yet on 'elsewhere'"),
    ],
)
def test_a_channel_that_never_comes_is_explained(settings, advice):
    feed = Feed(topic="site/#", channels={"y": settings})
    feed.send(telegraf(TT=1, u=2), "site/r1")
    feed.wait()
    assert advice in feed.notice


def test_a_field_that_never_comes_is_explained_even_if_no_other_does():
    feed = one_channel({"field": "tt"})
    feed.send(telegraf(TT=1), "site/r1/tt")
    feed.wait()
    assert "Did you mean 'TT'?" in feed.notice


def test_a_mapped_plant_still_takes_a_replay_on_its_samples_topic():
    feed = Feed(topic="site/r1", time_field="at", channels={"y": R1, "u": {"topic": "site/u"}})
    assert set(feed.ingest.topics) == {SAMPLES, "site/r1", "site/u"}
    feed.send({"time": [0, 1], "u": [1, 2], "y": [3, 4]})
    assert feed.rows == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"channels": {"Y": {}}}, "channels.Y is no input.*Did you mean 'y'"),
        ({"channels": {"y": {"feild": "a"}}}, "channels.y.feild.*Did you mean 'field'"),
        ({"channels": {"y": "site/tt"}}, "channels.y must be a table"),
        ({"channels": ["y"]}, "channels must be a table"),
        ({"channels": {"y": {"range": [5, 1]}}}, "channels.y.range must be"),
        ({"topic": "a/#/b"}, "topic must be an MQTT topic"),
        ({"topic": "a/b+"}, "topic must be an MQTT topic"),
        ({"time_unit": "minutes"}, 'time_unit must be one of "s"'),
        ({"max_wait": 0}, "max_wait must be a positive"),
        ({"max_hold": "5s"}, "max_hold must be a number of seconds"),
        ({"max_hold": float("nan")}, "max_hold must be a number of seconds"),
        ({"good_quality": 192}, "good_quality must be a list"),
        ({"rebirth": "no"}, "rebirth must be true or false"),
        ({"tags": {"a": []}}, "tags must be a table of texts"),
        ({"topic": "a", "channels": {"y": {"field": "u"}}}, "channels.u and channels.y read the same"),
    ],
)
def test_a_bad_setting_names_the_key_and_the_fix(table, message):
    with pytest.raises(LpvstreamError, match=message):
        Feed(**table)

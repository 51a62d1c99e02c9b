"""Sparkplug B: births, aliases, deaths, quality, history and rebirth requests."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from lpvstream_services.plant.ingest import PayloadError
from support.payloads import EPOCH, SAMPLES, Feed
from support.sparkplug import BOOLEAN, COMMAND, DATA, DOUBLE, INT16, Edge, encode, milliseconds, quality


def play(feed, k, *messages):
    for topic, payload in messages:
        feed.send(payload, topic, now=EPOCH + k)
    feed.wait(0)


def born(u=-87, **table):
    feed, edge = Feed(topic=DATA, **table), Edge()
    for topic, payload in edge.births(0, u=u, y=0.0):
        feed.send(payload, topic, now=EPOCH)
    return feed, edge


def outputs(feed, edge, steps):
    for k in steps:
        play(feed, k, edge.data(k, y=float(k)))


def rows(u, steps):
    return [[u, k] for k in steps]


@pytest.mark.parametrize("restarts", [False, True])
def test_payloads_of_an_independent_implementation(restarts):
    names = ("i8", "i16", "i32", "i64", "u8", "u32", "f", "y", "on")
    feed = Feed(names=names, topic=DATA, channels={"y": {"field": "Tank/Level"}})
    for topic, payload in json.loads((Path(__file__).parent / "data/sparkplug.json").read_text()):
        feed.send(bytes.fromhex(payload), topic)
        if restarts:
            feed.restart()
    assert feed.settle().rows == [
        None if k is None else [*[50 * (k % 3) - 87] * 4, 200 + k, 4e9 + k, k - 0.5, k + 0.125, k % 2]
        for k in (0, 1, 2, None, 4, 5, None, 9, 10, 11)
    ]


def test_a_value_is_held_while_seq_wraps_and_other_devices_count():
    feed, edge = born()
    for k in range(1, 200):
        play(feed, k, edge.message("DDATA", k, [(2, 1), (13, 9.0)], device="pump"), edge.data(k, y=float(k)))
    play(feed, 200, (COMMAND, encode((1, 5))), ("spBv1.0/STATE/host", b"ONLINE"))
    assert (feed.settle().rows, feed.ingest.take_requests()) == (rows(-87, range(200)), [])
    assert feed.ingest.topics == (SAMPLES, "spBv1.0/site/+/edge", "spBv1.0/site/+/edge/+")


@pytest.mark.parametrize(("death", "last"), [("node", 9), ("device", 9), ("an earlier will", 29)])
def test_a_death_ends_every_hold(death, last):
    feed, edge = born(channels={"y": {"topic": "y"}})
    for k in range(30):
        feed.send({"time": EPOCH + k, "y": k}, "y", now=EPOCH + k)
        if k < 10:
            play(feed, k, edge.message("NDATA", k))
        elif k == 11:
            play(feed, k, edge.message("DDEATH", k) if death == "device" else edge.death(death != "node"))
            feed.restart()
    assert feed.settle().sample_times[-1] - EPOCH == last
    assert last == 29 or "has died" in feed.notice


@pytest.mark.parametrize(
    ("mark", "table", "good"),
    [
        (quality(192), {}, True),
        (quality(0), {}, False),
        (quality(500), {}, False),
        (quality(203), {"good_quality": [192, 203]}, True),
        (quality(0), {"quality_field": ""}, True),
        ((7, 1), {}, False),
    ],
)
def test_nulls_and_bad_quality_are_gaps(mark, table, good):
    feed, edge = born(**table)
    play(feed, 1, edge.data(1, mark, y=1.0))
    outputs(feed, edge, [2])
    assert feed.settle().rows == [[-87, 0], [-87, 1] if good else None, [-87, 2]]


def test_historical_values_fill_the_time_for_which_the_node_was_dead():
    feed, edge = born()
    outputs(feed, edge, range(1, 10))
    play(feed, 15, edge.death(0))
    play(feed, 100, *edge.births(100, u=5, y=100.0))
    for k in range(10, 100):
        old = [
            [*edge.metric(name, value), (3, milliseconds(k)), (5, 1)]
            for name, value in (("u", 3), ("y", 1.0 * k))
        ]
        play(feed, 91 + k, edge.message("DDATA", 91 + k, *old), edge.data(91 + k, y=91.0 + k))
    good = sorted(filter(None, feed.settle().rows), key=lambda row: row[1])
    assert good == rows(-87, range(10)) + rows(3, range(10, 100)) + rows(5, range(100, 191))


def test_aliases_without_a_birth_ask_for_one_and_make_no_samples():
    feed, edge = Feed(topic=DATA), Edge()
    outputs(feed, edge, range(5))
    request = encode((1, "Node Control/Rebirth"), (3, milliseconds(0)), (4, BOOLEAN), (14, 1))
    assert feed.ingest.take_requests() == [(COMMAND, encode((1, milliseconds(0)), (2, request)))]
    assert "birth" in feed.notice
    play(feed, 5, *edge.births(5, u=1, y=5.0))
    outputs(feed, edge, [6])
    assert (feed.settle().rows, feed.ingest.take_requests()) == (rows(1, [5, 6]), [])


def test_the_first_loss_asks_at_once_and_the_next_waits_its_turn():
    feed, edge, requests = Feed(topic=DATA), Edge(), []
    outputs(feed, edge, [0])
    for k in (1, 5, 9):
        requests.append(len(feed.ingest.take_requests()))
        play(feed, k, *edge.births(k, u=1, y=0.0))
        edge.seq += 50
        outputs(feed, edge, [k + 1])
        feed.wait(3)
    assert requests == [1, 1, 0]


@pytest.mark.parametrize("swapped", [False, True])
def test_data_after_missed_messages_waits_for_the_birth_that_says_what_it_was(swapped):
    feed, edge = born(u=-1.0)
    outputs(feed, edge, range(1, 5))
    feed.restart()
    if swapped:
        edge.aliases = {"u": 2, "y": 1}
    edge.births(6, u=-2.0, y=6.0)  # while the service was down
    edge.seq += 50
    for k in (7, 8):
        play(feed, k, edge.data(k, u=-2.0, y=float(k)))
    feed.wait(1.5)  # in case they were only overtaken
    assert [topic for topic, _ in feed.ingest.take_requests()] == [COMMAND]
    feed.restart()
    play(feed, 10, *edge.births(9, u=-2.0, y=9.0))
    assert feed.settle().rows == [*rows(-1, range(5)), None, *rows(-2, [9] if swapped else [7, 8, 9])]


@pytest.mark.parametrize("rebirth", [True, False])
def test_a_node_that_does_not_answer_is_read_by_its_last_birth_but_nothing_is_held_over(rebirth):
    feed, edge = born(rebirth=rebirth)
    outputs(feed, edge, range(1, 5))
    edge.data(5, u=4, y=5.0)  # lost
    outputs(feed, edge, range(6, 20))
    play(feed, 20, edge.data(20, u=6, y=20.0))
    outputs(feed, edge, range(21, 100))
    assert len(feed.ingest.take_requests()) == 4 * rebirth  # ever more rarely
    assert feed.settle().rows == [*rows(-87, range(5)), None, *rows(6, range(20, 100))]


def test_a_value_of_another_type_shows_that_the_aliases_are_stale():
    feed, edge = born(rebirth=False)
    edge.aliases = {"u": 2, "y": 1}
    for k in range(1, 9):
        play(feed, k, edge.data(k, u=3, y=float(k)))
    assert feed.settle().rows == [[-87, 0]]
    assert "birth was missed" in feed.notice


def test_a_message_that_is_delivered_twice_is_no_skip():
    feed, edge = born()
    for k in range(1, 5):
        play(feed, k, *[edge.data(k, y=float(k))] * 2)
    assert (feed.settle().rows, feed.ingest.take_requests()) == (rows(-87, range(5)), [])


def test_a_newly_configured_metric_asks_for_a_birth():
    feed, _ = born()
    feed.restart(spec=Feed(topic=DATA, channels={"u": {"field": "other"}}).spec)
    feed.wait()
    assert len(feed.ingest.take_requests()) == 1


def test_node_metrics_templates_and_compression():
    feed, edge = Feed(topic="spBv1.0/site/NDATA/+", channels={"u": {"field": "Motor/speed"}}), Edge()

    def motor(*member):
        return (18, encode((2, encode((1, "speed"), *member))))

    birth = [(1, "Motor"), (2, 1), (4, 19), motor((4, INT16), (10, 1))], [(1, "y"), (4, DOUBLE), (13, 0.0)]
    play(feed, 0, edge.message("NBIRTH", 0, *birth))
    topic, payload = edge.message("NDATA", 1, [(2, 1), motor((10, 65449))], [(1, "y"), (13, 1.0)])
    play(feed, 1, (topic, encode((4, "SPBV1.0_COMPRESSED"), (5, gzip.compress(payload)))))
    assert feed.settle().rows == [[1, 0], [-87, 1]]


def test_a_misspelt_metric_is_explained():
    feed, _ = born(channels={"y": {"field": "Y"}})
    assert "Did you mean 'y'?" in feed.settle().notice


def test_damaged_payloads_are_refused_or_read_and_never_crash():
    rng, refused = np.random.default_rng(0), 0
    feed, edge = born()
    for k in range(1, 600):
        topic, payload = [*edge.births(k, u=1, y=2.0), edge.data(k, quality(192), u=1, y=2.0)][k % 3]
        damaged = bytearray(payload[: len(payload) - rng.integers(3)])
        damaged[rng.integers(len(damaged))] = rng.integers(256)
        try:
            play(feed, k, (topic, bytes(damaged)))
        except PayloadError:
            refused += 1
        if k % 50 == 0:
            feed.restart()
    assert 100 < refused < 599


def test_a_quiet_node_that_has_not_died_is_a_plant_at_rest():
    feed, edge = born()
    outputs(feed, edge, [1, 2, 900])
    assert feed.settle().counts == (901, 0, 0)


def test_history_in_one_burst_with_the_birth_fills_the_gap_too():
    feed, edge = born()
    play(feed, 100, edge.death(0), *edge.births(100, u=5, y=100.0))
    for k in range(1, 100):
        play(feed, 100, edge.data(k, (5, 1), u=3, y=1.0 * k))
    assert feed.settle().counts[0] == 101


@pytest.mark.parametrize("missed", [256, 512])
def test_whole_cycles_of_missed_messages_become_no_samples(missed):
    feed, edge, heard = *born(rebirth=False), []
    for first in (1, 41 + missed, 81 + 2 * missed):
        heard += range(first, first + 40)
        for k in heard[-40:]:
            play(feed, k, edge.data(k, u=1, y=float(k)))
        feed.restart()
    assert [row[1] for row in feed.settle().rows if row] == [0, *heard]


def test_a_node_that_often_falls_quiet_is_believed():
    feed, edge = born()
    for first in range(1, 3000, 500):
        for k in range(first, first + 40):
            play(feed, k, edge.data(k, u=1, y=float(k)))
    assert set(range(EPOCH + 1600, EPOCH + 2541)) <= set(feed.settle().sample_times)


@pytest.mark.parametrize("seed", range(3))
def test_messages_that_overtake_each_other_are_put_in_order(seed):
    feed, edge, rng = Feed(topic=DATA), Edge(), np.random.default_rng(seed)
    messages = [*edge.births(0, u=7, y=0.0), *(edge.data(k, y=float(k)) for k in range(1, 300))]
    places = np.argsort(np.arange(len(messages)) + np.r_[0, 0, rng.uniform(0, 3, len(messages) - 2)])
    for count, place in enumerate(places):
        play(feed, count / 2, messages[place])
        if count % 20 == 0:
            feed.restart()
    assert (feed.settle().rows, feed.ingest.take_requests()) == (rows(7, range(300)), [])


def test_metric_times_that_stand_still_give_way_to_those_of_the_messages():
    feed, edge = born()
    for k in range(1, 30):
        play(feed, k, edge.data(k, (3, milliseconds(0)), u=-87, y=float(k)))
        feed.restart()
    assert feed.settle().rows == rows(-87, range(30))

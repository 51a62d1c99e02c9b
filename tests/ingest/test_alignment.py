"""Separate channels onto one grid."""

import math

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.payloads import EPOCH, Feed


def tags(sample_time=1.0, u=None, y=None, **table):
    return Feed(
        sample_time, channels={"u": {"topic": "u", **(u or {})}, "y": {"topic": "y", **(y or {})}}, **table
    )


def report(feed, topic, time, value, now=None):
    return feed.send({"time": time, "value": value}, topic, now=now)


def both(feed, times, first=0, now=None):
    """Both channels count up from `first`, in real time if `now` is given."""
    for k, time in enumerate(times):
        for topic in "uy":
            report(feed, topic, float(time), first + k, None if now is None else now + k)


def counting(*ranges):
    return [None if k is None else [k, k] for part in ranges for k in part or [None]]


def test_a_row_goes_out_as_soon_as_it_is_complete():
    feed = tags()
    for t in range(5):
        assert report(feed, "u", t, t).accepted == 0
        assert report(feed, "y", t, -t).table.tolist() == [[t, -t]]


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize(("phase", "skew", "rate"), [(0, 0, 1), (0.5, 0, 1), (0.3, 0.3, 1), (0, 0.1, 1.003)])
def test_jitter_skew_and_drift_keep_the_channels_together(stamped, phase, skew, rate):
    feed, rng, n = tags(), np.random.default_rng(1), 600
    times = EPOCH + phase + rate * np.arange(n)[:, None] + [0, skew] + rng.uniform(-0.15, 0.15, (n, 2))
    for time, topic, k in sorted((times[k, i], "uy"[i], k) for k in range(n) for i in range(2)):
        feed.send({"time": time, "value": k} if stamped else str(k), topic, now=time)
    feed.wait()
    assert feed.rows == counting(range(n))


@pytest.mark.parametrize(
    ("settings", "lead"), [({}, 4.5), ({"feedthrough": False}, 0), ({"y": {"max_hold": 60}}, 0)]
)
def test_a_fast_output_is_averaged_if_a_model_can_follow_that_and_a_slow_input_is_held(settings, lead):
    feed = tags(**settings)
    for k in range(130):
        report(feed, "y", EPOCH + k / 10, k, now=k / 10)
        if k % 40 == 0:
            report(feed, "u", EPOCH + k / 10, k)
    expected = [[40 * (t // 4), 10 * t + lead] for t in range(1, 13)]
    np.testing.assert_allclose(feed.settle().table[1:13], expected, atol=1e-4)
    assert feed.times[:13].tolist() == [EPOCH + t for t in range(13)]


def test_a_silent_channel_is_waited_for_then_held_then_a_gap():
    feed = tags(max_wait=2, u={"max_hold": 3})
    report(feed, "u", 0, 7, now=0)
    for t in range(10):
        report(feed, "y", t, t, now=t)
        assert len(feed.rows) == min(max(t - 1, 1), 5)
    assert "'u'" in feed.notice
    assert "max_hold of 3 s" in feed.notice
    both(feed, [10], first=10, now=10)
    feed.wait()
    assert feed.rows == [[7, 0], [7, 1], [7, 2], [7, 3], None, [10, 10]]


def test_a_dead_source_makes_no_samples():
    feed = tags(max_hold=math.inf)
    both(feed, range(3))
    feed.wait(1e5)
    both(feed, 1e6 + np.arange(5), first=3)
    assert feed.settle().counts == (8, 0, 1)


def test_report_by_exception_with_old_first_values_and_bad_quality():
    feed = Feed(topic="kep", max_hold=100)

    def publish(t, *items):
        values = [{"id": i, "v": v, "q": q, "t": int(1000 * (EPOCH + at))} for i, v, q, at in items]
        feed.send({"timestamp": 1000 * (EPOCH + t), "values": values}, "kep", now=EPOCH + t)

    publish(0, ("u", 5, True, -86_400.4), ("y", 0, True, 0))
    publish(2, ("y", 1, True, 2))
    publish(4, ("u", 6, True, 3.2), ("y", 2, False, 4))
    publish(7, ("y", 3, True, 7))
    feed.wait()
    assert feed.rows == [[5, 0], [5, 0], [5, 1], [6, 1], None, [6, 3]]


def test_a_key_frame_vouches_for_an_unchanged_value():
    feed = Feed(topic="ua")
    for t in range(30):
        payload = {"u": {"Value": 5, "SourceTimestamp": 0}, "y": {"Value": t, "SourceTimestamp": t}}
        feed.send({"Timestamp": t + 0.1, "Payload": payload}, "ua", now=t)
    feed.wait()
    assert (feed.rows, feed.counts) == ([[5, t] for t in range(30)], (30, 0, 0))


@pytest.mark.parametrize(("max_hold", "expected"), [(math.inf, [[5, 1], [5, 2]]), (60, [])])
def test_a_retained_value_without_a_time_serves_only_a_channel_held_for_ever(max_hold, expected):
    feed = tags(u={"max_hold": max_hold})
    feed.send("5", "u", now=EPOCH, retained=True)
    feed.send("99", "y", retained=True)
    feed.send("1", "y", now=EPOCH + 1)
    feed.send("2", "y", now=EPOCH + 2)
    feed.wait()
    assert feed.rows == expected


@pytest.mark.parametrize("plant_clock", [0, EPOCH, EPOCH + 2, EPOCH + 7200])
def test_values_without_a_time_join_those_on_the_plants_clock(plant_clock):
    feed = tags()
    for t in range(20):
        report(feed, "y", plant_clock + t, t, now=EPOCH + t + 0.02)
        feed.send(str(t), "u", now=EPOCH + t + 0.03)
    assert feed.rows == counting(range(20))


def test_a_backlog_that_comes_topic_by_topic_is_put_together():
    feed = tags()
    both(feed, [0])
    for topic in "uy":
        for t in range(1, 500):
            report(feed, topic, t, t)
    assert feed.rows == counting(range(500))


def test_a_late_channel_is_named():
    feed = tags(max_wait=2)
    for t in range(20):
        report(feed, "y", t + 4, t, now=t + 4)
        report(feed, "u", t, t)
    assert "'u' arrives more than max_wait = 2 s late, by about 4 s" in feed.notice


def test_values_out_of_order_within_the_wait_are_sorted():
    feed = tags()
    for topic, t in zip("uyuuuyyy", [0, 0, 3, 1, 2, 1, 2, 3], strict=True):
        report(feed, topic, t, t)
    assert feed.rows == counting(range(4))


@pytest.mark.parametrize("stray", [EPOCH + 60, 4e9, 1e308, 0])
@pytest.mark.parametrize("topics", ["u", "uy"])
def test_one_stray_timestamp_does_no_harm(stray, topics):
    feed = tags()
    both(feed, EPOCH + np.arange(20), now=0)
    for topic in topics:
        report(feed, topic, stray, -1)
    both(feed, EPOCH + np.arange(20, 100), first=20, now=20)
    assert (feed.rows, feed.counts) == (counting(range(100)), (100, len(topics), 0))


@pytest.mark.parametrize("before", [0, 20])
@pytest.mark.parametrize("n_strays", [1, 5])
def test_a_channel_comes_back_from_the_future(before, n_strays):
    feed = tags()
    both(feed, range(before), now=0)
    for k in range(n_strays):
        report(feed, "u", 4e9 + k, -1, now=before)
    both(feed, range(before, 100), first=before, now=before)
    assert feed.rows[-60:] == counting(range(40, 100))


@pytest.mark.parametrize("new_start", [0, EPOCH, EPOCH + 50, EPOCH + 1e6 + 0.5])
def test_a_clock_that_is_set_is_followed_without_loss(new_start):
    feed = tags(max_hold=0)
    both(feed, EPOCH + np.arange(100), now=0)
    both(feed, new_start + np.arange(100), first=100, now=100)
    feed.wait()
    assert feed.rows == counting(range(100), None, range(100, 200))


def test_a_held_value_outlives_a_reset_clock():
    feed = tags(u={"max_hold": math.inf})
    report(feed, "u", EPOCH, 7, now=0)
    for k, time in enumerate([*range(EPOCH, EPOCH + 20), *range(20)]):
        report(feed, "y", time, k, now=k)
    feed.wait()
    assert feed.rows == [[7, k] for k in range(20)] + [None] + [[7, k] for k in range(20, 40)]


def test_coarse_timestamps_are_named_and_not_held():
    feed = Feed(0.1, topic="telegraf", max_hold=2)
    for k in range(100):
        feed.send(
            {"name": "m", "fields": {"u": k, "y": k}, "timestamp": EPOCH + k // 10}, "telegraf", now=k / 10
        )
    assert "timestamps of channel 'u' are too coarse for sample_time = 0.1" in feed.notice
    assert feed.rows[-1] is None
    assert feed.counts[0] <= 20


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.randoms(use_true_random=True), st.integers(1, 4), st.sampled_from([0, 2, 5]))
def test_resends_restarts_and_interleaving_give_what_a_plain_hold_gives(random, slowness, max_hold):
    sent = {
        topic: [0, *(t for t in range(step, 80, step) if random.random() < 0.8), 80]
        for topic, step in (("u", slowness), ("y", 1))
    }
    expected = []
    for t in range(81):
        row = [max(time for time in sent[topic] if time <= t) for topic in "uy"]
        resumes = min(time for topic in "uy" for time in sent[topic] if time >= t)
        good = t - min(row) <= max_hold and resumes - max(row) <= max_hold + 1
        if good or expected[-1]:
            expected.append(row if good else None)
    feed, done = tags(max_hold=max_hold, max_wait=30), {"u": 0, "y": 0}
    while waiting := [topic for topic in "uy" if done[topic] < len(sent[topic])]:
        topic = random.choice(waiting)
        done[topic] += 1
        first = max(done[topic] - 1 - random.choice([0, 0, 0, 5, 40]), 0)
        for t in sent[topic][first : done[topic]]:
            report(feed, topic, t, t)
        if random.random() < 0.1:
            feed.restart()
    assert feed.settle().rows == expected


def test_the_wait_begins_anew_after_a_restart():
    feed = tags()
    both(feed, [0])
    report(feed, "u", 1, 1)
    feed.restart()
    feed.wait(1000)
    report(feed, "y", 1, 1)
    assert feed.rows == counting(range(2))


def test_a_changed_source_breaks_the_stream_and_keeps_the_counts():
    feed = tags()
    both(feed, [0, 1, 1])
    feed.restart(spec=tags(u={"field": "value"}).spec)
    feed.wait()
    assert feed.counts == (2, 2, 1)


@pytest.mark.parametrize("reporting", ["y", "uy"])
def test_the_state_stays_small(reporting):
    feed = tags()
    for t in range(2000):
        for topic in reporting:
            report(feed, topic, t, t, now=t)
    assert len(msgpack.packb(feed.ingest.state())) < 2000


def test_a_stray_timestamp_does_not_shift_values_without_a_time():
    feed = tags()
    for t in range(60):
        report(feed, "y", EPOCH + t + 3 * (t == 20), t, now=EPOCH + t)
        feed.send(str(t), "u")
    assert feed.rows[-30:] == counting(range(30, 60))


def test_a_small_step_back_leaves_a_gap():
    feed = tags()
    both(feed, [*range(50), *range(42, 60)], now=0)
    assert feed.rows == counting(range(50), None, range(59, 68))

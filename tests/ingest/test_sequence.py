"""Whole rows in time: duplicates, gaps, jitter and clocks that misbehave."""

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lpvstream_services.plant.ingest.backlog import Backlog
from lpvstream_services.plant.ingest.collector import Collector
from lpvstream_services.plant.ingest.jumps import RecentRows, Row, Seen
from support.payloads import EPOCH, Feed, columns

QUICK = settings(max_examples=60, derandomize=True, deadline=None)


@QUICK
@given(
    st.lists(st.sampled_from(["send", "send", "lose", "resend", "restart"]), max_size=40),
    st.sampled_from([(0, 1.0), (EPOCH, 0.01), (EPOCH + 0.3, 60.0), (-7.0, 1 / 610)]),
    st.randoms(use_true_random=False),
)
def test_each_sample_counts_once(actions, clock, random):
    start, step = clock
    feed, sent, position, n_resent = Feed(step), [], 0, 0
    for action in actions:
        if action == "restart":
            feed.restart(kept=random.choice([0, 5, 1000]))
        elif action == "resend":
            for block in sent[random.randrange(len(sent) + 1) :]:
                feed.send_rows(start + step * block, block=100)
                n_resent += len(block)
        else:
            block = position + np.arange(random.randint(1, 30))
            position += len(block)
            if action == "send":
                sent.append(block)
                feed.send_rows(start + step * block, block=100)
        feed.settle()
        slots = np.concatenate([[], *sent])
        assert feed.counts == (len(slots), n_resent, np.count_nonzero(np.diff(slots) > 1))
        assert feed.sample_times == (start + step * slots).tolist()


@pytest.mark.parametrize("seed", [*range(60), 12_410])
def test_the_result_does_not_depend_on_the_cut_or_on_restarts(seed):
    rng, block = np.random.default_rng(seed), 2 + seed % 49
    steps = rng.choice([1, 0, 2, 30, -3, -60, 1e6], 300, p=[0.94] + [0.01] * 6)
    times = np.cumsum(steps) + rng.choice([0, 0.05, 0.3]) * rng.uniform(-1, 1, 300)
    table = rng.random((300, 2))
    singly, ingest = Feed(), Feed().ingest
    for t in range(300):
        singly.send_table(times[t : t + 1], table[t : t + 1])
        if t % block == 0:
            singly.restart()
    parts = [ingest.receive_table(times[t : t + block], table[t : t + block]) for t in range(0, 300, block)]
    np.testing.assert_array_equal(np.vstack([part.table for part in parts]), singly.table)
    assert (ingest.status()["duplicates"], ingest.status()["gaps"]) == singly.counts[1:]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("jitter", "rate"), [(0.24, 1.0), (0.1, 1.002), (0.1, 0.998)])
def test_jitter_and_a_drifting_clock_lose_nothing(seed, jitter, rate):
    feed = Feed()
    feed.send_rows(
        EPOCH + rate * np.arange(3000) + np.random.default_rng(seed).uniform(-jitter, jitter, 3000)
    )
    assert feed.counts == (3000, 0, 0)


@pytest.mark.parametrize("factor", [2, 3, 10])
def test_a_fast_source_is_averaged_and_named(factor):
    feed = Feed()
    feed.send_rows(EPOCH + np.arange(200 * factor) / factor)
    np.testing.assert_allclose(np.diff(feed.times[10:]), 1.0, atol=1e-5)
    sent = columns(EPOCH + np.arange(200 * factor) / factor)
    means = np.column_stack([sent["u"], sent["y"]]).reshape(200, factor, 2).mean(axis=1)
    np.testing.assert_allclose(feed.table[10:], means[10:199], atol=1e-5)
    assert "faster than sample_time" in feed.notice


def test_a_slow_source_is_named():
    feed = Feed()
    feed.send_rows(range(0, 40, 2))
    feed.settle()
    assert "about 2 s apart but sample_time is 1" in feed.notice


def test_coarse_timestamps_are_named():
    feed = Feed(0.1)
    for k in range(50):
        feed.send({"time": EPOCH + k // 10, "u": k, "y": 0})
    feed.settle()
    assert "too coarse for sample_time = 0.1" in feed.notice
    assert "steps of 1 s" in feed.notice


@pytest.mark.parametrize("block", [1, 7])
@pytest.mark.parametrize("stray", [4e9, 1e12, 9e18, 1e308, -1e308, 0.0])
def test_one_stray_timestamp_costs_one_sample(stray, block):
    times = EPOCH + np.arange(100.0)
    times[49] = stray
    feed = Feed()
    feed.send_rows(times[:90], block=block)
    feed.wait()
    feed.send_rows(times[90:], block=block)
    assert feed.settle().sample_times == np.delete(times, 49).tolist()
    assert feed.counts == (99, 1, 1)


@pytest.mark.parametrize("strays", [[150], [4e9 + k for k in range(10)]])
@pytest.mark.parametrize("at", [0, 50])
def test_the_stream_resumes_after_future_timestamps_that_were_believed(strays, at):
    feed = Feed()
    feed.send_rows(range(at))
    feed.send_rows(strays, seed=1)
    feed.wait()
    for t in range(at, 300):
        feed.send_rows([t], now=feed.now + 1)
    assert feed.settle().sample_times == [*range(at), *strays, *range(at, 300)]


def test_a_long_outage_loses_no_sample():
    feed = Feed()
    feed.send_rows([*range(20), *np.arange(20) + 1e6 + 0.5], block=1)
    assert feed.settle().counts == (40, 0, 1)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("back_to", [EPOCH, EPOCH + 19_500, 0])
def test_a_reset_clock_is_followed_and_a_resend_is_not(back_to, restart):
    feed = Feed()
    feed.send_rows(EPOCH + np.arange(20_000), block=1000)
    if restart:
        feed.restart()
    for first in (0, 1000, 19_500):
        feed.send_rows(EPOCH + first + np.arange(200))
    assert feed.counts == (20_000, 600, 0)
    for t in range(0, 1000, 10):
        feed.send_rows(back_to + t + np.arange(10), seed=1, now=feed.now + 10)
    assert feed.counts == (21_000, 600, 1)
    feed.send_rows(EPOCH + 19_900 + np.arange(100))  # from before the reset
    feed.wait()
    feed.send_rows(back_to + np.arange(900, 1010), seed=1)
    assert feed.counts == (21_010, 800, 1)


def test_a_reset_into_forgotten_times_is_known_by_its_pace():
    feed = Feed()
    feed.send_rows(range(30_000), block=1000)
    for t in range(5000, 5100):
        feed.send_rows([t], seed=1, now=1e8 + t)
    assert feed.counts == (30_070, 30, 1)
    assert "jumped back" in feed.notice


def test_a_small_step_back_leaves_a_gap():
    feed = Feed()
    feed.send_rows(range(100))
    feed.send_rows(range(92, 120), seed=1)
    assert feed.counts == (120, 8, 1)


def test_a_resend_fills_a_hole_and_repeats_nothing():
    feed = Feed()
    feed.send_rows([*range(100, 200), *range(250, 300)])
    feed.wait()
    feed.send_rows(range(400))
    assert sorted(feed.settle().sample_times) == list(range(400))


def test_a_row_that_comes_too_late_is_dropped():
    feed = Feed()
    feed.send_rows([0, 1, 3], block=1)
    feed.wait()
    feed.send_rows([2, 4, 5], block=1)
    assert (feed.settle().sample_times, feed.counts) == ([0, 1, 3, 4, 5], (5, 1, 1))


def test_resent_rows_without_values_open_no_new_gap():
    feed, document = Feed(), columns(range(60))
    document["y"][20:50] = [None] * 30
    for _ in range(2):
        feed.send(document)
    assert feed.counts == (30, 60, 1)


def test_a_notice_clears_once_all_is_well():
    feed = Feed()
    feed.send({"time": 0, "u": None, "y": 0})
    assert feed.notice
    feed.send_rows(range(1, 1001))
    assert feed.notice is None


def test_counts_and_position_outlive_a_changed_configuration():
    feed = Feed()
    feed.send_rows([*range(100), 99])
    feed.restart(kept=0, spec=Feed(names=("y", "u")).spec)
    feed.send_rows(range(110))
    assert feed.settle().counts == (110, 101, 0)


def test_the_state_stays_small():
    feed = Feed()
    feed.send_rows(range(50_000), block=1000)
    assert len(msgpack.packb(feed.ingest.state())) < 1000


@pytest.mark.parametrize("seed", range(4))
def test_the_index_for_a_long_message_recalls_what_a_scan_does(seed):
    rng, scanned, indexed = np.random.default_rng(seed), RecentRows(1.0, 50), RecentRows(1.0, 50)
    times, digests, seen = rng.integers(0, 600, 1500) / 4, rng.integers(-1, 2, 1500), set()
    rows = [Row(time, digest, []) for time, digest in zip(times.tolist(), digests.tolist(), strict=True)]
    for part in (rows[:40], rows[40:400], rows[400:]):  # empty, partly filled, and gone round
        with indexed.indexed():
            for asked, added in zip(part[::2], part[1::2], strict=True):
                seen.add(verdict := scanned.recall(asked, 150.0))
                assert indexed.recall(asked, 150.0) is verdict
                scanned.add(added)
                indexed.add(added)
    assert seen == set(Seen)


def test_a_backlog_gives_up_exactly_the_values_between_two_times():
    rng, backlog, held = np.random.default_rng(0), Backlog(Feed().spec, Collector(2, 1.0)), [{}, {}]
    for count in (0, 5, 900, 1, 40, 0, 900, 7):
        for channel, time, number in rng.integers(0, [2, 1000, 99], (count, 3)).tolist():
            backlog.add(channel, time, number)
            held[channel][time] = number
        start, stop = sorted(rng.integers(0, 1000, 2).tolist())
        expected = [[(t, own.pop(t)) for t in range(start, stop + 1) if t in own] for own in held]
        assert backlog.release(start, stop) == expected
        assert backlog.active == any(held)

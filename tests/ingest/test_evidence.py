"""No sample without evidence: backlogs, outages, late channels, and any cut, order or resend."""

import math

import numpy as np
import pytest

from support.payloads import EPOCH, SAMPLES, Feed

APART = {"channels": {"u": {"topic": "u"}, "y": {"topic": "y"}}}
WAYS = {"whole rows": {}, "one topic": {"topic": "t"}, "a topic each": APART}


def truth(slots):
    """Each slot has values of its own, so a held or misplaced one shows."""
    return np.column_stack([np.sin(slots), np.cos(slots)]).reshape(-1, 2)


def send(feed, slots, now, step=1.0, names="uy"):
    slots = np.asarray(slots)
    document = {
        "time": (EPOCH + step * slots).tolist(),
        **dict(zip("uy", truth(slots).T.tolist(), strict=True)),
    }
    topics = [source.topic or SAMPLES for source in feed.spec.sources]
    if topics[0] == topics[1]:
        feed.send(document, topics[0], now=EPOCH + now)
        return
    for name in names:
        feed.send({"time": document["time"], name: document[name]}, name, now=EPOCH + now)


def true_slots(feed):
    """The slots of the samples, having checked that each is right, comes once and follows on or a gap."""
    slots, good = np.round(feed.settle().times - EPOCH), np.isfinite(feed.table).all(axis=1)
    np.testing.assert_allclose(feed.table[good], truth(slots[good]), atol=1e-6)
    assert (np.diff(slots)[good[1:] & good[:-1]] == 1).all()
    assert len(set(slots[good])) == np.count_nonzero(good)
    return sorted(slots[good].astype(int).tolist())


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("batch", "newest_first"), [(1, False), (10, False), (10, True), (200, False)])
def test_a_backlog_among_live_values_fills_its_place(way, batch, newest_first):
    feed = Feed(**WAYS[way], **({} if way == "whole rows" else {"max_hold": math.inf}))
    batches = np.arange(100, 300).reshape(-1, batch)[:: -1 if newest_first else 1]
    send(feed, range(100), 99)
    for k in range(230):
        send(feed, [300 + k], 300 + k)
        if 0 <= k - 10 < len(batches):
            send(feed, batches[k - 10], 300.5 + k)
        if k == 15:
            feed.restart()
    assert true_slots(feed) == list(range(530))
    assert (feed.backfilled, feed.duplicates) == (200, 0)
    assert feed.gaps <= 3
    assert "backlog" in feed.notice
    send(feed, range(100, 300), 900)
    assert true_slots(feed) == list(range(530))


@pytest.mark.parametrize("way", WAYS)
def test_a_long_backlog_from_before_the_start_goes_on_in_chunks(way):
    feed = Feed(**WAYS[way])
    for k in range(12):
        send(feed, [7000 + k], 7000 + k)
        send(feed, range(500 * k, 500 * k + 500), 7000 + k)
    assert feed.backfilled >= 4500
    assert true_slots(feed) == [*range(6000), *range(7000, 7012)]
    assert feed.duplicates == 0


def test_a_backlog_that_lacks_a_channel_is_counted_and_named():
    feed = Feed(**APART, max_hold=math.inf)
    for k in [*range(20), *range(200, 240)]:
        send(feed, [k], k)
        if k == 210:
            send(feed, range(20, 200), k, names="y")
    assert true_slots(feed) == [*range(20), *range(200, 240)]
    assert feed.duplicates == 180
    assert "backlog" in feed.notice


@pytest.mark.parametrize("max_hold", [5, math.inf])
@pytest.mark.parametrize("outage", [8, 3600])
def test_an_outage_makes_no_samples(max_hold, outage):
    feed, slots = Feed(topic="t", max_hold=max_hold), [*range(50), *range(50 + outage, 100 + outage)]
    for k in slots:
        send(feed, [k], k)
    assert true_slots(feed) == slots
    assert "outage" in feed.notice


def test_a_source_that_is_quiet_by_habit_is_held():
    feed = Feed(topic="t", max_hold=math.inf)
    for k in range(0, 400, 20):
        send(feed, [k], k)
    assert feed.settle().sample_times[-340:] == list(range(EPOCH + 41, EPOCH + 381))


@pytest.mark.parametrize(("emptied", "last"), [("site/u", 10), ("site/other", 29)])
def test_an_empty_payload_ends_the_hold_of_its_own_topic(emptied, last):
    feed = Feed(channels={"u": {"topic": "site/+", "field": "u", "max_hold": math.inf}, "y": {"topic": "y"}})
    feed.send({"time": 0, "u": 7}, "site/u", now=0)
    for t in range(30):
        feed.send({"time": t, "y": t}, "y", now=t)
        if t == 10:
            feed.send(b"", emptied)
            feed.restart()
    assert feed.settle().sample_times == list(range(last + 1))
    assert last == 29 or "empty payload on 'site/u'" in feed.notice


@pytest.mark.parametrize("max_wait", [5, 35])
@pytest.mark.parametrize("batched", [False, True])
def test_a_late_channel_is_waited_for_or_a_gap_but_not_paired_with_other_rows(max_wait, batched):
    feed = Feed(**APART, max_hold=math.inf, max_wait=max_wait)
    for k in range(301):
        send(feed, [k], k, names="y")
        if not batched and k >= 30:
            send(feed, [k - 30], k, names="u")
        elif batched and k % 30 == 0:
            send(feed, range(max(k - 29, 0), k + 1), k, names="u")
    slots = np.round(np.array(feed.sample_times) - EPOCH)
    wrong = np.abs(feed.table[np.isfinite(feed.table).all(axis=1)] - truth(slots)).max(axis=1) > 1e-6
    if max_wait == 35:
        assert (len(slots) > 260, wrong.any()) == (True, False)
    else:  # until it has been late twice, it cannot be told from a channel that is sent on change
        assert not wrong[slots > 60].any()
        assert "'u' arrives more than max_wait = 5 s late" in feed.notice


def test_one_late_change_does_not_end_a_hold_for_good():
    feed = Feed(**APART, max_hold=math.inf)
    for k in range(100):
        send(feed, [k], k, names="uy" if k == 0 else "y")
        if k == 40:
            send(feed, [20], k, names="u")
    assert feed.settle().rows[-50:] == [[math.sin(20), math.cos(k)] for k in range(50, 100)]


@pytest.mark.parametrize("lead", [3, 60])
def test_a_fast_clock_is_blamed_and_not_the_healthy_channel(lead):
    feed = Feed(**APART)
    for k in range(150):
        send(feed, [k], k, names="u")
        send(feed, [k + lead], k, names="y")
    assert f"timestamps of channel 'y' run {lead} s ahead" in feed.notice


def test_a_channel_whose_own_clock_is_reset_is_not_held_for_ever():
    feed = Feed(**APART, max_hold=math.inf)
    for k in range(200):
        send(feed, [k], k, names="y")
        send(feed, [k if k < 50 else k - 10_000], k, names="u")
    assert max(feed.sample_times) < EPOCH + 65


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("per_step", [1, 5])
@pytest.mark.parametrize("seed", range(4))
def test_the_rows_do_not_depend_on_cuts_order_resends_or_restarts(way, per_step, seed):
    rng = np.random.default_rng(seed)
    slots = np.arange(120 * per_step)
    slots = slots[(slots < 60 * per_step) | (slots >= 80 * per_step)]
    slots = slots[(rng.random(len(slots)) > 0.05) | (slots < 20)]
    plain, shaken = Feed(**WAYS[way]), Feed(**WAYS[way])
    for k in slots:
        send(plain, [k], k / per_step, 1 / per_step)
    arrivals = slots / per_step + np.where(slots < 20, 0, rng.uniform(0, 3, len(slots)))
    order = np.argsort(arrivals, kind="stable")
    sent = []
    cuts = np.flatnonzero((rng.random(len(order)) < 0.6) | (np.diff(arrivals[order], prepend=0) > 0.3))
    for part in filter(len, np.split(order, cuts)):
        sent.append(slots[part])
        for message in [sent[-1], *(sent[-4:-2] if rng.random() < 0.1 else [])]:
            send(
                shaken, message, arrivals[part[-1]], 1 / per_step, names=rng.permutation(["u", "y"]).tolist()
            )
        if rng.random() < 0.05:
            shaken.restart()
    assert plain.settle().counts[0] > 85
    np.testing.assert_allclose(shaken.settle().table[3:], plain.table[3:], atol=1e-9)


def test_a_plant_that_reports_on_change_is_held_while_it_rests():
    feed, y, last = Feed(topic="t", max_hold=math.inf), 0.0, None
    for k in range(1000):
        u = k // 200 % 2
        if (u, round(y, 2)) != last:
            last = (u, round(y, 2))
            feed.send({"time": k, "u": u, "y": last[1]}, "t", now=k)
        y = 0.95 * y + 0.05 * (u - 0.5)
    assert feed.settle().sample_times[:801] == list(range(801))

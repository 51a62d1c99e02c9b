"""The Gram matrix and its singular values say when to search for order and dead time again."""

import contextlib
import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from lpvstream._core import Samples, Scaling
from lpvstream._core.cores import all_cores
from lpvstream._options import Options
from lpvstream._signals import Signals
from lpvstream._tracking import Tracker, realize
from lpvstream._tracking.signature import signature_of
from support.loops import by_hand, in_loop, steps

N, SIGNALS = 3072, Signals.numbered(1, 1, 0)


def plant(rng, dead_time=0, resonance=0.0, gain=2.0):
    u = steps(rng, N, 2, 6)
    return by_hand(rng, u, dead_time, gain) + np.outer(
        signal.lfilter([0, resonance], [1, -1, 0.9], u), [0, 1]
    )


def signature(rows, delay=0):
    samples = Samples.from_rows(SIGNALS, rows)
    return signature_of(samples.scaled(Scaling.of(rows)), None, [delay])


def test_noise_alone_changes_no_signature():
    rng = np.random.default_rng(0)
    for draw in (lambda: plant(rng, 3), lambda: in_loop(rng, 2 * steps(rng, N, 50, 150))):
        first = signature(draw())
        assert not any(signature(draw()).differs_from(first) for _ in range(30))


@pytest.mark.parametrize(("before", "after"), [(0, 5), (8, 2), (3, 100), (200, 205), (200, 190), (200, 260)])
def test_another_dead_time_does(before, after):
    rng = np.random.default_rng(1)
    assert signature(plant(rng, after), before).differs_from(signature(plant(rng, before), before))


def tracked(rng):
    tracker = Tracker(SIGNALS, Options(), N, 1.0)
    tracker.update(plant(rng))
    tracker.adopt(realize(tracker.job()))
    return tracker


@pytest.mark.parametrize(
    ("change", "searched"), [({"gain": 2.3}, False), ({"resonance": 0.1}, True), ({"dead_time": 5}, True)]
)
def test_a_new_structure_is_searched_for_at_once(change, searched):
    rng = np.random.default_rng(2)
    tracker = tracked(rng)
    tracker.update(np.vstack([[np.nan] * 2, plant(rng, **change)]))
    job = tracker.job()
    outcome = realize(job)
    assert (job.search, outcome.searched) == (False, searched)
    assert outcome.model.quality["simulation_fit"][0] > 80


def test_that_is_read_from_the_sums_that_the_stream_keeps():
    rng = np.random.default_rng(3)
    tracker, other = tracked(rng), Tracker(SIGNALS, Options(), N, 1.0)
    tracker.update(plant(rng))
    rows = plant(rng, dead_time=5)
    job = tracker.job()
    other.window.rescale(job.window.scaling)
    other.update(np.vstack([rows, rows]))
    assert job.check_structure
    assert not realize(job).searched
    assert realize(replace(job, window=replace(job.window, strips=other.job().window.strips))).searched


def test_a_job_between_reviews_goes_without_the_sums_and_can_still_make_them():
    rng = np.random.default_rng(6)
    tracker = tracked(rng)
    tracker.update(plant(rng)[: N // 6])
    light, whole = tracker.job().window, tracker.window.freeze(tracker.window.preview())
    assert whole.strips
    assert not light.strips
    standard = whole.samples.scaled(whole.scaling)
    np.testing.assert_allclose(light.design(standard).gram, whole.design(standard).gram, atol=1e-8)


@pytest.mark.parametrize(("steady", "usual", "fewer"), [(True, 13, 9), (False, 24, 13)])
def test_a_hurried_tracker_puts_off_only_what_routine_asks_for(monkeypatch, steady, usual, fewer):
    if not steady:
        monkeypatch.setattr("lpvstream._tracking.steady.Steady.of", lambda *_: None)

    def schedule(hurried):
        rng, tracker = np.random.default_rng(4), Tracker(SIGNALS, Options(), N, 1.0, search_every=1)
        rows, searches, reviews = by_hand(rng, steps(rng, 12 * N, 2, 6), 0, 2.0), [], 0
        for k, part in enumerate(np.split(rows, 24)):
            tracker.update(part)
            tracker.adopt(outcome := realize(job := tracker.job(hurried)))
            searches, reviews = searches + [k] * job.search, reviews + (outcome.memory.hints.unappraised == 0)
        tracker.rebaseline()
        return searches, reviews, tracker.job(hurried).search

    assert schedule(False) == ([0, *range(1, 24, 2)], usual, True)
    assert schedule(True) == ([0, 1, 21], fewer, True)


@pytest.mark.parametrize(("early", "expected"), [(0.0, [7, 11, 15]), (0.25, [6, 10, 14]), (1.5, [5, 9, 13])])
def test_reviews_that_are_brought_forward_come_no_more_often(early, expected):
    rng, tracker = np.random.default_rng(4), Tracker(SIGNALS, Options(), N, 1.0, reviews_early=early)
    reviews = []
    for k, part in enumerate(np.split(by_hand(rng, steps(rng, 4 * N, 2, 6), 0, 2.0), 16)):
        tracker.update(part)
        tracker.adopt(outcome := realize(tracker.job()))
        reviews += [k] * (k > 4 and outcome.memory.hints.unappraised == 0)
    assert reviews == expected


def test_sums_made_on_another_core_and_sent_to_a_worker_are_the_same(monkeypatch):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 2)
    rows, grams = plant(np.random.default_rng(5)), []
    for cores, travel in ((contextlib.nullcontext, copy.copy), (all_cores, copy.deepcopy)):
        with cores():
            tracker = Tracker(SIGNALS, Options(), N, 1.0)
            tracker.update(rows)
            window = travel(tracker.job().window)
            grams.append(window.design(window.samples.scaled(window.scaling)).gram)
    assert len(window.strips) == 1
    np.testing.assert_array_equal(*grams)

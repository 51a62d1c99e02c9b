"""Candidates that score well enough and still must not be published."""

import msgpack
import numpy as np
import pytest

import lpvstream
from benchmarks._process import Path, held_levels
from lpvstream._options import Options
from lpvstream._signals import Signals
from lpvstream._tracking import Tracker, realize
from support.loops import GAIN, archived, by_hand, in_loop, steps

OPTIONS = {"order": 2, "refine": "prediction"}


def scheduled(rng, low, high, n=2000):
    p = low + (high - low) * (1 + np.sin(np.arange(n) / 50)) / 2
    return np.c_[by_hand(rng, steps(rng, n), gain=1 + p), p]


def outcome_of(tracker, rows):
    tracker.update(rows)
    tracker.adopt(outcome := realize(tracker.job()))
    return outcome


def test_noise_alone_gives_no_model():
    identifier = lpvstream.StreamingIdentifier(1, 1, **OPTIONS)
    identifier.update(*np.hsplit(np.random.default_rng(0).normal(size=(3000, 2)), 2))
    with pytest.raises(lpvstream.DataError, match="only noise"):
        identifier.realize()


def test_a_given_model_is_not_replaced_by_one_of_a_narrow_range():
    rng, tracker = np.random.default_rng(1), Tracker(Signals.numbered(1, 1, 1), Options(**OPTIONS), 4000, 1.0)
    tracker.start_from(lpvstream.identify(*np.hsplit(scheduled(rng, 0, 1), 3), **OPTIONS))
    assert "less of the scheduling" in outcome_of(tracker, scheduled(rng, 0, 0.3)).reason
    tracker.rebaseline()
    assert outcome_of(tracker, scheduled(rng, 0, 0.3)).model


def test_a_stored_model_of_the_controller_gives_way_to_the_plant():
    rng, tracker = np.random.default_rng(2), Tracker(Signals.numbered(1, 1, 0), Options(**OPTIONS), 4000, 1.0)
    quiet = in_loop(rng, np.zeros(1000), load=0.003)
    tracker.start_from(lpvstream.identify(*np.hsplit(quiet, 2), feedthrough=True, **OPTIONS))
    assert abs(tracker.model.at().gain().item()) < 0.5
    outcome = outcome_of(tracker, in_loop(rng, 2.0 * (np.arange(4000) // 1000 == 2), load=0.003))
    assert outcome.model.at().gain().item() == pytest.approx(GAIN, rel=0.1)


def test_the_model_that_dates_old_blocks_outlives_a_restart():
    rng = np.random.default_rng(3)
    tracker, restarted = (Tracker(Signals.numbered(1, 1, 1), Options(**OPTIONS), 2048, 1.0) for _ in range(2))
    outcome_of(tracker, scheduled(rng, 0, 1))
    anchor = outcome_of(tracker, scheduled(rng, 0, 0.2)).memory.anchor
    restarted.restore(msgpack.unpackb(msgpack.packb(tracker.state())), same_ticks=True)
    restored = restarted.job().memory.anchor
    assert (restored.tolerance, restored.tick) == (anchor.tolerance, anchor.tick)
    assert restored.model.at([0.5]).gain() == pytest.approx(anchor.model.at([0.5]).gain())


def test_a_curved_plant_goes_on_getting_models_as_its_best_gain_wanders():
    rng, tracker = np.random.default_rng(4), Tracker(Signals.numbered(1, 1, 0), Options(), 2000, 1.0)
    reach = np.repeat([1.0, 1.0, 1.3, 1.3, 1.6], 1000)
    u = reach * held_levels(rng, 5000, 30)
    rows = np.c_[u, Path(curve=0.8).respond(u, 0) + 0.05 * rng.normal(size=5000)]
    published = [outcome_of(tracker, part).model is not None for part in np.split(rows, 5)]
    assert sum(published) >= 4


def tracking_the_plant(rng):
    tracker = Tracker(Signals.numbered(1, 1, 0), Options(), 4000, 1.0)
    tracker.start_from(lpvstream.identify(*np.hsplit(by_hand(rng, steps(rng, 2000, 30, 100)), 2)))
    return tracker


@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize(
    ("controller", "bands"), [("P", (0.3, 0.3)), ("P", (0.1, 0.2)), ("PI", (0.05, 0.05))]
)
def test_a_loop_at_rest_behind_a_dead_band_replaces_no_model(controller, bands, lines):
    tracker = tracking_the_plant(rng := np.random.default_rng(3))
    rows = in_loop(rng, np.zeros(4800), controller, 0.04)
    stored = np.transpose([archived(column, band, lines) for column, band in zip(rows.T, bands, strict=True)])
    assert not any(outcome_of(tracker, part).model for part in np.split(stored, 6))


def test_steps_that_show_a_gain_of_the_other_sign_are_believed():
    tracker = tracking_the_plant(rng := np.random.default_rng(4))
    outcome = outcome_of(tracker, by_hand(rng, steps(rng, 2000, 30, 100), gain=-GAIN))
    assert outcome.model.at().gain().item() == pytest.approx(-GAIN, rel=0.02)

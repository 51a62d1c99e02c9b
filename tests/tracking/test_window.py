"""What the window keeps, and when it lets go."""

import pickle

import numpy as np
import pytest
from scipy import signal

from lpvstream._core import Scaling
from lpvstream._options import Options
from lpvstream._signals import Signals
from lpvstream._subspace.design import Design
from lpvstream._tracking import Tracker, realize
from support.loops import GAIN, by_hand, in_loop, logged, steps, with_stop

WINDOW = 4096


def tracker_of(rows, sizes=(1, 1, 0), **options):
    tracker = Tracker(Signals.numbered(*sizes), Options(**options), WINDOW, 1.0)
    tracker.update(rows)
    return tracker


def held(tracker):
    return tracker.job().window.ticks


def follow(tracker, rows, every=1024):
    """The outcomes of a realization after each piece."""
    outcomes = []
    for start in range(0, len(rows), every):
        tracker.update(rows[start : start + every])
        outcomes.append(realize(tracker.job()))
        tracker.adopt(outcomes[-1])
    return outcomes


def gain(tracker, *p):
    return tracker.model.at(*p).gain().item()


def life(rng):
    """Setpoint moves, a quiet spell, a stop, a gap and one more move."""
    t = np.arange(24_000)
    rows = in_loop(rng, 2 * steps(rng, len(t), 50, 150) * (t < 5000) + 2.0 * (t > 21_000))
    rows[[3000, 3001, 9000]] = np.nan
    return with_stop(rng, rows, 12_000, 14_000, "trip")


def test_a_plant_that_is_always_excited_has_a_sliding_window():
    rng = np.random.default_rng(0)
    for rows in (by_hand(rng, steps(rng, 15_000, 20, 150)), in_loop(rng, 2 * steps(rng, 15_000, 50, 150))):
        assert held(tracker_of(rows)).tolist() == list(range(15_000 - WINDOW, 15_000))


@pytest.mark.parametrize("log", [{}, {"step": 0.1}, {"noise": 0.03}])
@pytest.mark.parametrize("controller", ["PI", "late PI", "P"])
def test_a_quiet_spell_erases_nothing(controller, log):
    rng = np.random.default_rng(1)
    setpoint = 2 * steps(rng, 40_000, 50, 150) * (np.arange(40_000) < 5000)
    tracker = tracker_of(logged(rng, in_loop(rng, setpoint, controller), **log))
    assert np.mean(held(tracker) < 5000) > 0.6


def test_a_quiet_loop_keeps_its_model_and_says_what_to_do():
    rng = np.random.default_rng(2)
    tracker = tracker_of(np.empty((0, 2)), order=2)
    setpoint = 2 * steps(rng, 16_384, 50, 150) * (np.arange(16_384) < 4000)
    outcomes = follow(tracker, in_loop(rng, setpoint, load=0.003), 2048)
    assert not any(outcome.model for outcome in outcomes[3:])
    assert "Move the setpoint" in outcomes[-1].reason
    assert gain(tracker) == pytest.approx(GAIN, rel=0.1)


def test_a_move_is_kept_with_its_lead_in_and_its_late_answer():
    rng = np.random.default_rng(3)
    ticks = held(tracker_of(by_hand(rng, 1.0 * (np.arange(30_000) > 10_200), dead_time=500)))
    assert np.isin(np.arange(9700, 10_750), ticks).all()
    assert len(ticks) < 2000


def test_a_slow_plant_is_kept_until_it_has_settled():
    u = 1.0 * (np.arange(30_000) > 2000)
    y = signal.lfilter([0, 1e-3], [1, -0.999], u) + 1e-3 * np.random.default_rng(0).normal(size=len(u))
    assert np.isin(np.arange(2000, 4000), held(tracker_of(np.c_[u, y]))).all()


def test_every_region_of_the_scheduling_is_kept():
    rng = np.random.default_rng(4)
    p = np.linspace(1, 0, 30_000)
    tracker = tracker_of(np.c_[by_hand(rng, steps(rng, len(p))), p], (1, 1, 1))
    assert np.diff([0, *np.sort(p[held(tracker)]), 1]).max() < 0.25
    region = tracker.window_summary()["regions"]["p1"]
    assert (region["low"], region["high"]) == pytest.approx((0, 1), abs=0.15)


def test_dead_time_keeps_the_segments_long():
    rng = np.random.default_rng(4)
    tracker = tracker_of(np.empty((0, 3)), (1, 1, 1))
    tracker.window.dead_time = 300
    tracker.update(np.c_[by_hand(rng, steps(rng, 30_000), 300), np.linspace(1, 0, 30_000)])
    assert np.mean(tracker.job().window.samples.age >= 300) > 0.6


def test_every_direction_of_the_inputs_is_kept():
    rng = np.random.default_rng(5)
    u = rng.normal(size=(30_000, 2))
    u[3000:, 1] = u[3000:, 0]
    tracker = tracker_of(np.c_[u, by_hand(rng, u @ [1, 0.5])[:, 1]], (2, 1, 0))
    assert np.count_nonzero(held(tracker) < 3000) >= 500
    assert held(tracker)[-1] == 29_999


def test_large_moves_set_no_yardstick_for_good():
    rng = np.random.default_rng(6)
    u = steps(rng, 120_000) * np.where(np.arange(120_000) < 4000, 30, 1)
    tracker = tracker_of(by_hand(rng, u[:8000]))
    assert tracker.window_summary()["activity"] == "excited"
    tracker.update(by_hand(rng, u[8000:]))
    assert held(tracker)[0] == 120_000 - WINDOW


def test_the_window_does_not_depend_on_the_cuts_and_its_gram_matrix_is_that_of_its_samples():
    rng = np.random.default_rng(7)
    rows = life(rng)
    whole, pieces = tracker_of(rows), tracker_of(rows[:0])
    for piece in np.split(rows, np.sort([*rng.integers(0, len(rows), 40), 3001])):
        pieces.update(piece)
        pieces.job()
    frozen = pieces.job().window
    assert frozen.ticks.tolist() == held(whole).tolist()
    assert frozen.samples.n_segments > 1
    standard = frozen.samples.scaled(Scaling.of(frozen.samples.values))
    used = np.ix_(*[np.append(frozen.table.regressors, frozen.table.outputs)] * 2)
    assert frozen.covered.mean() > 0.7
    np.testing.assert_allclose(
        frozen.design(standard).gram[used], Design.of(frozen.table, standard).gram[used], atol=1e-6
    )


def test_memory_does_not_grow_over_a_life():
    rng, tracker, sizes = np.random.default_rng(8), tracker_of(np.empty((0, 2))), []
    for _ in range(5):
        tracker.update(life(rng))
        sizes.append(len(pickle.dumps(tracker)))
    assert max(sizes) < 1.1 * sizes[0]


def scheduled(rng, p, factor):
    return np.c_[by_hand(rng, steps(rng, len(p)), gain=factor * (1 + p)), p]


@pytest.mark.parametrize("change", ["none", "noise", "sudden", "slow"])
def test_old_regions_go_when_the_plant_has_changed_and_only_then(change):
    rng, t = np.random.default_rng(9), np.arange(24_576)
    p = np.where(t < 4096, (1 + np.sin(t / 50)) / 2, 0.1 + 0.05 * np.sin(t / 50))
    factor = {"sudden": np.where(t < 16_384, 1, 0.6), "slow": np.interp(t, [8192, t[-1]], [1, 0.6])}
    rows = scheduled(rng, p, factor.get(change, 1))
    rows[16_384:, 1] += 0.2 * rng.normal(size=8192) * (change == "noise")
    tracker = tracker_of(rows[:0], (1, 1, 1), order=2, refine="prediction")
    follow(tracker, rows, 2048)
    assert (held(tracker)[0] < 4096) == (change not in factor)
    if change not in factor:
        assert gain(tracker, [1]) == pytest.approx(2, rel=0.05)
    assert gain(tracker, [0.1]) == pytest.approx(1.1 * factor.get(change, [1])[-1], rel=0.1)


def test_the_census_counts_the_blocks_rows():
    rng = np.random.default_rng(0)
    p = np.c_[rng.uniform(0, 1, 4096) ** 2, np.full(4096, 7.0)]
    rows = np.c_[by_hand(rng, 3 * rng.normal(size=4096)), p]
    rows[[1000, 3000]] = np.nan
    tracker = Tracker(Signals.numbered(1, 1, 2), Options(), 4096, 1.0)
    tracker.update(np.vstack([rows, rows[:2]]))
    window_summary = tracker.window_summary()
    assert (window_summary["oldest"], window_summary["newest"], window_summary["stretches"]) == (4098, 0, 3)
    assert window_summary["inputs"]["u1"] == {"size": pytest.approx(3, rel=0.05), "share": 1}
    varying, constant = window_summary["regions"].values()
    assert varying["shares"] == pytest.approx(np.diff(np.linspace(0, 1, 9) ** 0.5), abs=0.05)
    assert constant == {"low": 7, "high": 7, "shares": [1, 0, 0, 0, 0, 0, 0, 0]}

"""Stops stay out of a fit and out of the window, and nothing else does."""

import numpy as np
import pytest

import lpvstream
from lpvstream._labels import true_rows
from lpvstream._options import Options
from lpvstream._signals import Signals
from lpvstream._tracking import Tracker
from support.loops import GAIN, LEVELS, by_hand, in_loop, logged, steps, with_stop

N = 9000
KINDS = ["frozen", "zeros", "trip", "ramp"]
STOPS = [(0, 3000), (3000, 3020), (3060, 3260), (1500, 5000), (7000, N)]


def stops_in(rows):
    return np.isnan(true_rows(Signals.numbered(1, 1, 0), rows)[0]).any(axis=1)


def record(kind, first, end, closed_loop=False):
    """The rows, and which of them the stop has spoiled by more than the noise."""
    rng = np.random.default_rng(first)
    clean = in_loop(rng, 2 * steps(rng, N, 50, 150)) if closed_loop else by_hand(rng, steps(rng, N))
    rows = with_stop(rng, clean, first, end, kind)
    return rows, np.abs(rows - clean).max(axis=1) > 0.1


@pytest.mark.parametrize("closed_loop", [False, True])
@pytest.mark.parametrize(("first", "end"), STOPS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_record_loses_its_stop_and_little_else(kind, first, end, closed_loop):
    rows, spoiled = record(kind, first, end, closed_loop)
    spoiled &= (kind, first) != ("frozen", 0)  # that cannot be told from a plant at rest
    stopped = stops_in(rows)
    assert not (spoiled & ~stopped).any()
    assert stopped.sum() < end - first + 1300


@pytest.mark.parametrize(("first", "end"), STOPS)
@pytest.mark.parametrize("kind", KINDS)
def test_no_realization_sees_the_stop_and_the_window_fills_again(kind, first, end):
    rows, spoiled = record(kind, first, end)
    spoiled &= (kind, first) != ("frozen", 0)
    tracker = Tracker(Signals.numbered(1, 1, 0), Options(), 4000, 1.0)
    for start in range(0, N, 190):
        tracker.update(rows[start : start + 190])
        job = tracker.job()
        if first or start > end + 1000:  # until it is seen to run, a first start looks like a step test
            rows_held = job.window.samples.rows
            assert job.refusal or not (spoiled[job.window.ticks] & ~stops_in(rows_held)).any()
        if first and first + 600 < start < end - 190:
            assert tracker.window_summary()["activity"] == "stopped"
    assert tracker.size > (3999 if end < N else 3900)
    assert end == N or job.window.ticks[-1] == N - 1


def test_a_fit_across_a_stop_gives_the_plant_and_says_what_it_left_out():
    u, y = np.hsplit(record("ramp", 1500, 5000)[0][:7000], 2)
    model = lpvstream.identify(u, y, order=2)
    assert model.at().gain().item() == pytest.approx(GAIN, rel=0.02)
    assert "from stops and start-ups" in model.quality["warnings"][0]


def test_a_stop_is_no_excitation_for_a_loop_that_never_had_any():
    rng = np.random.default_rng(0)
    rows = with_stop(rng, in_loop(rng, np.zeros(N), load=0.005), 3000, 5000, "trip")
    with pytest.raises(lpvstream.DataError, match="No external excitation"):
        lpvstream.identify(*np.hsplit(rows, 2))


def test_an_emptied_window_still_knows_a_stop_from_a_step():
    rng = np.random.default_rng(0)
    rows = with_stop(rng, by_hand(rng, steps(rng, N) * (np.arange(N) < 2000)), 5000, 7000, "ramp")
    tracker = Tracker(Signals.numbered(1, 1, 0), Options(), 4000, 1.0)
    tracker.update(rows[:4000])
    for piece in np.split(rows[4000:], 100):
        tracker.keep_newest(1000)
        tracker.update(piece)
        assert not tracker.window.preview().held


def test_a_heater_that_is_off_at_the_edge_of_its_range():
    rng = np.random.default_rng(0)
    rows = with_stop(rng, by_hand(rng, steps(rng, N)), 3000, 5000, "trip")
    rows[:, 0] = np.where(rows[:, 0] < 1, 0, rows[:, 0] - 49)
    assert stops_in(rows)[3000:5300].all()


def test_a_valve_that_winds_up_while_the_plant_is_down():
    rng = np.random.default_rng(0)
    rows = with_stop(rng, by_hand(rng, steps(rng, N)), 3000, 5000, "trip")
    rows[3000:5000, 0] = 100
    assert stops_in(rows)[3000:5300].all()


T = np.arange(N)
NO_STOPS = {
    "a step test without noise": lambda rng: by_hand(rng, 1.0 * (T > 500), noise=0) - LEVELS,
    "pulses from zero": lambda rng: by_hand(rng, 1.0 * (T % 1000 > 500)) - LEVELS,
    "the same, with a noisy log": lambda rng: logged(
        rng, by_hand(rng, 1.0 * (T % 1000 > 500)) - LEVELS, 0.01
    ),
    "levels down to zero": lambda rng: by_hand(rng, (steps(rng, N, 50, 200) + 0.7).clip(0)) - LEVELS,
    "a bump by hand": lambda rng: np.r_[in_loop(rng, np.zeros(N)), by_hand(rng, np.full(500, 8.0))],
    "a much lower operating point": lambda rng: by_hand(rng, steps(rng, N) - 42 * (T > 6000)),
    "an operating point at zero": lambda rng: by_hand(rng, steps(rng, N) - 50 * (T > 6000)),
    "a coarse sensor at rest": lambda rng: logged(
        rng, by_hand(rng, steps(rng, N, 300, 900)), step=[0.01, 0.5]
    ),
}


@pytest.mark.parametrize("case", NO_STOPS)
def test_what_is_no_stop(case):
    assert not stops_in(NO_STOPS[case](np.random.default_rng(0))).any()


def test_a_signal_marks_a_stop_that_the_data_does_not_show():
    rng = np.random.default_rng(0)
    rows, running = (
        by_hand(rng, steps(rng, 3000), gain=np.where(T[:3000] // 1000 == 1, 0, 2)),
        T[:3000] // 1000 != 1,
    )
    tracker = Tracker(Signals.numbered(1, 1, 0), Options(), 4000, 1.0)
    tracker.update(rows, running)
    ticks = tracker.job().window.ticks
    assert running[ticks].all()
    assert len(ticks) > 1800

"""Only external excitation teaches the plant."""

import numpy as np
import pytest
from scipy import signal

import lpvstream
from lpvstream import DataError
from lpvstream._core import Samples
from lpvstream._labels.regulation import STRETCH, regulated_inputs
from lpvstream._options import Options
from lpvstream._select.dataset import Dataset
from lpvstream._select.diagnoses import check_regulation
from lpvstream._signals import Signals
from support.loops import GAIN, archived, by_hand, in_loop, logged, steps
from support.plants import record

N = 3000
LOGS = {"exact": {}, "rounded": {"step": 0.01}, "coarse": {"step": 0.1}, "noisy": {"noise": 0.03}}


def regulated(rows, n_inputs=1, feedthrough=None):
    return regulated_inputs(rows.T, n_inputs, np.array([0, len(rows)]), feedthrough).tolist()


def smooth(rng, cutoff):
    noise = signal.lfilter(*signal.butter(4, cutoff), rng.normal(size=N))
    return noise / noise.std()


def multisine(rng):
    return sum(np.sin(w * np.arange(N) + rng.uniform(0, 7)) for w in (0.01, 0.023, 0.05, 0.11, 0.2)) / 2


@pytest.mark.parametrize("log", LOGS)
@pytest.mark.parametrize("controller", ["PI", "late PI", "very late PI", "PID", "P", "late P"])
def test_a_controller_alone_is_recognised(controller, log):
    rng = np.random.default_rng(0)
    assert regulated(logged(rng, in_loop(rng, np.zeros(N), controller), **LOGS[log])) == [True]


@pytest.mark.parametrize("settings", [{"load": 0}, {"controller": "slow PI", "dead_time": 60}])
def test_also_without_a_load_or_with_dead_time(settings):
    rng = np.random.default_rng(1)
    rows = in_loop(rng, np.zeros(N), **settings)
    assert regulated(rows) == regulated(logged(rng, rows, step=0.01)) == [True]


EXCITED = {
    "setpoint steps": lambda rng: in_loop(rng, 2 * steps(rng, N, 50, 150)),
    "one setpoint step": lambda rng: in_loop(rng, 2.0 * (np.arange(N) > 1000), "late PI"),
    "setpoint sines": lambda rng: in_loop(rng, multisine(rng)),
    "setpoint, dead time": lambda rng: in_loop(rng, 2 * steps(rng, N, 200, 400), "slow PI", dead_time=60),
    "dither": lambda rng: in_loop(rng, np.zeros(N), dither=0.3),
    "dither, dead time": lambda rng: in_loop(rng, np.zeros(N), "slow PI", dither=0.5, dead_time=60),
    "steps, dead time": lambda rng: by_hand(rng, steps(rng, N), dead_time=400),
    "multisine": lambda rng: by_hand(rng, multisine(rng)),
    "smooth": lambda rng: by_hand(rng, smooth(rng, 0.01), noise=0),
    "feedthrough": lambda rng: by_hand(rng, smooth(rng, 0.1), noise=0) @ [[1, 1], [0, 1]],
    "static": lambda rng: np.outer(steps(rng, N), [1, 2]) + [0, 0.05] * rng.normal(size=(N, 2)),
}


@pytest.mark.parametrize("log", LOGS)
@pytest.mark.parametrize("case", EXCITED)
def test_external_excitation_is_recognised(case, log):
    rng = np.random.default_rng(2)
    assert regulated(logged(rng, EXCITED[case](rng), **LOGS[log])) == [False]


@pytest.mark.parametrize("snr_db", [20, 0, -5])
def test_a_white_reference_in_a_noisy_loop_is_excitation(snr_db):
    u, y, _ = record("feedback", N, snr_db)
    assert regulated(np.c_[u, y]) == [False]


def test_of_two_loops_the_one_at_rest_is_named():
    rng = np.random.default_rng(3)
    moved, resting = in_loop(rng, 2 * steps(rng, N, 50, 150)), in_loop(rng, np.zeros(N))
    u, y = np.c_[moved[:, 0], resting[:, 0]], np.c_[moved[:, 1], resting[:, 1]]
    with pytest.raises(DataError, match=r"only a controller moves 'u2', in.*Move the setpoint"):
        lpvstream.identify(u, y)


def test_a_short_wide_record_is_judged_loop_by_loop_and_only_warned_of():
    rng = np.random.default_rng(3)
    loops = np.array([in_loop(rng, 2 * steps(rng, 700, 50, 150) * (k != 2)) for k in range(6)])
    rows = np.hstack(loops.T)
    (warning,) = check_regulation(Samples.from_rows(Signals.numbered(6, 6, 0), rows), Options())[0]
    assert "Only a controller seems to move 'u3'." in warning


def test_a_stream_gives_the_same_diagnosis_as_a_fit():
    u, y = np.hsplit(in_loop(np.random.default_rng(4), np.zeros(N)), 2)
    identifier = lpvstream.StreamingIdentifier(1, 1)
    identifier.update(u, y)
    with pytest.raises(DataError) as streamed:
        identifier.realize()
    with pytest.raises(DataError) as fitted:
        lpvstream.identify(u, y)
    assert str(streamed.value) == str(fitted.value)


def test_feedthrough_says_that_the_inverse_of_a_controller_is_the_plant():
    rng = np.random.default_rng(5)
    u = signal.lfilter([1], [1, -0.7], rng.normal(size=N))
    rows = np.c_[u, signal.lfilter([1, -1], [1, -0.9], u) + 0.01 * rng.normal(size=N)]  # a high-pass filter
    assert (regulated(rows), regulated(rows, feedthrough=True)) == ([True], [False])


@pytest.mark.parametrize("controller", ["PI", "P"])
def test_one_setpoint_move_gives_the_plant_and_not_part_of_the_controller(controller):
    rows = in_loop(np.random.default_rng(1), 1.2 * (np.arange(6000) > 3400), controller, load=0.005)
    model = lpvstream.identify(*np.hsplit(rows, 2))
    assert not model.D.any()
    assert model.at().gain().item() == pytest.approx(GAIN, rel=0.1)


def test_a_fit_keeps_the_moves_of_a_long_record_and_leaves_out_the_rest():
    rows = in_loop(np.random.default_rng(6), 2.0 * (np.arange(20_000) > 12_000))
    data = Dataset.prepare(Samples.from_rows(Signals.numbered(1, 1, 0), rows), Options(), np.empty(0))
    assert (data.centred.n_segments, "only a controller" in data.warnings[0]) == (1, True)
    assert len(data.centred) < 3200
    assert np.isin(np.arange(11_400, 12_700), data.centred.positions).all()


@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize("band", [0.1, 0.3])
def test_a_historians_dead_band_is_no_excitation_and_hides_none(band, lines):
    rng = np.random.default_rng(7)
    quiet, moved = (in_loop(rng, size * steps(rng, 6000, 200, 400), "slow PI", 0.04) for size in (0, 5))
    with pytest.raises(DataError, match="Move the setpoint"):
        lpvstream.identify(*(archived(column, band, lines) for column in quiet.T))
    assert regulated(np.transpose([archived(column, band, lines) for column in moved.T])) == [False]


def share_regulated(rows, band, lines):
    stored = np.transpose([archived(column, band, lines) for column in rows.T])
    return np.mean([regulated(stored[end - STRETCH : end]) for end in range(STRETCH, len(rows), 256)])


@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize("band", [0.01, 0.02, 0.04])
def test_behind_a_dead_band_each_stretch_of_a_loop_at_rest_is_regulated(band, lines):
    rows = in_loop(np.random.default_rng(8), np.zeros(8000), "slow PI", 0.04)
    assert share_regulated(rows, band, lines) > 0.9


@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize("pole", [0, 0.97, 0.997, 1])
def test_behind_a_dead_band_a_wandering_input_is_excitation(pole, lines):
    rng = np.random.default_rng(9)
    u = signal.lfilter([0.05], [1, -0.995], rng.normal(size=8000))
    y = signal.lfilter([0, max(1 - pole, 0.01)], [1, -pole], u) + 0.03 * rng.normal(size=len(u))
    assert share_regulated(np.c_[u, y], 0.25, lines) < 0.05


@pytest.mark.parametrize("seed", range(6))
def test_steps_on_top_of_a_feedforward_are_no_controller(seed):
    rng = np.random.default_rng(seed)
    steam, pulses = steps(rng, N, 60, 300), steps(rng, N, 30, 120)
    feed = np.roll(steam, 40) + 0.8 * (pulses - np.roll(pulses, 100))
    level = 0.01 * np.cumsum(feed - steam) + signal.lfilter([0.024], [1, -0.96], steam)
    assert regulated(np.c_[feed, steam, level + 0.02 * rng.normal(size=N)], 2) == [False, False]

"""Changes of known plants are found in time, named, sized and dated."""

import json
from dataclasses import replace

import numpy as np
import pytest

from lpvstream._signals import Signals
from lpvstream_services.simulated import known_plant
from support.drifting import Run, entries, first_input_times, first_pole_moved, watch

CHANGE, END = 22_130, 28_000  # in mid-block


def found(run, rows, within):
    """The last report, of a run whose only alarm comes in time and stays."""
    reports = watch(run.truth, rows)
    (alarm,) = entries(reports)
    assert 0 < alarm["time"] - CHANGE <= within
    assert reports[-1]["state"] == "alarm"
    json.dumps(reports, allow_nan=False)
    return reports[-1]


@pytest.mark.parametrize("name", ["twin", "flap", "varying", "feedback"])
@pytest.mark.parametrize("size", [0.15, -0.15])
def test_an_input_gain(name, size):
    run = Run(name, END, seed=1)
    report = found(run, run.rows(first_input_times(1 + size), CHANGE), within=1_000)
    assert (report["cause"], report["channel"]) == ("gain", "u1")
    assert report["size"] == pytest.approx(size, abs=0.025)
    assert report["onset"] == pytest.approx(CHANGE, abs=200)


@pytest.mark.parametrize("size", [0.2, -0.2, 500.0])
def test_a_sensor_offset(size):
    run = Run("twin", END, seed=2)
    rows = run.rows()
    rows[CHANGE:, 3] += size
    report = found(run, rows, within=750)
    assert (report["cause"], report["channel"]) == ("offset", "y2")
    assert report["size"] == pytest.approx(size, rel=0.1)
    assert report["onset"] == pytest.approx(CHANGE, abs=200)


def test_an_actuator_offset():
    run = Run("twin", END, seed=3)
    commanded = run.u.copy()
    run.u[CHANGE:, 1] += 0.2
    rows = run.rows()
    rows[:, :2] = commanded
    report = found(run, rows, within=750)
    assert (report["cause"], report["channel"]) == ("offset", "u2")
    assert report["size"] == pytest.approx(0.2, rel=0.1)


def test_a_sensor_gain():
    run = Run("twin", END, seed=4)
    rows = run.rows()
    rows[CHANGE:, 2] *= 0.85
    report = found(run, rows, within=1_000)
    assert (report["cause"], report["channel"]) == ("gain", "y1")
    assert report["size"] == pytest.approx(-0.15, abs=0.025)


def test_a_gain_on_an_input_far_from_zero_is_not_an_offset():
    run = Run("twin", END, seed=5)
    run.u[:, 0] += 3
    report = found(run, run.rows(first_input_times(1.1), CHANGE), within=750)
    assert (report["cause"], report["channel"]) == ("gain", "u1")
    assert report["size"] == pytest.approx(0.1, abs=0.02)


def test_two_gains_at_once_name_no_channel():
    run = Run("twin", END, seed=6)
    rows = run.rows()
    rows[CHANGE:, :2] *= [1.15, 0.85]
    report = found(run, rows, within=1_000)
    assert (report["cause"], report["channel"], report["size"]) == ("gain", None, None)


@pytest.mark.parametrize("name", ["twin", "flap", "varying", "feedback"])
@pytest.mark.parametrize("step", [0.08, -0.08])
def test_dynamics(name, step):
    run = Run(name, END, seed=7)
    report = found(run, run.rows(first_pole_moved(step), CHANGE), within=2_500)
    assert (report["cause"], report["channel"]) == ("dynamics", None)


def test_a_matrix_that_begins_to_vary():
    def edit(system):
        system["C"][1, 0, 1] = 0.2

    run = Run("twin", END, seed=8)
    assert found(run, run.rows(edit, CHANGE), within=2_000)["cause"] == "dynamics"


@pytest.mark.parametrize("name", ["twin", "feedback"])
@pytest.mark.parametrize("size", [0.4, -0.3, 9.0])
def test_the_noise_level(name, size):
    run = Run(name, END, seed=9)
    run.noise[CHANGE:, 0] *= 1 + size
    report = found(run, run.rows(), within=1_000)
    assert (report["cause"], report["channel"]) == ("noise", "y1")
    assert 1 + report["size"] == pytest.approx(1 + size, rel=0.1)


def test_a_noisy_sensor_is_not_taken_for_dynamics():
    run = Run("twin", END, seed=10)
    rows = run.rows()
    rows[CHANGE:, 2] += 1.5 * run.deviation[0] * run.rng.normal(size=END - CHANGE)
    report = found(run, rows, within=750)
    assert (report["cause"], report["channel"]) == ("noise", "y1")


@pytest.mark.parametrize("column", [0, 1], ids=["input", "output"])
def test_a_stuck_sensor_is_not_taken_for_an_idle_plant(column):
    run = Run("flap", END, seed=14)
    rows = run.rows()
    rows[CHANGE:, column] = 0.1
    assert found(run, rows, within=1_000)["onset"] == pytest.approx(CHANGE, abs=300)


def test_a_slow_ramp():
    run = Run("twin", 80_000, seed=11)
    rows = run.rows()
    rows[CHANGE:, 0] /= np.linspace(1, 1.08, len(rows) - CHANGE)
    reports = watch(run.truth, rows)
    assert CHANGE < entries(reports)[0]["time"] < 65_000
    assert [reports[-1][key] for key in ("state", "cause", "channel")] == ["alarm", "gain", "u1"]


def test_noise_free_data_shows_one_percent_and_tolerates_one_per_mille():
    run = Run("twin", END, seed=12, snr_db=np.inf)
    report = found(run, run.rows(first_input_times(1.01), CHANGE), within=750)
    assert report["size"] == pytest.approx(0.01, rel=0.05)
    assert not entries(watch(run.truth, run.rows(first_input_times(1.001), CHANGE)))


@pytest.mark.parametrize(("gain", "offset", "cause"), [(0, 0.05, "offset"), (-0.05, 0, "gain")])
def test_a_faulty_sensor_that_also_feeds_the_scheduling(gain, offset, cause):
    plant = known_plant([(-3, 3), (0, 9)], A=[[[0.6]], [[0.1]], [[-0.1]]], B=[[[1]]], C=[[[1]]], K=[[[0.6]]])
    signals = Signals(["u"], ["y"], ["y[-1]", "y[-1]**2"])
    plant = replace(plant, signals=signals, noise_covariance=np.array([[1e-4]]))
    rng = np.random.default_rng(0)
    table, x, y = np.zeros((END, 2)), 0.0, 0.0
    for t, (u, e) in enumerate(zip(rng.uniform(-1, 1, END), 0.01 * rng.normal(size=END), strict=True)):
        x, y = (0.6 + 0.1 * y - 0.1 * y * y) * x + u + 0.6 * e, x + e
        table[t] = u, y
    table[CHANGE:, 1] = (1 + gain) * table[CHANGE:, 1] + offset
    report = watch(plant, signals.rows(table))[-1]
    assert (report["state"], report["cause"], report["channel"]) == ("alarm", cause, "y")
    assert report["size"] == pytest.approx(gain + offset, rel=0.15)


def test_a_short_window():
    run = Run("twin", END, seed=13)
    reports = watch(run.truth, run.rows(first_input_times(1.3), CHANGE), window=1_000)
    (alarm,) = entries(reports)
    assert 0 < alarm["time"] - CHANGE < 400
    assert (reports[-1]["state"], reports[-1]["cause"]) == ("alarm", "gain")

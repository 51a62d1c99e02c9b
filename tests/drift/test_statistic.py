"""The statistic against slow, obvious twins, and its invariances."""

from dataclasses import replace

import numpy as np
import pytest

from lpvstream import Model
from lpvstream._core import Scaling, System
from lpvstream._drift.profiling import learn_profile
from lpvstream._signals import Signals
from lpvstream_services.simulated import respond
from support.drifting import Run, entries, first_input_times, heat, heater, held_steps, watch


@pytest.mark.parametrize("valve", [lambda u: u, lambda u: u + 0.3 * u**2], ids=["straight", "curved"])
def test_twice_the_detectable_change_alarms_and_a_third_of_it_does_not(valve):
    def reports(change):
        rng, strength = np.random.default_rng(0), np.where(np.arange(14_000) < 9_000, 1, 1 + change)
        return watch(heater(), heat(held_steps(rng, 14_000), rng, valve=lambda u: strength * valve(u)), 4_000)

    share = reports(0)[-1]["detectable"]["u"]
    assert entries(reports(2 * share))
    assert not entries(reports(share / 3))


def test_neither_units_nor_the_state_basis_matter():
    run = Run("twin", 26_000, seed=1)
    rows = run.rows(first_input_times(1.1), 23_000)
    units = Scaling(np.array([0, 5, 300, -2, 40, 0.0]), np.array([1e5, 1, 1e-4, 30, 7, 1e-3]))
    system = units.to_user(run.truth._system).transformed(np.array([[20, 1], [-3, 0.1]]), np.array([4.0, -1]))
    other = replace(
        run.truth,
        _system=system,
        noise_covariance=np.diag((run.deviation * units.scale[2:4]) ** 2),
        scheduling_range=units.centre[4:, None] + units.scale[4:, None] * run.truth.scheduling_range,
    )
    first, second = watch(run.truth, rows), watch(other, units.centre + units.scale * rows)
    assert first[-1]["state"] == "alarm"
    for a, b in zip(first, second, strict=True):
        assert (a["state"], a["cause"], a["channel"]) == (b["state"], b["cause"], b["channel"])
        for key in ("statistic", "size", "onset"):
            assert (a[key] or 0) == pytest.approx(b[key] or 0, rel=0.01)


def test_no_output_shows_the_silent_directions():
    run = Run("varying", 300, seed=2)
    rows, system = run.rows(), run.truth._system
    u, y, p = run.truth.signals.split(rows)
    directions = np.concatenate(system.silent_directions())
    assert np.linalg.matrix_rank(directions.reshape(len(directions), -1)) == 3 * 4
    for direction in directions:
        moved = replace(run.truth, _system=System(system.theta + 1e-6 * direction, system.order))
        np.testing.assert_allclose(moved.predict(u, y, p)[100:], run.truth.predict(u, y, p)[100:], atol=1e-9)


def random_plant(order, inputs, outputs, scheduling, pole):
    rng, system = np.random.default_rng(0), System.zeros(order, inputs, outputs, scheduling)
    system["A"][0] = pole * np.linalg.qr(rng.normal(size=(order, order)))[0]
    system["A"][1:] = 0.02 * rng.normal(size=system["A"][1:].shape)
    system["B"][0], system["C"][0] = rng.normal(size=(order, inputs)), rng.normal(size=(outputs, order))
    if not inputs:
        system["K"][0] = 0.5 * system["A"][0] @ np.linalg.pinv(system["C"][0])
    signals = Signals.numbered(inputs, outputs, scheduling)
    return Model(system, signals, np.eye(outputs), np.tile([-1.0, 1.0], (scheduling, 1)))


def record(plant, samples):
    rng, (nu, ny, n_p) = np.random.default_rng(1), plant.signals.sizes
    u, p = rng.normal(size=(samples, nu)), rng.uniform(-1, 1, (samples, n_p))
    return np.hstack([u, respond(plant, u, p, rng.normal(size=(samples, ny))), p])


def test_a_large_model_is_watched_in_few_coordinates():
    plant = random_plant(10, 5, 5, 3, pole=0.5)
    rows = record(plant, 13_000)
    rows[11_000:, 3] /= 1.1
    assert len(learn_profile(plant, rows[:4_000], 100)[0].colour) <= 96
    reports = watch(plant, rows, window=4_000)
    assert [report["time"] > 11_000 for report in entries(reports)] == [True]
    assert (reports[-1]["cause"], reports[-1]["channel"]) == ("gain", "u4")


def test_a_plant_without_inputs_or_scheduling():
    plant = random_plant(1, 0, 1, 0, pole=0.8)
    rows = record(plant, 30_000)
    rows[25_000:] += 1
    reports = watch(plant, rows)
    assert [report["time"] > 25_000 for report in entries(reports)] == [True]
    assert reports[-1]["cause"] == "offset"


def test_a_spike_does_not_ring_on_in_a_slow_predictor():
    plant = random_plant(1, 1, 1, 0, pole=0.995)
    rows = record(plant, 40_000)
    rows[25_100, 0] = 1e6
    reports = watch(plant, rows)
    assert not entries(reports)
    assert reports[-1]["tested"] == 250


def test_a_reference_without_feedback_gets_a_gain_that_recovers_from_gaps():
    plant = random_plant(1, 1, 1, 0, pole=0.999)
    plant = replace(plant, _system=System(np.abs(plant._system.theta), 1))
    rows = record(plant, 10_000)
    rows[:, 1] += np.random.default_rng(2).normal(size=10_000).cumsum()
    assert learn_profile(plant, rows, 250)[0].settle < 50

"""The statistic against slow, obvious twins, and its invariances."""

from dataclasses import replace

import numpy as np
import pytest

from lpvstream import Model
from lpvstream._core import Scaling, System
from lpvstream._drift.horizon import Block, Horizon
from lpvstream._drift.kernels import chi_squares, scatter_after_fit, weighted_gram
from lpvstream._drift.probe import Probe
from lpvstream._drift.survey import survey
from lpvstream._signals import Signals
from lpvstream_services.simulated import respond
from support.drifting import Run, entries, first_input_times, watch


@pytest.fixture
def series():
    rng = np.random.default_rng(0)
    return rng.normal(size=(60, 3, 16)), rng.random(60) < 0.8, rng.normal(size=(3, 3))


def test_the_gram_is_a_plain_sum(series):
    values, usable, weight = series
    expected = sum((weight @ X).T @ (weight @ X) for X in values[usable])
    np.testing.assert_allclose(weighted_gram(values, usable, weight, 16), expected)
    np.testing.assert_allclose(weighted_gram(values, usable, weight, 9)[:9, :9], expected[:9, :9])


def test_the_scatter_is_that_of_least_squares(series):
    values, usable, weight = series
    stacked = np.vstack([weight @ X for X in values[usable]])
    left = (stacked[:, -1] - stacked[:, :-1] @ np.linalg.lstsq(stacked[:, :-1], stacked[:, -1])[0]).reshape(
        -1, 3
    )
    np.testing.assert_allclose(scatter_after_fit(values, usable, weight, 15), left.T @ left, rtol=1e-5)


@pytest.mark.parametrize(("size", "rank"), [(8, 8), (8, 5), (30, 60)])
def test_the_statistics_are_the_quadratic_forms(size, rank):
    rng = np.random.default_rng(rank)
    J = rng.normal(size=(rank, size))
    score, information, directions = J.T @ rng.normal(size=rank), J.T @ J, rng.normal(size=(3, size))
    covariance, statistics = information + information @ information, np.empty(4)
    freedom = chi_squares(
        np.column_stack([np.triu(information), score, np.zeros((size, -(size + 1) % 16))]),
        size,
        directions,
        statistics,
    )
    inverse = np.linalg.pinv(covariance, rtol=1e-10)
    singles = [(m @ inverse @ score) ** 2 / (m @ inverse @ m) for m in directions @ information]
    np.testing.assert_allclose(statistics, [score @ inverse @ score, *singles], rtol=1e-3)
    assert min(rank, size) - 0.01 < freedom <= size


def test_healthy_statistics_have_their_chi_square_means_despite_the_references_own_error():
    levels = []
    for seed in range(150):
        run = Run("flap", 6_000, seed)
        rows = run.rows()
        baseline = survey(run.truth, rows[:2_000], 250)
        probe, horizon = Probe(run.truth, baseline), Horizon(baseline)
        for block in np.split(rows[2_000:], 16):
            horizon.append(Block(probe.examine(block), 0, 0, 0))
        (span,) = horizon.spans([16])
        levels.append([span.statistics[0] / span.freedom, span.statistics[1:-1].mean()])
    whole, single = np.mean(levels, axis=0)
    assert whole == pytest.approx(1, abs=0.1)
    assert single == pytest.approx(1, abs=0.25)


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
            assert (a[key] or 0) == pytest.approx(b[key] or 0, rel=1e-3)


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
    assert survey(plant, rows[:4_000], 100).k <= 128 + 20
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
    assert survey(plant, rows, 250).settle < 50

"""The refinement kernels against a naive run and finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks._studied import PLANTS, experiment
from lpvstream import Model
from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples, Structure, System
from lpvstream._core.poles import slowness
from lpvstream._core.problem import Problem
from lpvstream._refine.optimise import damped_step, refine
from lpvstream._refine.starts import grown, running, start_on
from lpvstream._signals import Signals
from lpvstream._signals.arrays import as_rows
from support.naive_model import PARTS, naive_run, random_snapshot


def as_snapshot(system):
    return {part: system[part].tolist() for part in PARTS}


@pytest.mark.parametrize("criterion", ["prediction", "simulation"])
@pytest.mark.parametrize("self_scheduled", [False, True])
def test_the_normal_equations_equal_finite_differences_of_a_naive_run(criterion, self_scheduled):
    texts = ["tanh(y2[-1]*u1)", "sin(y1[-2])"] if self_scheduled else ["sin(u1)", "u1/2"]
    model = Model.from_dict(random_snapshot(order=2, inputs=["u1"], scheduling=texts))
    rng, n = np.random.default_rng(0), 70
    records = [(rng.normal(size=(n, 1)), rng.normal(size=(n, 2))) for _ in range(2)]
    skip, gap = 2 * self_scheduled, np.full((1, model.signals.width), np.nan)
    rows = np.vstack([part for u, y in records for part in (as_rows(model.signals, u, y, None), gap)])
    samples, system = Samples.from_rows(model.signals, rows), model._system.copy()
    mask, initial, weights = (
        Structure.of(system).mask(system),
        rng.normal(size=(2, 2)),
        rng.random(len(samples)),
    )
    covariance = np.array([[2.0, 0.5], [0.5, 1.0]])

    def outputs(values):
        theta = system.theta.copy()
        theta[mask], runs = values[:-4], []
        for (u, y), x in zip(records, values[-4:].reshape(2, 2), strict=True):

            def p(t, seen, u=u[skip:, 0]):
                return (
                    (np.tanh(seen[-1][1] * u[t]), np.sin(seen[-2][0])) if skip else (np.sin(u[t]), u[t] / 2)
                )

            measured = y[skip:] if criterion == "prediction" else ()
            runs.append(naive_run(as_snapshot(System(theta, 2)), u[skip:], p, measured, x, y[:skip]))
        return np.vstack(runs)

    problem, values = Problem(samples, criterion, weights), np.append(system.theta[mask], initial)
    errors = samples.y - outputs(values)
    np.testing.assert_allclose(problem.run(system, initial).errors, errors, atol=1e-10)

    jacobian = np.array(
        [(outputs(values + h) - outputs(values - h)) / 2e-6 for h in 1e-6 * np.eye(len(values))]
    )
    weighted = jacobian @ np.linalg.inv(covariance) * (problem.count * weights / weights.sum())[:, None]
    H, g = np.einsum("ati,bti->ab", weighted, jacobian), np.einsum("ati,ti->a", weighted, errors)
    eliminate = H[:-4, -4:] @ np.linalg.inv(H[-4:, -4:])
    normal = problem.linearise(problem.run(system, initial), covariance, np.argwhere(mask))
    np.testing.assert_allclose(
        normal.information, H[:-4, :-4] - eliminate @ H[-4:, :-4], atol=5e-3, rtol=1e-3
    )
    np.testing.assert_allclose(normal.gradient, g[:-4] - eliminate @ g[-4:], atol=5e-3, rtol=1e-3)


@pytest.mark.parametrize("name", ["fourth", "varying"])
def test_growth_is_that_of_the_product_of_the_transition_matrices(name):
    plant, run = PLANTS[name], experiment(name, 400, 20, np.random.default_rng(0))
    samples = Samples.from_rows(plant.signals, np.hstack(run[:3]))
    product = np.eye(plant.order)
    for psi in np.insert(run.p, 0, 1, axis=1):
        A, C, K = (np.tensordot(psi, stack, 1) for stack in (plant.A, plant.C, plant.K))
        product = (A - K @ C) @ product
    growth = Problem(samples, "prediction", samples.weights).growth(plant._system)
    assert growth == pytest.approx(np.linalg.norm(product, 2) ** (1 / 400), rel=0.02)


@pytest.mark.parametrize("feedback", [False, True])
def test_the_slopes_of_slow_poles_equal_finite_differences(feedback):
    system, psi = PLANTS["varying"]._system.copy(), np.array([[1.0, 0.8], [1.0, -0.5]])
    step = 1e-7 * np.random.default_rng(0).normal(size=system.theta.shape)
    residuals, slopes = slowness(system, psi, feedback, 1.0)
    moved, _ = slowness(System(system.theta + step, 3), psi, feedback, 1.0)
    assert len(residuals) >= 2
    np.testing.assert_allclose(moved - residuals, np.tensordot(slopes, step, 3), atol=1e-11)


@pytest.fixture
def twin():
    plant, run = PLANTS["twin"], experiment("twin", 1000, 20, np.random.default_rng(0))
    samples = Samples.from_rows(plant.signals, np.hstack(run[:3]))
    return Problem(samples, "prediction", samples.weights), plant._system.copy(), Structure.of(plant._system)


def test_a_start_with_an_unstable_predictor_reaches_the_same_optimum(twin):
    problem, truth, structure = twin
    wild = truth.copy()
    wild["K"][:] *= 6
    assert problem.growth(wild) > 1
    best = refine(Fit.start(problem, truth, structure), 30)
    assert refine(running(problem, wild, structure), 30).cost == pytest.approx(best.cost, abs=1e-3)


def test_growing_a_state_keeps_the_responses(twin):
    fit = Fit.start(*twin)
    assert grown(fit)[0].system.order == 3
    np.testing.assert_allclose(grown(fit)[0].errors, fit.errors, atol=1e-12)


@pytest.mark.parametrize("criterion", ["prediction", "simulation"])
def test_new_states_are_ranked_as_by_a_pass_for_each(twin, criterion):
    problem, truth, structure = twin
    fit = refine(start_on(replace(problem, criterion=criterion), truth.leading(1), structure), 5)

    def promise(trial):
        mask = trial.structure.mask(trial.system)
        mask[:, 1] = False
        normal = trial.linearise(np.argwhere(mask))
        return normal.gradient @ damped_step(normal)

    promises = [promise(trial) for trial in grown(fit)]
    assert promises == sorted(set(promises), reverse=True)
    assert len(promises) == 3


def test_a_self_scheduled_free_run_starts_from_a_state_that_the_data_gives():
    """This plant runs near x = 4, and from x = 0 it diverges."""
    signals = Signals(["u"], ["y"], ["y[-1]**2"])
    system = System.zeros(1, *signals.sizes)
    system["A"][:, 0, 0], system["B"][0], system["C"][0] = (0.5, 0.2), 0.05, 1
    system["state_offset"][:, 0], system["output_offset"][0] = (2, -0.8), -4
    u, x, y = np.random.default_rng(0).normal(size=(300, 1)), 4.0, np.zeros((300, 1))
    for t in range(1, 300):
        y[t] = x - 4
        x = 4 + (0.5 + 0.2 * y[t - 1, 0] ** 2) * y[t, 0] + 0.05 * u[t, 0]
    samples = Samples.from_rows(signals, as_rows(signals, u, y, None))
    fit = Fit.start(Problem(samples, "simulation", samples.weights), system, Structure.of(system))
    assert fit.initial[0, 0] == pytest.approx(4, abs=1e-4)
    assert np.abs(fit.errors).max() < 1e-4


@pytest.mark.parametrize("edges", [[20, 40], [100, 164, 250, 300, 340, 400], [500, 599]])
def test_one_pass_gives_the_normal_equations_with_and_without_some_rows(edges):
    plant, rows = PLANTS["twin"], np.hstack(experiment("twin", 600, 10, np.random.default_rng(0))[:3])
    rows[300] = np.nan
    samples, system = Samples.from_rows(plant.signals, rows), plant._system
    whole, kept = Problem(samples, "prediction", samples.weights), np.ones(len(samples))
    at = (whole.run(system, np.zeros((2, 2))), np.eye(2), np.argwhere(Structure.of(system).mask(system)))
    for start, stop in np.reshape(edges, (-1, 2)):
        kept[start:stop] = 0
    both = whole.linearise_with_and_without(*at, np.array(edges))
    for ours, problem in zip(both, (whole, Problem(samples, "prediction", kept)), strict=True):
        alone, size = problem.linearise(*at), np.sqrt(ours.information.diagonal())
        assert np.abs((ours.information - alone.information) / size / size[:, None]).max() < 1e-6
        assert np.abs((ours.gradient - alone.gradient) / size).max() < 1e-6

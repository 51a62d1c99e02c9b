"""All ways to the Gauss-Newton sums against a slow twin, at sizes on either side of the vectors' widths."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples, Structure, System
from lpvstream._core.blas import solve_positive
from lpvstream._core.cores import all_cores
from lpvstream._core.filters import filtered
from lpvstream._core.information import symmetric
from lpvstream._core.invariant import invariant_sums
from lpvstream._core.points import farthest
from lpvstream._core.problem import Problem
from lpvstream._core.run import trajectory
from lpvstream._core.sums import forward_sums
from lpvstream._core.wide import gramian_sums
from lpvstream._signals import Signals


def slow_sums(system, free, samples, initial, predicts, whitener, weights):
    """For each segment, the whole square of [dyhat/dtheta, dyhat/dx_0, e]."""
    n, P, squares = system.order, len(free), []
    for x, start, stop in zip(initial, samples.bounds, samples.bounds[1:], strict=False):
        S, square = np.eye(n, P + n, P), 0
        for t in range(start, stop):
            psi = np.append(1, samples.p[t])
            frozen, v = np.tensordot(psi, system.theta, 1), np.r_[x, samples.u[t], 1, 0 * samples.y[t]]
            error = (samples.y[t] - frozen[n:] @ v) * samples.trusted[t]
            K = frozen[:n, -len(error) :] * (predicts and samples.trusted[t])
            v[-len(error) :] = error * predicts
            change = frozen[:, :n] @ S
            change[free[:, 1], np.arange(P)] += psi[free[:, 0]] * v[free[:, 2]]
            rows = whitener @ np.column_stack([change[n:], error])
            square, S, x = square + weights[t] * rows.T @ rows, change[:n] - K @ change[n:], frozen[:n] @ v
        squares.append(square)
    return np.array(squares)


def drawn(seed, most_scheduling=2, length=260):
    rng = np.random.default_rng(seed)
    n, nu, ny, n_p = rng.integers([1, 0, 1, 0], [10, 4, 7, most_scheduling + 1]).tolist()
    system, signals = System.zeros(n, nu, ny, n_p), Signals.numbered(nu, ny, n_p)
    mask = rng.random(system.theta.shape) < 0.7
    mask[:, n:, -ny:] = False
    system.theta[mask] = rng.normal(size=mask.sum()) * 0.4 / np.sqrt(n * (1 + n_p))
    rows = rng.uniform(-1, 1, (length, signals.width))
    rows[[1, 3, 130 + seed % 3 * 10]] = np.nan
    samples = Samples.from_rows(signals, rows)
    trusted = rng.random(len(samples)) > 0.1
    samples = Samples(signals, samples.rows, samples.bounds, samples.scaling, trusted=trusted)
    return rng, system, np.argwhere(mask), samples


@pytest.fixture
def always_rough(monkeypatch):
    monkeypatch.setattr("lpvstream._core.sums._ROUGH_WORK", 0)
    monkeypatch.setattr("lpvstream._core.samples._LONG", 0)


def sums_in_parts(*arguments):
    with pytest.MonkeyPatch.context() as patch, all_cores():
        patch.setattr("lpvstream._core.sums._PART_WORK", 1)
        return forward_sums(*arguments)


@pytest.mark.parametrize("sums", [forward_sums, sums_in_parts, gramian_sums])
@pytest.mark.parametrize("seed", range(24))
def test_the_sums_equal_those_of_a_slow_twin(sums, seed):
    rng, system, free, samples = drawn(seed)
    weights = rng.random(len(samples)) * samples.trusted
    weights[20:60] = 0
    assert_equal_to_slow_sums(sums, rng, system, free, samples, seed % 3 > 0, weights)


@pytest.mark.parametrize("poles", ["random", "slow", "repeated", "zero"])
@pytest.mark.parametrize("seed", range(12))
def test_the_sums_of_a_time_invariant_system_equal_those_of_a_slow_twin(seed, poles, monkeypatch):
    monkeypatch.setattr("lpvstream._core.invariant._WORTHWHILE", 0)
    rng, system, free, samples = drawn(seed, most_scheduling=0, length=600)
    n, predicts = system.order, seed % 3 > 0
    if poles != "random":
        T = np.linalg.qr(rng.normal(size=(n, n)))[0]
        diagonal = {"slow": 1 - np.geomspace(0.003, 1.5, n), "repeated": np.full(n, 0.8), "zero": np.zeros(n)}
        F = T @ (np.diag(diagonal[poles]) + 0.1 * np.eye(n, k=1) * (poles != "zero")) @ T.T
        system["A"][0] = F + system["K"][0] @ system["C"][0] * predicts
    samples = replace(samples, trusted=~np.isin(np.arange(len(samples)), [30, 31, 300]))
    weights = 0.7 * samples.trusted
    weights[20:60] = 0
    assert_equal_to_slow_sums(invariant_sums, rng, system, free, samples, predicts, weights)


@pytest.mark.parametrize("flaw", ["integrator", "forgetting"])
def test_the_time_invariant_way_declines_what_it_cannot_sum(flaw, monkeypatch):
    monkeypatch.setattr("lpvstream._core.invariant._WORTHWHILE", 0)
    _, system, free, samples = drawn(0, most_scheduling=0, length=600)
    samples, weights = replace(samples, trusted=None), np.ones(len(samples))
    if flaw == "integrator":
        system["A"][0] = np.eye(system.order)
    else:
        weights = 0.99 ** np.arange(len(samples))
    run = trajectory(system, samples, False, np.zeros((samples.n_segments, system.order)))
    assert invariant_sums(system, free, run, samples.bounds, np.eye(system.n_outputs), weights) is None


def assert_equal_to_slow_sums(sums, rng, system, free, samples, predicts, weights, tolerance=1e-11):
    n, ny, P = system.order, system.n_outputs, len(free)
    initial, whitener = rng.normal(size=(samples.n_segments, n)), np.tril(rng.normal(size=(ny, ny)))

    run = trajectory(system, samples, predicts, initial)
    gram, own, _ = sums(system, free, run, samples.bounds, whitener, weights)

    slow = slow_sums(system, free, samples, initial, predicts, whitener, weights)
    kept, close = np.ix_(*[np.append(np.arange(P), -1)] * 2), {"atol": tolerance * np.abs(slow).max()}
    np.testing.assert_allclose(np.tril(gram[kept]), np.tril(slow.sum(axis=0)[kept]), **close)
    lower = np.tri(n, P + n + 1, P, bool) | (np.arange(P + n + 1) == P + n)
    np.testing.assert_allclose(own * lower, slow[:, P:-1] * lower, **close)


@pytest.mark.parametrize("seed", range(24))
def test_rough_sums_have_the_errors_of_single_precision(seed, always_rough):
    rng, system, free, samples = drawn(seed)
    sums, weights = functools.partial(forward_sums, rough=True), samples.trusted_weights
    assert_equal_to_slow_sums(sums, rng, system, free, samples, seed % 3 > 0, weights, tolerance=1e-5)


def test_rough_sums_that_overflow_are_made_again_in_double_precision(always_rough):
    _, system, free, samples = drawn(1)
    problem, noise = (
        Problem(samples, "prediction", samples.weights, allows_single_precision=True),
        1e-50 * np.eye(system.n_outputs),
    )
    run = problem.run(system, np.zeros((samples.n_segments, system.order)))
    exact, rough = (problem.linearise(run, noise, free, rough) for rough in (False, True))
    np.testing.assert_array_equal(rough.information, exact.information)


@pytest.mark.parametrize("criterion", ["prediction", "simulation"])
@pytest.mark.parametrize("seed", range(12))
def test_growth_equals_that_of_a_slow_twin(seed, criterion):
    _, system, _, samples = drawn(seed)
    system["A"][0] += np.eye(system.order) * 0.3 * (seed % 4)
    x, logs = 1 / np.arange(1, system.order + 1), []
    for psi in np.insert(samples.p, 0, 1, axis=1):
        A, C, K = (np.tensordot(psi, system[part], 1) for part in "ACK")
        x = (A - K @ C * (criterion == "prediction")) @ x
        logs.append(np.log(np.linalg.norm(x)))
        x /= np.linalg.norm(x)
    slow = np.exp(np.mean(logs[len(samples) // 10 + 1 :]))
    growth = Problem(samples, criterion, samples.weights).growth(system)
    assert growth == pytest.approx(slow, rel=1e-9 if system.n_scheduling else 0.02)


@pytest.mark.parametrize("count", [1, 15, 16, 17, 100])
def test_the_farthest_points_are_those_of_a_plain_search(count):
    rng = np.random.default_rng(count)
    directions, points = (
        rng.integers(-2, 3, (30, 3)).astype(float),
        rng.integers(-2, 3, (3, count)).astype(float),
    )
    np.testing.assert_array_equal(farthest(directions, points), (directions @ points).argmax(axis=1))


@pytest.mark.parametrize("seed", range(4))
def test_blocks_that_are_summed_in_halves_equal_the_slow_twins(seed, monkeypatch):
    monkeypatch.setattr("lpvstream._core.problem.MANY_PARAMETERS", 0)
    rng, system, free, samples = drawn(seed)
    problem, ends = (
        Problem(samples, "prediction", samples.trusted_weights),
        np.array([50, 90, 200, len(samples)]),
    )
    initial, unit = rng.normal(size=(samples.n_segments, system.order)), np.eye(system.n_outputs)
    with all_cores():
        blocks = problem.blockwise(problem.run(system, initial), unit, free, ends)
    held = np.append(np.arange(len(free)), -1)
    for k, block in enumerate(blocks):
        weights = samples.trusted * (np.searchsorted(ends, np.arange(len(samples)), "right") == k)
        expected = slow_sums(system, free, samples, initial, True, unit, weights).sum(axis=0)
        np.testing.assert_allclose(block, expected[np.ix_(held, held)], atol=1e-9)


@pytest.mark.parametrize("size", [0, 1, 128, 129, 200])
def test_triangles_are_mirrored_and_solved_at_every_size(size):
    rng = np.random.default_rng(size)
    lower, right = np.tril(rng.normal(size=(size, size))) + 3 * size * np.eye(size), rng.normal(size=size)
    whole, litter = lower + np.tril(lower, -1).T, np.triu(rng.normal(size=(size, size)), 1)
    np.testing.assert_array_equal(symmetric(np.stack([lower + litter] * 2)), [whole] * 2)
    np.testing.assert_allclose(whole @ solve_positive((lower + litter).T, right), right, atol=1e-12)
    assert not size or solve_positive(-whole, right) is None


@pytest.mark.parametrize("shape", [(1,), (2, 50), (3, 2, 17)])
def test_the_filter_equals_scipys(shape):
    x = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(filtered(x, 0.7, -0.4, 0.9), lfilter([0.7, -0.4], [1, -0.9], x))


@pytest.mark.parametrize("criterion", ["prediction", "simulation"])
def test_the_sums_from_rest_equal_finite_differences(criterion):
    rng, signals = np.random.default_rng(0), Signals.numbered(2, 1, 1)
    rows = rng.normal(size=(91, 4))
    rows[40] = np.nan
    samples = Samples.from_rows(signals, rows).delayed((0, 2), (0, 41))
    system = System.zeros(2, 2, 1, 1)
    system.theta[:] = 0.15 * rng.normal(size=system.theta.shape)
    structure = Structure.of(system, 0)
    system = structure.imposed(system)
    fit = Fit(Problem(samples, criterion, samples.weights), system, structure, np.zeros((2, 2)))
    free, slopes = np.argwhere(structure.mask(system)), []
    for place in free:
        moved = system.copy()
        moved.theta[*place] += 1e-7
        slopes.append((fit.errors - replace(fit, system=moved).errors)[:, 0] / 1e-7)
    J, normal = np.array(slopes) / np.sqrt(fit.covariance.item()), fit.linearise(free)
    np.testing.assert_allclose(normal.information, J @ J.T, atol=1e-3)
    np.testing.assert_allclose(
        normal.gradient, J @ fit.errors[:, 0] / np.sqrt(fit.covariance.item()), atol=1e-3
    )

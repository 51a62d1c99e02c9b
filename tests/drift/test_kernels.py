"""The drift test's kernels against slow twins, at sizes on either side of the vectors' widths."""

import numpy as np
import pytest

from lpvstream._core import System
from lpvstream._core.lanes import padded
from lpvstream._drift.estimates import Estimates, spans, update
from lpvstream._drift.evidence import all_parameters
from lpvstream._drift.innovations import InnovationState, innovate

SIZES = [(1, 0, 1, 0), (2, 1, 1, 2), (3, 2, 2, 1), (4, 5, 4, 1)]  # order, inputs, outputs, scheduling


def predictions(system, rows, sizes):
    """Of a predictor that allows for offsets of [y, u] and gains of [u, y]."""
    n, nu, ny = system.order, system.n_inputs, system.n_outputs
    y_offset, u_offset, u_gain, y_gain = np.split(sizes, np.cumsum([ny, nu, nu]))
    x, outputs = np.zeros(n), []
    for row in rows:
        frozen = np.tensordot(np.append(1, row[nu + ny :]), system.theta, 1)
        v = np.r_[x, row[:nu] * (1 + u_gain) + u_offset, 1, np.zeros(ny)]
        outputs.append(frozen[n:] @ v * (1 + y_gain) + y_offset)
        v[-ny:] = (row[nu : nu + ny] - outputs[-1]) / (1 + y_gain)
        x = frozen[:n] @ v
    return np.array(outputs)


@pytest.mark.parametrize("sizes", SIZES)
def test_residuals_and_signatures_are_a_plain_predictors_and_its_differences(sizes):
    (n, nu, ny, n_p), rng, system = sizes, np.random.default_rng(0), System.zeros(*sizes)
    system.theta[:] = 0.2 * rng.normal(size=system.theta.shape)
    system.theta[:, n:, -ny:] = 0
    rows, faults = rng.uniform(-1, 1, (40, nu + ny + n_p)), 2 * (nu + ny)
    bias, whitening = rng.normal(size=faults), np.tril(rng.normal(size=(4, ny, ny)))
    series, state = np.zeros((40, ny, padded(faults + 1, 16))), InnovationState.initial(n, nu, ny)
    for part in (slice(15), slice(15, None)):
        verdicts = np.zeros(len(rows[part]), np.int64)
        innovate(
            rows[part],
            verdicts,
            system.theta,
            bias,
            whitening,
            np.inf,
            0,
            *state,
            series[part],
            np.zeros((len(verdicts), n + ny)),
            0.0 * verdicts,
        )

    g = [
        (predictions(system, rows, step) - predictions(system, rows, -step)) / 2e-6
        for step in 1e-6 * np.eye(faults)
    ]
    residuals = rows[:, nu : nu + ny] - predictions(system, rows, np.zeros(faults)) - np.tensordot(bias, g, 1)
    expected = whitening[0] @ np.stack([*g, residuals], axis=2)
    np.testing.assert_allclose(series[:, :, : faults + 1], expected, atol=1e-7)


@pytest.mark.parametrize(("nu", "ny"), [(0, 1), (2, 2), (5, 4)])
def test_each_estimate_is_a_weighted_least_squares_fit(nu, ny):
    rng, faults, n, lengths = np.random.default_rng(0), 2 * (nu + ny), 60, spans(20)
    series, state, nothing = rng.uniform(0.2, 1, (n, ny, faults + 1)), Estimates.initial(nu, ny), np.zeros(n)
    update(
        series, np.zeros((n, ny)), nothing.astype(np.int64), nothing, np.ones(faults), np.eye(ny), np.inf,
        lengths, np.ones_like(state.values), *state, ratios := np.zeros(n),
    )  # fmt: skip

    g, w = series[:, :, :-1], series[:, :, -1:]
    scores = np.hstack([np.sum(g * w, axis=1), w[..., 0] ** 2 - 1, np.mean(w**2, axis=1) - 1])
    strengths = np.hstack([np.sum(g * g, axis=1), np.ones((n, ny + 1))])
    for s, length in enumerate(lengths):
        weights = np.cumprod((length / (length + strengths))[::-1], axis=0)[::-1]
        fitted = np.sum(weights * scores, axis=0) / (
            length * weights[0] + np.sum(weights * strengths, axis=0)
        )
        np.testing.assert_allclose(state.values[0, :, s], fitted)
    assert ratios[-1] == pytest.approx(np.abs(state.values[0]).max())


def test_the_statistic_of_all_parameters_is_the_quadratic_form():
    X = 0.1 * np.random.default_rng(0).normal(size=(50, 2 + 7 + 1))
    J, w = X[:, 2:-1], X[:, -1]
    expected = w @ J @ np.linalg.solve(J.T @ J + J.T @ J @ J.T @ J, J.T @ w) / 7
    assert all_parameters(X.T @ X, 2) == pytest.approx(expected, rel=1e-4)

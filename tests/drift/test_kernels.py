"""The drift test's kernels against slow twins, at sizes on either side of the vectors' widths."""

import numpy as np
import pytest

from lpvstream._core import System
from lpvstream._core.lanes import padded
from lpvstream._drift import cusums
from lpvstream._drift.baseline import NOISE_WANDER
from lpvstream._drift.condensing import score_and_information
from lpvstream._drift.innovations import InnovationState, innovate
from lpvstream._drift.kernels import chi_squares, span_tests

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
            0.0 * verdicts,
        )

    g = [
        (predictions(system, rows, step) - predictions(system, rows, -step)) / 2e-6
        for step in 1e-6 * np.eye(faults)
    ]
    residuals = rows[:, nu : nu + ny] - predictions(system, rows, np.zeros(faults)) - np.tensordot(bias, g, 1)
    expected = whitening[0] @ np.stack([*g, residuals], axis=2)
    np.testing.assert_allclose(series[:, :, : faults + 1], expected, atol=1e-7)


@pytest.mark.parametrize("sizes", SIZES)
def test_the_cusums_add_their_likelihood_ratios(sizes):
    (_, nu, ny, _), rng = sizes, np.random.default_rng(1)
    faults, state = 2 * (nu + ny), cusums.CusumState.initial(nu, ny)
    series, units = rng.normal(1.5, 1, (60, ny, padded(faults + 1, 16))), rng.random(faults)
    partial, limits, ratios = rng.normal(size=(ny, ny)), rng.uniform(1, 12, len(state.peaks)), np.zeros(60)
    tested = np.zeros((60, ny)), np.zeros(60, np.int64), np.zeros(60)
    cusums.accumulate(series, *tested, units, partial, np.inf, limits, *state, ratios)

    levels = peaks = np.zeros(len(limits))
    d, r = cusums._SHIFTS, cusums._VARIANCES
    for sample, ratio in zip(series, ratios, strict=True):
        g, w = sample[:, :faults] * units, sample[:, faults]
        size = np.linalg.norm(g, axis=0)[:, None]
        shifts = (d * (w @ g)[:, None] - np.maximum((d * size) ** 2, abs(d) * size * d[0]) / 2) * (size > 0.1)
        squares = np.append((partial @ w) ** 2 / (1 + NOISE_WANDER), w @ w)
        spreads = (np.outer(squares, 1 - 1 / r) - np.outer([1] * ny + [ny], np.log(r))) / 2
        levels = np.maximum(levels + np.minimum(np.append(shifts, spreads), np.minimum(7, 0.4 * limits)), 0)
        assert ratio == pytest.approx((levels / limits).max(where=levels > limits, initial=0))
        levels = np.minimum(levels, limits)
        peaks = np.maximum(peaks, levels)
    assert ratios.any()
    np.testing.assert_allclose([state.levels[0], state.peaks], [levels, peaks], atol=1e-12)


@pytest.mark.parametrize(("width", "k"), [(16, 5), (32, 20), (64, 10)])
def test_a_blocks_evidence_is_a_plain_sum(width, k):
    rng, basis = np.random.default_rng(k), np.zeros((width, padded(k + 1, 16)))
    basis[:-1, :k], basis[-1, k] = rng.normal(size=(width - 1, k)), 1
    series, usable, colouring = (
        rng.normal(size=(70, 2, width)),
        rng.random(70) < 0.8,
        np.array([[2, 0], [1, 3.0]]),
    )
    variances, axes, whitening = (
        np.array([0.5, 4]),
        np.linalg.qr(rng.normal(size=(2, 2)))[0],
        np.linalg.inv(colouring),
    )

    score, information, scatter = score_and_information(
        series, usable, basis, k, variances, axes, whitening, colouring, np.zeros(2), 0.1, 50
    )

    np.testing.assert_allclose(scatter, colouring @ axes.T * variances @ axes @ colouring.T, atol=1e-7)
    precision = np.linalg.inv(colouring @ axes.T * [1, 4] @ axes @ colouring.T)
    gram = sum(X.T @ precision @ X for X in series[usable] @ basis)
    np.testing.assert_allclose(score, [*gram[k, :k], *(25 * 0.1 * np.log(scatter.diagonal()))])
    np.testing.assert_allclose(information[:k, :k], gram[:k, :k])
    np.testing.assert_allclose(information[k:], 25 * 0.1**2 * np.eye(2, k + 2, k))


@pytest.mark.parametrize("size", [7, 16, 37])
def test_spans_sum_the_newest_slots_of_the_ring(size):
    rng, ring, counts = (
        np.random.default_rng(size),
        np.zeros((6, size, padded(size + 1, 16))),
        np.array([1, 4, 4, 6]),
    )
    J, directions = rng.normal(size=(6, 50, size + 1)), rng.normal(size=(3, size))
    ring[:, :, : size + 1] = J[:, :, :size].mT @ J
    for count, sums, statistics, freedom in zip(
        counts, *span_tests(ring, 2, counts, size - 1, directions), strict=True
    ):
        total, expected = ring[2 - np.arange(count)].sum(axis=0), np.empty(4)
        np.testing.assert_allclose(np.triu(sums), np.triu(total), atol=1e-10)
        assert freedom == pytest.approx(chi_squares(total, size - 1, directions, expected))
        np.testing.assert_allclose(statistics, expected)

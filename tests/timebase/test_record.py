"""Records onto a grid, against slow twins of the rules and a known plant."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter

from lpvstream import LpvstreamError
from lpvstream._signals.timebase import Series, resample
from lpvstream._signals.timebase.rules import interpolated, step_means

EPOCH = 1_700_000_000
TICKS = 20  # per step


def scattered(seed):
    """Values on whole ticks, dense and sparse by turns, some of them bad."""
    rng = np.random.default_rng(seed)
    ticks = np.cumsum(rng.choice([1, 3, 20, 90], 120, p=[0.5, 0.25, 0.2, 0.05]))
    values = np.where(rng.random(120) < 0.1, np.nan, rng.standard_normal(120))
    return ticks, values, np.arange(-2, ticks[-1] // TICKS + 8)


@pytest.mark.parametrize("max_hold", [0.5, 2, math.inf])
@pytest.mark.parametrize("seed", range(5))
def test_step_means_are_the_mean_over_each_tick(seed, max_hold):
    ticks, values, grid = scattered(seed)
    expected = []
    for point in grid:
        known = []
        for tick in range(point * TICKS, (point + 1) * TICKS):
            before = np.flatnonzero(ticks <= tick)
            if len(before) and tick - ticks[before[-1]] < max_hold * TICKS:
                known += [value for value in values[before[-1:]] if not math.isnan(value)]
        expected.append(np.mean(known) if len(known) > TICKS / 2 else np.nan)
    means = step_means(EPOCH + ticks / TICKS, values, EPOCH + grid.astype(float), 1.0, max_hold)
    np.testing.assert_allclose(means, expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_interpolation_needs_two_good_neighbours(seed):
    ticks, values, grid = scattered(seed)
    expected = []
    for tick in grid * TICKS:
        before, after = ticks[ticks <= tick], ticks[ticks >= tick]
        near = len(before) and len(after) and after[0] - before[-1] <= 2 * TICKS
        expected.append(np.interp(tick, ticks, values) if near else np.nan)
    np.testing.assert_allclose(interpolated(ticks / TICKS, values, grid, 1.0, 2.0), expected, atol=1e-12)


def test_channels_that_share_their_times_are_averaged_as_each_alone():
    (ticks, one, grid), other = scattered(0), scattered(1)[1]
    means = [
        step_means(ticks / TICKS, values, grid, 1.0, 2.0) for values in (one, other, np.array([one, other]))
    ]
    np.testing.assert_array_equal(means[2], means[:2])


def test_one_wild_value_spoils_only_its_own_step():
    values = np.arange(40.0)
    values[5] = 1e300
    assert step_means(np.arange(40) / 4, values, np.arange(10.0), 1.0, 1.0)[2:].tolist() == list(
        np.arange(9.5, 40, 4)
    )


def test_averaging_keeps_the_pole_and_the_gain():
    u, pole = np.repeat(np.random.default_rng(0).standard_normal(300), 50), 0.8 ** (1 / 50)
    times, y = EPOCH + np.arange(len(u)) / 50, lfilter([0, 5 * (1 - pole)], [1, -pole], u)
    result = resample([Series(times, u, True), Series(times, y, False)], 1.0)
    u, y = result.table.T
    a, b, d = np.linalg.lstsq(np.column_stack([y[:-1], u[:-1], u[1:]]), y[1:])[0]
    assert (a, (b + d) / (1 - a)) == pytest.approx((0.8, 5), abs=1e-4)
    assert (result.methods, len(u)) == (("averaged", "averaged"), 300)


def test_extra_rows_between_samples_are_not_samples():
    times = np.concatenate([block * 330 + np.r_[0, 1, 3, 7, 30:330:30] for block in range(5)])[1:]
    result = resample([Series(times, times // 330, True), Series(times, 2.0 * times, False)], 30.0)
    assert result.table.tolist() == [[t // 330, 2 * t] for t in range(30, 1650, 30)]


def test_an_unlimited_hold_does_not_cross_an_outage():
    times = np.r_[0:50, 1e9 + 0.5 + np.arange(50)]
    result = resample([Series([0, 20], [1, 2], True, math.inf), Series(times, times, False, math.inf)], 1.0)
    np.testing.assert_array_equal(result.table[:, 1], np.insert(times, 50, np.nan))
    assert (result.gaps, result.methods, result.filled) == (1, ("held", "kept"), (98, 0))


@pytest.mark.parametrize("seed", range(10))
def test_no_sample_without_evidence_whatever_the_order_or_the_repeats(seed):
    rng = np.random.default_rng(seed)
    channels = [
        Series(ticks / TICKS, values, held, 2.0)
        for held, (ticks, values, _) in ((True, scattered(seed)), (False, scattered(seed + 100)))
    ]
    result = resample(channels, 1.0)
    samples = result.times[np.isfinite(result.table).all(axis=1)]
    assert len(samples) > 10
    for series in channels:
        good = series.times[np.isfinite(series.values)]
        assert np.abs(samples[:, None] - good).min(axis=1).max() <= 2.0
    order = rng.permutation(np.r_[0:120, rng.integers(0, 120, 40)])
    again = resample([s._replace(times=s.times[order], values=s.values[order]) for s in channels], 1.0)
    np.testing.assert_array_equal(again.table, result.table)


def test_a_regular_record_is_kept_and_a_missing_row_is_a_gap():
    slots = np.delete(np.arange(200), 70)
    times = EPOCH + 0.1 * (slots + np.random.default_rng(0).uniform(-0.04, 0.04, 199))
    result = resample([Series(times, slots, True), Series(times, -slots, False)], 0.1)
    np.testing.assert_array_equal(result.table[:, 0], np.insert(slots.astype(float), 70, np.nan))
    assert (result.methods, result.filled) == (("kept", "kept"), (0, 0))


def test_channels_that_never_overlap_give_no_rows():
    early, late = Series(np.arange(9), np.ones(9), True), Series(100 + np.arange(9), np.ones(9), False)
    assert resample([early, late], 1.0).table.shape == (0, 2)
    assert resample([early, Series([], [], False)], 1.0).table.shape == (0, 2)


def test_a_grid_that_is_far_too_fine_is_refused():
    with pytest.raises(LpvstreamError, match="Choose a longer one"):
        resample([Series(np.arange(100), np.ones(100), False)], 1e-9)

"""Uneven rows of a first-order plant give its time constant and gain, by a fit that is not ours."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

from lpvstream._internal.records import on_grid

TAU, GAIN = 40.0, 3.0


def logged(times, moves, rng):
    """The file of a plant whose input steps at `moves`, which are among the times."""
    u = rng.uniform(-1, 1, len(moves))[np.searchsorted(moves, times, "right") - 1]
    y = np.zeros(len(times))
    for k, pole in enumerate(np.exp(-np.diff(times) / TAU)):
        y[k + 1] = pole * y[k] + GAIN * (1 - pole) * u[k]
    return np.column_stack([times, u, y + rng.normal(0, 0.003, len(y))])


def as_text(table, header="Time (s),u,y"):
    return header + "\n" + "".join(f"{t:.4f},{u:.5f},{y:.5f}\n" for t, u, y in table)


def time_constant_and_gain(sampled):
    u, y = sampled.table.T

    def error(guess):
        pole = np.exp(-sampled.sample_time / guess[0])
        return lfilter([0, guess[1] * (1 - pole)], [1, -pole], u) + guess[2] * u - y

    tau, gain, direct = least_squares(error, [30, 1, 0]).x
    return tau, gain + direct


def cycles(pattern, period, count=30):
    return (period * np.arange(count)[:, None] + pattern).ravel()


def schedules(rng):
    """Times, when the input moves, and the sample time that suits them."""
    yield "extra rows after each step", cycles(np.r_[0, 0.1, 0.5, 2, 10:200:10], 200), cycles(0, 200), 10
    yield "one extra row", np.sort(np.r_[0:3000:10, 1503.0]), cycles(0, 100), 10
    yield "each step starts the logging anew", cycles(np.r_[0:200:5, 197], 197.1), cycles(0, 197.1), 5
    yield "slower at rest", cycles(np.r_[0:60:2, 60:300:6], 300), cycles(np.r_[0, 60], 300), 6
    yield "short pulses", cycles(np.r_[0:10:0.5, 10:30:2, 30:330:20], 330), cycles(np.r_[0, 10], 330), None
    yield "a rate that wanders", (t := np.cumsum(5 + np.sin(np.arange(900) / 40))), t[::20], None
    yield "at random", np.sort(np.r_[0:3000:100, rng.uniform(0, 3000, 1500)]), cycles(0, 100), None
    yield "growing steps", cycles(np.r_[0, 0.01 * 1.3 ** np.arange(25), 8:100:4], 100), cycles(0, 100), 4


SCHEDULES = {name: rest for name, *rest in schedules(np.random.default_rng(0))}


@pytest.mark.parametrize(("times", "moves", "step"), SCHEDULES.values(), ids=SCHEDULES)
def test_uneven_rows_give_the_plant(read, times, moves, step):
    sampled = on_grid(read(as_text(logged(times, moves, np.random.default_rng(1)))), ["y"])
    assert sampled.sample_time == (step or sampled.sample_time)
    assert time_constant_and_gain(sampled) == pytest.approx((TAU, GAIN), rel=0.04)
    assert sampled.notes[-1].startswith("resampled to")


@pytest.mark.parametrize(("times", "moves", "step"), SCHEDULES.values(), ids=SCHEDULES)
def test_no_sample_is_made_up_in_an_outage(read, times, moves, step):
    table = logged(times, moves, np.random.default_rng(1))
    sampled = on_grid(read(as_text(table[(times < 1000) | (times > 1400)])), ["y"])
    good = np.isfinite(sampled.table).all(axis=1)
    assert np.count_nonzero(~good) == 1
    assert not ((sampled.times[good] > 1001) & (sampled.times[good] < 1399)).any()


def test_rows_before_and_after_each_step(read):
    table = logged(np.arange(400.0), cycles(0, 4, 100), np.random.default_rng(2))
    before = table[4::4].copy()
    before[:, 1] = table[3:-1:4, 1]
    sampled = on_grid(read(as_text(sorted([*before, *table], key=lambda row: row[0]))), ["y"])
    np.testing.assert_allclose(sampled.table, table[:, 1:], atol=1e-5)


def test_clock_reset_among_uneven_rows_is_a_gap(read):
    table = logged(*SCHEDULES["extra rows after each step"][:2], np.random.default_rng(1))
    once, twice = (on_grid(read(as_text(np.vstack([table] * n))), ["y"]).table for n in (1, 2))
    np.testing.assert_allclose(twice, np.vstack([once, [np.nan] * 2, once]), atol=1e-9)


@pytest.mark.parametrize(
    ("header", "resample", "step"),
    [("Time (s)", None, 10), ("time", None, 1), ("time", True, 10), ("Time (s)", False, 1)],
)
def test_even_rows_go_to_another_grid_if_their_unit_is_known(read, header, resample, step):
    table = logged(np.arange(3000.0), cycles(0, 100), np.random.default_rng(1))
    sampled = on_grid(read(as_text(table, f"{header},u,y")), ["y"], 10, resample=resample)
    assert sampled.sample_time == step
    assert time_constant_and_gain(sampled) == pytest.approx((TAU, GAIN), rel=0.01)


def ramp(stamps):
    return "time,u,y\n" + "".join(f"{stamp},{k % 7},{k}\n" for k, stamp in enumerate(stamps))


@pytest.mark.parametrize("step", [0.1, 0.25, 0.4, 0.93, 1.03, 1.07, 1.3, 1.5, 1.9, 2.4])
@pytest.mark.parametrize("wander", [0, 0.02])
def test_whole_seconds_on_another_rate(read, step, wander):
    times = np.cumsum(step * np.random.default_rng(0).normal(1, wander, 1500))
    sampled = on_grid(read(ramp(np.r_[times[:800], 500 + times[800:]].astype(int))), ["y"])
    assert sampled.sample_time == pytest.approx(step, rel=0.004)
    np.testing.assert_array_equal(sampled.table[:, 1], np.r_[0:800, np.nan, 800:1500])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("lost", [0.005, 0.02, 0.07, 0.25])
def test_lost_samples_are_not_taken_for_rounding(read, lost, seed):
    times = np.flatnonzero(np.random.default_rng(seed).uniform(size=1500) > lost)
    sampled = on_grid(read(ramp(times)), ["y"])
    assert sampled.sample_time == 1
    assert np.isnan(sampled.table[:, 0]).sum() == np.count_nonzero(np.diff(times) > 1)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("step", [60, 900, 3600])
@pytest.mark.parametrize(
    ("zone", "day"),
    [("Europe/Berlin", "2024-03-30"), ("Europe/London", "2024-10-26"), ("America/Chicago", "2025-11-01")],
)
def test_daylight_saving_is_no_gap(read, zone, day, step, newest_first):
    start = datetime.fromisoformat(f"{day}T20:00Z")
    moments = (
        (start + timedelta(seconds=step * k)).astimezone(ZoneInfo(zone)) for k in range(54_000 // step)
    )
    header, *rows = ramp(moment.strftime("%d.%m.%Y %H:%M") for moment in moments).splitlines()
    sampled = on_grid(read("\n".join([header, *rows[:: -1 if newest_first else 1]])), ["y"])
    assert (sampled.sample_time, sampled.table[:, 1].tolist()) == (step, list(range(len(rows))))


@pytest.mark.parametrize("stamp", ["2024-03-31 {:02}:{:02}:00Z", "2024-03-27 {:02}:{:02}:00"])
def test_an_hour_lost_on_another_day_or_in_utc_is_a_gap(read, stamp):
    stamps = (stamp.format(hour, minute) for hour in (1, 3) for minute in range(60))
    assert np.isnan(on_grid(read(ramp(stamps)), ["y"]).table[60, 0])


@pytest.mark.parametrize("runs", [1, 2])
def test_a_step_between_two_rows_at_the_start_is_kept(read, runs):
    rows = [(0, 0, 0), *((k, 1, 1 - 0.8**k) for k in range(60))]
    run = np.array(rows)[:, 1:]
    expected = np.vstack([run, [np.nan] * 2] * runs)[:-1]
    np.testing.assert_allclose(on_grid(read(as_text(rows * runs)), ["y"]).table, expected, atol=1e-5)


def test_three_rows_at_each_event(read):
    table = logged(np.arange(400.0), cycles(0, 1, 400), np.random.default_rng(2))
    before = np.column_stack([table[1:, 0], table[:-1, 1], table[1:, 2]])
    rows = sorted([*before, *before, *table], key=lambda row: row[0])
    np.testing.assert_allclose(on_grid(read(as_text(rows)), ["y"]).table, table[:, 1:], atol=1e-5)


@pytest.mark.parametrize(("period", "offset"), [(2, 0), (10, 0), (10, 3), (7.5, 0)])
def test_values_that_an_export_repeats_count_once(read, period, offset):
    stored = logged(period * np.arange(400.0), cycles(0, 8 * period, 50), np.random.default_rng(1)).round(2)
    times = np.arange(offset, 399 * period)
    content = as_text(np.column_stack([times, stored[(times // period).astype(int), 1:]]))
    sampled = on_grid(read(content), ["y"])
    assert sampled.sample_time == period
    assert time_constant_and_gain(sampled) == pytest.approx((TAU, GAIN), rel=0.03)
    for flags in ({"resample": False}, {"sample_time": 1}):
        assert len(on_grid(read(content), ["y"], **flags).table) == len(times)


@pytest.mark.parametrize("noise", [0, 0.003])
def test_a_coarse_sensor_is_not_taken_for_a_slow_one(read, noise):
    rng = np.random.default_rng(1)
    u = np.repeat(rng.uniform(-1, 1, 20), 150)
    y = (lfilter([0, 0.03], [1, -0.99], u) + rng.normal(0, noise, 3000)).round(1)
    assert not on_grid(read(as_text(np.column_stack([range(3000), u, y]))), ["y"]).resampled


def test_a_thermostat_logged_on_change(read):
    """Silence is no outage, unless the sensor is found elsewhere after it."""
    u = np.arange(2400) % 200 < np.repeat([40, 150, 90, 170, 30, 110] * 2, 200)
    y = lfilter([0, GAIN * (1 - np.exp(-1 / TAU))], [1, -np.exp(-1 / TAU)], u).round(1)
    rows = [
        (k, f"{tag},{values[k]},{k}\n")
        for tag, values in (("switch.u", np.where(u, "on", "off")), ("sensor.y", y))
        for k in np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    ]
    sampled = on_grid(read("entity_id,state,time\n" + "".join(row for _, row in rows)), ["y"], 2)
    assert np.isfinite(sampled.table).all()
    assert time_constant_and_gain(sampled) == pytest.approx((TAU, GAIN), rel=0.04)
    cut = "".join(row for k, row in rows if not 1010 < k < 1100 or "switch" in row)
    assert np.isnan(on_grid(read("entity_id,state,time\n" + cut), ["y"], 2).table[:, 1]).sum() == 1

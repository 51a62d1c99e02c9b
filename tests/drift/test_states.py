"""What must stay quiet, and when an alarm ends."""

import json
from dataclasses import replace

import numpy as np
import pytest

from lpvstream._drift import Monitor, Settings
from lpvstream._errors import DataError
from support.drifting import Run, entries, first_input_times, first_pole_moved, watch

CHANGE = 22_130


def states(reports, start=0, stop=np.inf):
    return {report["state"] for report in reports if start <= report["time"] < stop}


@pytest.mark.parametrize("name", ["twin", "flap", "varying", "feedback"])
def test_a_healthy_plant_is_watched_at_once_and_stays_quiet(name):
    run = Run(name, 100_000, seed=0)
    reports = watch(run.truth, run.rows())
    assert states(reports) <= {"ok", "warning"}
    assert {(report["tested"], report["watching"], report["reason"]) for report in reports} == {
        (250, True, None)
    }


def test_a_shorter_interval_sees_more_and_gives_no_more_false_alarms_than_it_says():
    run = Run("flap", 60_000, seed=0)
    often, seldom = (watch(run.truth, run.rows(), false_alarm_interval=each) for each in (10_000, 10_000_000))
    assert (len(entries(often)) <= 5, entries(seldom)) == (True, [])
    assert often[0]["detectable"]["u1"] < seldom[0]["detectable"]["u1"]


def test_a_plant_outside_the_model_set_is_quiet_and_still_shows_a_fault():
    run = Run("twin", 100_000, seed=1, snr_db=30)
    rows = run.rows_outside_the_model_set()
    rows[90_000:, 3] += 0.1
    reports = watch(run.truth, rows)
    (alarm,) = entries(reports)
    assert 90_000 < alarm["time"] < 91_000
    assert (reports[-1]["cause"], reports[-1]["channel"]) == ("offset", "y2")


@pytest.mark.parametrize("name", ["twin", "feedback"])
def test_another_operating_point_within_the_range_is_no_drift(name):
    run = Run(name, 40_000, seed=2)
    run.p[CHANGE:] = 0.8 + 0.1 * run.p[CHANGE:]
    run.u[CHANGE:] = 1 + 2 * run.u[CHANGE:]
    reports = watch(run.truth, run.rows())
    assert not entries(reports)
    assert (reports[-1]["watching"], reports[-1]["out_of_range"]) == (True, [])


def test_scheduling_out_of_range_is_reported_as_that_even_where_the_model_is_wrong():
    run = Run("twin", 40_000, seed=3)
    rows = run.rows()
    rows[CHANGE:30_000, 5] += 3
    reports = watch(run.truth, rows)
    assert not entries(reports)
    outside = [report for report in reports if CHANGE + 250 < report["time"] < 30_000]
    assert all((report["out_of_range"], report["tested"]) == (["p2"], 0) for report in outside)
    assert (reports[-1]["tested"], reports[-1]["out_of_range"]) == (250, [])


def test_where_the_reference_proves_right_outside_its_range_faults_are_found_again():
    run = Run("twin", 34_000, seed=12)
    run.p[:CHANGE], run.p[CHANGE:] = run.p[:CHANGE] / 2 - 0.5, run.p[CHANGE:] / 2 + 0.5
    reference = replace(run.truth, scheduling_range=np.array([[-1.0, 0.0], [-1.0, 0.0]]))
    reports = watch(reference, run.rows(first_input_times(1.3), 31_000))
    (alarm,) = entries(reports)
    assert 31_000 < alarm["time"] < 32_000
    assert [reports[-1][key] for key in ("cause", "out_of_range", "watching")] == ["gain", ["p1", "p2"], True]


@pytest.mark.parametrize("seed", range(8))
def test_wild_data_gives_reports_and_never_an_error(seed):
    run = Run(["twin", "flap"][seed % 2], 12_000, seed)
    rows, rng = run.rows(), run.rng
    for start in range(2_000 + 300 * seed, 12_000, 250):
        part = rows[start : start + rng.integers(1, 600), rng.integers(rows.shape[1])]
        value = rng.choice([0, 1, -1e3, 1e-12, 1e9, 1e25, 1e200, np.inf, np.nan])
        with np.errstate(all="ignore"):
            part[:] = value * (part if rng.random() < 0.5 else 1)
    json.dumps(watch(run.truth, rows, window=2_000), allow_nan=False)


@pytest.mark.parametrize("size", [2.0, 1e3, 1e12, 1e300])
@pytest.mark.parametrize("column", [0, 2, 4], ids=["input", "output", "scheduling"])
def test_spikes_neither_raise_an_alarm_nor_blind_the_test(column, size):
    run = Run("twin", 32_000, seed=4)
    rows = run.rows(first_input_times(1.1), 30_000)
    rows[[5_000, 15_249, 24_000, 26_249], column] += size
    (alarm,) = entries(watch(run.truth, rows))
    assert 30_000 < alarm["time"] < 31_500


def test_a_burst_alarms_at_once_and_the_alarm_ends_by_itself():
    run = Run("twin", 30_000, seed=5)
    rows = run.rows()
    rows[22_000:22_200, 2] += 1
    reports = watch(run.truth, rows)
    (alarm,) = entries(reports)
    assert 22_000 < alarm["time"] < 22_010
    assert states(reports, start=23_500) == {"ok"}


@pytest.mark.parametrize("kind", ["noisy", "frozen", "switched off"])
def test_an_idle_plant_raises_no_alarm(kind):
    run = Run("twin", 50_000, seed=6)
    idle = slice(CHANGE, 40_060)
    run.u[idle] = 0.3
    rows = run.rows()
    if kind != "noisy":
        rows[idle] = rows[CHANGE] if kind == "frozen" else 0.0
    reports = watch(run.truth, rows)
    assert not entries(reports)
    assert {report["tested"] for report in reports if CHANGE + 500 < report["time"] < 40_000} == {0}


def test_frequent_gaps_cost_only_the_samples_after_them():
    run = Run("twin", 30_000, seed=7)
    rows = run.rows(first_input_times(1.1), 26_000)
    rows[run.rng.random(len(rows)) < 0.03] = np.nan
    reports = watch(run.truth, rows)
    (alarm,) = entries(reports)
    assert 26_000 < alarm["time"] < 27_500
    json.dumps(reports, allow_nan=False)


def test_a_window_of_nothing_but_gaps_gives_no_reference():
    run = Run("twin", 12_000, seed=8)
    rows = run.rows()
    rows[::3] = np.nan
    with pytest.raises(DataError, match="gaps"):
        watch(run.truth, rows)


@pytest.mark.parametrize("edit", [first_input_times(1.1), first_input_times(5), first_pole_moved(0.08)])
def test_an_alarm_stays_until_the_plant_returns(edit):
    run = Run("twin", 60_000, seed=9)
    rows = run.rows()
    rows[CHANGE:50_100] = run.rows(edit)[CHANGE:50_100]
    reports = watch(run.truth, rows)
    assert states(reports, 25_000, 50_100) == {"alarm"}
    assert states(reports, 53_000) == {"ok"}
    assert (reports[-1]["cause"], reports[-1]["onset"]) == (None, None)


def test_an_alarm_stays_while_the_faulty_input_is_at_rest():
    run = Run("twin", 40_000, seed=10)
    run.u[25_000:, 0] = 0
    run.u[32_000:, 1] = 0
    reports = watch(run.truth, run.rows(first_input_times(1.2), CHANGE))
    assert states(reports, 23_500) == {"alarm"}
    assert reports[-1]["cause"] == "gain"


def test_one_fault_giving_way_to_another_keeps_the_alarm_and_renames_it():
    run = Run("twin", 36_000, seed=11)
    rows = run.rows()
    rows[CHANGE:30_000, 0] *= 1.2
    rows[30_000:, 3] += 0.3
    reports = watch(run.truth, rows)
    assert states(reports, 23_500) == {"alarm"}
    assert (reports[-1]["cause"], reports[-1]["channel"]) == ("offset", "y2")
    assert reports[-1]["revised"] and not entries(reports)[0]["revised"]
    assert reports[-1]["onset"] == pytest.approx(30_000, abs=500)


def test_a_repair_ends_the_alarm_and_raises_no_other():
    run = Run("twin", 20_000, seed=13)
    rows = run.rows()
    rows[10_100:15_100] = run.rows(first_input_times(0.5))[10_100:15_100]
    reports = watch(run.truth, rows, window=4_000)
    assert len(entries(reports)) == 1
    assert {report["cause"] for report in reports if report["time"] > 11_000} == {"gain", None}
    assert states(reports, 15_800) == {"ok"}


@pytest.mark.parametrize(("cause", "channel", "size"), [("gain", "u1", 0.3), ("dynamics", None, None)])
def test_an_alarm_of_an_earlier_release_keeps_its_date(cause, channel, size):
    run, times = Run("twin", 3_000, seed=14), np.arange(3_000.0)
    rows = run.rows(first_input_times(1.3))
    blocks = [(times[end - 100 : end], rows[end - 100 : end], end) for end in range(100, 3_001, 100)]
    report = {"state": "alarm", "cause": cause, "channel": channel, "size": size, "onset": 150.0}
    stored = {"monitor": {"format": 2, "status": {"changed_at": 200}}, "report": report}
    monitor = Monitor.restore(run.truth, Settings(100, 4_000, 1_000_000), stored, blocks[:20], None)
    for *block, end in blocks[20:]:
        monitor.add(*block)
        report = monitor.end_block(end)
        assert (report["state"], report["onset"], monitor.changed_at) == ("alarm", 150, 200)

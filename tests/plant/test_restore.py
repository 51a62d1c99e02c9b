"""A pipeline that is killed and restored goes on as one that was not."""

import itertools

import numpy as np
import pytest

from lpvstream import LpvstreamError, Model
from lpvstream_services.plant import Pipeline
from support.drifting import Run, entries, first_input_times
from support.pipeline import Driver


@pytest.fixture(scope="module")
def rows():
    run = Run("twin", 10_000, seed=3)
    rows = run.rows()
    rows[5_020:8_000] = run.rows(first_input_times(1.4))[5_020:8_000]
    rows[[2_900, 5_500], 1] = np.nan
    return rows


STOPS = [777, 2_020, 5_070, 7_777, 8_110]


@pytest.fixture(scope="module")
def one_run(rows):
    """A run to the end, and for each stop the drift reports, the retained messages and a successor."""
    driver, stops = Driver(), {}
    for start, stop in itertools.pairwise([0, *STOPS]):
        driver.feed(rows, start, stop)
        stops[stop] = driver.payloads("drift"), driver.pipeline.retained(), driver.restarted()
    return driver.feed(rows, STOPS[-1]), stops


@pytest.fixture(scope="module")
def uninterrupted(one_run):
    return one_run[0]


@pytest.fixture(scope="module")
def in_alarm(rows):
    driver = Driver().feed(rows, stop=7_777)
    assert driver.payloads("drift")[-1]["state"] == "alarm"
    return driver


@pytest.mark.parametrize("stop", STOPS)
def test_the_drift_reports_go_on_unchanged(rows, one_run, uninterrupted, stop):
    earlier, retained, after = one_run[1][stop]
    assert after.notes == []
    assert after.pipeline.retained() == retained
    reports, expected = earlier + after.feed(rows, stop).payloads("drift"), uninterrupted.payloads("drift")
    assert {report["state"] for report in expected} >= {"calibrating", "ok", "alarm"}
    for report, wanted in zip(reports, expected, strict=True):
        assert [report[key] for key in ("time", "state", "cause")] == [
            wanted[key] for key in ("time", "state", "cause")
        ]
        assert (report["statistic"] or 0) == pytest.approx(wanted["statistic"] or 0, rel=0.02)
    assert after.pipeline.status() == uninterrupted.pipeline.status()


def test_a_realization_that_was_cut_short_is_due_again(rows):
    driver = Driver()
    driver.send(rows, 0, 1_200)
    driver.pipeline.job()
    assert driver.restarted().pipeline.due


def test_resent_samples_count_once(rows):
    driver = Driver().feed(rows, stop=500).restarted()
    driver.send(rows, 450, 550)
    assert [driver.pipeline.status()[key] for key in ("accepted", "duplicates")] == [550, 50]


def test_a_rebaseline_is_remembered(rows):
    driver = Driver().feed(rows, stop=2_500)
    driver.command()
    after = driver.restarted().feed(rows, 2_500, 5_010)
    assert [reference["version"] for reference in after.payloads("reference")] == [3, 4, 5]


def test_large_parts_that_did_not_change_are_the_same_objects(rows):
    driver = Driver().feed(rows, stop=2_600)
    first, second = driver.pipeline.state(), driver.feed(rows, 2_600, 2_800).pipeline.state()
    assert {name for name in first if first[name] is not second[name]} <= {"progress", "ingest", "drift"}


@pytest.mark.parametrize(
    ("settings", "note", "keeps_samples", "keeps_reference"),
    [
        ({"window": 4_000, "realize_every": 500, "false_alarm_interval": 10**8}, None, True, True),
        ({"window": 1_000}, None, True, True),
        ({"order": 3}, "order changed", True, True),
        ({"scheduling": ["p2", " (p1)"]}, "scheduling changed", True, True),
        ({"scheduling": ["p1", "p2", "p1 * p2"]}, "scheduling changed", True, False),
        ({"inputs": ["u2", "u1"]}, "inputs changed", True, False),
        ({"sample_time": 0.5}, "sample_time changed", False, False),
        ({"scheduling": ["p3"]}, "No stored sample fits", False, False),
    ],
)
def test_a_changed_configuration_reuses_what_fits_and_ends_no_alarm(
    rows, in_alarm, settings, note, keeps_samples, keeps_reference
):
    after, old = in_alarm.restarted(**settings), in_alarm.pipeline.status()
    assert [note in text for text in after.notes] == ([True] if note else [])
    status = after.pipeline.status()
    assert (status["accepted"], status["gaps"]) == (old["accepted"], old["gaps"])
    assert (status["filled"] > 0) == keeps_samples
    assert ("reference" in after.retained) == ("model" in after.retained) == keeps_reference
    assert [after.retained["drift"][key] for key in ("state", "cause")] == ["alarm", "gain"]
    if keeps_samples and note:
        (model,) = after.feed(rows, 7_777, 8_002).payloads("model")
        assert (model["version"], model["state_basis"]) == (old["version"] + 1, "new")
        assert len(model["A"][0]) == settings.get("order", 2)
        assert model["scheduling"] == settings.get("scheduling", ["p1", "p2"])
        assert min(model["quality"]["prediction_fit"]) > 70
        assert after.retained["drift"]["state"] == "alarm" and not after.payloads("reference")


TYPOS = [{"inputs": ["uu", "u2"]}, {"sample_time": 10.0}, {"window": 200}, {"outputs": ["y1"]}]


@pytest.mark.parametrize(
    "typos", [*([typo] for typo in TYPOS), TYPOS + [{"sample_time": k + 2} for k in range(5)]]
)
def test_an_edit_that_is_undone_loses_nothing(rows, uninterrupted, in_alarm, typos):
    driver = in_alarm
    for typo in typos:
        driver = driver.restarted(**typo)
    driver = driver.restarted(**typos[-1]).restarted().restarted()
    for topic in ("model", "reference", "drift", "status"):
        assert driver.retained[topic] == in_alarm.retained[topic]
    if len(typos) == 1:
        return
    ours, theirs = driver.feed(rows, 7_777).retained, uninterrupted.retained
    assert [ours["drift"][key] for key in ("state", "reference")] == ["ok", theirs["drift"]["reference"]]
    assert gains(ours["model"]) == pytest.approx(gains(theirs["model"]), abs=0.1)


def gains(snapshot):
    return Model.from_dict(snapshot).at({"p1": 0.3, "p2": -0.2}).gain()


def test_a_configuration_that_returns_catches_up_on_the_samples_it_missed(rows):
    before = Driver().feed(rows, stop=4_500)
    other = before.restarted(inputs=["u2", "u1"]).feed(rows, 4_500, 5_500)
    back = other.restarted()
    (model,) = back.payloads("model")
    assert (model["version"], model["state_basis"]) == (other.retained["model"]["version"] + 1, "new")
    assert model["A"] == before.retained["model"]["A"]
    assert [back.retained["drift"][key] for key in ("state", "channel")] == ["alarm", "u1"]
    assert (back.retained["status"]["accepted"], back.retained["status"]["usable"]) == (5_499, False)


def test_a_configuration_returns_after_more_samples_than_were_stored(rows):
    other = Driver().feed(rows, stop=2_100).restarted(outputs=["y1"], realize_every=10**6)
    back = other.feed(rows, 2_100, 4_330).restarted().restarted().feed(rows, 4_330, 6_100)
    (alarm,) = entries(back.payloads("drift"))
    assert 5_020 < alarm["time"] < 5_200 and alarm["reference"] == 2


def test_a_window_that_was_too_small_for_a_while_gets_its_samples_back(rows):
    small = Driver().feed(rows, stop=2_500).restarted(window=200, realize_every=100).feed(rows, 2_500, 2_800)
    back = small.restarted(window=4_000).restarted(window=4_000)
    assert back.retained["status"]["filled"] >= 2_300
    assert back.retained["model"] == small.retained["model"]
    assert back.feed(rows, 2_800, 3_010).retained["model"]["quality"]["samples"] > 2_400


def test_old_rows_of_the_window_follow_a_new_order_of_the_scheduling(rows):
    resting = np.vstack([rows[:2_000], np.tile(rows[1_999], (3_500, 1))])
    before = Driver(realize_every=2_000).feed(resting)
    after = before.restarted(scheduling=["p2", "p1"])
    old, new = (driver.pipeline._follower.learner.tracker.window_rows() for driver in (before, after))
    assert len(old) > 1_500
    np.testing.assert_array_equal(new, old[:, [0, 1, 2, 3, 5, 4]])


def test_an_inherited_alarm_ends_by_rebaseline_also_for_the_configuration_that_raised_it(rows, in_alarm):
    other = in_alarm.restarted(inputs=["u2", "u1"]).feed(rows, 7_777, 9_010)
    assert not other.retained["drift"]["watching"] and not other.retained["status"]["usable"]
    other.command()
    assert other.retained["drift"]["state"] == other.restarted().retained["drift"]["state"] == "calibrating"
    assert other.feed(rows, 9_010).payloads("drift")[-1]["state"] != "alarm"


def test_a_state_of_another_format_is_refused(in_alarm):
    state = in_alarm.pipeline.state() | {"spec": {"format": "lpvstream.plant/2"}}
    with pytest.raises(LpvstreamError, match="unknown format"):
        Pipeline(in_alarm.spec).restore(state, None)

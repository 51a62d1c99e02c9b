import json

import numpy as np
import pytest

from lpvstream import Model
from lpvstream._model.runs import warmed_predictions
from lpvstream._tracking import realize
from lpvstream_services.plant import Pipeline, PlantSpec
from support.drifting import Run, entries, first_input_times, heat, held_steps
from support.pipeline import COMMAND, SAMPLES, SETTINGS, Driver

CHANGE = 6_020


@pytest.fixture(scope="module")
def healthy():
    return Run("twin", 6_000, seed=0).rows()


@pytest.fixture(scope="module")
def faulty():
    return Run("twin", 14_000, seed=1).rows(first_input_times(1.5), CHANGE)


def test_the_status_from_nothing_to_a_model(healthy):
    driver = Driver()
    assert set(driver.pipeline.topics) == {SAMPLES, COMMAND}
    assert [message.suffix for message in driver.pipeline.retained()] == ["status"]
    assert driver.pipeline.status()["state"] == "waiting"

    status = driver.feed(healthy, stop=333).pipeline.status()
    assert (status["state"], status["accepted"], status["filled"], status["time"]) == (
        "learning",
        333,
        333,
        332,
    )
    assert status["reason"]

    status = driver.feed(healthy, 333, 1_010).pipeline.status()
    assert (status["state"], status["reason"], status["realized"], status["version"]) == (
        "tracking",
        None,
        1_000,
        1,
    )
    (model,) = driver.payloads("model")
    assert (model["plant"], model["version"], model["time"]) == ("twin", 1, 999)


def test_realizations_that_fall_due_during_one_merge_into_one(healthy):
    driver = Driver()
    pipeline = driver.pipeline
    driver.send(healthy, 0, 999)
    assert (pipeline.due, pipeline.until_due) == (False, 1)
    driver.send(healthy, 999, 1_100)
    assert pipeline.due
    job = pipeline.job()
    driver.send(healthy, 1_100, 3_500)
    assert not pipeline.due
    assert pipeline.finish(realize(job))[0].payload["time"] == 1_099
    assert (pipeline.status()["realized"], pipeline.due) == (1_100, True)
    driver.realize()
    assert (pipeline.status()["realized"], pipeline.due) == (3_500, False)


def test_a_failed_realization_counts_as_finished_and_keeps_the_model(healthy):
    driver = Driver().feed(healthy, stop=1_000)
    driver.send(healthy, 1_000, 2_000)
    driver.pipeline.job()
    driver.pipeline.fail("Out of memory.")
    status = driver.pipeline.status()
    assert [status[key] for key in ("state", "reason", "realized", "version")] == [
        "holding",
        "Out of memory.",
        2_000,
        1,
    ]
    assert not driver.pipeline.due


def test_data_that_gives_no_model_says_why():
    driver = Driver().feed(np.ones((1_000, 6)))
    status = driver.pipeline.status()
    assert (status["state"], status["realized"], driver.payloads("model")) == ("learning", 1_000, [])
    assert "constant" in status["reason"]


def test_bad_payloads_duplicates_and_gaps_are_counted(healthy):
    driver = Driver()
    for start in (0, 0, 10, 50):
        driver.send(healthy, start, start + 10)
    aligned, messages = driver.pipeline.receive(SAMPLES, b"{not json", 0.0)
    assert (len(aligned.times), messages) == (0, [])
    driver.pipeline.flush(10.0)  # rows behind a hole wait for those that they may have overtaken
    status = driver.pipeline.status()
    assert [status[key] for key in ("accepted", "duplicates", "gaps", "rejected")] == [30, 10, 1, 1]
    assert "JSON" in status["last_rejection"]


@pytest.mark.parametrize(
    ("payload", "retained", "words"),
    [
        (b"rebaseline", False, "must be JSON"),
        (b"[1]", False, "must be JSON"),
        (b"\xff\xfe\x00", False, "must be JSON"),
        (b'{"command": "rebase"}', False, "Did you mean 'rebaseline'"),
        (b'{"command": ["rebaseline"]}', False, "unknown command"),
        (b"[" * 100_000, False, "at most 500 bytes"),
        (b'{"command": "rebaseline"}', True, "without retain"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_command_is_rejected(payload, retained, words):
    driver = Driver()
    driver.command(payload, retained)
    assert (driver.pipeline.rejected, driver.messages) == (1, [])
    assert words in driver.pipeline.last_rejection


def test_results_do_not_depend_on_how_the_samples_are_cut(faulty):
    rows = faulty[:8_000].copy()
    rows[[49, 50, 2_500, 4_049, 4_051, 7_000], 0] = np.nan
    runs = [Driver(scheduling=["p1", "p2", "p2[-1]"]).feed(rows, size=size) for size in (1_000, 7, 130)]
    assert entries(runs[0].payloads("drift"))
    for other in runs[1:]:
        for suffix in ("model", "reference", "drift"):
            assert other.payloads(suffix) == runs[0].payloads(suffix)
        assert other.pipeline.retained() == runs[0].pipeline.retained()


def test_watching_starts_with_the_first_model_and_a_full_window_gives_the_last_reference(healthy):
    driver = Driver().feed(healthy)
    assert driver.payloads("reference") == driver.payloads("model")[:2]
    reports = driver.payloads("drift")
    assert [report["time"] for report in reports] == list(range(49, 6_000, 50))
    seen = [(report["state"], report["watching"], report["reference"]) for report in reports]
    assert seen == [("calibrating", False, None)] * 20 + [("ok", True, 1)] * 20 + [("ok", True, 2)] * 80
    assert "no model" in reports[0]["reason"]
    retained = driver.pipeline.retained()
    assert [message.suffix for message in retained] == ["model", "reference", "drift", "trace", "status"]
    json.dumps([message.payload for message in retained], allow_nan=False)


def first_gain(snapshot):
    model = Model.from_dict(snapshot)
    return (model.C[0] @ model.B[0])[0, 0]


def test_after_an_abrupt_change_the_old_samples_leave_the_window():
    rows = Run("twin", 17_000, seed=2).rows(first_input_times(1.5), 13_020)
    driver = Driver(window=6_000).feed(rows, stop=15_000)
    assert 1_500 < driver.pipeline.status()["filled"] <= 15_000 - 13_020
    assert first_gain(driver.payloads("model")[-1]) == pytest.approx(1.5, abs=0.05)
    driver.feed(rows, 15_000)
    assert driver.payloads("drift")[-1]["state"] == "alarm"
    assert driver.payloads("reference")[-1]["time"] == 5_999


def test_rebaseline_ends_the_alarm_and_learns_only_from_later_samples(faulty):
    driver = Driver().feed(faulty, stop=8_500)
    assert driver.payloads("drift")[-1]["state"] == "alarm"
    driver.command()
    assert driver.payloads("drift")[-1]["state"] == "calibrating"
    driver.feed(faulty, 8_500)
    references = driver.payloads("reference")[2:]
    assert references[-1]["time"] == 10_999
    assert list(map(first_gain, references)) == pytest.approx([1.5] * len(references), abs=0.05)
    assert driver.payloads("drift")[-1]["state"] == "ok"


def test_a_prompt_rebaseline_still_lets_the_old_samples_go(faulty):
    driver = Driver().feed(faulty, stop=CHANGE + 180)
    assert (driver.payloads("drift")[-1]["state"], driver.pipeline.status()["filled"]) == ("alarm", 2_000)
    driver.command()
    assert driver.feed(faulty, CHANGE + 180, 7_900).pipeline.status()["filled"] <= 7_900 - CHANGE


def test_the_trace_holds_the_newest_outputs_and_their_predictions(healthy):
    rows = healthy[:2_000].copy()
    rows[1_601] = np.nan
    driver = Driver().feed(rows)
    trace = driver.pipeline.retained()[-2].payload
    assert (trace["time"], trace["outputs"]) == (list(range(1_501, 2_000, 2)), ["y1", "y2"])
    measured, predicted = (np.array(trace[key], float).T for key in ("measured", "predicted"))
    np.testing.assert_allclose(measured, rows[1_501::2, 2:4], atol=1e-3)
    assert trace["predicted"][0][50] is None
    assert np.nanstd(measured - predicted) < 0.25


def test_a_live_trace_comes_every_few_seconds_while_samples_do(healthy):
    driver = Driver()

    def traces(now):
        return [message.suffix for message in driver.pipeline.flush(now)[1]]

    driver.send(healthy, 0, 10)
    driver.send(healthy, 10, 20)
    assert len(driver.payloads("trace")) == 1
    assert (traces(1.0), traces(6.0), traces(60.0)) == ([], ["trace"], [])


@pytest.mark.parametrize(("turn", "expected"), [(0.5, 12), (2.0, 3)])
def test_a_service_with_long_turns_sends_fewer_traces(healthy, turn, expected):
    driver, traces = Driver(), 0
    for k in range(round(60 / turn)):
        driver.pipeline.receive_table(np.array([float(k)]), healthy[k : k + 1])
        traces += [message.suffix for message in driver.pipeline.flush(k * turn)[1]].count("trace")
    assert traces == expected


def test_versions_continue_above_one_published_elsewhere(healthy):
    driver = Driver()
    driver.pipeline.continue_from(41)
    driver.pipeline.continue_from(7)
    assert driver.feed(healthy, stop=1_000).payloads("model")[0]["version"] == 42


def test_plants_that_start_together_search_again_at_different_times():
    rows = Run("twin", 17_000, seed=2).rows()

    def windows_with_a_search(name):
        pipeline, found = Pipeline(PlantSpec.from_table(name, SETTINGS | {"window": 1_000})), []
        for window, times in enumerate(np.arange(17_000).reshape(17, -1)):
            pipeline.receive_table(times.astype(float), rows[times])
            pipeline.finish(realize(job := pipeline.job()))
            found += [window] * job.search
            if len(found) == 2:
                break
        return found

    searches = [windows_with_a_search(name) for name in ("pump-1", "pump-2", "pump-3")]
    assert all(found[0] == 0 and 5 <= found[1] <= 15 for found in searches)
    assert len({found[1] for found in searches}) > 1


def test_a_live_alarm_does_not_wait_for_the_end_of_its_block(healthy):
    driver, rows = Driver().feed(healthy, stop=3_000), healthy.copy()
    rows[3_001:, 2] += 5
    driver.send(rows, 3_000, 3_010)
    driver.messages += driver.pipeline.flush(1.0)[1]
    assert [driver.payloads("drift")[-1][key] for key in ("state", "time")] == ["alarm", 3_004]


def test_a_stream_that_falls_silent_is_not_watched(healthy):
    driver = Driver().feed(healthy, stop=2_000)
    messages = [message for now in range(200) for message in driver.pipeline.flush(now)[1]]
    (report,) = (message.payload for message in messages if message.suffix == "drift")
    assert (report["watching"], report["time"]) == (False, 1_999)
    assert driver.feed(healthy, 2_000, 2_050).payloads("drift")[-1]["watching"]


def test_nothing_alarms_while_the_running_signal_is_off(healthy):
    pipeline = Pipeline(PlantSpec.from_table("twin", SETTINGS | {"running": "motor"}))
    table, reports = np.column_stack([healthy, np.ones(6_000)]), []
    table[2_220:2_700, [2, 6]] = [9, 0]
    for times in np.arange(4_000).reshape(4, -1):
        reports += [message.payload for message in pipeline.receive_table(times * 1.0, table[times])[1]]
        pipeline.finish(realize(pipeline.job()))
    assert not entries(reports)
    assert all("stopped" in report["reason"] for report in reports if 2_220 < report["time"] < 2_700)
    assert reports[-1]["watching"]


def test_a_reference_with_learned_scheduling_watches_a_curved_valve():
    rng, settings = np.random.default_rng(0), {"inputs": ["u"], "outputs": ["y"], "sample_time": 1.0}
    weaker = np.where(np.arange(4_000) < 3_500, 1, 0.8)
    table = heat(held_steps(rng, 4_000), rng, valve=lambda u: weaker * (u + 0.4 * u**2)) - [50, 0]
    pipeline = Pipeline(
        PlantSpec.from_table("valve", settings | {"window": 2_000, "learn": True, "order": 2})
    )
    times = np.arange(4_000.0)
    pipeline.receive_table(times[:2_000], table[:2_000])
    assert pipeline.finish(realize(pipeline.job()))[1].payload["scheduling"]
    reports = [message.payload for message in pipeline.receive_table(times[2_000:], table[2_000:])[1]]
    (alarm,) = entries(reports)
    assert 3_500 < alarm["time"] < 3_600


def test_a_fast_stream_is_tested_at_the_next_flush(healthy):
    driver, rows = Driver().feed(healthy, stop=3_000), healthy + np.array([0, 0, 9, 0, 0, 0])
    driver.send(healthy, 3_000, 3_010)
    driver.send(rows, 3_010, 3_020)
    assert not entries(driver.payloads("drift"))
    assert [message.payload["state"] for message in driver.pipeline.flush(0.1)[1]] == ["alarm"]


def test_the_trace_needs_no_initial_state_where_the_predictor_has_forgotten_it(healthy):
    model = Model.from_dict(Driver().feed(healthy, stop=2_000).payloads("model")[-1])
    careful, quick = (warmed_predictions(model, healthy[:300], unseen) for unseen in (0, 100))
    assert not np.allclose(careful[0], quick[0])
    np.testing.assert_allclose(careful[100:], quick[100:], atol=1e-9)

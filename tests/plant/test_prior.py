"""Plants that start from healthy records, from a model, or from both."""

from dataclasses import replace

import numpy as np
import pytest

from lpvstream import LpvstreamError
from lpvstream_services.prior_files import read_prior
from support.commands import write_csv
from support.drifting import Run, entries
from support.pipeline import CHANNELS, Driver

CHANGE = 120


def write_rows(path, rows, **more):
    return str(write_csv(path, dict(zip(CHANNELS, rows.T, strict=True)) | more))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, run = tmp_path_factory.mktemp("prior"), Run("twin", 2_000, seed=0)
    run.truth.save(folder / "model.json")
    halves = np.split(run.rows(), 2)
    return {
        "baseline": [write_rows(folder / f"healthy_{i}.csv", half) for i, half in enumerate(halves)],
        "model": str(folder / "model.json"),
    }


@pytest.fixture(scope="module")
def live():
    return Run("twin", 3_000, seed=1).rows()


def start(driver):
    driver.messages += driver.pipeline.start(read_prior(driver.spec))
    return driver


@pytest.mark.parametrize("keys", [("baseline",), ("model",), ("baseline", "model")], ids="+".join)
def test_watching_starts_with_the_first_live_samples(files, live, keys):
    driver, rows = start(Driver(**{key: files[key] for key in keys})), live.copy()
    assert [(message.suffix, message.payload["version"]) for message in driver.messages] == [
        ("model", 1),
        ("reference", 1),
    ]
    rows[CHANGE:, 3] += 0.4
    reports = driver.feed(rows, stop=1_000).payloads("drift")
    assert (reports[0]["state"], reports[0]["watching"]) == ("ok", True) and reports[0]["time"] < 20
    (alarm,) = entries(reports)
    assert CHANGE < alarm["time"] < CHANGE + 40
    assert [reports[-1][key] for key in ("cause", "channel", "reference")] == ["offset", "y2", 1]


@pytest.mark.parametrize("keys", [("model",), ("baseline", "model")], ids="+".join)
def test_a_given_reference_stays_while_the_model_moves_on_and_across_a_restart(files, live, keys):
    settings = {key: files[key] for key in keys}
    before = start(Driver(**settings)).feed(live, stop=1_130)
    after = start(before.restarted(**settings))
    assert after.messages == []
    reports = before.payloads("drift") + after.feed(live, 1_130).payloads("drift")
    assert {(report["reference"], report["watching"]) for report in reports} == {(1, True)}
    assert not entries(reports)
    assert after.pipeline.status()["version"] > 1


def test_new_files_replace_a_stored_reference_and_rebaseline_replaces_theirs(files, live):
    driver = start(Driver().feed(live, stop=1_000).restarted(**files))
    assert driver.payloads("reference")[0]["version"] == 2
    assert driver.feed(live, 1_000, 1_200).payloads("drift")[-1]["reference"] == 2
    driver.command()
    after = start(driver.restarted(**files))
    assert after.messages == []
    assert after.feed(live, 1_200, 2_100).payloads("drift")[-1]["reference"] == 3


@pytest.mark.parametrize("compact", [False, True])
def test_a_reference_with_dead_time_is_stored_small_and_published_as_configured(tmp_path, compact):
    truth = Run("twin", 10, seed=0).truth
    replace(truth, _delays=(40, 0), structure={"delays": [40, 0]}).save(tmp_path / "late.json")
    settings = {"model": str(tmp_path / "late.json"), "compact": compact}
    driver = start(Driver(**settings))
    driver.send(np.ones((1, 6)), 0, 1)
    (reference,) = driver.payloads("reference")
    assert len(reference["A"][0]) == (2 if compact else 42)
    assert len(driver.pipeline.state()["reference"]["A"][0]) == 2
    assert {m.suffix: m.payload for m in driver.restarted(**settings).pipeline.retained()}[
        "reference"
    ] == reference


def test_missing_and_unfit_files_are_named(files, live, tmp_path):
    (tmp_path / "text.json").write_text("not a model")
    cases = [
        ({"baseline": ["nowhere.csv"]}, r"plants\.twin\.baseline: .*nowhere\.csv"),
        ({"model": "nowhere.json"}, r"plants\.twin\.model: .*nowhere\.json"),
        ({"model": str(tmp_path / "text.json")}, r"plants\.twin\.model: .*text\.json"),
        ({"model": files["model"], "inputs": ["u2", "u1"]}, r"has the inputs \['u1', 'u2'\]"),
        ({"model": files["model"], "sample_time": 0.5}, "sample time of 1 s"),
        ({"baseline": files["baseline"], "outputs": ["y1", "y3"]}, r"healthy_0\.csv.*y3"),
        ({"baseline": write_rows(tmp_path / "slow.csv", live, time=5.0 * np.arange(3_000))}, "5 s apart"),
        ({"baseline": write_rows(tmp_path / "flat.csv", np.ones((500, 6)))}, "gives no drift reference"),
        (
            {"baseline": write_rows(tmp_path / "few.csv", live[:15]), "model": files["model"]},
            "too few samples",
        ),
    ]
    for settings, words in cases:
        with pytest.raises(LpvstreamError, match=words):
            start(Driver(**settings))


def test_a_baseline_of_another_plant_does_not_suit_the_model(files, tmp_path):
    rows = Run("twin", 2_000, seed=2).rows()
    rows[:, 2:4] = np.random.default_rng(0).normal(size=(2_000, 2))
    with pytest.raises(LpvstreamError, match="worse than a constant"):
        start(Driver(baseline=write_rows(tmp_path / "other.csv", rows), model=files["model"]))


@pytest.mark.parametrize("feedthrough", [True, False])
def test_a_fast_baseline_has_its_outputs_averaged_only_with_feedthrough(tmp_path, feedthrough):
    """A mean over the step would show the outputs answering within it."""
    times = np.arange(400) / 4
    path = write_rows(tmp_path / "fast.csv", np.tile(times[:, None], 6), **{"Time (s)": times})
    (table,) = read_prior(Driver(baseline=[path], feedthrough=feedthrough).spec).records
    lead = table[1:-1, 2] - np.arange(1, len(table) - 1)
    assert len(table) >= 99 and ((lead > 0.25).all() if feedthrough else (lead == 0).all())

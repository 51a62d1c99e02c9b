"""Pinning, approving and acknowledging, and whether the published model may be relied on."""

import json

import numpy as np
import pytest

from lpvstream import Model
from lpvstream_services.plant import usability
from lpvstream_services.prior_files import read_prior
from support.drifting import Run, first_input_times
from support.pipeline import Driver
from support.published import lag

SETTINGS = {"realize_every": 500}
CHANGES = {4_020: 1.4, 6_020: 2.0, 8_020: 1.0}  # the gain of u1 from these samples on


@pytest.fixture(scope="module")
def rows():
    run = Run("twin", 10_000, seed=3)
    rows = run.rows()
    for start, factor in CHANGES.items():
        rows[start:] = run.rows(first_input_times(factor))[start:]
    return rows


@pytest.fixture(scope="module")
def healthy(rows):
    return Driver(**SETTINGS).feed(rows, stop=4_000)


def first_gain(snapshot):
    return np.linalg.norm(Model.from_dict(snapshot).at([0, 0]).gain()[:, 0])


def walk(driver, rows, start, stop):
    """Every 100 samples: the count, `usable`, and the published gain as a share of the plant's."""
    truth = first_gain(Run("twin", 10, seed=3).truth.to_dict())
    for end in range(start + 100, stop + 1, 100):
        retained = driver.feed(rows, end - 100, end).retained
        factor = [1.0, *(factor for first, factor in CHANGES.items() if first < end)][-1]
        yield end, retained["status"]["usable"], first_gain(retained["model"]) / truth / factor


def test_a_usable_model_is_right_and_a_right_one_is_soon_usable(rows, healthy):
    steps = list(walk(healthy.restarted(**SETTINGS), rows, 4_000, 10_000))
    assert [end for end, usable, share in steps if usable and abs(share - 1) > 0.1] == []
    assert all(usable for end, usable, _ in steps if end % 2_000 >= 500 or end % 2_000 == 0)


def test_a_pinned_model_stays_and_is_usable_only_while_the_plant_is_as_it_was(rows, healthy):
    driver = healthy.restarted(**SETTINGS)
    assert driver.order("pin")["done"]
    (pinned,) = driver.payloads("model")
    assert (pinned["version"], pinned["state_basis"]) == (9, "kept")
    assert not any(usable for _, usable, _ in walk(driver, rows, 4_000, 8_000))
    assert first_gain(driver.retained["candidate"]) == pytest.approx(2 * first_gain(pinned), rel=0.1)
    faulty = driver.retained["candidate"]["version"]

    driver = driver.restarted(**SETTINGS).feed(rows, 8_000)
    assert driver.retained["model"] == pinned and not driver.payloads("model")
    assert [driver.retained["status"][key] for key in ("pinned", "usable")] == [9, True]
    driver.order("pin", version=faulty)
    assert "has changed" in driver.retained["status"]["unusable"]
    assert driver.retained["model"]["state_basis"] == "new"


def test_kept_refers_to_the_model_that_was_published_just_before(rows, healthy):
    driver = healthy.restarted(**SETTINGS)
    assert [model["state_basis"] for model in healthy.payloads("model")[-3:]] == ["kept"] * 3
    driver.order("pin", version=6)
    assert (driver.retained["candidate"]["version"], driver.retained["candidate"]["state_basis"]) == (
        8,
        "new",
    )
    driver.order("unpin")
    assert [model["state_basis"] for model in driver.payloads("model")] == ["new", "new"]
    assert driver.retained["model"]["A"] == healthy.retained["model"]["A"]
    assert driver.payloads("candidate")[-1] == {} and driver.retained["status"]["pinned"] is None


def test_a_person_approves_each_model(rows):
    settings = SETTINGS | {"pinned": True}
    driver = Driver(**settings).feed(rows, stop=2_000)
    assert not driver.payloads("model") and "Version 4 waits" in driver.retained["status"]["unusable"]
    assert "pin version 4" in driver.order("pin")["result"]
    for end in (2_500, 3_000, 4_000):
        start, candidate = driver.pipeline.accepted, driver.retained["candidate"]
        driver.order("pin", version=candidate["version"])
        assert driver.retained["model"]["A"] == candidate["A"] and driver.retained["candidate"] == {}
        assert driver.retained["status"]["usable"]
        assert driver.retained["model"]["state_basis"] == ("new" if start == 2_000 else "kept")
        driver.feed(rows, start, end)
        assert driver.retained["candidate"]["state_basis"] == ("new" if end == 4_000 else "kept")
    driver.order("unpin")
    assert driver.restarted(**settings).retained["status"]["pinned"] is None


def test_the_key_pins_a_running_plant_and_its_removal_lifts_no_pin(healthy):
    assert healthy.restarted(pinned=True).restarted().retained["status"]["pinned"] == 8


def test_a_given_model_has_a_new_basis_and_ends_no_alarm(rows, healthy, tmp_path):
    (tmp_path / "old.json").write_text(json.dumps(healthy.payloads("model")[-2]))
    driver = (
        healthy.restarted(**SETTINGS).feed(rows, 4_000, 4_400).restarted(model=str(tmp_path / "old.json"))
    )
    driver.messages += driver.pipeline.start(read_prior(driver.spec))
    assert driver.retained["model"]["state_basis"] == "new" and not driver.retained["status"]["usable"]
    assert {report["state"] for report in driver.feed(rows, 4_400, 4_900).payloads("drift")} == {"alarm"}
    assert not driver.retained["status"]["usable"]


def test_an_acknowledgement_lasts_as_long_as_its_alarm(rows, healthy):
    driver = healthy.restarted(realize_every=10**6)
    assert not driver.order("acknowledge")["done"]
    assert driver.feed(rows, 4_000, 5_000).retained["drift"]["acknowledged"] is False
    assert driver.order("acknowledge")["done"]
    driver = driver.restarted(realize_every=10**6).feed(rows, 5_000, 5_500)
    assert {(report["state"], report["acknowledged"]) for report in driver.payloads("drift")} == {
        ("alarm", True)
    }
    stuck = rows.copy()
    stuck[5_500:, 2] = stuck[5_500, 2]
    report = driver.feed(stuck, 5_500, 6_000).retained["drift"]
    assert report["cause"] != "gain" and (report["state"], report["acknowledged"]) == ("alarm", False)


def test_scheduling_outside_the_fitted_range_makes_a_model_unusable(rows, healthy):
    driver, far = healthy.restarted(scheduling=["p2", "p1"]), rows.copy()
    far[4_000, 4] = 50
    assert "'p1' is outside" in driver.feed(far, 4_000, 4_001).retained["status"]["unusable"]
    assert driver.feed(far, 4_001, 4_002).retained["status"]["usable"]


@pytest.mark.parametrize("grade", ["good", "fair", "absent", "poor"])
def test_a_poor_path_makes_a_model_unusable(grade):
    reason = usability.poor(Model.from_dict(lag(quality={"paths": [[{"grade": grade}]]})))
    assert ("response of y to u" in (reason or "")) == (grade == "poor")


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"version": 99}, "no version 99"), ({"version": "3"}, "whole number"), ({"verison": 3}, "'version'")],
)
def test_a_pin_that_cannot_be_done_changes_nothing(healthy, keys, words):
    driver = healthy.restarted(**SETTINGS)
    driver.command(json.dumps({"command": "pin", **keys}).encode())
    status = driver.retained["status"]
    assert words in status["last_rejection"] and (status["pinned"], status["version"]) == (None, 8)


def test_a_model_of_other_signals_cannot_be_pinned(healthy):
    result = healthy.restarted(inputs=["u2", "u1"]).order("pin", version=3)
    assert not result["done"] and "does not suit" in result["result"]

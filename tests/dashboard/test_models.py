"""Snapshots as the pages get them, against the library's own reading."""

import json
import subprocess
import sys

import numpy as np
import pytest

from lpvstream import Model
from lpvstream_services.dashboard import views
from lpvstream_services.dashboard.models import read_model
from support.published import Site, lag, snapshot


def delayed(delays, seed=0):
    compact = {"format": "lpvstream.model/2", "delays": delays, "structure": {"delays": delays}}
    return Model.from_dict(snapshot(seed, **compact))


@pytest.mark.parametrize("delays", [[0, 0], [1, 0], [0, 7], [3, 1], [500, 2]], ids=str)
def test_both_formats_give_the_small_form(delays):
    model = delayed(delays)
    small, read = model.to_dict(compact=True), read_model(model.to_dict())
    assert read == read_model(small)
    for key in ("A", "B", "C", "D", "state_offset", "output_offset", "delays"):
        assert read[key] == small[key]


def test_a_disturbance_is_no_part_of_the_plant():
    model = lag(gain=2, pole=0.9, delay=40, wander=True)
    for form in (model, Model.from_dict(model).to_dict()):
        read = read_model(form)
        assert (read["A"], read["disturbance_states"]) == ([[[0.9]]], 1)
        assert read["figures"]["gains"][0][0] == pytest.approx([2] * 3)
        assert read["figures"]["time_constants"][0] == pytest.approx([-0.5 / np.log(0.9)] * 3)
        assert read["figures"]["dead_times"] == [[20] * 3]
    assert read_model(model | {"B": [[[0.2], [0.1]]]})["order"] == 2


def test_a_cycle_is_given_with_its_period():
    model, angle = snapshot(scheduling=[], structure={"disturbance_states": 2}), 2 * np.pi / 240
    model["A"] = [[[0.5, 0, 0], [0, np.cos(angle), np.sin(angle)], [0, -np.sin(angle), np.cos(angle)]]]
    model |= {"B": [[[1, 1], [0, 0], [0, 0]]], "state_offset": [[1, 0, 0]]}
    assert read_model(model)["cycles"] == pytest.approx([240])


def test_the_reference_is_frozen_where_each_model_gives_its_gain():
    """A move of the operating point must not look like a change of the plant."""
    site, plant = Site(), Model.from_dict(snapshot())
    site.publish("pump", reference=snapshot())
    points = [[-0.8, 0.1], [0.7, 0.3]]
    for version, point in enumerate(points):
        quality = {"operating_point": point, "time_constant_bands": [[1, 2, None]]}
        quality["gain_bands"] = (plant.at(point).gain()[..., None] + [-0.1, 0, 0.1]).tolist()
        site.publish("pump", model=snapshot(version=version, quality=quality))
    site.publish("pump", model=snapshot(version=2, scheduling=["abs(u1)"]))
    trend = views.plant_view(site.fleet, site.fleet.plants["pump"], "u2", "y1")["trend"]
    gains = [plant.at(point).gain()[0, 1] for point in points]
    lags = [-1 / plant.at(point).poles(continuous=True)[0].real for point in points]
    assert [band[1] for band in trend["gain"]["bands"][:2]] == gains
    assert [value for _, value, _ in trend["gain"]["reference"]] == pytest.approx([*gains, None])
    assert [value for _, value, _ in trend["time_constant"]["reference"]] == pytest.approx([*lags, None])


def test_an_integrator_leaves_the_other_paths_their_gains():
    parts = {"A": [np.diag([0.9, 1])], "B": [np.diag([0.2, 1])], "C": [np.eye(2)], "D": [np.zeros((2, 2))]}
    model = snapshot(order=2, scheduling=[], **{key: np.array(part).tolist() for key, part in parts.items()})
    gains = np.array(read_model(model)["figures"]["gains"], float)
    np.testing.assert_allclose(gains[..., 1], [[2, 0], [0, np.nan]])


def test_no_frozen_figures_are_made_up_for_a_model_that_schedules_itself():
    site, model = Site(), snapshot(scheduling=["abs(u1[-12])"])
    site.publish("pump", model=model, reference=model)
    trend = views.plant_view(site.fleet, site.fleet.plants["pump"], "u1", "y1")["trend"]
    assert trend["gain"] == trend["time_constant"] == {"bands": [[None] * 3], "reference": [[None] * 3]}


def test_a_model_is_read_where_no_folder_can_be_written():
    """As in the dashboard's container, where Numba finds no place for its cache."""
    code = (
        "import json, os, sys\n"
        "def refuse(*_, **__): raise PermissionError\n"
        "os.makedirs = refuse\n"
        "from lpvstream_services.dashboard.models import read_model\n"
        "assert read_model(json.load(sys.stdin))['delays'] == [3]"
    )
    subprocess.run([sys.executable, "-c", code], input=json.dumps(lag(delay=3)), text=True, check=True)

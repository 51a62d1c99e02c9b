import subprocess
import sys

import pytest

from lpvstream._errors import LpvstreamError
from lpvstream_services.plant import PlantSpec

LEAST = {"outputs": ["y"], "sample_time": 2}


def test_defaults():
    spec = PlantSpec.from_table("cell", LEAST)
    assert (spec.window, spec.realize_every, spec.false_alarm_interval) == (10_000, 2_000, 1_000_000)
    assert (spec.sample_time, spec.signals.channels) == (2.0, ("y",))
    assert spec.topic("model/json") == "lpvstream/cell/model/json"


def test_keys_reach_their_owners():
    spec = PlantSpec.from_table("cell", LEAST | {"order": 3, "max_wait": 7, "false_alarm_interval": 1e7})
    assert (spec.options.order, spec.ingest.max_wait, spec.false_alarm_interval) == (3, 7, 10_000_000)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"windw": 500}, "windw is not a known key. Did you mean 'window'"),
        ({"inputs": "u"}, r'inputs = \["u"\]'),
        ({"outputs": []}, "outputs needs at least one"),
        ({"sample_time": 0}, "sample_time must be a positive"),
        ({"sample_time": "1s"}, "sample_time must be a positive"),
        ({"sample_time": float("nan")}, "sample_time must be a positive"),
        ({"window": 10}, "window must be a whole number of samples, from 100"),
        ({"window": 1000.5}, "window must be a whole"),
        ({"window": float("inf")}, "window must be a whole"),
        ({"realize_every": True}, "realize_every must be a whole"),
        ({"false_alarm_interval": 0.01}, "false_alarm_interval must be a whole"),
        ({"baseline": [1]}, "baseline must be a list of texts"),
        ({"model": ["model.json"]}, "model must be text in quotes"),
        ({"running": True}, 'running = "motor_on"'),
        ({"running_above": 3}, "needs running"),
        ({"running": "speed", "running_above": "3"}, "must be a number"),
        ({"compact": "yes"}, "compact must be true or false"),
        ({"delays": {"nowhere": 4}}, "not an input"),
        ({"method": "pbsd"}, "Did you mean 'pbsid'"),
        ({"scheduling": ["y"]}, "only delayed"),
        ({"scheduling": ["soc"], "depends": {"A": ["sco"]}}, "not a scheduling expression"),
    ],
)
def test_an_error_names_the_plant_the_key_and_the_fix(keys, words):
    with pytest.raises(LpvstreamError, match=f"^plants.cell: .*{words}"):
        PlantSpec.from_table("cell", LEAST | keys)


def test_the_sample_time_is_required():
    with pytest.raises(LpvstreamError, match="sample_time is missing"):
        PlantSpec.from_table("cell", {"outputs": ["y"]})


@pytest.mark.parametrize("name", ["", "a/b", "a+", "#", "a\0", "_service", "x" * 201])
def test_a_name_must_be_one_topic_level(name):
    with pytest.raises(LpvstreamError, match="name"):
        PlantSpec.from_table(name, LEAST)


def test_reading_a_spec_does_not_load_numba():
    code = "import sys, lpvstream_services.plant; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0

"""A model from `identify`, against its page in the manual."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import lpvstream
from benchmarks._studied import PLANTS, experiment

PAGE = (Path(__file__).parents[2] / "docs" / "model.md").read_text(encoding="utf-8")
U, Y, P, *_ = experiment("twin", 2000, 20, np.random.default_rng(0))


def test_the_first_example_runs_and_finds_the_plant():
    names = {"lpvstream": lpvstream, "u": U, "y": Y, "p": P}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    half_width = names["high"] - names["value"]
    assert (np.abs(names["gain"] - PLANTS["twin"].at([0.5, -0.2]).gain()) < 2 * half_width).all()
    assert half_width.max() < 0.05


@pytest.mark.parametrize("options", [{}, {"method": "cca", "refine": False}])
def test_the_snapshot_opens_again_and_every_key_is_documented(options):
    snapshot = lpvstream.identify(U, Y, P, order=2, **options).stamped("twin", 1, 0.0).to_dict()
    assert lpvstream.Model.from_dict(json.loads(json.dumps(snapshot, allow_nan=False))).to_dict() == snapshot
    documented = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|[^|]*", PAGE, re.MULTILINE)))
    assert {*snapshot, *snapshot["structure"], *snapshot["quality"]} - set(documented) == set()

"""--between and --exclude, on a plant whose sensor reads three times too much for a while."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy.signal import lfilter

from support.commands import write_csv

_rng = np.random.default_rng(0)
U = np.repeat(_rng.uniform(-1, 1, 150), 4)
Y = lfilter([0, 0.5], [1, -0.8], U) + _rng.normal(0, 0.005, 600)
Y[200:300] *= 3
FIT = ("fit", "run.csv", "-u", "u", "-y", "y", "--order", 1, "-o", "model.json")


def date(k):
    return f"{datetime(2025, 3, 13, 23) + timedelta(seconds=10 * k):%d.%m.%Y %H:%M:%S}"


@pytest.mark.parametrize(("name", "stamp"), [("time (ms)", lambda k: 10_000 * k), ("when", date)])
def test_fit_and_evaluate_leave_out_a_stretch(lpvstream, tmp_path, name, stamp):
    rows = (f"{stamp(k)},{U[k]},{Y[k]}\n" for k in range(600))
    (tmp_path / "run.csv").write_text(f"{name},u,y\n" + "".join(rows))
    assert lpvstream(*FIT, "--exclude", stamp(200), stamp(299)).status == 0
    a, b, c, d = (json.loads((tmp_path / "model.json").read_text())[key][0][0][0] for key in "ABCD")
    assert (a, c * b / (1 - a) + d) == pytest.approx((0.8, 2.5), rel=0.01)
    both = ("--between", stamp(0), stamp(99), "--between", stamp(150), stamp(499))
    scores = lpvstream("evaluate", "model.json", "run.csv", *both, "--exclude", stamp(200), stamp(299)).out
    assert "Scored on 200 of 350 samples" in scores


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--between", 700, 800), "no row lies between 700 and 800"),
        (("--exclude", 700, 800), "no row lies between 700 and 800"),
        (("--between", 50, 10), "ends before it starts"),
        (("--between", "soon", 10), "'soon' is not"),
        (("--exclude", -1, 600), "leave no row"),
    ],
)
def test_a_mistaken_stretch_is_named(lpvstream, tmp_path, flags, cause):
    write_csv(tmp_path / "run.csv", {"time": np.arange(600), "u": U, "y": Y})
    result = lpvstream(*FIT, *flags)
    assert result.status != 0
    assert cause in result.err

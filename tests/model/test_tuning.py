"""Settings from identified models, in loops with true plants that are written out here."""

import csv

import numpy as np
import pytest
from scipy import signal

from lpvstream import DataError, LpvstreamError, Model, identify
from support.commands import lpvstream  # noqa: F401
from support.loops import steps
from support.published import lag

STEP = 0.5  # seconds
PLANTS = {  # numerator and denominator in s, and dead time in samples
    "dead time": ([2.0], [10, 1], 16),
    "two lags, reverse acting": ([-0.03], [24, 11, 1], 0),
    "inverse response": ([-8, 2.0], [24, 11, 1], 2),
    "integrator": ([0.05], [3, 1, 0], 6),
    "resonance": ([1.0], [4, 0.3, 1], 1),
}


def sampled(numerator, denominator, delay):
    """As polynomials in 1/z."""
    (b,), a, _ = signal.cont2discrete((numerator, denominator), STEP)
    return np.r_[np.zeros(delay), b], a


def loop(tuning, plant, factor=1.0):
    """From the setpoint to the output, in 1/z, with the controller's gain times `factor`."""
    P, slope = np.polynomial.Polynomial, np.polynomial.Polynomial([1, -1]) / STEP
    smoothing, integral = 1 + tuning.derivative_time / 10 * slope, tuning.integral_time * slope
    top = (integral + 1) * smoothing + tuning.derivative_time * slope * integral
    forward = factor * tuning.gain * top * P(plant[0])
    return forward.coef, (forward + integral * smoothing * P(plant[1])).coef


def is_stable(*arguments):
    return np.abs(np.roots(loop(*arguments)[1])).max() < 1


@pytest.fixture(scope="module", params=PLANTS)
def case(request):
    rng, plant = np.random.default_rng(0), sampled(*PLANTS[request.param])
    u = steps(rng, 1500, 10, 60)
    y = signal.lfilter(*plant, u)
    return plant, identify(u, y + 0.1 * np.diff(y).std() * rng.normal(size=len(y)), sample_time=STEP).at()


@pytest.mark.parametrize("derivative", [False, True], ids=["PI", "PID"])
def test_the_true_loop_settles_and_has_the_margins(case, derivative):
    plant, model = case
    tuning = model.tune("u1", "y1", derivative=derivative)
    assert (
        2 < tuning.worst_gain_margin < tuning.gain_margin
        and 40 < tuning.worst_phase_margin < tuning.phase_margin
    )
    if tuning.gain_margin < 10:  # a larger one is set by frequencies that the record hardly has
        assert is_stable(tuning, plant, 0.95 * tuning.worst_gain_margin)
        assert not is_stable(tuning, plant, 1.25 * tuning.gain_margin)
    y = signal.lfilter(*loop(tuning, plant), np.ones(4000))
    settling = STEP * np.flatnonzero(np.abs(y - 1) > 0.05)[-1]
    assert y.max() < 1.35 and settling < max(8 * tuning.closed_loop_time, 2 * tuning.integral_time)
    slower = model.tune("u1", "y1", derivative=derivative, speed=0.5)
    assert slower.closed_loop_time == 2 * tuning.closed_loop_time and slower.gain_margin > tuning.gain_margin


@pytest.mark.parametrize("seed", range(6))
def test_the_margins_are_where_a_known_loop_turns_unstable(seed):
    rng = np.random.default_rng(seed)
    gain, pole, delay = rng.normal(), rng.uniform(0.3, 0.99), int(rng.integers(0, 60))
    tuning = Model.from_dict(lag(gain, pole, delay)).at().tune("u", "y", derivative=seed % 2 == 1)
    plant = np.r_[np.zeros(delay + 1), gain * (1 - pole)], [1, -pole]
    assert is_stable(tuning, plant, 0.99 * tuning.gain_margin)
    assert not is_stable(tuning, plant, 1.01 * tuning.gain_margin)
    _, closed = signal.freqz(*loop(tuning, plant), np.geomspace(1e-4, np.pi, 20_000))
    opened = closed / (1 - closed)
    assert 180 + np.angle(opened[np.argmax(np.abs(opened) < 1)], deg=True) == pytest.approx(
        tuning.phase_margin, abs=0.2
    )
    assert tuning.worst_gain_margin is None


def test_it_declines_with_the_reason():
    rng = np.random.default_rng(1)
    u = np.repeat([0.0, 1.0], 60)
    y = signal.lfilter([0, 0.01], [1, -0.995], u) + 0.03 * rng.normal(
        size=len(u)
    )  # it has not begun to settle
    with pytest.raises(DataError, match="is poor"):
        identify(u, y, order=1, integrating=[]).at().tune("u1", "y1")
    for model, keys, words in [
        (lag(gain=0), {}, "does not answer"),
        (lag(pole=1.02), {}, "unstable here"),
        (lag(D=[[[-2.0]]]), {}, "comes back"),
        (lag(), {"speed": 0}, "above 0"),
        (
            lag(A=[[[0.9, 0.4], [-0.4, 0.9]]], wander=True, B=[[[0], [1]]], C=[[[1, 0]]]),
            {"speed": 5},
            "may be unstable",
        ),
    ]:
        with pytest.raises(LpvstreamError, match=words):
            Model.from_dict(model).at().tune("u", "y", **keys)
    with pytest.raises(LpvstreamError, match="Did you mean 'u'"):
        Model.from_dict(lag()).at().tune("uu", "y")


@pytest.mark.parametrize("scheduling", ["flow", "1/flow", "tanh(y[-1])"])
def test_the_command_prints_a_schedule_that_follows_the_gain(lpvstream, scheduling):  # noqa: F811
    parts = {
        key: [value[0], (0 * np.array(value[0])).tolist()]
        for key, value in lag().items()
        if key in "ABCDK" or "offset" in key
    }
    parts["B"][1] = [[0.05]]
    ranges = {"signal_ranges": {"u": [0, 1]} | ({"flow": [0, 1]} if scheduling == "flow" else {})}
    Model.from_dict(lag(**parts, scheduling=[scheduling], scheduling_range=[[0, 1]], quality=ranges)).save(
        "m.json"
    )
    result = lpvstream("tune", "m.json", "--csv", "--points", 3)
    heading, *rows = csv.reader(result.out.splitlines())
    assert heading[:2] == ["u" if "y[" in scheduling else scheduling, "gain"] and "no bands" in result.err
    ki = np.array([float(row[1]) / float(row[2]) for row in rows])
    assert [row[0] for row in rows] == ["0", "0.5", "1"]
    assert ki[0] / ki[2] == pytest.approx(1.25, rel=0.05 if "y[" in scheduling else 1e-4)
    assert f"{float(rows[1][1]):.4g}" in lpvstream("tune", "m.json", "--at", f"{heading[0]}=0.5").out
    assert "no signal 'speed'" in lpvstream("tune", "m.json", "--at", "speed=1").err

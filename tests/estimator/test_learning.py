"""`learn=True` on plants whose nonlinearity is known."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import lpvstream
from benchmarks._process import Path, cycle, held_levels, run, slow_load, wander
from lpvstream import LpvstreamError, Model
from lpvstream._core import Samples
from lpvstream._options import Options
from lpvstream._select.dataset import Dataset
from lpvstream._signals import Signals
from lpvstream._signals.lift import RowLift
from support.naive_model import naive_run

VALVE = [Path(curve=1.5, delay=25)]


@pytest.fixture(scope="module")
def valve():
    return run(VALVE).identify(learn=True)


def test_a_curved_valve_behind_a_dead_time_gets_one_readable_function(valve):
    (text,) = valve.scheduling
    assert "u1[-2" in text and len(text) < 50
    assert run(VALVE, 1, noise=0).fit_of(valve) > 99
    assert not valve.quality["warnings"]


def test_the_same_data_gives_the_same_model(valve):
    assert json.dumps(run(VALVE).identify(learn=True).to_dict()) == json.dumps(valve.to_dict())


def test_a_subscriber_needs_only_the_equations_and_the_expressions(valve):
    snapshot, u = valve.to_dict(), run(VALVE, 1, n=300).u
    signals = Signals(*(snapshot[key] for key in ("inputs", "outputs", "scheduling")))
    table = np.column_stack([u, np.zeros(len(u))])
    p = signals.split(signals.rows(table, np.repeat(table[:1], signals.max_delay, axis=0)))[2]
    assert snapshot["format"] == "lpvstream.model/1"
    np.testing.assert_allclose(Model.from_dict(snapshot).simulate(u), naive_run(snapshot, u, p), atol=1e-8)


def test_a_linear_plant_gets_none_and_a_signal_that_does_not_matter_is_dropped():
    record = replace(run([Path()]), load=slow_load(np.random.default_rng(5), 3000))
    assert record.identify(learn=True).scheduling == ()


@pytest.mark.parametrize("trouble", [wander, cycle])
def test_no_function_takes_up_a_disturbance(trouble):
    record = trouble(run([Path(slope=0.5)], n=2000), np.random.default_rng(1), 0.5)
    assert record.identify(learn=True).scheduling == ("load",)


@pytest.mark.parametrize("trouble", [wander, cycle])
def test_a_curve_is_found_beside_a_disturbance(trouble):
    model = trouble(run([Path(curve=1.5)], n=2000), np.random.default_rng(2), 0.3).identify(learn=True)
    assert run([Path(curve=1.5)], 1, noise=0).fit_of(model) > 90


def test_no_stretch_of_a_long_record_starts_where_it_is_held_out():
    record, signals = run([Path()], n=20_000), Signals.numbered(1, 1, 0)
    data = Dataset.prepare(Samples.from_rows(signals, np.c_[record.u, record.y]), Options(), np.empty(0))
    for most in (3000, 8000, 11_000):
        part = data.centred.where(data.thinned(most))
        assert len(part) > most / 2 and not np.isin(part.positions[part.age < 20], data.held_out).any()


def test_functions_of_an_input_and_of_a_given_signal_with_two_outputs():
    def experiment(seed):
        rng = np.random.default_rng(seed)
        u, flow = (
            np.column_stack([held_levels(rng, 1200, 15) for _ in range(2)]),
            1.3 + np.sin(np.arange(1200) / 40),
        )
        drive = np.column_stack([np.clip(u[:, 0], -0.4, 0.5), u[:, 1] / flow])
        return u, signal.lfilter([0, 0.1], [1, -0.9], drive, axis=0) @ [[1, 0.5], [-0.3, 1]], {"flow": flow}

    u, y, p = experiment(0)
    model = lpvstream.identify(
        u, y + 0.01 * np.random.default_rng(9).normal(size=y.shape), p, learn=True, order=2
    )
    u, y, p = experiment(1)
    assert any("flow" in text and text != "flow" for text in model.scheduling)
    assert np.std((model.simulate(u, p, y[:50], 50) - y)[50:]) < 0.03 * y.std()


def test_learning_needs_refinement():
    with pytest.raises(LpvstreamError, match="learn needs refinement"):
        run([Path()], n=300).identify(learn=True, refine=False)


@pytest.mark.parametrize("cuts", [[], [1, 2, 19, 20, 21]])
def test_lifted_rows_equal_those_made_from_the_channels(cuts):
    given = Signals(["u"], ["y"], ["sin(angle)", "w", "y[-2]*v"])
    learned = Signals(["u"], ["y"], ["(sin(angle))**2", "tanh(u[-3] + 2*y[-1] - w)", "abs((y[-2]*v))"])
    table = np.random.default_rng(0).normal(size=(40, 5))
    table[20] = np.nan
    lift = RowLift(given, learned)
    lifted = np.vstack([lift.push(piece) for piece in np.split(given.rows(table), cuts)])
    known = np.isfinite(lifted).all(axis=1)
    assert known.sum() == 29
    np.testing.assert_allclose(lifted[known], learned.rows(table)[known])


@pytest.mark.parametrize(
    ("curve", "white", "found"), [(0.0, False, False), (0.05, False, True), (0.01, True, True)]
)
def test_a_function_is_learned_only_where_the_plant_bends(curve, white, found):
    rng = np.random.default_rng(0)
    u, noise, y = np.repeat(rng.normal(size=300), 5), rng.normal(size=1500), np.zeros(1500)
    for t in range(1, len(y)):
        y[t] = (0.8 - curve * abs(y[t - 1])) * y[t - 1] + 0.4 * u[t - 1]
    y += 0.02 * noise if white else 0.025 * np.convolve(noise, np.ones(4), "same") * (np.abs(u) + 0.3)
    assert bool(lpvstream.identify(u, y, learn=True).scheduling) == found


def test_a_crank_gets_the_sine_of_its_angle_in_degrees():
    rng = np.random.default_rng(0)
    angle = np.repeat(rng.uniform(-200, 200, 200), 10)
    y = signal.lfilter([0, 0.2], [1, -0.8], np.sin(np.radians(angle))) + 0.01 * rng.normal(size=2000)
    (text,) = lpvstream.identify(angle, y, learn=True).scheduling
    assert text.startswith("sin(")
    assert abs(float(text[4:].split("*")[0])) == pytest.approx(np.pi / 180, rel=0.01)


def test_more_parameters_than_a_few_slow_sines_can_fix_get_a_warning():
    rng, t = np.random.default_rng(0), np.arange(1000)
    u = sum(np.sin(2 * np.pi * k * t / 1000 + rng.uniform(0, 7)) for k in range(1, 16))
    y = signal.lfilter([0, 0.01], [1, -1.8, 0.81], np.tanh(u / 3) + 0.02 * u**2)
    model = lpvstream.identify(u, y + 0.01 * rng.normal(size=1000), learn=True)
    assert model.scheduling
    assert any(text.startswith("Little excitation") for text in model.quality["warnings"])


def sandwich(seed):
    """A filter, a diode's curve and another filter."""
    rng = np.random.default_rng(seed)
    u = 1.5 * signal.lfilter(*signal.butter(4, 0.4), rng.normal(size=3000))
    x = signal.lfilter([0, 0.06, 0.05], [1, -1.6, 0.71], u)
    y = signal.lfilter([0.4], [1, -0.6], np.tanh(x + 0.5))
    return u, y, y + 0.01 * y.std() * rng.normal(size=len(y))


def test_a_curve_between_two_filters_is_read_from_earlier_inputs():
    model, (u, y, _) = lpvstream.identify(*sandwich(0)[::2], learn=True), sandwich(1)
    assert any("u1[-20]" in text for text in model.scheduling)
    with warnings.catch_warnings(action="ignore"):
        assert np.std((model.simulate(u[:, None])[:, 0] - y)[200:]) < 0.01 * y.std()


def test_long_names_leave_a_unit_fewer_lags():
    u, _, y = sandwich(0)
    model = lpvstream.identify(u[:1500], y[:1500], inputs=["plant_" * 25], learn=True)
    assert model.scheduling
    assert model.quality["simulation_fit"][0] > 85


@pytest.mark.parametrize(("samples", "gaps"), [(45, 0), (120, 0), (1500, 100)])
def test_a_short_or_broken_record_learns_what_it_can(samples, gaps):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, samples)
    y = signal.lfilter([0, 0.5], [1, -0.5], u + u**2) + 0.01 * rng.normal(size=samples)
    u[rng.integers(samples, size=gaps)] = np.nan
    assert lpvstream.identify(u, y, learn=True).quality["simulation_fit"][0] > 90


def static(seed, before=np.asarray, after=np.asarray):
    rng = np.random.default_rng(seed)
    u = held_levels(rng, 3000, 80)
    y = after(signal.lfilter([0, 0, 0.016], np.convolve([1, -0.96], [1, -0.8]), before(u)))
    return u, y, y + 0.03 * y.std() * rng.normal(size=len(y))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("curve", [lambda u: u.clip(-0.6, 0.6), lambda u: u - u.clip(-0.3, 0.3)])
def test_a_limit_or_a_dead_zone_holds_on_a_new_record(curve, seed):
    model, (u, y, _) = lpvstream.identify(*static(seed, curve)[::2], learn=True), static(seed + 50, curve)
    with warnings.catch_warnings(action="ignore"):
        assert np.std((model.simulate(u[:, None])[:, 0] - y)[200:]) < 0.02 * y.std()


def test_dry_friction_is_found_from_a_position():
    def arm(seed):
        u, x, speed = 0.03 * np.random.default_rng(seed).normal(size=3000), np.zeros(3000), 0.0
        for t in range(1, len(x)):
            speed += u[t - 1] - 0.07 * x[t - 1] - 0.05 * speed - 0.004 * np.tanh(50 * speed)
            x[t] = x[t - 1] + speed
        return u, x

    u, x = arm(0)
    model = lpvstream.identify(u, x + 0.002 * np.random.default_rng(9).normal(size=len(x)), learn=True)
    u, x = arm(1)
    assert any("y1[-1] - y1[-2]" in text for text in model.scheduling)
    with warnings.catch_warnings(action="ignore"):
        assert np.std((model.simulate(u[:, None])[:, 0] - x)[200:]) < 0.01 * x.std()


def error_of(model, u, y, predicts=False):
    with warnings.catch_warnings(action="ignore"):
        estimate = model.predict(u, y) if predicts else model.simulate(u, None, y[:50], 50)
    return np.std((estimate[:, 0] - y)[200:]) / y.std()


def test_a_rate_limit_is_found_although_a_linear_predictor_leaves_white_errors():
    def valve(seed):
        u, travel = held_levels(np.random.default_rng(seed), 3000, 35), np.zeros(3000)
        for t in range(1, len(u)):
            travel[t] = travel[t - 1] + np.clip(u[t] - travel[t - 1], -0.08, 0.08)
        return u, signal.lfilter([0, 0.15], [1, -0.85], travel)

    u, y = valve(0)
    model = lpvstream.identify(u, y + 0.02 * y.std() * np.random.default_rng(9).normal(size=3000), learn=True)
    assert error_of(model, *valve(1)) < 0.04


@pytest.mark.parametrize("seed", [1002, 1012])
def test_a_speed_without_its_sign_is_both_simulated_and_predicted_from_a_short_record(seed):
    def drive(rng):
        u = np.repeat(rng.choice([-1.5, 2.5], 100) * rng.uniform(0, 1, 100), 5)
        speed = signal.lfilter([0, 0.03, 0.1, 0.03], np.poly([0.85, 0.6 + 0.6j, 0.6 - 0.6j]).real, u)
        return u, signal.lfilter([0.7], [1, -0.3], abs(speed))

    (u, y), new = drive(rng := np.random.default_rng(seed)), drive(rng)
    model = lpvstream.identify(u, y + 0.03 * y.std() * rng.normal(size=500), learn=True)
    assert error_of(model, *new) < 0.4
    assert error_of(model, *new, predicts=True) < 0.4


def test_a_sensor_that_saturates_at_one_end_gets_no_limit_at_the_other():
    def sensed(u):
        return np.minimum(signal.lfilter([0, 0, 0.016], np.convolve([1, -0.96], [1, -0.8]), u), 0.6)

    rng = np.random.default_rng(5)
    u, new = held_levels(rng, 3000, 80).clip(-0.7), held_levels(rng, 3000, 80).clip(-0.82)
    model = lpvstream.identify(u, sensed(u) + 0.02 * rng.normal(size=3000), learn=True)
    assert error_of(model, new, sensed(new)) < 0.025


@pytest.mark.parametrize("options", [{"learn": True}, {"scheduling": ["1/y1[-1]"]}])
def test_a_free_run_that_leaves_only_noise_is_not_called_nonlinear(options):
    """The predictor reads the noisy level, and so leaves more."""
    u, level = 0.9 + 0.3 * held_levels(np.random.default_rng(0), 3000, 120), np.full(3000, 0.8)
    for t in range(1, len(u)):
        level[t] = level[t - 1] + (u[t - 1] - level[t - 1]) / (40 * level[t - 1])
    model = lpvstream.identify(u, level + 0.004 * np.random.default_rng(9).normal(size=3000), **options)
    assert error_of(model, u, level) < 0.01
    assert not any("nonlinear" in text for text in model.quality["warnings"])

"""Records as plants really give them: the model is right, or a warning says what is in doubt."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import lpvstream
from benchmarks import _process as process
from benchmarks._process import Path, Record, run
from benchmarks._studied import experiment
from lpvstream import DataError, LpvstreamError, StreamingIdentifier
from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples, Structure, System
from lpvstream._core.problem import Problem
from lpvstream._select.feedback import inputs_react
from lpvstream._signals import Signals
from support import loops

HEATER = [Path(slope=0.3)]


def gain(model, load=0.0):
    return model.at({"load": load}).gain()[0]


def said(model):
    return " ".join(model.quality["warnings"])


@pytest.mark.parametrize("seed", range(3))
def test_a_clean_record_gets_the_plant_and_no_warning(seed):
    model = run(HEATER, seed).identify()
    assert (model.order, model.structure["delays"], said(model)) == (1, [0], "")
    low, _, high = model.quality["time_constant_bands"][0]
    assert 19 < low < high < 21


@pytest.mark.parametrize(
    "paths",
    [
        [Path(delay=7)],
        [Path(delay=480, slope=0.3)],
        [Path(delay=60, lags=(30, 8))],
        [Path(delay=4), Path(-1, (35,), 90)],
    ],
)
def test_dead_time_is_found_for_each_input(paths):
    model = run(paths, n=4000).identify()
    for path, found, (low, high) in zip(
        paths, model.structure["delays"], model.quality["delay_bands"], strict=True
    ):
        assert abs(found - path.delay) <= 2
        assert low <= found <= high
    assert run(paths, 1, noise=0).fit_of(model, 600) > 99.3


def test_a_given_order_counts_the_plants_states_alone():
    record = process.wander(run([Path(delay=30)]), np.random.default_rng(0))
    assert record.identify(order=2).structure["plant_order"] == 2
    model = record.identify(order=1, delays={"u1": 30})
    assert (model.structure["plant_order"], model.quality["delay_bands"]) == (1, [[30, 30]])


@pytest.mark.parametrize(
    ("delays", "words"),
    [({"u": 3}, "'u' is not an input. Did you mean 'u1'"), ({"u1": 501}, "from 0 to 500"), ([3], "must map")],
)
def test_a_wrong_dead_time_is_refused(delays, words):
    with pytest.raises(LpvstreamError, match=words):
        run([Path()], n=300).identify(delays=delays)


def test_a_dead_time_longer_than_the_record_is_refused():
    with pytest.raises(DataError, match="follow a dead time of 400"):
        run([Path()], n=410).identify(delays={"u1": 400})


def test_scheduling_that_acts_before_a_long_dead_time_is_named():
    rng = np.random.default_rng(0)
    u, p = rng.normal(size=2000), rng.uniform(-1, 1, 2000)
    y = signal.lfilter([0] * 40 + [0.2], [1, -0.8], u * (1 + 0.3 * p)) + 0.01 * rng.normal(size=2000)
    assert "before its dead time" in said(model := lpvstream.identify(u, y, p))
    assert "not worth it" not in said(model)


@pytest.mark.parametrize("trouble", [process.wander, process.cycle, process.ramp])
@pytest.mark.parametrize("seed", range(2))
def test_a_disturbance_stays_out_of_the_gain_and_the_poles(trouble, seed):
    record = trouble(run(HEATER, seed), np.random.default_rng(seed), 0.3)
    model = record.identify()
    count = model.structure["disturbance_states"]
    assert count and not model.B[:, -count:].any()
    assert np.abs(model.at([0.0]).poles()).max() < 1
    low, value, high = model.uncertainty(record.u, record.y, record.scheduling).gain([0.0])
    assert abs(value.item() - 2) < min(0.15, (high - low).item())
    assert np.mean(record.y - model.simulate(record.u, record.load)[:, 0]) == pytest.approx(0, abs=0.6)


def spoiled(channel, stretch, value):
    record = run([Path(slope=0.3, delay=10)])
    values = getattr(record, channel).copy()
    values[stretch] = values[stretch.start] if value is None else value
    return replace(record, **{channel: values})


@pytest.mark.parametrize(
    ("channel", "stretch", "value", "words"),
    [
        ("y", slice(900, 910), 0, "output 'y1' is far out of its range at sample 900 to 909"),
        ("y", slice(900, 1300), -9999, "output 'y1' is far out of its range at sample 900 to 1,299"),
        ("y", slice(900, 1100), None, "output 'y1' is frozen at sample 900 to 1,099"),
        ("y", slice(900, 906), 75, "output 'y1' is frozen at sample 900 to 905"),
        ("y", slice(900, 901), 78, "output 'y1' has an outlier at sample 900."),
        ("u", slice(900, 906), -9999, "input 'u1' is far out of its range at sample 900 to 905"),
        ("load", slice(900, 906), 1e30, "scheduling 'load' is far out of its range at sample 900 to 905"),
    ],
)
def test_bad_readings_are_left_out_and_named(channel, stretch, value, words):
    record = spoiled(channel, stretch, value)
    model = record.identify()
    assert words in said(model)
    assert gain(model) == pytest.approx(2, rel=0.01)
    assert model.quality["simulation_fit"][0] == pytest.approx(97, abs=0.7)
    low, _, high = model.uncertainty(record.u, record.y, record.scheduling).gain([0.0])
    assert 0 < (high - low).item() < 0.05


@pytest.mark.parametrize("frozen", [True, False])
def test_an_input_reading_that_the_plant_did_not_follow_is_named(frozen):
    rng = np.random.default_rng(0)
    u = process.held_levels(rng, 3000, 20) + 0.02 * rng.normal(size=3000)
    y = signal.lfilter([0, 0.6], [1, -0.7], u) + 0.02 * rng.normal(size=3000)
    u[1000 : 1150 if frozen else 1001] = u[1000] + 2 * (not frozen)
    model = lpvstream.identify(u, y)
    assert f"input 'u1' {'is frozen' if frozen else 'has an outlier'} at sample 1,000" in said(model)
    assert model.at().gain().item() == pytest.approx(2, rel=0.005)


@pytest.mark.parametrize("lag", [0.5, 15])
def test_real_steps_and_a_coarse_sensor_at_rest_stay_in(lag):
    record = run([Path(lags=(lag,))], hold=150, noise=0.002)
    model = replace(record, y=0.1 * np.round(record.y / 0.1)).identify()
    assert "left out" not in said(model)
    assert gain(model) == pytest.approx(2, rel=0.02)


def test_an_interpolated_output_is_fitted_on_simulation_error_and_named():
    record = run(HEATER)
    times = np.arange(len(record.y))
    model = replace(record, y=np.interp(times, times[::15], record.y[::15])).identify()
    assert model.structure["criterion"] == "simulation"
    assert "straight lines" in said(model)
    assert gain(model) == pytest.approx(2, rel=0.04)


def level(seed, noise):
    rng = np.random.default_rng(seed)
    pulses = process.held_levels(rng, 3060)
    flow = pulses[60:] - pulses[:-60]
    y = 0.02 * np.cumsum(np.append(0, flow[:-1]))
    return Record(5 + flow[:, None], 30 + 5 * seed + y + noise * y.std() * rng.normal(size=3000), None)


def test_an_integrator_is_followed_from_a_short_warm_up_and_has_no_gain():
    model = level(0, 0.03).identify()
    assert level(1, 0).fit_of(model, 50) > 90
    assert model.at().gain().item() == np.inf
    assert model.quality["paths"][0][0]["gain"][1] == pytest.approx(0.02, rel=0.02)
    assert (model.quality["paths"][0][0]["grade"], said(model)) == ("good", "")


def test_inputs_in_a_fixed_ratio_are_named():
    record, rng = run([Path()]), np.random.default_rng(0)
    u = np.column_stack([record.u, 0.5 * record.u[:, 0] + 0.003 * rng.normal(size=3000)])
    assert "inputs 'u1', 'u2' move together" in said(lpvstream.identify(u, record.y))


def test_a_nonlinearity_points_to_learn_and_blames_nothing_else():
    record = run([Path(curve=1.5)])
    words = said(replace(record, load=process.slow_load(np.random.default_rng(0), 3000)).identify())
    assert "`learn`" in words
    assert "controller" not in words and "not worth it" not in words


def test_a_nonlinearity_is_still_named_where_the_free_runs_slow_errors_hide_it(monkeypatch):
    verdicts = iter([True])
    monkeypatch.setattr("lpvstream._select.doubts.is_nonlinear", lambda _: next(verdicts, False))
    assert "`learn`" in said(run([Path(curve=1.5)], 1).identify(refine="simulation"))


def test_an_integrator_that_was_fitted_to_its_free_run_still_gets_an_observer():
    rng = np.random.default_rng(0)
    u = process.held_levels(rng, 3000, 100)
    speed = signal.lfilter([0, 0.02], [1, -0.98], u - 0.2 * np.sign(u))
    y = np.cumsum(speed) + 1e-3 * rng.normal(size=3000)
    model = lpvstream.identify(u, y, order=2, refine="simulation")
    assert model.quality["predictor_decay"] < 0.999
    assert model.quality["prediction_rmse"][0] < 0.1 * model.quality["simulation_rmse"][0]


@pytest.mark.parametrize("lags", [(5.0, 300.0), (20.0,)])
def test_a_slow_mode_belongs_to_the_plant_only_if_the_input_drives_it(lags):
    quick, slow = (
        run([Path(2 / len(lags), (lag,))], 3, n=4000, noise=0.01, level=0) for lag in (lags[0], lags[-1])
    )
    record = (
        replace(quick, y=quick.y + slow.y)
        if len(lags) > 1
        else process.wander(quick, np.random.default_rng(3), 0.5)
    )
    model = record.identify()
    assert model.order - model.structure["disturbance_states"] == len(lags)
    assert model.at().gain().item() == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_short_record_of_setpoint_steps_gives_no_feedthrough(seed):
    rng = np.random.default_rng(seed)
    u, y = loops.in_loop(rng, 2 * loops.steps(rng, 2000, 50, 150), load=0).T
    model = lpvstream.identify(u, y)
    assert (model.order, model.D.any()) == (2, False)
    assert "outlier" not in " ".join(model.quality["warnings"])


@pytest.mark.parametrize("seed", range(3))
def test_feedthrough_in_loud_noise_is_not_taken_for_a_controller(seed):
    model = lpvstream.identify(*experiment("twin", 1000, 0, np.random.default_rng(seed))[:3])
    assert model.D.any()
    assert "controller" not in " ".join(model.quality["warnings"])


def test_a_dead_time_does_not_end_in_feedthrough():
    model = run([Path(delay=20)]).identify()
    assert (list(model.structure["delays"]), model._system["D"].any()) == ([20], False)


def test_a_second_lag_is_not_taken_for_a_disturbance():
    paths = [Path(2.2, (75.0,), 96, 0.27), Path(1.7, (58.0,), 0, 0.26)]
    model = run(paths, [132, 2], n=2800, hold=150, noise=0.02).identify()
    assert model.structure["disturbance_states"] == 0
    assert model.at({"load": 0.0}).gain()[0] == pytest.approx([2.2, 1.7], rel=0.02)


def test_feedback_is_seen_behind_a_long_dead_time():
    rng, n, delay = np.random.default_rng(0), 4000, 30
    u, y, x = np.zeros(n), np.zeros(n), 0.0
    for t, (setpoint, noise) in enumerate(zip(rng.normal(size=n), 0.5 * rng.normal(size=n), strict=True)):
        y[t] = x + noise
        u[t] = setpoint - 0.4 * y[t]
        x = 0.9 * x + 0.1 * u[t - delay] * (t >= delay)
    samples = Samples.from_rows(Signals.numbered(1, 1, 0), np.column_stack([u, y]))
    system = System.from_parts(A=[[[0.9]]], B=[[[0.1]]], C=[[[1.0]]])
    late = samples.delayed((delay,))
    assert inputs_react(Fit.start(Problem(late, "prediction", late.weights), system, Structure.of(system)))


def test_bands_cover_a_term_that_was_dropped():
    covered = dropped = 0
    for seed in range(30):
        record = run([Path(lags=(3,), slope=0.025)], seed, n=600, hold=4, noise=0.5, level=0)
        model = record.identify(order=1)
        low, _, high = model.uncertainty(record.u, record.y, record.scheduling).gain([1.0])
        covered += low.item() <= 2.05 <= high.item()
        dropped += not any(model.structure["varying"].values())
    assert dropped >= 10 and covered >= 27


def test_bands_widen_with_forgetting():
    record = run([Path()], n=4000)
    whole, recent = (
        np.ptp(record.identify(order=1, delays={"u1": 0}, **options).uncertainty(record.u, record.y).gain())
        for options in ({}, {"forgetting": 0.995})
    )
    assert recent / whole == pytest.approx(np.sqrt(4000 / 400), rel=0.6)


def test_tracking_keeps_dead_time_and_disturbance_and_leaves_bad_readings_out():
    rng = np.random.default_rng(0)
    record = process.wander(run([Path(delay=70)], n=9000), rng, 0.2)
    record.y[[5500, 6200]] += 3
    record.y[7000:7006] = -9999
    identifier, models = StreamingIdentifier(1, 1, window=4000), []
    identifier.update(record.u[:3000], record.y[:3000, None])
    for start in range(3000, 9000, 1000):
        identifier.update(record.u[start : start + 1000], record.y[start : start + 1000, None])
        models.append(identifier.realize())
    assert all(abs(model.structure["delays"][0] - 70) <= 1 for model in models)
    assert [gain(model).item() for model in models] == pytest.approx([2] * 6, rel=0.06)
    assert [model.structure["start"] for model in models[:2]] == ["search", "previous"]
    assert models[1].state_basis == "kept"
    assert "far out of its range" in said(models[-1]) and "has an outlier" in said(models[-1])


def test_the_subspace_start_rescues_a_plant_that_has_changed_too_much_to_refine():
    """From a slow lag, a few steps of refinement do not reach a sharp resonance."""
    rng = np.random.default_rng(0)
    identifier = StreamingIdentifier(1, 1, window=2000, order=2, refine="prediction", feedthrough=False)
    for poles in ([0.9, 0.5], 0.97 * np.exp([2.5j, -2.5j])):
        u = rng.normal(size=(2000, 1))
        y = signal.lfilter([0, 1, 0.5], np.poly(poles).real, u, axis=0)
        identifier.update(u, y + 0.02 * y.std() * rng.normal(size=y.shape))
        model = identifier.realize()
    assert model.structure["start"] == "subspace"
    np.testing.assert_allclose(model.at().poles(), poles, atol=0.005)

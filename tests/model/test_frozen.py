"""Frozen models, exports and initial states."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io, signal

from lpvstream import DataError, LpvstreamError, Model
from lpvstream._core import Scaling
from lpvstream_services.simulated import known_plant, respond
from support.naive_model import PARTS, naive_run, random_record, random_snapshot

SNAPSHOT = random_snapshot(inputs=["line.valve", "u2", "u3"])
MODEL = Model.from_dict(SNAPSHOT)
U, Y, P = random_record(MODEL)
POINT = [0.3, -0.8]
X = np.array([3.0, -2.0, 1.0])


def held(u):
    """The response to u alone, with the scheduling held at POINT."""
    p = np.tile(POINT, (len(u), 1))
    return naive_run(SNAPSHOT, u, p) - naive_run(SNAPSHOT, 0 * u, p)


def test_gain_is_where_a_step_response_ends():
    ends = [held(np.tile(step, (100, 1)))[-1] for step in np.eye(3)]
    assert_allclose(MODEL.at(POINT).gain(), np.transpose(ends))


def test_frequency_response_is_the_steady_response_to_a_sine():
    omega, seconds = 7.0, MODEL.sample_time * np.arange(100)
    response = MODEL.at(POINT).frequency_response([1.0, omega])[1, :, 2]
    expected = np.real(response * np.exp(1j * omega * seconds[-5:, None]))
    assert_allclose(held(np.outer(np.cos(omega * seconds), [0, 0, 1]))[-5:], expected)


def test_poles_are_those_of_the_sampled_oscillator():
    s = np.array([-1 + 4j, -1 - 4j])
    z = np.exp(0.1 * s)
    A = [[0, 0, 0], [0, z[0].real, z[0].imag], [0, -z[0].imag, z[0].real]]
    frozen = replace(known_plant([], A=[A], B=[np.ones((3, 1))], C=[np.ones((1, 3))]), sample_time=0.1).at()
    assert_allclose(frozen.poles(), [*z, 0])
    assert_allclose(frozen.poles(continuous=True), [*s, -np.inf])


def test_a_point_may_be_given_as_steady_channels():
    model = Model.from_dict(random_snapshot(scheduling=["1/soc", "y1[-1]*u1"]))
    assert_allclose(model.at({"soc": 0.5, "y1": 3, "u1": -1, "unused": "text"}).A, model.at([2, -3]).A)
    with pytest.raises(LpvstreamError, match=r"needs 'soc'\. Did you mean 'SOC'"):
        model.at({"SOC": 0.5})
    with pytest.raises(LpvstreamError, match="'1/soc' is not finite"):
        model.at({"soc": 0, "y1": 3, "u1": -1})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.at([1]), "p must hold 2"),
        (lambda: MODEL.at(), "needs 'p1'"),
        (lambda: MODEL.at([0, np.nan]), "must be finite"),
        (lambda: MODEL.at(POINT).frequency_response([1, 50]), "Nyquist frequency of 31.4"),
        (lambda: Model.from_dict(random_snapshot(inputs=[])).at(POINT).to_scipy(), "no input"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(LpvstreamError, match=message):
        call()


def test_scipy_simulates_the_frozen_model():
    seconds, outputs, _ = signal.dlsim(MODEL.at(POINT).to_scipy(), U)
    assert_allclose(outputs, held(U))
    assert seconds[1] == pytest.approx(MODEL.sample_time)


def test_python_control_agrees_on_the_frozen_model():
    pytest.importorskip("control")
    frozen, omega = MODEL.at(POINT), [0.5, 3.0, 30.0]
    system = frozen.to_control()
    assert_allclose(
        np.moveaxis(system.frequency_response(omega).complex, -1, 0), frozen.frequency_response(omega)
    )
    assert (system.input_labels, system.output_labels) == (["line_valve", "u2", "u3"], ["y1", "y2"])


def test_python_control_simulates_the_varying_model():
    control = pytest.importorskip("control")
    seconds = MODEL.sample_time * np.arange(len(U))
    response = control.input_output_response(MODEL.to_control(), seconds, np.hstack([U, P]).T, X)
    assert_allclose(response.outputs.T, naive_run(SNAPSHOT, U, P, x=X))


def test_without_python_control_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(LpvstreamError, match=r"lpvstream\[control\]"):
        MODEL.to_control()


@pytest.mark.parametrize("names", [{"inputs": ["Δp", "valve"]}, {"inputs": [], "scheduling": []}])
def test_a_mat_file_holds_the_snapshot_with_terms_along_the_last_axis(tmp_path, names):
    snapshot = random_snapshot(**names, quality={"simulation_fit": [90.0, None]})
    Model.from_dict(snapshot).stamped("pump", 4, 1.5).save_mat(tmp_path / "model.mat")
    saved = io.loadmat(tmp_path / "model.mat")
    for part in PARTS:
        for i, term in enumerate(snapshot[part]):
            assert saved[part][..., i].tolist() == term
    assert [cell.item() for cell in saved["inputs"].ravel()] == snapshot["inputs"]
    assert (saved["sample_time"].item(), saved["plant"].item(), saved["version"].item()) == (0.1, "pump", 4)
    assert json.loads(saved["quality"].item()) == snapshot["quality"]


@pytest.mark.parametrize("criterion", ["prediction", "simulation"])
@pytest.mark.parametrize("scheduling", [["p1", "p2"], ["p1", "tanh(y1[-1])"]])
def test_the_initial_state_of_a_clean_record_is_found(criterion, scheduling):
    snapshot = random_snapshot(inputs=MODEL.inputs, scheduling=scheduling, structure={"criterion": criterion})
    model, p = Model.from_dict(snapshot), {"p1": P[:, 0], "p2": P[:, 1]}
    y = model.simulate(U, p, initial_state=X)
    y[30], y[31:] = np.nan, 100  # what follows a gap says nothing about the start
    assert_allclose(model.initial_state(U, y, p), X, rtol=1e-5)


def test_the_initial_state_follows_a_change_of_units():
    y = naive_run(SNAPSHOT, U, P, x=X) + 0.01 * Y
    scaling = Scaling(np.array([1e5, 0, 0, 300, 0, 0, 2]), np.array([1e3, 1, 1e-4, 10, 1e-6, 1, 5]))
    factors = np.array([1e6, 1, 1e-5])
    other = replace(MODEL, _system=scaling.to_user(MODEL._system).transformed(np.diag(factors)))
    record = MODEL.signals.split(scaling.inverse().apply(np.hstack([U, y, P])))
    assert_allclose(other.initial_state(*record) / factors, MODEL.initial_state(U, y, P), rtol=1e-4)


def test_the_initial_state_minimises_the_prediction_error():
    plant = known_plant(
        [(-1, 1)], A=[np.diag([0.9, 0.5]), np.eye(2) / 20], B=[[[1], [1]]], C=[[[1, 1]]], K=[[[0.3], [0]]]
    )
    u, p = U[:, :1], P[:, :1]
    y = respond(plant, u, p, Y[:, :1]) + plant.simulate(0 * u, p, initial_state=[5, -5])
    at_rest, *moved = (naive_run(plant.to_dict(), u, p, y, x) for x in ([0, 0], [1, 0], [0, 1]))
    best = np.linalg.lstsq(np.hstack(moved) - at_rest, (y - at_rest)[:, 0])[0]
    assert_allclose(plant.initial_state(u, y, p), best, rtol=1e-4)


def test_an_initial_state_needs_enough_samples():
    with pytest.raises(DataError, match="at least 2 samples before the first gap, not 1"):
        MODEL.initial_state(U[:1], Y[:1], P[:1])


def test_the_gain_is_infinite_on_an_integrating_path_alone():
    plant = known_plant([], A=[[[1, 0], [0, 0.5]]], B=[[[-1, 0], [0, 1]]], C=[[[1, 1]]])
    assert_allclose(plant.at().gain(), [[-np.inf, 2]])

"""The example controllers in loops with plants that are written out here."""

import runpy
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from lpvstream import Model

EXAMPLES = Path(__file__).parents[2] / "examples"
Controller = runpy.run_path(str(EXAMPLES / "gain_scheduled_controller.py"))["Controller"]
PredictiveController = runpy.run_path(str(EXAMPLES / "predictive_control.py"))["PredictiveController"]


def published(A, B, C, K, delays, scheduling=(), offset=None, compact=True, disturbances=0, **keys):
    """From the leading terms of each matrix, as a subscriber gets it."""
    terms, (ny, n), nu = 1 + len(scheduling), np.shape(C[0]), len(delays)

    def stack(leading):
        return np.concatenate([leading, np.zeros((terms - len(leading), *np.shape(leading[0])))])

    snapshot = {
        "format": "lpvstream.model/2", "delays": delays, "sample_time": 1.0,
        "inputs": ["u", "v"][:nu], "outputs": ["y", "z"][:ny], "scheduling": list(scheduling),
        "A": stack(A), "B": stack(B), "C": stack(C), "D": np.zeros((terms, ny, nu)), "K": stack(K),
        "state_offset": stack(offset or [np.zeros(n)]), "output_offset": np.zeros((terms, ny)),
        "noise_covariance": np.eye(ny), "scheduling_range": [[-10, 10]] * len(scheduling),
        "structure": {"delays": delays, "disturbance_states": disturbances}, **keys,
    }  # fmt: skip
    return Model.from_dict(msgpack.unpackb(msgpack.packb(Model.from_dict(snapshot).to_dict(compact=compact))))


def disturbed(delay, version, compact, basis=1.0):
    """A lag, beside a wandering level and a cycle of 120 samples."""
    c, s = (1 - 1e-6) * np.array([np.cos(np.pi / 60), np.sin(np.pi / 60)])
    A = [linalg.block_diag(0.9, 1 - 1e-6, [[c, s], [-s, c]]), np.diag([0.02, 0, 0, 0])]
    B, C, K = [[[0.2 * basis], [0], [0], [0]]], [[[1 / basis, 1, 1, 0]]], [[[0], [0.04], [0.06], [0]]]
    return published(A, B, C, K, [delay], ["load"], None, compact, 3, version=version)


def test_a_long_dead_time_and_a_disturbance_are_handled_in_both_formats():
    controller, rng = Controller({"y": 2.0}, {"u": (-3, 3)}), np.random.default_rng(0)
    x, inputs, errors = 0.0, [0.0] * 501, []
    for t in range(1500):
        if t in (0, 1250):
            controller.swap(disturbed(500, t, compact=t > 0, basis=1 + t / 100))
        y = x + 0.7 + 0.3 * np.sin(np.pi * t / 60)
        sample = {"u": inputs[-1], "y": None if t == 900 else y + 0.003 * rng.standard_normal(), "load": 0.5}
        x = 0.91 * x + 0.2 * inputs[-501]
        inputs.append((controller.update(sample) or {"u": 0.0})["u"])
        errors.append(y - 2)
    for _ in range(500):  # what is still on its way, and was chosen on both sides of the swap
        errors.append(x + 0.7 + 0.3 * np.sin(np.pi * len(errors) / 60) - 2)
        x = 0.91 * x + 0.2 * inputs[len(errors) - 1]
    assert np.abs(errors[1150:]).max() < 0.03


def test_a_wrong_gain_leaves_no_offset_though_the_disturbance_model_leaks():
    model = published(
        [np.diag([0.5, 0.998])], [[[0.5], [0]]], [[[1, 1]]], [[[0], [0.2]]], [5], disturbances=1
    )
    controller, x, inputs = Controller({"y": 2.0}, {"u": (-3, 3)}), 0.0, [0.0] * 6
    controller.swap(model)
    for _ in range(450):
        y, x = x + 1, 0.5 * x + 0.65 * inputs[-6]
        inputs.append(controller.update({"u": inputs[-1], "y": y})["u"])
    assert abs(y - 2) < 2e-3


def test_each_input_is_predicted_through_its_own_dead_time():
    A, B = np.array([[0.8, 0.1], [0, 0.7]]), np.array([[0.3, 0.2], [-0.1, 0.4]])
    controller, x, inputs = (
        Controller({"y": 1.0, "z": -1.0}, {"u": (-9, 9), "v": (-9, 9)}),
        np.zeros(2),
        [{"u": 0, "v": 0}] * 31,
    )
    controller.swap(published([A], [B], [np.eye(2)], [0.2 * np.eye(2)], [3, 30], compact=False))
    for _ in range(70):
        sample, x = inputs[-1] | {"y": x[0], "z": x[1]}, A @ x + B @ [inputs[-4]["u"], inputs[-31]["v"]]
        inputs.append(controller.update(sample))
    assert_allclose(x, [1, -1], atol=1e-4)


def tank(delay):
    """Its frozen model is an integrator, and its valve is curved."""
    scheduling = ["sqrt(abs(y[-1]))", f"u[-{delay}]"]
    offset = [[0], [-0.3]]
    return published([[[1]]], [[[0.2]], [[0]], [[0.1]]], [[[1]]], [[[0.3]]], [delay], scheduling, offset)


def level_of_tank(control, delay, samples):
    """With a valve 10 % stronger than the model's."""
    levels, inputs = [1.0, 1.0], [1.0] * (delay + 1)
    for _ in range(samples):
        arriving, y = inputs[-1 - delay], levels[-1]
        levels.append(y + 1.1 * (0.2 + 0.1 * arriving) * arriving - 0.3 * np.sqrt(levels[-2]))
        inputs.append(control(inputs[-1], y))
    return np.array(levels), np.array(inputs)


def test_a_self_scheduled_plant_is_brought_to_its_setpoint():
    controller = Controller({"y": 4.0}, {"u": (0, 2)})
    controller.swap(tank(12))
    levels, _ = level_of_tank(lambda u, y: controller.update({"u": u, "y": y})["u"], 12, 250)
    assert levels.max() < 5
    assert_allclose(levels[-20:], 4, atol=2e-3)


def test_an_integrator_is_brought_to_its_setpoint():
    controller, y, inputs = Controller({"y": 1.0}, {"u": (-1, 1)}), 0.0, [0.0] * 4
    controller.swap(published([[[1]]], [[[0.1]]], [[[1]]], [[[0.5]]], [3], offset=[[-0.02]]))
    for _ in range(500):
        sample, y = {"u": inputs[-1], "y": y}, y + 0.1 * inputs[-4] - 0.03
        inputs.append(controller.update(sample)["u"])
    assert abs(y - 1) < 0.02


def test_predictive_control_reaches_the_setpoint_within_the_limits():
    controller = PredictiveController(tank(12), {"u": (0, 2)})
    levels, inputs = level_of_tank(lambda u, y: controller.update({"u": u, "y": y}, {"y": 4.0})["u"], 12, 130)
    assert_allclose(levels[-10:], 4, atol=5e-3)
    assert 0 <= inputs.min() < 1.999 < inputs.max() <= 2


@pytest.mark.parametrize("predictive", [False, True])
def test_only_the_given_inputs_move_each_within_its_own_limits(predictive):
    model = published([[[0.8]]], [[[0.2, 0.4]]], [[[1]]], [[[0.3]]], [2, 0])
    for limits, expected in [
        ({"v": (0, 9)}, {"v": 2.0}),
        ({"v": (0, 1), "u": (-5, 1.5)}, {"v": 1, "u": 1.5}),
    ]:
        controller = PredictiveController(model, limits) if predictive else Controller({"y": 5.0}, limits)
        predictive or controller.swap(model)
        sample, inputs = {"u": 1.0, "v": 0.0, "y": 1.0}, [1.0] * 2
        for _ in range(40):
            moves = controller.update(sample, *[{"y": 5.0}] * predictive)
            assert all(limits[name][0] <= value <= limits[name][1] for name, value in moves.items())
            inputs.append(sample["u"])
            sample |= {"y": 0.8 * sample["y"] + 0.2 * inputs[-3] + 0.4 * sample["v"]} | moves
        assert moves == pytest.approx(expected, abs=0.01)


def test_the_predictive_example_runs_on_a_saved_payload(tmp_path, monkeypatch, capsys):
    model = published([[[0.7]], [[0.05]]], [[[0.5]]], [[[1]]], [[[0]]], [20], ["1/load[-2]"])
    (tmp_path / "payload").write_bytes(msgpack.packb(model.stamped("rig", 1, 0).to_dict()))
    options = "--setpoint y 2 --move u 0 3 --hold load 0.5 --samples 35"
    monkeypatch.setattr(sys, "argv", ["example", str(tmp_path / "payload"), *options.split()])
    runpy.run_path(str(EXAMPLES / "predictive_control.py"), run_name="__main__")
    rows = np.loadtxt(capsys.readouterr().out.splitlines(), skiprows=1)
    assert_allclose(rows[:22, 1], 3.75)
    assert_allclose(rows[-1], [0.8, 2], atol=1e-3)

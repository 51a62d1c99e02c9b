"""Models that are right on their own record, and fail a little beyond it."""

import numpy as np
import pytest

from lpvstream._analysis.stress import fragility, stronger
from lpvstream._core import Samples, System
from lpvstream._core.run import run
from lpvstream._signals import Signals


def fragility_of(text, pole, slope=0.0, offset=0.0, echo=0.0, gain=0.3):
    """x' = (pole + slope p) x + gain u + offset p, y = x + echo p."""
    signals, u = Signals(["u"], ["y"], [text]), np.random.default_rng(0).uniform(-1, 1, 2000)
    plant = System(np.zeros((2, 2, 4)), 1)
    plant["A"][:, 0, 0], plant["B"][0], plant["C"][0] = (pole, slope), gain, 1
    plant.theta[1, :, 2] = offset, echo
    y = run(plant, Samples.from_rows(signals, np.nan_to_num(signals.rows(np.c_[u, 0 * u]))), 0)
    assert np.abs(y).max() < 1
    return fragility(plant, Samples.from_rows(signals, np.nan_to_num(signals.rows(np.c_[u, y]))), y, False)


@pytest.mark.parametrize(("offset", "latches"), [(0.1, False), (1.0, True)])
def test_a_second_equilibrium_beyond_the_record_is_fragile(offset, latches):
    assert (fragility_of("min(max(20*(y[-1] - 0.56), 0), 1)", 0.5, offset=offset) > 1) == latches


@pytest.mark.parametrize(("slope", "is_fragile"), [(0.4, False), (0.6, True)])
def test_a_model_must_be_stable_wherever_its_input_could_be_held(slope, is_fragile):
    assert (fragility_of("u**8", 0.5, slope) > 1) == is_fragile


@pytest.mark.parametrize(("offset", "chatters"), [(-0.05, False), (-1.5, True)])
def test_a_loop_that_chatters_beyond_the_record_is_fragile(offset, chatters):
    assert (fragility_of("min(max(20*(y[-1] - 0.56), 0), 1)", 0.5, offset=offset) > 1) == chatters


@pytest.mark.parametrize(("echo", "is_fragile"), [(-0.5, False), (0.9, False), (-0.9, True)])
def test_an_output_may_not_nearly_undo_its_last_value(echo, is_fragile):
    assert (fragility_of("y[-1]", 0.2, echo=echo, gain=0.03) > 0) == is_fragile


def test_stronger_inputs_stay_in_step_with_their_functions_behind_a_dead_time():
    signals, u = Signals(["u"], ["y"], ["u[-3]**2"]), np.random.default_rng(0).uniform(-1, 1, 200)
    other = stronger(Samples.from_rows(signals, signals.rows(np.c_[u, u])).delayed((3,)))
    assert np.abs(other.u).max() > 1.2
    np.testing.assert_allclose(other.p, other.u**2)


@pytest.mark.parametrize(("slope", "runs_away"), [(0.1, False), (5.0, True)])
def test_a_model_that_only_its_inputs_kept_from_running_away_is_fragile(slope, runs_away):
    """On slow inputs, however strong, the output never gets far enough ahead of them for its pole to move."""
    signals, u = Signals(["u"], ["y"], ["max(y[-1] - u - 0.5, 0)"]), np.cos(np.pi * np.arange(2000) / 200)
    plant = System(np.zeros((2, 2, 4)), 1)
    plant["A"][:, 0, 0], plant["B"][0], plant["C"][0] = (0.5, slope), 0.5, 1
    y = run(plant, Samples.from_rows(signals, np.nan_to_num(signals.rows(np.c_[u, 0 * u]))), 0)
    samples = Samples.from_rows(signals, np.nan_to_num(signals.rows(np.c_[u, y])))
    assert not samples.p.any()
    assert (fragility(plant, samples, y, False) > 1) == runs_away


def test_the_jumps_of_feedthrough_are_no_chatter():
    signals = Signals(["u"], ["y"], ["tanh(y[-1])"])
    u, plant = np.repeat(np.random.default_rng(0).uniform(-1, 1, 40), 50), System(np.zeros((2, 2, 4)), 1)
    plant["A"][0], plant["B"][0], plant["C"][0] = 0.95, 0.05, 1
    y = run(plant, Samples.from_rows(signals, np.nan_to_num(signals.rows(np.c_[u, 0 * u]))), 0)
    plant["D"][0] = -0.2  # as a model of too low an order may have it
    assert (
        fragility(plant, Samples.from_rows(signals, np.nan_to_num(signals.rows(np.c_[u, y]))), y, False) == 0
    )

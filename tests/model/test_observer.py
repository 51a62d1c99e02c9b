"""The observer against `Model.predict` and `Model.simulate`, which take whole records."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lpvstream import LpvstreamError, Model, Observer
from support.published import lag, snapshot

N = 400
pytestmark = pytest.mark.filterwarnings("ignore:The scheduling")
SCHEDULINGS = [[], ["load", "1/(3 + load[-2])"], ["tanh(y1[-2])", "sin(u1[-3] * load)", "tanh(u2)"]]


def plant(seed, scheduling, delays=(0, 0)):
    made = snapshot(seed, scheduling=scheduling) | {"format": "lpvstream.model/2", "delays": list(delays)}
    return Model.from_dict(made | {"K": 0.2 * np.array(made["K"]), "noise_covariance": 1e-4 * np.eye(2)})


def record(model, seed, noise=0.01):
    rng = np.random.default_rng(seed)
    u, load = rng.uniform(-1, 1, (N, 2)), rng.uniform(-1, 1, N)
    y = model.simulate(u, {"load": load} if model.scheduling else None)
    return u, y + noise * rng.normal(size=y.shape), load


@pytest.mark.parametrize("delays", [(0, 0), (2, 17)])
@pytest.mark.parametrize("scheduling", SCHEDULINGS, ids=["linear", "measured", "self-scheduled"])
def test_it_predicts_as_the_model_does_and_forecasts_as_it_runs(scheduling, delays):
    model = plant(1, scheduling, delays)
    u, y, load = record(model, 2)
    observer = Observer(model)
    predicted = [observer.update(u[t], y[t], {"load": load[t]}) for t in range(N)]
    assert_allclose(
        predicted[100:], model.predict(u, y, {"load": load} if scheduling else None)[100:], atol=1e-6
    )

    load[300:] = load[299]
    y, observer = model.simulate(u, {"load": load} if scheduling else None), Observer(model)
    for t in range(300):
        sample = dict(zip(["u1", "u2", "y1", "y2", "load"], [*u[t], *y[t], load[t]], strict=True))
        observer.update(sample, sample, sample)
    assert_allclose(observer.forecast(u[300:]), y[300:], atol=1e-5)
    known = {"load": load[300], "load[-2]": load[298], "y1[-2]": y[298, 0], "u1[-3]": u[297, 0]}
    assert_allclose(model.step(observer.state, u[300], known)[1], y[300], atol=1e-6)


@pytest.mark.parametrize("by_name", [True, False])
def test_a_swap_to_another_basis_order_and_dead_time_makes_no_bump(by_name):
    first = plant(3, ["load"], (0, 6))
    u, y, load = record(first, 4)
    whole = Model.from_dict(first.to_dict())  # its dead time is states
    second = replace(
        whole, _system=whole._system.transformed(np.random.default_rng(0).normal(size=(9, 9)), np.ones(9))
    )
    swapped, steady = Observer(first), Observer(first)
    for t in range(N):
        if t in (20, 150, 300):
            swapped.swap(second if t != 150 else first)
        p = {"load": load[t]} if by_name else [load[t]]
        assert_allclose(swapped.update(u[t], y[t], p), steady.update(u[t], y[t], p), atol=2e-3)
    assert_allclose(swapped.forecast(u[:30]), steady.forecast(u[:30]), atol=2e-3)


def test_it_starts_on_a_running_plant_though_its_predictor_is_slow():
    model = Model.from_dict(lag(pole=0.999, K=[[[0.0]]], noise_covariance=[[1e-4]]))
    u = np.full(50, 40.0)
    y = model.simulate(u, initial_state=[300.0])
    observer = Observer(model)
    assert_allclose([observer.update(u[t], y[t]) for t in range(50)], y, atol=0.01)


def test_missing_values_are_bridged():
    model = plant(5, SCHEDULINGS[2], (1, 3))
    u, y, load = record(model, 6, noise=0)
    u[201], load[201] = u[200], load[200]
    y, observer = model.simulate(u, {"load": load}), Observer(model)
    for t in range(220):
        lost = t == 201 or t < 2
        given = (
            ([np.nan] * 2, None, {"load": None})
            if t == 201
            else (u[t], None if lost else y[t], {"load": load[t]})
        )
        assert np.abs(observer.update(*given) - y[t]).max() < (1e-6 if t > 100 else 10)


def test_a_bad_sample_is_named_and_changes_nothing():
    observer = Observer(plant(7, ["load"]))
    with pytest.raises(LpvstreamError, match="'u2' has no value yet"):
        observer.update([1, np.nan], [0, 0], [0])
    observer.update([1, 1], [0, 0], {"load": 0})
    state = observer.state
    for arguments, words in [
        (([1], [0, 0], [0]), "u must hold 2"),
        (([1, 1], {"y1": 0, "y_2": 0}, [0]), "y lacks 'y2'"),
        (([1, 1], [0, 0]), "p lacks 'load'"),
    ]:
        with pytest.raises(LpvstreamError, match=words):
            observer.update(*arguments)
    assert_allclose(observer.state, state)

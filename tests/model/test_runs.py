"""simulate, predict and step against a naive loop."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks._studied import PLANTS, experiment
from lpvstream import LpvstreamError, Model
from support.naive_model import naive_run, random_record, random_snapshot

pytestmark = pytest.mark.filterwarnings("error")

SNAPSHOT = random_snapshot()
MODEL = Model.from_dict(SNAPSHOT)
U, Y, P = random_record(MODEL)
X = [0.5, -1.0, 2.0]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(0, 2), st.integers(1, 3), st.integers(0, 2), st.integers(0, 70))
def test_runs_equal_the_naive_loop(order, nu, ny, n_p, warmup):
    names = (
        [f"{letter}{i}" for i in range(count)] for letter, count in zip("uyp", (nu, ny, n_p), strict=True)
    )
    snapshot = random_snapshot(warmup, order, *names)
    model = Model.from_dict(snapshot)
    (u, y, p), x = random_record(model), np.arange(order)
    assert_allclose(model.simulate(u, p), naive_run(snapshot, u, p), atol=1e-12)
    assert_allclose(model.predict(u, y, p, initial_state=x), naive_run(snapshot, u, p, y, x), atol=1e-12)
    warmed = naive_run(snapshot, u, p, y[:warmup], x)
    assert_allclose(model.simulate(u, p, y, warmup, initial_state=x), warmed, atol=1e-12)
    assert_allclose(model.simulate(u, p, y[:warmup], warmup, initial_state=x), warmed, atol=1e-12)


def test_inputs_and_scheduling_may_be_left_out_where_there_are_none():
    snapshot = random_snapshot(inputs=(), scheduling=())
    model, nothing = Model.from_dict(snapshot), np.empty((len(Y), 0))
    assert_allclose(model.predict(None, Y), naive_run(snapshot, nothing, nothing, Y))
    assert_allclose(
        model.simulate(None, y=Y, warmup=5, initial_state=X), naive_run(snapshot, nothing, nothing, Y[:5], X)
    )


@pytest.mark.parametrize("signal", range(3))
def test_each_stretch_between_gaps_is_a_run_of_its_own(signal):
    u, y, p = record = [U.copy(), Y.copy(), P.copy()]
    record[signal][[0, 20, 21, 25], 1] = np.nan
    simulated, predicted = np.full((2, *Y.shape), np.nan)
    for part, x in [(slice(1, 20), X), (slice(22, 25), None), (slice(26, None), None)]:
        simulated[part] = MODEL.simulate(u[part], p[part], y[part], 5, initial_state=x)
        predicted[part] = naive_run(SNAPSHOT, u[part], p[part], y[part], x)
    assert_allclose(MODEL.simulate(u, p, y, 5, initial_state=X), simulated)
    assert_allclose(MODEL.predict(u, y, p, initial_state=X), predicted)


def test_a_warm_up_after_a_gap_uses_what_is_left_of_y():
    u = U.copy()
    u[[10, 30]] = np.nan
    simulated = MODEL.simulate(u, P, Y[:13], 5)
    for part, measured in [(slice(10), 5), (slice(11, 30), 2), (slice(31, None), 0)]:
        assert_allclose(simulated[part], MODEL.simulate(u[part], P[part], Y[part][:measured], measured))


def test_a_record_without_usable_samples_gives_no_numbers():
    assert MODEL.simulate(U[:0], P[:0]).shape == (0, 2)
    assert np.isnan(MODEL.predict(U * np.nan, Y, P, initial_state=X)).all()


def test_scheduling_is_computed_from_channels_and_delays_hold_the_first_sample():
    snapshot = random_snapshot(scheduling=["sin(speed[-2])", "u1*speed"])
    speed = P[:, 0]
    values = np.c_[np.sin(np.r_[speed[0], speed[0], speed[:-2]]), U[:, 0] * speed]
    model = Model.from_dict(snapshot)
    assert_allclose(model.simulate(U, {"speed": speed}), naive_run(snapshot, U, values))
    assert_allclose(model.simulate(U, values), naive_run(snapshot, U, values))


@pytest.mark.parametrize("warmup", [0, 1, 2, 10])
def test_a_self_scheduled_free_run_reads_its_own_output(warmup):
    snapshot = random_snapshot(scheduling=["tanh(y1[-1])*v", "cos(y2[-3])"])
    model, v = Model.from_dict(snapshot), P[:, 0]

    def schedule(t, seen):
        return np.tanh(seen[-1][0]) * v[t], np.cos(seen[-3][1])

    expected = naive_run(snapshot, U, schedule, Y[:warmup], before=[Y[0]] * 3)
    assert_allclose(model.simulate(U, {"v": v}, Y, warmup, initial_state=np.zeros(3)), expected)
    assert_allclose(
        model.simulate(U, {"v": v}, Y[: max(warmup, 1)], warmup, initial_state=np.zeros(3)), expected
    )
    assert_allclose(model.predict(U, Y, {"v": v}), naive_run(snapshot, U, schedule, Y, before=[Y[0]] * 3))


def test_without_y_a_free_run_starts_from_its_own_first_output():
    snapshot = random_snapshot(scheduling=["1/y1[-2]", "log(y2[-1])"])
    snapshot["output_offset"][0] = [8.0, 9.0]
    u = U.copy()
    u[30] = np.nan
    simulated = Model.from_dict(snapshot).simulate(u)

    def schedule(_, seen):
        return 1 / seen[-2][0], np.log(seen[-1][1])

    assert np.isnan(simulated[30:33]).all()  # no delay reaches across the gap
    for part in (slice(30), slice(33, None)):
        assert_allclose(
            simulated[part], naive_run(snapshot, u[part], schedule, before=[simulated[part][0]] * 2)
        )


def test_a_free_run_that_cannot_start_says_what_to_give():
    snapshot = random_snapshot(scheduling=["1/y1[-1]"], output_offset=[[0, 0]] * 2)
    with pytest.raises(LpvstreamError, match=r"'1/y1\[-1\]' is not finite.*initial_state"):
        Model.from_dict(snapshot).simulate(np.zeros((5, 2)))


def test_steps_add_up_to_a_run():
    x, outputs = X, []
    for t in range(len(U)):
        x, output = MODEL.step(x, U[t], P[t], Y[t] if t < 20 else None if t % 2 else [np.nan, np.nan])
        outputs.append(output)
    assert_allclose(outputs, naive_run(SNAPSHOT, U, P, Y[:20], X))


def test_a_step_takes_channels_by_name_and_never_guesses_a_delayed_one():
    model = Model.from_dict(random_snapshot(scheduling=["u2*v", "y1[-1]**2"]))
    by_name = model.step(X, [1, 2], {"v": 0.25, "y1[-1]": 3}, Y[0])
    assert_allclose(by_name[0], model.step(X, [1, 2], [0.5, 9], Y[0])[0])
    with pytest.raises(LpvstreamError, match=r"needs 'y1\[-1\]'"):
        model.step(X, [1, 2], {"v": 0.25, "y1": 3})


def test_leaving_the_fitted_range_warns_at_the_callers_line():
    model = Model.from_dict(SNAPSHOT | {"scheduling_range": [[-1, 1], [-0.5, 0.5]]})
    calls = [
        lambda: model.simulate(U, P),
        lambda: model.predict(U, Y, P),
        lambda: model.at([0, 0.7]),
        lambda: model.step(X, U[0], [0, -0.7]),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match=r"'p2' .*outside the fitted range of -0.5 to 0.5") as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]


def test_a_free_run_warns_about_its_own_scheduling_and_not_the_measured():
    model = Model.from_dict(random_snapshot(scheduling=["y1[-1]/10"], scheduling_range=[[-0.4, 0.4]]))
    model.simulate(U, y=np.r_[Y[:5], 100 * Y[5:]], warmup=5)
    with pytest.warns(UserWarning, match="extrapolates"):
        model.simulate(30 * U, y=Y, warmup=5)


@pytest.mark.parametrize("name", PLANTS)
def test_the_edge_of_the_range_does_not_warn(name):
    record = experiment(name, 500, 20, np.random.default_rng(0))
    assert np.isfinite(PLANTS[name].predict(record.u, record.y, record.p)).all()


def test_an_expression_that_fails_makes_a_gap_and_warns():
    model, v = Model.from_dict(random_snapshot(scheduling=["1/v"])), np.ones(len(U))
    v[7] = 0
    with pytest.warns(UserWarning, match="'1/v' is not finite in 1 of 60 samples"):
        assert np.flatnonzero(np.isnan(model.simulate(U, {"v": v})[:, 0])).tolist() == [7]


def test_arguments_are_left_as_they_were():
    model, y = Model.from_dict(random_snapshot(scheduling=["tanh(y1[-1])"])), Y.copy()
    model.simulate(U, y=y, warmup=3)
    assert np.array_equal(y, Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODEL.simulate(U.T, P), "u has 60 channels"),
        (lambda: MODEL.simulate(U, P[1:]), "p has 59 samples"),
        (lambda: MODEL.simulate(U), "needs the channel 'p1'"),
        (lambda: MODEL.simulate(U, P, warmup=5), "warmup=5 needs as many measured samples"),
        (lambda: MODEL.simulate(U, P, Y, -1), "warmup must be a whole number"),
        (lambda: MODEL.simulate(U[1:], P[1:], Y), "y has 60 samples"),
        (lambda: MODEL.simulate(U, P, initial_state=[1]), "initial_state must hold 3"),
        (lambda: MODEL.predict(U, None, P), "needs the measured outputs"),
        (lambda: MODEL.step(X, [1, np.nan], P[0]), "u must be finite"),
        (lambda: MODEL.step(X, U[:2], P[0]), "u must hold 2"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(LpvstreamError, match=message):
        call()

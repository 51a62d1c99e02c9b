"""`identify` on known plants."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import lpvstream
from lpvstream_services.simulated import best_fit_rate, known_plant, respond
from support.plants import difference, fit_on_fresh_data, record, response


@pytest.mark.parametrize(
    ("name", "order", "varying", "floor"),
    [
        ("twin", 2, "AB", 99.4),
        ("flap", 2, "A", 99.4),
        ("varying", 3, "ABCDK", 98.8),
        ("feedback", 2, "AB", 99),
    ],
)
def test_order_and_structure_are_found_with_no_options(name, order, varying, floor):
    model = lpvstream.identify(*record(name, 4000, 22))
    assert (model.order, model.structure["offsets"], model.structure["criterion"]) == (
        order,
        "none",
        "prediction",
    )
    assert "".join(matrix for matrix, texts in model.structure["varying"].items() if texts) == varying
    assert fit_on_fresh_data(model, name) > floor
    assert min(model.quality["whiteness"]) > 1e-3
    json.dumps(model.to_dict(), allow_nan=False)


def test_a_plant_whose_true_predictor_is_unstable_gets_a_safely_stable_one():
    model = lpvstream.identify(*record("fourth", 1000), order=4)
    assert model.quality["predictor_decay"] < 0.98
    assert not model.quality["frozen_stable"]
    assert fit_on_fresh_data(model, "fourth") > 96


@pytest.mark.parametrize(("n", "snr_db", "seed"), [(1000, 25, 2), (1000, 25, 4), (8000, 10, 0)])
def test_an_unstable_plant_is_not_replaced_by_a_stable_model_that_simulates(n, snr_db, seed):
    model = lpvstream.identify(*record("feedback", n, snr_db, seed))
    assert (model.order, model.structure["criterion"]) == (2, "prediction")
    assert fit_on_fresh_data(model, "feedback") > 97


def test_noise_free_data_gives_the_plant_itself():
    assert fit_on_fresh_data(lpvstream.identify(*record(n=500, snr_db=np.inf))) > 99.999


def test_quality_tells_whether_the_scheduling_is_worth_it():
    u, y, p = record()
    quality = lpvstream.identify(u, y, p, order=2).quality
    assert quality["simulation_fit"] == pytest.approx([100 * (1 - 10 ** (-25 / 20))] * 2, abs=1)
    assert max(quality["lti_simulation_fit"]) < 85
    unrelated = lpvstream.identify(u, y, np.random.default_rng(5).normal(size=len(u)), order=2)
    assert any("not worth it" in warning for warning in unrelated.quality["warnings"])


powers = st.lists(st.integers(-8, 8), min_size=6, max_size=6)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(powers, powers, st.sampled_from([{}, {"refine": False}, {"offsets": "varying"}]))
def test_a_change_of_units_changes_nothing_but_the_units(exponents, zeros, options):
    u, y, p = record(n=700)
    scale, zero = 10.0 ** np.array(exponents), 100.0 * np.array(zeros)
    if not options:
        zero[:4] = 0  # moving the zero of u or y adds offsets, which the default would find
    u2, y2, p2 = np.split((np.hstack([u, y, p]) + zero) * scale, 3, axis=1)
    plain, other = (lpvstream.identify(*data, **options) for data in ((u, y, p), (u2, y2, p2)))
    assert other.structure["varying"] == plain.structure["varying"]
    for measured, converted in ((None, None), (y, y2)):
        back = response(other, u2, p2, converted) / scale[2:4] - zero[2:4]
        np.testing.assert_allclose(back[50:], response(plain, u, p, measured)[50:], atol=2e-3)


@pytest.mark.parametrize("offsets", ["constant", "varying"])
def test_offsets_are_found(offsets):
    u, y, p = record(n=3000)
    bias = np.array([0.5, -0.3]) + (offsets == "varying") * 0.4 * p
    model = lpvstream.identify(u, y + bias, p)
    assert model.structure["offsets"] == offsets
    assert best_fit_rate((y + bias)[50:], response(model, u, p)[50:]) > 94


def test_records_and_gaps_are_the_same_and_nothing_spans_them():
    records = [record(n=130, snr_db=np.inf, seed=seed) for seed in range(6)]
    pieces = [[part[30:] for part in one] for one in records]  # each starts from a state of its own
    listed = lpvstream.identify(*map(list, zip(*pieces, strict=True)))
    gap = np.full((1, 2), np.nan)
    joined = [
        np.vstack([block for piece in column for block in (piece, gap)])
        for column in zip(*pieces, strict=True)
    ]
    assert difference(listed, lpvstream.identify(*joined), *records[0]) < 1e-9
    assert fit_on_fresh_data(listed) > 99.99


def test_frequent_gaps_still_give_a_model():
    u, y, p = record(n=4000)
    y[np.random.default_rng(0).random(len(y)) < 0.08] = np.nan
    assert fit_on_fresh_data(lpvstream.identify(u, y, p, order=2)) > 99


def test_a_time_invariant_plant_with_one_dimensional_arrays():
    rng = np.random.default_rng(0)
    u, (b, a) = rng.normal(size=3000), signal.butter(3, 0.2)
    model = lpvstream.identify(u, signal.lfilter(b, a, u) + 0.01 * rng.normal(size=3000))
    assert model.order == 3
    np.testing.assert_allclose(np.sort_complex(model.at().poles()), np.sort_complex(np.roots(a)), atol=0.01)


def test_dead_time_is_found_though_the_orders_before_it_gain_nothing():
    rng = np.random.default_rng(0)
    u, p = rng.normal(size=2000), rng.uniform(-1, 1, 2000)
    clean = signal.lfilter([0] * 12 + [0.2], [1, -0.8], u * (1 + 0.3 * p))[:, None]
    model = lpvstream.identify(u, clean + 0.01 * rng.normal(size=clean.shape), p)
    assert model.order >= 12
    assert best_fit_rate(clean[50:], response(model, u, p)[50:]) > 97


@pytest.mark.parametrize("options", [{}, {"method": "cca", "refine": False, "order": 1}])
def test_a_plant_with_no_input(options):
    plant = known_plant([(-1, 1)], A=[[[0.5]], [[0.3]]], B=[[[0.0]]], C=[[[1.0]]], K=[[[0.8]]])
    rng = np.random.default_rng(0)
    p, e = rng.uniform(-1, 1, (6000, 1)), rng.normal(size=(6000, 1))
    y = respond(plant, np.zeros_like(e), p, e)
    model = lpvstream.identify(None, y, p, **options)
    assert (model.order, model.inputs) == (1, ())
    assert best_fit_rate((y - e)[50:], response(model, None, p, y)[50:]) > 90


@pytest.mark.parametrize("refine", [True, False])
def test_each_matrix_has_its_own_expressions_delayed_ones_too(refine):
    plant = known_plant([(-1, 1)] * 2, A=[[[0.4]], [[0.3]]], B=[[[1.0]], [[0.0]], [[0.5]]], C=[[[1.0]]])
    rng = np.random.default_rng(0)
    u, w = rng.normal(size=(2000, 1)), rng.uniform(-1, 1, 2000)
    clean = plant.simulate(u, np.column_stack([w, np.roll(w, 2) ** 2]))
    model = lpvstream.identify(
        u, clean + 0.01 * rng.normal(size=u.shape), {"w": w}, scheduling=["w", "w[-2]^2"], order=1,
        depends={"A": ["w"], "B": ["w[-2]^2"]}, constant="CDK", refine=refine,
    )  # fmt: skip
    assert model.structure["varying"] == {"A": ["w"], "B": ["w[-2]^2"], "C": [], "D": [], "K": []}
    assert not model.A[2].any() and not model.B[1].any()
    assert best_fit_rate(clean[50:], response(model, u, {"w": w})[50:]) > 99


def test_a_self_scheduled_plant_is_fitted_and_reported_in_true_free_run():
    rng, n = np.random.default_rng(0), 3000
    u, clean = rng.uniform(-0.5, 0.5, n), np.zeros(n)
    for t in range(2, n):
        clean[t] = (1.2 - 0.15 * clean[t - 1] ** 2) * clean[t - 1] - 0.6 * clean[t - 2] + 0.5 * u[t - 1]
    y = clean + 0.01 * rng.normal(size=n)
    model = lpvstream.identify(u, y, outputs=["y"], scheduling=["y[-1]**2"], refine="simulation", order=2)
    free_run = response(model, u)[:, 0]
    assert best_fit_rate(clean[50:, None], free_run[50:, None]) > 99.3
    assert model.quality["simulation_rmse"][0] == pytest.approx(np.std((y - free_run)[50:]), rel=0.15)


def test_simulation_error_is_chosen_where_the_best_predictor_simulates_badly():
    """A second lag and a saturation put this plant outside the model set."""
    rng, n = np.random.default_rng(0), 6000
    u = np.repeat(rng.normal(size=n // 20), 20)
    lag = signal.lfilter([0, 0.1], [1, -0.9], signal.lfilter([0.2], [1, -0.8], np.tanh(u)))
    y = lag + 1e-4 * rng.normal(size=n)
    chosen, predictor = (lpvstream.identify(u, y, order=1, refine=refine) for refine in (True, "prediction"))
    assert chosen.structure["criterion"] == "simulation"
    assert chosen.quality["simulation_fit"][0] > predictor.quality["simulation_fit"][0] + 3
    assert chosen.K.any()


@pytest.mark.parametrize("delay", [0, 1])
def test_an_instant_controller_is_told_from_feedthrough(delay):
    rng, n, x = np.random.default_rng(0), 6000, 0.0
    u, y, p, feedthrough = np.zeros(n), np.zeros(n), rng.uniform(-1, 1, n), 0.5 * delay
    for t in range(1, n):
        e, reference = 0.4 * rng.normal(), rng.normal()
        u[t] = reference - 0.5 * (y[t - 1] if delay else x + e)
        y[t] = x + feedthrough * u[t] + e
        x = (0.6 + 0.2 * p[t]) * x + 0.7 * u[t] + 0.3 * e
    model = lpvstream.identify(u, y, p)
    assert model.D[0, 0, 0] == pytest.approx(feedthrough, abs=0.03)
    assert model.at([0.0]).gain()[0, 0] == pytest.approx(0.7 / 0.4 + feedthrough, rel=0.06)

"""The nine subspace methods, unrefined."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import lpvstream
from benchmarks._studied import PLANTS
from lpvstream._identify import prepare
from lpvstream._options import METHODS, OPEN_LOOP_METHODS, Options
from lpvstream._subspace.estimate import find_subspaces
from lpvstream_services.simulated import best_fit_rate
from support.plants import difference, fit_on_fresh_data, record, response

CLOSED_LOOP_METHODS = [method for method in METHODS if method not in OPEN_LOOP_METHODS]


@pytest.fixture(scope="module")
def models():
    return {method: lpvstream.identify(*record(n=1000), method=method, refine=False) for method in METHODS}


@pytest.mark.parametrize("method", METHODS)
def test_each_method_finds_the_order_and_the_plant_on_a_short_record(models, method):
    assert (models[method].method, models[method].order) == (method, 2)
    assert fit_on_fresh_data(models[method]) > 98.5


def test_no_method_is_an_alias_of_another(models):
    for first, second in itertools.combinations(models.values(), 2):
        assert not np.allclose(first.singular_values[:2], second.singular_values[:2], rtol=1e-9)
        assert difference(first, second, *record(n=200, seed=1)) > 1e-7


@pytest.mark.parametrize("method", ["cca", "ss-arx"])
def test_cca_states_have_unit_covariance_and_the_likelihood_is_that_of_their_residuals(method):
    options = Options(method=method, order=2, past=3, future=2, degree=1, refine=False)
    data = prepare(PLANTS["twin"].signals, [record(n=6000, snr_db=10)], options)
    futures = find_subspaces(data.centred, options)[0].futures
    unshrunk = futures.predictor.tuning._replace(penalty=0.0)  # as in the theorem
    futures = replace(futures, predictor=replace(futures.predictor, tuning=unshrunk))
    realization, design = futures.realize(2), futures.predictor.design
    states, corrected = realization.states(2)[:, design.usable], futures._corrected[:, design.usable]
    n = states.shape[1]
    np.testing.assert_allclose(states @ states.T / n, np.eye(2), atol=1e-9)
    assert np.all((realization.singular_values >= 0) & (realization.singular_values <= 1))
    residuals = corrected - corrected @ states.T @ states / n
    direct = -n / 2 * (4 * (np.log(2 * np.pi) + 1) + np.linalg.slogdet(residuals @ residuals.T / n)[1])
    assert realization.log_likelihood(2) / n == pytest.approx(direct / n, abs=1e-3)
    assert realization.order("bic") == 2 <= realization.order("aic")


@pytest.mark.parametrize("method", CLOSED_LOOP_METHODS)
def test_closed_loop_methods_converge_under_feedback(method):
    options = {"method": method, "order": 2, "refine": False, "feedthrough": False}
    errors = [
        100
        - np.mean(
            [
                fit_on_fresh_data(lpvstream.identify(*record("feedback", n, 10, s), **options), "feedback")
                for s in range(2)
            ]
        )
        for n in (500, 20_000)
    ]
    assert errors[1] < min(errors[0] / 2.5, 2)


@pytest.mark.parametrize("method", METHODS)
def test_the_kernel_form_serves_more_regressors_than_samples(method):
    model = lpvstream.identify(
        *record(n=400), method=method, order=2, past=4, future=2, degree="full", constant="CD", refine=False
    )
    assert model.structure["degree"] == "full"
    assert fit_on_fresh_data(model) > 97.5
    assert not model.C[1:].any() and not model.D[1:].any()


@pytest.mark.parametrize("method", ["cca", "pbsid-opt"])
def test_all_five_matrices_may_vary(method):
    model = lpvstream.identify(*record("varying", 8000, 20), method=method, order=3, refine=False)
    assert all(np.abs(getattr(model, matrix)[1]).max() > 0.01 for matrix in "ABCDK")
    assert fit_on_fresh_data(model, "varying") > 93


def test_a_request_too_large_for_memory_is_refused_with_its_size_and_the_option():
    with pytest.raises(lpvstream.LpvstreamError, match=r"makes [\d,]{10,} regressors.*Lower degree or past"):
        lpvstream.identify(*record(), degree="full", past=12)
    with pytest.raises(lpvstream.LpvstreamError, match=r"regressors.*Lower degree or past"):
        lpvstream.StreamingIdentifier(2, 2, 2, degree="full", past=6)


def test_the_study_scores_what_identify_returns():
    from benchmarks.study import systems

    u, y, p = record(n=600)
    for method, system in systems((u, y, p)):
        model = lpvstream.identify(u, y, p, method=method, order=2, refine=False)
        np.testing.assert_allclose(system.theta, model._system.theta, atol=1e-9)


@pytest.mark.parametrize("method", ["ss-arx", "pbsid"])
def test_the_state_reaches_as_far_back_as_a_slow_predictor_needs(method):
    # By its own GCV the predictor with past 4 wins, on the strength of lags 5 and 6. Its state fits 76.
    model = lpvstream.identify(*record("fourth", 1000), method=method, order=4, refine=False)
    assert fit_on_fresh_data(model, "fourth") > 88


def test_a_longer_past_is_tried_where_the_state_leaves_out_lags_that_matter():
    from benchmarks.slow_modes import FAST, record_of

    rng = np.random.default_rng(0)
    (train, _), ((u, _, p), truth) = record_of(FAST, 4000, rng), record_of(FAST, 1000, rng)
    model = lpvstream.identify(*train, method="pbsid", order=4, refine=False)
    assert best_fit_rate(truth, response(model, u, p)) > 98.3  # with past 4 it is below 97.6


@pytest.mark.parametrize("method", ["pbsid", "pbsid-opt"])
def test_the_state_score_is_the_gcv_of_a_prediction_from_the_past_window_alone(method):
    options = Options(method=method, past=2, future=2, degree=0, refine=False)
    data = prepare(PLANTS["fourth"].signals, [record("fourth", 500)], options)
    predictor = find_subspaces(data.centred, options)[0].predictor
    design, times = predictor.design, np.flatnonzero(predictor.design.usable)
    recent = [all(lag <= 2 for lag, _ in word) for word in design.table.words]
    errors = (
        design.samples.y[times]
        - design.table.values(design.source, times) @ (predictor.coefficients * recent).T
    )
    gcv = np.mean(errors**2, axis=0) / (1 - predictor.tuning.freedom / len(times)) ** 2
    assert predictor.state_score() == pytest.approx(np.log(gcv).mean(), abs=1e-6)
    assert (predictor.state_score() > predictor.tuning.score) == (method == "pbsid")

"""Confidence bands: against a textbook formula, and their coverage by Monte Carlo."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import lpvstream
from lpvstream import DataError, LpvstreamError
from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples, Scaling, Structure
from lpvstream._core.problem import Problem
from lpvstream._refine.optimise import refine
from lpvstream._signals import Signals
from lpvstream_services.demo import plants as demo_plants
from lpvstream_services.simulated import known_plant, respond

OMEGA = [0.1, 0.5, 2.0]
TERMS = {
    "A": [[[0.7, 0.3], [-0.3, 0.6]], [[0.1, 0], [0, -0.1]]],
    "B": [[[1], [0.5]], [[0.3], [0]]],
    "C": [[[1, 0]]],
}
OUTPUT_ERROR = known_plant([(-1, 1)], **TERMS)
INNOVATIONS = known_plant([(-1, 1)], **TERMS, K=[[[0.5], [0.1]]])
SELF_SCHEDULED = replace(OUTPUT_ERROR, signals=Signals(["u1"], ["y1"], ["tanh(y1[-1])"]))


def refined(plant, u, y, p, criterion="prediction"):
    """The plant's structure fitted to a record."""
    samples = Samples.from_rows(
        plant.signals, plant.signals.rows(np.column_stack([u, y] if p is None else [u, y, p]))
    )
    problem = Problem(samples, criterion, samples.weights)
    fit = refine(Fit.start(problem, plant._system, Structure.of(plant._system)), 30)
    return replace(plant, _system=fit.system, structure={"criterion": criterion})


def white(rng, n=1000, plant=INNOVATIONS):
    u, p, noise = rng.uniform(-1, 1, (3, n, 1))
    return u, respond(plant, u, p, 0.2 * noise), p


def in_pieces(rng):
    """Forty segments, each of which starts in an unknown state."""
    u, y, p = white(rng)
    y[::25] = np.nan
    return u, y, p


def closed_loop(rng):
    reference, p, noise = rng.uniform(-1, 1, (3, 1000, 1))
    y = respond(INNOVATIONS, reference, p, 0.2 * noise, gain=0.5)
    return reference - 0.5 * y, y, p


def coloured(rng, plant=OUTPUT_ERROR):
    u, p, noise = rng.uniform(-1, 1, (3, 2000, 1))
    p = None if plant.signals.self_scheduled else p
    return u, plant.simulate(u, p) + signal.lfilter([0.1], [1, -0.9], noise, axis=0), p


def deviations(bands, plant):
    """The truth's distance from each band's middle, in half-widths."""
    for p in (-0.7, 0.6):
        frozen = plant.at(p)
        response = frozen.frequency_response(OMEGA)
        for band, truth in [
            (bands.gain(p), frozen.gain()),
            (bands.magnitude(p, OMEGA), np.abs(response)),
            (bands.phase(p, OMEGA), np.unwrap(np.angle(response), axis=0)),
        ]:
            yield from ((truth - band.value) / (band.high - band.value)).ravel()


@pytest.mark.parametrize(
    ("plant", "record", "criterion", "method"),
    [
        (INNOVATIONS, white, "prediction", "information"),
        (INNOVATIONS, in_pieces, "prediction", "information"),
        (INNOVATIONS, closed_loop, "prediction", "information"),
        (OUTPUT_ERROR, coloured, "simulation", "blocks"),
        (OUTPUT_ERROR, coloured, "prediction", "blocks"),  # with K = 0 the errors stay coloured
        (SELF_SCHEDULED, lambda rng: coloured(rng, SELF_SCHEDULED), "simulation", "blocks"),
    ],
)
def test_the_bands_cover_the_truth_as_often_as_they_say(plant, record, criterion, method):
    rng, distances, methods = np.random.default_rng(0), [], []
    for _ in range(60):
        u, y, p = record(rng)
        bands = refined(plant, u, y, p, criterion).uncertainty(u, y, p, level=0.8)
        distances.append(list(deviations(bands, plant)))
        methods.append(bands.method)
    assert methods.count(method) >= 55
    # A level of 80 % shows bands that are too wide as well as those that are too narrow.
    assert 0.73 < np.mean(np.abs(distances) <= 1) < 0.87


def test_the_gain_of_a_first_order_model_has_the_textbook_variance():
    rng = np.random.default_rng(1)
    u, noise = rng.normal(size=(2, 3000))
    y = signal.lfilter([0, 2], [1, -0.8], u) + signal.lfilter([1], [1, -0.8], noise)
    # As ARMAX: y_t = a y_(t-1) + b u_(t-1) + e_t + (k - a) e_(t-1).
    model = refined(known_plant([], A=[[[0.8]]], B=[[[2]]], C=[[[1]]], K=[[[0.8]]]), u, y, None)
    a, b, k = model.A.item(), (model.C * model.B).item(), (model.C * model.K).item()
    errors = y - model.predict(u, y)[:, 0]
    regressors = signal.lfilter([0, 1], [1, k - a], np.c_[y, u, errors], axis=0)
    slope = np.array([b / (1 - a) ** 2, 1 / (1 - a), 0])
    deviation = np.sqrt(errors.var() * slope @ np.linalg.solve(regressors.T @ regressors, slope))
    band = model.uncertainty(u, y).gain()
    assert band.value.item() == pytest.approx(b / (1 - a))
    assert (band.high - band.value).item() == pytest.approx(stats.norm.ppf(0.975) * deviation, rel=0.01)


def test_units_and_state_basis_change_nothing_but_the_units():
    u, y, p = white(np.random.default_rng(2))
    model = refined(INNOVATIONS, u, y, p)
    scaling = Scaling(np.array([0, 0, 300.0]), np.array([1e5, 1e-4, 20]))
    system = scaling.to_user(model._system).transformed(np.array([[1e4, 1e4], [0, 1e-3]]))
    other = replace(model, _system=system, scheduling_range=[280, 320], sample_time=0.01)
    bands, other_bands = model.uncertainty(u, y, p), other.uncertainty(1e5 * u, 1e-4 * y, 300 + 20 * p)
    fast = 100 * np.array(OMEGA)
    assert_allclose(1e9 * np.array(other_bands.magnitude(310, fast)), bands.magnitude(0.5, OMEGA), rtol=1e-5)
    assert_allclose(other_bands.phase(310, fast), bands.phase(0.5, OMEGA), rtol=1e-5)


def test_several_records_count_as_one_with_gaps():
    u, y, p = white(np.random.default_rng(3))
    listed = INNOVATIONS.uncertainty(*([values[:400], values[401:]] for values in (u, y, p)))
    y[400] = np.nan
    assert_allclose(listed.gain(0), INNOVATIONS.uncertainty(u, y, p).gain(0))


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("criterion", ["prediction", "simulation"])
def test_one_sine_tells_about_its_own_frequency_only(noise, criterion):
    plant = known_plant([], **{matrix: terms[:1] for matrix, terms in TERMS.items()})
    u = np.sin(0.5 * np.arange(1200))
    y = plant.simulate(u)[:, 0] + noise * np.random.default_rng(4).normal(size=len(u))
    bands = replace(plant, structure={"criterion": criterion}).uncertainty(u[200:], y[200:])
    low, value, high = np.squeeze(bands.magnitude(None, OMEGA))
    assert (high - low)[1] < 0.01 * value[1]
    assert (high - low)[[0, 2]].min() > 0.5 * value.max()


def test_the_band_of_a_model_off_the_optimum_reaches_what_the_data_says():
    u, y, p = white(np.random.default_rng(5), 5000)
    wrong = INNOVATIONS._system.copy()
    wrong["B"][:] *= 1.05
    low, _, high = replace(INNOVATIONS, _system=wrong).uncertainty(u, y, p).gain(0)
    assert low < INNOVATIONS.at(0).gain() < high < 1.2 * INNOVATIONS.at(0).gain()


def test_data_that_cannot_give_bands_is_refused_with_the_cause():
    u, y, p = white(np.random.default_rng(6))
    with pytest.raises(DataError, match="12 samples are too few"):
        INNOVATIONS.uncertainty(u[:12], y[:12], p[:12])
    with pytest.raises(DataError, match="no sample without a gap"):
        INNOVATIONS.uncertainty(u, y * np.nan, p)
    with pytest.raises(DataError, match="prediction diverges"):
        known_plant([(-1, 1)], **TERMS, K=[[[5], [0]]]).uncertainty(u, y, p)
    with pytest.raises(LpvstreamError, match="between 0 and 1"):
        INNOVATIONS.uncertainty(u, y, p, level=95)


def test_the_paths_bands_hold_away_from_the_mean_scheduling():
    pump = demo_plants.pump()
    block = pump.advance(4000)
    u, y, p = (
        np.array([block[n] for n in names]).T for names in (pump.inputs, pump.outputs, [pump.scheduling])
    )
    model = lpvstream.identify(u, y, p, order=3)
    exact = model.uncertainty(u, y, p)
    for level in (0.1, 0.9):
        stored = np.array([[path["gain"] for path in row] for row in model.at([level]).paths()])
        low, _, high = exact.gain([level])
        np.testing.assert_allclose(stored[..., 2] - stored[..., 0], high - low, rtol=0.5)

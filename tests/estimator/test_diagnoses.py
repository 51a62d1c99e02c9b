"""Data that cannot give a model, and mistakes in a request, are named in plain words."""

import numpy as np
import pytest
from scipy import signal

import lpvstream
from benchmarks._studied import PLANTS
from lpvstream import DataError, LpvstreamError
from lpvstream._core import Samples
from lpvstream._labels import cleaned
from lpvstream._signals import Signals
from support.plants import fit_on_fresh_data, record


def with_column(array, column, values):
    changed = array.copy()
    changed[:, column] = values
    return changed


U, Y, P = record(n=1500)
SINES = np.sin(np.outer(np.arange(1500), [0.31, 0.87]))


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ((with_column(U, 1, 0.1), Y, P), "input 'u2' is constant, at 0.1"),
        ((U, with_column(Y, 0, 0), P), "output 'y1' is constant"),
        ((U, Y, with_column(P, 0, 1e5)), "expression 'p1' is constant"),
        ((with_column(U, 1, 3 - 2 * U[:, 0]), Y, P), "inputs 'u1', 'u2' are collinear"),
        ((U, Y, with_column(P, 1, 1.8 * P[:, 0] + 32)), "'p1', 'p2' are collinear"),
        ((U[:20], Y[:20], P[:20]), "Too few samples: 20"),
        ((U[:0], Y[:0], P[:0]), "Too few samples: 0"),
        ((U, with_column(Y, 0, np.where(np.arange(1500) % 3, Y[:, 0], np.nan)), P), "without a gap"),
    ],
)
def test_data_that_cannot_give_a_model(data, reason):
    with pytest.raises(DataError, match=reason):
        lpvstream.identify(*data)


@pytest.mark.parametrize("digits", [2, 12])
def test_a_single_sine_is_too_little_excitation(digits):
    u = SINES[:600, 0].round(digits)
    y = np.roll(u, 2) + 0.05 * np.random.default_rng(0).normal(size=600)
    assert "Little excitation" in " ".join(lpvstream.identify(u, y).quality["warnings"])


def test_an_expression_that_is_not_finite_is_named():
    with pytest.raises(DataError, match=r"'log\(w\)' is not finite at 1,500 samples, which count as gaps"):
        lpvstream.identify(U, Y, {"w": -2 + P[:, 0]}, scheduling=["log(w)"])
    model = lpvstream.identify(U, Y, {"w": P[:, 0]}, scheduling=["sqrt(w + 0.99)"], order=2)
    assert "'sqrt(w + 0.99)' is not finite" in model.quality["warnings"][0]


def test_two_sines_give_a_model_with_a_warning():
    u = SINES.sum(axis=1)
    model = lpvstream.identify(u, signal.lfilter([0, 0.2], [1, -0.8], u))
    assert model.at().gain()[0, 0] == pytest.approx(1, abs=1e-3)
    assert "about 2 frequencies" in model.quality["warnings"][0]


def test_a_step_test_is_excitation_enough():
    u = (np.arange(400) > 30).astype(float)[:, None]
    y = (
        np.cumsum(0.1 * 0.9 ** np.arange(400))[np.maximum(np.arange(400) - 32, 0), None]
        * (np.arange(400) > 31)[:, None]
    )
    model = lpvstream.identify(u, y + 0.002 * np.random.default_rng(0).normal(size=y.shape))
    assert model.at().gain()[0, 0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("size", [30.0, 1e6, 1.7e308])
@pytest.mark.parametrize("which", range(3))
def test_one_spike_does_not_harm_the_model(which, size):
    data = [part.copy() for part in (U, Y, P)]
    data[which][700, 0] = size
    model = lpvstream.identify(*data, order=2)
    assert fit_on_fresh_data(model) > 99.3
    assert f"'{'uyp'[which]}1' is far out of its range at sample 700." in model.quality["warnings"][0]


@pytest.mark.parametrize("expression", ["y[-1]**2", "u**2", "w**2"])
def test_the_peaks_of_a_square_are_no_spikes_but_the_square_of_a_spike_is(expression):
    signals = Signals(["u"], ["y"], [expression])
    table = np.random.default_rng(0).normal(size=(20_000, len(signals.channels)))
    table[:, 1] += table[:, 0]
    assert not cleaned(Samples.from_rows(signals, signals.rows(table))).labels
    table[700, signals.channels.index(expression[0])] = 20
    samples = Samples.from_rows(signals, signals.rows(table))
    lost = np.setdiff1d(samples.positions, cleaned(samples).samples.positions)
    assert lost.tolist() == ([700, 701] if signals.max_delay else [700])


def test_scraps_between_gaps_do_not_spoil_the_held_out_fit():
    u, y, p = record(n=1500, snr_db=60)
    y[[90, 93, 95, 98, 280, 282, 285], 0] = np.nan
    assert min(lpvstream.identify(u, y, p, order=2, refine="simulation").quality["simulation_fit"]) > 99.8


def test_a_real_impulse_is_no_spike():
    u = U.copy()
    u[700, 0] = 40
    assert lpvstream.identify(u, PLANTS["twin"].simulate(u, P), P, order=2).quality["samples"] == 1500


@pytest.mark.parametrize(
    ("arguments", "options", "reason"),
    [
        ((U, Y[:-1], P), {}, "1500 samples .* other signals have 1499"),
        ((U.T, Y.T, P.T), {}, "transpose"),
        ((U, Y.astype(complex), P), {}, "real numbers"),
        ((U, [Y, Y], [P, P]), {}, "u must be such a list too"),
        ((U, Y, P), {"inputs": ["a"]}, "2 channels"),
        ((U, Y, P), {"ordre": 2}, "Did you mean 'order'"),
        ((U, Y, P), {"method": "PBSIDopt"}, "Did you mean 'pbsid-opt'"),
        ((U, Y, P), {"order": 0}, "order must be a whole number"),
        ((U, Y, P), {"order": 7, "future": 3}, "needs future of at least 4"),
        ((U, Y, P), {"past": 2, "future": 3}, "may not exceed past"),
        ((U, Y, P), {"constant": "CX"}, "letters from"),
        ((U, Y, P), {"depends": {"A": ["p3"]}}, "not a scheduling expression"),
        ((U, Y, P), {"order_criterion": "aic", "refine": False}, "needs a likelihood"),
        ((U, Y, P), {"sample_time": 0}, "positive number"),
        ((U, Y), {"scheduling": ["y1"]}, "only delayed"),
        ((U, Y), {"scheduling": ["soc"]}, "needs the channel 'soc'"),
    ],
)
def test_mistakes_in_a_request(arguments, options, reason):
    with pytest.raises(LpvstreamError, match=reason):
        lpvstream.identify(*arguments, **options)

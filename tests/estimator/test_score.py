"""The score is a function of one fit, and its prices keep chance out of the model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import lpvstream
from benchmarks import _process as process
from benchmarks._process import Path, run
from lpvstream import StreamingIdentifier
from lpvstream._core import Samples
from lpvstream._options import Options
from lpvstream._select import moves, search, seeds
from lpvstream._select.dataset import Dataset
from lpvstream._select.lags import DelayScan
from lpvstream._select.next_model import compare
from lpvstream._select.problems import Problems
from lpvstream._signals import Signals
from lpvstream_services.simulated import known_plant, respond
from support.plants import record


def said(model):
    return " ".join(model.quality["warnings"])


@pytest.mark.parametrize("seed", range(3))
def test_the_order_in_which_candidates_come_cannot_change_their_ranking(seed):
    rng, one = np.random.default_rng(seed), run([Path(lags=(8, 3), delay=4)], seed, n=600)
    samples = Samples.from_rows(Signals.numbered(1, 1, 0), np.column_stack([one.u, one.y]))
    problems = Problems(Dataset.prepare(samples, Options(), np.zeros(0)), len(samples))
    first = seeds.from_lags(problems, seeds.small_models(problems.data)[0])
    fits = [first, *(neighbour for move in moves.MOVES for neighbour in move(problems, first))]
    rankings = set()
    for _ in range(5):
        # Copies, so that no score is remembered.
        parts = {int(k): search.Part(problems, replace(fits[k])) for k in rng.permutation(len(fits))}
        rankings.add(tuple(sorted((part.score, k) for k, part in parts.items())))
    assert len(fits) > 4
    assert len(rankings) == 1


def test_chance_adds_no_terms():
    models = (run([Path()], seed, n=600).identify(order=1) for seed in range(8))
    assert all("D" in model.structure["zero"] for model in models)


def test_chance_adds_no_states():
    assert all(lpvstream.identify(*record(n=400, snr_db=10, seed=seed)).order == 2 for seed in (4, 5, 10))


def test_a_plant_outside_the_model_set_gets_few_states():
    u = np.random.default_rng(0).normal(size=12_000)
    y = signal.lfilter(np.arange(1.0, 60) ** -1.5, 1, u + 0.03 * u**2)
    assert (
        lpvstream.identify(u, y * (1 + 0.1 * np.sin(np.arange(len(u)) / 300)), refine="prediction").order < 3
    )


def test_one_wild_stretch_does_not_decide():
    errors = np.random.default_rng(0).normal(size=(800, 1))
    rival = errors * np.where(np.arange(800) < 80, 30, 0.95)[:, None]
    assert compare(errors, rival)[0] < 0


def test_a_free_run_leaves_a_wander_alone():
    wandering = process.wander(run([Path(lags=(8,))], 2, hold=20), np.random.default_rng(2), 0.3)
    model = wandering.identify(refine="simulation")
    assert np.abs(model.at().poles()).max() < 0.995


def test_the_observer_is_stable_wherever_the_scheduling_went():
    """The true K makes it unstable in the long tail of p, and gains 1 % over a constant one."""
    plant = known_plant([(-20, 0)], A=[[[0.5]]], B=[[[1.0]]], C=[[[1.0]]], K=[[[0.3]], [[0.1]]])
    rng = np.random.default_rng(0)
    u, e, p = rng.normal(size=(8000, 1)), rng.normal(size=(8000, 1)), -rng.lognormal(0, 0.7, (8000, 1))
    model = lpvstream.identify(u, respond(plant, u, p, e), p, order=1)
    frozen = [model.at([p]) for p in model.scheduling_range[0]]
    assert max(np.abs(np.linalg.eigvals(f.A - f.K @ f.C)).max() for f in frozen) < 1


def test_noise_does_not_close_the_gate():
    identifier, refusals = StreamingIdentifier(2, 2, 2, window=400, order=2, feedthrough=True), 0
    for seed in range(25):
        identifier.update(*record(n=100 if seed else 400, snr_db=10, seed=seed))
        identifier.realize()
        refusals += "not fitted to" in (identifier.reason or "")
    assert refusals <= 1


def test_the_observer_of_an_integrator_forgets():
    rng = np.random.default_rng(0)
    u = rng.normal(size=2000)
    model = lpvstream.identify(u, np.cumsum(u) + rng.normal(size=2000), order=1)
    assert model.quality["predictor_decay"] < 0.997


def test_a_slight_curve_gets_one_function_that_holds_on_a_new_record():
    model = run([Path(curve=0.025)], n=6000).identify(learn=True, order=1)
    assert len(model.scheduling) == 1
    assert run([Path(curve=0.025)], 1, noise=0).fit_of(model) > 99.6  # a straight line gives 99.2


def test_a_short_test_of_a_slow_plant_leaves_its_gain_open():
    assert "open" in said(run([Path(lags=(400,))], n=300, hold=20, noise=0.2).identify(order=1))


def test_inputs_that_move_together_are_named():
    one = run([Path()], n=600)
    u = np.column_stack([one.u, one.u[:, 0] + 0.01 * np.random.default_rng(0).normal(size=600)])
    assert "move together" in said(replace(one, u=u).identify(order=1))


def test_an_output_of_mostly_noise_is_named():
    assert "explain little" in said(run([Path()], n=1000, noise=2.0).identify(order=1))


def test_a_slight_curve_gets_no_warning():
    assert "nonlinear" not in said(run([Path(curve=0.014)], n=20_000).identify(order=1))


@pytest.mark.parametrize("seed", range(3))
def test_the_scan_finds_the_dead_time_that_least_squares_finds_one_by_one(seed):
    record = run([Path(lags=(8.0,), delay=5 + 9 * seed)], seed, n=400, hold=25, noise=0.2)
    u, y = record.u[:, 0], record.y

    def squares(delay, lag):
        response = Path(lags=(lag,), delay=delay).respond(u, 0)
        return np.linalg.lstsq(np.c_[response, np.ones(len(u))], y)[1].item()

    best = min((squares(delay, 2 ** (k / 8)), delay) for delay in range(40) for k in range(16, 32))[1]
    samples = Samples.from_rows(Signals.numbered(1, 1, 0), np.c_[u, (y - y.mean()) / y.std()])
    assert DelayScan(samples, Options(), at_rest=True).best(1, white=True).paths[0].delay == best

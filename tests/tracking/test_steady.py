"""A steady plant's model comes from its new samples alone, and any doubt brings back the whole window."""

import copy
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from benchmarks._studied import PLANTS, excitation, experiment
from lpvstream import Model
from lpvstream._analysis.fit import Fit
from lpvstream._analysis.hull import Region
from lpvstream._core import Samples
from lpvstream._options import Options
from lpvstream._refine.recursive import WindowSums
from lpvstream._select.dataset import Dataset
from lpvstream._select.next_model import as_it_is
from lpvstream._signals import Signals
from lpvstream._tracking import Tracker, advance, realize
from lpvstream_services.realizations import jobs
from lpvstream_services.simulated import known_plant, respond
from support.plants import response

WINDOW, EVERY = 4096, 1024


def rows_of(name, n, seed, dead_time=0):
    u, y, p = experiment(name, n, 20, np.random.default_rng(seed))[:3]
    return np.hstack([np.roll(u, -dead_time, axis=0), y, p])


def tracker_of(name, rows, **options):
    tracker = Tracker(Signals.numbered(*PLANTS[name].signals.sizes), Options(**options), WINDOW, 1.0)
    tracker.update(rows[:WINDOW])
    tracker.adopt(realize(tracker.job()))
    return tracker


@pytest.mark.parametrize(
    ("name", "every", "dead_time"),
    [("twin", 1024, 0), ("twin", 150, 0), ("flap", 700, 25), ("varying", 500, 0)],
)
def test_the_steps_end_where_the_whole_window_does(name, every, dead_time):
    rows, test = rows_of(name, 2 * WINDOW, 0, dead_time), experiment(name, 2000, 20, np.random.default_rng(9))
    tracker, u = tracker_of(name, rows), np.roll(test.u, -dead_time, axis=0)
    first = response(tracker.model, u, test.p)
    for start in range(WINDOW, 2 * WINDOW - every - 200, every):
        tracker.update(rows[start : start + every])
        tracker.adopt(outcome := advance((job := tracker.job()).increment()))
    ours, theirs = outcome.model, realize(job.whole()).model
    stepped, whole = (response(model, u, test.p) for model in (ours, theirs))
    error = np.std((whole - test.noise_free)[100:-100])
    assert np.std((stepped - whole)[100:]) < 0.35 * error < np.std((first - whole)[100:])
    assert len(outcome.memory.steady.sums.normals) <= 11

    scale = np.abs(theirs.noise_covariance).max()
    np.testing.assert_allclose(ours.noise_covariance, theirs.noise_covariance, atol=0.03 * scale)
    assert (ours.quality.keys(), ours.structure, ours.state_basis) == (
        theirs.quality.keys(), theirs.structure, "kept",
    )  # fmt: skip
    assert ours.quality["samples"] == theirs.quality["samples"]
    for key, tolerance in {"simulation_fit": 1.5, "prediction_fit": 1.5, "frozen_radius": 0.02}.items():
        assert ours.quality[key] == pytest.approx(theirs.quality[key], abs=tolerance)
    p, region = job.window.samples.p, Region.read(ours.quality["region"], len(ours.scheduling))
    assert (p @ region.normals.T < region.bounds).all()
    low, high = ours.scheduling_range.T
    assert ((low - 1e-9 <= p) & (p <= high + 1e-9)).all()


def test_the_sums_and_the_state_are_those_of_one_run_over_all_samples():
    rows = rows_of("twin", WINDOW, 1)
    model, signals = tracker_of("twin", rows).model, Signals.numbered(2, 2, 2)
    data = Dataset.prepare(Samples.from_rows(signals, rows), Options(), np.zeros(2, int))
    fit = as_it_is(model, data, WINDOW).fit

    def on(start, stop, initial):
        part = fit.problem.samples.where((start <= np.arange(WINDOW)) & (np.arange(WINDOW) < stop))
        return Fit(
            replace(fit.problem, samples=part, weights=part.weights), fit.system, fit.structure, initial
        )

    whole, early = on(0, WINDOW, fit.initial), on(0, 3000, fit.initial)
    sums = WindowSums.of(early, 0)
    np.testing.assert_allclose(sums.state, whole.states[3000], atol=1e-12)
    step = sums.step(on(3000, WINDOW, sums.state[None]), 0, 0.5)
    normal = whole.problem.linearise(whole.run, early.covariance, sums.free)
    expected = np.linalg.solve(sums.basis.T @ normal.information @ sums.basis, sums.basis.T @ normal.gradient)
    np.testing.assert_allclose(step.sums.place, expected, atol=1e-6)
    covariance, whiteness = step.sums.errors()
    np.testing.assert_allclose(covariance, whole.covariance, rtol=1e-6)
    np.testing.assert_allclose(whiteness, whole.whiteness, atol=0.1)


def troubled(trouble):
    """A record of `twin`, where the samples after the first window have that trouble."""
    rng, n, new = np.random.default_rng(2), 2 * WINDOW - 300, slice(WINDOW, None)
    (u, p), e = excitation("twin", n, rng), 0.05 * rng.normal(size=(n, 2))
    match trouble:
        case "single sine":
            u[new, 0] = np.sin(np.arange(n) / 9)[new]
        case "alike inputs":
            u[new, 0] = u[new, 1]
        case "narrow scheduling":
            p[new] *= 0.3
        case "louder":
            e[new] *= 1.15
        case "coloured":
            e[new] = signal.lfilter([0.98, 0.2], 1, e, axis=0)[new]
    y = respond(PLANTS["twin"], u, p, e)
    match trouble:
        case "gain":
            u[new, 0] /= 1.03
        case "offset":
            y[new, 0] += 0.02
        case "spike":
            y[WINDOW + 9, 1] += 0.5
        case "bad input":
            u[WINDOW + 9, 1] = -9999
        case "frozen":
            y[WINDOW + 9 : WINDOW + 30, 0] = y[WINDOW + 9, 0]
        case "gap":
            y[WINDOW + 9] = np.nan
    return np.hstack([u, y, p])


@pytest.fixture(scope="module")
def settled():
    return tracker_of("twin", troubled(None))


@pytest.mark.parametrize(
    ("trouble", "steps"),
    [
        (None, [3]),
        *((kind, [0]) for kind in ("gain", "spike", "bad input", "frozen", "gap")),
        *(
            (kind, [0, 1, 2])
            for kind in ("single sine", "alike inputs", "narrow scheduling", "louder", "coloured", "offset")
        ),
    ],
)
def test_any_doubt_ends_the_steps(settled, trouble, steps):
    tracker, rows, taken = copy.deepcopy(settled), troubled(trouble), 0
    for start in range(WINDOW, len(rows) - EVERY, EVERY):
        tracker.update(rows[start : start + EVERY])
        if not ((increment := (job := tracker.job()).increment()) and (outcome := advance(increment))):
            assert realize(job).memory.steady is None or job.check_structure
            break
        tracker.adopt(outcome)
        taken += 1
    assert taken in steps


def test_a_rebaseline_and_a_model_with_a_warning_take_the_whole_window(settled):
    tracker = copy.deepcopy(settled)
    tracker.update(troubled(None)[WINDOW:][:EVERY])
    assert tracker.job().increment()
    tracker.rebaseline()
    assert tracker.job().increment() is None
    unstable = tracker_of("feedback", rows_of("feedback", WINDOW, 0))
    assert unstable.model.quality["warnings"]
    assert unstable.job().memory.steady is None


@pytest.mark.parametrize("seed", range(8))
def test_any_pace_of_any_small_plant_gives_sound_models(seed):
    rng = np.random.default_rng(seed)
    (nu, ny, n_p), window = rng.integers([1, 1, 0], 3).tolist(), int(rng.integers(600, 2000))
    A = [0.7 * np.linalg.qr(rng.normal(size=(2, 2)))[0], *0.08 * rng.normal(size=(n_p, 2, 2))]
    plant = known_plant([(-1, 1)] * n_p, A=A, B=[rng.normal(size=(2, nu))], C=[rng.normal(size=(ny, 2))])
    u, p = rng.normal(size=(4 * window, nu)), rng.uniform(-1, 1, (4 * window, n_p))
    units, level = 10.0 ** rng.integers(-6, 6, ny), rng.choice([0, 300])
    clean = (plant.simulate(u, p) + level) * units
    y = clean + 0.05 * clean.std(axis=0) * rng.normal(size=clean.shape)
    tracker, start, steps = Tracker(Signals.numbered(nu, ny, n_p), Options(), window, 1.0), 0, 0
    for stop in window + np.cumsum(
        [0, *rng.choice([1, 19, 100, 170, 400], 15, p=[0.05, 0.05, 0.4, 0.4, 0.1])]
    ):
        tracker.update(np.hstack([u, y, p])[start : (start := stop)])
        tracker.adopt(outcome := realize(job := tracker.job()))
        steps += bool(job.memory.steady and outcome.memory.steady and outcome.memory.hints.unappraised)
        model = Model.from_dict(json.loads(json.dumps(tracker.model.to_dict(), allow_nan=False)))
        errors = (response(model, u, p if n_p else None) - clean)[100:] / clean.std(axis=0)
        assert errors.std(axis=0).max() < 0.03
        assert model.quality["simulation_fit"] == pytest.approx([95] * ny, abs=2.5)  # on as few as 30 samples
    assert steps


def test_a_step_has_a_certificate_of_its_own():
    rows = rows_of("varying", WINDOW + EVERY, 0)
    tracker = tracker_of("varying", rows, certificate="require")
    tracker.update(rows[WINDOW:])
    model = advance(tracker.job().increment()).model
    assert model.quality["certificate"]["rate"] == model.certificate().rate
    assert model.quality["certificate"] != tracker.model.quality["certificate"]


@pytest.mark.parametrize(("trouble", "expected"), [(None, ["advance"]), ("gain", ["advance", "realize"])])
async def test_a_worker_gets_the_whole_window_only_if_it_needs_it(settled, monkeypatch, trouble, expected):
    monkeypatch.setattr(jobs, "_prepare_worker", lambda: None)
    tracker, calls = copy.deepcopy(settled), []

    async def run(function, argument):
        calls.append(function.__name__)
        return function(copy.deepcopy(argument))

    tracker.update(troubled(trouble)[WINDOW:][:EVERY])
    assert (await jobs.realize_by(run, tracker.job())).model
    assert calls == expected

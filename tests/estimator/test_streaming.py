"""StreamingIdentifier: equal to batch, bounded, and never handing out a worse model."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import lpvstream
from benchmarks._studied import PLANTS, experiment
from lpvstream import DataError, LpvstreamError, StreamingIdentifier
from lpvstream._core import Samples, Scaling
from lpvstream._options import METHODS, Options
from lpvstream._select import fitting
from lpvstream._select.dataset import Dataset
from lpvstream._subspace.design import Design
from lpvstream._subspace.estimate import Subspace
from lpvstream._subspace.predictor import predictor_with
from lpvstream._tracking import Tracker, realize
from lpvstream_services.simulated import best_fit_rate, respond
from support.plants import difference, fit_on_fresh_data, record, response

TWIN = PLANTS["twin"]


def feed(identifier, data, cuts=()):
    """A piece of one sample goes in as 1-D arrays."""
    for piece in zip(*(np.split(part, sorted(cuts)) for part in data), strict=True):
        identifier.update(*(part[0] if len(part) == 1 else part for part in piece))


cuts = st.lists(st.integers(0, 2500), max_size=8).map(lambda at: [t + k for t in at for k in range(3)])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    cuts, st.sets(st.integers(0, 2499), max_size=6), st.integers(100, 3000), st.sampled_from([None, 0.998])
)
def test_the_streamed_gram_matrix_is_that_of_the_window(at, gaps, window, forgetting):
    rows = np.hstack(record(n=2500)) * [1, 1e3, 1e-3, 1, 5, 1] + [0, 0, 1, 1e4, 0, -3]
    rows[list(gaps), 2] = np.nan
    tracker = Tracker(TWIN.signals, Options(forgetting=forgetting), window, 1.0)
    for piece in np.split(rows, sorted(at)):
        tracker.update(piece)
    everything = Samples.from_rows(TWIN.signals, rows, forgetting or 1.0)
    expected = everything.where(np.arange(len(everything)) >= len(everything) - window)
    expected = expected.scaled(Scaling.of(expected.values))
    frozen = tracker.job().window
    streamed, direct = (
        frozen.design(frozen.samples.scaled(expected.scaling)),
        Design.of(frozen.table, expected),
    )
    used = np.ix_(*[np.append(frozen.table.regressors, frozen.table.outputs)] * 2)
    np.testing.assert_allclose(streamed.gram[used], direct.gram[used], atol=1e-6)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    cuts, st.sampled_from([{}, {"method": "ss-arx", "refine": False}, {"forgetting": 0.999, "refine": False}])
)
def test_streaming_equals_batch_however_the_samples_are_cut(at, options):
    data = record(n=2500)
    data[1][1800] = np.nan
    identifier = StreamingIdentifier(2, 2, 2, window=1499, order=2, **options)
    feed(identifier, data, at)
    batch = lpvstream.identify(*(part[1000:] for part in data), order=2, **options)
    assert difference(identifier.realize(), batch, *record(n=200, seed=1)) < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_every_method_streams_and_tracks(method):
    data, models = record(n=3000), []
    for at in ([], range(0, 3000, 7)):
        identifier = StreamingIdentifier(2, 2, 2, window=2000, method=method, order=2, refine=False)
        feed(identifier, data, at)
        models.append(identifier.realize())
    assert difference(*models, *record(n=200, seed=1)) == 0
    assert fit_on_fresh_data(models[0]) > 98.7


def test_the_recursive_max_predictor_estimates_the_innovations():
    rng = np.random.default_rng(0)
    u, p, e = rng.uniform(-1, 1, (9000, 2)), rng.uniform(-1, 1, (9000, 2)), 0.2 * rng.normal(size=(9000, 2))
    tracker = Tracker(TWIN.signals, Options(method="cca"), 4000, 1.0)
    tracker.update(np.hstack([u, respond(TWIN, u, p, e), p]))
    frozen = tracker.job().window
    assert best_fit_rate(e[-2000:], frozen.innovations[-2000:] * frozen.scaling.scale[2:4]) > 70


def test_expressions_reach_across_blocks():
    u, y, p = record(n=1200)
    names = {"scheduling": ["w", "y1[-2]*v"], "order": 2, "refine": False}
    identifier = StreamingIdentifier(2, 2, window=2000, **names)
    for piece in (slice(600), 600, 601, slice(602, None)):
        identifier.update(u[piece], y[piece], {"w": p[piece, 0], "v": p[piece, 1]})
    channels = {"w": p[:, 0], "v": p[:, 1]}
    assert (
        difference(identifier.realize(), lpvstream.identify(u, y, channels, **names), u, y, channels) < 1e-6
    )


def test_memory_does_not_grow_and_inputs_are_not_aliased():
    identifier, sizes = StreamingIdentifier(2, 2, 2, window=2048, order=2), []
    for seed in range(12):
        data = record(n=2048, seed=seed)
        feed(identifier, data)
        for part in data:
            part[:] = 7
        identifier._tracker.window_summary()  # so that every block has what it works out once
        sizes.append(len(pickle.dumps(identifier)))
    assert max(sizes[2:]) - min(sizes[2:]) < 200
    assert fit_on_fresh_data(identifier.realize()) > 99.3


def test_a_refused_update_changes_nothing():
    identifier = StreamingIdentifier(2, 2, 2, order=2)
    with pytest.raises(DataError, match="Too few samples: 0"):
        identifier.realize()
    for sample in [(np.ones(1), np.ones(3), np.ones(2)), ([1, 2], [1, 2], None), (np.array(["a", "b"]),) * 3]:
        with pytest.raises(LpvstreamError):
            identifier.update(*sample)
    feed(identifier, record(n=500))
    assert identifier.realize().quality["samples"] == 500


@pytest.fixture
def learned():
    identifier = StreamingIdentifier(2, 2, 2, window=3000)
    feed(identifier, record(n=3000, snr_db=15))
    assert identifier.realize().state_basis == "new"
    return identifier


def run_plant(identifier, seed, *, u_size=1.0, p_size=1.0, gain=1.0, n=1000):
    rng = np.random.default_rng(seed)
    u, p = u_size * rng.uniform(-1, 1, (n, 2)), p_size * rng.uniform(-1, 1, (n, 2))
    identifier.update(u, respond(TWIN, gain * u, p, 0.09 * rng.normal(size=(n, 2))), p)
    return identifier.realize()


def test_the_state_can_be_carried_from_model_to_model(learned):
    u, y, p = record(n=30, seed=5)
    states = []
    for seed in range(1, 36):  # long enough for the structure to be searched again
        model, x = run_plant(learned, seed), np.zeros(2)
        for sample in zip(u, 0.9 * p, y, strict=True):
            x, _ = model.step(x, *sample)
        states.append(x)
        assert model.state_basis == "kept"
    assert np.abs(np.diff(states, axis=0)).max() < 0.05 * np.linalg.norm(states[0])
    assert np.linalg.norm(states[-1] - states[0]) < 0.1 * np.linalg.norm(states[0])


def test_a_changed_plant_is_followed(learned):
    before = learned.realize().at([0, 0]).gain()
    for seed in range(1, 5):
        model = run_plant(learned, seed, gain=1.5)
    np.testing.assert_allclose(model.at([0, 0]).gain(), 1.5 * before, atol=0.06)


@pytest.mark.parametrize(
    ("idle", "reason"),
    [
        ({"u_size": 0}, "idle"),
        ({"u_size": 1e-3}, "idle"),
        ({"u_size": 0.15}, None),
        ({"p_size": 1e-3}, None),
        ({"p_size": 0}, None),
    ],
)
def test_an_idle_plant_does_not_erode_the_model(learned, idle, reason):
    for seed in range(1, 13):
        model = run_plant(learned, seed, **idle)
        assert fit_on_fresh_data(model) > 98.3
    assert reason is None or reason in learned.reason
    for seed in range(3):
        run_plant(learned, seed)
    assert learned.reason is None


def test_a_worse_candidate_is_refused_with_the_reason(learned):
    """The window holds a stretch with a dead sensor, and the newest samples are healthy again."""
    good = learned.realize()
    u, y, p = record(n=1500, seed=1)
    learned.update(u, y * [1, 0.2], p)
    learned._tracker._fresh_from = learned._tracker.window.tick  # as if that stretch had not been noticed
    model = run_plant(learned, 3)
    assert "that it was not fitted to" in learned.reason
    assert model is good


def test_an_unstable_predictor_is_never_handed_out(monkeypatch):
    def spoiled(*arguments):
        ((candidate, origin),) = search(*arguments)
        system = candidate.final.system.copy()
        system["K"][:] *= 8
        return [(replace(candidate, final=replace(candidate.final, system=system)), origin)]

    search = fitting.found
    monkeypatch.setattr(fitting, "found", spoiled)
    identifier = StreamingIdentifier(2, 2, 2, order=2)
    feed(identifier, record(n=500))
    with pytest.raises(DataError, match="predictor is unstable"):
        identifier.realize()


def test_a_spike_and_a_far_move_of_the_operating_point_leave_the_sums_usable():
    tracker = Tracker(TWIN.signals, Options(order=2), 1500, 1.0)
    rows = np.hstack(record(n=6000))
    rows[100, 2] = 1e200
    rows[:, 4] += 1e3 * (np.arange(6000) >= 1500)
    for piece, usable in zip(np.split(rows, 4), [None, True, True, True], strict=True):
        tracker.update(piece)
        tracker.keep_newest(1500)
        tracker.rebaseline()
        tracker.adopt(realize(job := tracker.job()))
        assert tracker.model.quality["simulation_fit"][0] > 93
        assert not usable or tracker.job().window.suits(Scaling.of(job.window.samples.values))
    u, y, p = TWIN.signals.split(rows[-500:])
    assert best_fit_rate(y[50:], response(tracker.model, u, p)[50:]) > 93


def test_a_model_that_diverges_on_the_new_samples_does_not_lend_its_basis():
    rng = np.random.default_rng(0)
    u, p, x = rng.normal(size=(3000, 1)), np.linspace(0, 3, 3000)[:, None], np.zeros((3001, 1))
    for t in range(3000):
        x[t + 1] = (0.4 + 0.4 * min(p[t, 0], 1)) * x[t] + u[t]
    y = x[:-1] + 0.02 * rng.normal(size=(3000, 1))
    identifier = StreamingIdentifier(1, 1, 1, window=3000, order=1, refine="simulation")
    for part in (slice(1000), slice(1000, 1900)):
        identifier.update(u[part], y[part], p[part])
        model = identifier.realize()
    assert model.scheduling_range[0][1] > 1.8
    assert 1e-3 < np.abs(model.C).max() < 1e3
    assert np.std(model.simulate(u[:1900], p[:1900]) - y[:1900]) < 0.3


def test_the_time_invariant_comparison_is_renewed_when_the_scheduling_narrows():
    rng, identifier, fits = np.random.default_rng(0), lpvstream.StreamingIdentifier(1, 1, 1, 3000), []
    for width in (1.0, 1.0, 0.7):
        u, p = rng.normal(size=(3000, 1)), width * rng.uniform(-1, 1, (3000, 1))
        y = signal.lfilter([0, 1], [1, -0.5], (1 + 0.5 * p) * u, axis=0) + 0.05 * rng.normal(size=u.shape)
        identifier.update(np.vstack([[np.nan], u]), np.vstack([[0], y]), np.vstack([[0], p]))
        fits += identifier.realize().quality["lti_simulation_fit"]
    assert fits[0] == fits[1] < fits[2] - 3


@pytest.mark.parametrize(("steady", "every"), [(True, 8), (False, 4)])
def test_the_svd_is_renewed_in_each_window_and_equals_that_of_the_samples(monkeypatch, steady, every):
    if not steady:
        monkeypatch.setattr("lpvstream._tracking.steady.Steady.of", lambda *_: None)
    run, renewed, last = experiment("twin", 8_000, 20, np.random.default_rng(0)), [], None
    identifier = StreamingIdentifier(n_inputs=2, n_outputs=2, n_scheduling=2, window=4_000)
    for t in range(0, 8_000, 500):
        identifier.update(run.u[t : t + 500], run.y[t : t + 500], run.p[t : t + 500])
        values = identifier.realize().singular_values.tolist()
        renewed.append(values != last)
        last = values
    assert renewed[8:] == [k % every == 0 for k in range(1, 9)]

    job = identifier._tracker.job()
    centred = Dataset.prepare(job.window.samples, job.options, job.failures).centred
    streamed, tuning = job.window.design(centred), job.memory.hints.tuning
    ours, theirs = (
        Subspace(predictor_with(design, tuning), job.options).futures.realize(2).singular_values
        for design in (streamed, Design.of(streamed.table, centred))
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)

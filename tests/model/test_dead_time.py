"""A model with dead time equals the naive loop over its snapshot, which has the delay lines as states."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lpvstream import Model
from lpvstream._signals.delays import DelayLine
from support.naive_model import naive_run, random_record, random_snapshot


def delayed(delays, seed=0):
    snapshot = random_snapshot(seed) | {"format": "lpvstream.model/2", "delays": delays}
    return Model.from_dict(snapshot | {"structure": {"delays": delays}})


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 70), min_size=2, max_size=2), st.integers(0, 9))
def test_every_run_follows_the_equations_of_format_1(delays, seed):
    model = delayed(delays, seed)
    whole, (u, y, p) = model.to_dict(), random_record(model)
    x = np.random.default_rng(seed).normal(size=model.order)
    assert (whole["format"], len(whole["A"][0])) == ("lpvstream.model/1", 3 + sum(delays))
    assert_allclose(model.simulate(u, p), naive_run(whole, u, p), atol=1e-10)
    assert_allclose(model.predict(u, y, p, initial_state=x), naive_run(whole, u, p, y, x), atol=1e-10)
    expected = naive_run(whole, u, p, y, x)
    for t in range(len(u)):
        x, output = model.step(x, u[t], p[t], y[t])
        assert_allclose(output, expected[t], atol=1e-10)


def test_the_delay_lines_do_what_a_shift_of_the_inputs_does():
    model, plain = delayed([0, 9]), Model.from_dict(random_snapshot(0))
    u, _, p = random_record(model)
    shifted = np.column_stack([u[:, 0], np.append(np.zeros(9), u[:-9, 1])])
    assert_allclose(model.simulate(u, p), plain.simulate(shifted, p), atol=1e-12)
    frozen, omega = model.at(p[0]), np.array([0, 0.3, 1.0]) / model.sample_time
    z = np.exp(1j * omega * model.sample_time)[:, None, None]
    direct = frozen.C @ np.linalg.inv(z * np.eye(12) - frozen.A) @ frozen.B + frozen.D
    assert_allclose(frozen.frequency_response(omega), direct, atol=1e-10)
    assert len(frozen.poles()) == 12


def test_both_formats_and_a_pickle_give_the_same_small_model():
    model = delayed([500, 3])
    compact = model.to_dict(compact=True)
    assert (compact["delays"], len(compact["A"][0])) == ([500, 3], 3)
    for again in (Model.from_dict(model.to_dict()), pickle.loads(pickle.dumps(model))):
        assert again.to_dict(compact=True) == compact


def test_in_format_1_the_matrices_count_and_not_the_note_on_delays():
    edited = delayed([4, 0]).to_dict()
    edited["A"][0][4][3] = 0.5
    model = Model.from_dict(edited)
    u, _, p = random_record(model)
    assert_allclose(model.simulate(u, p), naive_run(edited, u, p), atol=1e-12)


@pytest.mark.parametrize("delays", [[0, 0], [5, 2]])
def test_the_warm_up_sets_the_state_whatever_k_is(delays):
    snapshot = delayed(delays).to_dict(compact=True)
    snapshot["K"] = np.zeros_like(snapshot["K"]).tolist()
    snapshot["A"] = [np.diag([0.99, 0.9, -0.6]).tolist(), *np.zeros_like(snapshot["A"][1:]).tolist()]
    snapshot["noise_covariance"] = (1e-8 * np.eye(2)).tolist()
    model = Model.from_dict(snapshot)
    u, _, p = random_record(model)
    x = np.append([40.0, -9.0, 3.0], np.repeat(u[0], delays))
    y = naive_run(model.to_dict(), u, p, (), x)
    assert_allclose(model.simulate(u, p, y[:20], warmup=20)[20:], y[20:], atol=1e-2)
    assert_allclose(model.initial_state(u, y, p), x, atol=1e-4)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 40), max_size=4), st.sets(st.integers(0, 39), max_size=3))
def test_a_delay_line_reaches_across_pieces_and_not_across_gaps(cuts, gaps):
    rows = np.arange(120.0).reshape(40, 3)
    rows[list(gaps), 2] = np.nan
    line = DelayLine([1, 4])
    shifted = np.vstack([line.push(piece) for piece in np.split(rows, sorted(cuts))])
    for t, row in enumerate(shifted):
        if t < 4 or gaps & set(range(t - 4, t + 1)):
            assert np.isnan(row).all()
        else:
            assert row.tolist() == [rows[t - 1, 0], rows[t - 4, 1], rows[t, 2]]


def test_a_plot_warms_up_for_the_longest_dead_time_of_any_path():
    """Outputs that were fitted apart share only the shortest, and keep the rest in states."""
    shared = delayed([2, 0])
    model = replace(shared, structure={"delays": [2, 0], "parts": [{"delays": [2, 0]}, {"delays": [30, 0]}]})
    u, y, p = random_record(model)
    columns = dict(zip(model.signals.channels, np.hstack([u, y, p]).T, strict=True))
    data = {name: np.resize(column, 300) for name, column in columns.items()}
    for each, warmup in ((shared, 52), (replace(shared, structure={}), 52), (model, 80)):
        assert np.isfinite(np.array(each.plot(data).data[1].y, float)).argmax() == warmup

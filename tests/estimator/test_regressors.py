"""The regressor kernels against Kronecker products, and the paper's data equations."""

import functools
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks._studied import PLANTS
from lpvstream._core import Samples, Scaling
from lpvstream._core.run import run
from lpvstream._options import Options
from lpvstream._signals import Signals
from lpvstream._subspace import kernels, ridge
from lpvstream._subspace.design import Design
from lpvstream._subspace.predictor import Predictor
from lpvstream._subspace.ridge import Prior, Ridge, Tuning
from lpvstream._subspace.state import hankel_matrix
from lpvstream._subspace.table import Table
from lpvstream._subspace.words import Grammar, Layout
from lpvstream_services.simulated import respond

quick = settings(max_examples=40, deadline=None, derandomize=True)


def table_for(sizes, past, degree, open_loop=False, constant="", extension=0):
    dependence = Options(constant=constant).dependence(Signals.numbered(*sizes).scheduling)
    return Table(Layout(Grammar.of(sizes, dependence, open_loop, True), past, degree, extension))


def random_design(table, sizes, n=90, seed=0, gaps=(), forgetting=1.0):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(n, sum(sizes)))
    rows[list(gaps)] = np.nan
    design = Design.of(table, Samples.from_rows(Signals.numbered(*sizes), rows, forgetting))
    design.source[:, sum(sizes) :] = rng.normal(size=design.source[:, sum(sizes) :].shape)
    return design


def naive_rows(design):
    """Phi, one product at a time."""
    rows = np.zeros((len(design.source), len(design.table)))
    for t in np.flatnonzero(design.usable):
        rows[t] = [np.prod([design.source[t - lag, c] for lag, c in word]) for word in design.table.words]
    return rows


@st.composite
def designs(draw):
    sizes = draw(st.integers(0, 2)), draw(st.integers(1, 2)), draw(st.integers(0, 2))
    past, degree = draw(st.sampled_from([(1, None), (2, 2), (3, 1), (3, 0)]))
    constant = "".join(draw(st.sets(st.sampled_from("ABCDK")).map(sorted)))
    table = table_for(sizes, past, degree, draw(st.booleans()), constant, draw(st.integers(0, past - 1)))
    gaps, forgetting = draw(st.sets(st.integers(0, 39), max_size=3)), draw(st.sampled_from([1.0, 0.95]))
    return random_design(table, sizes, 40, draw(st.integers(0, 99)), gaps, forgetting)


@pytest.mark.parametrize("open_loop", [True, False])
def test_the_full_words_are_the_papers_kronecker_products(open_loop):
    sizes, past, t = (2, 1, 2), 3, 20
    design = random_design(table_for(sizes, past, None, open_loop), sizes)
    u, y, p, e = np.split(design.source, [2, 3, 5], axis=1)
    psi = np.insert(p, 0, 1, axis=1)
    mu = psi if open_loop else np.column_stack([psi, p[:, 0] ** 2, p[:, 0] * p[:, 1], p[:, 1] ** 2])
    expected = [np.kron(psi[t], u[t])]
    for lag in range(1, past + 1):
        between = functools.reduce(np.kron, [psi[t], *(mu[t - k] for k in range(1, lag))])
        noise = (e if open_loop else y)[t - lag]
        expected += [
            np.kron(between, np.kron(mu[t - lag], u[t - lag])),
            np.kron(between, np.kron(psi[t - lag], noise)),
        ]
    with_signal = [
        i for i in design.table.regressors if any(c not in (3, 4) for _, c in design.table.words[i])
    ]
    row = design.apply(np.eye(len(design.table)))[with_signal, t]
    np.testing.assert_allclose(np.sort(row), np.sort(np.concatenate(expected)), atol=1e-12)


@quick
@given(designs())
def test_the_words_are_counted_right_and_none_repeats(design):
    table = design.table
    assert table.layout.size == len(table.regressors) == len(set(table.regressors))
    assert table.layout.degree is None or table.degrees[table.regressors].max() <= table.layout.degree


@quick
@given(designs())
def test_gram_and_products_equal_their_naive_twins(design):
    rows, rng = naive_rows(design), np.random.default_rng(0)
    np.testing.assert_allclose(design.gram, rows.T * design.weights @ rows, atol=1e-8)
    by_entry, by_sample = rng.normal(size=(2, rows.shape[1])), rng.normal(size=(2, len(rows)))
    np.testing.assert_allclose(design.apply(by_entry), by_entry @ rows.T, atol=1e-9)
    np.testing.assert_allclose(design.correlate(by_sample), by_sample @ rows, atol=1e-9)


def test_the_gram_matrix_is_right_across_chunks():
    design = random_design(
        table_for((1, 1, 1), 3, 1), (1, 1, 1), n=900, gaps=[300, 301, 555], forgetting=0.99
    )
    rows = naive_rows(design)
    np.testing.assert_allclose(design.gram, rows.T * design.weights @ rows, atol=1e-9)


@quick
@given(designs())
def test_substitution_equals_building_the_regressors_from_rescaled_signals(design):
    table, rng = design.table, np.random.default_rng(1)
    gain, shift = rng.uniform(0.5, 2, (2, design.source.shape[1]))
    rescaled = Design(table, design.samples, gain * design.source + shift)
    converted = naive_rows(design) @ table.substitution(gain, shift).T
    np.testing.assert_allclose(
        converted[:, table.regressors], naive_rows(rescaled)[:, table.regressors], atol=1e-9
    )


def test_the_innovation_filter_equals_its_naive_twin():
    sizes = (1, 2, 1)
    design = random_design(table_for(sizes, 3, 2, open_loop=True, extension=1), sizes, gaps=[40])
    table, expected = design.table, design.source.copy()
    theta = np.zeros((2, len(table)))
    theta[:, table.regressors] = 0.03 * np.random.default_rng(2).normal(size=(2, len(table.regressors)))
    for t in np.flatnonzero(design.usable):
        row = [np.prod([expected[t - lag, c] for lag, c in word]) for word in table.words]
        expected[t, -2:] = np.clip(expected[t, 1:3] - theta @ row, -2, 2)
    kernels.estimate_innovations(table.plan, design.source, design.runs, theta, 1, np.full(2, 2.0))
    np.testing.assert_allclose(design.source, expected, atol=1e-12)


@pytest.mark.parametrize("open_loop", [True, False])
def test_the_data_equations_hold_with_the_true_sub_markov_parameters(open_loop):
    plant, past, future, n = PLANTS["varying"], 3, 2, 40
    rng = np.random.default_rng(0)
    u, p, e = rng.normal(size=(n, 1)), rng.uniform(-1, 1, (n, 1)), rng.normal(size=(n, 2))
    y, (A, B, C, D, K) = respond(plant, u, p, e), (list(getattr(plant, m)) for m in "ABCDK")
    if not open_loop:  # by powers of p: the extended scheduling variable is [1, p, p^2]
        A, B = (
            [X[0] - K[0] @ Y[0], X[1] - K[0] @ Y[1] - K[1] @ Y[0], -K[1] @ Y[1]] for X, Y in ((A, C), (B, D))
        )

    def at(terms, t):
        return sum(p[t, 0] ** power * term for power, term in enumerate(terms))

    x = np.zeros((n + 1, 3))
    for t in range(n):
        x[t + 1] = at(A, t) @ x[t] + at(B, t) @ u[t] + at(K, t) @ (e if open_loop else y)[t]

    def left_over(t, steps):
        """What the state `steps` ago still contributes to x_t."""
        return functools.reduce(lambda v, k: at(A, k) @ v, range(t - steps, t), x[t - steps])

    def true_coefficients(table):
        theta = np.zeros((2, len(table)))
        for i in table.regressors:
            word = table.words[i]
            for lag, column in (factor for factor in word if factor[1] != 3):
                powers = [word.count((k, 3)) for k in range(lag + 1)]
                if lag == 0:
                    theta[:, i] = D[powers[0]][:, 0]
                    continue
                entering = (
                    B[powers[-1]][:, 0] if column == 0 else K[powers[-1]][:, column - (4 if open_loop else 1)]
                )
                theta[:, i] = functools.reduce(
                    np.matmul, [C[powers[0]], *(A[k] for k in powers[1:-1]), entering]
                )
        return theta

    samples = Samples.from_rows(plant.signals, np.hstack([u, y, p]))
    source = np.hstack([u, y, p, e][: 3 + open_loop])
    design = Design(table := table_for((1, 2, 1), past, None, open_loop), samples, source)
    predicted = design.apply(true_coefficients(table)).T
    for t in range(past, n):
        np.testing.assert_allclose(y[t], predicted[t] + at(C, t) @ left_over(t, past) + e[t], atol=1e-11)

    design = Design(
        table := table_for((1, 2, 1), past, None, open_loop, extension=future - 1), samples, source
    )
    predictor = Predictor(design, Tuning(0, past, Prior(), 0, 0), true_coefficients(table))
    futures, observability = design.apply(hankel_matrix(predictor, future)).T, np.vstack([C[0], C[0] @ A[0]])
    for t in range(table.plan.depth, n):
        np.testing.assert_allclose(futures[t], observability @ (x[t] - left_over(t, past)), atol=1e-11)


@pytest.mark.parametrize(
    ("degree", "open_loop", "state_only"), list(itertools.product([None, 2], [False, True], [False, True]))
)
def test_the_kernel_form_equals_the_primal_and_a_plain_solve(degree, open_loop, state_only, monkeypatch):
    sizes = (1, 2, 1)
    design = random_design(
        table_for(sizes, 2, degree, open_loop, extension=1), sizes, 200, gaps=[70], forgetting=0.995
    )
    results = []
    for dual in (False, True):
        monkeypatch.setattr(ridge, "uses_kernel_form", lambda *_, dual=dual: dual)
        regression = Ridge(design, 2, Prior(0.3, 0.6), state_only)
        results.append((regression.tune(), regression.solve(0.7), regression.solve(0.7, design.samples.u.T)))
        assert regression.dual == dual
    (tuning, theta, other), (kernel_tuning, *kernel_solutions) = results
    np.testing.assert_allclose(np.vstack(kernel_solutions), np.vstack([theta, other]), atol=1e-8)
    assert (kernel_tuning.score, kernel_tuning.penalty) == pytest.approx(
        (tuning.score, tuning.penalty), rel=1e-5
    )
    rows = naive_rows(design)[:, regression.columns]
    normal = rows.T * design.weights @ rows + 0.7 * np.diag(1 / regression.variance)
    expected = np.linalg.solve(normal, rows.T * design.weights @ design.samples.y)
    np.testing.assert_allclose(theta[:, regression.columns], expected.T, atol=1e-8)


def test_scaling_a_system_changes_only_its_units():
    plant, rng = PLANTS["varying"], np.random.default_rng(0)
    samples = Samples.from_rows(plant.signals, rng.uniform(-1, 1, (50, 4)))
    scaling = Scaling(rng.normal(size=4), rng.uniform(0.1, 10, 4))
    standard = run(scaling.to_standard(plant._system), samples.scaled(scaling))
    np.testing.assert_allclose(
        standard * scaling.scale[1:3] + scaling.centre[1:3], run(plant._system, samples)
    )

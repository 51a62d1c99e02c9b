"""The parts of learning, each against a slow and obvious twin."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy import signal

from lpvstream._analysis.crossvalidation import held_out_loss
from lpvstream._analysis.fit import Fit
from lpvstream._analysis.residuals import sensor_noise
from lpvstream._core import Samples, Structure, System
from lpvstream._core.problem import Problem
from lpvstream._options import Options
from lpvstream._refine.optimise import damped_step, refine
from lpvstream._select.dataset import Dataset
from lpvstream._select.functions import Dictionary, Function
from lpvstream._select.learned import Learned
from lpvstream._select.offers import best_offers
from lpvstream._select.problems import Problems
from lpvstream._select.shapes import ShapedFit
from lpvstream._signals import Signals


def first_order(problem, terms=(), offsets="varying"):
    system = System.zeros(1, *problem.samples.signals.sizes)
    system["A"][0], system["B"][0], system["C"][0] = 0.5, 0.5, 1
    return Fit.start(problem, system, Structure(frozenset({("A", 0), ("B", 0), ("C", 0), *terms}), offsets))


def free_run_on(text, u, y, rests_at=()):
    signals = Signals(["u"], ["y"], [text])
    samples = Samples.from_rows(signals, signals.rows(np.c_[u, y])).delayed((0,), rests_at)
    return Problem(samples, "simulation", samples.weights)


def curved(seed=0, n=600):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, n // 5), 5)
    return u, signal.lfilter([0, 0.3], [1, -0.7], np.tanh(3 * (u - 0.2))) + 0.01 * rng.normal(size=n)


def shaped(form, shape, rests_at=(), criterion="simulation"):
    u, y = curved()
    u[300] = np.nan
    given = Samples.from_rows(Signals(["u"], ["y"]), np.c_[u, y])
    function = replace(Function.given("u"), form=lambda _, at, __: form.format(*at), shape=np.array(shape))
    samples = given.lifted(Signals(["u"], ["y"], [function.text])).delayed((0,), rests_at)
    fit = refine(first_order(Problem(samples, criterion, samples.weights), [("A", 1), ("C", 1), ("K", 0)]), 2)
    return ShapedFit.of(fit, (function,), [0], given)


@pytest.mark.parametrize("criterion", ["simulation", "prediction"])
@pytest.mark.parametrize(
    ("form", "rests_at"),
    [("tanh({}*(u - {}))", ()), ("tanh({}*(u - {}))", (0,)), ("tanh({}*u + {}*y[-1])", ())],
)
def test_the_gradient_by_the_system_and_its_shapes_is_that_of_the_cost(form, rests_at, criterion):
    fit = shaped(form, [1.0, 0.1], rests_at, criterion)
    mask = fit.structure.mask(fit.system)
    normal = fit.linearise(np.argwhere(mask))
    level = fit.moved(mask, 0 * normal.gradient, normal)
    assert level.cost <= fit.cost
    normal = level.linearise(np.argwhere(mask))
    slopes = [
        (level.moved(mask, -step, normal).cost - level.moved(mask, step, normal).cost) / 4e-6
        for step in 1e-6 * np.eye(len(normal.gradient))
    ]
    np.testing.assert_allclose(normal.gradient / fit.problem.count, slopes, atol=2e-3 * np.abs(slopes).max())


def test_refinement_finds_the_numbers_inside_a_function():
    (function,) = refine(shaped("tanh({}*(u - {}))", [1.0, 0.0]), 30).functions
    np.testing.assert_allclose(function.shape, [3, 0.2], atol=0.03)


def test_a_unit_has_the_values_of_its_text():
    given = Samples.from_rows(Signals(["u"], ["y"]), np.column_stack(curved()))

    def read(text):
        return given.lifted(Signals(["u"], ["y"], [text])).p[-500:, 0]

    for unit in Dictionary(given, (2,)).units([]):
        np.testing.assert_allclose(unit.values(read), read(unit.text), atol=1e-9)


@pytest.mark.parametrize("zero", [0, 1], ids=["white", "differenced"])
def test_the_noise_of_a_sensor_is_told_from_a_misfit(zero):
    rng = np.random.default_rng(0)
    response = signal.lfilter([0.05], [1, -0.95], np.repeat(rng.uniform(-1, 1, 200), 50))
    misfit, noise = 0.5 * response**2, signal.lfilter([0.05, -0.05 * zero], 1, rng.normal(size=10_000))
    found = sensor_noise((misfit + noise)[:, None], (response + misfit + noise)[:, None], np.arange(10_000))
    assert misfit.var() > noise.var()
    assert found == pytest.approx([noise.var()], rel=0.06)


def test_a_misfit_under_a_white_input_is_not_taken_for_noise():
    u = np.random.default_rng(0).uniform(-1, 1, (2000, 1))
    assert sensor_noise(0.3 * u**2, u + 0.3 * u**2, np.arange(2000)) <= 0


def test_a_pass_over_many_functions_promises_what_a_pass_over_each_does():
    u, y = curved()
    data = Dataset.prepare(Samples.from_rows(Signals(["u"], ["y"]), np.c_[u, y]), Options(), np.zeros(0))
    old = Learned.start(data, (), refine(first_order(Problems(data, 600).problem("simulation", (0,))), 30))
    offers = best_offers(old, islice(Dictionary(data.centred, (0,)).simple(), 20))
    assert {bool(offer.matrices) for offer in offers} == {False, True}
    for offer in offers:
        alone = old.with_functions(offer.function).with_terms((m, 1) for m in offer.matrices).fit
        normal = alone.linearise(np.argwhere(alone.structure.mask(alone.system)))
        share = normal.gradient @ damped_step(normal) / alone.problem.count
        assert offer.gain == pytest.approx(-np.log(1 - share), rel=0.01)


def test_a_function_that_only_stronger_inputs_would_show_is_dear():
    u, y = curved()
    usual, hidden = (
        held_out_loss(refine(first_order(free_run_on(text, u, y)), 30), 8)
        for text in ("u**2", "u**2 + 1000*max(u - 1.05, 0)")
    )
    assert hidden > usual + 1  # on this record the two are the same function


@pytest.mark.parametrize(("softening", "runs_away"), [(0.04, False), (0.05, True)])
def test_a_refinement_stops_before_it_makes_a_model_run_away_on_stronger_inputs(softening, runs_away):
    u, y = np.random.default_rng(0).uniform(-1, 1, 1500), np.zeros(1500)
    for k in range(1, 1500):
        y[k] = (0.5 + softening * y[k - 1] ** 2) * y[k - 1] + u[k - 1]
    start = first_order(free_run_on("y[-1]**2", u, y), [("A", 1)], "none")
    unguarded, guarded = refine(start, 30, only=start.structure.mask(start.system)), refine(start, 30)
    assert (unguarded.fragility > 1) == runs_away
    assert guarded.fragility < 1
    assert (guarded.cost == unguarded.cost) != runs_away

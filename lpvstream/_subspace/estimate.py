"""The subspace stages in a row: from samples to a system of any order."""

from dataclasses import dataclass, replace
from typing import Any

from lpvstream._analysis.residuals import follows_inputs
from lpvstream._core import Samples, Structure, System
from lpvstream._core.lazy import cached_property
from lpvstream._options import OPEN_LOOP_METHODS, Options
from lpvstream._subspace.design import Design
from lpvstream._subspace.layouts import (
    layouts_to_try,
    longest_future,
    method_of,
    shortest_future,
    shortest_past,
)
from lpvstream._subspace.matrices import regress_matrices
from lpvstream._subspace.predictor import Predictor, fit_predictor, pseudo_linear_regression
from lpvstream._subspace.state import WEIGHTINGS, Futures, Realization
from lpvstream._subspace.table import table_of

SETTINGS = ("past", "future", "log_likelihood", "degree")  # the keys of `Estimate.settings`


@dataclass(frozen=True, eq=False)
class Estimate:
    """A subspace estimate in the units of its samples, with the predictor and the SVD that gave it."""

    order: int
    structure: Structure
    predictor: Predictor
    realization: Realization

    @cached_property
    def system(self) -> System:
        """The offsets are always estimated: the state is centred, so its zero is not the plant's."""
        design, structure = self.predictor.design, replace(self.structure, offsets="varying")
        return regress_matrices(
            design.samples, self.realization.states(self.order), design.weights, structure
        )

    @property
    def future(self) -> int:
        return len(self.realization.singular_values) // len(self.predictor.coefficients)

    def settings(self) -> dict[str, Any]:
        degree = self.predictor.design.table.layout.degree
        settings: dict[str, Any] = {"past": self.predictor.tuning.past, "future": self.future}
        if self.realization.futures.weighting.canonical:
            settings["log_likelihood"] = self.realization.log_likelihood(self.order)
        return {**settings, "degree": "full" if degree is None else degree}


@dataclass(frozen=True, eq=False)
class Subspace:
    """One predictor, and the systems that can be realized from it."""

    predictor: Predictor
    options: Options

    @cached_property
    def futures(self) -> Futures:
        longest = longest_future(self.options, len(self.predictor.coefficients), self.predictor.tuning.past)
        return Futures(self.predictor, WEIGHTINGS[method_of(self.options)], longest)

    @property
    def highest_order(self) -> int:
        return self.futures.longest * len(self.predictor.coefficients)

    def order(self) -> int:
        return self.futures.realize(self.futures.longest).order(self.options.order_criterion)

    def estimates(self, order: int, structure: Structure) -> list[Estimate]:
        """With a short and a long future window: which is better depends on the plant and the noise."""
        longest, least = self.futures.longest, shortest_future(order, len(self.predictor.coefficients))
        windows = {longest} if self.options.future else {min(least + 1, longest), longest}
        return [self.estimate(order, future, structure) for future in sorted(windows) if least <= future]

    def estimate(self, order: int, future: int, structure: Structure) -> Estimate:
        return Estimate(order, structure, self.predictor, self.futures.realize(future))


def find_subspaces(samples: Samples, options: Options, streamed: Design | None = None) -> list[Subspace]:
    """A predictor for each layout worth trying, the best first.

    GCV chooses the degree. Among the past windows of that degree, the state's own prediction decides.
    """
    shortest = shortest_past(options, len(samples.signals.outputs))
    predictors: list[Predictor] = []
    for layout in layouts_to_try(samples.signals, options, samples.age):
        rival = predictors[0].tuning if predictors else None
        if rival and layout.degree == predictors[0].design.table.layout.degree:
            if _misses_old_inputs(predictors[0]):
                rival = rival._replace(prior=rival.prior._replace(per_lag=1.0))
            elif not _may_need_longer_past(predictors[0]):
                continue
        table = table_of(layout)
        design = streamed if streamed and streamed.table.layout == layout else Design.of(table, samples)
        predictors.append(fit_predictor(design, shortest, rival))
    predictors.sort(key=lambda predictor: predictor.tuning.score)
    degree = predictors[0].design.table.layout.degree
    best = min((p for p in predictors if p.design.table.layout.degree == degree), key=Predictor.state_score)
    predictors.sort(key=lambda predictor: predictor is not best)
    if options.method in OPEN_LOOP_METHODS:
        predictors = [pseudo_linear_regression(predictors[0])]
    return [Subspace(predictor, options) for predictor in predictors]


def _may_need_longer_past(predictor: Predictor) -> bool:
    """It fills its past window, and its coefficients decay slowly or the state leaves out too much.

    Doubling the window would add about freedom / N to log GCV, so a smaller loss is not worth that.
    """
    design, tuning = predictor.design, predictor.tuning
    if tuning.past < design.table.layout.past:
        return False
    return (
        tuning.prior.per_lag >= 0.5 or predictor.state_score() - tuning.score > tuning.freedom / design.count
    )


def _misses_old_inputs(predictor: Predictor) -> bool:
    """Whether the residuals still correlate with past inputs, as with a dead time beyond the window."""
    return follows_inputs(predictor.residuals().T, predictor.design.samples.u)

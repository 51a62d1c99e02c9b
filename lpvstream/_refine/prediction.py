"""The search for the most likely model: order by BIC on refined models, then structure."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._core import Structure, System
from .._options import Options
from .optimise import Fit, refine
from .problem import VARIANCE_FLOOR, Problem
from .pruning import prune
from .starts import grown, reduced, running
from .validation import carried_over

HIGHEST_ORDER = 20
_STEPS, _FINAL_STEPS = 25, 60
_PATIENCE = 2  # orders without a gain; one more state seldom helps where a complex pair is missing
_LEAST_GAIN = 0.01  # in V, times the order: on real data BIC alone keeps adding states
_BRINK, _SAFE_SLOWEST = 0.98, 50.0
_BRINK_PRICE = 0.3  # in V, per output
_SAFETY_PRICE = 30.0  # in N V
_MOST_CLIMBED = 16_000  # samples; one more state is then tried on all

Starts = Callable[[int], list[System]]


@dataclass(frozen=True, eq=False)
class PredictionSearch:
    """starts(order) gives the subspace estimates of that order, in the units of the problem's samples."""

    problem: Problem
    starts: Starts
    structure: Structure
    options: Options
    offsets_are_open: bool
    progress: Callable[[str], None]

    def run(self) -> Fit:
        fit = self._search()
        if not fit.runs or fit.frozen_radius < 1:
            return fit
        # A predictor with unstable frozen poles may diverge where the next record lingers.
        limited = replace(self, problem=replace(self.problem, slowest=_SAFE_SLOWEST))
        if fit.growth > _BRINK:
            # Where the likeliest predictor is unstable, refinement ends on the brink, in a rough landscape.
            safe = limited._search()
            return safe if safe.runs and safe.cost < fit.cost + _BRINK_PRICE * fit.system.n_outputs else fit
        affordable = fit.cost + _SAFETY_PRICE / self.problem.count
        if varying := fit.structure.terms_of("K") - {("K", 0)}:
            safe = refine(running(self.problem, fit.system, fit.structure.without(varying)), _STEPS)
            if safe.runs and safe.cost < affordable and safe.frozen_radius < 1:
                return self._pruned(safe)
        safe = refine(replace(fit, problem=limited.problem), _FINAL_STEPS, to_beat=affordable)
        return safe if safe.runs and safe.cost < affordable else fit

    def _search(self) -> Fit:
        if self.options.order:
            return self._pruned(self._given_order(self.options.order))
        part = self.problem.samples.where(self.problem.samples.stretches(_MOST_CLIMBED))
        climbed = replace(self, problem=replace(self.problem, samples=part, weights=part.weights))._climb()
        fit = self._pruned(carried_over(climbed, self.problem))
        # A state costs less now that it comes with fewer parameters.
        while fit.system.order < HIGHEST_ORDER and not noise_free(fit):
            larger = self._at(fit.system.order + 1, fit.structure, fit, fit)
            if not self.prefers(larger, fit):
                break
            fit = self._pruned(refine(running(self.problem, larger.system, self.structure), _STEPS))
        return fit

    def prefers(self, fit: Fit, other: Fit) -> bool:
        return fit.runs and fit.cost < self._cost_to_beat(other, fit)

    def _cost_to_beat(self, rival: Fit, fit: Fit) -> float:
        return cost_to_beat(rival, fit, self.options.order_criterion)

    def _climb(self) -> Fit:
        best = last = self._at(1, self.structure, None, None)
        while last.system.order < min(best.system.order + _PATIENCE, HIGHEST_ORDER) and not noise_free(best):
            last = self._at(last.system.order + 1, self.structure, last, best)
            if self.prefers(last, best):
                best = last
        # A spare state often opens a way round a local minimum, and is then not needed.
        while best.system.order > 1:
            smaller = reduced(best)
            smaller = refine(smaller, _STEPS, to_beat=self._cost_to_beat(best, smaller))
            if not self.prefers(smaller, best):
                break
            best = smaller
        return best

    def _given_order(self, order: int) -> Fit:
        self.progress(f"Refining order {order}")
        starts = sorted(self._starts(order, self.structure), key=lambda fit: fit.cost)
        best = refine(starts[0], _FINAL_STEPS)
        for start in starts[1:]:
            best = min(best, refine(start, _STEPS, to_beat=best.cost), key=lambda fit: fit.cost)
        return best

    def _at(self, order: int, structure: Structure, smaller: Fit | None, rival: Fit | None) -> Fit:
        self.progress(f"Refining order {order} on prediction error")
        starts = sorted(self._starts(order, structure), key=lambda fit: fit.cost)[:1]
        limit = self._cost_to_beat(rival, starts[0]) if rival and starts else np.inf
        fits = [refine(start, _STEPS, to_beat=limit) for start in starts]
        if smaller and not (fits and fits[0].cost < smaller.cost):
            start = grown(smaller)
            fits.append(refine(start, _STEPS, to_beat=self._cost_to_beat(rival or smaller, start)))
        return min(fits, key=lambda fit: fit.cost)

    def _starts(self, order: int, structure: Structure) -> list[Fit]:
        return [running(self.problem, system, structure) for system in self.starts(order)]

    def _pruned(self, fit: Fit) -> Fit:
        self.progress("Choosing which matrices vary")
        return prune(refine(fit, _FINAL_STEPS), self.offsets_are_open)


def noise_free(fit: Fit) -> bool:
    return bool(fit.covariance.diagonal().max() < 100 * VARIANCE_FLOOR)


def cost_to_beat(rival: Fit, fit: Fit, criterion: str | None) -> float:
    """The cost below which a model of the size of `fit` is preferred to `rival`, by BIC unless "aic"."""
    count = fit.problem.count
    extra_states = fit.system.order - rival.system.order
    extra = fit.n_parameters - rival.n_parameters + extra_states * len(fit.initial)
    penalty = extra * (2.0 if criterion == "aic" else np.log(count)) / count
    return rival.cost - max(
        penalty, _LEAST_GAIN * extra_states * max(fit.system.order, rival.system.order), key=abs
    )

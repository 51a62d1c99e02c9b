"""Scheduling functions as further moves of the search, one at a time and from a low order.

The held-out samples have no weight in any of this.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._analysis.stress import RISK
from lpvstream._core.cores import on_all_cores
from lpvstream._refine.optimise import HOPE, refine
from lpvstream._refine.starts import reduced, running, start_on
from lpvstream._select import moves, score, search
from lpvstream._select.dataset import Dataset
from lpvstream._select.functions import UNIT_PRICE, Dictionary, Function
from lpvstream._select.learned import FUNCTION_PRICE, Learned
from lpvstream._select.offers import Offer, best_offers
from lpvstream._select.problems import MOST_SEARCHED, STEPS, Problems
from lpvstream._select.search import Part, Progress
from lpvstream._signals import Signals

_MOST_FUNCTIONS = 6
_MOST_SAMPLES = 8000  # on which functions are compared
_FIRST_STEPS = 9
_GREAT_GAIN = 0.6  # in V. After less, tanh units and further states are tried
_ROUNDING = 1e-3  # of a function's standard deviation


class Learner:
    def __init__(self, data: Dataset, predictor: Fit, progress: Progress) -> None:
        self._data, self._progress = data, progress
        self._dictionary = Dictionary(data.centred, predictor.problem.samples.delays)
        self._part = replace(data, centred=data.centred.where(data.thinned(_MOST_SAMPLES)))

    def first(self, fit: Fit) -> Learned:
        """At the lowest order that is about as good: further states may only take up the nonlinearity."""
        functions = tuple(map(Function.given, self._data.samples.signals.scheduling))
        given = Learned.start(self._part, functions, fit)
        terms = (term for term in given.problems.data.structure.terms if term[0] != "K")
        fit = best = refine(given.with_terms(terms).fit, STEPS)
        while fit.plant.order > 1 and not (
            self._data.options.order or fit.structure.ramps or fit.cost == np.inf
        ):
            smaller = refine(reduced(fit), STEPS)
            if not smaller.cost < best.cost + RISK * fit.system.n_outputs:
                break
            fit = smaller
        return replace(given, fit=fit)

    def grown(self, best: Learned) -> Learned:
        """With more functions for as long as one earns its price, and the states that suit them."""
        most, rival, settled = len(best.functions) + _MOST_FUNCTIONS, best, set[Learned]()

        def is_full(new: Learned) -> bool:
            return len(new.functions) == most or moves.is_too_large(new.fit)

        def suited(new: Learned) -> Learned:
            """With the start, the shapes and the states that suit its newest function."""
            if new is not best:
                # The misfit that the function has removed may have hidden how the record starts.
                new = self._climbed(new, [moves.other_start]).polished(STEPS // 2)
            # While functions gain greatly, states would only take up what the next one explains.
            if new not in settled and (is_full(new) or not _gains_greatly(new, best)):
                climbed = self._climbed(new, moves.BESIDE_FUNCTIONS)
                settled.add(new := climbed if climbed.fit is new.fit else climbed.polished(STEPS // 2))
            return new

        while True:
            self._progress(f"Learning scheduling function {len(best.functions) + 1}")
            tries = [simple := self._with_one_of(best, self._dictionary.simple(), rival)]
            # A unit can take up the next few functions badly, so a great gain yields only to another.
            margin = _GREAT_GAIN * _gains_greatly(simple, best)
            can_pay = simple.fit.above_noise > margin + UNIT_PRICE * FUNCTION_PRICE
            if can_pay and (simple.risk > best.risk or not margin):
                tries.append(self._with_one_of(best, self._dictionary.units(best.functions), simple, margin))
            # A unit of past inputs can stand in for a missing lag, so each gets its states first.
            new = min(map(suited, dict.fromkeys(tries)), key=lambda each: each.score)
            if not new.score < best.score - best.unit_price / 10:
                return best
            if is_full(new):
                return new
            # A function of earlier samples can stand in for a lag, so the next must beat one more state.
            lags = islice(moves.more_states(new.problems, new.fit), int(_gains_greatly(new, best)))
            rival = min([new, *(replace(new, fit=fit) for fit in lags)], key=lambda each: each.score)
            best = new

    def on_simulation_error(self, learned: Learned) -> Learned:
        problem = replace((fit := learned.fit).problem, criterion="simulation", slowest=None)
        return replace(learned, fit=start_on(problem, fit.system, fit.structure)).refined(STEPS)

    def on_prediction_error(self, learned: Learned) -> Learned:
        """With the disturbance that its functions leave."""
        problems, fit, samples = learned.problems, learned.fit, learned.fit.problem.samples
        if not fit.problem.measured:
            structure = replace(fit.structure, terms=fit.structure.terms | {("K", 0)})
            problem = problems.problem("prediction", samples.delays, samples.rests_at)
            fit = refine(running(problem, fit.system, structure), STEPS)
        return self._climbed(replace(learned, fit=fit), [moves.other_disturbance])

    def finished(self, learned: Learned) -> Part:
        """On all samples but the held-out ones, without the functions and terms that it does not need."""
        learned = learned.polished(STEPS)
        for i in reversed(range(len(learned.functions))):
            before, function, after = learned.functions[:i], learned.functions[i], learned.functions[i + 1 :]
            for less in [*([each] for each in function.one_sided), []]:
                rest = learned.with_functions(*before, *less, *after)
                smaller = refine(rest.fit, STEPS, to_beat=learned.fit.cost + 4 * FUNCTION_PRICE)
                learned = min(replace(rest, fit=smaller), learned, key=lambda each: each.score)
        data = self._data.lifted([self._rounded(function).text for function in learned.functions])
        problems = Problems(data, MOST_SEARCHED, warm=True, blind=True)
        start = moves.rescheduled(learned.fit, problems.like(learned.fit.problem), data, extend=False)
        fit = search.simplified(problems, start, self._progress)
        if not (fit.problem.measured or data.samples.signals.self_scheduled) and data.options.refine is True:
            # With its functions the plant may be in the model set, and what is left may be a disturbance.
            predictor = self.on_prediction_error(replace(learned, problems=problems, fit=fit)).fit
            if predictor.white:
                predictor = search.simplified(problems, predictor, self._progress)
                fit = fit if predictor.free_run.fragility > fit.fragility else predictor
        return Part(problems, fit)

    def _climbed(self, learned: Learned, using: Sequence[moves.Move]) -> Learned:
        return replace(learned, fit=search.climb(learned.problems, learned.fit, self._progress, using))

    def _with_one_of(
        self, old: Learned, candidates: Iterable[Function], rival: Learned, margin: float = 0
    ) -> Learned:
        """`old` with the best of them, or `rival` unless it is beaten by `margin`."""

        def tried(offer: Offer) -> Learned:
            start = offer.start(old)
            # The rival may owe its low cost to many parameters, which its score has seen through.
            as_old = rival.score - (old.score - old.price - old.fit.cost)
            as_rival = score.cost_to_beat(start.fit, rival.fit, self._data.options) + rival.price
            goal = max(as_old, as_rival) - start.price - margin
            if start.fit.cost - HOPE * offer.gain > goal:
                return rival
            end = start.refined(_FIRST_STEPS, goal, first=len(old.functions))
            return end if end.fit.cost < goal and end.score < rival.score - margin else rival

        offers = best_offers(old, candidates)
        for k in range(0, len(offers), 2):  # the first show what the others must reach
            new = min(on_all_cores(tried, offers[k : k + 2]), key=lambda each: each.score)
            rival, margin = new, margin * (new is rival)
        return rival

    def _rounded(self, function: Function) -> Function:
        """With as few digits as leave its values as they are."""
        given = self._part.centred.signals

        def values(f: Function) -> np.ndarray:
            return self._part.centred.lifted(Signals(given.inputs, given.outputs, [f.text])).p

        exact = values(function)
        for digits in range(3, function.digits):
            rounded = values(short := replace(function, digits=digits))
            if rounded.shape == exact.shape and np.std(rounded - exact) < _ROUNDING * exact.std():
                return short
        return function


def _gains_greatly(new: Learned, old: Learned) -> bool:
    return new.score < old.score - _GREAT_GAIN

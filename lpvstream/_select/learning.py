"""Scheduling functions as further moves of the search, one at a time and from a low order.

A score test at the present fit ranks the candidates: each as one further input, through the offsets, and as
a factor of every matrix. The best few are refined together with the parameters inside them, and the score
decides. The held-out samples have no weight in any of this.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core.cores import on_all_cores
from lpvstream._core.problem import Problem
from lpvstream._errors import LpvstreamError
from lpvstream._refine.optimise import HOPE, damped_step, refine
from lpvstream._refine.shapes import ShapedFit
from lpvstream._refine.starts import reduced, running, start_on
from lpvstream._select import doubts, feedback, moves, score, search
from lpvstream._select.candidate import Origin
from lpvstream._select.dataset import Dataset
from lpvstream._select.functions import Dictionary, Function
from lpvstream._select.problems import MOST_CLIMBED, MOST_SEARCHED, STEPS, Problems
from lpvstream._select.search import Part, Progress
from lpvstream._signals import Signals

FUNCTION_PRICE = 0.05  # in V: the best of many functions gains a little
_MOST_FUNCTIONS = 6
_MOST_SAMPLES = 8000  # on which functions are compared
_TESTED_TERMS = 200
_REFINED, _FIRST_STEPS = 3, 6  # of the candidates of each kind
_GREAT_GAIN = 0.6  # in V. After less, tanh units and further states are tried
_RISKS = {"measured": 0, "input": 0.5, "output": 1}  # of a function that varies matrices, by what it reads
_ROUNDING = 1e-3  # of a function's standard deviation
_BADLY_OFF = 0.15  # of an output's variance: such a free run is no guide to the functions


@dataclass(frozen=True, eq=False)
class _Learned:
    functions: tuple[Function, ...]
    problems: Problems
    fit: Fit

    @property
    def score(self) -> float:
        return self.problems.score(self.fit) + self.price

    @property
    def price(self) -> float:
        """Matrices that vary with an input or an output fail on larger swings, as this record cannot show."""
        varying = {self.functions[i - 1] for _, i in self.fit.structure.terms if i}
        risks = sum(_RISKS[function.signal.kind] for function in varying)
        return sum(function.price for function in self.functions) * self.unit_price + score.RISK * risks

    @property
    def unit_price(self) -> float:
        """Where only noise is left, a function can gain by chance alone."""
        by_chance = 2 * score.STATE / self.fit.problem.count
        return (
            min(by_chance, FUNCTION_PRICE) if self.fit.problem.measured and self.fit.white else FUNCTION_PRICE
        )


class _Offer(NamedTuple):
    function: Function
    terms: str  # the matrices that vary with it
    gain: float  # in V, that one Gauss-Newton step promises


def with_functions(
    data: Dataset, predictors: list[Part], plain: list[tuple[Part, Origin]], progress: Progress
) -> list[tuple[Part, Origin]]:
    """`plain`, or a model of all outputs with learned functions if it does better on the held-out samples."""
    if all(fit.white and not (origin.nonlinear or fit.structure.disturbances) for (_, fit), origin in plain):
        return _without_idle_signals(plain)
    whole = predictors[0].problems if len(predictors) == 1 else Problems(data, MOST_CLIMBED)
    predictor = predictors[0].fit if len(predictors) == 1 else search.best_shared(whole, progress)
    learner, options = _Learner(data, predictor.problem.samples.delays, progress), data.options
    simulator = plain[0][0].fit
    must_predict = (
        options.refine == "prediction" or predictor.needs_feedback or not data.samples.signals.inputs
    )
    # A free run would have its functions take up a disturbance, which the next record does not repeat.
    is_disturbed = all(fit.problem.measured for (_, fit), _ in plain) and predictor.structure.disturbances
    by_prediction = bool(must_predict or is_disturbed)

    def is_biased(free_run: Fit, rival: Fit) -> bool:
        return options.refine is True and not data.interpolated and feedback.may_bias(free_run, rival)

    if not by_prediction and (len(plain) > 1 or simulator.problem.measured):
        by_prediction = is_biased(simulator := search.free_runner(whole, predictor, progress), predictor)
    starts = (
        [predictor] if by_prediction else [simulator] + [predictor] * (simulator.free_run_error > _BADLY_OFF)
    )
    compared = learner.on_prediction_error if by_prediction else learner.on_simulation_error
    firsts = [learner.first(start) for start in starts]
    ends = [learner.grown(first) for first in firsts]
    if ends[1:] and ends[-1].fit.white:
        # The plant is then in the model set, and the likelihood tells its own functions from a drift's.
        ends = [min(ends, key=lambda end: learner.on_prediction_error(end).score)]
    ends = list(map(compared, ends))
    is_nonlinear = len(ends[0].functions) > len(firsts[0].functions) or any(o.nonlinear for _, o in plain)
    if by_prediction and is_nonlinear and not must_predict and not (ends[0].fit.white and not ends[0].fit.structure.disturbances):
        # The nonlinearity may be all that looked like a disturbance or like feedback.
        free_runs = (
            learner.grown(learner.on_simulation_error(firsts[0])),
            learner.on_simulation_error(ends[0]),
        )
        sound = [
            each
            for each in free_runs
            if each.fit.free_run_error < ends[0].fit.free_run_error
            and each.fit.cost < predictor.cost + score.FAR_APART
            and not is_biased(each.fit, ends[0].fit)
        ]
        if sound:
            ends, by_prediction, is_disturbed = sound, False, False
        else:
            ends.append(compared(free_runs[0]))
    best = min(ends, key=lambda each: each.score)
    if not any(function.price for function in best.functions):
        return _without_idle_signals(plain)
    learned, rivals = learner.finished(best), [part for part, _ in plain]
    # Beside a disturbance even a slight curve is proved, and is worth having only if the free run shows it.
    shows = learned.fit.free_run_error < 0.9 * max(fit.free_run_error for _, fit in rivals)
    is_better = _held_out_loss([learned], by_prediction) < _held_out_loss(rivals, by_prediction)
    if not is_better or (is_disturbed and not shows):
        return plain
    origin = plain[0][1]
    notes = [note for _, each in plain for note in each.data.warnings]
    cleaned = replace(learned.problems.data, warnings=list(dict.fromkeys(notes)))
    return [(learned, replace(origin, data=cleaned, nonlinear=True, is_learned=True))]


def _without_idle_signals(plain: list[tuple[Part, Origin]]) -> list[tuple[Part, Origin]]:
    """The given expressions are only candidates, and those that no part needs go."""
    given = plain[0][0].problems.data.samples.signals.scheduling
    varying = {i for (_, fit), _ in plain for _, i in fit.structure.terms}
    kept = [text for i, text in enumerate(given, 1) if i in varying]

    def lifted(part: Part, origin: Origin) -> tuple[Part, Origin]:
        problems = Problems(origin.data.lifted(kept), MOST_SEARCHED)
        fit = moves.rescheduled(part.fit, problems.like(part.fit.problem), problems.data, extend=False)
        return Part(problems, refine(fit, STEPS)), replace(origin, data=problems.data)

    choices = [plain] if len(kept) == len(given) else [plain, [lifted(*each) for each in plain]]
    return min(choices, key=lambda parts: sum(part.score for part, _ in parts))


def _held_out_loss(parts: Sequence[Part], by_prediction: bool) -> float:
    total = 0.0
    for problems, fit in parts:
        errors = (fit.errors if by_prediction else fit.free_run_errors)[
            problems.held_out(fit.problem.samples)
        ]
        with np.errstate(all="ignore"):
            total += float(np.log(np.mean(errors**2, axis=0)).sum())
    return total if all(part.score < np.inf for part in parts) else np.inf


class _Learner:
    def __init__(self, data: Dataset, delays: tuple[int, ...], progress: Progress) -> None:
        self._data, self._progress, self._dictionary = data, progress, Dictionary(data.centred, delays)
        self._part = replace(data, centred=data.centred.where(data.thinned(_MOST_SAMPLES)))

    def first(self, fit: Fit) -> _Learned:
        """At the lowest order that is about as good: further states may only take up the nonlinearity."""
        functions = tuple(map(Function.given, self._data.samples.signals.scheduling))
        problems = self._problems(functions)
        fit = best = refine(moves.rescheduled(fit, problems.like(fit.problem), problems.data), STEPS)
        while fit.plant.order > 1 and not (
            self._data.options.order or fit.structure.ramps or fit.cost == np.inf
        ):
            smaller = refine(reduced(fit), STEPS)
            if not smaller.cost < best.cost + score.RISK * fit.system.n_outputs:
                break
            fit = smaller
        return _Learned(functions, problems, fit)

    def grown(self, best: _Learned) -> _Learned:
        """With more functions for as long as one earns its price, and the states that suit them."""
        most, is_done, rival = len(best.functions) + _MOST_FUNCTIONS, False, best
        while not is_done:
            self._progress(f"Learning scheduling function {len(best.functions) + 1}")
            tries = [simple := self._with_one_of(best, self._dictionary.simple(), rival)]
            if not simple.fit.white and not _gains_greatly(simple, best):
                # A unit of past inputs can stand in for a missing lag, so each gets its states first.
                unit = self._with_one_of(best, self._dictionary.units(), simple)
                tries += [unit] * (unit is not simple)
            new = min((self._suited(each, best, most) for each in tries), key=lambda each: each.score)
            if not new.score < best.score - best.unit_price / 10:
                break
            # A function of earlier samples can stand in for a lag, so the next must beat one more state.
            lags = islice(moves.more_states(new.problems, new.fit), int(_gains_greatly(new, best)))
            rival = min([new, *(replace(new, fit=fit) for fit in lags)], key=lambda each: each.score)
            best, is_done = new, _is_complete(new, most)
        return best

    def _suited(self, new: _Learned, old: _Learned, most: int) -> _Learned:
        """With the start, the shapes and the states that suit its newest function."""
        if new is not old:
            # The misfit that the function has removed may have hidden how the record starts.
            new = self._climbed(new, [moves.other_start])
            new = self._shaped(new, range(len(new.functions)), STEPS // 2)
        # While functions gain greatly, states would only take up what the next one explains.
        is_due = _is_complete(new, most) or not _gains_greatly(new, old)
        return self._climbed(new, moves.BESIDE_FUNCTIONS) if is_due else new

    def on_simulation_error(self, learned: _Learned) -> _Learned:
        if not (fit := learned.fit).problem.measured:
            return learned
        start = start_on(
            replace(fit.problem, criterion="simulation", slowest=None), fit.system, fit.structure
        )
        return self._shaped(replace(learned, fit=start), range(len(learned.functions)), STEPS)

    def on_prediction_error(self, learned: _Learned) -> _Learned:
        """With the disturbance that its functions leave."""
        problems, fit, samples = learned.problems, learned.fit, learned.fit.problem.samples
        if not fit.problem.measured:
            structure = replace(fit.structure, terms=fit.structure.terms | {("K", 0)})
            problem = problems.problem("prediction", samples.delays, samples.rests_at)
            fit = refine(running(problem, fit.system, structure), STEPS)
        return self._climbed(replace(learned, fit=fit), [moves.other_disturbance])

    def finished(self, learned: _Learned) -> Part:
        """On all samples but the held-out ones, without the functions and terms that it does not need."""
        learned = self._shaped(learned, range(len(learned.functions)), STEPS)
        for i in reversed(range(len(learned.functions))):
            rest = self._with_functions(learned.fit, learned.functions[:i] + learned.functions[i + 1 :])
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

    def _climbed(self, learned: _Learned, using: Sequence[moves.Move]) -> _Learned:
        return replace(learned, fit=search.climb(learned.problems, learned.fit, self._progress, using))

    def _problems(self, functions: Sequence[Function]) -> Problems:
        return Problems(
            self._part.lifted([f.text for f in functions]), 2 * _MOST_SAMPLES, warm=True, blind=True
        )

    def _with_functions(self, fit: Fit, functions: tuple[Function, ...]) -> _Learned:
        """`fit` as a start on these, where only those that it had already vary any matrix."""
        problems = self._problems(functions)
        start = moves.rescheduled(fit, problems.like(fit.problem), problems.data, extend=False)
        return _Learned(functions, problems, start)

    def _with_one_of(self, old: _Learned, candidates: Iterable[Function], rival: _Learned) -> _Learned:
        """`old` with the best of them, or `rival` if that scores better."""
        known = {function.text for function in old.functions}
        fresh = list({f.text: f for f in candidates if f.text not in known and f.is_readable}.values())
        size = max(_TESTED_TERMS // old.fit.system.theta[0].size, 1)
        batches = [fresh[k : k + size] for k in range(0, len(fresh), size)]
        offers = sorted(
            chain(*on_all_cores(lambda batch: list(self._offers(old, batch)), batches)),
            key=lambda offer: old.unit_price * (offer.function.price + bool(offer.terms)) - offer.gain,
        )
        # Further inputs are always tried, since they have few parameters. A promise leaves out what the
        # parameters inside a function will gain, so the best of each family is.
        by_family = {offer.function.family: offer for offer in reversed(offers) if not offer.terms}
        offers = [offer for k, offer in enumerate(offers) if k < _REFINED or offer in by_family.values()]

        def tried(offer: _Offer) -> _Learned:
            start = self._with_functions(old.fit, (*old.functions, offer.function.tight if offer.terms else offer.function))
            terms = start.fit.structure.terms | {(matrix, len(start.functions)) for matrix in offer.terms}
            start = replace(start, fit=start.fit.with_structure(replace(start.fit.structure, terms=terms)))
            # The rival may owe its low cost to many parameters, which its score has seen through.
            as_old = rival.score - (old.score - old.price - old.fit.cost)
            as_rival = score.cost_to_beat(start.fit, rival.fit, self._data.options) + rival.price
            goal = max(as_old, as_rival) - start.price
            if start.fit.cost - HOPE * offer.gain > goal:
                return rival
            end = self._shaped(start, [len(old.functions)], _FIRST_STEPS, goal)
            return min(rival, end, key=lambda each: each.score) if end.fit.cost < goal else rival

        for k in range(0, len(offers), 2):  # the first show what the others must reach
            rival = min([rival, *on_all_cores(tried, offers[k : k + 2])], key=lambda each: each.score)
        return rival

    def _offers(self, old: _Learned, functions: Sequence[Function]) -> Iterator[_Offer]:
        """One pass serves them all, since their terms start at zero. One that adds nothing gets none."""
        new, first = self._with_functions(old.fit, (*old.functions, *functions)), len(old.functions) + 1
        data, structure, system = new.problems.data, new.fit.structure, new.fit.system
        terms = {term for term in data.structure.terms if term[1] >= first and term[0] != "K"}
        widest = new.fit.with_structure(replace(structure, terms=structure.terms | terms))
        free = np.argwhere(mask := widest.structure.mask(system))
        if (normal := widest.linearise(free)) is None:
            return
        narrow, covariance = structure.mask(system)[mask], data.covariance[-system.n_scheduling :, -system.n_scheduling :]
        for i, function in enumerate(functions, first):
            if np.linalg.eigvalsh(covariance[np.ix_(both := [*range(first - 1), i - 1], both)])[0] < 1e-6:
                continue
            wide = (free[:, 0] < first) | (free[:, 0] == i)
            for kept, matrices in ((wide & narrow, ""), (wide, "".join(m for m, j in terms if j == i))):
                own = normal.part(kept)
                share = own.gradient @ damped_step(own) / widest.problem.count / system.n_outputs
                yield _Offer(function, matrices, -system.n_outputs * np.log(max(1 - share, 1e-3)))

    def _shaped(
        self, learned: _Learned, which: Iterable[int], steps: int, to_beat: float = np.inf
    ) -> _Learned:
        """Refined, together with the parameters inside some of its functions."""
        fit, functions = learned.fit, learned.functions
        moving = [i for i in which if len(functions[i].shape)]
        if not moving or fit.cost == np.inf:
            return replace(learned, fit=refine(fit, steps, to_beat=to_beat, hasty=True))
        samples, ends = fit.problem.samples, np.cumsum([len(functions[i].shape) for i in moving])

        def reshaped(shape: np.ndarray) -> tuple[Function, ...]:
            new = dict(zip(moving, np.split(shape, ends[:-1]), strict=True))
            return tuple(f.reshaped(new[i]) if i in new else f for i, f in enumerate(functions))

        def problem_at(shape: np.ndarray) -> Problem | None:
            try:
                signals = Signals(
                    samples.signals.inputs, samples.signals.outputs, [f.text for f in reshaped(shape)]
                )
            except LpvstreamError:
                return None
            lifted = self._part.centred.lifted(signals).as_fitted(samples.delays, samples.rests_at)
            if len(lifted) != len(samples) or not np.ptp(lifted.p, axis=0).all():
                return None
            return replace(fit.problem, samples=lifted.scaled(samples.scaling))

        # The new terms start at zero, where the function's shape has no effect yet.
        start, shape = refine(fit, 1, to_beat=-np.inf), np.concatenate([functions[i].shape for i in moving])
        start = ShapedFit(start.problem, start.system, start.structure, start.initial, shape, problem_at)
        shaped = refine(start, steps, to_beat=to_beat, hasty=True)
        if shaped.cost > to_beat:
            return learned
        return self._with_functions(shaped, reshaped(shaped.shape))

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


def _gains_greatly(new: _Learned, old: _Learned) -> bool:
    return new.score < old.score - _GREAT_GAIN


def _is_complete(learned: _Learned, most_functions: int) -> bool:
    if len(learned.functions) == most_functions or moves.is_too_large(fit := learned.fit):
        return True
    return fit.white and not (fit.structure.disturbances or doubts.is_nonlinear(fit))

"""Scheduling functions as further moves of the search, one at a time.

A score test at the present fit ranks the candidates, the best few are refined together with the
parameters inside them, and the judge decides. Simple functions come first.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpvstream._analysis.faults import as_fitted
from lpvstream._analysis.fit import Fit
from lpvstream._core.problem import Problem
from lpvstream._errors import LpvstreamError
from lpvstream._refine.optimise import damped_step, refine
from lpvstream._refine.shapes import refine_shapes
from lpvstream._select import judge, moves, policy, search
from lpvstream._select.dataset import Dataset
from lpvstream._select.functions import Dictionary, Function
from lpvstream._select.workshop import STEPS, Workshop
from lpvstream._signals import Signals

_MOST_FUNCTIONS = 6
_MOST_SAMPLES = 8000  # on which functions are compared
_REFINED, _FIRST_STEPS = 4, 8  # of the candidates in each round
_ROUNDING = 1e-3  # of a function's standard deviation


@dataclass(frozen=True, eq=False)
class _Learned:
    functions: tuple[Function, ...]
    fit: Fit


def learn(data: Dataset, fit: Fit, progress: search.Progress) -> tuple[Dataset, Fit]:
    """`data` with the scheduling that `fit` gains from, given or learned, and the fit on it."""
    student = _Student(data, fit, progress)
    best = student.first
    while len(best.functions) < len(data.samples.signals.scheduling) + _MOST_FUNCTIONS:
        if moves.is_too_large(best.fit, 1 + 1 / (1 + len(best.functions))):
            break
        progress(f"Learning scheduling function {len(best.functions) + 1}")
        if (better := student.one_more(best)) is None:
            break
        best = student.with_best_order(better)
    return student.finished(best)


def without_unused(data: Dataset, fit: Fit) -> tuple[Dataset, Fit]:
    """Without the expressions that do not earn their place, given ones too."""
    texts, given = data.samples.signals.scheduling, data.given or data
    shop = Workshop(data, len(data.samples), warm=True)
    for i in reversed(range(len(texts))):
        smaller = Workshop(given.lifted(texts[:i] + texts[i + 1 :]), len(data.samples), warm=True)
        start = moves.rescheduled(fit, smaller.like(fit.problem), smaller.data, extend=False)
        trial = refine(start, STEPS, to_beat=judge.cost_to_beat(start, fit) + policy.FUNCTION_PRICE)
        if judge.prefers(trial, fit, surcharge=policy.FUNCTION_PRICE):
            shop, fit, texts = smaller, trial, smaller.data.samples.signals.scheduling
    return shop.data, fit


class _Student:
    def __init__(self, data: Dataset, fit: Fit, progress: search.Progress) -> None:
        self._data, self._progress, self._delays = data, progress, fit.problem.samples.delays
        self._part = replace(data, centred=data.centred.where(data.centred.stretches(_MOST_SAMPLES)))
        self._dictionary = Dictionary(data.centred, self._delays)
        functions = tuple(map(Function.fixed, data.samples.signals.scheduling))
        shop = self._shop(functions)
        self.first = _Learned(
            functions, refine(moves.rescheduled(fit, shop.like(fit.problem), shop.data), STEPS)
        )

    def one_more(self, old: _Learned) -> _Learned | None:
        simple = self._best_of(old, self._dictionary.simple())
        wins = simple and judge.prefers(simple.fit, old.fit, surcharge=_price(simple, old))
        # A tanh unit is tried where a simple function leaves much, and must then win by more.
        if old.fit.white or (wins and simple and judge.gain(simple.fit, old.fit) > 2 * policy.RISK):
            return simple if wins else None
        unit = self._best_of(old, self._dictionary.units())
        rivals = [old, simple] if wins and simple else [old]
        if unit and all(judge.gain(unit.fit, rival.fit) > policy.RISK for rival in rivals):
            return (
                unit if judge.prefers(unit.fit, old.fit, surcharge=policy.RISK) else simple if wins else None
            )
        return simple if wins else None

    def with_best_order(self, learned: _Learned) -> _Learned:
        learned = self._shaped(learned, range(len(learned.functions)), STEPS // 2)
        shop = self._shop(learned.functions)
        fit = moves.rescheduled(learned.fit, shop.like(learned.fit.problem), shop.data)
        return replace(learned, fit=search.climb(shop, fit, self._progress))

    def finished(self, learned: _Learned) -> tuple[Dataset, Fit]:
        learned = self._shaped(learned, range(len(learned.functions)), STEPS)
        shop = Workshop(
            self._data.lifted([self._rounded(f).text for f in learned.functions]),
            len(self._data.samples),
            warm=True,
        )
        return shop.data, refine(
            moves.rescheduled(learned.fit, shop.like(learned.fit.problem), shop.data), STEPS
        )

    def _shop(self, functions: Sequence[Function]) -> Workshop:
        return Workshop(self._part.lifted([f.text for f in functions]), _MOST_SAMPLES * 2, warm=True)

    def _best_of(self, old: _Learned, candidates: Iterable[Function]) -> _Learned | None:
        known = {function.text for function in old.functions}
        starts = [start for f in candidates if f.text not in known and (start := self._with(old, f))]
        ranked = sorted(starts, key=lambda start: _handicap(start) - _promise(start.fit))[:_REFINED]
        tried = [self._shaped(start, [len(old.functions)], _FIRST_STEPS) for start in ranked]
        best = min(
            tried, key=lambda t: t.fit.cost + _handicap(t) + policy.RISK * t.fit.fragility, default=None
        )
        return best and self._shaped(best, range(len(best.functions)), STEPS // 2)

    def _with(self, old: _Learned, function: Function) -> _Learned | None:
        """None for a function that is not finite on every sample, or adds nothing to those there are."""
        functions = (*old.functions, function)
        try:
            shop = self._shop(functions)
        except LpvstreamError:
            return None
        n_io, samples = sum(shop.data.samples.signals.sizes[:2]), shop.data.samples
        lost = (
            len(self._part.samples) - len(samples) > samples.signals.max_delay * self._part.samples.n_segments
        )
        if lost or np.linalg.eigvalsh(shop.data.covariance[n_io:, n_io:])[0] < 1e-6:
            return None
        return _Learned(functions, moves.rescheduled(old.fit, shop.like(old.fit.problem), shop.data))

    def _shaped(self, learned: _Learned, which: Iterable[int], steps: int) -> _Learned:
        """Refined, together with the parameters inside some of its functions."""
        fit, functions = learned.fit, learned.functions
        moving = [i for i in which if len(functions[i].shape)]
        if not moving:
            return replace(learned, fit=refine(fit, steps))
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
            lifted = as_fitted(self._part.centred.lifted(signals), samples.delays)
            if len(lifted) != len(samples) or not np.ptp(lifted.p, axis=0).all():
                return None
            return replace(fit.problem, samples=lifted.scaled(samples.scaling))

        # The new terms start at zero, where the function's shape has no effect yet.
        start = np.concatenate([functions[i].shape for i in moving])
        shaped, shape = refine_shapes(refine(fit, 2), start, problem_at, steps)
        return _Learned(reshaped(shape), shaped)

    def _rounded(self, function: Function) -> Function:
        """With as few digits as leave its values as they are."""
        given = self._part.centred.signals

        def values(f: Function) -> np.ndarray:
            return self._part.centred.lifted(Signals(given.inputs, given.outputs, [f.text])).p

        exact = values(function)
        for digits in range(3, function.digits):
            short = replace(function, digits=digits)
            if (rounded := values(short)).shape == exact.shape and np.std(
                rounded - exact
            ) < _ROUNDING * exact.std():
                return short
        return function


def _price(new: _Learned, old: _Learned) -> float:
    """Outside the model set, a first function of the outputs may only take up misfit, and then run away."""
    before, after = (bool(learned.fit.problem.samples.signals.self_scheduled) for learned in (old, new))
    return policy.RISK if after and not (before or new.fit.white) else policy.FUNCTION_PRICE


def _handicap(learned: _Learned) -> float:
    """Of functions that do about as well, the newest should have few parameters and not feed back."""
    feeds_back = len(learned.functions) - 1 in learned.fit.problem.samples.signals.self_scheduled
    return policy.LEAST_GAIN * len(learned.functions[-1].shape) + policy.RISK * feeds_back


def _promise(fit: Fit) -> float:
    """The cost that one Gauss-Newton step promises to remove (a score test)."""
    normal = fit.linearise(np.argwhere(fit.structure.mask(fit.system)))
    return float(normal.gradient @ damped_step(normal)) / fit.problem.count - fit.cost if normal else -np.inf

"""A fit with learned scheduling functions: its score, and its refinement with the numbers inside them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._refine.optimise import refine
from lpvstream._select import moves, score, seeds
from lpvstream._select.dataset import Dataset
from lpvstream._select.functions import Function
from lpvstream._select.problems import STEPS, Problems
from lpvstream._select.shapes import ShapedFit

FUNCTION_PRICE = 0.05  # in V: the best of many functions gains a little


@dataclass(frozen=True, eq=False)
class Learned:
    """data: with the user's own scheduling, which the functions are made from."""

    data: Dataset
    functions: tuple[Function, ...]
    problems: Problems
    fit: Fit

    @classmethod
    def start(cls, data: Dataset, functions: tuple[Function, ...], fit: Fit) -> "Learned":
        """`fit` on these functions, of which only those that it had already vary any matrix."""
        problems = Problems(
            data.lifted([f.text for f in functions]), len(data.centred), warm=True, blind=True
        )
        return cls(
            data,
            functions,
            problems,
            moves.rescheduled(fit, problems.like(fit.problem), problems.data, extend=False),
        )

    def with_functions(self, *functions: Function) -> "Learned":
        return self.start(self.data, functions, self.fit)

    def with_terms(self, terms: Iterable[tuple[str, int]]) -> "Learned":
        structure = replace(self.fit.structure, terms=self.fit.structure.terms.union(terms))
        return replace(self, fit=self.fit.with_structure(structure))

    @property
    def has_learned(self) -> bool:
        return any(function.price for function in self.functions)

    @property
    def score(self) -> float:
        return self.problems.score(self.fit) + self.price

    @property
    def price(self) -> float:
        return sum(function.price for function in self.functions) * self.unit_price + self.risk

    @property
    def risk(self) -> float:
        return sum(self.functions[i - 1].risk for i in {i for _, i in self.fit.structure.terms if i})

    @property
    def unit_price(self) -> float:
        """Where only noise is left, a function can gain by chance alone."""
        by_chance = 2 * score.STATE / self.fit.problem.count
        return min(by_chance, FUNCTION_PRICE) if self.fit.white else FUNCTION_PRICE

    def polished(self, steps: int) -> "Learned":
        """Refined, unless that only moves a function to where the record hardly fixes it."""
        return min(self.refined(steps), self, key=lambda each: each.score)

    def refined(self, steps: int, to_beat: float = np.inf, first: int = 0) -> "Learned":
        """Together with the numbers inside its functions, from the `first` on."""
        moving = [i for i, function in enumerate(self.functions) if i >= first and len(function.shape)]
        fit = self.fit
        if moving and not fit.system.theta[-1].any():  # the newest function's shape has no effect yet
            fit = refine(fit, 1, to_beat=-np.inf)
        start = ShapedFit.of(fit, self.functions, moving, self.data.centred) if moving else fit
        if not (end := refine(start, steps, to_beat=to_beat, hasty=steps < STEPS)).cost < to_beat:
            return self
        end = seeds.off_the_brink(end)
        return (
            self.start(self.data, end.functions, end)
            if isinstance(end, ShapedFit)
            else replace(self, fit=end)
        )

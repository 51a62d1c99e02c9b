"""A model in the making: fitted once without the held-out samples, and once with them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core import Structure, System
from lpvstream._core.information import mean_and_covariance
from lpvstream._core.lazy import cached_property
from lpvstream._refine.disturbances import tidied
from lpvstream._refine.optimise import refine
from lpvstream._refine.starts import carried_over, start_on
from lpvstream._select.dataset import Dataset
from lpvstream._select.validation import Split, with_gain
from lpvstream._subspace.estimate import Estimate


@dataclass(frozen=True)
class Origin:
    """How a candidate came about, as the snapshot reports it."""

    data: Dataset  # as it was cleaned at last
    settings: dict[str, Any]  # of the subspace estimate
    singular_values: np.ndarray
    nonlinear: bool
    delay_bands: list[list[int]]
    start: str = "search"
    is_learned: bool = False

    @classmethod
    def of(cls, data: Dataset, estimate: Estimate | None, nonlinear: bool = False) -> "Origin":
        if estimate is None:
            return cls(data, {}, np.empty(0), nonlinear, [])
        return cls(data, estimate.settings(), estimate.realization.singular_values, nonlinear, [])


@dataclass(frozen=True, eq=False)
class Candidate:
    """`trial` and `final` are on prediction error, or without K on simulation error.

    gain: holds the terms of K that complete a fit on simulation error, starting from `known_gain`.
    steps: for each further refinement. 0 leaves a subspace estimate as it is.
    """

    split: Split
    trial: Fit
    final: Fit
    gain: Structure
    steps: int
    known_gain: np.ndarray | None = None
    tracking: bool = False

    @classmethod
    def refined(
        cls,
        split: Split,
        start: Fit,
        gain: Structure,
        steps: int,
        known_gain: np.ndarray | None = None,
        tracking: bool = False,
    ) -> "Candidate":
        trial = carried_over(start, split.training(start.problem))
        both, training = split.normal_equations(trial) if tracking else (None, None)
        # Near the optimum one step is enough for each, and one pass over the samples gives both steps.
        origin, trial = trial, refine(trial, steps, tracking=tracking, first=training)
        whole = carried_over(origin if both else trial, split.whole(start.problem))
        final = refine(whole, steps, tracking=tracking, first=both)
        return cls(split, trial, tidied(final, steps), gain, steps, known_gain, tracking)

    @property
    def criterion(self) -> str:
        return self.final.problem.criterion

    @cached_property
    def predictor(self) -> Fit:
        """The final system, K included, on prediction error."""
        return self._completed(self.final, self._trial_predictor.system["K"])

    @cached_property
    def held_out_errors(self) -> dict[str, np.ndarray]:
        return {
            "prediction": self.split.errors(self._trial_predictor, "prediction"),
            "simulation": self.split.errors(self.trial, "simulation"),
        }

    @property
    def state_spread(self) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            return mean_and_covariance(self.final.states)

    def time_invariant(self, known: System | None) -> "Candidate":
        """The best LTI model of the same order, for comparison. It is fitted to the training samples only."""
        trial, steps = self.trial, 20 if known is None else 1
        if not trial.system.n_scheduling:
            return self
        terms = frozenset(term for term in trial.structure.terms | self.gain.terms if not term[1])
        structure = replace(trial.structure, terms=terms, offsets="constant")
        problem = replace(trial.problem, slowest=None)
        if not (self.predictor.white or structure.disturbances or trial.diverges):
            problem = replace(problem, criterion="simulation")  # the best predictor may not simulate at all
        fit = refine(start_on(problem, known or trial.system, structure), steps)
        gain = None if known is None else known["K"]
        return replace(self, trial=fit, final=fit, gain=structure, steps=steps, known_gain=gain)

    @cached_property
    def _trial_predictor(self) -> Fit:
        return self._completed(self.trial, self.known_gain)

    def _completed(self, fit: Fit, start: np.ndarray | None) -> Fit:
        return (
            fit
            if self.criterion == "prediction"
            else with_gain(fit, self.gain, start, self.steps, self.tracking)
        )

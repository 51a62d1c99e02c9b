"""A fit whose parameters include those inside its scheduling functions, so that refinement moves them too.

A number s inside p_i has the direct term theta[i] v_t dp_i/ds, with a finite difference for the last factor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core.problem import Normal, Problem, whitener_of
from lpvstream._core.run import Trajectory, trajectory
from lpvstream._core.sums import forward_sums

_DIFFERENCE = 1e-4


@dataclass(frozen=True, eq=False)
class ShapedFit(Fit):
    """problem_at(shape) has the same samples and scaling as `problem`, or is None where it is not finite."""

    shape: np.ndarray
    problem_at: Callable[[np.ndarray], Problem | None]

    def moved(self, mask: np.ndarray, step: np.ndarray, normal: Normal, state_share: float = 1.0) -> Self:
        if not (problem := self.problem_at(shape := self.shape + step[-len(self.shape) :])):
            return self
        return replace(super().moved(mask, step, normal, state_share), problem=problem, shape=shape)

    def limit_slopes(self, free: np.ndarray) -> np.ndarray:
        return np.pad(super().limit_slopes(free), ((0, 0), (0, len(self.shape))))

    def _unlimited(self, free: np.ndarray, rough: bool) -> Normal | None:
        problem, samples, along = self.problem, self.problem.samples, self.run.trajectory
        if samples.signals.self_scheduled and not problem.measured:
            along = trajectory(self.system, samples, False, self.run.initial)
        with np.errstate(all="ignore"):
            along = along._replace(further=self._direct_terms(along))
            whitener, weights = whitener_of(self.covariance), problem.scaled_weights
            gram, own, _ = forward_sums(self.system, free, along, samples.bounds, whitener, weights)
        return problem.normal(self.run._replace(trajectory=along), free, gram, own)

    def _direct_terms(self, along: Trajectory) -> np.ndarray:
        """(numbers, samples, n + n_y)"""
        samples, signals = self.problem.samples, self.problem.samples.signals
        (u, _, p), scaling = signals.split(along.rows), samples.scaling
        leaves = dict(zip(signals.leaves, along.rows.T[sum(signals.sizes) :], strict=True))
        centre, scale = (signals.split(each)[2] for each in (scaling.centre, scaling.scale))
        v = np.column_stack([along.states, u, np.ones(len(u)), along.errors * along.predicts])
        terms = np.zeros((len(self.shape), len(v), self.system.theta.shape[1]))
        for term, step in zip(terms, _DIFFERENCE * np.eye(len(self.shape)), strict=True):
            other = (self.problem_at(self.shape + step) or self.problem).samples
            for i, expression in enumerate(other.signals.expressions):
                if expression.text != signals.scheduling[i]:
                    values = other.p[:, i]
                    if i in signals.self_scheduled:  # a free run has read its own outputs
                        values = (expression.evaluate(leaves.__getitem__) - centre[i]) / scale[i]
                    term += (values - p[:, i])[:, None] / _DIFFERENCE * (v @ self.system.theta[1 + i].T)
        return terms

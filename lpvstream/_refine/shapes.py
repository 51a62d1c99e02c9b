"""A fit whose parameters include those inside its scheduling functions, so that refinement moves them too.

The system's sensitivities are exact. Those of the few inner parameters are finite differences of the run.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core.problem import Normal, Problem, whitener_of
from lpvstream._core.run import trajectory
from lpvstream._core.sensitivities import Sensitivities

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
        """The rows are [dyhat/dtheta, dyhat/dshape, dyhat/dx_0, e], as in `Sums`."""
        problem, samples = self.problem, self.problem.samples
        n, P = self.system.order, len(free) + len(self.shape)
        along = trajectory(self.system, samples, problem.measured > 0, self.run.initial)
        sensitivities = Sensitivities(self.system, free, len(self.shape) + n + 1, samples.signals.max_delay)
        roots, whitener = np.sqrt(problem.scaled_weights)[:, None, None], whitener_of(self.covariance)
        own, gram = np.empty((samples.n_segments, n, P + n + 1)), np.zeros((P + n + 1, P + n + 1))
        with np.errstate(all="ignore"):
            others = (self.problem_at(self.shape + step) for step in _DIFFERENCE * np.eye(len(self.shape)))
            errors = [replace(self, problem=other).errors if other else self.errors for other in others]
            slopes = whitener @ (self.errors[..., None] - np.stack(errors, axis=2)) / _DIFFERENCE
            for k, (start, stop) in enumerate(pairwise(samples.bounds)):
                sensitivities.restart(np.eye(n, sensitivities.width, P))
                rows = sensitivities.along(along, start, stop, whitener)
                rows[..., len(free) : P] = slopes[start:stop]
                rows[..., P + n] = self.errors[start:stop] @ whitener.T
                rows *= roots[start:stop]
                part = ((rows := rows.reshape(-1, rows.shape[2])).T @ rows)[: P + n + 1, : P + n + 1]
                own[k], gram = part[P:-1], gram + part
        return problem.normal(self.run, free, gram, own)

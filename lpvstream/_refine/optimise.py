"""Levenberg-Marquardt on a Problem."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from .._core import Structure, System
from .._quality import residuals
from .poles import frozen_radius, slowness
from .problem import Normal, Problem, cost_of

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-11, 1e4
_SETTLED_DEVIANCE = 0.2  # in N V: far less than the parameters' own uncertainty
_SETTLED_COST = 2e-4
_FEW_STEPS = 8  # whoever allows no more is tracking, and starts near the optimum
_MOST_STALLS = 3  # one short step may only have met a limit, or woken a new state


@dataclass(frozen=True, eq=False)
class Fit:
    """A system on a problem, with an initial state for each segment."""

    problem: Problem
    system: System
    structure: Structure
    initial: np.ndarray

    @classmethod
    def start(cls, problem: Problem, system: System, structure: Structure) -> "Fit":
        """`system` cut down to `structure`, with the initial states that suit it best."""
        system = System(system.theta * structure.mask(system), system.order)
        fit = cls(problem, system, structure, np.zeros((problem.samples.n_segments, system.order)))
        # A free run from zero may diverge, but on the measured scheduling the errors are linear in x_0.
        free_run = problem.samples.signals.self_scheduled and not problem.measured
        linear = replace(problem, criterion="prediction") if free_run else problem
        if normal := linear.linearise(system, fit.initial, np.eye(system.n_outputs)):
            fit = replace(fit, initial=normal.state_steps)
        return fit.settled() if free_run else fit

    def reweighted(self, problem: Problem) -> "Fit":
        """On a problem with the same samples and criterion, so that the run need not be repeated."""
        fit = replace(self, problem=problem)
        vars(fit).update({name: vars(self)[name] for name in ("errors", "growth") if name in vars(self)})
        return fit

    @cached_property
    def errors(self) -> np.ndarray:
        return self.problem.errors(self.system, self.initial)

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.problem.covariance(self.errors)

    @cached_property
    def cost(self) -> float:
        cost = cost_of(self.covariance)
        return (
            cost + float(np.sum(self._slowness[0] ** 2)) if self.problem.slowest and cost < np.inf else cost
        )

    @property
    def at_limit(self) -> bool:
        """Whether the limit on time constants holds a pole back."""
        return bool(self.problem.slowest and self.cost < np.inf and len(self._slowness[0]))

    @property
    def frozen_radius(self) -> float:
        return frozen_radius(self.system, self.problem.frozen_points, self.problem.measured > 0)

    @cached_property
    def _slowness(self) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem
        assert problem.slowest
        return slowness(self.system, problem.frozen_points, problem.measured > 0, problem.slowest)

    @cached_property
    def growth(self) -> float:
        return self.problem.growth(self.system)

    @cached_property
    def whiteness(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return residuals.whiteness(self.errors)

    @property
    def runs(self) -> bool:
        return self.cost < np.inf and self.growth < 1

    @property
    def n_parameters(self) -> int:
        return self.structure.size(self.system)

    def linearise(self, free: np.ndarray) -> Normal | None:
        if self.cost == np.inf:
            return None
        normal = self.problem.linearise(self.system, self.initial, self.covariance, free)
        if normal is None or not self.at_limit:
            return normal
        excess, slopes = self._slowness
        slopes, count = slopes[:, *free.T], self.problem.count
        information = normal.information + count * slopes.T @ slopes
        return replace(normal, information=information, gradient=normal.gradient - count * excess @ slopes)

    def settled(self) -> "Fit":
        """With better initial states. The errors are linear in them, unless the model schedules itself."""
        normal = self.linearise(np.empty((0, 3), np.int64))
        if normal is None:
            return self
        moved = replace(self, initial=self.initial + normal.state_steps)
        return moved if moved.cost < self.cost else self

    def moved(self, mask: np.ndarray, step: np.ndarray, normal: Normal, state_share: float = 1.0) -> "Fit":
        system = self.system.copy()
        system.theta[mask] += step
        initial = self.initial + state_share * normal.state_steps - normal.state_slopes @ step
        return replace(self, system=system, initial=initial)


def refine(fit: Fit, most_steps: int, *, only: np.ndarray | None = None, to_beat: float = np.inf) -> Fit:
    """Lower the cost, and never leave the stable systems. `only` marks the entries of theta that may move.

    Gives up early where, at its present pace, the cost will not get below `to_beat`.
    """
    mask = fit.structure.mask(fit.system) if only is None else only
    free, count = np.argwhere(mask), fit.problem.count
    enough, damping, stalls = max(_SETTLED_DEVIANCE / count, _SETTLED_COST), _FIRST_DAMPING, 0
    for steps_left in range(most_steps - 1, -1, -1):
        if (normal := fit.linearise(free)) is None:
            break
        for _ in range(12):
            step = damped_step(normal, damping)
            promised = (step @ (2 * normal.gradient - normal.information @ step) + normal.state_gain) / count
            trial = fit.moved(mask, step, normal, 1 / (1 + damping))
            gained = fit.cost - trial.cost
            if gained > 0 and (trial.growth < 1 or trial.growth < fit.growth):
                break
            damping = max(10 * damping, _FIRST_DAMPING / 10)
            if promised < enough / 100 or damping > _MOST_DAMPING:
                return fit
        else:
            break
        fit, ratio = trial, gained / max(promised, 1e-300)
        # Where the quadratic model was right, what is left to gain is known without another pass.
        exact = (
            damping <= _FIRST_DAMPING
            and promised < 0.1
            and promised * max((ratio - 1) ** 2, promised) < enough
        )
        hopeless = most_steps - steps_left >= 4 and fit.cost - gained * steps_left > to_beat
        stalls = stalls + 1 if gained < enough else 0
        patience = _MOST_STALLS if most_steps > _FEW_STEPS else 1
        if exact or hopeless or stalls == patience:
            break
        damping = max(damping * (0.1 if ratio > 0.6 else 0.5 if ratio > 0.25 else 2), _LEAST_DAMPING)
    return fit


def damped_step(normal: Normal, damping: float = _FIRST_DAMPING) -> np.ndarray:
    """Damping also picks the shortest of the steps that differ only by a change of state basis."""
    diagonal = normal.information.diagonal().clip(0)
    scale = 1 / np.sqrt(diagonal + 1e-9 * diagonal.mean() + 1e-300)
    matrix = normal.information * scale * scale[:, None]
    matrix.flat[:: len(matrix) + 1] += damping
    _, solution, failed = linalg.lapack.dposv(matrix, scale * normal.gradient)
    if failed:
        return damped_step(normal, 100 * damping) if damping < _MOST_DAMPING else np.zeros(len(scale))
    return scale * solution

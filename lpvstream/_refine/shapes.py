"""Gauss-Newton steps on a system and on the parameters inside its scheduling functions together.

The system's sensitivities are exact. Those of the few inner parameters are finite differences of the run.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core.problem import Normal, Problem
from lpvstream._core.run import trajectory
from lpvstream._core.sensitivities import Sensitivities
from lpvstream._refine.optimise import damped_step

_DIFFERENCE = 1e-4
_SETTLED = 2e-3  # in the log of the error variance


def refine_shapes(
    fit: Fit, shape: np.ndarray, problem_at: Callable[[np.ndarray], Problem | None], most_steps: int
) -> tuple[Fit, np.ndarray]:
    """problem_at(shape) has the same samples and scaling as the fit's, or is None where it is not finite."""
    mask, damping = fit.structure.mask(fit.system), 1e-4
    for _ in range(most_steps):
        if (normal := _normal(fit, np.argwhere(mask), shape, problem_at)) is None:
            break
        while True:
            step, system = damped_step(normal, damping), fit.system.copy()
            system.theta[mask] += step[: mask.sum()]
            moved = shape + step[mask.sum() :]
            if problem := problem_at(moved):
                trial = replace(fit, problem=problem, system=system)
                if trial.cost < fit.cost and trial.stable:
                    break
            if (damping := 10 * damping) > 100:
                return fit, shape
        gained, fit, shape = fit.cost - trial.cost, trial.settled(), moved
        if gained < _SETTLED and damping <= 1e-4:
            break
        damping = max(damping / 10, 1e-9)
    return fit, shape


def _normal(
    fit: Fit, free: np.ndarray, shape: np.ndarray, problem_at: Callable[[np.ndarray], Problem | None]
) -> Normal | None:
    problem, samples, ny = fit.problem, fit.problem.samples, fit.system.n_outputs
    run = trajectory(fit.system, samples, problem.measured > 0, fit.run.initial)
    sensitivities = Sensitivities(fit.system, free, 0, samples.signals.max_delay)
    exact = np.empty((len(samples), ny, len(free)))
    for start, stop in zip(samples.bounds, samples.bounds[1:], strict=False):
        sensitivities.restart()
        exact[start:stop] = sensitivities.along(run, start, stop)[..., : len(free)]
    columns = np.zeros((len(samples), ny, len(shape) + 1))
    for k, change in enumerate(_DIFFERENCE * np.eye(len(shape))):
        if other := problem_at(shape + change):
            columns[..., k] = (
                fit.errors - other.run(fit.system, fit.initial, fit.at_rest).errors
            ) / _DIFFERENCE
    columns[..., -1] = fit.errors
    with np.errstate(all="ignore"):
        weights = np.sqrt(problem.count * problem.weights / problem.weights.sum())
        rows = (
            np.concatenate([exact, columns], axis=2)
            * (weights[:, None] / np.sqrt(fit.covariance.diagonal()))[..., None]
        )
        gram = (rows := rows.reshape(-1, rows.shape[2])).T @ rows
    if not np.abs(gram).max() < 1e200:
        return None
    excess, slopes = fit.limit_excess, fit.limit_slopes(free)
    gram[: len(free), : len(free)] += problem.count * slopes.T @ slopes
    gram[: len(free), -1] -= problem.count * excess @ slopes
    return Normal(gram[:-1, :-1], gram[:-1, -1], np.empty(0), np.empty(0), 0.0)

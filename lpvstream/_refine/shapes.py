"""Gauss-Newton steps on a system and on the parameters inside its scheduling functions together.

The system's sensitivities are exact. Those of the few inner parameters are finite differences of the run.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core.problem import Normal, Problem
from lpvstream._core.run import trajectory
from lpvstream._core.sensitivities import Sensitivities
from lpvstream._refine.optimise import damped_step, sturdiest

_DIFFERENCE = 1e-4
_SETTLED = 2e-3  # in the log of the error variance


def refine_shapes(
    fit: Fit, shape: np.ndarray, problem_at: Callable[[np.ndarray], Problem | None], most_steps: int,
    to_beat: float = np.inf,
) -> tuple[Fit, np.ndarray]:  # fmt: skip
    """problem_at(shape) has the same samples and scaling as the fit's, or is None where it is not finite.

    Gives up early where, at twice its present pace, the cost will not get below `to_beat`.
    """
    shapes = dict([(fit, shape), *_descent(fit, shape, problem_at, most_steps, to_beat)])
    return (best := sturdiest(shapes)), shapes[best]


def _descent(
    fit: Fit, shape: np.ndarray, problem_at: Callable[[np.ndarray], Problem | None], most_steps: int,
    to_beat: float,
) -> Iterator[tuple[Fit, np.ndarray]]:  # fmt: skip
    mask, damping = fit.structure.mask(fit.system), 1e-4
    for steps_left in reversed(range(most_steps)):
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
                return
        gained, fit, shape = fit.cost - trial.cost, trial.settled(), moved
        yield fit, shape
        if (gained < _SETTLED and damping <= 1e-4) or fit.cost - 2 * gained * steps_left > to_beat:
            break
        damping = max(damping / 10, 1e-9)


def _normal(
    fit: Fit, free: np.ndarray, shape: np.ndarray, problem_at: Callable[[np.ndarray], Problem | None]
) -> Normal | None:
    problem, samples = fit.problem, fit.problem.samples
    run = trajectory(fit.system, samples, problem.measured > 0, fit.run.initial)
    sensitivities = Sensitivities(fit.system, free, len(shape) + 1, samples.signals.max_delay)
    parts = []
    for start, stop in pairwise(samples.bounds):
        sensitivities.restart()
        parts.append(sensitivities.along(run, start, stop))
    rows, size = np.concatenate(parts) if parts[1:] else parts[0], len(free) + len(shape) + 1
    for k, change in enumerate(_DIFFERENCE * np.eye(len(shape)), len(free)):
        if other := problem_at(shape + change):
            rows[..., k] = (fit.errors - other.run(fit.system, fit.initial, fit.at_rest).errors) / _DIFFERENCE
    rows[..., size - 1] = fit.errors
    with np.errstate(all="ignore"):
        weights = problem.count * problem.weights / problem.weights.sum()
        rows *= np.sqrt(weights[:, None] / fit.covariance.diagonal())[..., None]
        gram = ((rows := rows.reshape(-1, rows.shape[2])).T @ rows)[:size, :size]
    if not np.abs(gram).max() < 1e200:
        return None
    excess, slopes = fit.limit_excess, fit.limit_slopes(free)
    gram[: len(free), : len(free)] += problem.count * slopes.T @ slopes
    gram[: len(free), -1] -= problem.count * excess @ slopes
    return Normal(gram[:-1, :-1], gram[:-1, -1], np.empty(0), np.empty(0), 0.0)

"""Levenberg-Marquardt on a Problem."""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core.blas import solve_positive
from lpvstream._core.problem import Normal

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-11, 1e4
_HIDES_ROUNDING = 1e-5  # a damping far above the errors of a pass in single precision
_SETTLED_DEVIANCE = 0.2  # in N V: far less than the parameters' own uncertainty
_SETTLED_COST, _ROUGH_COST = 2e-4, 1e-3
_MANY_PARAMETERS = 150
_FIRST_STEPS = 4  # before its pace says where a refinement will end
_PACE_LASTS = 10  # steps, at best
_MOST_STALLS = 3  # one short step may only have met a limit, or woken a new state
_LINEAR = 0.5  # a promise is a share of the variance, and up to this it is about the fall in its log
HOPE = 3.0  # further steps seldom gain so many times what one promises, unless a new state must wake

_Fit = TypeVar("_Fit", bound=Fit)


def refine(
    fit: _Fit,
    most_steps: int,
    *,
    only: np.ndarray | None = None,
    to_beat: float = np.inf,
    tracking: bool = False,
    first: Normal | None = None,
    hasty: bool = False,
) -> _Fit:
    """Lower the cost, and never leave the stable systems. `only` marks the entries of theta that may move.

    Gives up early where, at its present pace, the cost will not get below `to_beat`.
    With `tracking` the start is near the optimum, so the first short step is the last.
    first: the normal equations at the start, where they are known.
    hasty: for a first comparison. It settles sooner, and gives up where a step promises far too little.
    """
    mask, kept = fit.structure.mask(fit.system) if only is None else only, [fit]
    # Scheduling by its own inputs or outputs can make a model fragile unseen, so some of the way is kept.
    may_turn_fragile = fit.problem.samples.signals.reads_own_channels
    for k, fit in enumerate(_descent(kept[0], mask, most_steps, to_beat, tracking, first, hasty), 1):
        kept += [fit] * (may_turn_fragile and k.bit_count() == 1)
    if may_turn_fragile and only is None and fit.cost < to_beat and fit.fragility:
        return min(fit, *kept, key=lambda each: (each.diverges, each.cost + each.fragility))
    return fit


def _descent(
    fit: _Fit, mask: np.ndarray, most_steps: int, to_beat: float, tracking: bool, first: Normal | None,
    hasty: bool,
) -> Iterator[_Fit]:  # fmt: skip
    free, count = np.argwhere(mask), fit.problem.count
    # With hundreds of parameters the last steps are dear, and fit only noise.
    deviance = max(_SETTLED_DEVIANCE, (len(free) / _MANY_PARAMETERS) ** 2)
    enough, damping, stalls = (
        max(deviance / count, _ROUGH_COST if hasty else _SETTLED_COST),
        _FIRST_DAMPING,
        0,
    )
    start, curved = fit, False
    for steps_left in range(most_steps - 1, -1, -1):
        if (
            normal := first if first and fit is start else fit.linearise(free, damping >= _HIDES_ROUNDING)
        ) is None:
            break
        while True:
            step = damped_step(normal, damping)
            promised = (step @ (2 * normal.gradient - normal.information @ step) + normal.state_gain) / count
            if hasty and fit is not start and promised < _LINEAR and fit.cost - HOPE * promised > to_beat:
                return
            trial = fit.moved(mask, step, normal, 1 / (1 + damping))
            gained = fit.cost - trial.cost if trial.misfit < fit.cost else 0.0
            if gained > 0 and (trial.stable or trial.growth < fit.growth):
                break
            # A curved valley allows only a narrow range of damping, so once that is found it moves gently.
            damping, curved = max((10 if fit is start else 4) * damping, _FIRST_DAMPING / 10), True
            if not promised >= enough / 100 or damping > _MOST_DAMPING:
                return
        fit, ratio = trial, gained / max(promised, 1e-300)
        yield fit
        # Where the quadratic model was right, what is left to gain is known without another pass.
        exact = (
            damping <= _FIRST_DAMPING
            and promised < 0.1
            and promised * max((ratio - 1) ** 2, promised) < enough
        )
        if (
            most_steps - steps_left >= _FIRST_STEPS
            and fit.cost - gained * min(steps_left, _PACE_LASTS) > to_beat
        ):
            break
        stalls = stalls + 1 if gained < enough else 0
        patience = 1 if tracking else _MOST_STALLS - hasty
        if exact or stalls == patience:
            break
        relief = 0.3 if curved else 0.1
        damping = max(damping * (relief if ratio > 0.6 else 0.5 if ratio > 0.25 else 2), _LEAST_DAMPING)


def damped_step(normal: Normal, damping: float = _FIRST_DAMPING) -> np.ndarray:
    """Damping also picks the shortest of the steps that differ only by a change of state basis."""
    matrix, scale = normal.equilibrated[0].copy(), normal.equilibrated[1]
    matrix.flat[:: len(matrix) + 1] += damping
    if (solution := solve_positive(matrix, scale * normal.gradient)) is None:
        return damped_step(normal, 100 * damping) if damping < _MOST_DAMPING else np.zeros(len(scale))
    return scale * solution

"""Whether a model stays bounded on a record that goes further than its own, where it may be so by luck.

One that schedules itself is given its record's inputs made stronger, forwards and backwards, which keeps
their spectrum.
"""

import numpy as np

from lpvstream._core import Samples, System
from lpvstream._core.poles import frozen_radius
from lpvstream._core.run import run
from lpvstream._signals import Reference

_STRENGTHS = (1.25, 1.5, 2.0)
_MUST_HOLD = 30  # how many failures one at the first strength counts as
_MOST_SAMPLES = 8000
_RUNS_AWAY = 1.02  # growth per sample
_UNBOUNDED = 30.0  # standard deviations of an output


def is_unstable_nearby(plant: System, samples: Samples) -> bool:
    """A spare state can take up a misfit by a pole that moves steeply with the scheduling."""
    points = samples.dwelling_points
    return frozen_radius(plant, points + (_STRENGTHS[0] - 1) * (points - points.mean(axis=0))) > _RUNS_AWAY


def failed_runs(plant: System, samples: Samples, initial: np.ndarray) -> int:
    """On how many of these inputs the free run diverges. initial: (n,), the state at the first sample."""
    part = samples.where(np.arange(len(samples)) < _MOST_SAMPLES)
    for k, strength in enumerate(_STRENGTHS):
        for step in (-1, 1)[: 1 + (not k)]:
            if not np.abs(run(plant, _stronger(part, strength, step), 0, initial[None])).max() < _UNBOUNDED:
                return len(_STRENGTHS) - k if k else _MUST_HOLD
    return 0


def _stronger(samples: Samples, strength: float, step: int) -> Samples:
    signals, scaling = samples.signals, samples.scaling
    other = Samples(signals, samples.rows[::step].copy(), np.array([0, len(samples)]), scaling)
    other.u[:] += (strength - 1) * (other.u - other.u.mean(axis=0))

    def column(reference: Reference) -> np.ndarray:
        i = signals.inputs.index(reference.channel)
        return np.roll(other.u[:, i], reference.delay) * scaling.scale[i] + scaling.centre[i]

    with np.errstate(all="ignore"):
        for c, expression in enumerate(signals.expressions, sum(signals.sizes[:2])):
            if all(reference.channel in signals.inputs for reference in expression.references):
                values = (expression.evaluate(column) - scaling.centre[c]) / scaling.scale[c]
                other.rows[:, c] = np.where(np.isfinite(values), values, other.rows[:, c])
    for c, leaf in enumerate(signals.leaves, sum(signals.sizes)):
        if leaf.channel in signals.inputs:
            other.rows[:, c] = column(leaf)
    other.rows[: signals.max_delay] = samples.rows[: signals.max_delay]
    return other

"""Whether a model stays bounded on a record that goes further than its own, where it may be so by luck.

One that schedules itself is given its record's inputs made stronger, forwards and backwards, which keeps
their spectrum. Each run starts a little beyond an end of the outputs' range.
"""

import numpy as np

from lpvstream._core import Samples, System
from lpvstream._core.poles import frozen_radius
from lpvstream._core.run import run, trajectory
from lpvstream._signals import Reference

_STRENGTHS = (1.25, 1.5, 2.0)
_FAILURE = 0.3  # in V
_MUST_HOLD = 30  # how many failures one at the first strength counts as
_MOST_SAMPLES = 8000
_RUNS_AWAY = 1.02  # growth per sample
_WILD = 2.0  # times an output's range and its sharpest bend, made stronger too
_SETTLES = 7.0  # time constants within the record, or the run may keep its start as an integrator does
_STUCK = 0.3  # of an output's standard deviation


def fragility(plant: System, samples: Samples, states: np.ndarray, predicts: bool) -> float:
    """In V, the price of the records on which the free run would fail. states: (samples, n)."""
    if samples.signals.self_scheduled:
        return _FAILURE * _failed_runs(plant, samples, states)
    # An input can be held wherever it has been, however briefly.
    if samples.signals.reads_own_channels and frozen_radius(plant, samples.visited_points) > _RUNS_AWAY:
        return _FAILURE * _MUST_HOLD
    # A spare state can take up a misfit by a pole that moves steeply with the scheduling.
    points = samples.dwelling_points
    nearby = points + (_STRENGTHS[0] - 1) * (points - points.mean(axis=0))
    return _FAILURE * (not predicts and frozen_radius(plant, nearby) > _RUNS_AWAY)


def _failed_runs(plant: System, samples: Samples, states: np.ndarray) -> int:
    part = samples.where(np.arange(len(samples)) < _MOST_SAMPLES)
    y = part.y.T.copy()
    usual, extremes = states.mean(axis=0), {1: states[y[0].argmax()], -1: states[y[0].argmin()]}
    forgets = frozen_radius(plant, samples.dwelling_points.mean(axis=0)[None]) < 1 - _SETTLES / len(part)
    for k, strength in enumerate(_STRENGTHS):
        for step in (-1, 1)[: 1 + (not k)]:
            start = usual + strength * (extremes[step] - usual)
            outputs = run(plant, _stronger(part, strength, step), 0, start[None]).T.copy()
            if _is_wild(outputs, y, strength) or (not k and forgets and _is_stuck(outputs, y)):
                return len(_STRENGTHS) - k if k else _MUST_HOLD
    return len(_STRENGTHS) * (_echo(plant, part, states) > 1 / _STRENGTHS[0])


def _echo(plant: System, samples: Samples, states: np.ndarray) -> float:
    """The largest sum_k (-1)^k dy_t / dy_(t-k) along the record. Above 1 an output chatters if it lingers."""
    along = trajectory(plant, samples, False, states[samples.bounds[:-1]])
    assert along.leaves is not None
    output, delay = along.leaves.T
    signs = (output == np.arange(plant.n_outputs)[:, None]) * (-1.0) ** delay
    return float(np.vecdot(along.coupling[:, plant.order :], signs).max())


def _is_wild(outputs: np.ndarray, y: np.ndarray, strength: float) -> bool:
    """Whether a run goes far further than the record, or chatters, as a loop does while it is unstable."""
    low, high = y.min(axis=1, keepdims=True), y.max(axis=1, keepdims=True)
    if not np.all(np.abs(outputs - (low + high) / 2) < _WILD * strength * (high - low)):
        return True
    bend, recorded = (np.abs(np.diff(z, 2)).max(initial=0) for z in (outputs[:, y.shape[1] // 20 :], y))
    return bool(bend > _WILD * strength * recorded)


def _is_stuck(outputs: np.ndarray, y: np.ndarray) -> bool:
    """At a second equilibrium, which the record never showed. Both are (n_y, samples)."""
    middle, spread = np.median(outputs, axis=1), _STUCK * y.std(axis=1)
    is_outside = (middle < y.min(axis=1) - spread) | (middle > y.max(axis=1) + spread)
    return bool(is_outside.any() or np.all(outputs.std(axis=1) < spread))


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

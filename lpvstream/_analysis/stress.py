"""Whether a model stays bounded on a record that goes further than its own, where it may be so by luck.

One that schedules itself is given its record's inputs made stronger, forwards and backwards, which keeps
their spectrum. Each run starts a little beyond an end of the outputs' range.
"""

from itertools import product

import numpy as np

from lpvstream._analysis.residuals import correlation_time
from lpvstream._core import Samples, System
from lpvstream._core.poles import frozen_radius
from lpvstream._core.run import run, trajectory
from lpvstream._signals import Reference

RISK = 0.3
"""In V, for what no error on the record shows: a failed run on stronger inputs, or each doubling of a free
run's long time constants, which may only have taken up slow errors."""

_STRENGTHS = (1.25, 1.5, 2.0)
_MUST_HOLD = 30  # how many failures one at the first strength counts as
_MOST_SAMPLES = 8000
_RUNS_AWAY = 1.02  # growth per sample
_WILD = 2.0  # times an output's range and its sharpest bend, made stronger too
_RELEASES = 12  # from each end of an output's range
_END = 0.05  # of that range
_NEAR, _FAR = 0.03, 0.3  # the shares of the samples that count as at that end, and as far from it
_SHORTEST_RELEASE = 20  # samples


def fragility(plant: System, samples: Samples, states: np.ndarray, predicts: bool) -> float:
    """In V, the price of the records on which the free run would fail. states: (samples, n)."""
    if samples.signals.self_scheduled:
        return RISK * _failed_runs(plant, _first_part(samples), states[:_MOST_SAMPLES])
    # An input can be held wherever it has been, however briefly.
    if samples.signals.reads_own_channels and frozen_radius(plant, samples.visited_points) > _RUNS_AWAY:
        return RISK * _MUST_HOLD
    # A spare state can take up a misfit by a pole that moves steeply with the scheduling.
    return RISK * (not predicts and frozen_radius(plant, _widened(samples.dwelling_points)) > _RUNS_AWAY)


def _first_part(samples: Samples) -> Samples:
    return samples.where(np.arange(len(samples)) < _MOST_SAMPLES)


def _failed_runs(plant: System, samples: Samples, states: np.ndarray) -> int:
    y, ends = samples.y, product(range(plant.n_outputs), (1, -1))
    if any(_fails_on_release(plant, samples, states, j, sign) for j, sign in ends):
        return _MUST_HOLD
    # Feedthrough makes a model's own run bend sharply at each step, which is no chatter.
    usual_bend = max(_sharpest_bend(y), _sharpest_bend(run(plant, samples, 0, states[samples.bounds[:-1]])))
    middle, extremes = (y.min(axis=0) + y.max(axis=0)) / 2, {1: y[:, 0].argmax(), -1: y[:, 0].argmin()}
    for k, strength in enumerate(_STRENGTHS):
        for step in (-1, 1)[: 1 + (not k)]:
            start = _widened(states, strength)[[extremes[step]]]
            outputs, wild = run(plant, stronger(samples, strength, step), 0, start), _WILD * strength
            is_near = np.all(np.abs(outputs - middle) < wild * np.ptp(y, axis=0))
            if not (is_near and _sharpest_bend(outputs) <= wild * usual_bend):
                return len(_STRENGTHS) - k if k else _MUST_HOLD
    return len(_STRENGTHS) * (_echo(plant, samples, states) > 1 / _STRENGTHS[0])


def _widened(rows: np.ndarray, strength: float = _STRENGTHS[0]) -> np.ndarray:
    """With their swings about the mean times `strength`."""
    return rows + (strength - 1) * (rows - rows.mean(axis=0))


def _sharpest_bend(outputs: np.ndarray) -> float:
    """Once the start has died away. A loop chatters while it is unstable."""
    return float(np.abs(np.diff(outputs[len(outputs) // 20 :], 2, axis=0)).max(initial=0))


def _fails_on_release(plant: System, samples: Samples, states: np.ndarray, output: int, sign: int) -> bool:
    """Whether an output that is let go at one end of its range runs away, or stays when it is called back.

    Either is another equilibrium, which the record was lucky to miss. Each run begins a little beyond a
    sample at that end, and goes on with the inputs that led to another: in half of the runs, to a far one.
    """
    y, reach = sign * samples.y[:, output], samples.signals.max_delay
    span = int(min(max(correlation_time(y[:, None]), _SHORTEST_RELEASE), len(y) / 4))
    ranks = np.argsort(y[span:]) + span
    steps = np.linspace(0, len(ranks) - 1, _RELEASES)
    near = np.tile(ranks[::-1][(_NEAR * steps).astype(int)], 2)
    others = ranks[np.append(_FAR * steps, steps).astype(int)]
    times = np.hstack([near[:, None] + np.arange(reach), others[:, None] + np.arange(-span, 1)])
    bounds = np.arange(0, times.size + 1, times.shape[1])
    released = Samples(
        samples.signals, samples.rows.take(times.ravel(), 0, mode="clip"), bounds, samples.scaling
    )
    ends = run(plant, released, 0, _widened(states)[near])[bounds[1:] - 1, output]
    is_called_back = y[others] <= np.quantile(y, _FAR).clip(max=y.mean() - _END * np.ptp(y))
    limits = y.max() + np.ptp(y) * np.where(is_called_back, -_END, _WILD)
    return not np.all((sign * ends <= limits) & (sign * ends >= y.min() - _WILD * np.ptp(y)))


def _echo(plant: System, samples: Samples, states: np.ndarray) -> float:
    """The largest sum_k (-1)^k dy_t / dy_(t-k) along the record. Above 1 an output chatters if it lingers."""
    along = trajectory(plant, samples, False, states[samples.bounds[:-1]])
    assert along.leaves is not None
    output, delay = along.leaves.T
    signs = (output == np.arange(plant.n_outputs)[:, None]) * (-1.0) ** delay
    return float(np.vecdot(along.coupling[:, plant.order :], signs).max())


def stronger(samples: Samples, strength: float = _STRENGTHS[0], step: int = 1) -> Samples:
    """As one segment, with the inputs' swings times `strength`. A step of -1 reverses time."""
    samples = _first_part(samples)
    signals, scaling = samples.signals, samples.scaling
    other = Samples(signals, samples.rows[::step].copy(), np.array([0, len(samples)]), scaling)
    other.u[:] = _widened(other.u, strength)

    def column(reference: Reference) -> np.ndarray:
        i = signals.inputs.index(reference.channel)
        delay = reference.delay - (samples.delays[i] if samples.delays else 0)  # u is delayed already
        return np.roll(other.u[:, i], delay) * scaling.scale[i] + scaling.centre[i]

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

"""A model along a user's record: one-step predictions and free runs."""

from dataclasses import replace
from typing import Any

import numpy as np

from lpvstream._analysis.placement import place
from lpvstream._analysis.state import starting_states
from lpvstream._checks import whole_number
from lpvstream._core import Samples
from lpvstream._core.deadtime import lines
from lpvstream._core.run import run
from lpvstream._errors import DataError, LpvstreamError
from lpvstream._model.data import ModelData
from lpvstream._model.scheduling import as_vector, record_warnings, warn
from lpvstream._signals import Signals
from lpvstream._signals.arrays import as_columns, as_rows, sample_count
from lpvstream._signals.channels import finite_rows

_SETTLING_STEPS = 20
_FIRST_SAMPLES = 50
_FORGOTTEN = 1e-12  # of an error in the initial state
_LONGEST_STATE_FIT = 1000  # samples of a warm-up; the observer carries the state through the rest


def predict(model: ModelData, u: Any, y: Any, p: Any, initial_state: Any) -> np.ndarray:
    rows = measured_rows(model, u, y, p)
    samples = Samples.from_rows(model.signals, rows)
    samples, initial = _started(model, samples, initial_state, np.zeros(samples.n_segments, bool))
    outputs = run(model._system, samples, initial=initial)
    warn(record_warnings(model, model.signals.split(rows)[2]))
    return _with_gaps(outputs, finite_rows(rows))


def measured_rows(model: ModelData, u: Any, y: Any, p: Any) -> np.ndarray:
    if y is None:
        raise LpvstreamError("This needs the measured outputs y. Only simulate() runs without them.")
    return as_rows(model.signals, u, y, p, hold_start=True)


def simulate(model: ModelData, u: Any, p: Any, y: Any, warmup: int, initial_state: Any) -> np.ndarray:
    signals, warmup = model.signals, whole_number("warmup", warmup, 0, 10**12)
    y, n_measured = _padded_outputs(model, u, p, y, warmup)
    rows = as_rows(signals, u, y, p, hold_start=True)
    scheduling = signals.split(rows)[2]
    for i in signals.self_scheduled:
        # Failing on the padding makes no gap: the run computes this expression from its own output.
        scheduling[n_measured:, i][np.isinf(scheduling[n_measured:, i])] = 0
    usable = finite_rows(rows)
    samples = Samples.from_rows(signals, rows)
    bounds = samples.bounds
    measured = np.clip(np.count_nonzero(usable[:n_measured]) - bounds[:-1], 0, None)
    warmups = np.minimum(measured, warmup)
    warmed = warmups > 0
    warmed[:1] &= initial_state is None
    samples, initial = _started(model, samples, initial_state, warmed)
    if warmed.any():
        initial[warmed] = _warmed_states(model, samples, warmups * warmed)
    if signals.self_scheduled:
        for k in np.flatnonzero(measured == 0):
            _start_from_own_output(model, samples.rows[bounds[k] : bounds[k + 1]], initial[k])

    parts = [np.empty((0, len(model.outputs)))]
    for length in np.unique(warmups)[::-1]:  # at most three: before, in and after the segment where y ends
        first, last = np.flatnonzero(warmups == length)[[0, -1]]
        start, stop = bounds[[first, last + 1]]
        part = replace(samples, rows=samples.rows[start:stop], bounds=bounds[first : last + 2] - start)
        parts.append(run(model._system, part, length, initial[first : last + 1]))
    outputs = parts[1] if len(parts) == 2 else np.concatenate(parts)

    if signals.self_scheduled:
        scheduling[usable] = _scheduling_of_run(samples, outputs, warmups)
    warn(record_warnings(model, scheduling))
    return _with_gaps(outputs, usable)


def _padded_outputs(model: ModelData, u: Any, p: Any, y: Any, warmup: int) -> tuple[np.ndarray, int]:
    """y with zeros up to the record's length, and how many of its samples were given."""
    n_outputs = len(model.outputs)
    given = np.empty((0, n_outputs)) if y is None else as_columns("y", y, channels=n_outputs)
    n = sample_count(u, y if u is None and (p is None or not len(p)) else None, p)
    if len(given) > n:
        raise LpvstreamError(f"y has {len(given)} samples (rows) where the other signals have {n}.")
    if len(given) < min(warmup, n):
        raise LpvstreamError(f"warmup={warmup} needs as many measured samples in y, which has {len(given)}.")
    return np.pad(given, [(0, n - len(given)), (0, 0)]) if len(given) < n else given, len(given)


def _started(model: ModelData, samples: Samples, first: Any, held: np.ndarray) -> tuple[Samples, np.ndarray]:
    """The samples with their inputs as they reach the plant, and each segment's state behind the delay lines.

    first: the whole state at the first sample, or None. Other states are zero. held: the segments whose
    delay lines are filled with their first inputs instead.
    """
    n, starts = model._system.order, samples.bounds[:-1]
    whole = np.zeros(model.order) if first is None else as_vector("initial_state", first, model.order)
    states = np.zeros((samples.n_segments, n))
    states[:1] = whole[:n]
    if not (any(model._delays) and len(samples)):
        return samples, states
    rows = samples.rows.copy()
    for i, line in lines(n, model._delays):
        delay, earlier = model._delays[i], np.repeat(samples.u[starts, i] * held, np.diff(samples.bounds))
        if first is not None:
            count = min(delay, samples.bounds[1])
            earlier[:count] = whole[line][::-1][:count]
        rows[:, i] = np.where(samples.age < delay, earlier, np.roll(rows[:, i], delay))
    return replace(samples, rows=rows), states


def _warmed_states(model: ModelData, samples: Samples, warmups: np.ndarray) -> np.ndarray:
    """The starting states of the segments that have a warm-up."""
    last = np.flatnonzero(warmups)[-1]  # nothing after its warm-up is looked at
    bounds = np.append(
        samples.bounds[: last + 1], min(samples.bounds[last + 1], samples.bounds[last] + _LONGEST_STATE_FIT)
    )
    samples = replace(samples, rows=samples.rows[: bounds[-1]], bounds=bounds, origin=None)
    lengths = np.repeat(np.minimum(warmups[: last + 1], _LONGEST_STATE_FIT), np.diff(bounds))
    # Until the dead time has passed, the outputs answer inputs that were only guessed.
    dead_time = max(model._delays, default=0)
    trusted = (samples.age >= dead_time) | (lengths < 2 * dead_time)
    first = replace(samples, trusted=None if trusted.all() else trusted).where(samples.age < lengths)
    return starting_states(model._system, first, model.noise_covariance, model._state_spread)


def _fed_back(signals: Signals) -> list[tuple[int, int, int]]:
    """For each leaf that is a past output: its column in a row, the output's position, and the delay."""
    return [
        (column, signals.outputs.index(channel), delay)
        for column, (channel, delay) in enumerate(signals.leaves, sum(signals.sizes))
        if channel in signals.outputs
    ]


def _reschedule(signals: Signals, rows: np.ndarray) -> None:
    """Compute the self-scheduled expressions in `rows` anew from the leaves there."""
    leaves = dict(zip(signals.leaves, rows[:, sum(signals.sizes) :].T, strict=True))
    with np.errstate(all="ignore"):
        for i in signals.self_scheduled:
            signals.split(rows)[2][:, i] = signals.expressions[i].evaluate(leaves.__getitem__)


def _scheduling_of_run(samples: Samples, outputs: np.ndarray, warmups: np.ndarray) -> np.ndarray:
    rows = samples.rows.copy()
    running_for = samples.age - np.repeat(warmups, np.diff(samples.bounds))
    for column, output, delay in _fed_back(samples.signals):
        simulated = np.flatnonzero(running_for >= delay)
        rows[simulated, column] = outputs[simulated - delay, output]
    _reschedule(samples.signals, rows)
    p = samples.signals.split(rows)[2]
    return np.where(np.isnan(p), np.inf, p)


def _start_from_own_output(model: ModelData, rows: np.ndarray, x: np.ndarray) -> None:
    """Fill in the outputs from before a segment's `rows`, which nobody measured, with its first output.

    That output may depend on them in turn, so it is iterated from the middle of the fitted range.
    """
    own = list(model.signals.self_scheduled)
    u, _, p = model.signals.split(rows[0])
    p[own] = model.scheduling_range[own].mean(axis=1)
    for _ in range(_SETTLING_STEPS):
        first_output, previous = _advance(model, x, u, p)[1], p.copy()
        for column, output, delay in _fed_back(model.signals):
            rows[:delay, column] = first_output[output]
        _reschedule(model.signals, rows[:1])
        if not np.isfinite(p).all():
            raise LpvstreamError(
                f"The free run cannot start: {model.scheduling[np.argmin(np.isfinite(p))]!r} is not finite "
                "at the model's first output. Give an initial_state, or measured outputs y with a warmup."
            )
        if np.array_equal(p, previous):
            return


def advance_once(
    model: ModelData, x: np.ndarray, u: np.ndarray, p: np.ndarray, y: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """x_(t+1) and yhat_t. An output that is not finite in y corrects nothing."""
    n = model._system.order
    following, arriving = x.copy(), u.copy()
    for i, line in lines(n, model._delays):
        arriving[i], following[line] = x[line][-1], np.append(u[i], x[line][:-1])
    following[:n], output = _advance(model, x[:n], arriving, p, y)
    return following, output


def _advance(
    model: ModelData, x: np.ndarray, u: np.ndarray, p: np.ndarray, y: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The same behind the delay lines."""
    theta, n, known = model._system.theta, model._system.order, np.concatenate([x, u, [1.0]])
    frozen = theta[0] + np.einsum("i,ijk->jk", p, theta[1:])
    following, output = np.split(frozen[:, : len(known)] @ known, [n])
    if y is not None:
        following += frozen[:n, len(known) :] @ np.where(np.isfinite(y), y - output, 0)
    return following, output


def _with_gaps(outputs: np.ndarray, usable: np.ndarray) -> np.ndarray:
    if usable.all():
        return outputs
    padded = np.full((len(usable), outputs.shape[1]), np.nan)
    padded[usable] = outputs
    return padded


def initial_state(model: ModelData, u: Any, y: Any, p: Any) -> np.ndarray:
    samples = Samples.from_rows(model.signals, measured_rows(model, u, y, p))
    length = samples.bounds[1] if len(samples) else 0
    if length < (needed := -(-model._system.order // len(model.outputs))):
        raise DataError(
            f"Finding the state needs at least {needed} samples before the first gap, not {length}."
        )
    samples = samples.where(np.arange(len(samples)) < length)
    delay_lines, samples = (
        np.repeat(samples.u[0], model._delays),
        _started(model, samples, None, np.ones(1, bool))[0],
    )
    fit, factors = place(model._system, model._criterion, samples)
    return np.append(fit.initial[0] / factors, delay_lines)


def warmed_predictions(model: ModelData, rows: np.ndarray, unseen: int = 0) -> np.ndarray:
    """For the finite ones of rows whose inputs are delayed already, from the states that they give.

    unseen: how many of the first predictions nobody will look at.
    """
    samples = Samples.from_rows(model.signals, rows)
    if not len(samples):
        return samples.y
    decay = model.quality.get("predictor_decay") or 1.0
    if samples.n_segments == 1 and min(decay, 1.0) ** unseen < _FORGOTTEN:
        return run(model._system, samples)
    first = samples.where(samples.age < _FIRST_SAMPLES)
    initial = starting_states(model._system, first, model.noise_covariance, model._state_spread)
    return run(model._system, samples, initial=initial)

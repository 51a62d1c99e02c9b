"""Telling inputs that were moved from outside from those that only a controller moved."""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise, starmap

import numpy as np

from lpvstream._analysis.correlation import standardised, whitened
from lpvstream._core import Samples
from lpvstream._core.jit import kernel
from lpvstream._core.lanes import item
from lpvstream._labels.label import Label, Why
from lpvstream._labels.laws import LAGS, SHORTEST_SEGMENT, Laws
from lpvstream._labels.logs import is_interpolated, may_be_compressed, stored_moves

STRETCH = 768  # samples that are judged together; more than the longest dead time
_SAMPLES_PER_COLUMN, _MOST_COLUMNS = 8, 400
_GLIMPSE, _MOST_GLIMPSES = 256, 12  # samples, and how many such
_CLEARLY = 0.15  # how much more of its variance one law must explain than another


def quiet_spells(samples: Samples, feedthrough: bool | None) -> list[Label]:
    """Where only a controller moved the inputs, unless there is nothing else.

    The stretches next to one with excitation hold its lead-in and its answer, and are not among them.
    """
    (nu, ny, _), n = samples.signals.sizes, len(samples)
    channels = samples.columns[: nu + ny]
    if n < 3 * STRETCH or not nu or are_test_signals(channels, nu):
        return []
    edges = np.linspace(0, n, n // STRETCH + 1).astype(int)
    regulated = np.ones(len(edges) + 1, bool)
    for k, (first, end) in enumerate(pairwise(edges), 1):
        bounds = _within(samples.bounds, first, end)
        regulated[k] = regulated_inputs(channels[:, first:end], nu, bounds, feedthrough).all()
    quiet = regulated[:-2] & regulated[1:-1] & regulated[2:] & ~regulated.all()
    return Label.of(Why.REGULATED, None, samples, np.repeat(quiet, np.diff(edges)))


def only_regulated(inputs: Sequence[str], regulated: np.ndarray) -> str:
    names = ", ".join(repr(name) for name, mark in zip(inputs, regulated, strict=True) if mark)
    return (
        f"No external excitation: only a controller moves {names}, in answer to the outputs, so the data "
        "shows the controller and not the plant. Move the setpoint a few times, or add a test signal to the "
        "controller's output. If there is no controller and the plant answers within the sample, set "
        "feedthrough to true."
    )


def shows_instant_controller(channels: np.ndarray, nu: int, bounds: np.ndarray) -> bool:
    """Between two moves of its setpoint a controller shows its law. One such glimpse may be chance."""
    count = min(channels.shape[1] // _GLIMPSE, _MOST_GLIMPSES)
    starts = np.linspace(0, channels.shape[1] - _GLIMPSE, count).astype(int)
    glimpses = ((channels[:, t : t + _GLIMPSE], nu, _within(bounds, t, t + _GLIMPSE)) for t in starts)
    return len(list(islice(filter(None, starmap(_has_instant_controller, glimpses)), 2))) == 2


def _within(bounds: np.ndarray, first: int, end: int) -> np.ndarray:
    return np.unique(bounds.clip(first, end)) - first


def regulated_inputs(
    channels: np.ndarray, n_inputs: int, bounds: np.ndarray, feedthrough: bool | None
) -> np.ndarray:
    """True for each input that only a controller moved, (n_u,).

    channels: [u, y] as (channels, samples). bounds: as in Samples.
    """
    regulated = np.array(
        [_creeps_after(u, *np.split(channels, [n_inputs])) for u in channels[:n_inputs]], bool
    )
    for i, laws, position in _suspects(channels, n_inputs, bounds):
        regulated[i] |= laws.is_controller(position, bool(feedthrough))
    return regulated


def _creeps_after(u: np.ndarray, inputs: np.ndarray, y: np.ndarray) -> bool:
    """Whether an input, behind a dead band that hides its moves, follows an output and not the reverse.

    With m the mean and d the change over a span, the two readings of the data compete:

        a PI law, d(u) = a m(y) + b d(y);   a lag or an integrator, y = k m(inputs) or d(y) = k m(inputs).
    """
    if len(u) < _GLIMPSE or not creeps(u) or _means(u, min(len(u) // 3, _GLIMPSE)).std() < u.std() / 10:
        return False
    span, moves = SHORTEST_SEGMENT, stored_moves(u)
    drift = u[span:] - u[:-span]
    # A law leaves little but the log's error, unless few values were stored.
    most = 0.25 + np.quantile(moves, 0.2) ** 2 / (drift.var() or 1) + 2 / len(moves)
    levels = [[_means(each, over)[span - over :] for each in inputs] for over in (1, span // 8, span)]
    for output in y[np.ptp(y, axis=1) > 0]:
        change = output[span:] - output[:-span]
        as_plant = min(_share_left(change, *levels[-1]), *(_share_left(output[span:], *m) for m in levels))
        if _share_left(drift, _means(output, span), change) < min(as_plant - _CLEARLY, most):
            return True
    return False


def _share_left(values: np.ndarray, *terms: np.ndarray) -> float:
    regressors = np.column_stack([*terms, np.ones(len(values))])
    return float(np.var(values - regressors @ np.linalg.lstsq(regressors, values)[0]) / (values.var() or 1))


def creeps(u: np.ndarray) -> bool:
    """Whether it was seldom stored, and never crossed most of its range at once, as a test signal does."""
    if not may_be_compressed(u):
        return False
    moves = stored_moves(u)
    is_seldom = len(moves) < len(u) / 3 or is_interpolated(u)
    return bool(is_seldom and len(moves) > 2 and moves.max() < 0.7 * np.ptp(u))


def _means(values: np.ndarray, span: int) -> np.ndarray:
    sums = np.cumsum(values - values.mean())
    return np.asarray(sums[span:] - sums[:-span]) / span


def _has_instant_controller(channels: np.ndarray, n_inputs: int, bounds: np.ndarray) -> bool:
    """Whether only a controller moved some input, and did so within the sample."""
    return any(
        laws.is_instant(position) and laws.is_controller(position, False)
        for _, laws, position in _suspects(channels, n_inputs, bounds)
    )


def can_judge_jointly(n_channels: int, bounds: np.ndarray) -> bool:
    """Whether there are enough samples for laws that hold every channel."""
    columns = n_channels * (2 * LAGS + 1)
    usable = sum(b - a for a, b in pairwise(bounds.tolist()) if b - a >= SHORTEST_SEGMENT)
    return bool(columns <= _MOST_COLUMNS and usable >= _SAMPLES_PER_COLUMN * columns)


def are_test_signals(channels: np.ndarray, n_inputs: int) -> bool:
    """A quick look that clears most open-loop records. channels: [u, y] as (channels, samples)."""
    return all(_test_signals(standardised(channels), n_inputs))


def _suspects(channels: np.ndarray, n_inputs: int, bounds: np.ndarray) -> Iterator[tuple[int, Laws, int]]:
    """Each input that is no plain test signal, the laws to judge it by, and its position in those.

    Unless `can_judge_jointly`, each is tried as a single loop, with the output that it follows most.
    """
    if not can_judge_jointly(2, bounds):
        return
    channels = standardised(channels)
    suspects = [i for i, cleared in enumerate(_test_signals(channels, n_inputs)) if not cleared]
    if suspects and can_judge_jointly(len(channels), bounds):
        laws = Laws.of(channels, n_inputs, bounds)
        yield from ((i, laws, i) for i in suspects)
    elif suspects:
        closeness = _lagged_correlations(whitened(channels))[:, :, n_inputs:].max(axis=0)
        for i in suspects:
            yield i, Laws.of(channels[[i, n_inputs + closeness[i].argmax()]], 1, bounds), 0


def _test_signals(channels: np.ndarray, n_inputs: int) -> list[bool]:
    """For standardised channels: whether each input is constant, white, or held between large steps."""
    n, correlations = channels.shape[1], _lagged_correlations(channels)
    colours = correlations[1:].max(axis=0).diagonal()
    # A loop that has only its sensor's noise to answer gives a nearly white input too: a copy of that noise.
    copies = correlations[:, :n_inputs, n_inputs:].max(axis=0) @ (colours[n_inputs:] < 0.25) > 0.5
    return [not copies[i] if colours[i] < 4 / n**0.5 else _is_held(channels[i]) for i in range(n_inputs)]


@kernel
def _lagged_correlations(channels: np.ndarray) -> np.ndarray:
    """|E z_t z_(t-k)'| of standardised channels: (k, channels, channels). BLAS is slow for so few rows."""
    count, n = channels.shape
    sizes = np.empty((LAGS, count, count))
    for lag in range(LAGS):
        for i in range(count):
            for j in range(count):
                total = 0.0
                for t in range(n - lag):
                    total += item(channels, i * n + lag + t) * item(channels, j * n + t)
                sizes[lag, i, j] = abs(total) / n
    return sizes


def _is_held(u: np.ndarray) -> bool:
    steps = np.diff(u)
    moves = np.flatnonzero(steps)
    # A rounded controller output is held too, but it chatters between neighbouring values.
    chatter = np.count_nonzero(np.diff(moves) == 1)
    return bool(chatter < 0.2 * len(moves) and np.median(np.abs(steps[moves])) > 0.5 and not creeps(u))

"""Telling inputs that were moved from outside from those that only a controller moved."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from lpvstream._core.jit import kernel
from lpvstream._core.lanes import item
from lpvstream._select.correlation import standardised, whitened
from lpvstream._select.laws import LAGS, SHORTEST_SEGMENT, Laws

_SAMPLES_PER_COLUMN, _MOST_COLUMNS = 8, 400


def regulated_inputs(
    channels: np.ndarray, n_inputs: int, bounds: np.ndarray, feedthrough: bool | None
) -> np.ndarray:
    """True for each input that only a controller moved, (n_u,).

    channels: [u, y] as (channels, samples). bounds: as in Samples.
    """
    regulated = np.zeros(n_inputs, bool)
    for i, laws, position in _suspects(channels, n_inputs, bounds):
        regulated[i] = laws.is_controller(position, bool(feedthrough))
    return regulated


def has_instant_controller(channels: np.ndarray, n_inputs: int, bounds: np.ndarray) -> bool:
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
    return bool(chatter < 0.2 * len(moves) and np.median(np.abs(steps[moves])) > 0.5)

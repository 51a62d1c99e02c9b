"""What the steps between a channel's times say: its rates, its outages, and the grid that suits it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lpvstream._signals.records.clock import mean_step

SKIPPED = 1.5  # a step of this many sample times has lost a sample
_ALIKE = 0.25  # steps that differ by less belong to one rate
_MOST_OFF_GRID = 0.25  # the share of an even record's steps that may lie over a quarter of a sample off
_MOST_SKIPS = 0.35  # with more, the stretches between gaps would be too short to learn from
_STRETCH = 32  # steps, over which the stamps of an even record stay within about a sample of the grid
_MOST_LOST = 0.05  # the share of an input's variance that averaging over the steps may remove
_FEWEST_MOVES = 20  # to tell how a channel is logged


def is_even(counts: np.ndarray) -> bool:
    """Whether steps, counted in sample times, are those of one rate with jitter, gaps and clock resets."""
    counts = counts[counts >= 0]
    off_grid = np.abs(counts - np.maximum(np.round(counts), 1)) > 0.25
    skips = counts >= SKIPPED
    if off_grid.mean() > _MOST_OFF_GRID or skips.mean() > _MOST_SKIPS:
        return False
    # Jitter cancels over many steps, and a change of rate does not.
    drift = np.concatenate([[0], np.cumsum(counts[~skips] - 1)])
    if len(drift) > _STRETCH and np.mean(np.abs(drift[_STRETCH:] - drift[:-_STRETCH]) > 1.25) > 0.05:
        return False
    jitter = 1.5 * np.median(np.abs(counts - 1))
    longer_neighbour = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    made_up = (np.abs(counts + longer_neighbour - 2) < 0.25) & (longer_neighbour > 1.25)  # one late stamp
    extra = (counts < 1 - np.clip(3 * jitter, 0.25, 0.9)) & ~made_up
    slower = skips & at_a_rate(counts)
    return bool(not extra.any() and 2 * np.count_nonzero(slower) <= np.count_nonzero(skips))


def at_a_rate(steps: np.ndarray, tolerance: float = _ALIKE) -> np.ndarray:
    """Marks the steps that lie in a run of three or more alike."""
    alike = np.abs(np.diff(steps)) < tolerance * np.minimum(steps[1:], steps[:-1])
    marked, middles = np.zeros(len(steps), bool), np.flatnonzero(alike[1:] & alike[:-1]) + 1
    marked[np.concatenate([middles - 1, middles, middles + 1])] = True
    return marked


def _keeps_rates(steps: np.ndarray) -> bool:
    """Whether a timer does much of the logging. Steps of random length seldom come three alike."""
    return bool(at_a_rate(steps).mean() >= 0.5 or at_a_rate(steps, _ALIKE / 5).mean() >= 0.2)


def outages(steps: np.ndarray) -> np.ndarray:
    """Marks the positive steps that are too long for the logger's habit at that point of the record."""
    steady = at_a_rate(steps)
    if len(steps) < 2:
        return np.zeros(len(steps), bool)
    if not _keeps_rates(steps):
        return steps > 5 * np.quantile(steps, 0.9, method="lower")
    # Jitter makes a rate seem faster here and there, and single steps longer.
    usual = np.median(steps[steady])
    near = np.abs(steps / usual - 1) < 0.4
    jitter = np.median(np.abs(steps[near] / usual - 1)) if near.any() else 0.0
    index, rates = np.arange(len(steps)), np.append(np.where(near, np.maximum(steps, usual), steps), 0.0)
    before = np.maximum.accumulate(np.where(steady, index, -1))
    after = np.minimum.accumulate(np.where(steady, index, len(steps))[::-1])[::-1]
    limit = (SKIPPED + 2 * jitter) * np.maximum(rates[before], rates[after])
    # Steps may also grow by degrees, as a solver's do, or a cycler's at rest.
    medians = np.median(sliding_window_view(np.pad(steps, 3), 3), axis=1)
    nearby = np.maximum(medians[:-4], medians[4:])
    return steps >= np.where(nearby > limit, 4 * nearby, limit)


def is_logged_on_change(steps: np.ndarray, values: np.ndarray) -> bool:
    """Whether a channel is silent because it stands still: it keeps no rate, and hardly repeats a value."""
    if len(steps) < 3:
        return True
    keeps_a_rate = np.mean(np.abs(steps / np.median(steps) - 1) < _ALIKE) >= 0.8
    switches = (values[2:] == values[:-2]).all()
    return bool((switches or not keeps_a_rate) and np.mean(values[1:] == values[:-1]) < 0.5)


def within_dead_band(values: np.ndarray) -> np.ndarray:
    """For an output that is logged once it has moved by some amount, marks the steps that end in such a move.

    However long they are, it stayed within that amount. A timer would log much smaller moves too.
    """
    moves = np.abs(np.diff(values))
    band = 2.5 * np.nanquantile(moves, 0.1) if np.count_nonzero(moves > 0) >= _FEWEST_MOVES else 0.0
    return (moves < band) & (np.mean(moves < band) > 0.75)


def stored_rows(values: np.ndarray) -> tuple[np.ndarray, float] | None:
    """If evenly spaced values change only at a slower rate: the rows of that rate, and its period in rows."""
    changes = np.flatnonzero(np.abs(np.diff(values)) > 0) + 1
    if not _FEWEST_MOVES <= len(changes) <= len(values) / 2:
        return None
    runs = np.diff(changes)
    single = np.abs(runs / np.quantile(runs, 0.25, method="lower") - 1) < 0.4
    period = float(runs[single].mean())
    counts = np.maximum(np.round(runs / period), 1)
    slack = max(0.15 * period, 0.99 * (period > 3))
    if period < 2 or single.mean() < 0.5 or np.mean(np.abs(runs - counts * period) <= slack) < 0.95:
        return None
    # Two stored values may be equal, and so may those before the first change and after the last.
    ticks, spare = np.append(0, np.cumsum(counts)), len(values)
    ends = changes[0] - spare * period, changes[-1] + spare * period
    rows = np.interp(
        np.arange(-spare, ticks[-1] + spare),
        [-spare, *ticks, ticks[-1] + spare],
        [ends[0], *changes, ends[1]],
    ).round()
    return rows[(rows >= 0) & (rows < len(values))].astype(int), period


def usual_steps(times: np.ndarray) -> tuple[float, float]:
    """A channel's shortest rate, and the one at which most of its time passes, in seconds per sample."""
    steps = np.diff(times)
    lost, steady = outages(steps), at_a_rate(steps)
    if not _keeps_rates(steps):
        return (float(f"{np.median(steps[~lost]):.2g}"),) * 2
    ordered = np.sort(steps[steady])
    elapsed = np.cumsum(ordered)
    fast, slow = (
        mean_step(steps, _of_one_rate(steps, step), float(np.abs(times).max()))
        for step in (ordered[len(ordered) // 20], ordered[np.searchsorted(elapsed, elapsed[-1] / 2)])
    )
    return (fast if SKIPPED * fast < slow else slow), slow


def _of_one_rate(steps: np.ndarray, step: float) -> np.ndarray:
    """Marks the steps that differ from the rate near `step` by no more than its jitter."""
    near = np.abs(steps / step - 1) < _ALIKE
    deviations = np.abs(steps - np.median(steps[near]))
    return near & (deviations <= 5 * np.median(deviations[near]) + 0.03 * step)


def step_for_inputs(fast: float, slow: float, inputs: list[tuple[np.ndarray, np.ndarray]]) -> float:
    """The longest step from `slow` down to `fast` that does not average the inputs' moves away."""
    multiples = (fast * factor * 10**power for power in range(6, -1, -1) for factor in (5, 2, 1))
    for step in (slow, *(float(f"{step:.6g}") for step in multiples if SKIPPED * step < slow)):
        if step == fast or all(_variance_lost(*series, step, slow) <= _MOST_LOST for series in inputs):
            return step
    return slow


def _variance_lost(times: np.ndarray, values: np.ndarray, step: float, slow: float) -> float:
    known = np.isfinite(values[:-1])
    held, values = np.minimum(np.diff(times), 100 * slow)[known], values[:-1][known]
    if not step < held.sum() < 1e7 * step or not np.ptp(values):
        return 0.0
    values = values - np.average(values, weights=held)
    elapsed, integral = (np.concatenate([[0], np.cumsum(terms)]) for terms in (held, held * values))
    means = np.diff(np.interp(np.arange(0, elapsed[-1], step), elapsed, integral)) / step
    return float(1 - (means @ means) * step / (held @ values**2))

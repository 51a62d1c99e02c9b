"""Stops and trips, with the run-down before each and the start-up after it.

A stretch is suspect where a channel has fallen towards zero, far from where the plant otherwise works, while
an input rests away from its usual level. It is a stop if a model of the other samples is far off there, and
would be spoilt by it.
"""

import numpy as np

from lpvstream._analysis.correlation import are_related
from lpvstream._core import Samples
from lpvstream._core.samples import marking, stretches
from lpvstream._labels.regression import Regression, solved, thinned
from lpvstream._options import LONGEST_DELAY

SHORTEST = 8  # samples
_FAR = 4.0  # interquartile ranges, which neither a stop nor a spike widens
_FALLEN = 0.25  # of a channel's highest level
_CONTEXT = 32  # samples
_STALLED = 1.03  # an output that gets no further than this while the time doubles has arrived
_SPOILT = 1.5  # times the error variance of the other samples


def may_have_fallen(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """For channels with these extremes: whether each keeps to one side of zero, and comes near it."""
    near, far = np.minimum(highest, -lowest), np.maximum(highest, -lowest)
    return np.asarray(np.abs(near) < np.where(near > 0, _FALLEN / 4, _FALLEN) * far)


def stopped(samples: Samples, known: np.ndarray, going_on: bool = False) -> np.ndarray:
    """Marks the samples at which the plant does not run.

    known: those of them that need no proof. going_on: the newest samples may be the start of a run-down.
    """
    channels, n = samples.columns[: sum(samples.signals.sizes[:2])], len(samples)
    suspects = _fallen(channels, len(samples.signals.inputs), ~known, going_on)
    off = known | marking(suspects, n)
    if not off.any() or np.count_nonzero(~off) < _CONTEXT:
        return known
    middle, spread = _level(channels[:, ~off])

    def widened(spans: np.ndarray) -> list[np.ndarray]:
        return [_with_transients(samples, middle, spread, *span) for span in spans]

    certain, suspected = marking(np.array(widened(stretches(known))), n), widened(suspects)
    others = ~certain & ~marking(np.array(suspected), n)
    return certain | marking(_convicted(samples, others, suspects, suspected), n)


def _level(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, middle, high = np.quantile(values[:, :: 1 + values.shape[1] // 2000], [0.25, 0.5, 0.75], axis=1)
    return middle, high - low


def _fallen(channels: np.ndarray, nu: int, live: np.ndarray, going_on: bool) -> np.ndarray:
    """The suspects' (start, stop)."""
    n, suspect = len(live), np.zeros(len(live), bool)
    if not nu or np.count_nonzero(live) < _CONTEXT:
        return stretches(suspect)
    for c in np.flatnonzero(may_have_fallen(channels.min(axis=1), channels.max(axis=1))):
        size = np.abs(channels[c])
        low = size < _FALLEN * np.partition(size, -SHORTEST)[-SHORTEST]
        if np.count_nonzero(live & ~low) < _CONTEXT:
            continue
        middle, spread = _level(channels[:, live & ~low])
        shown = [c, *range(nu, len(channels))]
        far = (np.abs(channels[shown] - middle[shown, None]) > _FAR * spread[shown, None]).any(axis=0)
        rest = np.maximum(spread / 3, np.abs(middle) / 500)[:nu]
        for start, stop in stretches(low & live):
            if far[stop - 1 - (stop - start) // 3 : stop].mean() > 0.5 and (
                stop - start >= SHORTEST or stop == n
            ):
                u = channels[:nu, start:stop]
                level = np.quantile(u, 0.5, axis=1)
                parked = (np.abs(level - middle[:nu]) > _FAR * spread[:nu]) | (np.arange(nu) == c)
                ranked, quarter = np.sort(u), (stop - start) // 4
                rests = (ranked[:, quarter:] - ranked[:, : stop - start - quarter]).min(axis=1) <= rest / 4
                suspect[start:stop] |= (parked & rests).any()
    if going_on:
        middle, spread = _level(channels[:nu, live & ~suspect] if (live & ~suspect).any() else channels[:nu])
        falling = (
            np.abs(middle[:, None]) - np.abs(channels[:nu, -LONGEST_DELAY:]) > _FAR * spread[:, None]
        ).any(0)
        suspect[n - falling[::-1].argmin() :] = True
    return stretches(suspect)


def _with_transients(
    samples: Samples, middle: np.ndarray, spread: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """(start, stop), from the run-down to the end of the start-up."""
    nu, channels = len(samples.signals.inputs), samples.columns[: len(middle)]
    away = np.abs(channels[:, [start, stop - 1]] - middle[:, None]) > _FAR * spread[:, None]
    before = channels[away[:, 0], start - min(samples.age[start], 2 * LONGEST_DELAY) : start]
    usual = (np.abs(before - middle[away[:, 0], None]) <= _FAR / 2 * spread[away[:, 0], None]).all(axis=0)
    if run_down := int(usual[::-1].argmax()) if usual.any() else 0:
        start = max(start - run_down - _CONTEXT, 0)
    # A start-up that fills most of the other samples widens their spread, but not that of its own steps.
    y = channels[nu:, min(stop, len(samples) - 1) :]
    cold = np.abs(middle[nu:] - y[:, 0]) > _FAR * np.minimum(
        spread[nu:], _CONTEXT * _level(np.diff(channels[nu:]))[1]
    )
    wait, progress = 2 * SHORTEST, 0.0
    while cold.any() and wait < y.shape[1]:
        earlier, progress = progress, np.mean((y[cold, wait] - y[cold, 0]) / (middle[nu:][cold] - y[cold, 0]))
        if progress <= _STALLED * abs(earlier) and (progress > 0.5 or wait > 2 * LONGEST_DELAY):
            break
        wait *= 2
    return np.array([start, min(stop + wait * cold.any(), len(samples))])


def _is_worked(samples: Samples, running: np.ndarray) -> bool:
    """Whether the inputs move while the plant runs. If not, switching it off and on is its test signal."""
    nu, ny, _ = samples.signals.sizes
    u, y = np.split(samples.columns[: nu + ny, running], [nu])
    steps = np.abs(np.diff(u)) * (np.diff(np.flatnonzero(running)) == 1)
    moving = np.count_nonzero(steps, axis=1) >= 2 * SHORTEST
    # An input that is about white is a test signal, a controller's answer, or only noise in the log.
    return bool(
        moving.any()
        and ((_level(u)[1] > 2 * np.median(steps, axis=1))[moving].any() or are_related(u[moving], y))
    )


def _convicted(
    samples: Samples, others: np.ndarray, cores: np.ndarray, suspects: list[np.ndarray]
) -> np.ndarray:
    """Those that the model of the others gets far wrong, and that would spoil it. The mildest join first."""
    if not suspects:
        return np.empty((0, 2), int)
    others = others & (samples.trusted_weights > 0)
    regression, y = Regression(samples), samples.signals.split(samples.columns.T)[1].T
    if np.count_nonzero(others) < max(4 * regression.size, 8 * _CONTEXT) or not _is_worked(samples, others):
        return np.empty((0, 2), int)
    y, size = y - y[:, others].mean(axis=1, keepdims=True), regression.size

    def moments(marked: np.ndarray) -> np.ndarray:
        times = thinned(marked)
        rows = np.vstack([regression.columns(times), y[:, times]])
        return rows @ rows.T * (np.count_nonzero(marked) / len(times))

    def misfit(fitted_to: np.ndarray) -> np.ndarray:
        """The others' squared errors, (n_y,)."""
        weights = np.vstack([-solved(fitted_to[:size, :size], fitted_to[:size, size:]), np.eye(len(y))])
        return np.einsum("ij,ik,kj->j", weights, own, weights) + 1e-6 * own.diagonal()[size:]

    taken = own = moments(others)
    coefficients, allowed = solved(own[:size, :size], own[:size, size:]), _SPOILT * misfit(own)
    spread, stops = y[:, others].std(axis=1) + 1e-300, []
    misses = [
        np.abs(y[:, a:b] - regression.outputs(coefficients, np.arange(a, b))).max(axis=1) / spread
        for a, b in cores
    ]
    for k in np.argsort(np.max(misses, axis=1), kind="stable"):
        joined = taken + moments(marking(suspects[k][None], len(samples)))
        if ((misses[k] > _FAR) & (misfit(joined) > allowed)).any():
            stops.append(suspects[k])
        else:
            taken, allowed = joined, np.maximum(allowed, _SPOILT * misfit(joined) * (misses[k] <= _FAR))
    return np.array(stops, int).reshape(-1, 2)

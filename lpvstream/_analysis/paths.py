"""Each path of a time-invariant system as the nearest lag with dead time, k exp(-d s) / (tau s + 1).

That lag passes through the step response where it first reaches 28 % and 63 % of the gain k:

    tau = 1.5 (t_63 - t_28),        d = t_63 - tau.

So a second lag, a zero or an inverse response shows as dead time. Of an integrating path the same is taken
of the response's slope. Times are in samples, and leading axes hold several systems of one structure.
"""

from typing import NamedTuple

import numpy as np

_LEVELS = np.array([1 / 3, 1.0])  # of -log(1 - response / gain)
_AT_ONE = 1e-10  # the distance from 1 within which a pole is an integrator's
_EXACT_STEPS, _STEPS_PER_STRIDE, _SETTLED = 48, 12, 8.0
_NO_GAIN = 0.05  # of the response's peak


class Matrices(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


class Figures(NamedTuple):
    """Each is (..., n_y, n_u). The times are NaN where no lag is near."""

    gain: np.ndarray  # or the slope per sample
    time_constant: np.ndarray
    dead_time: np.ndarray
    response: np.ndarray  # to a step, with the times along a first axis
    integrates: np.ndarray


def steady_response(system: Matrices, like: Matrices | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The step response tends to gain + slope t. With P the projector on the modes of A at 1,

    slope = C P B,        gain = C (I - A + P)^-1 (I - P) B + D.

    like: one system whose integrators all of these share.
    """
    (A, B, C, D), gap = system, np.eye(system.A.shape[-1]) - (like or system).A
    P = np.zeros(gap.shape)
    if count := np.count_nonzero(np.abs(np.linalg.eigvals(gap)) < _AT_ONE):
        left, _, right = np.linalg.svd(gap)
        V, W = right[-count:].T, left[:, -count:].T
        P = V @ np.linalg.pinv(W @ V) @ W
        P[np.abs(P) < _AT_ONE * np.abs(P).max()] = 0
    unit = np.eye(len(P))
    return C @ np.linalg.solve(unit - A + P, (unit - P) @ B) + D, C @ P @ B


def figures(system: Matrices, like: Matrices | None = None) -> Figures:
    nominal = like or system
    (gain, slope), integrates = steady_response(system, like), steady_response(nominal)[1] != 0
    with np.errstate(all="ignore"):
        times, steps, rises = _responses(system, nominal)
        final, response = np.where(integrates, slope, gain), np.where(integrates, rises, steps)
        progress = -np.log((1 - response / final).clip(1e-9))
        early, late = (_first_time(times, progress, level) for level in _LEVELS)
        is_lag = np.abs(final) > _NO_GAIN * np.abs(response).max(axis=0)
    tau = np.where(is_lag, 1.5 * (late - early), np.nan)
    return Figures(final, tau, (late - tau).clip(0), steps, integrates)


def _responses(system: Matrices, nominal: Matrices) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times that grow further apart, the step response there, and its rise over the sample before."""
    (A, B, C, D), radii = system, np.abs(np.linalg.eigvals(nominal.A))
    slowest = -1 / np.log(radii[radii < 1 - 1e-6].max(initial=1e-3))
    n, power, reached = A.shape[-1], A, B  # A^stride, and the state a stride after a step
    x, rise, stride, times, steps, rises = B, B, 1, [0], [D], [D]
    while times[-1] <= _SETTLED * slowest + n:
        times.append(times[-1] + (stride if len(times) > 1 else 1))
        steps.append(C @ x + D)
        rises.append(C @ rise)
        if len(times) > n + _EXACT_STEPS and len(times) % _STEPS_PER_STRIDE == 0:
            power, reached, stride = power @ power, power @ reached + reached, 2 * stride
        x, rise = power @ x + reached, power @ rise
    return np.array(times), np.array(steps), np.array(rises)


def _first_time(times: np.ndarray, progress: np.ndarray, level: float) -> np.ndarray:
    after = (progress >= level).argmax(axis=0)
    before = (after - 1).clip(0)
    low, high = (np.take_along_axis(progress, k[None], 0)[0] for k in (before, after))
    share = np.where(after > 0, (level - low) / (high - low), 0)
    return np.where(high >= level, times[before] + share * (times[after] - times[before]), np.nan)

"""A small process, by hand or under a controller, and the ways in which a log spoils its signals."""

import numpy as np
from scipy import signal

GAIN = 2.0
LEVELS = (50.0, 130.0)  # of u and y
NOISE = 0.05
CONTROLLERS = {  # numerator and denominator in 1/z, from the control error to u
    "PI": ([0.66, -0.6], [1, -1]),
    "late PI": ([0, 0.66, -0.6], [1, -1]),
    "very late PI": ([0, 0, 0, 0.33, -0.3], [1, -1]),
    "PID": ([1.2, -1.67, 0.5], [1, -1.5, 0.5]),
    "slow PI": ([0.102, -0.1], [1, -1]),
    "P": ([1.0], [1]),
    "late P": ([0, 0.8], [1]),
}


def steps(rng, n, shortest=10, longest=30):
    count = n // shortest + 1
    return np.repeat(rng.uniform(-1, 1, count), rng.integers(shortest, longest + 1, count))[:n]


def _plant(dead_time, gain):
    return np.r_[np.zeros(2 + dead_time), 0.04 * gain], np.convolve([1, -0.9], [1, -0.6])


def by_hand(rng, u, dead_time=0, gain=GAIN, noise=NOISE):
    """Rows [u, y]. The gain may be one per sample."""
    y = signal.lfilter(*_plant(dead_time, 1), gain * u) + noise * rng.normal(size=len(u))
    return np.c_[u, y] + LEVELS


def in_loop(rng, setpoint, controller="PI", load=0.02, dead_time=0, gain=GAIN, dither=0.0):
    """Rows [u, y], with a wandering load at the plant's input."""
    (b, a), (s, r), n = _plant(dead_time, gain), CONTROLLERS[controller], len(setpoint)
    dither = dither * rng.normal(size=n)
    wander = signal.lfilter([load], [1, -0.995], rng.normal(size=n))
    free = signal.lfilter(b, a, wander + dither) + NOISE * rng.normal(size=n)
    loop = np.polynomial.polynomial.polyadd(np.convolve(a, r), np.convolve(b, s))
    u = signal.lfilter(np.convolve(a, s), loop, setpoint - free)
    return np.c_[u + dither, signal.lfilter(b, a, u) + free] + LEVELS


def logged(rng, rows, noise=0.0, step=0.0):
    """With white noise, and rounded to a step. Each may be one per channel."""
    rows = rows + np.multiply(noise, rng.normal(size=rows.shape))
    return np.round(rows / step) * step if np.any(step) else rows


def archived(values, band, lines):
    """Stored at each move by the dead band, and read back held or in straight lines."""
    stored = [0]
    for t, value in enumerate(values):
        stored += [t] * int(abs(value - values[stored[-1]]) > band)
    if lines:
        return np.interp(np.arange(len(values)), stored, values[stored])
    return np.repeat(values[stored], np.diff([*stored, len(values)]))


def with_stop(rng, rows, first, end, kind):
    """frozen: every channel keeps its value. zeros: all read 0. Otherwise the sensors stay live: the input
    goes to 0, at once (trip) or in 100 samples (ramp), and the output cools to 20 and warms up again."""
    rows, t = rows.copy(), np.arange(len(rows))
    if kind in ("frozen", "zeros"):
        rows[first:end] = rows[max(first - 1, 0)] * (kind == "frozen")
        return rows
    ramp = 100 if kind == "ramp" else 1
    running = np.clip(np.maximum((first - t) / ramp, (t + 1 - end) / ramp), 0, 1)
    warm = signal.lfilter([0.02], [1, -0.98], running - running[0]) + running[0]
    rows[:, 0] = running * rows[:, 0] + (1 - running) * 0.02 * rng.normal(size=len(t))
    rows[:, 1] = 20 + warm * (rows[:, 1] - 20) + (1 - warm) * NOISE * rng.normal(size=len(t))
    return rows

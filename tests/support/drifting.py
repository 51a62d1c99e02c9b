"""Known plants that change in mid-run, and a drift monitor that watches them."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from benchmarks._studied import FEEDBACK_GAIN, PLANTS, excitation, experiment
from lpvstream import Model
from lpvstream._core import System
from lpvstream._drift import Monitor, Settings, block_length
from lpvstream._signals import Signals
from lpvstream_services.simulated import respond


class Run:
    """A plant's inputs, scheduling and noise. Edit them, then call `rows` for [u, y, p]."""

    def __init__(self, name, samples, seed, snr_db=10):
        self.name, self.plant, self.rng = name, PLANTS[name], np.random.default_rng(seed)
        sample = experiment(name, 5_000, snr_db, self.rng)
        self.deviation = (sample.y - sample.predicted).std(axis=0)
        self.u, self.p = excitation(name, samples, self.rng)
        self.noise = self.deviation * self.rng.normal(size=(samples, len(self.deviation)))

    @property
    def truth(self):
        """The plant itself, as a reference model."""
        return replace(self.plant, noise_covariance=np.diag(self.deviation**2))

    def rows(self, edit=None, start=0):
        """From `start` on, the plant is the one whose packed matrices `edit` has changed."""
        rows = self._rows(self.plant)
        if edit:
            system = self.plant._system.copy()
            edit(system)
            rows[start:] = self._rows(replace(self.plant, _system=system))[start:]
        return rows

    def rows_outside_the_model_set(self):
        """The inputs swell and fade, the actuators saturate, and the noise has heavy tails."""
        commanded = self.u * (1 + 0.4 * np.sin(np.arange(len(self.u)) / 300))[:, None]
        noise = self.deviation * self.rng.standard_t(4, self.noise.shape)
        y = respond(self.plant, np.tanh(0.7 * commanded) / 0.7, self.p, noise)
        return np.hstack([commanded, y, self.p])

    def _rows(self, plant):
        gain = FEEDBACK_GAIN if self.name == "feedback" else 0.0
        y = respond(plant, self.u, self.p, self.noise, gain)
        return np.hstack([self.u - gain * y if gain else self.u, y, self.p])


def first_input_times(factor):
    def edit(system):
        system["B"][:, :, 0] *= factor
        system["D"][:, :, 0] *= factor

    return edit


def first_pole_moved(step):
    def edit(system):
        system["A"][0, 0, 0] += step

    return edit


def watch(model, rows, window=10_000, false_alarm_interval=1_000_000, healthy=None, live=False):
    """The reports after the first `healthy` rows, a window by default. A row's time is its number."""
    block, times = block_length(window), np.arange(len(rows), dtype=float)
    start, reports = window if healthy is None else healthy, []
    monitor = Monitor(
        model, Settings(block, window, false_alarm_interval), rows[:start] if start else None, live
    )
    monitor.run_up(rows[max(start - 1_000, 0) : start])
    for end in range(start + block, len(rows) + 1, block):
        reports += monitor.add(times[end - block : end], rows[end - block : end])
        reports.append(monitor.end_block(end))
    return reports


def entries(reports, state="alarm"):
    """The reports at which `state` is entered."""
    return [
        new for old, new in pairwise([{"state": None}, *reports]) if new["state"] == state != old["state"]
    ]


def heater(wander=0.0, dead_time=0, noise=0.05):
    """Two lags of gain 2 around u = 50 and y = 130. `wander` is the K of a disturbance state."""
    parts = {
        "A": [[0.9, 0, 0], [0.4, 0.6, 0], [0, 0, 0.9999]],
        "B": [[0.2], [0], [0]],
        "C": [[0, 1, 1]],
        "K": [[0], [0], [wander]],
        "state_offset": [-10, 0, 0],
        "output_offset": [130],
    }
    system = System.from_parts(**{name: np.array([part], float) for name, part in parts.items()})
    if not wander:
        system = System(np.delete(np.delete(system.theta, 2, axis=1), 2, axis=2), 2)
    return Model(system, Signals(["u"], ["y"]), [[noise**2]], np.empty((0, 2)), _delays=(dead_time,))


def held_steps(rng, samples, shortest=10, longest=30):
    count = samples // shortest + 1
    return np.repeat(rng.uniform(-1, 1, count), rng.integers(shortest, longest + 1, count))[:samples]


def heat(u, rng, *, wander=0.0, dead_time=0, noise=0.05, valve=None):
    """Rows of `heater` for moves `u` about its operating point. `valve` bends what reaches the plant."""
    late = np.append(np.zeros(dead_time), u)[: len(u)]
    y = lfilter([0, 0, 0.08], np.convolve([1, -0.9], [1, -0.6]), valve(late) if valve else late)
    errors = noise * rng.normal(size=len(u))
    return np.column_stack([50 + u, 130 + y + errors + lfilter([0, wander], [1, -0.9999], errors)])


def regulate(setpoint, rng, *, gain=1.0, sensor=0.0, wander=0.0):
    """Rows of `heater` under PI control. `gain` scales the plant and `sensor` adds to its reading."""
    rows, first, second, integral, drift = np.empty((len(setpoint), 2)), 0.0, 0.0, 0.0, 0.0
    given = np.column_stack(np.broadcast_arrays(setpoint, gain, sensor, 0.05 * rng.normal(size=len(rows))))
    for t, (wanted, strength, offset, error) in enumerate(given.tolist()):
        y = second + drift + offset + error
        integral += 0.06 * (wanted - y)
        u = 0.6 * (wanted - y) + integral
        first, second = 0.9 * first + 0.2 * strength * u, 0.6 * second + 0.4 * first
        rows[t], drift = (50 + u, 130 + y), 0.9999 * drift + wander * error
    return rows

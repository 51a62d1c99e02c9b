"""Plants that no linear model fits, each with other constants for each seed. Each gives u and y."""

import numba
import numpy as np
from scipy.signal import lfilter


def _lag(x, time_constant):
    pole = np.exp(-1 / time_constant)
    return x[0] + lfilter([0, 1 - pole], [1, -pole], x - x[0])


def _steps(rng, n, low=0.2, high=0.8):
    count = n // 20 + 1
    return np.repeat(rng.uniform(low, high, count), rng.integers(20, 120, count))[:n]


@numba.njit
def _levels(inflow, outlet):
    h = np.full(len(inflow), (inflow[0] / outlet) ** 2)
    for t in range(1, len(h)):
        h[t] = h[t - 1] + 0.08 * (inflow[t - 1] - outlet * np.sqrt(h[t - 1]))
    return h


@numba.njit
def _played(u, play):
    stem = u.copy()
    for t in range(1, len(u)):
        stem[t] = min(max(stem[t - 1], u[t] - play), u[t] + play)
    return stem


@numba.njit
def _heated(flow, heat):
    y = np.zeros(len(flow))
    for t in range(1, len(y)):
        y[t] = y[t - 1] + 0.1 * (heat[t - 1] - flow[t - 1] * y[t - 1])
    return y


@numba.njit
def _sprung(force, hardening):
    x, v = np.zeros(len(force)), 0.0
    for t in range(1, len(x)):
        v += 0.3 * (force[t - 1] - x[t - 1] - hardening * x[t - 1] ** 3 - 0.4 * v)
        x[t] = x[t - 1] + 0.3 * v
    return x


@numba.njit
def _regulated(setpoint, load, noise):
    u, y, x, integral = np.full(len(load), 0.5), np.zeros(len(load)), setpoint[0], 0.5
    for t in range(len(load)):
        y[t] = x + noise[t]
        integral += 0.02 * (setpoint[t] - y[t])
        u[t] = integral + 0.4 * (setpoint[t] - y[t])
        x += (0.6 * u[max(t - 4, 0)] * (1 + u[max(t - 4, 0)]) + load[t] - x) / 15
    return u, y


def _around(rng, value):
    return value * rng.uniform(0.7, 1.4)


def curved_valve(rng, n):
    u = _steps(rng, n)
    return u, _lag(np.roll(_around(rng, 8) ** u, 9), _around(rng, 20))


def draining_tank(rng, n):
    u = _steps(rng, n)
    return u, _levels(u, _around(rng, 0.6))


def saturating_sensor(rng, n):
    u = _steps(rng, n)
    return u, np.tanh(_around(rng, 4) * (_lag(_lag(u, 12), 4) - 0.45))


def valve_with_play(rng, n):
    u = _steps(rng, n)
    return u, _lag(_played(u, _around(rng, 0.03)), _around(rng, 15))


def heat_exchanger(rng, n):
    flow, heat = _steps(rng, n, 0.6, 1.2), _steps(rng, n)
    return np.column_stack([heat, flow]), _heated(flow, _around(rng, 1) * heat)


def hardening_spring(rng, n):
    u = _steps(rng, n, -1, 1)
    return u, _sprung(u, _around(rng, 0.3))


def wandering_load(rng, n):
    u, load = _steps(rng, n), _lag(np.append(0, rng.normal(size=n - 1)), 300)
    return u, _lag(u * (1 + 0.3 * u) + _around(rng, 1) * load, 25)


def loop_with_curved_valve(rng, n):
    setpoint, load = _steps(rng, n // 2 + 1, 0.3, 0.7).repeat(2)[:n], _lag(rng.normal(size=n), 200)
    return _regulated(
        setpoint,
        _around(rng, 0.2) * (load - load[0] * np.exp(-np.arange(n) / 200)),
        0.003 * rng.normal(size=n),
    )


PLANTS = (
    curved_valve, draining_tank, saturating_sensor, valve_with_play, heat_exchanger, hardening_spring,
    wandering_load, loop_with_curved_valve,
)  # fmt: skip

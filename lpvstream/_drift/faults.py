"""The changes that have a name, as directions in the space of a model's parameters."""

from typing import NamedTuple

import numpy as np

from .._core import Scaling, System
from .._signals import Signals


class Fault(NamedTuple):
    cause: str
    channel: str


def named_faults(signals: Signals) -> list[Fault]:
    """In order of preference, for faults that the data cannot tell apart.

    The gains come twice: about the channel's mean, and then about its zero.
    """
    offsets = [Fault("offset", name) for name in (*signals.outputs, *signals.inputs)]
    gains = [Fault("gain", name) for name in (*signals.inputs, *signals.outputs)]
    return [*offsets, *gains, *gains]


def fault_directions(system: System, scaling: Scaling) -> np.ndarray:
    """d theta / d size for each of `named_faults`, (faults, *theta.shape), for a system in standard units.

    An offset of size s adds s, in the user's units, to an output or to what an input really is.
    A gain of size s multiplies it by 1 + s.
    """
    n, nu, ny = system.order, system.n_inputs, system.n_outputs
    theta, one = system.theta, n + nu
    offsets, gains = np.zeros((2, nu + ny, *theta.shape))
    for j in range(nu):
        offsets[j, :, :, one] = theta[:, :, n + j] / scaling.scale[j]
        gains[j, :, :, n + j] = theta[:, :, n + j]
    for i in range(ny):
        offsets[nu + i, 0, n + i, one] = 1 / scaling.scale[nu + i]
        gains[nu + i, :, n + i] = theta[:, n + i]
        gains[nu + i, :, :, one + 1 + i] -= theta[:, :, one + 1 + i]
    about_zero = gains + scaling.centre[: nu + ny, None, None, None] * offsets
    return np.concatenate([offsets[nu:], offsets[:nu], gains, about_zero])


def tested_parameters(system: System) -> np.ndarray:
    """True for the entries of theta that may change, mostly also those that the reference holds at zero.

    A zero D stays out: under feedback u_t holds e_t, so D would test the controller and not the plant.
    """
    mask = np.ones(system.theta.shape, bool)
    mask[:, system.order :, -system.n_outputs :] = False
    mask[system.places["D"]] = system["D"].any()
    mask[system.places["K"]][1:] = system["K"][1:].any(axis=(1, 2), keepdims=True)
    return mask


def silent_directions(system: System) -> np.ndarray:
    """The changes of the state's basis and origin, which no output shows: (n (n + 1), *theta.shape)."""
    n, theta = system.order, system.theta
    directions = np.zeros((n, n + 1, *theta.shape))
    for j, column in enumerate([*range(n), n + system.n_inputs]):
        for i in range(n):
            directions[i, j, :, :, column] -= theta[:, :, i]
            if j < n:
                directions[i, j, :, i] += theta[:, j]
            else:
                directions[i, j, 0, i, column] += 1
    return directions.reshape(-1, *theta.shape)


def noise_parameters(system: System) -> np.ndarray:
    """True for the entries of K, which give the noise its colour."""
    mask = np.zeros(system.theta.shape, bool)
    mask[system.places["K"]] = True
    return mask

"""The changes that have a name, and the parameters in which any other may show."""

from typing import NamedTuple

import numpy as np

from lpvstream._core import Samples, System
from lpvstream._signals import Signals

_STEP = 1e-6  # of a finite difference, in standard deviations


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


def through_scheduling(system: System, samples: Samples) -> np.ndarray:
    """What the faults of `innovate` do through expressions that read a faulty sensor, as d theta / d size."""
    nu, ny, _ = samples.signals.sizes
    directions = np.zeros((2 * (nu + ny), *system.theta.shape))
    for i in range(ny if samples.signals.self_scheduled else 0):
        for power, fault in enumerate((i, 2 * nu + ny + i)):
            directions[fault] = -np.tensordot(_scheduling_slope(samples, i, power), system.theta, 1)
    return directions


def _scheduling_slope(samples: Samples, output: int, power: int) -> np.ndarray:
    """M with d psi' = psi' M, by least squares, as the standardised output y moves by y ** power.
    That is exact for a full set of powers, such as y[-1] and y[-1]**2.
    """
    signals, (centre, scale) = samples.signals, (samples.scaling.centre, samples.scaling.scale)
    nu, ny, n_p = signals.sizes
    leaves = dict(zip(signals.leaves, samples.rows[:, nu + ny + n_p :].T, strict=True))
    moved = {
        leaf: values
        + _STEP * scale[nu + output] * ((values - centre[nu + output]) / scale[nu + output]) ** power
        for leaf, values in leaves.items()
        if leaf.channel == signals.outputs[output]
    }
    slopes = np.zeros((len(samples), 1 + n_p))
    for i in signals.self_scheduled:
        after, before = (signals.expressions[i].evaluate(v.__getitem__) for v in (leaves | moved, leaves))
        slopes[:, 1 + i] = (after - before) / (_STEP * scale[nu + ny + i])
    psi = np.column_stack([np.ones(len(samples)), samples.p])
    return np.linalg.lstsq(psi, np.nan_to_num(slopes, posinf=0, neginf=0))[0]


def watched_parameters(system: System) -> np.ndarray:
    """True for the entries of theta that may change.

    A, B, C and the offsets may begin to vary with any expression, D and K only as in the reference. Zeros
    that keep paths apart stay, and so do the rows of a dead time's states. A zero D stays too: under
    feedback u_t holds e_t, so D would test the controller and not the plant.
    """
    n, ny = system.order, system.n_outputs
    used = np.count_nonzero(system.theta, axis=0) > 0
    pattern = used.copy()
    pattern[:, -ny - 1], pattern[:n, -ny:] = True, True
    only_shifts = (used[:n, : -ny - 1].sum(axis=1) == 1) & ~used.diagonal()[:n]
    pattern[:n][only_shifts] = False
    mask = np.tile(pattern, (len(system.theta), 1, 1))
    for matrix in "DK":
        mask[system.places[matrix]][1:] &= system[matrix][1:].any(axis=(1, 2), keepdims=True)
    return mask


def noise_parameters(system: System) -> np.ndarray:
    """True for the entries of K, which give the noise its colour."""
    mask = np.zeros(system.theta.shape, bool)
    mask[system.places["K"]] = True
    return mask

"""Starts that give a slow disturbance dynamics of its own, so that it stays out of the plant."""

from dataclasses import replace

import numpy as np
from scipy import fft, linalg

from lpvstream._analysis.fit import Fit
from lpvstream._core import System
from lpvstream._refine.optimise import refine
from lpvstream._refine.starts import running

_FIRST_POLE = 0.95  # of the predictor, for a new disturbance


def with_wander(fit: Fit) -> Fit:
    """With one more disturbance state: nearly a random walk."""
    return _with_block(
        fit, np.array([[1 - 1 / len(fit.errors)]]), np.array([1 - _FIRST_POLE]), _slow_direction(fit.errors)
    )


def with_cycle(fit: Fit) -> Fit:
    """With two more: nearly a sine, at the strongest frequency of the errors."""
    errors = np.nan_to_num(
        fit.errors if fit.diverges or fit.structure.disturbances else fit.free_run_errors
    ).clip(-1e50, 1e50)
    direction, length = _slow_direction(errors), fft.next_fast_len(4 * len(errors))
    power = np.abs(fft.rfft((errors - errors.mean(axis=0)) @ direction, length))
    angle = 2 * np.pi * (1 + int(power[1:-1].argmax())) / length
    c, s = (1 - 1 / len(errors)) * np.array([np.cos(angle), np.sin(angle)])
    # This K keeps the predictor's poles at the cycle's frequency, and draws them in to _FIRST_POLE.
    first = 2 * (c - _FIRST_POLE * np.cos(angle))
    K = np.array([first, (_FIRST_POLE**2 - (c - first) * c) / s - s])
    return _with_block(fit, np.array([[c, s], [-s, c]]), K, direction)


def _slow_direction(errors: np.ndarray) -> np.ndarray:
    means = np.add.reduceat(
        errors - errors.mean(axis=0), np.arange(0, len(errors), max(len(errors) // 32, 1))
    )
    return np.linalg.svd(means, full_matrices=False)[2][0]


def _with_block(fit: Fit, A: np.ndarray, K: np.ndarray, direction: np.ndarray) -> Fit:
    n, system = fit.system.order, fit.system.padded(len(A))
    system["A"][0, n:, n:], system["C"][0, :, n], system["K"][0, n:] = A, direction, np.outer(K, direction)
    structure = replace(fit.structure, disturbances=fit.structure.disturbances + len(A))
    # The plant's own K may have been doing the disturbance's work.
    quiet = system.copy()
    quiet["K"][:, : fit.lags.order] = 0
    return min((running(fit.problem, s, structure) for s in (system, quiet)), key=lambda start: start.cost)


def slowest_mode_as_disturbance(fit: Fit) -> Fit | None:
    """The plant's slowest pole or pair, at the mean scheduling, cut off from the inputs."""
    if fit.structure.owners or fit.structure.ramps:
        return None
    n, poles = fit.plant.order, np.linalg.eigvals(fit.plant["A"][0])
    system, count = _with_mode_last(fit.system, slice(0, n), poles[np.abs(1 - poles).argmin()])
    if not 0 < count < n:
        return None
    return running(
        fit.problem, system, replace(fit.structure, disturbances=fit.structure.disturbances + count)
    )


def slowest_mode_as_integrator(fit: Fit) -> Fit | None:
    """The plant's slowest pole, at the mean scheduling, held at exactly 1."""
    n, poles = fit.plant.order, np.linalg.eigvals(fit.plant["A"][0])
    system, count = _with_mode_last(fit.system, slice(0, n), poles[np.abs(1 - poles).argmin()])
    if count != 1:
        return None
    ramps = frozenset(range(system.n_inputs)) - fit.structure.absent
    structure = replace(fit.structure, owners=(), ramps=ramps, terms=fit.structure.terms | {("K", 0)})
    if fit.problem.measured and system["K"][0, n - 1, 0] * system["C"][0, 0, n - 1] < 1 - _FIRST_POLE:
        system["K"][0, n - 1] = (1 - _FIRST_POLE) / (system["C"][0, 0, n - 1] + 1e-300)
    return running(fit.problem, system, structure if fit.problem.measured else structure.without({("K", 0)}))


def without_disturbance(fit: Fit) -> Fit:
    """Without the pole or pair of the disturbance that is missed least."""
    n, order, starts = fit.plant.order, fit.system.order, []
    for pole in np.linalg.eigvals(fit.system["A"][0, n:, n:]):
        if pole.imag >= 0:
            system, count = _with_mode_last(fit.system, slice(n, order), pole)
            count = count or order - n
            structure = replace(fit.structure, disturbances=order - n - count)
            starts.append(running(fit.problem, system.leading(order - count), structure))
    return min(starts, key=lambda start: start.cost)


def _with_mode_last(system: System, states: slice, pole: complex) -> tuple[System, int]:
    """In a basis where the last of `states` hold that pole or pair alone, and how many they are.

    None are where the pole cannot be told from the others.
    """

    def is_other(real: float, imaginary: float) -> bool:
        return abs(complex(real, abs(imaginary)) - complex(pole.real, abs(pole.imag))) > 1e-7

    try:
        S, Q, kept = linalg.schur(system["A"][0, states, states], sort=is_other)
        apart, T = np.eye(len(S)), np.eye(system.order)
        if 0 < kept < len(S):
            apart[:kept, kept:] = linalg.solve_sylvester(S[:kept, :kept], -S[kept:, kept:], S[:kept, kept:])
        T[states, states] = apart @ Q.T
        return system.transformed(T), len(S) - kept
    except np.linalg.LinAlgError:
        return system, 0


def tidied(fit: Fit, steps: int) -> Fit:
    """With the disturbance's level in the offset, and with free poles on the unit circle just inside.

    A free run from x = 0 then starts at the mean disturbance and continues no ramp, and subscribers
    can invert I - A.
    """
    n, inside, system = fit.plant.order, 1 - 0.01 / len(fit.errors), fit.system.copy()
    free_run = replace(fit.problem, criterion="simulation")
    if not fit.structure.ramps and inside < (growth := free_run.growth(fit.plant)) < 1 + 2 / len(fit.errors):
        system["A"][:, :n, :n] *= inside / growth
        moving = fit.structure.mask(system)
        moving[:, :n, :n] = False
        fit = refine(replace(fit, system=system), steps, only=moving)
    if not fit.structure.disturbances:
        return fit
    system = fit.system.copy()
    if fit.structure.offsets != "none" and not fit.diverges:
        system["output_offset"][0] = fit.free_run.system["output_offset"][0]
    moving = fit.structure.mask(system)
    moving[:, :n] = moving[:, system.order :] = moving[system.places["state_offset"]] = False
    system["state_offset"][:, n:] = 0
    fit = refine(Fit.start(fit.problem, system, fit.structure), steps, only=moving)
    return replace(fit, system=_inside(fit.system, n, inside)).settled()


def _inside(system: System, first: int, radius: float) -> System:
    system = system.copy()
    block = system["A"][0, first:, first:]
    block *= min(1.0, radius / np.abs(np.linalg.eigvals(block)).max(initial=1e-300))
    return system

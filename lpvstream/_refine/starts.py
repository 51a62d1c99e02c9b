"""Systems to start refinement from."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core import Structure, System
from lpvstream._core.problem import Problem
from lpvstream._refine.optimise import damped_step, refine
from lpvstream._subspace.matrices import regress_matrices

_SHRINKAGE = (0.999, 0.99, 0.95, 0.85, 0.7, 0.5, 0.25, 0.0)
_NEW_POLES = (-0.5, 0.3, 0.8, 0.96, 0.992, 0.9985)


def with_least_offsets(system: System, offsets: str) -> System:
    """The state's origin moved to where the offsets that `offsets` rules out are smallest."""
    if offsets == "varying":
        return system
    n, first = system.order, int(offsets == "constant")
    slopes = system.theta[:, :, :n].copy()
    slopes[0, :n] -= np.eye(n)
    unwanted = system.theta[first:, :, n + system.n_inputs].ravel()
    if not unwanted.any():
        return system
    shift = np.linalg.lstsq(slopes[first:].reshape(-1, n), unwanted, rcond=1e-6)[0]
    return system.transformed(np.eye(n), shift)


def running(problem: Problem, system: System, structure: Structure) -> Fit:
    """A start near `system` whose recursion is stable: shrunk if need be, as little as will do."""
    if not structure.disturbances:
        system = with_least_offsets(system, structure.offsets)
    fit = Fit.start(problem, system, structure)
    if fit.stable and fit.cost < 0:
        return fit
    found = [fit] * fit.stable
    # Shrinking only K suits a stable plant, only the varying terms a wild LPV estimate, and all the rest.
    for matrices, first in (("K", 0), ("AK", 1), ("AK", 0)):
        for factor in (min(1.0, 1 / (fit.growth + 1e-9)), *_SHRINKAGE):
            shrunk = fit.system.copy()
            for matrix in matrices:
                shrunk[matrix][first:] *= factor
            if (
                not np.array_equal(shrunk.theta, fit.system.theta)
                and problem.growth(shrunk) < problem.most_growth
                and (trial := Fit.start(problem, shrunk, structure)).stable
            ):
                found.append(trial)
                if trial.cost < 0:
                    break
    return min(found, key=lambda trial: trial.cost, default=fit)


def tamed(fit: Fit) -> Fit:
    """For a free run that fails where the scheduling has newly gone: A varies less, and the rest makes up."""
    rest, trials = fit.structure.mask(fit.system), []
    rest[fit.system.places["A"]] = False
    for factor in (0.7, 0.35, 0.0):
        system = fit.system.copy()
        system["A"][1:] *= factor
        trials.append(refine(Fit.start(fit.problem, system, fit.structure), 3, only=rest))
    return min(trials, key=lambda trial: trial.cost)


def with_new_states(fit: Fit, new: Sequence[tuple[float, int | None]]) -> Fit:
    """The same responses with more lags, which the inputs drive and no output shows yet.

    new: each one's pole, and the input whose path it joins, or None where all share all.
    """
    n, system = fit.lags.order, fit.system.padded(len(new), at=fit.lags.order)
    owners = fit.structure.owners + tuple(owner for _, owner in new if owner is not None)
    structure = replace(fit.structure, owners=owners)
    drive = np.random.default_rng(n).normal(size=fit.system.theta.shape[2] + 1)[fit.system.order + 1 :]
    for state, (pole, _) in enumerate(new, n):
        system.theta[0, state, system.order :] = drive * np.sqrt(1 - pole**2)
        system["state_offset"][0, state], system["A"][0, state, state] = 0, pole
    initial = np.insert(fit.run.initial, [n] * len(new), 0.0, axis=1)
    return Fit(fit.problem, structure.imposed(system), structure, initial)


def grown(fit: Fit) -> list[Fit]:
    """With a new state at each of a few poles, the one from which a step promises most first.

    The new states do not act on one another, so one pass with all of them gives each one's normal equations.
    """
    radius, n, structure = np.exp(-1 / (fit.problem.slowest or np.inf)), fit.lags.order, fit.structure
    by_path = structure.owners or (structure.ramps and not n)
    owners: list[Any] = sorted({*range(fit.system.n_inputs)} - structure.absent) if by_path else [None]
    new = [(pole, owner) for pole in _NEW_POLES if pole < radius for owner in owners]
    joint = with_new_states(fit, new)
    mask = joint.structure.mask(joint.system)
    mask[:, n : n + len(new)] = False  # no output shows yet what drives them
    free = np.argwhere(mask)
    normal, state = joint.linearise(free), free[:, 2] - n

    def promise(k: int) -> float:
        own = normal and normal.part((state < 0) | (state >= len(new)) | (state == k))
        return float(own.gradient @ damped_step(own)) if own else 0.0

    return [with_new_states(fit, [new[k]]) for k in sorted(range(len(new)), key=promise, reverse=True)[:3]]


def without_path(fit: Fit, position: int) -> Fit | None:
    """With no path from that input. None where it would leave no state."""
    structure = fit.structure
    ramps = structure.ramps - {position}
    gone = [state for state, owner in enumerate(structure.owners) if owner == position]
    gone += [fit.lags.order] * bool(structure.ramps and not ramps)
    if len(gone) == fit.plant.order:
        return None
    theta = np.delete(np.delete(fit.system.theta, gone, axis=1), gone, axis=2)
    owners = tuple(owner for owner in structure.owners if owner != position)
    smaller = replace(structure, owners=owners, ramps=ramps, absent=structure.absent | {position})
    return running(fit.problem, System(theta, fit.system.order - len(gone)), smaller)


def reduced(fit: Fit) -> Fit:
    """With one plant state less: the direction that matters least to the coming outputs is left out."""
    plant, samples = fit.plant, fit.problem.samples
    states = fit.states.T
    disturbance = fit.system["C"][0, :, plant.order :] @ states[plant.order :]
    states = states[: plant.order] - states[: plant.order].mean(axis=1, keepdims=True)
    A, C = plant["A"][0] - plant["K"][0] @ plant["C"][0], plant["C"][0]
    futures = np.vstack([C @ np.linalg.matrix_power(A, k) for k in range(plant.order + 1)])
    directions = np.linalg.eigh(futures @ (states @ states.T) @ futures.T)[1][:, ::-1]
    kept = directions[:, : plant.order - 1].T @ futures @ states
    kept /= kept.std(axis=1, keepdims=True) + 1e-100
    undisturbed = replace(samples, rows=samples.rows.copy())
    undisturbed.y[:] -= disturbance.T
    structure = Structure(fit.structure.terms, "varying")
    return with_plant(fit, regress_matrices(undisturbed, kept, samples.trusted_weights, structure))


def with_plant(fit: Fit, plant: System) -> Fit:
    """A start with another plant, whose states all inputs share."""
    plant = with_least_offsets(plant, fit.structure.offsets)
    shared = replace(fit.structure, owners=(), ramps=frozenset())
    return running(fit.problem, beside_disturbance(plant, fit), shared)


def beside_disturbance(plant: System, fit: Fit) -> System:
    """`plant`, with the disturbance states of `fit`."""
    count = fit.structure.disturbances
    system, new, old = plant.padded(count), slice(plant.order, None), slice(fit.plant.order, None)
    system["A"][0, new, new] = fit.system["A"][0, old, old]
    system["C"][0, :, new], system["K"][0, new] = fit.system["C"][0, :, old], fit.system["K"][0, old]
    return system


def start_on(problem: Problem, system: System, structure: Structure) -> Fit:
    """A free run has no use for K, and so none for disturbance states."""
    if problem.measured:
        return running(problem, system, structure)
    plain = replace(structure.without(structure.terms_of("K")), disturbances=0)
    return running(problem, system.leading(system.order - structure.disturbances), plain)


def carried_over(fit: Fit, problem: Problem) -> Fit:
    """`fit` as a start on another problem."""
    if problem.samples is fit.problem.samples and problem.criterion == fit.problem.criterion:
        return fit.reweighted(problem)
    return start_on(problem, fit.system, fit.structure)

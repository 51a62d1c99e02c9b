"""Measures a Baseline on the window that the reference was fitted to.

The reference need not be that window's best one-step predictor: it may have been refined on simulation
error, or have terms held at zero. So the score is centred on the window's least-squares step from it.
"""

from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy.linalg import null_space

from lpvstream._core import Samples, Scaling, System
from lpvstream._core.information import equilibrated
from lpvstream._drift.baseline import NOISE_FLOOR, Baseline
from lpvstream._drift.faults import fault_directions, noise_parameters, tested_parameters
from lpvstream._drift.predictor import prepare
from lpvstream._drift.probe import Probe, activity, is_still
from lpvstream._drift.region import fitted_limits
from lpvstream._errors import DataError
from lpvstream._labels import true_rows
from lpvstream._model import Model

_MOST_COORDINATES = 128  # a test costs their cube
_MOST_PASSES = 4
_IDENTIFIABLE = 1e-8  # of the largest eigenvalue of the equilibrated information
_TOLERANCE = 0.001  # of a gain, and of an offset in standard deviations of its channel
_DYNAMICS_TOLERANCE = 0.003  # the change of gain that would move the predictions as much


def survey(model: Model, rows: np.ndarray, block: int) -> Baseline:
    """rows: the window in the user's units, with NaN rows for gaps and the inputs as they reach the plant."""
    try:
        with np.errstate(all="ignore"):
            baseline = _first_guess(model, rows, block)
            for _ in range(_MOST_PASSES):
                baseline, converged = _improved(model, rows, baseline)
                if converged:
                    break
            return _tolerant(baseline, len(model.inputs))
    except np.linalg.LinAlgError:
        raise DataError("the model's predictions on its own window are not finite.") from None


def without_spikes(model: Model, rows: np.ndarray) -> np.ndarray:
    """One spike would set the scale of its channel, and with it the noise floor and what counts as usual."""
    return true_rows(model.signals, rows)[0]


def in_blocks(rows: np.ndarray, block: int) -> list[np.ndarray]:
    """Cut after each `block` samples, not counting gaps."""
    return np.split(rows, np.flatnonzero(np.isfinite(rows).all(axis=1))[block::block])


def _first_guess(model: Model, rows: np.ndarray, block: int) -> Baseline:
    samples = Samples.from_rows(model.signals, rows)
    if len(samples) < 2 * block:
        raise DataError("the window holds too few samples.")
    samples = replace(samples, bounds=np.array([0, len(samples)]))  # as the Probe, which steps over gaps
    scaling = Scaling.of(samples.values)
    samples, system = samples.scaled(scaling), scaling.to_standard(model._system)
    y_scale = model.signals.split(scaling.scale)[1]
    covariance = model.noise_covariance / np.outer(y_scale, y_scale) + NOISE_FLOOR * np.eye(len(y_scale))

    predictor = prepare(system, samples, covariance, block)
    system = predictor.system
    basis, faults, colour = _coordinates(system, samples)
    spreads = [
        activity(model, samples.rows[t : t + block]) for t in range(0, len(samples) - block + 1, block)
    ]
    usual = np.sqrt(np.mean(np.square(spreads), axis=0))
    still_runs = [
        len(list(run)) for still, run in groupby(is_still(model, s, usual) for s in spreads) if still
    ]
    return Baseline(
        block=block,
        centre=scaling.centre,
        scale=scaling.scale,
        basis=basis,
        shift=np.zeros(basis.shape[1]),
        faults=faults,
        colour=colour,
        covariance=predictor.covariance,
        noise_level=np.zeros(len(y_scale)),
        samples=len(samples),
        theta=system.theta,
        settle=predictor.settle,
        activity=usual,
        patience=max(still_runs, default=0),
    )


def _coordinates(system: System, samples: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A basis of the changes to watch, and the named faults and the changes of K in terms of it.

    A large model gets its named faults exactly, and its parameters in sums.
    """
    tested = tested_parameters(system)
    faults, is_colour = fault_directions(system, samples)[:, tested], noise_parameters(system)[tested]
    if len(is_colour) - system.order * (system.order + 1) <= _MOST_COORDINATES:
        basis = null_space(np.concatenate(system.silent_directions())[:, tested])
        return basis, faults @ basis, basis[is_colour].T
    colour_sums = min(int(is_colour.sum()), _MOST_COORDINATES // 4)
    other_sums = _MOST_COORDINATES - colour_sums
    sums = np.where(
        is_colour, np.cumsum(is_colour) % colour_sums, colour_sums + np.cumsum(~is_colour) % other_sums
    )
    lengths = np.linalg.norm(faults, axis=1) + 1e-200
    basis = np.hstack([np.eye(_MOST_COORDINATES)[sums], faults.T / lengths])
    unit = np.eye(basis.shape[1])
    return basis, lengths[:, None] * unit[_MOST_COORDINATES:], unit[:, :colour_sums]


def _improved(model: Model, rows: np.ndarray, old: Baseline) -> tuple[Baseline, bool]:
    """One pass over the window, and whether another would change little."""
    k, ny, probe = old.k, len(old.covariance), Probe(model, old)
    probe.confine(fitted_limits(model))
    score, information, scatter, count = np.zeros(k + ny), np.zeros((k + ny, k + ny)), np.zeros((ny, ny)), 0
    for block in in_blocks(rows, old.block):
        evidence = probe.examine(block)
        score += evidence.score
        information += evidence.information
        scatter += evidence.samples * evidence.scatter
        count += evidence.samples

    if count < 2 * old.block or count * ny < 2 * k:
        raise DataError("the window has too few samples between its gaps. A larger `window` would help.")
    to_old, to_new = _unit_information(information[:k, :k])
    step = to_old.T @ score[:k]
    # Residuals are smaller on the fitted samples than they will be on new ones.
    optimism = 2 * len(step) / (count * ny)
    new = _in_new_coordinates(old, to_old, to_new)
    new = replace(
        new,
        shift=new.shift + step,
        covariance=scatter / count,
        noise_level=old.noise_level + old.noise_unit * score[k:] / information.diagonal()[k:] + optimism,
        samples=count,
    )
    variance_ratios = np.linalg.eigvalsh(old.whitening @ new.covariance @ old.whitening.T)
    return new, bool(np.abs(variance_ratios - 1).max() < 0.02 and step @ step < 0.005 * count * ny)


def _tolerant(old: Baseline, n_inputs: int) -> Baseline:
    """Add to the reference's error the wander that every real plant and instrument has.

    Without it, a plant with little noise raises alarms for changes that matter to no one.
    """
    channels = len(old.faults) // 3
    sizes = np.append(np.roll(old.scale[:channels], -n_inputs), np.ones(channels))
    wander = _TOLERANCE * sizes[:, None] * old.distinct_faults
    elsewhere = _DYNAMICS_TOLERANCE**2 * np.sum(old.distinct_faults[channels + n_inputs :] ** 2) / old.k
    others = null_space(wander / (np.linalg.norm(wander, axis=1, keepdims=True) + 1e-200), rcond=1e-6)
    to_old = np.linalg.cholesky(np.eye(old.k) + wander.T @ wander + elsewhere * others @ others.T)
    return _in_new_coordinates(old, to_old, np.linalg.inv(to_old))


def _in_new_coordinates(old: Baseline, to_old: np.ndarray, to_new: np.ndarray) -> Baseline:
    return replace(
        old,
        basis=old.basis @ to_old,
        shift=to_new @ old.shift,
        faults=old.faults @ to_new.T,
        colour=to_new @ old.colour,
    )


def _unit_information(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W with W' R W = 1 on the identifiable directions, and the map W' R from old coordinates to new."""
    matrix, scale = equilibrated(information, 1e-5)
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _IDENTIFIABLE * values[-1]
    if not kept.any():
        raise np.linalg.LinAlgError
    to_old = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return to_old, to_old.T @ information

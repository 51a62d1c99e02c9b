"""One state basis from snapshot to snapshot."""

from dataclasses import replace

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core import Structure, System
from lpvstream._core.information import mean_and_covariance
from lpvstream._model import Model
from lpvstream._options import OFFSETS
from lpvstream._select.candidate import Candidate

_MOST_MISMATCH = 0.05  # of the state's variance, as the outputs see it
_FAILED = 2.0  # times the variance of an output
_HORIZON = 20  # samples


def in_basis_of(previous: Fit, candidate: Candidate, model: Model) -> Model:
    """`model`, from the basis of its candidate into that of `previous`, and marked if their states agree.

    With x = L z for white z, T = L_previous Q L^-1 for the rotation Q that matches the states best
    (Procrustes), weighed by what the coming outputs see of them. Plain regression would shrink the state a
    little each time. The states of separate paths, and of a disturbance, stay apart.
    """
    fit, n = candidate.final, candidate.final.system.order
    outlines = [
        (f.structure.blocks(f.system.order).tolist(), f.problem.samples.delays, len(f.errors))
        for f in (previous, fit)
    ]
    # The states of a model that fails on these samples have any size, and would ruin this one's precision.
    if outlines[0] != outlines[1] or not previous.covariance.diagonal().max() < _FAILED:
        return model
    # The initial states of two alike lags can be huge and cancel, and would decide the match.
    settled = (age := fit.problem.samples.age) >= age.mean() / 2
    mean, covariance = mean_and_covariance(previous.states[settled], fit.states[settled])
    if not np.abs(covariance).max() < 1e100 or covariance.diagonal().min() <= 0:
        return model
    covariance += 1e-11 * np.diag(covariance.diagonal())
    weight = _visibility(previous.system, np.linalg.cholesky(covariance[:n, :n]))
    T, in_plant = np.zeros((n, n)), np.arange(n) < fit.plant.order
    blocks = fit.structure.blocks(n)
    for part in (np.flatnonzero(blocks == block) for block in np.unique(blocks)):
        old, new = (np.linalg.cholesky(covariance[np.ix_(k, k)]) for k in (part, n + part))
        whiten, block = np.linalg.inv(new), np.ix_(part, part)
        left, _, right = np.linalg.svd(old.T @ weight[block] @ covariance[np.ix_(part, n + part)] @ whiten.T)
        T[block] = old @ left @ right @ whiten

    shift, difference = (mean[:n] - T @ mean[n:]) * in_plant, np.hstack([np.eye(n), -T])
    allowance = _MOST_MISMATCH * np.sum(weight * covariance[:n, :n])
    mismatch = np.sum(weight * (difference @ covariance @ difference.T))
    # Moving the state's origin changes no response, but it can turn offsets into varying ones.
    offsets, stated = Structure.of(model._system.transformed(T, shift)).offsets, model.structure["offsets"]
    adds_offsets = OFFSETS.index(offsets) > OFFSETS.index(fit.structure.offsets)
    if not mismatch < allowance or (adds_offsets and mismatch + shift @ weight @ shift < allowance):
        shift, offsets = 0 * shift, stated
    system = model._system.transformed(T, shift)
    if fit.structure.ramps:  # against rounding
        system["A"][0, fit.lags.order, fit.lags.order] = 1
    return replace(
        model,
        _system=system,
        structure={**model.structure, "offsets": max(offsets, stated, key=OFFSETS.index)},
        quality={
            **model.quality,
            "state_mean": T @ model.quality["state_mean"] + shift,
            "state_covariance": T @ model.quality["state_covariance"] @ T.T,
        },
        state_basis="kept" if mismatch < allowance else "new",
    )


def _visibility(system: System, root: np.ndarray) -> np.ndarray:
    """The observability Gramian (n, n) at the mean scheduling, plus a little in every direction.

    root: a square root of the state's covariance.
    """
    A = system["A"][0] / max(1.0, np.abs(np.linalg.eigvals(system["A"][0])).max())
    seen, whiten = system["C"][0], np.linalg.inv(root)
    for _ in range(_HORIZON.bit_length()):
        seen, A = np.concatenate([seen, seen @ A]), A @ A
    seen = seen[: (_HORIZON + 1) * system.n_outputs]
    return seen.T @ seen + (1e-4 * np.sum((seen @ root) ** 2) + 1e-30) * whiten.T @ whiten

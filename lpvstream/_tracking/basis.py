"""One state basis from snapshot to snapshot."""

import numpy as np

from .._core import Structure, System
from .._options import OFFSETS
from .._refine.optimise import Fit
from .._refine.starts import states_of

_MOST_MISMATCH = 0.1  # of the state's variance


def in_basis_of(previous: Fit, fit: Fit, system: System) -> tuple[System, bool]:
    """`system`, from the basis of `fit` into that of `previous`, and whether their states then agree.

    Both fits run along the same samples. With x = L z for white z, T = L_previous Q L^-1 for the rotation
    Q that matches the two z best (Procrustes). Plain regression would shrink the state a little each time.
    """
    n = system.order
    if previous.system.order != n or previous.cost == np.inf:
        return system, False
    states = np.vstack([states_of(previous).T, states_of(fit).T])
    mean = states.mean(axis=1)
    states -= mean[:, None]
    covariance = states @ states.T / states.shape[1]
    if not np.abs(covariance).max() < 1e100 or covariance.diagonal().min() <= 0:
        return system, False
    covariance += 1e-11 * np.diag(covariance.diagonal())
    old, new = np.linalg.cholesky(covariance[:n, :n]), np.linalg.cholesky(covariance[n:, n:])
    whiten = np.linalg.inv(new)
    left, _, right = np.linalg.svd(np.linalg.solve(old, covariance[:n, n:]) @ whiten.T)
    T = old @ left @ right @ whiten

    shift = mean[:n] - T @ mean[n:]
    moved = system.transformed(T, shift)
    if OFFSETS.index(Structure.of(moved).offsets) > OFFSETS.index(fit.structure.offsets):
        moved, left_over = system.transformed(T), shift
    else:
        left_over = 0 * shift
    difference = np.hstack([np.eye(n), -T])
    mismatch = (difference @ covariance @ difference.T).diagonal() + left_over**2
    return moved, bool(np.mean(mismatch / covariance.diagonal()[:n]) < _MOST_MISMATCH)

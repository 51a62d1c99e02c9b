"""Frozen poles over the observed scheduling, and a soft limit on how slow they may be.

In a free run, a slow pole that the data cannot check takes up whatever else is unexplained, and fails
on the next record. In a predictor, it keeps a wrong state for too long.
"""

import numpy as np

from lpvstream._core.system import System

_STIFFNESS = 2.0
_HIGH_POWER = 4096


def _frozen(system: System, psi: np.ndarray, feedback: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n, theta = system.order, system.theta
    frozen = (psi @ theta.reshape(len(theta), -1)).reshape(len(psi), *theta.shape[1:])
    A, C, K = frozen[:, :n, :n], frozen[:, n:, :n], frozen[:, :n, -system.n_outputs :]
    return A - feedback * K @ C, C, feedback * K


def frozen_poles(system: System, psi: np.ndarray, feedback: bool = False) -> np.ndarray:
    """(points, n), of A, or with `feedback` of the predictor's A - K C."""
    return np.linalg.eigvals(_frozen(system, psi, feedback)[0])


def frozen_radius(system: System, psi: np.ndarray, feedback: bool = False) -> float:
    return float(np.abs(frozen_poles(system, psi, feedback)).max())


def slowness(system: System, psi: np.ndarray, feedback: bool, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Residuals (k,) for the poles with a time constant above `limit` samples, and their slopes (k, *theta).

    r = stiffness (|pole| - radius) / (1 - radius), with d pole = w' dF v for the eigenvectors w, v of F.
    """
    F, C, K = _frozen(system, psi, feedback)
    radius = np.exp(-1 / limit)
    # The norm of a high power bounds the poles closely, and costs far less than they do.
    with np.errstate(all="ignore"):
        power = np.linalg.matrix_power(F / radius, _HIGH_POWER)
        slow = ~(np.einsum("kij,kij->k", power, power) < 1)
    if not slow.any():
        return np.empty(0), np.empty((0, *system.theta.shape))
    F, C, K, psi = F[slow], C[slow], K[slow], psi[slow]
    poles, right = np.linalg.eig(F)
    point, mode = np.nonzero(np.abs(poles) > radius)
    pole, gain = poles[point, mode], _STIFFNESS / (1 - radius)
    v, w = right[point, :, mode], np.linalg.pinv(right[point])[np.arange(len(point)), mode]
    by_F = gain * np.real((np.abs(pole) / pole)[:, None, None] * w[:, :, None] * v[:, None, :])
    slopes = np.zeros((len(point), *system.theta.shape))
    parts = {
        "A": by_F,
        "C": -K[point].transpose(0, 2, 1) @ by_F,
        "K": -feedback * by_F @ C[point].transpose(0, 2, 1),
    }
    for matrix, slope in parts.items():
        slopes[:, *system.places[matrix]] = psi[point][:, :, None, None] * slope[:, None]
    return gain * (np.abs(pole) - radius), slopes

"""The covariance of a fit's parameters, as a root R with covariance = R R'.

A change of state basis changes no error, so the information matrix is singular. Directions without
information are given a very large variance, where a pseudo-inverse would give none. No response moves
along a change of basis, so that costs nothing, and a response that the data leaves open gets a wide band.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from lpvstream._analysis.crossvalidation import block_sums
from lpvstream._analysis.fit import Fit
from lpvstream._core.blas import solve_positive
from lpvstream._core.cores import on_all_cores
from lpvstream._core.problem import MANY_PARAMETERS
from lpvstream._errors import DataError

BLOCKS = 20
_NO_INFORMATION = 1e-12  # an eigenvalue of the information matrix, once its diagonal is one


class Spread(NamedTuple):
    root: np.ndarray  # (parameters, any)
    degrees_of_freedom: float  # of Student's t
    method: str


def parameter_spread(fit: Fit) -> Spread:
    """Initial states are nuisance parameters, which the normal equations eliminate."""
    problem, free = fit.problem, np.argwhere(fit.structure.mask(fit.system))
    unknowns, size = fit.n_parameters + fit.initial.size, problem.count * fit.system.n_outputs
    if size < 2 * unknowns or len(fit.errors) < 2 * BLOCKS:
        raise DataError(
            f"{len(fit.errors)} samples are too few to judge {unknowns} parameters and initial states. "
            "Give the data that the model was fitted to."
        )
    if (normal := problem.linearise(fit.run, fit.covariance, free)) is None:
        raise DataError(f"The model's {problem.criterion} is not stable on this data.")
    matrix, scale = normal.equilibrated
    eigenvalues, directions = np.linalg.eigh(matrix)
    root = scale[:, None] * directions / np.sqrt(eigenvalues.clip(_NO_INFORMATION))
    informed = eigenvalues > _NO_INFORMATION
    known, unknown = root[:, informed], root[:, ~informed]
    # Data without noise would make even these small, so each gets at least the size of a parameter.
    unknown /= np.linalg.norm(unknown, axis=0).clip(max=1)
    # The step to this data's optimum counts as an error too: it is the bias of a term that was dropped.
    common = np.column_stack([unknown, known @ (known.T @ normal.gradient)])
    if problem.measured and fit.white:
        left = size - unknowns
        return Spread(np.hstack([known * np.sqrt(size / left), common]), left, "information")

    # The block sandwich in its jackknife form: one Gauss-Newton step without each block in turn. Unlike
    # H^-1 (sum of g_b g_b') H^-1, it holds where a few blocks carry most of the information.
    steps = scale[:, None] * _steps_without(block_sums(fit, BLOCKS), matrix, scale, directions[:, ~informed])
    deviations = (steps - steps.mean(axis=1, keepdims=True)) * np.sqrt(1 - 1 / BLOCKS)
    return Spread(np.hstack([deviations, common]), BLOCKS - 1, "blocks")


def _steps_without(
    sums: list[np.ndarray], information: np.ndarray, scale: np.ndarray, unknown: np.ndarray
) -> np.ndarray:
    """The step without each block, (P, blocks), at right angles to the `unknown` directions, (P, u).

    All but `sums` is in the units of the equilibrated `information`. Such a step is [I; X] y, once u
    of the parameters are put last, and that basis is far cheaper to change to than the eigenvectors.
    """
    u = unknown.shape[1]
    order = linalg.qr(unknown.T, mode="r", pivoting=True)[1] if u else np.arange(len(scale))
    last, first = order[:u], np.sort(order[u:])
    X = -np.linalg.solve(unknown[last].T, unknown[first].T)
    total = sum(sums[1:], sums[0].copy())
    total[:-1, :-1] += 1e-6 * information / scale / scale[:, None]
    total[range(len(scale)), range(len(scale))] += _NO_INFORMATION / 100 / scale**2  # above rounding errors
    order, k = np.append(first, last), len(first)
    X, scale = X * scale[last, None] / scale[first], scale[order]

    def without(block: np.ndarray) -> np.ndarray:
        rest = (total - block).take(order, axis=0)
        H, g = rest.take(order, axis=1), rest[:, -1]
        half = H[k:, :k] + H[k:, k:] @ X / 2
        reduced, pull = np.vstack([X, half]).T @ np.vstack([half, X]), g[:k] + g[k:] @ X
        reduced += H[:k, :k]
        if (solved := solve_positive(reduced.copy(), pull)) is None:
            solved = scale[:k] * np.linalg.solve(reduced * scale[:k] * scale[:k, None], scale[:k] * pull)
        step = np.empty(len(order))
        step[order] = np.append(solved, X @ solved) / scale
        return step

    return np.column_stack(on_all_cores(without, sums, len(order) > MANY_PARAMETERS))

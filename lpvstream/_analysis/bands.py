"""How far a fit's frozen responses may be off, by the delta method. Everything is in standard units."""

from dataclasses import replace

import numpy as np
from scipy import special

from lpvstream._analysis import paths
from lpvstream._analysis.covariance import parameter_spread
from lpvstream._analysis.fit import Fit
from lpvstream._core import Structure

_MIXTURES = 64
_SHORT = 1e-7


class Bands:
    def __init__(self, fit: Fit, allowed: Structure, level: float) -> None:
        """allowed: what the search could choose from. A dropped term may be real, so it counts as unknown."""
        terms = fit.structure.terms | (allowed.terms - allowed.terms_of("K"))
        offsets = max(fit.structure.offsets, allowed.offsets, key=("none", "constant", "varying").index)
        wide = fit.with_structure(replace(fit.structure, terms=terms, offsets=offsets))
        spread = parameter_spread(wide)
        self.method, self._plant = spread.method, fit.plant
        # Independent changes of the plant's theta, each of which reaches the edge of the interval.
        changes = np.zeros((spread.root.shape[1], *fit.system.theta.shape))
        quantile = special.stdtrit(spread.degrees_of_freedom, (1 + level) / 2)
        changes[:, wide.structure.mask(fit.system)] = quantile * spread.root.T
        disturbance = slice(fit.plant.order, fit.system.order)
        changes = np.delete(np.delete(changes, disturbance, axis=2), disturbance, axis=3)
        self._changes = changes[..., : fit.plant.order + fit.system.n_inputs]

    def response(self, psi: np.ndarray, z: complex) -> tuple[np.ndarray, np.ndarray]:
        """G(z), (n_y, n_u), and its changes, (any, n_y, n_u). With R = (z I - A)^-1,

        dG = [C R, I] d[[A, B], [C, D]] [R B; I]
        """
        A, B, C, D = (np.tensordot(psi, self._plant[matrix], 1) for matrix in "ABCD")
        R = np.linalg.inv(z * (1 + 1e-12) * np.eye(len(A)) - A)
        left, right = np.hstack([C @ R, np.eye(len(C))]), np.vstack([R @ B, np.eye(B.shape[1])])
        return C @ R @ B + D, left @ np.tensordot(self._changes, psi, (1, 0)) @ right

    def path_spread(self) -> np.ndarray:
        """Of each path's figures, and of its response as a share of the peak: (n_y, n_u, 4, basis, basis).

        The half-width at the scheduling psi is sqrt(psi' spread psi). Many changes are mixed into fewer.
        """
        changes, n, nu = self._in_one_basis(), self._plant.order, self._plant.n_inputs
        if len(changes) > _MIXTURES:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_MIXTURES, len(changes)))
            changes = np.tensordot(signs / np.sqrt(_MIXTURES), changes, 1)
        # Short enough for the figures to be linear, whatever the data leaves open.
        lengths = _SHORT / (np.abs(changes).max(axis=(2, 3), keepdims=True) + _SHORT)
        theta = self._plant.theta[0, :, : n + nu]
        both = np.concatenate([theta[None], (theta + lengths * changes).reshape(-1, *theta.shape)])

        def matrices(of: np.ndarray) -> paths.Matrices:
            return paths.Matrices(of[..., :n, :n], of[..., :n, n:], of[..., n:, :n], of[..., n:, n:])

        found = paths.figures(matrices(both), matrices(theta))
        with np.errstate(all="ignore"):
            values = np.concatenate([found[:3], found.response / np.abs(found.response[:, :1]).max(axis=0)])
            moves = (values[:, 1:] - values[:, :1]).reshape(len(values), *changes.shape[:2], -1, nu) / lengths
            spread = np.einsum("fkaji,fkbji->jifab", moves, moves)
        widest = 3 + np.nan_to_num(spread[:, :, 3:, 0, 0]).argmax(axis=2)[:, :, None, None, None]
        return np.concatenate([spread[:, :, :3], np.take_along_axis(spread, widest, 2)], axis=2)

    def _in_one_basis(self) -> np.ndarray:
        """The changes, with the varying terms' share of any change of state basis X taken out.

        X moves each term [[A, B], [C, D]] by [[X A - A X, X B], [-C X, 0]]. That is no change of the
        response at that term's own scheduling, but at the mean it would count as a very large one.
        """
        changes, n = self._changes.copy(), self._plant.order
        if changes.shape[1] == 1 or not n:
            return changes
        theta = self._plant.theta[None, :, :, : changes.shape[3]]
        X, moves = np.eye(n * n).reshape(-1, 1, n, n), np.zeros((n * n, *changes.shape[1:]))
        moves[:, :, :n] += X @ theta[:, :, :n]
        moves[..., :n] -= theta[..., :n] @ X
        shares = np.linalg.lstsq(moves[:, 0].reshape(n * n, -1).T, changes[:, 0].reshape(len(changes), -1).T)[
            0
        ]
        changes[:, 1:] -= np.tensordot(shares.T, moves[:, 1:], 1)
        return changes

    def radius_reach(self, psi: np.ndarray) -> np.ndarray:
        """The half-widths of the poles' magnitudes, slowest first."""
        n = self._plant.order
        poles, right = np.linalg.eig(np.tensordot(psi, self._plant["A"], 1))
        changes = np.tensordot(self._changes[:, :, :n, :n], psi, (1, 0))
        moves = np.einsum("ij,kjl,li->ki", np.linalg.pinv(right), changes, right, optimize=n > 8)
        widths = np.linalg.norm((moves * np.exp(-1j * np.angle(poles))).real, axis=0)
        return widths[np.argsort(-np.abs(poles))]

"""Gauss-Newton steps on a sliding window, at the cost of its new samples alone.

Each stretch j of the window keeps its share of the cost as a quadratic, taken at the parameters z_j of its
day. With the information H_j and the gradient g_j there, the window's optimum solves

    (sum_j w_j H_j) z = sum_j w_j (g_j + H_j z_j),

where w_j is the part of the stretch that is still in the window. The parameters are theta_0 + basis z. The
basis makes the first window's information the identity, and leaves out what only changes the state's basis.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lpvstream._analysis import residuals
from lpvstream._analysis.fit import Fit
from lpvstream._core import System
from lpvstream._core.information import equilibrated, symmetric
from lpvstream._core.problem import normal_equations, whitener_of
from lpvstream._core.sensitivities import Sensitivities

_STRETCHES = 5  # in a window; shorter ones are joined
_LEAST_INFORMATION = 1e-6  # an eigenvalue, once the diagonal is one. Refinement's damping holds those too


class Step(NamedTuple):
    sums: "WindowSums"  # at the new optimum
    start: np.ndarray  # (n,): the new system's state before the new samples
    size: float  # squared, in standard errors
    share: float  # of the window that came or went, and so the size that chance gives each coordinate
    promise: float  # the fall in the new samples' squared whitened errors


@dataclass(frozen=True, eq=False)
class WindowSums:
    """For a predictor on one segment of equally weighted samples, which are numbered by ticks."""

    system: System
    free: np.ndarray  # (P, 3)
    basis: np.ndarray  # (P, k)
    place: np.ndarray  # (k,): z
    whitener: np.ndarray  # (n_y, n_y)
    first: int  # the window's first tick
    edges: np.ndarray  # (stretches + 1,)
    normals: np.ndarray  # (stretches, k, k + 1): [H_j, g_j + H_j z_j]
    moments: np.ndarray  # (stretches, n_y + lags, n_y): see `_moments`
    state: np.ndarray  # (n,), after the last sample
    of_state: np.ndarray  # (n, P): its sensitivities

    @classmethod
    def of(cls, fit: Fit, first: int) -> "WindowSums | None":
        """None where the sensitivities overflow. The initial state is eliminated in the first stretch."""
        system, free = fit.system, np.argwhere(fit.structure.mask(fit.system))
        (P, n), count = (len(free), system.order), len(fit.errors)
        whitener = whitener_of(fit.covariance)
        cuts = [count * j // _STRETCHES for j in range(_STRETCHES + 1)]
        grams, of_state = _passed(fit, free, whitener, np.eye(n, P + n, P), cuts)
        own = grams[0][None, P:-1].copy()
        own[0, :, -1] = grams[0][-1, P:-1]
        if not np.isfinite(grams).all() or (normal := normal_equations(grams[0], own)) is None:
            return None
        normals = np.concatenate([grams[:, :P, :P], grams[:, :P, -1:]], axis=2)
        normals[0] = np.column_stack([normal.information, normal.gradient])

        matrix, scale = equilibrated(normals[:, :, :P].sum(axis=0))
        values, directions = np.linalg.eigh(matrix)
        informed = values > _LEAST_INFORMATION
        basis = scale[:, None] * directions[:, informed] / np.sqrt(values[informed])
        half = basis.T @ normals
        return cls(
            system, free, basis, np.zeros(basis.shape[1]), whitener, first, first + np.array(cuts),
            np.concatenate([half[:, :, :P] @ basis, half[:, :, P:]], axis=2),
            np.array([_moments(fit.errors[a:b]) for a, b in pairwise(cuts)]),
            fit.final_state, of_state[:, :P],
        )  # fmt: skip

    @property
    def end(self) -> int:
        """The tick after the last sample."""
        return self.edges.item(-1)

    @property
    def count(self) -> int:
        return self.end - self.first

    def errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Their covariance over the window, and the p-value of each output's whiteness."""
        moments, ny = self._total(self.moments), len(self.whitener)
        correlations = (moments[ny:] / moments.diagonal()).T
        return moments[:ny] / self.count, residuals.ljung_box(correlations, self.count)

    def step(self, fit: Fit, first: int, least_information: float) -> Step | None:
        """fit: `system` from `state` on the next samples. first: the tick at which the window now starts.

        None unless every direction keeps that share of the first window's information.
        """
        count, k = len(fit.errors), len(self.place)
        (gram,), of_state = _passed(fit, self.free, self.whitener, self.of_state, [0, count])
        half = self.basis.T @ gram[:-1]
        information, gradient = half[:, :-1] @ self.basis, half[:, -1]
        moved = self._slid(
            first, count, np.column_stack([information, gradient + information @ self.place]), fit.errors
        )
        total = moved._total(moved.normals)
        if not np.isfinite(total).all() or lapack.dpotrf(total[:, :k] - least_information * np.eye(k))[1]:
            return None
        place = lapack.dposv(total[:, :k], total[:, k])[1]
        step, system = place - self.place, self.system.copy()
        system.theta[*self.free.T] += (change := self.basis @ step)
        return Step(
            replace(moved, system=system, place=place, of_state=of_state),
            self.state + self.of_state @ change,
            float(step @ total[:, :k] @ step),
            (count + first - self.first) / moved.count,
            float(step @ (2 * gradient - information @ step)),
        )

    def _slid(self, first: int, count: int, normal: np.ndarray, errors: np.ndarray) -> "WindowSums":
        gone = int(self.edges[1:].searchsorted(first, "right"))
        edges = np.append(self.edges[gone:], self.end + count)
        normals = np.concatenate([self.normals[gone:], normal[None]])
        moments = np.concatenate([self.moments[gone:], _moments(errors)[None]])
        if len(edges) > 3 and _STRETCHES * (edges[-1] - edges[-3]) <= edges[-1] - first:
            normals[-2] += normals[-1]
            moments[-2] += moments[-1]
            edges, normals, moments = np.delete(edges, -2), normals[:-1], moments[:-1]
        return replace(self, first=first, edges=edges, normals=normals, moments=moments)

    def _total(self, sums: np.ndarray) -> np.ndarray:
        start, end = self.edges[:2].tolist()
        return sums.sum(axis=0) - (self.first - start) / (end - start) * sums[0]


def _passed(
    fit: Fit, free: np.ndarray, whitener: np.ndarray, of_state: np.ndarray, cuts: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """[J, e]' [J, e] between each two cuts, for the q columns of S, (n, q), and S after the last."""
    q, roots = of_state.shape[1], np.ones(cuts[-1])
    sensitivities = Sensitivities(fit.system, free, q + 1 - len(free))
    start, grams = np.zeros((len(of_state), sensitivities.width)), np.empty((len(cuts) - 1, q + 1, q + 1))
    start[:, :q] = of_state
    sensitivities.restart(start)
    for j, (a, b) in enumerate(pairwise(cuts)):
        sensitivities.add_sums(fit.run.trajectory, a, b, whitener, roots, q, gram := sensitivities.new_gram())
        grams[j] = symmetric(gram[: q + 1, : q + 1])
    return grams, sensitivities.of_state[:, :q]


def _moments(errors: np.ndarray) -> np.ndarray:
    """sum_t e_t e_t', and below it each output's sum_t e_t e_(t-lag)."""
    padded = np.zeros((errors.shape[1], len(errors) + residuals.LAGS))
    padded[:, : len(errors)] = errors.T
    lagged = np.array([np.correlate(row, row[: len(errors)])[1:] for row in padded])
    return np.concatenate([padded @ padded.T, lagged.T])

"""Ridge regression with generalised cross-validation, in primal or kernel form.

    minimise  sum_t w_t |y_t - theta phi_t|^2 + penalty sum_j |theta_j|^2 / variance_j

With q regressors and N samples, the primal form solves with the Gram matrix (q, q), and the kernel
form with Phi diag(variance) Phi' (N, N). They agree, so the smaller is used.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lpvstream._core.lazy import cached_property
from lpvstream._subspace.design import Design
from lpvstream._subspace.words import Alphabet

_CONSTANT_VARIANCE = 100.0
_PENALTIES = np.logspace(-12, 1, 53)  # times the largest eigenvalue
_MOST_FREEDOM = 0.9  # of the samples; GCV is unreliable close to interpolation
SMALLEST_VARIANCE = 1e-13  # a smaller residual variance from a Gram matrix is rounding error


class Prior(NamedTuple):
    """A coefficient's variance is per_degree^(scheduling factors) per_lag^(lag)."""

    per_degree: float = 0.015
    per_lag: float = 0.4


class Tuning(NamedTuple):
    score: float  # log GCV, averaged over the outputs
    past: int
    prior: Prior
    penalty: float
    freedom: float  # the trace of the hat matrix


def uses_kernel_form(n_regressors: int, n_samples: int) -> bool:
    return n_regressors > n_samples


@dataclass(frozen=True, eq=False)
class Ridge:
    """A regression on the predictor's regressors up to `past`, or on those that make up the state."""

    design: Design
    past: int
    prior: Prior
    state_only: bool = False

    @cached_property
    def columns(self) -> np.ndarray:
        table = self.design.table
        if self.state_only:
            return np.append(table.past_columns(self.past), table.constant)
        return table.columns(self.past)

    @cached_property
    def variance(self) -> np.ndarray:
        table, columns = self.design.table, self.columns
        variance = self.prior.per_degree ** table.degrees[columns] * self.prior.per_lag ** table.lags[columns]
        return np.where(columns == table.constant, _CONSTANT_VARIANCE, variance)

    @cached_property
    def dual(self) -> bool:
        design = self.design
        return design.streamed is None and uses_kernel_form(design.table.layout.size, design.usable.sum())

    def tune(self) -> Tuning:
        """The penalty that minimises GCV = residual variance / (1 - freedom / N)^2."""
        design, outputs = self.design, self.design.samples.y.T
        eigenvalues, vectors = linalg.eigh(self._matrix, driver="evd", check_finite=False)
        eigenvalues = eigenvalues.clip(0)
        explained = (vectors.T @ self._right_side(None)) ** 2 * (eigenvalues[:, None] if self.dual else 1)
        penalties = eigenvalues[-1] * _PENALTIES[:, None]
        residual = outputs**2 @ design.weights - (
            (eigenvalues + 2 * penalties) / (eigenvalues + penalties) ** 2 @ explained
        )
        variance = np.maximum(residual / design.weights.sum(), SMALLEST_VARIANCE)
        freedom = (eigenvalues / (eigenvalues + penalties)).sum(axis=1)
        allowed = freedom <= max(_MOST_FREEDOM * design.count, freedom[-1])
        scores = np.log(variance).mean(axis=1) - 2 * np.log1p(-np.minimum(freedom / design.count, 0.999))
        best = np.argmin(np.where(allowed, scores, np.inf))
        return Tuning(scores[best], self.past, self.prior, penalties[best, 0], freedom[best])

    def solve(self, penalty: float, targets: np.ndarray | None = None) -> np.ndarray:
        """theta, (r, entries), for targets (r, samples) or else the outputs."""
        matrix = self._matrix.copy()
        matrix.flat[:: len(matrix) + 1] += max(penalty, 1e-13 * np.trace(matrix))
        factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        solution = linalg.cho_solve(factor, self._right_side(targets), check_finite=False).T
        design, theta = self.design, np.zeros((len(solution), len(self.design.table)))
        if self.dual:
            multipliers = np.zeros((len(solution), len(design.samples)))
            multipliers[:, design.usable] = solution * np.sqrt(design.weights[design.usable])
            theta[:, self.columns] = design.correlate(multipliers)[:, self.columns] * self.variance
        else:
            theta[:, self.columns] = solution * np.sqrt(self.variance)
        return theta

    def _right_side(self, targets: np.ndarray | None) -> np.ndarray:
        design = self.design
        if self.dual:
            targets = design.samples.y.T if targets is None else targets
            return (targets * np.sqrt(design.weights)).T[design.usable]
        cross = (
            design.gram[design.table.outputs]
            if targets is None
            else design.correlate(targets * design.weights)
        )
        return (cross[:, self.columns] * np.sqrt(self.variance)).T

    @cached_property
    def _matrix(self) -> np.ndarray:
        design = self.design
        if self.dual:
            times = np.flatnonzero(design.usable)
            matrix, scale = self._kernel(times), np.sqrt(design.weights[times])
        else:
            matrix, scale = design.gram[self.columns][:, self.columns], np.sqrt(self.variance)
        matrix *= scale
        matrix *= scale[:, None]
        return matrix

    def _kernel(self, times: np.ndarray) -> np.ndarray:
        """Phi diag(variance) Phi'. At full degree each lag's term is a product of small kernels."""
        table, source = self.design.table, self.design.source
        layout = replace(table.layout, past=self.past)
        if layout.degree is not None:
            rows = table.values(source, times)[:, self.columns] * np.sqrt(self.variance)
            return rows @ rows.T

        def inner_products(alphabet: Alphabet, lag: int) -> np.ndarray:
            letters = np.empty((len(alphabet), len(times)))
            for row, letter in zip(letters, alphabet, strict=True):
                size = self.prior.per_degree ** (layout.grammar.degree(letter) / 2)
                row[:] = size * source[times - lag][:, list(letter)].prod(axis=1)
            return letters.T @ letters

        total = np.full((len(times), len(times)), _CONSTANT_VARIANCE)
        for lag, pattern in enumerate(layout.patterns()):
            if self.state_only and not 1 <= lag <= self.past:
                continue
            term = np.full_like(total, self.prior.per_lag**lag)
            for step, alphabet in list(enumerate(pattern))[self.state_only :]:
                if alphabet != ((),):
                    term *= inner_products(alphabet, step)
            total += term
        return total

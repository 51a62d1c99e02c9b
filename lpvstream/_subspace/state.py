"""The state sequence: one SVD, weighted by method (Theorems 1 to 4 of the paper).

With z_t the past regressors, H the Hankel matrix O_f^0 R_p and e the predictor's residuals, the corrected
future is Y_t = H z_t + [e_t; ...; e_(t+f-1)]: every term but C_0 A_0^k x_t is gone, also those such as
C_0 A_1 that the paper's starred observability matrix misses. Each method takes W_1 H W_2 = U S V'.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpvstream._core.lazy import cached_property
from lpvstream._subspace.predictor import Predictor
from lpvstream._subspace.ridge import Ridge


class Weighting(NamedTuple):
    whiten_future: bool  # W_1 = cov(Y)^(-1/2), or else I
    weigh_past: bool  # W_2 = cov(z)^(1/2), or else I
    canonical: bool = False  # H is estimated anew from Y and z, and the state has unit covariance
    complete_hankel: bool = True  # or else sub-Markov parameters beyond the past window count as zero


_HO_KALMAN, _PROJECTION = Weighting(False, False), Weighting(False, True)
_PROJECTED_CCA, _CCA = Weighting(True, True), Weighting(True, True, canonical=True)
WEIGHTINGS = {
    "cca": _CCA,
    "hk-ol": _HO_KALMAN,
    "n4sid": _PROJECTION,
    "p-cca": _PROJECTED_CCA,
    "ss-arx": _CCA,
    "hk-cl": _HO_KALMAN,
    "pbsid": _PROJECTION,
    "p-ss-arx": _PROJECTED_CCA,
    "pbsid-opt": Weighting(False, True, complete_hankel=False),
}

_NOISE_FLOOR = 1e-10  # of a standardised variance: noise-free data leaves cov(Y) singular


def hankel_matrix(predictor: Predictor, future: int) -> np.ndarray:
    """H, (future n_y, entries): block row k maps the past regressors to the output k samples ahead."""
    table, theta = predictor.design.table, predictor.coefficients
    past = table.past_columns(predictor.tuning.past)
    hankel = np.zeros((future, *theta.shape))
    for k, block in enumerate(hankel):
        later = table.later(past, k)
        block[:, past[later >= 0]] = theta[:, later[later >= 0]]
    return hankel.reshape(-1, len(table))


@dataclass(frozen=True, eq=False)
class Realization:
    """One SVD, which serves every order."""

    singular_values: np.ndarray
    directions: np.ndarray  # U' W_1, (f n_y, f n_y)
    futures: "Futures"

    def states(self, order: int) -> np.ndarray:
        """(order, samples), valid where the design is usable: S^(-1/2) U' W_1 H z = S^(1/2) V' W_2^-1 z."""
        futures, directions = self.futures, self.directions[:order]
        states = directions @ futures.projected[: directions.shape[1]]
        if futures.weighting.canonical:
            return _inverse_root(futures.covariance(states), 1e-14) @ states
        return states / np.sqrt(self.singular_values[:order, None].clip(1e-14))

    def log_likelihood(self, order: int) -> float:
        """log L = -N/2 (f n_y (log 2 pi + 1) + log det cov(Y) + sum_(i <= order) log(1 - s_i^2)), for CCA."""
        unexplained = (1 - self.singular_values[:order] ** 2).clip(1e-14)
        log_det = -2 * np.linalg.slogdet(self.directions)[1] + np.log(unexplained).sum()
        count = self.futures.predictor.design.count
        return float(-count / 2 * (len(self.directions) * (np.log(2 * np.pi) + 1) + log_det))

    def order(self, criterion: str | None) -> int:
        """By AIC or BIC for the CCA methods, and by the widest gap in the singular values for the others."""
        values, predictor = self.singular_values, self.futures.predictor
        if self.futures.weighting.canonical:
            price = 2.0 if criterion == "aic" else np.log(predictor.design.count)
            orders = range(1, len(values) + 1)
            # A matrix of rank n has n (rows + columns - n) parameters. Under the ridge, the columns
            # count as its effective degrees of freedom.
            size = len(values) + max(predictor.tuning.freedom, len(values))
            return min(orders, key=lambda n: price * n * (size - n) - 2 * self.log_likelihood(n))
        # H's last block rows are small, so the last third of the values drops at any order: skip it.
        leading = values[: max(2, 2 * len(values) // 3 + 1)].clip(1e-7 * values[0] + 1e-300)
        return 1 + int(np.argmax(leading[:-1] / leading[1:])) if len(leading) > 1 else 1


@dataclass(frozen=True, eq=False)
class Futures:
    """What the SVD needs, for every future window up to `longest`."""

    predictor: Predictor
    weighting: Weighting
    longest: int

    def realize(self, future: int) -> Realization:
        size = future * len(self.predictor.coefficients)
        left = np.eye(size)
        if self.weighting.whiten_future:
            left = _inverse_root(self._future_covariance[:size, :size], _NOISE_FLOOR)
        squares, vectors = np.linalg.eigh(left @ self._hankel_square[:size, :size] @ left)
        directions = vectors.T[::-1] @ left
        # A singular vector's sign is arbitrary. Fix it, so that the same data gives the same state basis.
        directions *= np.sign(directions[np.arange(size), np.abs(directions).argmax(axis=1)])[:, None]
        return Realization(np.sqrt(squares[::-1].clip(0)), directions, self)

    def covariance(self, signals: np.ndarray) -> np.ndarray:
        weights = self.predictor.design.weights
        return signals * weights @ signals.T / weights.sum()

    @cached_property
    def projected(self) -> np.ndarray:
        """H z_t, centred: (f n_y, samples)."""
        if not self.weighting.canonical:
            return self._predicted
        design, tuning = self.predictor.design, self.predictor.tuning
        ridge = Ridge(design, tuning.past, tuning.prior, state_only=True)
        return self._centred(design.apply(ridge.solve(tuning.penalty, self._corrected)))

    @cached_property
    def _hankel(self) -> np.ndarray:
        return hankel_matrix(self.predictor, self.longest)

    @cached_property
    def _predicted(self) -> np.ndarray:
        return self._centred(self.predictor.design.apply(self._hankel))

    @cached_property
    def _corrected(self) -> np.ndarray:
        design = self.predictor.design
        residuals = self.predictor.residuals()
        # Residuals on the fitted samples understate the innovations. Left so, every direction of a
        # short record looks perfectly predictable, which is how p-SS-ARX collapses in the paper.
        residuals /= 1 - min(self.predictor.tuning.freedom / design.count, 0.95)
        padded = np.pad(residuals, ((0, 0), (0, self.longest)))
        ahead = np.vstack([padded[:, k : k + len(design.samples)] for k in range(self.longest)])
        return self._predicted + self._centred(ahead)

    @cached_property
    def _future_covariance(self) -> np.ndarray:
        return self.covariance(self._corrected)

    @cached_property
    def _hankel_square(self) -> np.ndarray:
        """H W_2 W_2' H'. Each covariance has its 1/N, also where the paper's CCA theorems omit it."""
        if not self.weighting.weigh_past:
            return self._hankel @ self._hankel.T
        design = self.predictor.design
        if design.streamed is None or self.weighting.canonical:
            return self.covariance(self.projected)
        # A window has the sums at hand, so its SVD needs no pass over the samples.
        products, constant = self._hankel @ design.gram, design.table.constant
        total, sums = design.gram[constant, constant], products[:, constant]
        return (products @ self._hankel.T - np.outer(sums, sums) / total) / total

    def _centred(self, signals: np.ndarray) -> np.ndarray:
        weights = self.predictor.design.weights
        signals -= (signals @ weights / weights.sum())[:, None]
        return signals


def _inverse_root(covariance: np.ndarray, floor: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(values.clip(0) + floor) @ vectors.T

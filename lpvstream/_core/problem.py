"""The cost that refinement lowers, and its Gauss-Newton approximation.

    V = log det(sum_t w_t e_t e_t' / sum_t w_t + floor)

With prediction errors e, N V is -2 log likelihood up to a constant. Simulation errors are not white,
so there each output counts by itself: the covariance is taken as diagonal.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lpvstream._core import rest, wide
from lpvstream._core.cores import on_all_cores
from lpvstream._core.information import equilibrated, mirrored, symmetric
from lpvstream._core.invariant import invariant_sums
from lpvstream._core.jit import kernel
from lpvstream._core.lazy import cached_property
from lpvstream._core.recursion import by_columns, growth_rate
from lpvstream._core.run import Trajectory, trajectory
from lpvstream._core.samples import Samples, effective_count
from lpvstream._core.sums import NO_EDGES, NO_PARAMETERS, Sums, forward_sums
from lpvstream._core.system import System

VARIANCE_FLOOR = 1e-14  # of a standardised output: noise-free data leaves the covariance singular
MANY_PARAMETERS = 300  # their normal equations keep BLAS busy, so that threads pay


@dataclass(frozen=True, eq=False)
class Normal:
    """Normal equations for the parameters, with the segments' initial states eliminated."""

    information: np.ndarray  # (P, P): the inverse covariance of the parameters, if the errors are white
    gradient: np.ndarray  # (P,): the step solves information @ step = gradient
    state_steps: np.ndarray  # (segments, n): the best change of x_0 with the parameters held
    state_slopes: np.ndarray  # (segments, n, P): how much less that is for a step in the parameters
    state_gain: float  # the fall in N V that state_steps promises

    @cached_property
    def equilibrated(self) -> tuple[np.ndarray, np.ndarray]:
        """Not to be changed."""
        return equilibrated(self.information)

    def part(self, kept: np.ndarray) -> "Normal":
        """With the parameters held that `kept` does not mark."""
        return replace(
            self,
            information=self.information[kept][:, kept],
            gradient=self.gradient[kept],
            state_slopes=self.state_slopes[..., kept],
        )


class Run(NamedTuple):
    system: System
    initial: np.ndarray
    trajectory: Trajectory
    at_rest: np.ndarray | None = None  # marks the states that start at rest, in the segments that do

    @property
    def errors(self) -> np.ndarray:
        """(samples, n_y), not finite where the run diverges, and zero where y is not trusted."""
        return self.trajectory.errors


@dataclass(frozen=True, eq=False)
class Problem:
    samples: Samples
    criterion: str
    weights: np.ndarray
    slowest: float | None = None  # a soft limit on frozen time constants, in samples: see `poles`
    everywhere: bool = False  # it holds wherever the scheduling went, and not only where it dwelt
    allows_single_precision: bool = False  # whether a `rough` pass may use single precision
    # Of the samples that dead time has cost: their share, and the cost of predicting each by the one before.
    skipped: tuple[float, float] = (0.0, 0.0)

    @cached_property
    def count(self) -> float:
        return effective_count(self.weights)

    @property
    def measured(self) -> int:
        return len(self.samples) if self.criterion == "prediction" else 0

    @property
    def frozen_points(self) -> np.ndarray:
        """Where `slowest` applies."""
        return self.samples.visited_points if self.everywhere else self.samples.dwelling_points

    @property
    def most_growth(self) -> float:
        """A free run may pass the unit circle by a hair, so that an integrator is not on a boundary."""
        return 1.0 if self.measured else 1 + 1 / len(self.samples)

    def run(self, system: System, initial: np.ndarray, at_rest: np.ndarray | None = None) -> Run:
        """at_rest: as in Run. Those entries of `initial` do not count."""
        if at_rest is None or not self.samples.rests_at:
            at_rest = None
        else:
            initial = rest.states(system, self.samples, initial, at_rest)
        along = trajectory(system, self.samples, self.measured > 0, initial, coupled=False)
        return Run(system, initial, along, at_rest)

    def coupled(self, run: Run) -> Run:
        """With what the sensitivities of a free run that schedules itself need."""
        if self.measured or not self.samples.signals.self_scheduled or run.trajectory.leaves is not None:
            return run
        return run._replace(trajectory=trajectory(run.system, self.samples, False, run.initial))

    def covariance(self, errors: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            covariance = np.empty((errors.shape[1], errors.shape[1]))
            _weighted_square(errors, self._shares, covariance)
            diagonal = covariance.diagonal()
            if self.criterion == "simulation":
                covariance = np.diag(diagonal)
            return covariance + np.diag(VARIANCE_FLOOR + 1e-10 * diagonal)

    def growth(self, system: System) -> float:
        """Below 1 where the recursion that gives the errors is stable along the observed scheduling."""
        n, ny, predicts = system.order, system.n_outputs, self.criterion == "prediction"
        A, C, K = system["A"], system["C"], system["K"] * predicts
        if not (A[1:].any() or K[1:].any() or (C[1:].any() and K.any())):
            F = A[0] - K[0] @ C[0]
            return float(np.abs(np.linalg.eigvals(F)).max()) if np.isfinite(F).all() else np.inf
        theta = system.theta
        columns = by_columns(np.concatenate([theta[:, :, :n], -theta[:, :, -ny:]], axis=2) if predicts else A)
        rows, scratch = np.ascontiguousarray(self.samples.rows), np.empty((3, columns.shape[1]))
        return growth_rate(columns, n, ny * predicts, rows, system.n_inputs + ny, scratch)

    def linearise(
        self, run: Run, covariance: np.ndarray, free: np.ndarray = NO_PARAMETERS, rough: bool = False
    ) -> Normal | None:
        """None where the sensitivities overflow. free: (P, 3), the indices of the parameters in theta.

        rough: the rounding errors of single precision will do.
        """
        return self.normal(run, free, *self._sums(run, covariance, free, NO_EDGES, rough)[:2])

    def linearise_with_and_without(
        self, run: Run, covariance: np.ndarray, free: np.ndarray, edges: np.ndarray
    ) -> tuple[Normal | None, Normal | None]:
        """On all rows, and without those from edges[0] to edges[1], edges[2] to edges[3] and so on.

        It takes one rough pass. In both, all rows speak for the initial states.
        """
        gram, own, partial = self._sums(run, covariance, free, edges, rough=True)
        without = gram - (partial[1::2] - partial[::2]).sum(axis=0)
        return self.normal(run, free, gram, own), self.normal(run, free, without, own)

    def normal(self, run: Run, free: np.ndarray, gram: np.ndarray, own: np.ndarray) -> Normal | None:
        system, initial, along, at_rest = run
        if at_rest is not None:
            gram, own = rest.tied(system, self.samples, initial, at_rest, free, along.further, gram, own)
        return normal_equations(gram, own)

    def blockwise(
        self, run: Run, covariance: np.ndarray, free: np.ndarray, ends: np.ndarray
    ) -> list[np.ndarray]:
        """[J, e]' [J, e], whitened, (P + 1, P + 1), for blocks that end at `ends`. x_0 is held."""
        P, starts = len(free) + len(run.trajectory.further), np.append(0, ends)

        def summed(blocks: np.ndarray) -> list[np.ndarray]:
            weights, here = np.zeros(len(self.samples)), slice(starts[blocks[0]], ends[blocks[-1]])
            weights[here] = self.scaled_weights[here]
            partial = self._sums(run, covariance, free, ends[blocks], weights=weights).partial
            partial[:, P] = partial[:, -1]
            partial[:, P, P] = partial[:, -1, -1]
            sums = list(partial[:, : P + 1, : P + 1])
            for block, before in pairwise(sums[::-1]):
                block -= before
            return list(map(mirrored, sums))

        # Each half repeats the sensitivities, which are cheap beside the sums of many parameters.
        halves = np.array_split(np.arange(len(ends)), min(1 + (P > MANY_PARAMETERS), len(ends)))
        with np.errstate(all="ignore"):
            return [block for half in on_all_cores(summed, halves) for block in half]

    def _sums(
        self, run: Run, covariance: np.ndarray, free: np.ndarray, edges: np.ndarray, rough: bool = False,
        weights: np.ndarray | None = None,
    ) -> Sums:  # fmt: skip
        samples, whitener, (system, _, along, _) = self.samples, whitener_of(covariance), self.coupled(run)
        is_plain = not (len(edges) or len(along.further))
        arguments = (
            system,
            free,
            along,
            samples.bounds,
            whitener,
            self.scaled_weights if weights is None else weights,
        )
        with np.errstate(all="ignore"):
            if is_plain and (sums := invariant_sums(*arguments)):
                return sums
            if is_plain and wide.is_cheaper(system, free, along):
                return wide.gramian_sums(*arguments)
            if rough and self.allows_single_precision and samples.is_long:
                sums = forward_sums(*arguments, edges, rough=True)
                if np.isfinite(sums.gram.diagonal()).all() and np.isfinite(sums.own).all():
                    return sums
            return forward_sums(*arguments, edges)

    @cached_property
    def scaled_weights(self) -> np.ndarray:
        return self.count * self._shares

    @cached_property
    def _shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()


def normal_equations(gram: np.ndarray, own: np.ndarray) -> Normal | None:
    """From the first two of `Sums`."""
    n = own.shape[1]
    P = len(gram) - n - 1
    if not (np.abs(gram.diagonal()).max() < 1e200 and np.abs(own).max() < 1e200):
        return None
    cross, square, pull = own[:, :, :P], own[:, :, P:-1], own[:, :, -1]
    square = symmetric(square)
    # A state that the segment does not show stays where it is.
    ridge = 1e-10 * np.einsum("kii->k", square) + 1e-6
    solved = np.linalg.solve(square + ridge[:, None, None] * np.eye(n), own)
    steps, slopes = solved[:, :, -1], solved[:, :, :P]
    cross = cross.reshape(steps.size, P)
    information = symmetric(gram[:P, :P]) - cross.T @ slopes.reshape(steps.size, P)
    return Normal(information, gram[-1, :P] - steps.ravel() @ cross, steps, slopes, np.sum(pull * steps))


@kernel
def _weighted_square(errors: np.ndarray, weights: np.ndarray, square: np.ndarray) -> None:
    """square (n_y, n_y) = sum_t w_t e_t e_t'. Not finite if any error is, whatever its weight."""
    for i in range(len(square)):
        for j in range(i + 1):
            total = 0.0
            for t in range(len(errors)):
                total += weights[t] * errors[t, i] * errors[t, j]
            square[i, j] = square[j, i] = total


def whitener_of(covariance: np.ndarray) -> np.ndarray:
    """The lower triangular W with W covariance W' = I."""
    return np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))


def cost_of(covariance: np.ndarray) -> float:
    if not np.abs(covariance).max() < 1e100:
        return np.inf
    return float(np.linalg.slogdet(covariance)[1])

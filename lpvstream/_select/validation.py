"""Held-out samples, and a system's errors on them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples, Structure
from lpvstream._core.kalman import kalman_gain
from lpvstream._core.lazy import cached_property
from lpvstream._core.problem import Normal, Problem
from lpvstream._refine.optimise import refine

_BLOCKS = 8
_SHARE = 0.2
_PROCESS_NOISE = (1e-4, 1e-2, 1.0)  # of the state's spread, against a noise of the outputs' spread
_LEAD_IN = 20  # samples of each segment that always serve to find its initial state


@dataclass(frozen=True, eq=False)
class Split:
    """Runs pass through all samples, and the held-out ones have no weight in the cost.

    They are blocks spread over the `fresh` newest samples. A single block at the end would test
    extrapolation wherever the scheduling moves slowly.
    """

    samples: Samples
    fresh: int

    @cached_property
    def held_out(self) -> np.ndarray:
        samples, n = self.samples, len(self.samples)
        remembered = n if samples.forgetting == 1 else min(n, round(2 / (1 - samples.forgetting)))
        stretch = int(np.clip(self.fresh, max(remembered // 10, min(n, 4 * _BLOCKS)), max(remembered, 1)))
        share = min(0.5, _SHARE * remembered / stretch)
        phase = (np.arange(stretch) + 0.5) * _BLOCKS / stretch % 1
        held_out = np.zeros(n, bool)
        held_out[n - stretch :] = np.abs(phase - 0.5) < share / 2
        lengths = np.diff(samples.bounds)
        usual_length = lengths @ lengths // n  # a stray short segment must not be judged on a guessed state
        spared = held_out & (samples.age >= min(usual_length // 2, _LEAD_IN))
        return spared if spared.sum() >= 4 else held_out

    def training(self, like: Problem) -> Problem:
        return replace(like, samples=self.samples, weights=self._training_weights)

    def whole(self, like: Problem) -> Problem:
        return replace(like, samples=self.samples, weights=self.samples.trusted_weights)

    @cached_property
    def _training_weights(self) -> np.ndarray:
        return self.samples.trusted_weights * ~self.held_out

    def normal_equations(self, fit: Fit) -> tuple[Normal | None, Normal | None]:
        """On all samples, and on the training samples of `fit`. None where one pass will not do.

        They are rough, which costs a step from near the optimum a tiny share of a standard error.
        """
        edges = np.flatnonzero(np.diff(self.held_out, prepend=False, append=False))
        if fit.at_limit or not fit.stable or len(edges) > 4 * _BLOCKS:
            return None, None
        free = np.argwhere(fit.structure.mask(fit.system))
        return self.whole(fit.problem).linearise_with_and_without(fit.run, fit.covariance, free, edges)

    def errors(self, fit: Fit, criterion: str) -> np.ndarray:
        """The held-out errors of a fit's free run, or of a predictor's predictions."""
        errors = fit.free_run_errors if criterion == "simulation" else fit.errors
        return errors.take(self.times, axis=0)

    @cached_property
    def times(self) -> np.ndarray:
        """Those of the held-out samples that can be scored."""
        return np.flatnonzero(self.held_out & (self.samples.trusted_weights > 0))


def with_gain(fit: Fit, gain: Structure, start: np.ndarray | None, steps: int, tracking: bool = False) -> Fit:
    """A fit on simulation error, completed by the K that predicts best. Only K differs from `fit`.

    gain: holds the terms of K. start: an earlier K, in the same state basis.
    """
    structure = replace(fit.structure, terms=fit.structure.terms | gain.terms_of("K"))
    # The predictor may be as slow as the plant, but it must not turn unstable at rare operating points.
    slowest = fit.problem.slowest and 2 * fit.problem.slowest
    problem, system = (
        replace(fit.problem, criterion="prediction", slowest=slowest, everywhere=bool(slowest)),
        fit.system.copy(),
    )
    only = Structure(gain.terms_of("K"), "none").mask(system)

    def with_k(K: np.ndarray) -> Fit:
        other = system.copy()
        other["K"][:] = K
        return Fit(problem, other, structure, fit.initial)

    def rank(trial: Fit) -> tuple[bool, float]:
        return not trial.stable, trial.cost

    starts = [with_k(K) for K in (system["K"], start) if K is not None]
    if only.any() and min(starts, key=rank) is starts[0]:
        starts += map(with_k, _kalman_gains(fit))
    return refine(min(starts, key=rank), steps, only=only, tracking=tracking)


def _kalman_gains(fit: Fit) -> Iterator[np.ndarray]:
    """Constant ones, from slow to quick. From K = 0 an integrator's predictor would start unstable."""
    system, states = fit.system, fit.states
    for level in _PROCESS_NOISE:
        with suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            K, spread = np.zeros_like(system["K"]), np.atleast_2d(np.cov(states.T))
            K[0] = kalman_gain(system["A"][0], system["C"][0], level * spread, np.eye(system.n_outputs))
            yield K

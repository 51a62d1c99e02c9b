"""A fit whose parameters include those inside its scheduling functions, so that refinement moves them too.

A number s inside p_i has the direct term theta[i] v_t dp_i/ds, with a finite difference for the last factor.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples
from lpvstream._core.problem import Normal, Run
from lpvstream._core.run import Trajectory
from lpvstream._errors import LpvstreamError
from lpvstream._select.functions import Function, Reader
from lpvstream._signals.parser import parse

_DIFFERENCE = 1e-4


@dataclass(frozen=True, eq=False)
class ShapedFit(Fit):
    """moving: the positions of the functions whose numbers are parameters."""

    functions: tuple[Function, ...]
    moving: list[int]
    read: Reader

    @classmethod
    def of(cls, fit: Fit, functions: tuple[Function, ...], moving: list[int], given: Samples) -> Self:
        """given: the samples that the fit's were lifted from."""
        rows = np.searchsorted(given.positions, fit.problem.samples.positions)

        @lru_cache(128)
        def read(text: str) -> np.ndarray:
            lifted = given.lifted(replace(given.signals, scheduling=(text,)))
            values = np.full(len(given), np.nan)
            values[np.searchsorted(given.positions, lifted.positions)] = lifted.p[:, 0]
            return values[rows]

        return cls(fit.problem, fit.system, fit.structure, fit.initial, functions, moving, read)

    def moved(self, mask: np.ndarray, step: np.ndarray, normal: Normal, state_share: float = 1.0) -> Self:
        samples, functions, left = self.problem.samples, list(self.functions), step[np.count_nonzero(mask) :]
        rows, (centre, scale) = samples.rows.copy(), samples.signals.split(samples.scaling.terms)[2]
        p = samples.signals.split(rows)[2]
        try:
            for i in self.moving:
                own, left = np.split(left, [len(functions[i].shape)])
                functions[i] = replace(functions[i], shape=functions[i].shape + own)
                with np.errstate(over="ignore"):
                    p[:, i] = (functions[i].values(self.read) - centre[i]) / scale[i]
            signals = replace(samples.signals, scheduling=tuple(function.text for function in functions))
        except LpvstreamError:
            return self
        if not (np.isfinite(p).all() and all(p[:, i].max() > p[:, i].min() for i in self.moving)):
            return self
        problem = replace(self.problem, samples=replace(samples, signals=signals, rows=rows))
        return replace(
            super().moved(mask, step, normal, state_share), problem=problem, functions=(*functions,)
        )

    def limit_slopes(self, free: np.ndarray) -> np.ndarray:
        numbers = sum(len(self.functions[i].shape) for i in self.moving)
        return np.pad(super().limit_slopes(free), ((0, 0), (0, numbers)))

    @property
    def differentiable_run(self) -> Run:
        run = self.problem.coupled(self.run)
        with np.errstate(all="ignore"):
            further = np.concatenate([self._direct_terms(i, run.trajectory) for i in self.moving])
        return run._replace(trajectory=run.trajectory._replace(further=further))

    def _direct_terms(self, i: int, along: Trajectory) -> np.ndarray:
        """Of the numbers inside one function, (numbers, samples, n + n_y)."""
        function, signals = self.functions[i], self.problem.samples.signals
        leaves = dict(zip(signals.leaves, along.rows.T[sum(signals.sizes) :], strict=True))

        def read(text: str) -> np.ndarray:
            """A free run has read its own outputs."""
            return (
                parse(text).evaluate(leaves.__getitem__) if i in signals.self_scheduled else self.read(text)
            )

        shapes = function.shape + _DIFFERENCE * np.eye(len(function.shape))
        changes = [replace(function, shape=shape).values(read) for shape in shapes] - function.values(read)
        slopes = changes / (_DIFFERENCE * signals.split(self.problem.samples.scaling.scale)[2][i])
        u, e = signals.split(along.rows)[0], along.errors * along.predicts
        v = np.column_stack([along.states, u, np.ones(len(u)), e])
        return np.nan_to_num(slopes)[..., None] * (v @ self.system.theta[1 + i].T)

"""Runs the reference along the stream, and condenses each block into its score and information."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lpvstream._core import System
from lpvstream._core.lanes import padded
from lpvstream._core.recursion import by_columns
from lpvstream._core.sensitivities import STRIP, Sensitivities
from lpvstream._drift.baseline import Baseline
from lpvstream._drift.condensing import clear_of, deviations, follow, score_and_information, within
from lpvstream._drift.faults import tested_parameters
from lpvstream._drift.kernels import scatter_after_fit
from lpvstream._drift.screening import LONGEST_SPIKE
from lpvstream._model import Model

_STILL = 0.1  # of an input's usual standard deviation
_UNEXPLAINED, _OUTLIER, _SPIKE = 1.5, 6.0, 30.0  # in standard deviations
_OUTLIER_TAIL = 16
_LARGEST_VALUE = 1e30  # in standard units: products of several such values stay finite


class Evidence(NamedTuple):
    """One block. If the plant has moved by d, then score ~ N(information d, information)."""

    score: np.ndarray
    information: np.ndarray
    samples: int  # that were fit to be tested
    scatter: np.ndarray  # their residuals' covariance


def activity(model: Model, rows: np.ndarray) -> np.ndarray:
    """The standard deviation of each input and output."""
    return deviations(np.ascontiguousarray(rows), len(model.inputs) + len(model.outputs))


def is_still(model: Model, spread: np.ndarray, usual: np.ndarray) -> bool:
    """Of the inputs or, in a plant that has none, of the outputs."""
    pairs = list(zip(spread.tolist(), usual.tolist(), strict=True))[: len(model.inputs) or None]
    return all(now <= _STILL * then for now, then in pairs) and any(then for _, then in pairs)


class _State(NamedTuple):
    """Of the predictor and its sensitivities."""

    x: np.ndarray
    ring: np.ndarray
    slot: int


class _Run(NamedTuple):
    kept: np.ndarray  # which rows were run
    # These are as from `follow`.
    sensitivities: np.ndarray
    effects: np.ndarray
    energy: np.ndarray
    largest: float
    end: _State


class Probe:
    def __init__(self, model: Model, baseline: Baseline) -> None:
        self._model, self._baseline = model, baseline
        system = System(baseline.theta, model._system.order)
        free, self._columns = np.argwhere(tested_parameters(system)), by_columns(system.theta)
        sensitivities = Sensitivities(system, free, 1)
        self._recursion = sensitivities.recursion
        self._nu, self._ny, n_p = model.signals.sizes
        self._p = slice(self._nu + self._ny, self._nu + self._ny + n_p)
        self._limits = np.outer([-1, 1], np.full(model.signals.width, _LARGEST_VALUE))
        # The last spare column of the sensitivities takes the residuals, so one product gives z and I.
        width, k, self._faults = sensitivities.width, baseline.k, len(baseline.distinct_faults)
        self._basis = np.zeros((width, padded(k + 1, STRIP)))
        self._basis[: len(free), :k], self._basis[-1, k] = baseline.basis, 1.0
        self._directions = np.zeros((width, padded(self._faults + 1, STRIP)))
        directions = np.column_stack([baseline.distinct_faults.T, -baseline.shift])
        self._directions[: len(free), : self._faults + 1] = baseline.basis @ directions
        self._still_blocks = 0
        self.idle = False  # in the last block
        self._restart()

    def _restart(self) -> None:
        self._state = _State(np.zeros((1, self._model._system.order)), np.zeros_like(self._recursion.ring), 0)
        self._wait = self._baseline.settle

    def confine(self, limits: np.ndarray) -> None:
        """Test only where the scheduling is within (2, n_p): low and high, in the user's units."""
        self._limits[:, self._p] = (limits - self._baseline.centre[self._p]) / self._baseline.scale[self._p]

    def examine(self, rows: np.ndarray) -> Evidence:
        """The next block, as rows in the user's units, with the inputs as they reach the plant.

        Left out are: gaps, scheduling out of range and outliers, each with the samples that follow it
        until the predictor has recovered, and the blocks of an idle plant.
        """
        rows = self._baseline.scaling.apply(rows)
        kept, count = within(rows, self._limits)
        run = self._without_spike(rows, self._run(rows, kept))
        if math.isfinite(run.largest):
            self._state, usable = run.end, self._usable(run)
        else:
            usable = np.zeros(len(run.energy), bool)
            self._restart()
        self.idle = count > 0 and self._is_idle(rows if count == len(rows) else rows[kept], run.energy)
        return self._condense(run, usable, 0 if self.idle else int(np.count_nonzero(usable)))

    def _run(self, rows: np.ndarray, kept: np.ndarray) -> _Run:
        """The predictor steps over the other rows, as its last state is the best guess after a gap."""
        x, ring = self._state.x.copy(), self._recursion.ring
        ring[:] = self._state.ring
        *results, slot = follow(
            rows if np.count_nonzero(kept) == len(rows) else rows[kept], self._columns, x,
            (*self._recursion,), self._state.slot, self._directions, self._faults, self._baseline.whitening,
        )  # fmt: skip
        return _Run._make([kept, *results, _State(x, ring.copy(), slot)])

    def _without_spike(self, rows: np.ndarray, run: _Run, tries: int = 3) -> _Run:
        """A slow predictor rings long after a spike. Run again without it, if that is the cure."""
        if run.largest <= _SPIKE**2 or not (spikes := run.energy > _SPIKE**2).any():
            return run
        first, kept = int(spikes.argmax()), run.kept.copy()
        # A spike in an input shows one sample later.
        for length in range(1, LONGEST_SPIKE + 1):
            kept[np.flatnonzero(run.kept)[max(first - 1, 0) : first + length]] = False
            cured = self._run(rows, kept)
            with np.errstate(all="ignore"):
                if cured.energy.sum() < 0.1 * run.energy.sum():
                    return self._without_spike(rows, cured, tries - 1) if tries > 1 else cured
        return run

    def _usable(self, run: _Run) -> np.ndarray:
        settle = self._baseline.settle
        usable, self._wait = clear_of(~run.kept, self._wait, settle + 1)
        usable = usable[run.kept]
        if run.largest > _OUTLIER**2:
            # Against the block's own median, because under a large fault every sample is far out.
            outliers = run.energy > _OUTLIER**2 * max(1.0, 2 * float(np.median(run.energy)))
            usable &= clear_of(outliers, 0, min(settle, _OUTLIER_TAIL) + 1)[0]
        return usable

    def _is_idle(self, rows: np.ndarray, energy: np.ndarray) -> bool:
        """Whether the inputs have been still for longer than ever in the reference, or all is frozen."""
        spread, usual = activity(self._model, rows), self._baseline.activity
        if not is_still(self._model, spread, usual):
            self._still_blocks = 0
            return False
        self._still_blocks += 1
        if (spread > usual / 2)[self._nu :].any() and np.median(energy) > _UNEXPLAINED**2:
            return False  # the plant works on, so it is the inputs' sensors that stand still
        frozen = not np.ptp(rows[:, self._nu : self._nu + self._ny], axis=0).any()
        return frozen or self._still_blocks > self._baseline.patience

    def _condense(self, run: _Run, usable: np.ndarray, count: int) -> Evidence:
        baseline, ny, k, fitted = self._baseline, self._ny, self._baseline.k, self._faults / self._ny
        if count < max(baseline.block // 10, 8 + fitted):
            return Evidence(np.zeros(k + ny), np.zeros((k + ny, k + ny)), 0, np.zeros((ny, ny)))
        # The noise is what remains once the block's own gains and offsets are fitted.
        white = scatter_after_fit(run.effects, usable, baseline.whitening, self._faults) / (count - fitted)
        variances, axes, _ = lapack.dsyev(white)
        score, information, scatter = score_and_information(
            run.sensitivities, usable, self._basis, k, variances, axes.T, baseline.whitening,
            baseline.colouring, baseline.noise_level, baseline.noise_unit, count,
        )  # fmt: skip
        return Evidence(score, information, count, scatter)

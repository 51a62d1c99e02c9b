"""Runs the reference along the stream, and condenses each block into its score and information."""

from typing import NamedTuple

import numpy as np

from .._core.program import assemble
from .._core.recursion import advance
from .._model import Model
from .baseline import NOISE_FLOOR, Baseline
from .faults import tested_parameters
from .kernels import mask_after, score_and_information

_RANGE_MARGIN = 0.05  # of the range's width, on either side
_REPORTED_SHARE = 0.05  # of a block's samples, out of range
_STILL = 0.1  # of an input's usual standard deviation
_OUTLIER, _SPIKE = 6.0, 30.0  # in standard deviations
_OUTLIER_TAIL = 16
_LARGEST_VALUE = 1e30  # in standard units: products of several such values stay finite


class Evidence(NamedTuple):
    """One block. If the plant has moved by d, then score ~ N(information d, information)."""

    score: np.ndarray
    information: np.ndarray
    samples: int  # that were fit to be tested
    scatter: np.ndarray  # their residuals' covariance
    out_of_range: list[str]


def activity(model: Model, rows: np.ndarray) -> np.ndarray:
    """The standard deviation of each input or, in a plant that has none, of each output."""
    moving = rows[:, : len(model.inputs) or len(model.outputs)]
    moving = moving - moving[0]
    mean = np.ones(len(moving)) @ moving / len(moving)
    return np.sqrt(np.maximum(np.einsum("ti,ti->i", moving, moving) / len(moving) - mean**2, 0))


def is_still(spread: np.ndarray, usual: np.ndarray) -> bool:
    return bool(usual.any() and (spread <= _STILL * usual).all())


class _Run(NamedTuple):
    kept: np.ndarray  # which rows were run
    sensitivities: np.ndarray  # (kept, n_y, k)
    residuals: np.ndarray  # (kept, n_y)
    energy: np.ndarray  # (kept,): the mean square of the whitened residuals
    x: np.ndarray
    S: np.ndarray


class Probe:
    def __init__(self, model: Model, baseline: Baseline) -> None:
        self._model, self._baseline = model, baseline
        system = baseline.scaling.to_standard(model._system)
        self._theta, self._free = system.theta, np.ascontiguousarray(np.argwhere(tested_parameters(system)))
        self._program = assemble(model.signals, baseline.scaling)
        self._nu, self._ny, n_p = model.signals.sizes
        self._p = slice(self._nu + self._ny, self._nu + self._ny + n_p)
        low, high = np.reshape(model.scheduling_range, (n_p, 2)).T
        margin = _RANGE_MARGIN * (high - low) + 1e-9 * np.abs(high)
        self._low, self._high = np.outer([-1, 1], np.full(model.signals.width, _LARGEST_VALUE))
        centre, scale = baseline.centre[self._p], baseline.scale[self._p]
        self._low[self._p], self._high[self._p] = (np.array([low - margin, high + margin]) - centre) / scale
        self._still_blocks = 0
        self._restart()

    def _restart(self) -> None:
        self._x = self._baseline.mean_state.copy()
        self._S = np.zeros((len(self._x), len(self._free)))
        self._wait = self._baseline.settle

    def examine(self, rows: np.ndarray) -> Evidence:
        """The next block, as rows in the user's units.

        Left out are: gaps, scheduling out of range and outliers, each with the samples that follow it
        until the predictor has recovered, and the blocks of an idle plant.
        """
        with np.errstate(all="ignore"):
            rows = self._baseline.scaling.apply(rows)
            inside = (rows >= self._low) & (rows <= self._high)
            kept = np.ones(len(rows), bool) if inside.all() else inside.all(axis=1)
            run = self._without_spike(rows, self._run(rows, kept))
            self._x, self._S = run.x, run.S
            if np.isfinite(run.energy.sum() + run.S.sum()):
                usable = self._usable(run)
            else:
                usable = np.zeros(len(run.energy), bool)
                self._restart()
            if self._is_idle(rows if kept.all() else rows[kept]):
                usable[:] = False
        return self._condense(run, usable, [] if kept.all() else self._out_of_range(rows, inside))

    def _out_of_range(self, rows: np.ndarray, inside: np.ndarray) -> list[str]:
        counts = (~inside & ~np.isnan(rows))[:, self._p].sum(axis=0)
        least = _REPORTED_SHARE * self._baseline.block
        return [text for text, count in zip(self._model.scheduling, counts, strict=True) if count > least]

    def _run(self, rows: np.ndarray, kept: np.ndarray) -> _Run:
        """The predictor steps over the other rows, as its last state is the best guess after a gap."""
        baseline, ny, P = self._baseline, self._ny, len(self._free)
        rows = rows if kept.all() else rows[kept]
        n, x, S = len(rows), self._x.copy(), self._S.copy()
        predicted, jacobian = np.empty((n, ny)), np.empty((n, ny, P))
        advance(
            self._theta, self._free, self._program, rows, 0, n, n, x, S,
            np.empty((1, ny, P)), predicted, np.empty((0, len(x))), jacobian,
        )  # fmt: skip
        sensitivities = jacobian.reshape(n * ny, P) @ baseline.basis
        residuals = rows[:, self._nu : self._nu + ny] - predicted
        residuals -= (sensitivities @ baseline.shift).reshape(n, ny)
        white = residuals @ baseline.whitening.T
        energy = np.einsum("ti,ti->t", white, white) / ny
        return _Run(kept, sensitivities.reshape(n, ny, baseline.k), residuals, energy, x, S)

    def _without_spike(self, rows: np.ndarray, run: _Run) -> _Run:
        """A slow predictor rings long after a spike. Run again without it, if that is the cure."""
        spikes = run.energy > _SPIKE**2
        if not spikes.any():
            return run
        first, kept = int(spikes.argmax()), run.kept.copy()
        # A spike in an input shows one sample later.
        kept[np.flatnonzero(kept)[max(first - 1, 0) : first + 1]] = False
        cured = self._run(rows, kept)
        return cured if cured.energy.sum() < 0.1 * run.energy.sum() else run

    def _usable(self, run: _Run) -> np.ndarray:
        settle, usable = self._baseline.settle, np.ones(len(run.kept), bool)
        self._wait = mask_after(~run.kept, self._wait, settle + 1, usable)
        usable = usable[run.kept]
        if len(usable) and run.energy.max() > _OUTLIER**2:
            # Against the block's own median, because under a large fault every sample is far out.
            outliers = run.energy > _OUTLIER**2 * max(1.0, 2 * float(np.median(run.energy)))
            mask_after(outliers, 0, min(settle, _OUTLIER_TAIL) + 1, usable)
        return usable

    def _is_idle(self, rows: np.ndarray) -> bool:
        """Whether the inputs have been still for longer than ever in the reference, or all is frozen."""
        if not len(rows):
            return True
        if not is_still(activity(self._model, rows), self._baseline.activity):
            self._still_blocks = 0
            return False
        self._still_blocks += 1
        frozen = not np.ptp(rows[:, self._nu : self._nu + self._ny], axis=0).any()
        return frozen or self._still_blocks > self._baseline.patience

    def _condense(self, run: _Run, usable: np.ndarray, out_of_range: list[str]) -> Evidence:
        baseline, ny, k = self._baseline, self._ny, self._baseline.k
        score, information = np.zeros(k + ny), np.zeros((k + ny, k + ny))
        count = int(np.count_nonzero(usable))
        if count < max(baseline.block // 10, 8 + len(baseline.distinct_faults) // ny):
            return Evidence(score, information, 0, np.zeros((ny, ny)), out_of_range)
        white_scatter = self._noise(run, usable, count)
        # A loud block weighs less, so that more noise is not taken for other dynamics.
        variances, axes = np.linalg.eigh(white_scatter)
        weight = (axes / np.sqrt(np.maximum(variances, 1.0))).T @ baseline.whitening
        score_and_information(run.sensitivities, run.residuals, usable, weight, score, information)

        scatter = baseline.colouring @ white_scatter @ baseline.colouring.T + NOISE_FLOOR * np.eye(ny)
        share = count / baseline.samples
        score[k:] = share * (np.log(scatter.diagonal()) - baseline.noise_level) / baseline.noise_unit
        np.fill_diagonal(information[k:, k:], share)
        return Evidence(score, information, count, scatter, out_of_range)

    def _noise(self, run: _Run, usable: np.ndarray, count: int) -> np.ndarray:
        """The covariance of the whitened residuals, once the block's own gains and offsets are fitted."""
        baseline, ny = self._baseline, self._ny
        faults = baseline.distinct_faults
        effects = (faults @ run.sensitivities.reshape(-1, baseline.k).T).reshape(len(faults), -1, ny)
        signals = np.concatenate([effects, run.residuals[None]])
        if count < len(usable):
            signals = signals[:, usable]
        white = (signals.reshape(-1, ny) @ baseline.whitening.T).reshape(len(signals), -1)
        gram = white @ white.T
        normal = gram[:-1, :-1] + np.diag(1e-9 * gram.diagonal()[:-1] + 1e-200)
        left = (white[-1] - np.linalg.solve(normal, gram[:-1, -1]) @ white[:-1]).reshape(count, ny)
        return left.T @ left / (count - len(faults) / ny)

"""The one score of a fit: its loss per sample, plus a price for its own size. The lowest wins.

    score = log det(error covariance) + price * memory / samples + risk

A predictor's loss is its likelihood. A free run's errors are far from white, so its loss is measured on
long blocks, each held out in turn. A fit that is not admissible scores infinity.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from lpvstream._analysis.crossvalidation import held_out_loss
from lpvstream._analysis.fit import Fit
from lpvstream._analysis.stress import RISK
from lpvstream._core.problem import VARIANCE_FLOOR
from lpvstream._options import MATRICES, Options

PARAMETER = 3.0
"""In N V. At 2 a parameter is expected to gain on new samples as much as it costs."""

CHOICE = 5.0
"""For each part that is there at all, such as D or a dead time. Chance gains as much once in 40 times."""

STATE = 10.0
"""A pole goes wherever the noise happens to be strongest, and fits more of it than a parameter does."""

FREE_START = 25.0
"""A free initial state takes up an early step whole, and the gain is lost. A real one gains far more."""

SLOW_POLE = 15.0
"""For each doubling of a time constant beyond SLOW. A drift predicts nearly alike, and has no gain."""

SLOW = 100.0
"""Samples. A free run is first fitted with no longer time constant."""

LEAST_GAIN = 0.01
"""The share of the error variance that state n must remove, over n, where the plant is outside the model
set. There every further state gains something."""

UNSTABLE_OBSERVER = 0.03
"""In V, for a predictor that is unstable at some visited scheduling. It fails if a record lingers there."""

FAR_APART = 0.1
"""In V. A start that ends so far behind another is given up."""

_BLOCKS = 8
_COUNTED_OVER = 32  # samples
_FREE_RUN_MEMORY = 4.0  # the held-out blocks charge for slow errors, and this only for chance
_DIVERGES = 10.0  # in V

_known: weakref.WeakKeyDictionary[Fit, float] = weakref.WeakKeyDictionary()


def score(fit: Fit, options: Options) -> float:
    if fit not in _known:
        _known[fit] = _score(fit, options) if is_admissible(fit, options) else np.inf
    return _known[fit]


def is_admissible(fit: Fit, options: Options) -> bool:
    """Whether it is finite and stable, and true to what the user knows."""
    signals, structure = fit.problem.samples.signals, fit.structure
    if not fit.stable or options.order not in (None, fit.plant.order):
        return False
    if structure.ramps and signals.outputs[0] not in (options.integrating or ()) and _is_counted(fit):
        return False
    if not options.knows_paths:
        return True
    (output,) = signals.outputs
    return (bool(structure.ramps) or output not in (options.integrating or ())) and not wrong_signs(
        fit, options
    )


def _is_counted(fit: Fit) -> bool:
    """Whether the scheduling already integrates an input that the model does, as a state of charge does.

    The two can then cancel in any amounts on one record, and will not on the next.
    """
    samples = fit.problem.samples
    if not samples.signals.scheduling or len(samples) < 8 * _COUNTED_OVER:
        return False
    counts = np.column_stack([samples.p, samples.u[:, sorted(fit.structure.ramps)].cumsum(axis=0)])
    rises = (counts[_COUNTED_OVER:] - counts[:-_COUNTED_OVER])[samples.age[_COUNTED_OVER:] >= _COUNTED_OVER]
    with np.errstate(all="ignore"):
        alike = (
            np.abs(np.corrcoef(rises.T)[: samples.p.shape[1], samples.p.shape[1] :]) if len(rises) > 8 else 0
        )
    return bool(np.any(alike > 0.98))


def wrong_signs(fit: Fit, options: Options) -> list[int]:
    """The inputs whose path, at the mean scheduling, has a gain of another sign than the user knows."""
    signals, (A, B, C, D) = fit.problem.samples.signals, (fit.plant[matrix][0] for matrix in "ABCD")
    gains = (C @ np.linalg.solve((1 + 1e-9) * np.eye(len(A)) - A, B) + D)[0]
    known = (options.sign(signals.outputs[0], name) for name in signals.inputs)
    return [i for i, sign in enumerate(known) if sign is not None and gains[i] and sign * gains[i] <= 0]


def _score(fit: Fit, options: Options) -> float:
    if not fit.problem.measured:
        return free_run_score(fit, options)
    share, fallback = fit.problem.skipped
    loss, count = fit.cost + share * max(fallback - fit.cost, 0), fit.problem.count / (1 - share)
    size = price(fit, options) + SLOW_POLE * _doublings(fit)
    risk = fit.fragility + UNSTABLE_OBSERVER * (fit.frozen_radius > 1)
    # A predictor's slow drift is mended by a fit on simulation error. A run-away through its outputs is not.
    runs_away = fit.problem.samples.signals.self_scheduled and fit.diverges and not fit.needs_feedback
    return (
        _floored(loss, fit)
        + size * fit.memory / count
        + risk
        + (not fit.white) * growth([fit], options)
        + _DIVERGES * bool(runs_away)
    )


def free_run_score(fit: Fit, options: Options) -> float:
    """Of the plant's free run, whichever error it was fitted to."""
    if fit.diverges:
        return _DIVERGES * fit.system.n_outputs + min(np.log(fit.free_run_error), 1e3)
    run = fit.as_free_run
    size = price(run, options) * _FREE_RUN_MEMORY / fit.problem.count
    # A pair of time constants may be longer than the limit. More that crowd there only take up slow errors.
    crowd = np.count_nonzero(np.abs(fit.time_constants / SLOW - 1) < 0.05, axis=1).max()
    risk = run.fragility + RISK * (_doublings(fit) + max(crowd - 2, 0))
    return _floored(held_out_loss(fit, _BLOCKS), fit) + size + risk + growth([fit], options)


def price(fit: Fit, options: Options) -> float:
    """In N V."""
    structure, samples, order = fit.structure, fit.problem.samples, fit.system.order
    free_starts = np.count_nonzero(~samples.resting)
    parameters, delays = (
        fit.n_parameters + order * free_starts,
        float(delay_price(np.array(samples.delays)).sum()),
    )
    if options.order_criterion:
        return parameters * (2 if options.order_criterion == "aic" else np.log(fit.problem.count)) + delays
    varying = {matrix for matrix, i in structure.terms if i}
    # A varying K moves poles as a state does.
    gains = len(structure.terms_of("K") - {("K", 0)}) * fit.plant.order * fit.system.n_outputs
    choices = len(varying) + sum(bool(structure.terms_of(matrix)) for matrix in MATRICES[3:])
    choices += (
        (structure.offsets != "none") + structure.disturbances * fit.system.n_outputs + bool(structure.ramps)
    )
    mixed = _largest_block(fit)
    states = STATE * mixed + PARAMETER * (fit.plant.order - mixed) + FREE_START * bool(free_starts)
    return PARAMETER * parameters + gains + CHOICE * choices + states + delays


def delay_price(delays: Any) -> Any:
    """The best of many delays gains something by chance, so a long one must gain more."""
    return (PARAMETER + CHOICE + 2 * np.log1p(delays)) * (delays > 0)


def cost_to_beat(start: Fit, rival: Fit, options: Options) -> float:
    """Above about this cost `start` cannot win, so that its refinement may stop."""
    saved = (price(rival, options) - price(start, options)) / rival.problem.count
    if saved > 0:
        saved *= rival.memory if rival.problem.measured else _FREE_RUN_MEMORY
    grown = growth([start], options) - growth([rival], options)
    if not rival.problem.measured:
        saved -= grown
    elif not rival.white:  # a larger predictor may leave only noise, and then its growth is free
        saved -= min(grown, 0)
    if rival.fragility or (rival.problem.samples.signals.self_scheduled and rival.diverges):
        return np.inf
    risk = _doublings(rival) * (SLOW_POLE / rival.problem.count if rival.problem.measured else RISK)
    return (
        _floored(rival.cost, rival) + saved + risk + rival.problem.skipped[0] + LEAST_GAIN * (not rival.white)
    )


def _floored(loss: float, fit: Fit) -> float:
    """Without noise, rounding must not decide."""
    return max(loss, fit.system.n_outputs * np.log(100 * VARIANCE_FLOOR))


def growth(fits: Sequence[Fit], options: Options) -> float:
    """In V, the least that their states must gain together, where the plant is outside the model set."""
    n = sum(fit.structure.disturbances + _largest_block(fit) for fit in fits)
    return 0.0 if options.order_criterion else LEAST_GAIN * n * (n + 1) / 2


def _largest_block(fit: Fit) -> int:
    """Of the plant's states. Those of separate paths do not act on one another, and count for less."""
    owners = fit.structure.owners
    return int(np.bincount(owners).max()) + bool(fit.structure.ramps) if owners else fit.plant.order


def _doublings(fit: Fit) -> float:
    """A resonance of a short period is not slow, however long it rings: it cannot follow a drift."""
    time_scales = 1 / np.maximum(fit.rates.real, np.abs(fit.rates.imag) / (2 * np.pi))
    return float(np.log2(np.maximum(time_scales / SLOW, 1)).sum(axis=1).max())

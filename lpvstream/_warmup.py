"""Compile every kernel, or load it from the cache, before it is needed."""

import numpy as np

from lpvstream import _drift
from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples, Structure, System
from lpvstream._core.points import visited_points
from lpvstream._core.problem import Problem
from lpvstream._core.sensitivities import Sensitivities
from lpvstream._core.sums import NO_PARAMETERS
from lpvstream._labels.regulation import are_test_signals
from lpvstream._options import Options
from lpvstream._signals import Signals
from lpvstream._subspace.estimate import find_subspaces


def warm_up() -> None:
    samples = _noise()
    find_subspaces(samples, Options(method="cca", past=2))
    fit = warm_up_runs()
    Sensitivities(fit.system, NO_PARAMETERS, 1, rough=True).along(fit.run.trajectory, 0, 1)
    are_test_signals(samples.columns, 1)
    _drift.warm_up()


def warm_up_runs() -> Fit:
    """Only what every refinement needs."""
    samples = _noise()
    system = System.zeros(1, *samples.signals.sizes)
    system.theta[:] = 0.1
    fit = Fit.start(Problem(samples, "prediction", samples.weights), system, Structure.of(system))
    assert fit.stable
    visited_points(samples.p)
    return fit


def _noise() -> Samples:
    signals = Signals.numbered(1, 1, 1)
    return Samples.from_rows(signals, np.random.default_rng(0).normal(size=(64, signals.width)))

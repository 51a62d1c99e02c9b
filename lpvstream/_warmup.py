"""Compile every kernel, or load it from the cache, before it is needed."""

import numpy as np

from lpvstream import _drift
from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples, Structure, System
from lpvstream._core.points import visited_points
from lpvstream._core.problem import Problem
from lpvstream._core.sensitivities import Sensitivities
from lpvstream._core.sums import NO_PARAMETERS
from lpvstream._options import Options
from lpvstream._select.excitation import are_test_signals
from lpvstream._signals import Signals
from lpvstream._subspace.estimate import find_subspaces


def warm_up() -> None:
    signals = Signals.numbered(1, 1, 1)
    samples = Samples.from_rows(signals, np.random.default_rng(0).normal(size=(64, signals.width)))
    find_subspaces(samples, Options(method="cca", past=2))
    system = System.zeros(1, *signals.sizes)
    problem = Problem(samples, "prediction", samples.weights)
    system.theta[:] = 0.1
    assert Fit.start(problem, system, Structure.of(system)).stable
    Sensitivities(system, NO_PARAMETERS, 1, rough=True).along(
        problem.run(system, np.zeros((1, 1))).trajectory, 0, 1
    )
    are_test_signals(samples.columns, 1)
    visited_points(samples.p)
    _drift.warm_up()

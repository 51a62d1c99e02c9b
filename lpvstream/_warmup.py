"""Compile every kernel, or load it from the cache, before it is needed."""

import numpy as np

from . import _drift
from ._core import Samples, Structure, System
from ._options import Options
from ._refine.optimise import Fit
from ._refine.problem import Problem
from ._signals import Signals
from ._subspace.estimate import find_subspaces


def warm_up() -> None:
    signals = Signals.numbered(1, 1, 1)
    samples = Samples.from_rows(signals, np.random.default_rng(0).normal(size=(64, signals.width)))
    find_subspaces(samples, Options(method="cca", past=2))
    system = System.zeros(1, *signals.sizes)
    problem = Problem(samples, "prediction", samples.weights)
    system.theta[:] = 0.1
    assert Fit.start(problem, system, Structure.of(system)).runs
    _drift.warm_up()

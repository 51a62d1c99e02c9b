"""A model laid over measured data, as refinement sees it: standard units and fitted initial states."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core import Samples, Scaling, Structure, System
from .._errors import DataError
from .._refine.optimise import Fit
from .._refine.problem import Problem
from .runs import measured_rows

if TYPE_CHECKING:
    from .model import Model

_SETTLING_STEPS = 10


def place(model: "Model", samples: Samples) -> tuple[Fit, np.ndarray]:
    """The model on `samples` under its own criterion, and the factor by which each state was scaled."""
    structure, (nu, ny, _) = Structure.of(model._system), model.signals.sizes
    scaling = Scaling.of(samples.values)
    # Centring creates offsets, which must stay among the terms that the model has.
    scaling.centre[: {"none": nu + ny, "constant": nu, "varying": 0}[structure.offsets]] = 0
    system = scaling.to_standard(model._system)
    factors = _visibility(system)
    criterion = "simulation" if model.structure.get("criterion") == "simulation" else "prediction"
    if criterion == "simulation":
        structure = structure.without(structure.terms_of("K"))
    problem = Problem(samples.scaled(scaling), criterion, np.ones(len(samples)))
    initial = np.zeros((samples.n_segments, model.order))
    fit = Fit(problem, system.transformed(np.diag(factors)), structure, initial)
    if fit.cost == np.inf:
        raise DataError(f"The model's {criterion} diverges on this data.")
    for _ in range(_SETTLING_STEPS):
        before, fit = fit, fit.settled()
        if (before.cost - fit.cost) * len(samples) < 1e-6:
            break
    return fit, factors


def _visibility(system: System) -> np.ndarray:
    """How strongly each state shows in the standardised outputs, at the mean scheduling."""
    A, C = system["A"][0], system["C"][0]
    norms = np.linalg.norm([C @ np.linalg.matrix_power(A, k) for k in range(system.order)], axis=(0, 1))
    return np.where(norms > 1e-12 * norms.max(), norms, 1.0)


def initial_state(model: "Model", u: Any, y: Any, p: Any) -> np.ndarray:
    samples = Samples.from_rows(model.signals, measured_rows(model, u, y, p))
    length = samples.bounds[1] if len(samples) else 0
    if length < (needed := -(-model.order // len(model.outputs))):
        raise DataError(
            f"Finding the state needs at least {needed} samples before the first gap, not {length}."
        )
    fit, factors = place(model, samples.where(np.arange(len(samples)) < length))
    return fit.initial[0] / factors

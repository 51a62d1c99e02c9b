"""A model laid over measured data, as refinement sees it: standard units and fitted initial states."""

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples, Scaling, Structure, System
from lpvstream._core.problem import Problem
from lpvstream._errors import DataError

_SETTLING_STEPS = 10


def place(
    system: System, criterion: str, samples: Samples, structure: Structure | None = None
) -> tuple[Fit, np.ndarray]:
    """A system in the user's units on `samples`, and the factor by which each state was scaled."""
    structure, (nu, ny, _) = structure or Structure.of(system), samples.signals.sizes
    scaling = Scaling.of(samples.values)
    # Centring creates offsets, which must stay among the terms that the model has.
    scaling.centre[: {"none": nu + ny, "constant": nu, "varying": 0}[structure.offsets]] = 0
    system = scaling.to_standard(system)
    factors = _visibility(system)
    if criterion == "simulation":
        structure = structure.without(structure.terms_of("K"))
    problem = Problem(samples.scaled(scaling), criterion, samples.trusted_weights)
    initial = np.zeros((samples.n_segments, system.order))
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

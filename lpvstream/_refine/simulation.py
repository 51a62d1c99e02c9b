"""The search for the model that simulates best, where the plant is not in the model set."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core import Structure
from .._options import Options
from .._quality.residuals import correlation_time, excess_error, under_feedback, whiteness
from .optimise import Fit, refine
from .prediction import Starts, noise_free
from .pruning import prune
from .starts import grown
from .validation import Split, start_on

_HIGHEST_ORDER = 10
_TRIAL_STEPS, _STEPS = 10, 40
_PATIENCE = 2
_LEAST_GAIN = 0.05  # of the held-out mean square, per state


@dataclass(frozen=True, eq=False)
class SimulationSearch:
    split: Split
    starts: Starts
    structure: Structure
    options: Options
    offsets_are_open: bool
    progress: Callable[[str], None]

    def challenge(self, predictor: Fit) -> Fit | None:
        """A fit that simulates held-out samples clearly better than this one on prediction error, if any."""
        split, samples = self.split, self.split.samples
        # Under feedback the simulation error is lowest for a biased model.
        if noise_free(predictor) or not samples.signals.inputs or under_feedback(predictor.errors, samples.u):
            return None
        self.progress("Trying simulation error")
        rival = split.errors(predictor, "simulation")
        start = start_on(split.training("simulation"), predictor.system, predictor.structure)
        fit = refine(start, _TRIAL_STEPS)
        if whiteness(predictor.errors).min() > 1e-3 and not self._beats(fit, rival):
            return None
        fit = self.run(fit)
        return fit if self._beats(fit, rival) else None

    def run(self, known: Fit | None = None) -> Fit:
        """Each order starts from the one below and from the subspace estimate. Held-out samples choose."""
        best = last = self._at(1, None, known)
        while last.system.order < (self.options.order or min(best.system.order + _PATIENCE, _HIGHEST_ORDER)):
            last = self._at(last.system.order + 1, last, known)
            least = _LEAST_GAIN * (last.system.order - best.system.order)
            excess, _ = excess_error(*(self.split.errors(fit, "simulation") for fit in (last, best)))
            if self.options.order or excess < -least:
                best = last
        if known and not self.options.order and self._beats(known, self.split.errors(best, "simulation")):
            best = refine(known, _STEPS)
        if best.cost == np.inf:
            return best
        self.progress("Choosing which matrices vary")
        pruned = prune(best, self.offsets_are_open, correlation_time(best.errors))
        excess, noise = excess_error(*(self.split.errors(fit, "simulation") for fit in (pruned, best)))
        return pruned if excess <= min(noise, _LEAST_GAIN) else best

    def _at(self, order: int, smaller: Fit | None, known: Fit | None) -> Fit:
        self.progress(f"Refining order {order} on simulation error")
        problem = self.split.training("simulation")
        systems = self.starts(order)
        if known and known.system.order == order:
            systems.append(known.system)
        starts = sorted(
            (start_on(problem, system, self.structure) for system in systems), key=lambda f: f.cost
        )
        fits = [refine(grown(smaller), _STEPS)] if smaller else []
        fits += [refine(start, _STEPS, to_beat=fits[0].cost if fits else np.inf) for start in starts[:1]]
        return min(fits, key=lambda fit: fit.cost)

    def _beats(self, fit: Fit, rival: np.ndarray) -> bool:
        errors = self.split.errors(fit, "simulation")
        with np.errstate(all="ignore"):
            diverges = not np.mean(rival**2) < 1
        if diverges:
            # The plant itself may be unstable, and then no stable model comes close.
            return bool(fit.runs and np.mean(errors**2) < 0.1)
        gain = -np.mean(np.log((np.mean(errors**2, axis=0) + 1e-14) / (np.mean(rival**2, axis=0) + 1e-14)))
        excess, noise = excess_error(errors, rival)
        return bool(fit.runs and gain > _LEAST_GAIN and (excess < -2 * noise or gain > np.log(2)))

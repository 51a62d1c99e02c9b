"""The next model of a steady plant, from the new samples alone.

It is one Gauss-Newton step on the window's sums. Each doubt ends in None, and the whole window is then
realized, with its diagnoses, rival starts and gate.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from lpvstream._analysis.fit import Fit
from lpvstream._analysis.hull import widened
from lpvstream._analysis.residuals import WHITE
from lpvstream._core import Samples, Scaling, Structure, System
from lpvstream._core.poles import frozen_radius
from lpvstream._core.problem import Problem, cost_of
from lpvstream._labels.against_fit import SUSPECT
from lpvstream._model import Model
from lpvstream._model.parts import split
from lpvstream._refine.recursive import Step, WindowSums
from lpvstream._select import doubts, report, score
from lpvstream._select.appraisal import Appraisal
from lpvstream._select.dataset import Dataset
from lpvstream._select.next_model import as_it_is, is_white

_FEWEST = 100  # new samples, on which stability can be judged
_CHANCE = 1e-3  # that an unchanged plant gives a larger step
_LEAST_INFORMATION = 0.5  # of that behind the bands, which are then at most 1.4 times too narrow
_BROKEN_PROMISE = 2.0  # in squared whitened errors: what one needless parameter costs
_MOST_PARAMETERS = 1000  # whose sums take 60 MB


@dataclass(frozen=True, eq=False)
class Steady:
    sums: WindowSums
    scaling: Scaling
    structure: Structure
    slowest: float | None  # and `everywhere`: as in Problem
    everywhere: bool
    cost: float  # on the window that was last realized whole
    noise: np.ndarray  # (n_y,): the standard deviations of the errors there
    spread: np.ndarray  # (n_y,): and of the outputs
    points: np.ndarray  # the scheduling that was visited there
    free_state: np.ndarray  # of the free run, after the last sample

    @classmethod
    def of(cls, model: Model, data: Dataset, ticks: np.ndarray) -> "Steady | None":
        """For a model that has just been fitted to `data` and appraised. None if it leaves any doubt."""
        samples = data.samples
        if not (
            model.inputs
            and is_white(model, WHITE)
            and model.structure["criterion"] == "prediction"
            and not (model.quality["warnings"] or model._disturbances or model.signals.self_scheduled)
            and model.signals == samples.signals
            and len(split(model)) == 1
            and (samples.n_segments, len(samples), samples.forgetting) == (1, len(ticks), 1)
        ):
            return None
        fit = as_it_is(model, data, len(samples), may_rest=False).fit
        fit = fit.reweighted(replace(fit.problem, weights=fit.problem.samples.weights))
        if not fit.stable or fit.at_limit or fit.diverges or fit.n_parameters > _MOST_PARAMETERS:
            return None
        if (sums := WindowSums.of(fit, ticks.item(-len(fit.errors)))) is None:
            return None
        problem = fit.problem
        return cls(
            sums, samples.scaling, fit.structure, problem.slowest, problem.everywhere, fit.misfit,
            np.sqrt(fit.covariance.diagonal()), problem.samples.output_spread, samples.visited_points,
            fit.free_run.final_state,
        )  # fmt: skip

    def next(
        self, model: Model, appraisal: Appraisal, measured: Samples, first: int
    ) -> "tuple[Model, Steady] | None":
        """measured: the new samples in the user's units. first: the tick at which the window now starts."""
        if len(measured) - max(model._delays) < _FEWEST:
            return None
        sums, samples = self.sums, measured.scaled(self.scaling).delayed(model._delays)
        predicting = Problem(samples, "prediction", samples.weights, self.slowest, self.everywhere)
        before = Fit(predicting, sums.system, self.structure, sums.state[None])
        with np.errstate(all="ignore"):
            largest = np.abs(before.errors.T / self.noise[:, None]).max()
            if not (largest < SUSPECT and (step := sums.step(before, first, _LEAST_INFORMATION))):
                return None
            after = Fit(predicting, step.sums.system, self.structure, step.start[None])
            if not (_is_chance(step, before, after) and after.stable and not after.at_limit):
                return None
            simulating = Problem(samples, "simulation", samples.weights)
            old_run, new_run = (
                Fit(simulating, fit.system, self.structure, self.free_state[None]) for fit in (before, after)
            )
            covariance, whiteness = step.sums.errors()
            quality = self._scores(model, {"prediction": before.errors, "simulation": old_run.errors})
        radius = frozen_radius(after.system, np.concatenate([self.points, samples.visited_points]))
        if not (
            abs(cost_of(covariance) - self.cost) < score.FAR_APART
            and whiteness.min() > WHITE
            and radius < 1
            and not new_run.diverges
            and np.min(quality["simulation_fit"]) >= doubts.POOR_FIT
        ):
            return None
        newer = len(samples) / step.sums.count
        quality |= {
            "samples": step.sums.count,
            "whiteness": whiteness,
            "predictor_decay": after.growth**newer * model.quality["predictor_decay"] ** (1 - newer),
            "frozen_radius": radius,
            **report.figures(after, appraisal, model.quality["delay_bands"], model.sample_time),
        }
        steady = replace(
            self, sums=replace(step.sums, state=after.final_state), free_state=new_run.final_state
        )
        return self._successor(model, after.system, covariance, measured, quality), steady

    def _scores(self, model: Model, errors: dict[str, np.ndarray]) -> dict[str, Any]:
        """The new samples were held out of the model before. Where they are few, earlier ones make up."""
        units, scores = model.signals.split(self.scaling.scale)[1], {}
        for kind, new in errors.items():
            share = min(len(new) / model.quality["held_out"], 1)
            earlier = np.array(model.quality[f"{kind}_rmse"]) / units
            rms = np.sqrt(share * np.vecdot(new.T, new.T) / len(new) + (1 - share) * earlier**2)
            scores[f"{kind}_fit"], scores[f"{kind}_rmse"] = 100 * (1 - rms / self.spread), rms * units
        return scores | {"held_out": max(len(new), model.quality["held_out"])}

    def _successor(
        self, model: Model, system: System, covariance: np.ndarray, new: Samples, quality: dict[str, Any]
    ) -> Model:
        """Its ranges take in the `new` samples, which are in the user's units."""
        units, p, known = model.signals.split(self.scaling.scale)[1], new.p_columns, model.quality
        low, high = model.scheduling_range.T
        ranges = {
            name: [min(known["signal_ranges"][name][0], least), max(known["signal_ranges"][name][1], most)]
            for name, (least, most) in report.signal_ranges(new).items()
        }
        return replace(
            model,
            _system=self.scaling.to_user(system),
            noise_covariance=covariance * units * units[:, None],
            scheduling_range=np.array([np.minimum(low, p.min(axis=1)), np.maximum(high, p.max(axis=1))]).T,
            structure={**model.structure, "start": "previous", "starts_at_rest": 0},
            quality={
                **known,
                **quality,
                "blind": True,
                "signal_ranges": ranges,
                "region": widened(known["region"], p),
            },
            state_basis="kept",
        )


def _is_chance(step: Step, before: Fit, after: Fit) -> bool:
    """Whether the step is no larger than noise makes it, and short enough for the quadratic to hold."""
    old, new = (np.sum((fit.errors @ step.sums.whitener.T) ** 2) for fit in (before, after))
    expected = step.share * special.chdtri(len(step.sums.place), _CHANCE)
    return bool(step.size < expected and old - new > step.promise - _BROKEN_PROMISE)

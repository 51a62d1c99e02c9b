"""A system laid over samples: its errors, its cost, and the normal equations there."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpvstream._analysis import residuals, stress
from lpvstream._core import Structure, System
from lpvstream._core.lazy import cached_property
from lpvstream._core.poles import frozen_poles, frozen_radius, slowness
from lpvstream._core.problem import Normal, Problem, Run, cost_of

_DIVERGED = 2.0  # times the variance of an output
_CLEARLY_UNSTABLE = 1.005  # growth per sample


@dataclass(frozen=True, eq=False)
class Fit:
    """A system on a problem, with an initial state for each segment."""

    problem: Problem
    system: System
    structure: Structure
    initial: np.ndarray

    @classmethod
    def start(cls, problem: Problem, system: System, structure: Structure) -> "Fit":
        """`system` cut down to `structure`, with the initial states that suit it best."""
        system = structure.imposed(system)
        fit = cls(problem, system, structure, np.zeros((problem.samples.n_segments, system.order)))
        # A free run from zero may diverge, but on the measured scheduling the errors are linear in x_0.
        free_run = problem.samples.signals.self_scheduled and not problem.measured
        linear = replace(problem, criterion="prediction") if free_run else problem
        if normal := linear.linearise(linear.run(system, fit.initial, fit.at_rest), np.eye(system.n_outputs)):
            fit = replace(fit, initial=normal.state_steps)
        return fit.settled() if free_run else fit

    def reweighted(self, problem: Problem) -> "Fit":
        """On a problem with the same samples and criterion, so that the run need not be repeated."""
        return self._with_same_run(replace(self, problem=problem))

    def with_structure(self, structure: Structure) -> "Fit":
        """With more of its entries counted as parameters."""
        return self._with_same_run(replace(self, structure=structure))

    def _with_same_run(self, fit: "Fit") -> "Fit":
        vars(fit).update(
            {name: vars(self)[name] for name in ("run", "growth", "whiteness", "white") if name in vars(self)}
        )
        return fit

    @cached_property
    def run(self) -> Run:
        return self.problem.run(self.system, self.initial, self.at_rest)

    @property
    def at_rest(self) -> np.ndarray:
        """Marks the states that follow from the first inputs where a segment starts at rest."""
        return np.arange(self.system.order) != (self.lags.order if self.structure.ramps else -1)

    @cached_property
    def lags(self) -> System:
        """The plant without its integrator."""
        return self.plant.leading(self.plant.order - bool(self.structure.ramps))

    @property
    def errors(self) -> np.ndarray:
        return self.run.errors

    @property
    def states(self) -> np.ndarray:
        """(samples, n)"""
        return self.run.trajectory.states

    @property
    def final_state(self) -> np.ndarray:
        """After the last sample, (n,)."""
        run, (nu, ny, n_p) = self.run.trajectory, self.problem.samples.signals.sizes
        row, theta = run.rows[-1], self.system.theta[:, : self.system.order]
        terms = theta @ np.concatenate([run.states[-1], row[:nu], [1.0], run.errors[-1] * run.predicts])
        return terms[0] + row[nu + ny : nu + ny + n_p] @ terms[1:]

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.problem.covariance(self.errors)

    @cached_property
    def misfit(self) -> float:
        """The cost without the penalty on slow poles, which takes their eigenvalues."""
        return cost_of(self.covariance)

    @cached_property
    def cost(self) -> float:
        limited = self.problem.slowest and self.misfit < np.inf
        return self.misfit + float(np.sum(self._slowness[0] ** 2)) if limited else self.misfit

    @property
    def at_limit(self) -> bool:
        """Whether the limit on time constants holds a pole back."""
        return bool(self.problem.slowest and self.cost < np.inf and len(self._slowness[0]))

    @cached_property
    def frozen_radius(self) -> float:
        """Of the recursion that gives the errors, over all the scheduling that was visited."""
        return frozen_radius(self.system, self.problem.samples.visited_points, self.problem.measured > 0)

    @cached_property
    def _slowness(self) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem
        assert problem.slowest
        system, n = self.system.copy(), self.plant.order
        if problem.measured and not self.structure.terms_of("K"):
            system["A"][:, :n, :n] = 0  # the plant's poles are then no choice of the predictor's
        elif self.structure.ramps and not problem.measured:
            system["A"][0, n - 1, n - 1] = 0
        return slowness(system, problem.frozen_points, problem.measured > 0, problem.slowest)

    @cached_property
    def growth(self) -> float:
        return self.problem.growth(self.system)

    @cached_property
    def whiteness(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return residuals.whiteness(self.errors)

    @property
    def stable(self) -> bool:
        return self.cost < np.inf and self.growth < self.problem.most_growth

    @cached_property
    def white(self) -> bool:
        """Whether the errors look like noise: neither they nor their sizes follow from earlier ones."""
        if not self.whiteness.min() * len(self.whiteness) > residuals.WHITE:
            return False
        trusted = self.problem.samples.trusted
        sizes = np.abs(self.errors if trusted is None else self.errors[trusted])
        return bool(residuals.whiteness(sizes).min() > residuals.WHITE**2)

    @cached_property
    def memory(self) -> float:
        """How many samples of the errors hold as much news as one white one."""
        return 1.0 if self.white else residuals.correlation_time(self.errors)

    @cached_property
    def above_noise(self) -> float:
        """In V, about the most that a better model could gain. Infinite where the record does not tell."""
        noise = residuals.sensor_noise(self.free_run_errors, self.problem.samples.y, self.problem.samples.age)
        return float(np.log(self.covariance.diagonal() / noise).sum()) if noise.min() > 0 else np.inf

    @cached_property
    def plant(self) -> System:
        """The system without its disturbance states."""
        return self.system.leading(self.system.order - self.structure.disturbances)

    @cached_property
    def free_run(self) -> "Fit":
        """The plant alone, on simulation error.

        A disturbance's level cannot be told from an offset, nor its start from that of a slow mode. So
        where there is one, the output offset and the initial states are fitted again.
        """
        problem, plant = replace(self.problem, criterion="simulation", slowest=None), self.plant
        fit = Fit(problem, plant, replace(self.structure, disturbances=0), self.run.initial[:, : plant.order])
        if not self.structure.disturbances:
            return fit
        offset = np.zeros(plant.theta.shape, bool)
        offset[plant.places["output_offset"]][0] = True
        if (normal := fit.linearise(np.argwhere(offset))) is None:
            return fit
        moved = fit.moved(offset, np.linalg.lstsq(normal.information, normal.gradient, rcond=1e-9)[0], normal)
        return moved if moved.cost < fit.cost else fit

    @property
    def free_run_errors(self) -> np.ndarray:
        return self.as_free_run.errors

    @property
    def as_free_run(self) -> "Fit":
        """Itself, where it was fitted on simulation error."""
        return self.free_run if self.problem.measured else self

    @cached_property
    def free_run_error(self) -> float:
        """The mean square of the worst output."""
        with np.errstate(all="ignore"):
            squares = np.vecdot(self.free_run_errors.T, self.free_run_errors.T)
            return float(worst) / len(self.errors) if (worst := squares.max()) < np.inf else np.inf

    @cached_property
    def rates(self) -> np.ndarray:
        """-log(pole) of the lags where the scheduling dwells, (points, n). All decay within the record."""
        poles = frozen_poles(self.lags, self.problem.samples.dwelling_points)
        decay = np.maximum(-np.log(np.abs(poles).clip(1e-9)), 1 / len(self.errors))
        return np.asarray(decay - 1j * np.angle(poles))

    @property
    def time_constants(self) -> np.ndarray:
        """In samples."""
        return 1 / self.rates.real

    @cached_property
    def needs_feedback(self) -> bool:
        """Whether the plant is unstable by itself, so that only a controller can have held it.

        That is believed of a model that explains everything, or that is clearly unstable. One that
        schedules itself must be both, as its own nonlinearity could hold it too.
        """
        if not self.diverges:
            return False
        clearly = self.free_run.growth > _CLEARLY_UNSTABLE
        return (
            (clearly and self.white)
            if self.problem.samples.signals.self_scheduled
            else (clearly or self.white)
        )

    @property
    def diverges(self) -> bool:
        """Whether the free run is far worse than the standardised outputs' mean."""
        return self.free_run_error > _DIVERGED

    @cached_property
    def fragility(self) -> float:
        """In V, for the records that go further than this one on which the free run would fail."""
        if self.diverges:
            return 0
        states = self.states[:, : self.plant.order]
        return stress.fragility(self.plant, self.problem.samples, states, self.problem.measured > 0)

    @property
    def n_parameters(self) -> int:
        return self.structure.size(self.system)

    def linearise(self, free: np.ndarray, rough: bool = False) -> Normal | None:
        if self.cost == np.inf:
            return None
        normal = self.problem.linearise(self.differentiable_run, self.covariance, free, rough)
        if normal is None or not self.at_limit:
            return normal
        excess, slopes, count = self._slowness[0], self.limit_slopes(free), self.problem.count
        information = normal.information + count * slopes.T @ slopes
        return replace(normal, information=information, gradient=normal.gradient - count * excess @ slopes)

    @property
    def differentiable_run(self) -> Run:
        """With the direct terms of any parameters that are not in theta."""
        return self.run

    def limit_slopes(self, free: np.ndarray) -> np.ndarray:
        """The derivatives by the parameters, (poles, P), of the excess of the poles that the limit holds."""
        return self._slowness[1][:, *free.T] if self.at_limit else np.empty((0, len(free)))

    def settled(self) -> "Fit":
        """With better initial states. The errors are linear in them, unless the model schedules itself."""
        normal = self.linearise(np.empty((0, 3), np.int64))
        if normal is None:
            return self
        moved = replace(self, initial=self.initial + normal.state_steps)
        return moved if moved.cost < self.cost else self

    def moved(self, mask: np.ndarray, step: np.ndarray, normal: Normal, state_share: float = 1.0) -> Self:
        system = self.system.copy()
        system.theta[mask] += step[: np.count_nonzero(mask)]
        initial = self.run.initial + state_share * normal.state_steps - normal.state_slopes @ step
        return replace(self, system=system, initial=initial)

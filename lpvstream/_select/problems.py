"""What a search makes its candidates from: the problems on one set of samples, and subspace starts."""

from dataclasses import replace

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples, System
from lpvstream._core.problem import Problem
from lpvstream._errors import DataError
from lpvstream._refine.optimise import refine
from lpvstream._select import score
from lpvstream._select.dataset import Dataset
from lpvstream._subspace.design import Design
from lpvstream._subspace.estimate import Estimate, Subspace, find_subspaces

HIGHEST_ORDER = 32
STEPS = 30
MOST_PARAMETERS = 250  # without noise every state and function gains, and a search must end
MOST_CLIMBED, MOST_SEARCHED = 16_000, 40_000  # samples; the chosen model is then refined on all
_FORGETS_WITHIN = 0.1  # of the record: a predictor's longest time constant, so that it follows an integrator

Delays = tuple[int, ...]


class Problems:
    def __init__(
        self, data: Dataset, most_samples: int, streamed: Design | None = None, warm: bool = False,
        blind: bool = False,
    ) -> None:  # fmt: skip
        """warm: make no subspace starts, since the search goes on from a fit.

        blind: give no weight to the samples that will be held out.
        """
        self._blind = blind
        self.data, self._streamed, self._warm = data, streamed, warm
        self.most_samples = most_samples
        self._kept = data.thinned(most_samples) if blind else data.centred.thinned(most_samples)
        self._samples: dict[tuple[Delays, tuple[int, ...]], Samples] = {}
        self._subspaces: dict[Delays, list[Subspace]] = {}
        self._starts: dict[tuple[Delays, int], list[System]] = {}

    def on(self, most_samples: int) -> "Problems":
        """On another number of samples, with the subspace estimates that have been made here."""
        if np.array_equal(self.data.centred.thinned(most_samples), self._kept):
            return self
        other = Problems(self.data, most_samples, warm=self._warm, blind=self._blind)
        other._subspaces, other._starts = self._subspaces, self._starts
        return other

    def score(self, fit: Fit) -> float:
        return score.score(fit, self.data.options)

    def refined(self, start: Fit, rival: Fit | None = None, steps: int = STEPS) -> Fit:
        """It is given up early if it cannot beat `rival`."""
        goal = score.cost_to_beat(start, rival, self.data.options) if rival and rival.stable else np.inf
        return refine(start, steps, to_beat=goal)

    @property
    def rests(self) -> list[tuple[int, ...]]:
        """Where the plant may start at rest: nowhere, at the first sample, or after every gap too."""
        if known := self.data.centred.rests_at:
            return [known]
        firsts = tuple(self.data.centred.positions[self.data.centred.bounds[:-1]].tolist())
        return list(dict.fromkeys([(), firsts[:1], firsts]))

    def samples(self, delays: Delays, rests_at: tuple[int, ...] = ()) -> Samples:
        if (delays, rests_at) not in self._samples:
            self._samples[delays, rests_at] = self._part(self.data.samples, delays, rests_at)
        return self._samples[delays, rests_at]

    def problem(self, criterion: str, delays: Delays, rests_at: tuple[int, ...] = ()) -> Problem:
        slowest = score.SLOW
        if criterion == "prediction":
            slowest = max(slowest, _FORGETS_WITHIN * len(self.data.samples))
        samples = self.samples(delays, rests_at)
        return self.like(
            Problem(
                samples,
                criterion,
                samples.weights,
                slowest,
                allows_single_precision=self.data.allows_shortcuts,
            )
        )

    def like(
        self, problem: Problem, delays: Delays | None = None, rests_at: tuple[int, ...] | None = None
    ) -> Problem:
        """`problem` on these samples, and with other dead times or rests if they are given."""
        delays = problem.samples.delays if delays is None else delays
        samples = self.samples(delays, problem.samples.rests_at if rests_at is None else rests_at)
        whole, skipped = self.samples((0,) * len(delays)), (0.0, 0.0)
        if 0 < len(samples) < len(whole):
            lost = np.flatnonzero(~np.isin(whole.positions, samples.positions))
            steps = whole.y[np.minimum(lost + 1, len(whole) - 1)] - whole.y[lost]
            share = 1 - samples.weights.sum() / whole.weights.sum()
            skipped = share, float(np.log(np.mean(steps**2, axis=0) + 1e-14).sum())
        weights = (
            samples.trusted_weights * ~self.held_out(samples) if self._blind else samples.trusted_weights
        )
        return replace(problem, samples=samples, weights=weights, skipped=skipped)

    def held_out(self, samples: Samples) -> np.ndarray:
        return np.isin(samples.positions, self.data.held_out)

    def subspaces(self, delays: Delays) -> list[Subspace]:
        if delays not in self._subspaces:
            centred = self._part(self.data.centred, delays, ())
            as_streamed = self._kept.all() and not any(delays) and centred.trusted is None
            self._subspaces[delays] = find_subspaces(
                centred, self.data.options, self._streamed if as_streamed else None
            )
        return self._subspaces[delays]

    def starts(self, order: int, delays: Delays) -> list[System]:
        """The subspace estimates of that order, in the units of refinement."""
        if self._warm:
            return []
        # Each estimate costs a long regression, and one for a dead time nearby is as good a start.
        near = (d for d in self._subspaces if np.abs(np.subtract(d, delays)).max(initial=0) <= 1)
        delays = delays if delays in self._subspaces else next(near, delays)
        if (delays, order) not in self._starts:
            estimates = (e for s in self.subspaces(delays) for e in s.estimates(order, self.data.structure))
            self._starts[delays, order] = [self.data.from_centred(e.system) for e in estimates]
        return self._starts[delays, order]

    def estimate(self, fit: Fit) -> Estimate | None:
        """Of those that have been made, the one for the nearest dead times, at about the fit's order."""
        delays = fit.problem.samples.delays
        try:
            self._subspaces or self.subspaces(delays)
        except DataError:
            return None
        subspace = self._subspaces[min(self._subspaces, key=lambda d: np.abs(np.subtract(d, delays)).sum())][
            0
        ]
        order = min(fit.plant.order, subspace.highest_order)
        return subspace.estimate(order, subspace.futures.longest, self.data.structure)

    def _part(self, samples: Samples, delays: Delays, rests_at: tuple[int, ...]) -> Samples:
        whole = samples.as_fitted(delays, rests_at)
        if self._kept.all():
            return whole
        return whole.where(np.isin(whole.positions, samples.positions[self._kept]))

"""What the search makes its candidates from: the problems on one set of samples, and subspace starts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lpvstream._analysis.faults import as_fitted
from lpvstream._analysis.fit import Fit
from lpvstream._core import Samples, System
from lpvstream._core.cores import ahead
from lpvstream._core.problem import Problem
from lpvstream._refine.optimise import Descent
from lpvstream._select import judge, policy
from lpvstream._select.dataset import Dataset
from lpvstream._subspace.design import Design
from lpvstream._subspace.estimate import Subspace, find_subspaces

HIGHEST_ORDER = 20
STEPS = 30
MOST_PARAMETERS = 250  # without noise every state and function gains, and a search must end
MOST_CLIMBED, MOST_SEARCHED = 16_000, 40_000  # samples; the chosen model is then refined on all

Delays = tuple[int, ...]


class Workshop:
    def __init__(
        self, data: Dataset, most_samples: int, streamed: Design | None = None, warm: bool = False
    ) -> None:
        """warm: make no subspace starts, since the search goes on from a fit."""
        self.data, self._streamed, self._warm = data, streamed, warm
        self.most_samples = most_samples
        self._kept = data.centred.stretches(most_samples)
        self._samples: dict[Delays, Samples] = {}
        self._borrowed: dict[Delays, Workshop] = {}
        self._subspaces: dict[Delays, list[Subspace]] = {}
        self._starts: dict[tuple[Delays, int], list[System]] = {}

    def on(self, most_samples: int, *same_estimates: Delays) -> "Workshop":
        """On another number of samples. For the dead times given, it has the subspace estimates of this one.

        They are named, since what else has been estimated here depends on how far other cores worked ahead.
        """
        if np.array_equal(self.data.centred.stretches(most_samples), self._kept):
            return self
        other = Workshop(self.data, most_samples, warm=self._warm)
        other._borrowed = dict.fromkeys(same_estimates, self)
        return other

    def samples(self, delays: Delays) -> Samples:
        if delays not in self._samples:  # two threads may both get here, and must then share one object
            self._samples.setdefault(delays, self._part(self.data.samples, delays))
        return self._samples[delays]

    def problem(self, criterion: str, delays: Delays) -> Problem:
        samples = self.samples(delays)
        slowest = policy.FIRST_SLOWEST
        if criterion == "prediction":
            slowest = max(slowest, policy.FORGETS_WITHIN * len(self.data.samples))
        return Problem(
            samples, criterion, samples.trusted_weights, slowest, bears_rounding=self.data.bears_shortcuts
        )

    def like(self, problem: Problem, delays: Delays | None = None) -> Problem:
        """`problem` on these samples, and with other dead times if they are given."""
        samples = self.samples(problem.samples.delays if delays is None else delays)
        return replace(problem, samples=samples, weights=samples.trusted_weights)

    def subspaces(self, delays: Delays) -> list[Subspace]:
        if delays in self._borrowed:
            return self._borrowed[delays].subspaces(delays)
        if delays not in self._subspaces:
            centred = self._part(self.data.centred, delays)
            as_streamed = self._kept.all() and not any(delays) and centred.trusted is None
            self._subspaces[delays] = find_subspaces(
                centred, self.data.options, self._streamed if as_streamed else None
            )
        return self._subspaces[delays]

    def starts(self, order: int, delays: Delays) -> list[System]:
        """The subspace estimates of that order, in the units of refinement."""
        if self._warm:
            return []
        if delays in self._borrowed:
            return self._borrowed[delays].starts(order, delays)
        if (delays, order) not in self._starts:
            estimates = (e for s in self.subspaces(delays) for e in s.estimates(order, self.data.structure))
            self._starts[delays, order] = [self.data.from_centred(e.system) for e in estimates]
        return self._starts[delays, order]

    def _part(self, samples: Samples, delays: Delays) -> Samples:
        whole = as_fitted(samples, delays)
        return (
            whole
            if self._kept.all()
            else whole.where(np.isin(whole.positions, samples.positions[self._kept]))
        )


def best_of(starts: Sequence[Fit], rival: Fit | None = None) -> Fit | None:
    """Refines the starts in turn, until two end alike. Those that cannot beat `rival` are given up early."""
    best: Fit | None = None

    def refined(descent: Descent) -> Fit:
        goal = judge.cost_to_beat(descent.start, rival) if rival else np.inf
        return descent.until(lambda: min(goal, best.cost + policy.FAR_APART) if best else goal)

    descents = [Descent(start, STEPS) for start in starts]
    with ahead(refined, descents, any(start.is_heavy for start in starts)) as begun:
        for descent, _ in zip(descents, begun, strict=True):
            fit = refined(descent)  # again, since one that was begun ahead did not know the best before it
            if best is None:
                best = fit
                continue
            alike = (
                abs(fit.cost - best.cost) < policy.FAR_APART * fit.system.n_outputs
                and fit.diverges == best.diverges
            )
            best = fit if judge.prefers(fit, best, margin=0) else best
            if alike:
                break
    return best

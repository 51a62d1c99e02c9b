"""The neighbours of a fit. Each move proposes refined fits, the likeliest first, and the score decides."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._analysis.residuals import correlation_time
from lpvstream._core import Structure, System
from lpvstream._core.deadtime import with_delay_lines
from lpvstream._core.problem import VARIANCE_FLOOR, Problem
from lpvstream._refine import disturbances
from lpvstream._refine.optimise import refine
from lpvstream._refine.starts import (
    beside_disturbance,
    carried_over,
    grown,
    reduced,
    running,
    with_plant,
    without_path,
)
from lpvstream._select import score
from lpvstream._select.dataset import Dataset
from lpvstream._select.lags import longest_delay
from lpvstream._select.problems import HIGHEST_ORDER, MOST_PARAMETERS, STEPS, Problems

Move = Callable[[Problems, Fit], Iterator[Fit]]

BRINK = 0.98  # a predictor's growth per sample
_SLOW_ERRORS = 5.0  # a correlation time in samples; quicker errors are left to K


def noise_free(fit: Fit) -> bool:
    return bool(fit.covariance.diagonal().max() < 100 * VARIANCE_FLOOR)


def is_too_large(fit: Fit, factor: float = 1.0) -> bool:
    """With `factor` times its parameters. More outputs allow more of them, if there are samples to match."""
    most = np.clip(fit.problem.count / 2, MOST_PARAMETERS, MOST_PARAMETERS * fit.system.n_outputs)
    return bool(factor * fit.n_parameters > most)


def best_of(problems: Problems, starts: Sequence[Fit], rival: Fit | None = None) -> Fit | None:
    """Refines the starts in turn, until two end alike. Those that cannot beat `rival` are given up early."""
    fits: list[Fit] = []
    for start in starts:
        goal = min((fit.cost for fit in fits), default=np.inf) + score.FAR_APART
        if rival and rival.stable:
            goal = min(goal, score.cost_to_beat(start, rival, problems.data.options))
        fits.append(new := refine(start, STEPS, to_beat=goal))
        apart = score.FAR_APART * new.system.n_outputs
        if any(abs(new.cost - fit.cost) < apart and new.diverges == fit.diverges for fit in fits[:-1]):
            break
    return min(fits, key=problems.score, default=None)


def more_states(problems: Problems, fit: Fit) -> Iterator[Fit]:
    """One more, and then two: one seldom helps where a complex pair is missing."""
    last: Fit | None = fit
    for _ in range(1 if fit.white and fit.problem.measured else 2):
        if (
            problems.data.options.order
            or last is None
            or last.plant.order == HIGHEST_ORDER
            or noise_free(fit)
        ):
            return
        if is_too_large(last, 1 + 2 / last.system.order) and not fit.white:
            return
        if last := best_of(problems, _larger_starts(problems, last), fit):
            yield last


def _larger_starts(problems: Problems, fit: Fit) -> list[Fit]:
    pairs = zip_longest(grown(fit), _estimates(problems, fit, fit.plant.order + 1)[:2])
    return [start for pair in pairs for start in pair if start]


def _estimates(problems: Problems, fit: Fit, order: int) -> list[Fit]:
    if fit.structure.owners or fit.structure.ramps:
        return []
    starts = (with_plant(fit, system) for system in problems.starts(order, fit.problem.samples.delays))
    return sorted(starts, key=lambda start: start.cost)


def fewer_states(problems: Problems, fit: Fit) -> Iterator[Fit]:
    """A spare state often opens a way round a local minimum, and is then not needed."""
    if fit.plant.order > 1 and fit.cost < np.inf and not (problems.data.options.order or fit.structure.ramps):
        yield problems.refined(reduced(fit), fit)
        # Without noise, spare states can be anything, and no way leads down from them one by one.
        for order in range(1 if noise_free(fit) else fit.plant.order - 1, fit.plant.order):
            yield from (problems.refined(start, fit) for start in _estimates(problems, fit, order)[:1])


def fewer_paths(problems: Problems, fit: Fit) -> Iterator[Fit]:
    """Without the path to a single output that is missed least."""
    samples, options = fit.problem.samples, problems.data.options
    if fit.system.n_outputs > 1 or fit.system.n_inputs - len(fit.structure.absent) < 2:
        return
    starts = []
    for i, name in enumerate(samples.signals.inputs):
        is_open = i not in fit.structure.absent and not options.sign(samples.signals.outputs[0], name)
        if is_open and (start := without_path(fit, i)):
            starts.append((start.cost, i, start))
    if starts:
        _, i, start = min(starts)
        yield problems.refined(delayed(problems, start, i, 0, 0), fit)


def other_disturbance(problems: Problems, fit: Fit) -> Iterator[Fit]:
    """One less, or one that takes over the slowest mode, or one more: a wander, or a cycle."""
    if not fit.problem.measured or not fit.problem.samples.signals.inputs:
        return
    bare = []
    if fit.structure.disturbances:
        bare.append(problems.refined(disturbances.without_disturbance(fit), fit))
        yield bare[-1]
    if noise_free(fit) or is_too_large(fit, 1 / 2) or fit.structure.disturbances > 2 * fit.system.n_outputs:
        return
    # A slow pole may have taken up a disturbance so well that no slow error is left.
    suspect = fit.diverges or fit.time_constants.max(initial=0) > score.SLOW
    if not (suspect or correlation_time(fit.free_run_errors) > _SLOW_ERRORS):
        return
    if converted := disturbances.slowest_mode_as_disturbance(fit):
        yield (converted := problems.refined(converted, fit))
    yield problems.refined(disturbances.with_wander(fit), fit)
    # A slow mode or a wander may have taken up most of a cycle, which then shows only without them.
    for base in (fit, *bare, *([disturbances.without_disturbance(converted)] if converted else [])):
        yield problems.refined(disturbances.with_cycle(base), fit)


def integrator(problems: Problems, fit: Fit) -> Iterator[Fit]:
    """In place of a pole of a single output that does not settle within the record."""
    is_slow = fit.time_constants.max(initial=0) > len(fit.errors) / 4
    can = fit.system.n_outputs == 1 and fit.system.n_inputs and not fit.structure.ramps
    if can and is_slow and (start := disturbances.slowest_mode_as_integrator(fit)):
        yield problems.refined(start, fit)


def state_for_disturbance(problems: Problems, fit: Fit) -> Iterator[Fit]:
    """A disturbance may have taken up what a missing state leaves, so that the state alone gains little."""
    can_grow = fit.plant.order < HIGHEST_ORDER and not (is_too_large(fit) or problems.data.options.order)
    if fit.structure.disturbances and can_grow:
        bare = refine(running(fit.problem, fit.plant, replace(fit.structure, disturbances=0)), STEPS // 4)
        if larger := best_of(problems, _larger_starts(problems, bare), fit):
            yield larger


def other_delays(problems: Problems, fit: Fit) -> Iterator[Fit]:
    """Each dead time that was found, a little shorter or longer."""
    delays, longest = fit.problem.samples.delays, longest_delay(problems.data.samples)
    for i in _found_delays(problems, fit):
        steps = np.array([-1, 1] if fit.white else [-1, 1, -4, 4])
        for delay in dict.fromkeys(np.clip(delays[i] + steps, 0, longest).tolist()):
            if delay != delays[i]:
                yield delayed(problems, fit, i, delay)


def delayed(problems: Problems, fit: Fit, position: int, delay: int, steps: int = STEPS // 4) -> Fit:
    delays = fit.problem.samples.delays
    problem = problems.like(fit.problem, (*delays[:position], delay, *delays[position + 1 :]))
    return refine(carried_over(fit, problem), steps, to_beat=fit.cost + 0.02)


def other_start(problems: Problems, fit: Fit) -> Iterator[Fit]:
    """At rest under the first inputs, which costs no parameter, or from a free state."""
    for rests_at in problems.rests:
        if rests_at != fit.problem.samples.rests_at:
            yield problems.refined(carried_over(fit, problems.like(fit.problem, None, rests_at)), fit)


def more_terms(problems: Problems, fit: Fit) -> Iterator[Fit]:
    """A start from small models has neither K nor D."""
    for matrix in "KD" if fit.problem.measured else "D":
        if (terms := problems.data.structure.terms_of(matrix)) and not fit.structure.terms_of(matrix):
            terms = terms if matrix == "D" else frozenset({("K", 0)})
            wider = fit.with_structure(replace(fit.structure, terms=fit.structure.terms | terms))
            yield problems.refined(wider, fit)


def without_feedthrough(problems: Problems, fit: Fit) -> Iterator[Fit]:
    """A dead time that ends in feedthrough responds like one that is a sample shorter and has none."""
    delays, found = fit.problem.samples.delays, _found_delays(problems, fit)
    late = [i for i in found if fit.system["D"][..., i].any()]
    if late:
        problem = problems.like(fit.problem, tuple(delay - (i in late) for i, delay in enumerate(delays)))
        start = running(problem, fit.system, fit.structure.without(fit.structure.terms_of("D")))
        yield problems.refined(start, fit)


def dead_time_as_states(problems: Problems, fit: Fit) -> Fit | None:
    """Each of these states can vary with the scheduling, which a plain dead time cannot."""
    delays, found = list(fit.problem.samples.delays), _found_delays(problems, fit)
    written = [delay * (i in found) for i, delay in enumerate(delays)]
    if not found or fit.plant.order + sum(written) > HIGHEST_ORDER // 2 or not fit.problem.measured:
        return None
    system = beside_disturbance(with_delay_lines(fit.plant, written), fit)
    problem = problems.like(fit.problem, tuple(np.subtract(delays, written).tolist()))
    structure = replace(problems.data.structure, disturbances=fit.structure.disturbances)
    return refine(running(problem, system, structure), STEPS)


def _found_delays(problems: Problems, fit: Fit) -> list[int]:
    """The inputs with a dead time that the user did not give."""
    samples = fit.problem.samples
    given = problems.data.options.given_delays(samples.signals.inputs)
    return [i for i, delay in enumerate(samples.delays) if delay and given[i] is None]


def slower_poles(_problems: Problems, fit: Fit) -> Iterator[Fit]:
    """With a looser limit on frozen time constants, and at last with none.

    A predictor needs none only where the scheduling moves on so quickly that it forgets in spite of them.
    """
    if (problem := fit.problem).everywhere or not (problem.slowest and fit.cost < np.inf):
        return
    is_held = fit.growth < BRINK and fit.frozen_radius > 1 if problem.measured else fit.at_limit
    if not is_held:
        return
    slowest = 2 * problem.slowest
    for limit in (slowest, None) if slowest < len(fit.errors) and not problem.measured else (None,):
        looser = refine(fit.reweighted(replace(problem, slowest=limit)), STEPS)
        if not problem.measured or looser.growth < BRINK**3:  # with room for the last refinements
            yield looser
        if not looser.at_limit:
            return


def steadier(problems: Problems, fit: Fit) -> Iterator[Fit]:
    """For a model that runs away through its own outputs: with fewer matrices that vary with those."""
    own = fit.problem.samples.signals.self_scheduled
    if own and (fit.diverges or fit.fragility) and not fit.needs_feedback:
        for matrices in ("A", "AC", "ABCD"):
            if terms := {term for term in fit.structure.terms_of(matrices) if term[1] - 1 in own}:
                yield refine(running(fit.problem, fit.system, fit.structure.without(terms)), STEPS)


def constant_gain(problems: Problems, fit: Fit) -> Iterator[Fit]:
    """A varying K is what most often makes a predictor unstable where the data is thin."""
    if (varying := fit.structure.terms_of("K") - {("K", 0)}) and fit.frozen_radius > 1:
        yield problems.refined(running(fit.problem, fit.system, fit.structure.without(varying)), fit)


def rescheduled(fit: Fit, problem: Problem, data: Dataset, extend: bool = True) -> Fit:
    """`fit` as a start on other scheduling. extend: let all but K vary with the expressions that are new."""
    old, new = fit.problem.samples, problem.samples
    texts, source = new.signals.scheduling, old.signals.scheduling
    same = len(texts) == len(source)  # the same functions, of other shapes
    places = {0: 0} | {
        i: i if same else source.index(text) + 1 for i, text in enumerate(texts, 1) if same or text in source
    }
    # What an expression that goes adds at its mean stays.
    standard = fit.system.copy()
    standard.theta[[k for k in range(len(source) + 1) if k not in places.values()]] = 0
    theta = old.scaling.to_user(standard).theta
    system = System(np.zeros((1 + len(texts), *theta.shape[1:])), fit.system.order)
    system.theta[list(places)] = theta[list(places.values())]
    terms = {(matrix, i) for i, k in places.items() for matrix, j in fit.structure.terms if j == k}
    if extend:
        terms |= {term for term in data.structure.terms if term[0] != "K"}
    structure: Structure = replace(fit.structure, terms=frozenset(terms), offsets=data.structure.offsets)
    system, firsts = structure.imposed(new.scaling.to_standard(system)), new.positions[new.bounds[:-1]]
    if structure.offsets == "varying" and np.isin(firsts, old.positions).all():
        start = Fit(problem, system, structure, fit.states[np.searchsorted(old.positions, firsts)])
        if start.stable and start.cost < min(fit.cost + score.FAR_APART, 0):
            return start
    return running(problem, system, structure)


MOVES: tuple[Move, ...] = (
    other_delays,
    steadier,
    slower_poles,
    other_disturbance,
    integrator,
    other_start,
    fewer_paths,
    fewer_states,  # before more of them, since each state that goes makes those tries cheaper
    more_states,
    state_for_disturbance,
    more_terms,
)
BESIDE_FUNCTIONS: tuple[Move, ...] = (other_delays, slower_poles, fewer_states, more_states)

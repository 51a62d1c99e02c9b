"""The neighbours of a fit. Each move proposes refined fits, most promising first, and the judge decides."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._analysis.residuals import correlation_time
from lpvstream._core import Structure, System
from lpvstream._core.cores import ahead, on_all_cores
from lpvstream._core.deadtime import with_delay_lines
from lpvstream._core.problem import VARIANCE_FLOOR, Problem
from lpvstream._refine import disturbances
from lpvstream._refine.optimise import refine
from lpvstream._refine.starts import beside_disturbance, carried_over, grown, reduced, running, with_plant
from lpvstream._select import judge, policy
from lpvstream._select.dataset import Dataset
from lpvstream._select.deadtime import longest_delay
from lpvstream._select.workshop import HIGHEST_ORDER, MOST_PARAMETERS, STEPS, Workshop, best_of

Move = Callable[[Workshop, Fit], Iterator[Fit]]

_SLOW_ERRORS = 5.0  # a correlation time in samples; quicker errors are left to K


def noise_free(fit: Fit) -> bool:
    return bool(fit.covariance.diagonal().max() < 100 * VARIANCE_FLOOR)


def is_too_large(fit: Fit, factor: float = 1.0) -> bool:
    """With `factor` times its parameters. More outputs allow more of them, if there are samples to match."""
    most = np.clip(fit.problem.count / 2, MOST_PARAMETERS, MOST_PARAMETERS * fit.system.n_outputs)
    return bool(factor * fit.n_parameters > most)


def more_states(shop: Workshop, fit: Fit) -> Iterator[Fit]:
    """One more, and then two: one seldom helps where a complex pair is missing."""
    last: Fit | None = fit
    for _ in range(1 if fit.white and fit.problem.measured else 2):
        if shop.data.options.order or last is None or last.plant.order == HIGHEST_ORDER or noise_free(fit):
            return
        if is_too_large(last, 1 + 2 / last.system.order) and not fit.white:
            return
        if last := best_of(_larger_starts(shop, last), fit):
            yield last


def _larger_starts(shop: Workshop, fit: Fit) -> list[Fit]:
    pairs = zip_longest(grown(fit)[:3], _estimates(shop, fit, fit.plant.order + 1)[:2])
    return [start for pair in pairs for start in pair if start]


def _estimates(shop: Workshop, fit: Fit, order: int) -> list[Fit]:
    systems = shop.starts(order, fit.problem.samples.delays)
    starts = on_all_cores(partial(with_plant, fit), systems, fit.is_heavy)
    return sorted(starts, key=lambda start: start.cost)


def fewer_states(shop: Workshop, fit: Fit) -> Iterator[Fit]:
    """A spare state often opens a way round a local minimum, and is then not needed."""

    def estimated(order: int) -> Fit | None:
        return next(iter(_estimates(shop, fit, order)), None)

    if fit.plant.order > 1 and not shop.data.options.order and fit.cost < np.inf:
        # Without noise, spare states can be anything, and no way leads down from them one by one.
        orders = range(1 if noise_free(fit) else fit.plant.order - 1, fit.plant.order)
        yield from filter(
            None, _in_turn(fit, partial(reduced, fit), *(partial(estimated, n) for n in orders))
        )


def other_disturbance(shop: Workshop, fit: Fit) -> Iterator[Fit]:
    """One less, or one that takes over the slowest mode, or one more: a wander, or a cycle."""
    if shop.data.options.order or not fit.problem.measured or not fit.problem.samples.signals.inputs:
        return
    bare = []
    if fit.structure.disturbances:
        bare.append(_refined(disturbances.without_disturbance(fit), fit))
        yield bare[-1]
    if noise_free(fit) or is_too_large(fit, 1 / 2) or fit.structure.disturbances > 2 * fit.system.n_outputs:
        return
    # A slow pole may have taken up a disturbance so well that no slow error is left.
    suspect = fit.diverges or fit.time_constants.max() > policy.FIRST_SLOWEST
    if not (suspect or correlation_time(fit.free_run_errors) > _SLOW_ERRORS):
        return
    # A slow mode or a wander may have taken up most of a cycle, which then shows only without them.
    tries = _in_turn(
        fit,
        partial(disturbances.slowest_mode_as_disturbance, fit),
        partial(disturbances.with_wander, fit),
        *(partial(disturbances.with_cycle, base) for base in (fit, *bare)),
    )
    if converted := next(tries):
        yield converted
    yield from filter(None, tries)
    if converted:
        yield _refined(disturbances.with_cycle(disturbances.without_disturbance(converted)), fit)


def state_for_disturbance(shop: Workshop, fit: Fit) -> Iterator[Fit]:
    """A disturbance may have taken up what a missing state leaves, so that the state alone gains little."""
    if fit.structure.disturbances and fit.plant.order < HIGHEST_ORDER and not is_too_large(fit):
        bare = refine(running(fit.problem, fit.plant, replace(fit.structure, disturbances=0)), STEPS // 4)
        if larger := best_of(_larger_starts(shop, bare), fit):
            yield larger


def other_delays(shop: Workshop, fit: Fit) -> Iterator[Fit]:
    """Each dead time that was found, a little shorter or longer. A state can stand in for a few samples."""
    delays, longest = fit.problem.samples.delays, longest_delay(shop.data.samples)
    for i in _found_delays(shop, fit):
        for delay in dict.fromkeys(np.clip(delays[i] + np.array([-1, 1, -4, 4]), 0, longest).tolist()):
            if delay != delays[i]:
                yield delayed(shop, fit, i, delay)


def delayed(shop: Workshop, fit: Fit, position: int, delay: int) -> Fit:
    delays = fit.problem.samples.delays
    problem = shop.like(fit.problem, (*delays[:position], delay, *delays[position + 1 :]))
    return refine(carried_over(fit, problem), STEPS // 4, to_beat=fit.cost + 0.02)


def lag_for_dead_time(shop: Workshop, fit: Fit) -> Iterator[Fit]:
    """A second lag looks like dead time, and neither one more state nor less dead time gains alone."""
    delays = fit.problem.samples.delays
    lags = {(i, min(delays[i], lag)) for i in _found_delays(shop, fit) for lag in (3, 10, 30)}
    if lags and fit.plant.order < HIGHEST_ORDER and not noise_free(fit):
        starts = (_behind_lag(shop, fit, *pair) for pair in sorted(lags))
        yield _refined(min(starts, key=lambda start: start.cost), fit)


def dead_time_for_lag(shop: Workshop, fit: Fit) -> Iterator[Fit]:
    """The other way round: one state less, and a little more dead time."""
    delays, longest = fit.problem.samples.delays, longest_delay(shop.data.samples)
    found = [i for i in _found_delays(shop, fit) if delays[i] < longest]
    if found and fit.plant.order > 1 and fit.cost < np.inf:
        smaller = reduced(fit)
        tries = (delayed(shop, smaller, i, min(delays[i] + k, longest)) for i in found for k in (1, 3))
        yield _refined(min(tries, key=lambda start: start.cost), fit)


def without_feedthrough(shop: Workshop, fit: Fit) -> Iterator[Fit]:
    """A dead time that ends in feedthrough responds like one that is a sample shorter and has none."""
    delays, found = fit.problem.samples.delays, _found_delays(shop, fit)
    late = [i for i in found if fit.system["D"][..., i].any()]
    if late:
        problem = shop.like(fit.problem, tuple(delay - (i in late) for i, delay in enumerate(delays)))
        yield _refined(running(problem, fit.system, fit.structure.without(fit.structure.terms_of("D"))), fit)


def dead_time_as_states(shop: Workshop, fit: Fit) -> Fit | None:
    """Each of these states can vary with the scheduling, which a plain dead time cannot."""
    delays, found = list(fit.problem.samples.delays), _found_delays(shop, fit)
    written = [delay * (i in found) for i, delay in enumerate(delays)]
    if not found or fit.plant.order + sum(written) > HIGHEST_ORDER or not fit.problem.measured:
        return None
    system = beside_disturbance(with_delay_lines(fit.plant, written), fit)
    problem = shop.like(
        fit.problem, tuple(delay - taken for delay, taken in zip(delays, written, strict=True))
    )
    return refine(
        running(problem, system, replace(shop.data.structure, disturbances=fit.structure.disturbances)), STEPS
    )


def _found_delays(shop: Workshop, fit: Fit) -> list[int]:
    """The inputs with a dead time that the user did not give."""
    samples = fit.problem.samples
    given = shop.data.options.given_delays(samples.signals.inputs)
    return [i for i, delay in enumerate(samples.delays) if delay and given[i] is None]


def _behind_lag(shop: Workshop, fit: Fit, position: int, lag: int) -> Fit:
    """With `lag` samples of an input's dead time turned into a first-order lag of the same mean delay."""
    n, delays = fit.plant.order, list(fit.problem.samples.delays)
    system, pole = fit.system.padded(1, at=n), 1 - 1 / lag
    system.theta[:, :, n] = system.theta[:, :, system.order + position]
    system.theta[:, :, system.order + position] = 0
    system["A"][0, n, n], system["B"][0, n, position] = pole, 1 - pole
    delays[position] -= lag
    return Fit.start(shop.like(fit.problem, tuple(delays)), system, fit.structure)


def slower_poles(shop: Workshop, fit: Fit) -> Iterator[Fit]:
    """A free run with a looser limit on its time constants, and at last with none."""
    if fit.problem.measured or not (fit.problem.slowest and fit.at_limit):
        return
    slowest = 2 * fit.problem.slowest
    for limit in (slowest, None) if slowest < len(fit.errors) else (None,):
        yield (looser := refine(fit.reweighted(replace(fit.problem, slowest=limit)), STEPS))
        if not looser.at_limit:
            return


def constant_gain(shop: Workshop, fit: Fit) -> Iterator[Fit]:
    """A varying K is what most often makes a predictor unstable where the data is thin."""
    if (varying := fit.structure.terms_of("K") - {("K", 0)}) and fit.frozen_radius > 1:
        yield _refined(running(fit.problem, fit.system, fit.structure.without(varying)), fit)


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
    structure = Structure(frozenset(terms), data.structure.offsets, fit.structure.disturbances)
    return running(problem, new.scaling.to_standard(system), structure)


def _refined(start: Fit, rival: Fit) -> Fit:
    return refine(start, STEPS, to_beat=judge.cost_to_beat(start, rival))


def _in_turn(rival: Fit, *starts: Callable[[], Fit | None]) -> Iterator[Fit | None]:
    """Each start refined, or None where there is none. Spare cores work on the next ones meanwhile."""
    with ahead(lambda make: (start := make()) and _refined(start, rival), starts, rival.is_heavy) as fits:
        yield from fits


MOVES: tuple[Move, ...] = (
    other_delays,
    slower_poles,
    other_disturbance,
    dead_time_for_lag,
    fewer_states,  # before more of them, since each state that goes makes those tries cheaper
    more_states,
    lag_for_dead_time,
    state_for_disturbance,
)

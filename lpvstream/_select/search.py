"""The one search: from a subspace estimate, by moves that the judge accepts, to a fit that none improves."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core.cores import ahead
from lpvstream._refine.optimise import refine
from lpvstream._refine.starts import carried_over, running, start_on
from lpvstream._select import feedback, judge, moves, policy
from lpvstream._select.deadtime import guess_delays
from lpvstream._select.pruning import prune
from lpvstream._select.workshop import HIGHEST_ORDER, MOST_CLIMBED, STEPS, Delays, Workshop, best_of

Progress = Callable[[str], None]

_MOST_MOVES = 40  # the judge's preferences can run in a circle
_BRINK = 0.98  # a predictor's growth per sample


def climb(shop: Workshop, fit: Fit, progress: Progress, using: Sequence[moves.Move] = moves.MOVES) -> Fit:
    """Takes the moves in turn, each for as long as it wins, until a whole round changes nothing."""
    seen, turns = {_outline(fit): fit.cost}, list(using)
    while len(seen) < _MOST_MOVES:
        progress(f"Refining order {fit.plant.order} on {fit.problem.criterion} error")
        winner_of = functools.partial(_winner, shop, fit, dict(seen))
        with ahead(winner_of, turns, fit.is_heavy) as winners:
            turn, winner = next(((k, won) for k, won in enumerate(winners) if won), (0, None))
        if winner is None:
            break
        fit, turns, seen[_outline(winner)] = winner, turns[turn:] + turns[:turn], winner.cost
    return fit


def _winner(shop: Workshop, fit: Fit, seen: dict[tuple[object, ...], float], move: moves.Move) -> Fit | None:
    """seen: the cost at which the climb has already been at each outline."""
    for neighbour in map(_safe, move(shop, fit)):
        new = neighbour.cost < seen.get(_outline(neighbour), np.inf) - policy.LEAST_GAIN
        if new and judge.prefers(neighbour, fit, criterion=shop.data.options.order_criterion):
            return neighbour
    return None


def _outline(fit: Fit) -> tuple[object, ...]:
    return fit.system.order, fit.structure, fit.problem.samples.delays, fit.problem.slowest


def _on_brink(fit: Fit) -> bool:
    """Where the likeliest predictor is unstable, the optimum lies on the stability boundary. The cost has
    many local minima there, and the predictor diverges on the next record."""
    return bool(fit.problem.measured and fit.stable and fit.growth > _BRINK and fit.frozen_radius > 1)


def _safe(fit: Fit) -> Fit:
    if fit.problem.everywhere or not _on_brink(fit):
        return fit
    return refine(fit.reweighted(replace(fit.problem, slowest=-1 / np.log(_BRINK), everywhere=True)), STEPS)


def best_predictor(shop: Workshop, progress: Progress, known: Fit | None = None) -> Fit:
    """With every term that the options allow."""
    data = shop.data
    given = data.options.given_delays(data.samples.signals.inputs)
    if data.samples.signals.self_scheduled:
        return climb(shop, _from_linear(shop, progress, known), progress)
    progress("Looking for dead time")
    guesses = list(dict.fromkeys([tuple(delay or 0 for delay in given), guess_delays(data.centred, given)]))
    progress("Estimating the predictor")
    # Dead time that even a long regression does far worse with is not worth refining.
    scores = [shop.subspaces(delays)[0].predictor.tuning.score for delays in guesses]
    guesses = guesses[: 1 if scores[-1] > scores[0] + 2 * policy.FAR_APART else 2]
    firsts = [climb(shop, _first(shop, delays), progress, [moves.other_delays]) for delays in guesses]
    firsts += [known] if known else []
    # States can do the work of a short dead time, and may do more.
    close = [fit for fit in firsts if all(judge.gain(other, fit) < policy.FAR_APART for other in firsts)]
    return functools.reduce(_better, [climb(shop, fit, progress) for fit in close or firsts])


def _from_linear(shop: Workshop, progress: Progress, known: Fit | None) -> Fit:
    """A start for a model that schedules itself, whose subspace estimates often diverge."""
    linear = known or best_predictor(Workshop(shop.data.lifted([]), shop.most_samples), progress)
    start = moves.rescheduled(linear, shop.like(linear.problem), shop.data)
    starts = [start, refine(start, STEPS), _first(shop, linear.problem.samples.delays)]
    return functools.reduce(lambda old, new: _better(new, old), starts)


def _first(shop: Workshop, delays: Delays) -> Fit:
    problem, structure = shop.problem("prediction", delays), shop.data.structure
    order = shop.data.options.order or _first_order(shop, delays)
    starts = sorted(
        (running(problem, s, structure) for s in shop.starts(order, delays)), key=lambda fit: fit.cost
    )
    best = best_of(starts)
    assert best
    if (safe := _safe(best)) is best:
        return best
    return best_of([safe, *(carried_over(start, safe.problem) for start in starts)]) or safe


def _first_order(shop: Workshop, delays: Delays) -> int:
    """Orders whose subspace estimate a higher one beats by far are not worth refining."""
    problem, subspace = shop.problem("prediction", delays), shop.subspaces(delays)[0]
    attainable = len(problem.samples.signals.outputs) * subspace.predictor.tuning.score
    best, best_cost, best_size = 1, np.inf, 0
    for order in range(1, HIGHEST_ORDER + 1):
        fits = [Fit.start(problem, system, shop.data.structure) for system in shop.starts(order, delays)]
        if not fits:
            break
        cost, size = min(fit.cost for fit in fits), fits[0].n_parameters
        if cost + max(2 * policy.FAR_APART, judge.price(size - best_size) / problem.count) < best_cost:
            best, best_cost, best_size = order, cost, size
        elif order >= best + 3 or best_cost < attainable + policy.FAR_APART:
            break
    return best


def simplified(shop: Workshop, fit: Fit, progress: Progress) -> Fit:
    """Without the terms that the data does not support. A state then costs less, and is tried again."""
    data = shop.data
    while True:
        progress("Choosing which matrices vary")
        pruned = prune(refine(fit, STEPS), data.offsets_are_open)
        if pruned.problem.everywhere and pruned.structure != fit.structure:
            # It may have been a needless term that took the predictor to the boundary.
            usual = shop.problem("prediction", pruned.problem.samples.delays)
            free = prune(refine(pruned.reweighted(usual), STEPS), data.offsets_are_open)
            pruned = pruned if _on_brink(free) else free
        if (shorter := climb(shop, pruned, progress, [moves.without_feedthrough])) is not pruned:
            pruned = prune(shorter, data.offsets_are_open)
        if pruned.structure == fit.structure or not fit.problem.measured:
            return pruned
        again = [moves.constant_gain, moves.other_delays, moves.more_states, moves.state_for_disturbance]
        moved = climb(shop, pruned, progress, again)
        if moved.plant.order == pruned.plant.order:
            return moved
        fit = running(
            fit.problem, moved.system, replace(fit.structure, disturbances=moved.structure.disturbances)
        )
        fit = carried_over(fit, moved.problem)


def best_simulator(shop: Workshop, predictor: Fit, nonlinear: bool, progress: Progress) -> Fit:
    """The predictor, or a fit on simulation error where the judge prefers that or the options ask for it."""
    asked, samples = shop.data.options.refine == "simulation", predictor.problem.samples
    # Where the plant is in the model set, prediction error makes the most of the data.
    explained = predictor.white and not (nonlinear or predictor.diverges)
    if not asked and (
        explained or predictor.needs_feedback or moves.noise_free(predictor) or not samples.signals.inputs
    ):
        return predictor
    # Under feedback only a nearly exact free run would count, and a disturbance this large allows none.
    disturbed = not predictor.diverges and judge.unexplained(predictor).any()
    if not asked and disturbed and not shop.data.interpolated and feedback.inputs_react(predictor):
        return predictor
    best = simplified(shop, free_runner(shop, predictor, progress), progress)
    # Interpolation only looks like feedback.
    biased = not shop.data.interpolated and feedback.may_bias(best, predictor)
    if asked or biased:
        return best if asked else predictor
    # Outside the model set a predictor's free run is good only by luck, unless the rest is a disturbance.
    if nonlinear and not (predictor.structure.disturbances or best.diverges):
        return best if judge.gain(predictor, best) < 2 * policy.RISK else predictor
    return _better(best, predictor)


def free_runner(shop: Workshop, predictor: Fit, progress: Progress) -> Fit:
    """The best fit on simulation error: from the predictor, or climbed from the first order."""
    progress("Trying simulation error")
    problem = shop.problem("simulation", predictor.problem.samples.delays)
    known = refine(start_on(replace(problem, slowest=None), predictor.system, predictor.structure), STEPS)
    part = shop.on(MOST_CLIMBED, problem.samples.delays) if shop.data.bears_shortcuts else shop
    first = best_of(_simulation_starts(part, known))
    if (limited := known.reweighted(problem)).at_limit:  # slow poles must earn their place here too
        known = _better(known, refine(limited, STEPS))
    assert first
    # Where a self-scheduled first order explains nothing, the larger ones that grow from it seldom do.
    hopeless = problem.samples.signals.self_scheduled and judge.unexplained(first).all()
    climbed = first if hopeless else climb(part, first, progress)
    if part is not shop:
        climbed = refine(carried_over(climbed, shop.like(climbed.problem)), STEPS)
        climbed = climb(shop, climbed, progress, [moves.slower_poles])
    return climb(shop, _better(known, climbed), progress, [moves.other_delays])


def _simulation_starts(shop: Workshop, known: Fit) -> list[Fit]:
    delays, order = known.problem.samples.delays, shop.data.options.order or 1
    problem = shop.problem("simulation", delays)
    systems = shop.starts(order, delays) + [known.system] * (known.system.order == order)
    return sorted((start_on(problem, s, shop.data.structure) for s in systems), key=lambda fit: fit.cost)


def _better(new: Fit, old: Fit) -> Fit:
    return new if judge.prefers(new, old) else old

"""Where a search begins: from small models of each path, and from the subspace estimate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._refine import disturbances
from lpvstream._refine.optimise import refine
from lpvstream._refine.starts import carried_over, grown, running, without_path
from lpvstream._select import moves, score
from lpvstream._select.dataset import Dataset
from lpvstream._select.lags import DelayScan, Lags, can_scan
from lpvstream._select.problems import HIGHEST_ORDER, STEPS, Delays, Problems

MOST_PATHS = 64  # that are fitted one by one
_SAMPLES_PER_CHANNEL = 28  # for a scan of the delays
_SHORT = 2000  # samples: in a longer record the start weighs little


def small_models(data: Dataset) -> list[Lags]:
    """For one output: the best, then the best with one state to a path, and the best from rest."""
    if not (can_scan(data.centred) or data.options.knows_paths):
        return []
    resting, free = (DelayScan(data.centred, data.options, at_rest) for at_rest in (True, False))
    tries = [partial(resting.best, white=True), partial(resting.best), partial(free.best)]
    ranked = sorted(((each(sweeps=3), each) for each in tries), key=lambda pair: pair[0].score)
    first, scan = ranked[0]
    is_slow = any(path.integrates or path.lags[0] > len(data.centred) / 8 for path in first.paths.values())
    best, ramps = min(((scan(ramps=each), each) for each in {False, is_slow}), key=lambda pair: pair[0].score)
    found = [best] + ([scan(1, ramps=ramps)] if any(path.order > 1 for path in best.paths.values()) else [])
    # A free start can take up a step that comes at once, and leave the wrong lags for it.
    return found + ([ranked[1][1]()] if scan is tries[-1] and len(data.centred) < _SHORT else [])


def from_lags(problems: Problems, lags: Lags) -> Fit:
    data, (options, signals) = problems.data, (problems.data.options, problems.data.samples.signals)
    system, structure = lags.start(data.structure, signals.sizes)
    if structure.ramps:  # without a correction the predictor of an integrator is not stable
        system["K"][0, -1] = 0.05
    delays, system = lags.delays(options.given_delays(signals.inputs)), data.from_centred(system)
    starts = []
    for rests_at in problems.rests:
        start = running(problems.problem("prediction", delays, rests_at), system, structure)
        starts.append(refine(disturbances.with_wander(start) if lags.is_coloured else start, STEPS // 6))
    fit = refine(min(starts, key=lambda start: (problems.score(start), start.cost)), STEPS)
    while fit.stable and fit.plant.order < (options.order or 0):
        fit = refine(grown(fit)[0], STEPS)
    # Where the data pulls a known gain through zero, no path is the nearest that keeps its sign.
    while options.gains and fit.stable and (wrong := score.wrong_signs(fit, options)):
        structure = replace(fit.structure, absent=fit.structure.absent | {wrong[0]})
        fit = refine(without_path(fit, wrong[0]) or running(fit.problem, fit.system, structure), STEPS)
    return fit


def likely_delays(problems: Problems, found: Sequence[Lags], are_right: bool) -> list[Delays]:
    """For a model whose states all paths share: each input's shortest to any output, or none.

    are_right: whether the small models that were found leave only noise.
    """
    data, signals = problems.data, problems.data.centred.signals
    given = data.options.given_delays(signals.inputs)

    def shortest(models: Sequence[Lags]) -> Delays:
        late = ([model.paths[i].delay for model in models if i in model.paths] for i in range(len(given)))
        return tuple(min(each, default=delay or 0) for each, delay in zip(late, given, strict=True))

    if are_right:
        return [shortest(found)]
    guesses = [shortest([]), shortest(found)]
    if None in given and len(data.centred) > _SAMPLES_PER_CHANNEL * sum(signals.sizes[:2]):
        scans = (
            DelayScan(data.centred.of_output(j), data.options, False, True)
            for j in range(len(signals.outputs))
        )
        guesses.append(shortest([scan.best(1, sweeps=1 + (1 < len(given) < 5)) for scan in scans]))
    return list(dict.fromkeys(guesses))


def from_subspace(problems: Problems, delays: Delays, most_price: float = np.inf) -> Fit | None:
    problem, structure = problems.problem("prediction", delays), problems.data.structure
    problems.subspaces(delays)
    order = problems.data.options.order or _first_order(problems, delays, most_price)
    starts = [running(problem, system, structure) for system in problems.starts(order, delays)]
    starts.sort(key=lambda start: start.cost)
    best = moves.best_of(problems, [s for s in starts if score.price(s, problems.data.options) < most_price])
    if best is None or (held := off_the_brink(best)) is best:
        return best
    return moves.best_of(problems, [held, *(carried_over(start, held.problem) for start in starts)])


def _first_order(problems: Problems, delays: Delays, most_price: float) -> int:
    """Orders whose subspace estimate a higher one beats by far are not worth refining."""
    problem, subspace = problems.problem("prediction", delays), problems.subspaces(delays)[0]
    attainable = len(problem.samples.signals.outputs) * subspace.predictor.tuning.score
    best, best_cost, best_size = 1, np.inf, 0
    for order in range(1, HIGHEST_ORDER + 1):
        fits = [
            Fit.start(problem, system, problems.data.structure) for system in problems.starts(order, delays)
        ]
        if not fits or score.price(fits[0], problems.data.options) > most_price:
            break
        cost, size = min(fit.cost for fit in fits), fits[0].n_parameters
        if cost + max(2 * score.FAR_APART, score.PARAMETER * (size - best_size) / problem.count) < best_cost:
            best, best_cost, best_size = order, cost, size
        elif order >= best + 3 or best_cost < attainable + score.FAR_APART:
            break
    return best


def on_the_brink(fit: Fit) -> bool:
    """Where the likeliest predictor is unstable, the optimum lies on the stability boundary. The cost has
    many local minima there, and the predictor diverges on the next record."""
    return bool(fit.problem.measured and fit.stable and fit.growth > moves.BRINK and fit.frozen_radius > 1)


def off_the_brink(fit: Fit) -> Fit:
    if fit.problem.everywhere or not on_the_brink(fit):
        return fit
    return refine(
        fit.reweighted(replace(fit.problem, slowest=-1 / np.log(moves.BRINK), everywhere=True)), STEPS
    )

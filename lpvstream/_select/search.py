"""The one search: from each seed, by moves that lower the score, to a fit that none improves."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._analysis.stress import RISK
from lpvstream._core.cores import on_all_cores
from lpvstream._errors import DataError
from lpvstream._refine.optimise import refine
from lpvstream._refine.starts import carried_over, running, start_on
from lpvstream._select import feedback, moves, score, seeds
from lpvstream._select.lags import Lags
from lpvstream._select.problems import MOST_CLIMBED, STEPS, Problems
from lpvstream._select.pruning import prune

Progress = Callable[[str], None]

_NOTICEABLE = 1e-3  # in V: a fit of the same outline must gain this much to count as a move


class Part(NamedTuple):
    """A fit of all outputs, or of one alone."""

    problems: Problems
    fit: Fit

    @property
    def score(self) -> float:
        return self.problems.score(self.fit)


def climb(
    problems: Problems,
    fit: Fit,
    progress: Progress,
    using: Sequence[moves.Move] = moves.MOVES,
    ends: Sequence[Fit] = (),
) -> Fit:
    """Takes the moves in turn, each for as long as it wins, until a whole round changes nothing.

    ends: of earlier climbs. From one of those that round has been made.
    """
    turn = idle = 0
    while idle < len(using) and not any(
        _outline(end) == _outline(fit) and abs(problems.score(end) - problems.score(fit)) < _NOTICEABLE
        for end in ends
    ):
        progress(f"Refining order {fit.plant.order} on {fit.problem.criterion} error")
        for neighbour in map(seeds.off_the_brink, using[turn](problems, fit)):
            is_alike, before = _outline(neighbour) == _outline(fit), problems.score(fit)
            if (after := problems.score(neighbour)) < before - _NOTICEABLE * is_alike:
                # What has lost to a fit would lose again to its like.
                fit, idle = neighbour, idle if is_alike and after > before - score.FAR_APART / 5 else 0
                break
        else:
            turn, idle = (turn + 1) % len(using), idle + 1
    return fit


def _outline(fit: Fit) -> tuple[object, ...]:
    return fit.system.order, fit.structure, fit.problem.samples.delays, fit.problem.slowest


def best_predictors(problems: Problems, progress: Progress, known: Sequence[Fit] = ()) -> list[Part]:
    """One for all outputs, or one for each. known: such fits on other samples, as further seeds."""
    data, (nu, ny, _) = problems.data, problems.data.samples.signals.sizes
    if data.samples.signals.self_scheduled:
        return [Part(problems, climb(problems, _from_linear(problems, progress, known), progress))]
    progress("Looking for dead time")
    if ny == 1:
        return [_best(problems, seeds.small_models(data), progress, known)]
    alone = []
    if data.options.knows_paths or (0 < nu * ny <= seeds.MOST_PATHS and not data.options.order):
        alone = [Problems(data.of_output(j), problems.most_samples) for j in range(ny)]
    lags = on_all_cores(lambda each: seeds.small_models(each.data), alone, data.samples.is_long)

    def each_alone(small: Sequence[Fit] = ()) -> list[Part]:
        own = [[fit] for fit in known] if len(known) == ny else [[]] * ny
        return on_all_cores(
            lambda j: _best(alone[j], lags[j], progress, own[j], small[j : j + 1]),
            range(ny),
            data.samples.is_long,
        )

    if data.options.knows_paths:
        return each_alone()
    progress("Estimating the predictor")
    small = [seeds.from_lags(each, found[0]) for each, found in zip(alone, lags, strict=True) if found]
    choices, shared = [], [_resumed(problems, fit) for fit in known if len(known) == 1]
    if len(small) == ny and all(fit.white for fit in small):
        choices.append(each_alone(small))
    shared += _shared_seeds(
        problems, [found[0] for found in lags if found], progress, choices[0] if choices else []
    )
    first = min(shared, key=problems.score, default=None)
    # Small models that are far behind on every output say that the outputs have much in common.
    together = np.log(first.covariance.diagonal()) if first else np.full(ny, np.inf)
    if len(small) == ny and not choices and any([fit.cost for fit in small] < together + score.FAR_APART / 2):
        choices.append(each_alone(small))
    if (
        first and problems.score(first) < min(map(joined_score, choices), default=np.inf) + score.FAR_APART
    ) or (first and not choices):
        choices.append([Part(problems, _climbed(problems, shared, progress))])
    if not choices:
        raise DataError("Too few samples follow one another without a gap to estimate a model.")
    return min(choices, key=joined_score)


def joined_score(parts: Sequence[Part]) -> float:
    """The score of the parts as one model, whose outputs' errors may go together."""
    total = sum(part.score for part in parts)
    if len(parts) == 1 or not total < np.inf or not all(part.fit.problem.measured for part in parts):
        return total
    options, coloured = parts[0].problems.data.options, [fit for _, fit in parts if not fit.white]
    if coloured:
        total += score.growth([fit for _, fit in parts], options) - sum(
            score.growth([f], options) for f in coloured
        )
    common = parts[0].fit.problem.samples.positions
    for _, fit in parts[1:]:
        common = np.intersect1d(common, fit.problem.samples.positions, assume_unique=True)
    errors = np.hstack([fit.errors[np.isin(fit.problem.samples.positions, common)] for _, fit in parts])
    errors /= np.linalg.norm(errors, axis=0) + 1e-100
    return total + float(np.linalg.slogdet(errors.T @ errors + 1e-10 * np.eye(len(parts)))[1])


def _best(
    problems: Problems,
    lags: Sequence[Lags],
    progress: Progress,
    known: Sequence[Fit],
    refined: Sequence[Fit] = (),
) -> Part:
    """For one output. refined: the fits from the first of `lags`, where they have been made already."""
    progress("Estimating the predictor")
    options, (output,) = problems.data.options, problems.data.samples.signals.outputs
    small = [*refined, *(seeds.from_lags(problems, each) for each in lags[len(refined) :])]
    small = [climb(problems, fit, progress, [moves.other_delays]) for fit in small]
    # One that leaves only noise is quickly climbed, and may shed a disturbance that was the grid's misfit.
    firsts = [
        climb(problems, fit, progress) if fit.white and fit.structure.disturbances else fit
        for fit in sorted(small, key=problems.score)[:1]
    ]
    firsts += [_resumed(problems, fit) for fit in known]
    if output not in (options.integrating or ()):
        rivals = [Part(problems, fit) for fit in sorted(firsts, key=problems.score)[:1]]
        firsts += _shared_seeds(problems, lags[:1], progress, rivals)
    if not firsts:
        raise DataError("Too few samples follow one another without a gap to estimate a model.")
    return Part(problems, _climbed(problems, firsts, progress))


def _shared_seeds(
    problems: Problems, lags: Sequence[Lags], progress: Progress, rivals: Sequence[Part]
) -> list[Fit]:
    """Subspace estimates, for the dead times with which a long regression comes near the best there is.

    rivals: the best model so far. If it leaves no more than that regression, a much dearer one cannot win.
    """
    n_outputs, attainable = len(problems.data.samples.signals.outputs), {}
    # A disturbance whitens the errors of a wrong dead time too.
    are_right = bool(rivals) and all(
        part.fit.white and not part.fit.structure.disturbances and part.score < np.inf for part in rivals
    )
    for delays in seeds.likely_delays(problems, lags, are_right):
        try:
            attainable[delays] = n_outputs * problems.subspaces(delays)[0].predictor.tuning.score
        except DataError:
            if not (attainable or lags):
                raise
    best, to_beat = min(attainable.values(), default=np.inf), joined_score(rivals) if rivals else np.inf
    close = [delays for delays, value in attainable.items() if value <= best + 2 * score.FAR_APART]
    suffice = are_right or (len(rivals) == 1 and rivals[0].fit.cost < best and to_beat < np.inf)
    most = 2 * sum(score.price(fit, each.data.options) for each, fit in rivals) if suffice else np.inf
    firsts = filter(None, (seeds.from_subspace(problems, delays, most) for delays in close))
    reach = score.FAR_APART * (0.2 if are_right else 5)
    near = [fit for fit in firsts if not problems.score(fit) > to_beat + reach]
    return [climb(problems, fit, progress, [moves.other_delays]) for fit in near]


def resumed(problems: Problems, parts: Sequence[Part], progress: Progress) -> list[Part]:
    """On fewer samples. Where the others made up most of the error, the search is made again."""
    alone = [Problems(problems.data.of_output(j), problems.most_samples) for j in range(len(parts))]
    moved = [
        Part(each, _resumed(each, old.fit))
        for each, old in zip(alone if parts[1:] else [problems], parts, strict=True)
    ]
    if all(new.fit.cost > old.fit.cost - np.log(2) for new, old in zip(moved, parts, strict=True)):
        return moved
    return best_predictors(problems, progress, [part.fit for part in moved])


def _resumed(problems: Problems, fit: Fit) -> Fit:
    return refine(carried_over(fit, problems.like(fit.problem)), STEPS)


def _climbed(problems: Problems, firsts: list[Fit], progress: Progress) -> Fit:
    """From the best seed, and from each other that may yet beat where that one ends."""
    first, *others = sorted(firsts, key=problems.score)
    ends = [best := climb(problems, first, progress)]
    for fit in others:
        if fit.system.order < best.system.order:  # it has room to grow
            may_win = problems.score(fit) < problems.score(first) + 2 * score.FAR_APART
        else:
            may_win = fit.cost < best.cost + score.FAR_APART * (
                fit.system.order == best.system.order and not best.white
            )
        if may_win:
            ends.append(climb(problems, fit, progress, ends=ends))
            best = min(ends, key=problems.score)
    return best


def _from_linear(problems: Problems, progress: Progress, known: Sequence[Fit]) -> Fit:
    """A seed for a model that schedules itself, whose subspace estimates often diverge."""
    linear = (
        known[0]
        if known
        else best_shared(Problems(problems.data.lifted([]), problems.most_samples), progress)
    )
    start = moves.rescheduled(linear, problems.like(linear.problem), problems.data)
    starts = [start, refine(start, STEPS), seeds.from_subspace(problems, linear.problem.samples.delays)]
    return min(filter(None, starts), key=problems.score)


def best_shared(problems: Problems, progress: Progress) -> Fit:
    """The best predictor of all outputs together."""
    if len(problems.data.samples.signals.outputs) == 1:
        return best_predictors(problems, progress)[0].fit
    return _climbed(problems, _shared_seeds(problems, [], progress, []), progress)


def simplified(problems: Problems, fit: Fit, progress: Progress) -> Fit:
    """Without the terms that the data does not support. A state then costs less, and is tried again."""
    while True:
        progress("Choosing which matrices vary")
        pruned = prune(problems, refine(fit, STEPS))
        if pruned.problem.everywhere and pruned.structure != fit.structure:
            # It may have been a needless term that took the predictor to the boundary.
            usual = replace(
                pruned.problem,
                slowest=problems.problem("prediction", fit.problem.samples.delays).slowest,
                everywhere=False,
            )
            free = prune(problems, refine(pruned.reweighted(usual), STEPS))
            pruned = pruned if seeds.on_the_brink(free) else free
        if (shorter := climb(problems, pruned, progress, [moves.without_feedthrough])) is not pruned:
            pruned = prune(problems, shorter)
        if pruned.structure == fit.structure or not fit.problem.measured:
            return pruned
        is_cheaper = pruned.white or pruned.n_parameters < 0.9 * fit.n_parameters
        larger = [moves.more_states, moves.state_for_disturbance] * is_cheaper
        moved = climb(problems, pruned, progress, [moves.constant_gain, moves.other_delays, *larger])
        if moved.plant.order <= pruned.plant.order:
            return moved
        widest = replace(moved.structure, terms=fit.structure.terms, offsets=fit.structure.offsets)
        fit = running(moved.problem, moved.system, widest)


def best_simulator(problems: Problems, predictor: Fit, nonlinear: bool, progress: Progress) -> Fit:
    """The one choice between the predictor and a fit on simulation error."""
    data = problems.data
    if data.options.refine != "simulation":
        # Where the plant is in the model set, prediction error makes the most of the data.
        explained = (predictor.white or moves.noise_free(predictor)) and not (nonlinear or predictor.diverges)
        if explained or predictor.needs_feedback or not data.samples.signals.inputs:
            return predictor
    best = simplified(problems, free_runner(problems, predictor, progress), progress)
    if data.options.refine == "simulation":
        return best
    # Interpolation only looks like feedback.
    if not problems.score(best) < np.inf or (not data.interpolated and feedback.may_bias(best, predictor)):
        return predictor
    # On a nonlinear plant a predictor's free run is good only by luck. Under a disturbance its rival's is.
    luck = 2 * RISK * (nonlinear - bool(predictor.structure.disturbances))
    return best if problems.score(best) < score.free_run_score(predictor, data.options) + luck else predictor


def free_runner(problems: Problems, predictor: Fit, progress: Progress) -> Fit:
    """The best fit on simulation error: from the predictor, or climbed from the first order."""
    progress("Trying simulation error")
    samples, order = predictor.problem.samples, problems.data.options.order or 1
    problem = problems.problem("simulation", samples.delays, samples.rests_at)
    known = refine(start_on(replace(problem, slowest=None), predictor.system, predictor.structure), STEPS)
    # Slow poles must earn their place here too. Where there are none the limit stays, for later refinements.
    limited = known.reweighted(problem)
    known = min(known, refine(limited, STEPS), key=problems.score) if limited.at_limit else limited
    part = problems.on(MOST_CLIMBED) if problems.data.allows_shortcuts else problems
    starts = [
        start_on(part.like(problem), s, part.data.structure) for s in part.starts(order, samples.delays)
    ]
    first = moves.best_of(part, sorted(starts, key=lambda start: start.cost)) or _resumed(part, known)
    on_part = functools.cache(lambda: known if part is problems else _resumed(part, known))

    def larger(problems: Problems, fit: Fit) -> Iterator[Fit]:
        """The predictor's plant comes in its turn. Any sooner it would bar the way to smaller ones."""
        if known.plant.order <= fit.plant.order + 1:
            yield on_part()
        # A pair of poles beyond the predictor's would have shown there.
        yield from islice(moves.more_states(problems, fit), 1 + (fit.plant.order < known.plant.order))

    # Where a self-scheduled first order explains nothing, the larger ones that grow from it seldom do.
    hopeless = samples.signals.self_scheduled and first.free_run_error > 0.64
    # Where the predictor has found a disturbance, slow poles would only take that up.
    slower = [] if predictor.structure.disturbances else [moves.slower_poles]
    using = [
        larger if m is moves.more_states else m for m in moves.MOVES if m is not moves.slower_poles or slower
    ]
    climbed = first if hopeless else climb(part, first, progress, using)
    if part is not problems:
        climbed = _resumed(problems, climbed)
    best = min(known, climbed, key=problems.score)
    last = [moves.fewer_states] if best is known else slower * (part is not problems)
    return climb(problems, best, progress, [moves.other_delays, *last])

"""A model from nothing but the data: the search, and what must be settled around it."""

from dataclasses import replace

from lpvstream._analysis.fit import Fit
from lpvstream._core import Structure
from lpvstream._core.cores import on_all_cores
from lpvstream._core.problem import Problem
from lpvstream._errors import DataError
from lpvstream._model import Model
from lpvstream._model.certificate import certified
from lpvstream._model.parts import joined
from lpvstream._refine.starts import carried_over, with_least_offsets
from lpvstream._select import doubts, learning, moves, search
from lpvstream._select.appraisal import Appraisal
from lpvstream._select.candidate import Candidate, Origin
from lpvstream._select.dataset import Dataset
from lpvstream._select.diagnoses import INSTANT_CONTROLLER
from lpvstream._select.feedback import controller_is_instant, ignores_jumps
from lpvstream._select.problems import MOST_CLIMBED, MOST_SEARCHED, STEPS, Problems
from lpvstream._select.report import as_model
from lpvstream._select.search import Part, Progress
from lpvstream._select.validation import Split
from lpvstream._subspace.design import Design
from lpvstream._subspace.estimate import Estimate, Subspace
from lpvstream._subspace.predictor import predictor_with

Found = list[tuple[Candidate, Origin]]  # one for all outputs, or one for each


def fit_model(data: Dataset, sample_time: float, progress: Progress) -> Model:
    models = [
        as_model(candidate, Appraisal.of(origin.data, candidate), origin, sample_time)
        for candidate, origin in found(data, len(data.samples), None, progress)
    ]
    return certified(joined(models), data.options.certificate)


def found(data: Dataset, fresh: int, streamed: Design | None, progress: Progress) -> Found:
    """fresh: among how many of the newest samples some are held out."""
    if not data.options.refine:
        progress("Estimating the predictor")
        return [_unrefined(Problems(data, len(data.samples), streamed), fresh)]

    problems = Problems(data, MOST_CLIMBED, streamed)
    parts = search.best_predictors(problems, progress)
    # To a model that has learned a controller the setpoint's moves are outliers, so this comes before them.
    if any(map(_learned_the_controller, parts)):
        options = replace(data.options, feedthrough=False)
        return found(replace(data, options=options).warned([INSTANT_CONTROLLER]), fresh, None, progress)
    whole = [carried_over(fit, each.on(len(data.samples)).like(fit.problem)) for each, fit in parts]
    if (cleaned := data.without_outliers(whole)) is not data:
        problems = Problems(cleaned, MOST_CLIMBED)
        parts = search.resumed(problems, parts, progress)

    chosen = on_all_cores(lambda part: _chosen(part, progress), parts, data.samples.is_long)
    if data.options.learn:
        chosen = learning.with_functions(problems, parts, chosen, progress)
    progress("Refining the chosen model")
    return on_all_cores(lambda pair: _completed(*pair, fresh), chosen, data.samples.is_long)


def _learned_the_controller(part: Part) -> bool:
    data = part.problems.data
    if data.options.feedthrough is not None or data.interpolated:
        return False
    return ignores_jumps(part.fit) or (controller_is_instant(part.fit) and not doubts.is_nonlinear(part.fit))


def _chosen(part: Part, progress: Progress) -> tuple[Part, Origin]:
    """With the terms that the data supports, on the criterion that suits the plant."""
    (problems, fit), data = part, part.problems.data
    if early := doubts.scheduled_early(fit):
        written = moves.dead_time_as_states(problems, fit)
        if written and problems.score(written) < problems.score(fit):
            fit = written
        else:
            data = replace(data.warned([doubts.early_scheduling(fit, early[0])]), misplaced_scheduling=True)
    problems = problems.on(MOST_SEARCHED)
    fit = search.simplified(problems, carried_over(fit, problems.like(fit.problem)), progress)
    nonlinear = not data.interpolated and doubts.is_nonlinear(fit)
    notes = doubts.sticking_inputs(fit), doubts.contradictions(problems, fit)
    data = data.warned([*notes[0], *notes[1], *doubts.may_be_a_lag(fit, data.options)])
    estimate = problems.estimate(fit)
    if data.options.refine != "prediction":
        fit = search.best_simulator(problems, fit, nonlinear, progress)
    return Part(problems, fit), Origin.of(data, estimate, nonlinear)


def _completed(part: Part, origin: Origin, fresh: int) -> tuple[Candidate, Origin]:
    """On all samples, once with some of them held out and once without."""
    (problems, fit), everything = part, part.problems.on(len(part.problems.data.samples))
    split = Split(everything.like(fit.problem).samples, fresh)
    candidate = Candidate.refined(split, fit, gain_structure(origin.data), STEPS)
    # A predictor that is scheduled by noisy outputs leaves more than a free run that is right.
    last = candidate.final if candidate.final.white else candidate.predictor
    nonlinear = (
        doubts.is_nonlinear(last)
        if origin.is_learned
        else origin.nonlinear and not doubts.dispels_nonlinearity(last)
    )
    return candidate, replace(origin, nonlinear=nonlinear, delay_bands=doubts.delay_bands(problems, fit))


def gain_structure(data: Dataset) -> Structure:
    """After a fit on simulation error K only has to correct the state, so it varies only on request."""
    terms = data.structure.terms_of("K") if "K" in (data.options.depends or {}) else {("K", 0)}
    return Structure(frozenset(terms), "none")


def best_estimate(data: Dataset, problem: Problem, subspace: Subspace, order: int) -> tuple[Estimate, Fit]:
    """Of those with this order, or the highest there is, the one that predicts best as it is."""
    estimates = subspace.estimates(min(order, subspace.highest_order), data.structure)
    if not estimates:
        raise DataError("The subspace estimate has no state. Give a longer record or a longer past.")
    return min(((e, _as_it_is(data, problem, e)) for e in estimates), key=lambda pair: pair[1].cost)


def _as_it_is(data: Dataset, problem: Problem, estimate: Estimate) -> Fit:
    system = with_least_offsets(data.from_centred(estimate.system), data.structure.offsets)
    return Fit.start(Problem(problem.samples, "prediction", problem.weights), system, data.structure)


def _unrefined(problems: Problems, fresh: int) -> tuple[Candidate, Origin]:
    data = problems.data
    delays = tuple(delay or 0 for delay in data.options.given_delays(data.samples.signals.inputs))
    subspace, problem = problems.subspaces(delays)[0], problems.problem("prediction", delays)
    order, split = data.options.order or subspace.order(), Split(problem.samples, fresh)
    estimate, final = best_estimate(data, problem, subspace, order)

    # The same settings once more, without the held-out samples.
    design, kept = subspace.predictor.design, ~split.held_out
    training = Design(design.table, design.samples.where(kept), design.source[kept])
    trial = final
    if training.usable.sum() > 2 * order + 2:
        again = replace(subspace, predictor=predictor_with(training, subspace.predictor.tuning))
        trial = _as_it_is(data, problem, again.estimate(order, estimate.future, data.structure))
    trial = replace(trial, problem=split.training(trial.problem))
    origin = replace(Origin.of(data, estimate), delay_bands=[[delay, delay] for delay in delays])
    return Candidate(split, trial, final, data.structure, 0), origin

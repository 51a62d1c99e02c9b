"""A model from nothing but the data: the search, and what must be settled around it."""

from dataclasses import replace

from lpvstream._analysis.fit import Fit
from lpvstream._core import Structure
from lpvstream._core.problem import Problem
from lpvstream._model import Model
from lpvstream._model.certificate import certified
from lpvstream._refine.optimise import refine
from lpvstream._refine.starts import carried_over, running, with_least_offsets
from lpvstream._select import doubts, judge, learning, moves, policy, search
from lpvstream._select.appraisal import Appraisal
from lpvstream._select.candidate import Candidate, Origin
from lpvstream._select.dataset import Dataset
from lpvstream._select.feedback import controller_is_instant, may_bias
from lpvstream._select.report import as_model
from lpvstream._select.validation import Split
from lpvstream._select.workshop import MOST_CLIMBED, MOST_PARAMETERS, MOST_SEARCHED, STEPS, Workshop
from lpvstream._subspace.design import Design
from lpvstream._subspace.estimate import Estimate, Subspace
from lpvstream._subspace.predictor import predictor_with

_INSTANT_CONTROLLER = (
    "A controller seems to act within the sample, so D is held at zero. If not, set feedthrough."
)


def fit_model(data: Dataset, sample_time: float, progress: search.Progress) -> Model:
    candidate, origin = found(data, len(data.samples), None, progress)
    return certified(
        as_model(candidate, Appraisal.of(origin.data, candidate), origin, sample_time),
        data.options.certificate,
    )


def found(
    data: Dataset, fresh: int, streamed: Design | None, progress: search.Progress
) -> tuple[Candidate, Origin]:
    """fresh: among how many of the newest samples some are held out."""
    if not data.options.refine:
        progress("Estimating the predictor")
        return _unrefined(Workshop(data, len(data.samples), streamed), fresh)

    given, shop = data, Workshop(data, MOST_CLIMBED, streamed)
    fit = search.best_predictor(shop, progress)
    whole = carried_over(fit, shop.on(len(data.samples)).like(fit.problem))
    if (cleaned := data.without_outliers(whole)) is not data:
        # To such a model the setpoint's moves are outliers, and without them nothing gives it away.
        if _learned_the_controller(data, fit) and not doubts.is_nonlinear(fit):
            return found(_without_feedthrough(given), fresh, None, progress)
        data, shop = cleaned, Workshop(cleaned, MOST_CLIMBED)
        before, fit = fit, refine(carried_over(fit, shop.like(fit.problem)), STEPS)
        if fit.cost < before.cost - policy.FAR_APART:
            fit = search.best_predictor(shop, progress, fit)
    if early := doubts.scheduled_early(fit):
        if (written := moves.dead_time_as_states(shop, fit)) and judge.prefers(written, fit):
            fit = written
        else:
            data = replace(
                data,
                warnings=[*data.warnings, doubts.early_scheduling(fit, early[0])],
                misplaced_scheduling=True,
            )
    shop = shop.on(MOST_SEARCHED, fit.problem.samples.delays)
    fit = search.simplified(shop, carried_over(fit, shop.like(fit.problem)), progress)

    nonlinear = not data.interpolated and doubts.is_nonlinear(fit)
    if not nonlinear and _learned_the_controller(data, fit):
        return found(_without_feedthrough(given), fresh, None, progress)
    subspaces, problem = shop.subspaces(fit.problem.samples.delays), fit.problem
    if data.options.learn:
        data, fit = _learned(shop, fit, nonlinear, progress)
    elif data.options.refine != "prediction":
        fit = search.best_simulator(shop, fit, nonlinear, progress)
    estimate = best_estimate(shop.data, problem, subspaces, fit.plant.order)[0]
    shop = Workshop(data, MOST_SEARCHED, warm=True) if data.given else shop
    progress("Refining the chosen model")
    delays = fit.problem.samples.delays
    split = Split(shop.on(len(data.samples)).samples(delays), fresh)
    candidate = Candidate.refined(split, fit, gain_structure(data), STEPS)
    if nonlinear:
        last = candidate.predictor
        nonlinear = doubts.is_nonlinear(last) if data.options.learn else not doubts.dispels_nonlinearity(last)
    return candidate, origin_of(
        data, estimate, nonlinear=nonlinear, delay_bands=doubts.delay_bands(shop, fit)
    )


def _learned_the_controller(data: Dataset, fit: Fit) -> bool:
    return data.options.feedthrough is None and not data.interpolated and controller_is_instant(fit)


def _without_feedthrough(data: Dataset) -> Dataset:
    options = replace(data.options, feedthrough=False)
    return replace(data, options=options, warnings=[*data.warnings, _INSTANT_CONTROLLER])


def _learned(
    shop: Workshop, predictor: Fit, nonlinear: bool, progress: search.Progress
) -> tuple[Dataset, Fit]:
    """Functions are compared by free runs, which show a nonlinearity best, unless only predictions can be."""
    options, inputs = shop.data.options, predictor.problem.samples.signals.inputs
    explained = (predictor.white and not nonlinear) or predictor.needs_feedback or not inputs
    fit = None
    if options.refine == "simulation" or (options.refine is True and not explained):
        data, fit = learning.learn(shop.data, search.free_runner(shop, predictor, progress), progress)
    if fit is None or (options.refine is True and not shop.data.interpolated and may_bias(fit, predictor)):
        data, fit = learning.learn(shop.data, predictor, progress)
    shop = Workshop(data, MOST_SEARCHED, warm=True)
    fit = carried_over(fit, shop.like(fit.problem))
    by_choice = not fit.problem.measured and options.refine is True
    if by_choice and not data.samples.signals.self_scheduled and fit.n_parameters < MOST_PARAMETERS / 2:
        # With its functions the plant may be in the model set, and what is left may be a disturbance.
        structure = replace(fit.structure, terms=fit.structure.terms | {("K", 0)})
        predictor = refine(
            running(shop.problem("prediction", fit.problem.samples.delays), fit.system, structure), STEPS
        )
        predictor = search.climb(shop, predictor, progress)
        fit = predictor if predictor.white or judge.prefers(predictor, fit) else fit
    return learning.without_unused(data, search.simplified(shop, fit, progress))


def gain_structure(data: Dataset) -> Structure:
    """After a fit on simulation error K only has to correct the state, so it varies only on request."""
    terms = data.structure.terms_of("K") if "K" in (data.options.depends or {}) else {("K", 0)}
    return Structure(frozenset(terms), "none")


def origin_of(
    data: Dataset, estimate: Estimate, *, nonlinear: bool = False, delay_bands: list[list[int]]
) -> Origin:
    return Origin(data, estimate.settings(), estimate.realization.singular_values, nonlinear, delay_bands)


def best_estimate(
    data: Dataset, problem: Problem, subspaces: list[Subspace], order: int
) -> tuple[Estimate, Fit]:
    """Of those with this order, or the highest there is, the one that predicts best as it is."""
    order = min(order, max(subspace.highest_order for subspace in subspaces))
    estimates = [e for subspace in subspaces for e in subspace.estimates(order, data.structure)]
    fits = [_as_it_is(data, problem, estimate) for estimate in estimates]
    return min(zip(estimates, fits, strict=True), key=lambda pair: pair[1].cost)


def _as_it_is(data: Dataset, problem: Problem, estimate: Estimate) -> Fit:
    system = with_least_offsets(data.from_centred(estimate.system), data.structure.offsets)
    return Fit.start(Problem(problem.samples, "prediction", problem.weights), system, data.structure)


def _unrefined(shop: Workshop, fresh: int) -> tuple[Candidate, Origin]:
    data = shop.data
    delays = tuple(delay or 0 for delay in data.options.given_delays(data.samples.signals.inputs))
    subspace, problem = shop.subspaces(delays)[0], shop.problem("prediction", delays)
    order, split = data.options.order or subspace.order(), Split(problem.samples, fresh)
    estimate, final = best_estimate(data, problem, [subspace], order)

    # The same settings once more, without the held-out samples.
    design, kept = subspace.predictor.design, ~split.held_out
    training = Design(design.table, design.samples.where(kept), design.source[kept])
    trial = final
    if training.usable.sum() > 2 * order + 2:
        again = replace(subspace, predictor=predictor_with(training, subspace.predictor.tuning))
        trial = _as_it_is(data, problem, again.estimate(order, estimate.future, data.structure))
    trial = replace(trial, problem=split.training(trial.problem))
    origin = origin_of(data, estimate, delay_bands=[[delay, delay] for delay in delays])
    return Candidate(split, trial, final, data.structure, 0), origin

"""The model that follows the current one, on a window that has moved on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpvstream._analysis.faults import as_fitted
from lpvstream._analysis.fit import Fit
from lpvstream._analysis.residuals import WHITE
from lpvstream._core import Structure
from lpvstream._core.problem import Problem, cost_of
from lpvstream._model import Model
from lpvstream._refine.starts import beside_disturbance, start_on, tamed, with_least_offsets
from lpvstream._select import fitting, judge, policy
from lpvstream._select.appraisal import Appraisal
from lpvstream._select.basis import in_basis_of
from lpvstream._select.candidate import Candidate, Origin
from lpvstream._select.dataset import Dataset
from lpvstream._select.report import as_model
from lpvstream._select.validation import Split
from lpvstream._subspace.design import Design
from lpvstream._subspace.estimate import SETTINGS, Estimate, Subspace, find_subspaces
from lpvstream._subspace.layouts import fewest_samples, shortest_past, usual_layout
from lpvstream._subspace.predictor import fit_predictor, predictor_with
from lpvstream._subspace.ridge import Tuning
from lpvstream._subspace.table import table_of

_STEPS = {"prediction": 8, "simulation": 25}


@dataclass(frozen=True, eq=False)
class Hints:
    """What saves the next call work. Nothing is lost without them."""

    tuning: Tuning | None = None  # of the window's own predictor
    appraisal: Appraisal | None = None
    unappraised: int = 0  # samples that have come since


@dataclass(frozen=True, eq=False)
class Successor:
    model: Model | None
    reason: str | None  # why there is no model
    better: bool  # clearly, than the current model
    searched: bool
    hints: Hints


def next_model(
    data: Dataset, model: Model | None, hints: Hints, streamed: Callable[[], Design | None],
    sample_time: float, *, fresh: int, review_share: float, search_anew: bool, compare: bool,
) -> Successor:  # fmt: skip
    """fresh: how many samples are newer than `model`. compare: hold the candidate to `model` at all.

    review_share: the SVD and the appraisal stand until this much of the window is new.
    """
    if model and np.count_nonzero(data.samples.age >= max(model._delays, default=0)) < fewest_samples(
        model.signals, data.options
    ):
        return Successor(
            None, "The stretches between gaps are shorter than the plant's dead time.", False, False, hints
        )
    searching = search_anew or model is None or not data.options.refine
    given, contenders, unappraised = data, [], hints.unappraised + fresh
    review = hints.appraisal is None or unappraised >= review_share * len(data.samples)
    if model and model.signals != data.samples.signals:
        data = data.lifted(model.scheduling)  # learned functions are held between searches
    current = model and as_it_is(model, data, fresh)
    if model and current and data.options.refine:
        cleaned = (
            data.without_outliers(current.fit)
            if current.fit.problem.measured
            else _cleaned(model, data, current)
        )
        current = current if cleaned is data else as_it_is(model, cleaned, fresh)
        estimate = None
        if review or not _holds_up(model, current.fit):
            subspace, tuning = _subspace(cleaned, model._delays, streamed(), hints.tuning)
            hints, estimate = replace(hints, tuning=tuning), _estimate(model, current.fit, subspace)
        contenders.append(_continued(model, current, cleaned, estimate))
    if searching:
        hints = Hints()
        contenders.append(fitting.found(given, fresh, streamed(), lambda _: None))
    candidate, origin = contenders[0]
    if len(contenders) > 1:
        candidate, origin = _after_search(*contenders)

    reason, better = _unsoundness(candidate), False
    if not reason and current and compare:
        reason, better = _against(candidate, current)
    if reason:
        return Successor(None, reason, False, searching, hints)
    appraisal = hints.appraisal
    if appraisal is None or review:
        appraisal, unappraised = Appraisal.of(origin.data, candidate, appraisal), 0
    successor = as_model(candidate, appraisal, origin, sample_time)
    if current:
        successor = in_basis_of(current.fit, candidate, successor)
    hints = replace(hints, appraisal=appraisal, unappraised=unappraised)
    return Successor(successor, None, better, searching, hints)


class Current(NamedTuple):
    split: Split
    fit: Fit  # on the training samples


def as_it_is(model: Model, data: Dataset, fresh: int) -> Current:
    split = Split(as_fitted(data.samples, model._delays), fresh)
    system = data.samples.scaling.to_standard(model._system)
    terms = Structure.of(system, model._disturbances).terms | {("A", 0), ("B", 0), ("C", 0)}
    if model._criterion == "simulation":
        terms = frozenset(term for term in terms if term[0] != "K")
    offsets = model.structure.get("offsets", "varying") if data.keeps_origin else "varying"
    problem = Problem(split.samples, model._criterion, split.samples.weights, model.structure.get("slowest"))
    problem = replace(
        problem,
        bears_rounding=data.bears_shortcuts,
        everywhere=bool(problem.measured) and (problem.slowest or np.inf) < policy.FIRST_SLOWEST,
    )
    return Current(
        split, Fit.start(split.training(problem), system, Structure(terms, offsets, model._disturbances))
    )


def _cleaned(model: Model, data: Dataset, current: Current) -> Dataset:
    """For a model that was refined on simulation error: outliers show best beside its predictor."""
    fit, system = current.fit, data.samples.scaling.to_standard(model._system)
    problem = replace(fit.problem, criterion="prediction", slowest=None)
    return data.without_outliers(Fit(problem, system, Structure.of(system), fit.initial))


def _estimate(model: Model, fit: Fit, subspace: Subspace) -> Estimate:
    order, n_outputs = fit.plant.order, len(model.outputs)
    future = min(subspace.futures.longest, max(model.structure.get("future", 0), -(-order // n_outputs)))
    return replace(subspace, options=replace(subspace.options, future=future)).estimate(
        min(order, future * n_outputs), future, replace(fit.structure, disturbances=0)
    )


def _continued(
    model: Model, current: Current, data: Dataset, estimate: Estimate | None
) -> tuple[Candidate, Origin]:
    """The same order and structure, from the better of the current model and the new SVD, if there is one."""
    fit = current.fit
    starts = {"previous": fit if fit.stable else start_on(fit.problem, fit.system, fit.structure)}
    if estimate and estimate.order == fit.plant.order and not _holds_up(model, fit):
        plant = with_least_offsets(data.from_centred(estimate.system), fit.structure.offsets)
        starts["subspace"] = Fit.start(fit.problem, beside_disturbance(plant, fit), fit.structure)
    if not fit.problem.measured and (
        not fit.stable or fit.diverges or min(starts.values(), key=_rank) is not fit
    ):
        starts["previous"] = min(starts["previous"], tamed(fit), key=_rank)
    name, start = min(starts.items(), key=lambda item: _rank(item[1]))
    gain = data.samples.scaling.to_standard(model._system)["K"] if start is fit else None
    tracking = start is fit and bool(fit.problem.measured)
    steps = _STEPS[fit.problem.criterion]
    candidate = Candidate.refined(current.split, start, fitting.gain_structure(data), steps, gain, tracking)
    # What only a search finds out holds until the next one.
    bands = model.quality.get("delay_bands") or [[delay, delay] for delay in model._delays]
    settings = {key: value for key, value in model.structure.items() if key in SETTINGS}
    svd = (
        (estimate.settings(), estimate.realization.singular_values)
        if estimate
        else (settings, model.singular_values)
    )
    return candidate, Origin(data, *svd, bool(model.quality.get("nonlinear")), bands, name)


def is_white(model: Model | None, level: float) -> bool:
    """Whether its errors were white where it was fitted. level: the least p-value."""
    return model is not None and all((p or 0) > level for p in model.quality.get("whiteness", [0]))


def _holds_up(model: Model, fit: Fit) -> bool:
    """Whether the model left only noise, and leaves no more of it on this window. No new start beats that."""
    scale = fit.problem.samples.signals.split(fit.problem.samples.scaling.scale)[1]
    known = cost_of(model.noise_covariance / scale / scale[:, None])
    was_white = is_white(model, WHITE)
    return bool(fit.problem.measured and was_white and fit.stable and fit.cost < known + policy.FAR_APART)


def _rank(start: Fit) -> tuple[bool, float]:
    return not start.stable, start.cost


def _subspace(
    data: Dataset, delays: tuple[int, ...], streamed: Design | None, tuning: Tuning | None
) -> tuple[Subspace, Tuning | None]:
    samples, options = as_fitted(data.centred, delays), data.options
    if streamed and (
        data.given or any(delays) or samples.trusted is not None or len(samples) != len(streamed.samples)
    ):
        streamed = None  # the window's sums are of other rows
    table = streamed.table if streamed else table_of(usual_layout(samples.signals, options))
    design = streamed or Design.of(table, samples)
    if (table.layout.grammar.open_loop and streamed is None) or design.usable.sum() < len(samples) / 2:
        return find_subspaces(samples, options)[0], tuning
    if tuning:
        return Subspace(predictor_with(design, tuning), options), tuning
    predictor = fit_predictor(design, shortest_past(options, len(samples.signals.outputs)))
    return Subspace(predictor, options), predictor.tuning


def _after_search(
    continued: tuple[Candidate, Origin], found: tuple[Candidate, Origin]
) -> tuple[Candidate, Origin]:
    new, old = found[0].final, continued[0].final
    rules_out_feedthrough = old.structure.terms_of("D") and not found[1].data.structure.terms_of("D")
    if (rules_out_feedthrough and new.stable) or judge.prefers(new, old):
        return found
    return continued[0], replace(continued[1], nonlinear=found[1].nonlinear)


def _unsoundness(candidate: Candidate) -> str | None:
    fit = candidate.predictor
    if not np.isfinite(fit.system.theta).all():
        return "The new model is not finite."
    if not fit.stable:
        return "The new model's predictor is unstable along the observed scheduling."
    return None


def _against(candidate: Candidate, current: Current) -> tuple[str | None, bool]:
    """How the candidate is worse on held-out samples, if it is, and whether it is clearly better."""
    kind = (
        "prediction" if candidate.criterion == current.fit.problem.criterion == "prediction" else "simulation"
    )
    if candidate.trial.diverges and judge.prefers(current.fit, candidate.trial):
        return (
            "On recent samples that it was not fitted to, the new model diverges, unlike the current model.",
            False,
        )
    held_out = [split.samples.positions[split.times] for split in (candidate.split, current.split)]
    _, ours, theirs = np.intersect1d(held_out[0], held_out[1], assume_unique=True, return_indices=True)
    if not len(ours):
        return None, False
    errors = candidate.held_out_errors[kind][ours]
    gain, error = judge.compare(errors, current.split.errors(current.fit, kind)[theirs])
    margin = policy.GATE_MARGIN * error + policy.LEAST_GAIN
    if gain > -margin:
        return None, gain > margin
    excess = 100 * np.expm1(min(-gain / errors.shape[1] / 2, 20))
    return (
        f"On recent samples that it was not fitted to, the new model has a {kind} error {excess:.1f}% "
        "above that of the current model."
    ), False

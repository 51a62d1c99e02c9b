"""The model that follows the current one, on a window that has moved on."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._analysis.residuals import WHITE
from lpvstream._core import Structure
from lpvstream._core.problem import cost_of
from lpvstream._model import Model
from lpvstream._model.parts import joined, split
from lpvstream._refine.starts import beside_disturbance, start_on, tamed, with_least_offsets
from lpvstream._select import fitting, score
from lpvstream._select.appraisal import Appraisal
from lpvstream._select.basis import in_basis_of
from lpvstream._select.candidate import Candidate, Origin
from lpvstream._select.dataset import Dataset
from lpvstream._select.problems import Problems
from lpvstream._select.report import as_model
from lpvstream._select.search import Part, joined_score
from lpvstream._select.validation import Split
from lpvstream._subspace.design import Design
from lpvstream._subspace.estimate import SETTINGS, Estimate, Subspace, find_subspaces
from lpvstream._subspace.layouts import fewest_samples, shortest_past, usual_layout
from lpvstream._subspace.predictor import fit_predictor, predictor_with
from lpvstream._subspace.ridge import Tuning
from lpvstream._subspace.table import table_of

GATE_MARGIN = 3.0  # standard errors by which a successor may be worse. This test is made again and again
_BLOCKS = 8
_STEPS = {"prediction": 8, "simulation": 25}


@dataclass(frozen=True, eq=False)
class Hints:
    """What saves the next call work. Nothing is lost without them."""

    tuning: Tuning | None = None  # of the window's own predictor
    appraisals: tuple[Appraisal, ...] = ()  # of the model's parts
    unappraised: int = 0  # samples that have come since


@dataclass(frozen=True, eq=False)
class Successor:
    model: Model | None
    reason: str | None  # why there is no model
    better: bool  # clearly, than the current model
    refutes: bool  # whether the window does, even if held-out samples are too few to show it
    searched: bool
    hints: Hints


class Current(NamedTuple):
    """The current model, or one of its parts, on the new window."""

    model: Model
    data: Dataset
    split: Split
    fit: Fit  # on the training samples


def next_model(
    data: Dataset, model: Model | None, hints: Hints, streamed: Callable[[], Design | None],
    sample_time: float, *, fresh: int, review_share: float, search_anew: bool, compare: bool,
) -> Successor:  # fmt: skip
    """fresh: how many samples are newer than `model`. compare: hold the candidate to `model` at all.

    review_share: the SVD and the appraisal stand until this much of the window is new.
    """
    dead_time = max((delay for part in split(model) for delay in part._delays), default=0) if model else 0
    if model and np.count_nonzero(data.samples.age >= dead_time) < fewest_samples(
        model.signals, data.options
    ):
        why = "The stretches between gaps are shorter than the plant's dead time."
        return Successor(None, why, False, False, False, hints)
    searching = search_anew or model is None or not data.options.refine
    contenders, unappraised = list[fitting.Found](), hints.unappraised + fresh
    review = not hints.appraisals or unappraised >= review_share * len(data.samples)
    current = _on_window(model, data, fresh) if model else []
    if current and data.options.refine:
        estimate = None
        if len(current) == 1 and (review or not _holds_up(current[0])):
            subspace, tuning = _subspace(current[0].data, current[0].model._delays, streamed(), hints.tuning)
            hints, estimate = (
                replace(hints, tuning=tuning),
                _estimate(current[0].model, current[0].fit, subspace),
            )
        contenders.append([_continued(part, estimate) for part in current])
    if searching:
        hints = Hints()
        contenders.append(fitting.found(data, fresh, streamed(), lambda _: None))
    best = _after_search(*contenders) if len(contenders) > 1 else contenders[0]

    reason: str | None = next(filter(None, (_unsoundness(candidate) for candidate, _ in best)), None)
    better = False
    if not reason and current and compare:
        reason, better = _against([candidate for candidate, _ in best], current)
    if reason:
        return Successor(None, reason, False, False, searching, hints)
    appraisals = hints.appraisals
    if review or not appraisals:
        earlier = appraisals or [None] * len(best)
        appraisals = tuple(
            Appraisal.of(origin.data, new, old) for (new, origin), old in zip(best, earlier, strict=True)
        )
        unappraised = 0
    parts = [
        as_model(new, each, origin, sample_time) for (new, origin), each in zip(best, appraisals, strict=True)
    ]
    if len(current) == len(parts):
        parts = [
            in_basis_of(old.fit, new, part) for old, (new, _), part in zip(current, best, parts, strict=True)
        ]
    hints = replace(hints, appraisals=appraisals, unappraised=unappraised)
    refutes = better or best is not contenders[0] or any(map(_is_refuted, current, best))
    return Successor(joined(parts), None, better, refutes, searching, hints)


def _on_window(model: Model, data: Dataset, fresh: int) -> list[Current]:
    """Its parts, on the samples that they do not show to be faulty."""
    if model.signals != data.samples.signals:
        data = data.lifted(model.scheduling)  # learned functions are held between searches
    parts = split(model)

    def placed(on: Dataset) -> list[Current]:
        return [
            as_it_is(part, on.of_output(j) if len(parts) > 1 else on, fresh) for j, part in enumerate(parts)
        ]

    current = placed(data)
    cleaned = data.without_outliers([_predictor(part) for part in current]) if data.options.refine else data
    return current if cleaned is data else placed(cleaned)


def as_it_is(model: Model, data: Dataset, fresh: int, may_rest: bool = True) -> Current:
    system, problems = data.samples.scaling.to_standard(model._system), Problems(data, len(data.samples))
    terms = Structure.of(system, model._disturbances).terms | {("A", 0), ("B", 0), ("C", 0)}
    if model._criterion == "simulation":
        terms = frozenset(term for term in terms if term[0] != "K")
    offsets = model.structure.get("offsets", "varying") if data.keeps_origin else "varying"
    structure, slowest = (
        replace(model._structure, terms=terms, offsets=offsets),
        model.structure.get("slowest"),
    )
    everywhere = model._criterion == "prediction" and (slowest or np.inf) < score.SLOW
    choices = []
    # It goes on starting at rest only while the window starts as it did, or in another rest.
    for rests_at in problems.rests if may_rest and model.structure.get("starts_at_rest") else [()]:
        problem = replace(
            problems.problem(model._criterion, model._delays, rests_at),
            slowest=slowest,
            everywhere=everywhere,
        )
        held_out = Split(problem.samples, fresh)
        choices.append(
            Current(model, data, held_out, Fit.start(held_out.training(problem), system, structure))
        )
    return min(
        choices, key=lambda each: each.fit.cost + score.price(each.fit, data.options) / len(data.samples)
    )


def _predictor(current: Current) -> Fit:
    """Outliers show best beside a predictor, also for a model that was refined on simulation error."""
    if (fit := current.fit).problem.measured:
        return fit
    system = current.data.samples.scaling.to_standard(current.model._system)
    return Fit(replace(fit.problem, criterion="prediction", slowest=None), system, fit.structure, fit.initial)


def _estimate(model: Model, fit: Fit, subspace: Subspace) -> Estimate:
    order, n_outputs = fit.plant.order, len(model.outputs)
    future = min(subspace.futures.longest, max(model.structure.get("future", 0), -(-order // n_outputs)))
    return replace(subspace, options=replace(subspace.options, future=future)).estimate(
        min(order, future * n_outputs), future, Structure(fit.structure.terms, fit.structure.offsets)
    )


def _continued(current: Current, estimate: Estimate | None) -> tuple[Candidate, Origin]:
    """The same order and structure, from the better of the current model and the new SVD, if there is one."""
    model, data, _, fit = current
    starts = {"previous": fit if fit.stable else start_on(fit.problem, fit.system, fit.structure)}
    if (
        estimate
        and estimate.order == fit.plant.order
        and not (_holds_up(current) or fit.structure.owners or fit.structure.ramps)
    ):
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


def _holds_up(current: Current) -> bool:
    """Whether the model left only noise, and leaves no more of it on this window. No new start beats that."""
    model, _, _, fit = current
    scale = fit.problem.samples.signals.split(fit.problem.samples.scaling.scale)[1]
    known = cost_of(model.noise_covariance / scale / scale[:, None])
    was_white = is_white(model, WHITE)
    return bool(fit.problem.measured and was_white and fit.stable and fit.cost < known + score.FAR_APART)


def _rank(start: Fit) -> tuple[bool, float]:
    return not start.stable, start.cost


def _subspace(
    data: Dataset, delays: tuple[int, ...], streamed: Design | None, tuning: Tuning | None
) -> tuple[Subspace, Tuning | None]:
    samples, options = data.centred.as_fitted(delays), data.options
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


def _after_search(continued: fitting.Found, found: fitting.Found) -> fitting.Found:
    """Another structure breaks the state basis, so it must score better by the price of a state."""
    rules_out_feedthrough = not found[0][1].data.structure.terms_of("D")
    if rules_out_feedthrough and any(candidate.final.structure.terms_of("D") for candidate, _ in continued):
        return found
    by_free_run = any(candidate.criterion == "simulation" for candidate, _ in (*continued, *found))

    def total(parts: fitting.Found) -> float:
        if by_free_run:
            return sum(score.free_run_score(each.final, origin.data.options) for each, origin in parts)
        return joined_score(
            [Part(Problems(origin.data, len(origin.data.samples)), each.final) for each, origin in parts]
        )

    if total(found) + score.STATE / found[0][0].final.problem.count < total(continued):
        return found
    nonlinear = any(origin.nonlinear for _, origin in found)
    return [(candidate, replace(origin, nonlinear=nonlinear)) for candidate, origin in continued]


def _is_refuted(current: Current, continued: tuple[Candidate, Origin]) -> bool:
    """Whether refitting has gained more than the errors of both fits' parameters would by chance."""
    old, new = current.fit, continued[0].trial
    return (old.cost - new.cost) * new.problem.count > 2 * score.PARAMETER * new.n_parameters * new.memory


def _unsoundness(candidate: Candidate) -> str | None:
    fit = candidate.predictor
    if not np.isfinite(fit.system.theta).all():
        return "The new model is not finite."
    if not fit.stable:
        return "The new model's predictor is unstable along the observed scheduling."
    return None


def _against(candidates: list[Candidate], current: list[Current]) -> tuple[str | None, bool]:
    """How the candidate is worse on held-out samples, if it is, and whether it is clearly better."""
    criteria = {*(new.criterion for new in candidates), *(old.fit.problem.criterion for old in current)}
    kind = "prediction" if criteria == {"prediction"} else "simulation"
    runs_away = any(new.trial.diverges and not new.trial.needs_feedback for new in candidates)
    if runs_away and not any(old.fit.diverges for old in current):
        return (
            "On recent samples that it was not fitted to, the new model diverges, unlike the current model.",
            False,
        )
    splits = [each.split for each in (*candidates, *current)]  # type: ignore[attr-defined]
    held_out = [each.samples.positions[each.times] for each in splits]
    if not len(common := functools.reduce(np.intersect1d, held_out)):
        return None, False
    errors = [
        *(new.held_out_errors[kind] for new in candidates),
        *(old.split.errors(old.fit, kind) for old in current),
    ]
    errors = [part[np.isin(times, common)] for part, times in zip(errors, held_out, strict=True)]
    ours, theirs = np.hstack(errors[: len(candidates)]), np.hstack(errors[len(candidates) :])
    gain, error = compare(ours, theirs)
    margin, is_fragile = (
        GATE_MARGIN * error + score.LEAST_GAIN,
        any(_is_fragile(new.final) for new in candidates),
    )
    if is_fragile and gain <= margin and not any(map(_is_unproven, current)):
        return "A little beyond these samples the new model would diverge, unlike the current model.", False
    if gain > -margin:
        return None, gain > margin
    excess = 100 * np.expm1(min(-gain / ours.shape[1] / 2, 20))
    return (
        f"On recent samples that it was not fitted to, the new model has a {kind} error {excess:.1f}% "
        "above that of the current model."
    ), False


def _is_fragile(fit: Fit) -> bool:
    """A predictor is judged by its plant too, since controllers simulate that."""
    return bool(fit.as_free_run.fragility)


def _is_unproven(current: Current) -> bool:
    """Whether it is fragile itself, or has not seen all of the window's scheduling."""
    samples, (low, high) = current.data.centred, current.model.scheduling_range.T
    p = samples.signals.split(samples.values * samples.scaling.scale + samples.scaling.centre)[2]
    beyond = np.maximum(low - p.min(axis=0), p.max(axis=0) - high)
    return bool(_is_fragile(current.fit) or np.any(beyond > (high - low) / 10))


def compare(errors: np.ndarray, rival: np.ndarray) -> tuple[float, float]:
    """The fall in the log mean square from `rival` to `errors`, block by block, and its standard error."""
    starts = np.linspace(0, len(errors), min(_BLOCKS, len(errors)), endpoint=False).astype(int)
    with np.errstate(all="ignore"):
        ours, theirs = (
            np.fmin(np.add.reduceat(e**2, starts), 1e100) + 1e-11 * len(e) / len(starts)
            for e in (errors, rival)
        )
    gains = np.log(theirs / ours).sum(axis=1)
    # The best and the worst block count as the next ones, so that no single excursion decides.
    ranked = np.sort(gains)
    gains = gains.clip(ranked[1], ranked[-2]) if len(gains) > 3 else gains
    return float(gains.mean()), float(gains.std() * np.sqrt(len(gains)) / max(len(gains) - 3, 1))

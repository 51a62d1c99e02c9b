"""Which error scheduling functions are learned on, and whether they are kept."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._analysis.stress import RISK
from lpvstream._refine.optimise import refine
from lpvstream._select import feedback, moves, score, search
from lpvstream._select.candidate import Origin
from lpvstream._select.dataset import Dataset
from lpvstream._select.learned import Learned
from lpvstream._select.learner import Learner
from lpvstream._select.problems import MOST_SEARCHED, STEPS, Problems
from lpvstream._select.search import Part, Progress

_BADLY_OFF = 0.15  # of an output's variance: such a free run is no guide to the functions


def with_functions(
    whole: Problems, predictors: list[Part], plain: list[tuple[Part, Origin]], progress: Progress
) -> list[tuple[Part, Origin]]:
    """`plain`, or a model of all outputs with learned functions if it does better on the held-out samples."""
    rivals, is_nonlinear = [part for part, _ in plain], any(origin.nonlinear for _, origin in plain)
    data = whole.data
    predictor = predictors[0].fit if len(predictors) == 1 else search.best_shared(whole, progress)
    learner = Learner(data, predictor, progress)
    # A free run would have its functions take up a disturbance, which the next record does not repeat.
    is_explained = not is_nonlinear and all(fit.white for _, fit in rivals)
    is_disturbed = all(fit.problem.measured for _, fit in rivals) and (
        is_explained or predictor.structure.disturbances
    )
    if data.options.refine == "prediction" or predictor.needs_feedback or not data.samples.signals.inputs:
        best = learner.on_prediction_error(learner.grown(learner.first(predictor)))
    else:
        simulator = None if is_disturbed else rivals[0].fit
        if simulator and (rivals[1:] or simulator.problem.measured):
            simulator = search.free_runner(whole, predictor, progress)
            simulator = None if _is_biased(data, simulator, predictor) else simulator
        best = _on_either_error(learner, predictor, simulator)
    if not best.has_learned:
        return _without_idle_signals(plain)
    learned, by_prediction = learner.finished(best), best.fit.problem.measured > 0
    # Beside a disturbance even a slight curve is proved, and is worth having only if the free run shows it.
    shows = learned.fit.free_run_error < 0.9 * max(fit.free_run_error for _, fit in rivals)
    is_better = _held_out_loss([learned], by_prediction) < _held_out_loss(rivals, by_prediction)
    if not is_better or (is_disturbed and by_prediction and not shows):
        return _without_idle_signals(plain)
    notes = [note for _, each in plain for note in each.data.warnings]
    cleaned = replace(learned.problems.data, warnings=list(dict.fromkeys(notes)))
    return [(learned, replace(plain[0][1], data=cleaned, nonlinear=True, is_learned=True))]


def _on_either_error(learner: Learner, predictor: Fit, simulator: Fit | None) -> Learned:
    """simulator: None where a disturbance or feedback would mislead a free run."""
    if simulator and simulator.free_run_error <= _BADLY_OFF:
        return learner.grown(learner.first(simulator))
    first = learner.first(predictor)
    predicted = learner.on_prediction_error(learner.grown(first))
    fit, converted = predicted.fit, learner.on_simulation_error(predicted)

    most = predictor.cost + score.FAR_APART
    # Beside a disturbance a free run must match a predictor: enough functions can imitate one record's drift.
    own_run = -np.inf
    if not (predictor.structure.disturbances or fit.structure.disturbances):
        own_run = score.free_run_score(fit, first.data.options) + predicted.price

    def is_sound(free_run: Learned) -> bool:
        """Whether the nonlinearity is all that looked like a disturbance or like feedback."""
        is_as_good = free_run.score - free_run.price < most or free_run.fit.cost < fit.cost - score.FAR_APART
        return (
            free_run.fit.free_run_error < fit.free_run_error
            and (is_as_good or free_run.score < own_run - 2 * RISK)
            and not _is_biased(first.data, free_run.fit, fit)
        )

    if fit.white and converted.fit.cost < fit.cost + score.FAR_APART and is_sound(converted):
        return converted  # nothing is left to find
    grown = learner.grown(learner.first(simulator) if simulator else learner.on_simulation_error(first))
    rivals = [each for each in (converted, grown) if (simulator and not fit.white) or is_sound(each)]
    return min(rivals or [predicted, learner.on_prediction_error(grown)], key=lambda each: each.score)


def _is_biased(data: Dataset, free_run: Fit, predictor: Fit) -> bool:
    return data.options.refine is True and not data.interpolated and feedback.may_bias(free_run, predictor)


def _without_idle_signals(plain: list[tuple[Part, Origin]]) -> list[tuple[Part, Origin]]:
    """The given expressions are only candidates, and those that no part needs go."""
    given = plain[0][0].problems.data.samples.signals.scheduling
    varying = {i for (_, fit), _ in plain for _, i in fit.structure.terms}
    kept = [text for i, text in enumerate(given, 1) if i in varying]

    def lifted(part: Part, origin: Origin) -> tuple[Part, Origin]:
        problems = Problems(origin.data.lifted(kept), MOST_SEARCHED)
        fit = moves.rescheduled(part.fit, problems.like(part.fit.problem), problems.data, extend=False)
        return Part(problems, refine(fit, STEPS)), replace(origin, data=problems.data)

    choices = [plain] if len(kept) == len(given) else [plain, [lifted(*each) for each in plain]]
    return min(choices, key=lambda parts: sum(part.score for part, _ in parts))


def _held_out_loss(parts: Sequence[Part], by_prediction: bool) -> float:
    total = 0.0
    for problems, fit in parts:
        errors = (fit.errors if by_prediction else fit.free_run_errors)[
            problems.held_out(fit.problem.samples)
        ]
        with np.errstate(all="ignore"):
            total += float(np.log(np.mean(errors**2, axis=0)).sum())
    return total if all(part.score < np.inf for part in parts) else np.inf

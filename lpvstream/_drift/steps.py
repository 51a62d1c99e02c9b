"""The test that needs no sum, for a step in the residuals, and which samples are too unfamiliar to test."""

from typing import NamedTuple

import numpy as np

from lpvstream._core.jit import kernel, short_loops
from lpvstream._labels.screening import ENVELOPE_MARGIN, LONGEST_SPIKE
from lpvstream._labels.verdicts import Verdict

_LEAST_MISFIT = 0.25  # the share of the residual's variance, for an output that is mostly noise
_AT_REST = 4.0  # the novelty of a long rest, in which a misfit stays the same and never averages out

_CLOCK = np.dtype([(name, float) for name in ("previous", "unprovoked")])


class StepRules(NamedTuple):
    patience: float  # a longer rest of the inputs is unfamiliar
    notable: float  # a residual energy below which no step is looked for
    effects: np.ndarray  # (2, n_y): `effects` and `driven` of the Profile


class StepState(NamedTuple):
    clock: np.ndarray
    surprises: np.ndarray  # of the newest samples

    @classmethod
    def initial(cls) -> "StepState":
        return cls(np.zeros(1, _CLOCK), np.zeros(2 * (LONGEST_SPIKE + 1)))


@kernel
def find_steps(
    verdicts: np.ndarray,
    rest: np.ndarray,
    far: np.ndarray,
    novelty: np.ndarray,
    series: np.ndarray,
    streaks: np.ndarray,
    nu: int,
    rules: StepRules,
    state: StepState,
) -> tuple[np.ndarray, np.ndarray]:
    """Marks the novel and the idle among `verdicts`, in place.

    Returns the residual energy that more of the newest samples have than a spike could give, and the part of
    an unfamiliar sample's residual that cannot be the model's fault, (samples, n_y).
    """
    short_loops()
    clock, surprises, ny = state.clock[0], state.surprises, series.shape[1]
    steps, excess = np.zeros(len(verdicts)), np.zeros((len(verdicts), ny))
    for t in range(len(verdicts)):
        verdict = verdicts[t]
        surprise = 0.0
        if verdict == Verdict.TESTED.value:
            if streaks[t] == 1:  # a controller's answer to a step does not excuse the step
                clock["unprovoked"] = not far[t] and clock["previous"] == Verdict.TESTED.value
            idle = rest[t] > rules.patience
            if novelty[t] > 1:
                verdict = Verdict.NOVEL.value
            elif idle:
                verdict = Verdict.IDLE.value
            if verdict != Verdict.TESTED.value and not (far[t] and rest[t] > 0):
                _find_excess(series[t], nu, rules.effects, max(novelty[t], _AT_REST * idle), excess[t])
            excused = verdict == Verdict.NOVEL.value and not (
                streaks[t] <= LONGEST_SPIKE + 1 and clock["unprovoked"]
            )
            for i in range(ny):
                surprise += (excess[t, i] if excused else series[t, i, 2 * (nu + ny)]) ** 2
        for age in range(len(surprises) - 1, 0, -1):
            surprises[age] = surprises[age - 1] if verdict <= Verdict.IDLE.value else 0.0
        surprises[0] = surprise
        if surprise > rules.notable:
            steps[t] = min(surprise, _largest_after(surprises, LONGEST_SPIKE))
        clock["previous"] = verdicts[t] = verdict
    return steps, excess


@kernel
def _find_excess(
    sample: np.ndarray, nu: int, effects: np.ndarray, novelty: float, excess: np.ndarray
) -> None:
    """What is left of a residual after the worst that a healthy plant could do on unfamiliar inputs.

    The predicted effect of the inputs may fail to come, as far as it or they are larger than ever, as when
    an actuator saturates. And the usual residual may be misfit, which grows with the inputs.
    """
    ny, beyond = len(excess), 1 - 1 / np.sqrt(ENVELOPE_MARGIN * novelty)
    for i in range(ny):
        effect = 0.0
        for j in range(nu):
            effect += sample[i, ny + nu + j]
        excused = max(abs(effect) - effects[0, i], beyond * abs(effect) * effects[1, i], 0.0)
        left = max(abs(sample[i, 2 * (nu + ny)]) - excused, 0.0)
        excess[i] = np.copysign(left, sample[i, 2 * (nu + ny)]) / np.sqrt(
            1 + (novelty - 1) * (1.0 if effects[1, i] else _LEAST_MISFIT)
        )


@kernel
def _largest_after(values: np.ndarray, skipped: int) -> float:
    """The largest value once the `skipped` largest are set aside."""
    result = 0.0
    for value in values:
        as_large = 0
        for other in values:
            as_large += other >= value
        if as_large > skipped:
            result = max(result, value)
    return result

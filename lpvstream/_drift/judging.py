"""Which samples may be tested, and the two tests that need no sum: for a step, and for a stuck sensor."""

from typing import NamedTuple

import numpy as np

from lpvstream._core.jit import kernel, short_loops
from lpvstream._drift.screening import ENVELOPE_MARGIN, LEVEL, LONGEST_SPIKE
from lpvstream._drift.verdicts import Verdict

_LEAST_MISFIT = 0.25  # the share of the residual's variance, for an output that is mostly noise
_AT_REST = 4.0  # the novelty of a long rest, in which a misfit stays the same and never averages out
_START_UP_BLOCKS = 16  # after these a plant is tested, even if it has not come back to where it was

_JUDGE_CLOCK = np.dtype([(name, float) for name in ("wait", "grace", "why", "previous", "unprovoked")])


class Rules(NamedTuple):
    settle: int  # samples until the predictor has forgotten a wrong state
    dead_time: int
    block: int
    patience: float  # a longer rest of the inputs is unfamiliar
    frozen_after: float  # repeats of every channel
    familiar_level: float  # of the inputs
    notable: float  # a residual energy below which no step is looked for
    effects: np.ndarray  # (2, n_y): `effects` and `driven` of the Profile
    stuck_after: np.ndarray  # (n_y,): repeats, or infinity for a sensor that may stand still
    output_range: np.ndarray  # (2, n_y)


class JudgeState(NamedTuple):
    clock: np.ndarray
    surprises: np.ndarray  # of the newest samples
    overdue: np.ndarray  # (n_y,): samples since a standing sensor should have moved

    @classmethod
    def initial(cls, ny: int, rules: Rules) -> "JudgeState":
        clock = np.zeros(1, _JUDGE_CLOCK)
        clock["wait"], clock["why"] = rules.settle, Verdict.SETTLING
        clock["grace"] = rules.settle + LONGEST_SPIKE
        return cls(clock, np.zeros(2 * (LONGEST_SPIKE + 1)), np.zeros(ny))


@kernel
def judge(
    rows: np.ndarray,
    verdicts: np.ndarray,
    repeats: np.ndarray,
    rest: np.ndarray,
    features: np.ndarray,
    novelty: np.ndarray,
    series: np.ndarray,
    streaks: np.ndarray,
    rules: Rules,
    clocks: np.ndarray,
    surprises: np.ndarray,
    overdue: np.ndarray,
    steps: np.ndarray,
    stuck: np.ndarray,
    excess: np.ndarray,
    beyond_range: np.ndarray,
) -> None:
    """Completes `verdicts`, and fills four arrays of zeros.

    steps: the residual energy that more of the newest samples have than a spike could give.
    stuck: above 1 once a noisy sensor stands still while other channels move.
    excess: (samples, n_y), the part of an unfamiliar sample's residual that cannot be the model's fault.
    beyond_range: whether an output is outside its healthy range.
    """
    short_loops()
    clock, ny, longest_wait = clocks[0], len(overdue), rules.settle + rules.dead_time
    nu, noisy = repeats.shape[1] - ny, False
    for i in range(ny):
        noisy |= rules.stuck_after[i] < np.inf
    for t in range(len(verdicts)):
        verdict, outlier, far = verdicts[t], streaks[t] > 0, features[t, LEVEL] > rules.familiar_level
        fewest = np.inf
        for c in range(nu + ny):
            fewest = min(fewest, repeats[t, c])
        frozen = verdict != Verdict.GAP.value and fewest >= rules.frozen_after
        for i in range(ny):
            beyond_range[t] |= not rules.output_range[0, i] <= rows[t, nu + i] <= rules.output_range[1, i]
        unpredicted = (outlier or verdict != Verdict.TESTED.value) and (frozen or beyond_range[t])

        if verdict == Verdict.STOPPED.value or (far and unpredicted and (frozen or rest[t] >= LONGEST_SPIKE)):
            verdict, clock["why"] = Verdict.STOPPED.value, Verdict.STARTING.value
            clock["wait"], clock["grace"] = rules.block + longest_wait, _START_UP_BLOCKS * rules.block
        else:
            verdict = Verdict.FROZEN.value if frozen else verdict
            # With coarse sensors a plant at rest is frozen too, and then the predictor's state is right.
            thawed = clock["previous"] == Verdict.FROZEN.value and not frozen and (noisy or outlier)
            if thawed or Verdict.GAP.value <= verdict <= Verdict.OUT_OF_RANGE.value:
                wait = longest_wait if thawed else rules.settle
                if wait > clock["wait"]:
                    clock["wait"], clock["why"] = wait, Verdict.SETTLING.value if thawed else verdict
                    clock["grace"] = rules.block if thawed else rules.settle + LONGEST_SPIKE
        if verdict == Verdict.TESTED.value and clock["wait"] > 0:
            verdict = int(clock["why"])
            unsettled = outlier or (verdict == Verdict.STARTING.value and beyond_range[t])
            if unsettled and clock["grace"] > 0:
                clock["grace"] -= 1
                # A plant that has warmed up for long is still not quite warm for as long again.
                clock["wait"] += verdict == Verdict.STARTING.value
            else:
                clock["wait"] -= 1

        off = far or (clock["wait"] > 0 and clock["why"] == Verdict.STARTING.value)
        for i in range(ny):
            if repeats[t, nu + i] == 0:
                overdue[i] = 0
            elif not off and (overdue[i] or (fewest == 0 and repeats[t, nu + i] > rules.stuck_after[i])):
                overdue[i] += 1
            stuck[t] = max(stuck[t], overdue[i] / (rules.stuck_after[i] + rules.dead_time))

        surprise = 0.0
        if verdict == Verdict.TESTED.value:
            if streaks[t] == 1:  # a controller's answer to a step does not excuse the step
                clock["unprovoked"] = not far and clock["previous"] == Verdict.TESTED.value
            idle = rest[t] > rules.patience
            if novelty[t] > 1:
                verdict = Verdict.NOVEL.value
            elif idle:
                verdict = Verdict.IDLE.value
            if verdict != Verdict.TESTED.value and not (far and rest[t] > 0):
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

"""Stops, start-ups, frozen plants and stuck sensors, sample by sample, for a reader who cannot wait.

As in a record, a screen proposes and a model decides. Here that model is the current one: inputs that rest
far out are a stop only once it fails to predict the outputs.
"""

from typing import NamedTuple

import numpy as np

from lpvstream._core.jit import kernel, short_loops
from lpvstream._labels.readings import FEWEST_REPEATS
from lpvstream._labels.screening import LONGEST_SPIKE
from lpvstream._labels.verdicts import Verdict

_LONGER = 3  # times the longest that the healthy plant stood still: about where chance ends
_START_UP_BLOCKS = 16  # after these a plant runs, even if it has not come back to where it was

_CLOCK = np.dtype([(name, float) for name in ("wait", "grace", "why", "was_frozen")])


class LiveRules(NamedTuple):
    settle: int  # samples until the predictor has forgotten a wrong state
    dead_time: int
    block: int
    frozen_after: float  # repeats of every channel
    stuck_after: np.ndarray  # (n_y,): repeats, or infinity for a sensor that may stand still
    output_range: np.ndarray  # (2, n_y)


def repeat_limits(of_all: float, of_outputs: np.ndarray, noisy: np.ndarray) -> tuple[float, np.ndarray]:
    """`frozen_after` and `stuck_after`, from the most repeats of a healthy record."""
    return _LONGER * of_all + 2.0, np.where(noisy, _LONGER * of_outputs + FEWEST_REPEATS, np.inf)


class LiveState(NamedTuple):
    clock: np.ndarray
    overdue: np.ndarray  # (n_y,): samples since a standing sensor should have moved

    @classmethod
    def initial(cls, rules: LiveRules) -> "LiveState":
        clock = np.zeros(1, _CLOCK)
        clock["wait"], clock["why"] = rules.settle, Verdict.SETTLING
        clock["grace"] = rules.settle + LONGEST_SPIKE
        return cls(clock, np.zeros(len(rules.stuck_after)))


@kernel
def label(
    rows: np.ndarray,
    verdicts: np.ndarray,
    repeats: np.ndarray,
    rest: np.ndarray,
    far: np.ndarray,
    streaks: np.ndarray,
    rules: LiveRules,
    state: LiveState,
) -> tuple[np.ndarray, np.ndarray]:
    """Goes on from the screen's `verdicts`, in place.

    far: whether the inputs are beyond their usual level. streaks: how many outliers in a row the model sees.
    Returns a ratio that passes 1 once a noisy sensor stands still while other channels move, and whether an
    output is outside its healthy range.
    """
    short_loops()
    stuck, beyond_range = np.zeros(len(rows)), np.zeros(len(rows), np.bool_)
    clock, overdue = state.clock[0], state.overdue
    ny, longest_wait = len(overdue), rules.settle + rules.dead_time
    nu, noisy = repeats.shape[1] - ny, False
    for i in range(ny):
        noisy |= rules.stuck_after[i] < np.inf
    for t in range(len(verdicts)):
        verdict, outlier = verdicts[t], streaks[t] > 0
        fewest = np.inf
        for c in range(nu + ny):
            fewest = min(fewest, repeats[t, c])
        frozen = verdict != Verdict.GAP.value and fewest >= rules.frozen_after
        for i in range(ny):
            beyond_range[t] |= not rules.output_range[0, i] <= rows[t, nu + i] <= rules.output_range[1, i]
        unpredicted = (outlier or verdict != Verdict.TESTED.value) and (frozen or beyond_range[t])

        if verdict == Verdict.STOPPED.value or (
            far[t] and unpredicted and (frozen or rest[t] >= LONGEST_SPIKE)
        ):
            verdict, clock["why"] = Verdict.STOPPED.value, Verdict.STARTING.value
            clock["wait"], clock["grace"] = rules.block + longest_wait, _START_UP_BLOCKS * rules.block
        else:
            verdict = Verdict.FROZEN.value if frozen else verdict
            # With coarse sensors a plant at rest is frozen too, and then the predictor's state is right.
            thawed = clock["was_frozen"] > 0 and not frozen and (noisy or outlier)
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

        off = far[t] or (clock["wait"] > 0 and clock["why"] == Verdict.STARTING.value)
        for i in range(ny):
            if repeats[t, nu + i] == 0:
                overdue[i] = 0
            elif not off and (overdue[i] or (fewest == 0 and repeats[t, nu + i] > rules.stuck_after[i])):
                overdue[i] += 1
            stuck[t] = max(stuck[t], overdue[i] / (rules.stuck_after[i] + rules.dead_time))
        verdicts[t], clock["was_frozen"] = verdict, verdict == Verdict.FROZEN.value
    return stuck, beyond_range

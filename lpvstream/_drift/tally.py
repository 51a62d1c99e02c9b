"""What the tests on every sample saw of one block."""

from dataclasses import dataclass, field

import numpy as np

from lpvstream._core.jit import kernel
from lpvstream._drift.scanner import Scan
from lpvstream._drift.screening import FEATURES, SWING
from lpvstream._drift.verdicts import Verdict

_VERDICTS = len(Verdict)
_INTERRUPTIONS = (Verdict.FROZEN, Verdict.STOPPED, Verdict.STARTING)


@dataclass
class Tally:
    verdicts: list[int] = field(default_factory=lambda: [0] * _VERDICTS)  # how many of each
    last: int = Verdict.SETTLING.value
    statistic: float = 0.0  # the largest ratio of a test to its threshold
    since_crossing: int | None = None  # samples
    step: float = 0.0  # the largest
    swing: float = 0.0  # of the inputs, summed
    rest: float = 0.0  # the inputs' longest
    features: list[float] = field(default_factory=lambda: [0.0] * FEATURES)  # the largest, while novel
    astray: bool = False  # whether an output left its healthy range

    # These are set when the block ends.
    misfit: bool = False  # whether the reference failed on the unfamiliar samples
    quiet: bool = False  # whether the inputs swung less than a plant outside the model set has shown
    since_gross_change: int = 0  # blocks, if this one has ended the alarm of such a change

    @property
    def usable(self) -> int:
        return sum(self.verdicts[: Verdict.GAP])

    @property
    def interrupted(self) -> bool:
        return any(self.verdicts[verdict] for verdict in _INTERRUPTIONS)

    def add(self, scan: Scan, step_limit: float) -> tuple[np.ndarray, float]:
        """Returns each sample's largest ratio of a test to its threshold, and the largest of those."""
        verdicts, _, rest, features, *_ = scan.screened
        sums = np.array(
            [self.step, self.swing, self.rest, self.astray, *self.features, *self.verdicts], float
        )
        ratios, highest, since_crossing = _add_up(
            verdicts, rest, features, scan.cusums, scan.steps, scan.stuck, scan.astray, step_limit, sums
        )
        self.step, self.swing, self.rest, astray, *others = sums.tolist()
        self.astray, self.features, self.verdicts = (
            bool(astray),
            others[:FEATURES],
            list(map(int, others[FEATURES:])),
        )
        self.last, self.statistic = verdicts.item(-1), max(self.statistic, highest)
        if highest >= 1:
            self.since_crossing = since_crossing
        elif self.since_crossing is not None:
            self.since_crossing += len(ratios)
        return ratios, highest


@kernel
def _add_up(
    verdicts: np.ndarray,
    rest: np.ndarray,
    features: np.ndarray,
    cusums: np.ndarray,
    steps: np.ndarray,
    stuck: np.ndarray,
    astray: np.ndarray,
    step_limit: float,
    sums: np.ndarray,
) -> tuple[np.ndarray, float, int]:
    """sums: [step, swing, rest, astray, features, verdicts]. Also returns the samples since a crossing."""
    ratios, highest, since_crossing = np.empty(len(verdicts)), 0.0, 0
    for t in range(len(verdicts)):
        ratios[t] = max(cusums[t], steps[t] / step_limit, 1.0 * stuck[t])
        highest, since_crossing = max(highest, ratios[t]), 0 if ratios[t] >= 1 else since_crossing + 1
        sums[0], sums[2], sums[3] = (
            max(sums[0], steps[t]),
            max(sums[2], rest[t]),
            max(sums[3], 1.0 * astray[t]),
        )
        sums[1] += features[t, SWING]
        for f in range(FEATURES if verdicts[t] == Verdict.NOVEL.value else 0):
            sums[4 + f] = max(sums[4 + f], features[t, f])
        sums[4 + FEATURES + verdicts[t]] += 1
    return ratios, highest, since_crossing

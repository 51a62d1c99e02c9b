"""What became of the samples of one block, and the report on it."""

from typing import Any

import numpy as np

from lpvstream._drift.profile import Profile
from lpvstream._drift.scanner import Scan
from lpvstream._labels.screening import SWING
from lpvstream._labels.verdicts import REASONS, Verdict

_FAMILIAR = 0.9  # of the usable samples

Report = dict[str, Any]


def calibrating_report(time: float | None, reason: str | None) -> Report:
    unknown = ("cause", "channel", "size", "onset", "statistic", "threshold", "reference", "detectable")
    return {
        "time": time,
        "state": "calibrating",
        "watching": False,
        "reason": reason,
        **dict.fromkeys(unknown),
        "channels": [],
        "revised": False,
        "out_of_range": [],
        "tested": 0,
    }


class Tally:
    def __init__(self, scan: Scan, profile: Profile) -> None:
        self.counts = counts = np.bincount(scan.verdicts, minlength=len(Verdict)).tolist()
        self._last, self._half = Verdict(scan.verdicts[-1]), len(scan.verdicts) / 2
        self.misfit = False  # whether the reference failed on the unfamiliar samples
        self.quiet = bool(scan.features[:, SWING].mean() < profile.quiet)
        self.usable = sum(counts[: Verdict.GAP])
        self.familiar = counts[Verdict.TESTED] >= _FAMILIAR * self.usable
        self.unfamiliar = counts[Verdict.NOVEL] + counts[Verdict.IDLE] + counts[Verdict.OUT_OF_RANGE]
        self.interrupted = any(counts[Verdict.FROZEN : Verdict.STARTING + 1])
        self.idle = bool(np.count_nonzero(scan.rest > max(profile.rest, 2 * self._half)) > self._half)

    @property
    def reason(self) -> str | None:
        """Why a change could have gone unseen in most of the block, or would go unseen now."""
        counts = self.counts
        if self._last in (Verdict.FROZEN, Verdict.STOPPED):
            return REASONS[self._last]
        if self.misfit and counts[Verdict.NOVEL] and not counts[Verdict.IDLE]:
            return REASONS[Verdict.NOVEL]
        if counts[Verdict.TESTED] + counts[Verdict.NOVEL] < self._half:
            return REASONS[max(set(REASONS) - {Verdict.NOVEL}, key=counts.__getitem__)]
        return REASONS[Verdict.IDLE] if self.idle else None

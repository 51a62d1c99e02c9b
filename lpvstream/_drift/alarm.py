"""The one table of states.

    ok -> alarm         an estimate, a step or a stuck sensor passes its limit
    ok -> warning       the test of all parameters passes its limit
    warning -> alarm    it still does after the next block, which shows the same change on its own
    warning -> ok       it is well below
    alarm -> ok         new blocks refute the change, or could have shown it, and every test stays well below

A block that cannot be tested changes nothing, so an alarm outlasts idle spells and gaps.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from lpvstream._drift.diagnosis import Change, Diagnosis, Finding
from lpvstream._drift.evidence import RUNS, BlockSums, Sums

RELEASE = 0.8  # of a limit
_REFUTED = 8.0  # a log-likelihood ratio
_CALM_BLOCKS = 2  # that end an alarm, and that refute a change
_LASTING_BLOCKS = 4  # of an alarm, before the plant counts as changed and the window lets go
_COULD_SHOW = 0.25  # of the evidence that a block had while the change was found


@dataclass
class Alarm:
    """Moments are counts of samples."""

    finding: Finding  # as it is published
    change: Change | None  # None once refuted
    raised: int
    onset_end: int  # the end of the block with the onset
    confirmed: bool = True  # or only a warning
    dated: bool = False  # whether it has lasted, so that the plant counts as changed
    evidence: float = 0.0  # that a block gives of the change
    proposed: Sequence[str | None] = ()  # the cause and channel of the last diagnosis
    doubt: float = 0.0  # a CUSUM against the change
    doubted: int = 0  # blocks since that left zero
    calm: int = 0  # blocks
    returned: int = 0  # when the plant seems to have come back

    def weigh(self, sums: Sums, partial: np.ndarray, misfit: float) -> bool:
        """Whether this block completes the case against the change."""
        if self.change:
            self.doubt = max(self.doubt + self.change.doubt(sums, partial) / misfit, 0.0)
            self.doubted = self.doubted + 1 if self.doubt else 0
        return self.doubt > _REFUTED and self.doubted >= _CALM_BLOCKS

    def refute(self, returned: int) -> None:
        self.change, self.doubt, self.doubted, self.calm, self.returned = None, 0.0, 0, 0, returned

    def could_show(self, sums: Sums) -> bool:
        """A gain or the dynamics need inputs that move."""
        if not self.change or self.finding.cause not in ("gain", "dynamics"):
            return True
        return self.change.expected(sums) >= _COULD_SHOW * self.evidence

    @property
    def is_over(self) -> bool:
        return self.calm >= (_CALM_BLOCKS if self.confirmed else 1)

    def has_lasted(self, end: int, block: int) -> bool:
        return (
            self.confirmed and not (self.doubt or self.calm) and end - self.raised >= _LASTING_BLOCKS * block
        )

    def look_again(self, diagnosis: Diagnosis, blocks: Sequence[BlockSums], near: float) -> Finding:
        """Diagnose the blocks, and return what to publish. near: two blocks, in seconds.

        Another cause must be found twice in a row, so that a close call does not go back and forth.
        """
        old, (change, changed) = self.finding, diagnosis.of_blocks(blocks)
        new, is_fresh = change.finding, self.change is None or not self.confirmed
        name = [new.cause, new.channel]
        accepted = is_fresh or name in (self.proposed, [old.cause, old.channel]) or not self.proposed
        # Samples date a change better than blocks do, and its first blocks are gone in time.
        is_dated = abs((old.onset or 0) - (new.onset or 0)) < near or changed > RUNS[-1] - RUNS[1]
        if is_dated or (self.proposed and not is_fresh) or (self.dated and not self.returned):
            new = replace(new, onset=old.onset)
        else:
            self.onset_end = blocks[-changed].end
        self.change, self.proposed, self.returned, self.doubt, self.doubted = change, name, 0, 0.0, 0
        self.evidence = float(np.mean([change.expected(block.sums) for block in blocks[-changed:]]))
        return new if accepted else old

    def publish(self, finding: Finding) -> None:
        self.finding = replace(
            finding, revised=self.confirmed and (self.finding.revised or finding.cause != self.finding.cause)
        )

    def to_dict(self) -> dict[str, Any]:
        change = self.change and [asdict(self.change.finding), *self.change[1:]]
        return vars(self) | {"finding": asdict(self.finding), "change": change}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Alarm":
        change = stored["change"] and Change(Finding(**stored["change"][0]), *stored["change"][1:])
        return replace(cls(**stored), finding=Finding(**stored["finding"]), change=change)

"""The score tests on whole blocks, which find the small changes.

    calibrating -> ok       a few healthy blocks have been seen
    ok -> warning           a test is above its threshold
    warning -> alarm        one still is, and the next block shows the same change on its own
    warning -> ok           all are well below, or the next blocks refute the change
    alarm -> ok             new blocks refute the change, and are well below every threshold

A block that cannot be tested changes nothing, so evidence outlasts idle spells and gaps.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from lpvstream._drift.baseline import Baseline
from lpvstream._drift.diagnosis import Change, Diagnosis, onset_time
from lpvstream._drift.finding import Finding
from lpvstream._drift.horizon import Block, Horizon
from lpvstream._drift.probe import Evidence, Probe
from lpvstream._drift.region import Region
from lpvstream._drift.settings import Settings
from lpvstream._drift.survey import in_blocks
from lpvstream._drift.thresholds import HORIZONS, Thresholds
from lpvstream._model import Model

FEWEST_BLOCKS = 4  # to calibrate on

_RELEASE = 0.8  # of the threshold
_OBVIOUS = 3.0  # times the threshold: more blocks would not improve the onset
_REFUTED = 8.0  # log-likelihood ratio
_LEAST_RETURN = HORIZONS[1]  # blocks that end an alarm


@dataclass
class _Status:
    calibration: int  # blocks that the thresholds rest on in the end
    sharp: bool = False  # whether they do
    state: str = "calibrating"
    blocks: int = 0
    onset: float | None = None
    onset_end: int = 0  # the count of samples at the end of the block with the onset
    channels: list[dict[str, Any]] = field(default_factory=list)
    doubt: float = 0.0  # CUSUM against the change
    doubted_blocks: int = 0
    changed_at: int = 0


class BlockTests:
    """Rows are in the user's units, with the inputs as they reach the plant."""

    def __init__(self, model: Model, baseline: Baseline, settings: Settings) -> None:
        self.baseline, self._model = baseline, model
        self._status = _Status(settings.healthy_samples // baseline.block)
        self._probe, self.region = Probe(model, baseline), Region(model, baseline)
        self._probe.confine(self.region.trusted)
        self._horizon = Horizon(baseline)
        self._thresholds = Thresholds(
            len(baseline.single_tests), model, baseline.block, settings.false_alarm_interval
        )
        self._diagnosis = Diagnosis(model.signals, baseline, self._thresholds)
        self._change: Change | None = None
        self.statistic = 0.0

    @property
    def state_name(self) -> str:
        return self._status.state

    @property
    def sharp(self) -> bool:
        return self._status.sharp

    @property
    def idle(self) -> bool:
        """Whether the last block was."""
        return self._probe.idle

    @property
    def onset_end(self) -> int:
        return self._status.onset_end

    @property
    def finding(self) -> Finding | None:
        status, change = self._status, self._change
        if change is None:
            return None
        return Finding(change.cause, change.channel, change.size, status.onset, status.channels)

    @property
    def changed_at(self) -> int:
        """The count of samples after which the plant has been as it is now, or 0 if it never changed."""
        return 0 if self._status.doubt else self._status.changed_at

    def rehearse(self, rows: np.ndarray) -> None:
        """Set the first thresholds from the rows that the baseline was measured on.

        On a share s of those, a score has 1 - s times its variance, where new samples give 1 + s.
        """
        probe, horizon = Probe(self._model, self.baseline), Horizon(self.baseline)
        probe.confine(self.region.trusted)
        for block in in_blocks(rows, self.baseline.block):
            if (evidence := probe.examine(block)).samples:
                horizon.append(Block(evidence, 0.0, 0.0, 0))
                self._observe(horizon, own_share=self.baseline.block / self.baseline.samples)
        self._calibrate()

    def examine(self, rows: np.ndarray) -> Evidence:
        """Every block goes through here, so that the predictor keeps up."""
        self._status.blocks += 1
        return self._probe.examine(rows)

    def passes(self, block: Block) -> bool:
        """Whether no test would cross with this block."""
        self._horizon.append(block)
        statistic = self._statistic(self._horizon)
        self._horizon.drop_newest()
        return statistic <= 1 or self._status.state == "calibrating"

    def test(self, block: Block, healthy: bool) -> None:
        """healthy: whether the block may sharpen the thresholds, for all that other tests know."""
        status, thresholds = self._status, self._thresholds
        self._horizon.append(block)
        if status.state != "calibrating":
            self.statistic = self._step(block.evidence)
        if not healthy or status.state == "alarm":
            thresholds.drop_pending()
        elif not status.sharp:
            self._observe(self._horizon)
            # They move only when the blocks have doubled, so that they cannot creep up with a slow fault.
            due = thresholds.pending >= min(thresholds.observed, status.calibration - thresholds.observed)
            if status.state == "calibrating" or (due and status.state == "ok"):
                self._calibrate()

    def leave_behind(self, end: int) -> None:
        """Forget a gross change that seems over at `end`: these tests are linear, and misjudge its blocks."""
        self._horizon.keep_newest(sum(block.end > end for block in self._horizon.blocks))
        self.statistic = self._statistic(self._horizon)
        if self.statistic < _RELEASE and self._status.state != "calibrating":
            self._clear()
            self._status.changed_at = end

    def try_out_of_range(self, rows: np.ndarray) -> None:
        self.region.try_out(rows, lambda horizon: self._statistic(horizon) < _RELEASE)
        self._probe.confine(self.region.trusted)

    def _observe(self, horizon: Horizon, own_share: float = 0.0) -> None:
        for i, span in enumerate(horizon.spans(HORIZONS)):
            if span.blocks == HORIZONS[i] and (share := own_share * span.blocks) <= 0.5:
                self._thresholds.observe(i, span.statistics * (1 + share) / (1 - share), span.freedom)

    def _calibrate(self) -> None:
        status, thresholds = self._status, self._thresholds
        thresholds.adopt_pending()
        if thresholds.observed >= FEWEST_BLOCKS:
            status.state, status.sharp = "ok", thresholds.observed >= status.calibration
            thresholds.calibrate(cautious=not status.sharp)

    def _statistic(self, horizon: Horizon, newest: int = HORIZONS[-1]) -> float:
        """The largest ratio of a test on the `newest` blocks to its threshold."""
        if not horizon.blocks:
            return 0.0
        return self._thresholds.largest_ratio(*horizon.tests([min(length, newest) for length in HORIZONS]))

    def _step(self, evidence: Evidence) -> float:
        status = self._status
        supported = self._weigh(evidence)
        least = _LEAST_RETURN if status.state == "alarm" else 1
        refuted = status.doubt > _REFUTED and status.doubted_blocks >= least
        if refuted and status.state == "alarm":  # only if they clearly pass, or show another change
            refuted = not _RELEASE < self._statistic(self._horizon, status.doubted_blocks - 1) <= 1
        if refuted:
            self._forget_change()
        statistic = self._statistic(self._horizon)
        crossed = statistic > 1

        faded = status.state == "warning" and statistic < _RELEASE
        if faded or (refuted and not crossed):
            self._clear()
        elif crossed and not status.doubt:
            onset_known = status.state == "alarm" and status.onset is not None and statistic > _OBVIOUS
            if status.state == "ok":
                status.state = "warning"
            elif supported:
                status.state = "alarm"
            self._diagnose(onset_known)
        return statistic

    def _weigh(self, evidence: Evidence) -> bool:
        """Whether the block, on its own, is nearer to the diagnosed change than to the healthy plant."""
        status = self._status
        if self._change is None:
            return False
        doubt = self._change.doubt(evidence)
        status.doubt = max(status.doubt + doubt, 0.0)
        status.doubted_blocks = status.doubted_blocks + 1 if status.doubt else 0
        return doubt < 0

    def _forget_change(self) -> None:
        """The change is over. The first block that said so may still hold the end of it."""
        status, blocks = self._status, self._horizon.blocks
        first = min(status.doubted_blocks, len(blocks))
        if status.state == "alarm":
            status.changed_at = blocks[-first].end
        self._horizon.keep_newest(max(first - 1, 1))
        status.onset, status.doubt, status.doubted_blocks = None, 0.0, 0

    def _clear(self) -> None:
        status, self._change = self._status, None
        status.state, status.onset, status.doubt, status.doubted_blocks = "ok", None, 0.0, 0

    def _diagnose(self, onset_known: bool) -> None:
        status, blocks = self._status, list(self._horizon.blocks)
        since_onset = sum(block.end >= status.onset_end for block in blocks)
        # Once the blocks before the onset are gone, there is nothing to improve its estimate with.
        searching = status.onset is None or (not onset_known and since_onset <= len(blocks) - _LEAST_RETURN)
        changed = self._diagnosis.changed_blocks(self._horizon) if searching else max(since_onset, 1)
        # The block with the onset shows only a part of the change.
        (span,) = self._horizon.spans([changed - 1 if changed > 2 else changed])
        self._change = self._diagnosis.change(span)
        status.channels = self._diagnosis.ranking(span, self._change.channel)
        if searching:
            status.onset, status.onset_end = onset_time(blocks, changed, self._change), blocks[-changed].end
        if status.state == "alarm" and (changed < len(blocks) or not searching):
            status.changed_at = status.onset_end

    def state(self) -> dict[str, Any]:
        """Small: the Baseline is stored apart, and `restore` rebuilds the blocks."""
        return {
            "status": asdict(self._status),
            "change": self._change and vars(self._change),
            **self._thresholds.state(),
            "trusted": self.region.trusted.tolist(),
            "held": [block.end for block in self._horizon.blocks],
            "statistic": self.statistic,
        }

    def restore(self, state: dict[str, Any], blocks: Sequence[tuple[np.ndarray, np.ndarray, int]]) -> None:
        """blocks: the times, rows and end of the newest, oldest first, as far as they are still known."""
        status = self._status = _Status(**state["status"])
        self._change, self.statistic = state["change"] and Change(**state["change"]), state["statistic"]
        self.region.trusted = np.array(state["trusted"]).reshape(2, -1)
        self._probe.confine(self.region.trusted)
        self._thresholds.restore(state)
        if status.state != "calibrating":
            self._thresholds.calibrate(cautious=not status.sharp)
        baseline, held = self.baseline, state["held"]
        run_up = 2 + max(baseline.settle // baseline.block, baseline.patience)
        needed = min(sum(end >= min(held, default=np.inf) for *_, end in blocks) + run_up, status.blocks)
        for times, rows, end in blocks[max(len(blocks) - needed, 0) :]:
            if (evidence := self._probe.examine(rows)).samples and end in held:
                self._horizon.append(Block(evidence, float(times[0]), float(times[-1]), end))

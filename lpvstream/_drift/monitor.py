"""One reference, its two kinds of test, and the report that they give together.

The tests on every sample are quick, and the block tests see smaller changes and name them better.
Either raises the alarm, and it stands until both have let go of it.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from lpvstream._drift.baseline import Baseline
from lpvstream._drift.blocks import FEWEST_BLOCKS, BlockTests
from lpvstream._drift.finding import Finding
from lpvstream._drift.horizon import Block
from lpvstream._drift.lessons import Lessons, Opening
from lpvstream._drift.migration import upgraded_state
from lpvstream._drift.profile import Profile
from lpvstream._drift.profiling import learn_profile
from lpvstream._drift.region import fitted_limits, out_of_range
from lpvstream._drift.reports import Report, blind_reason, calibrating_report
from lpvstream._drift.sequential import Event, Piece, SequentialTests
from lpvstream._drift.settings import Settings
from lpvstream._drift.survey import survey, without_spikes
from lpvstream._drift.tally import Tally
from lpvstream._drift.thresholds import HORIZONS
from lpvstream._drift.verdicts import REASONS, Verdict
from lpvstream._errors import DataError, LpvstreamError
from lpvstream._model import Model
from lpvstream._signals.delays import DelayLine

_STATE_FORMAT = 2
_PROBATION = HORIZONS[-1] - HORIZONS[1]  # blocks
_LASTING_BLOCKS = HORIZONS[1]  # of a sequential alarm, before the plant counts as changed

Rows = tuple[np.ndarray, np.ndarray, int]  # times, rows, and the count of samples up to the last


@dataclass
class _Status:
    needs_profile: bool  # from the live samples
    needs_baseline: bool
    probation: int = 0  # blocks for which a failed block test is put down to a new kind of input
    alarm_end: int = 0  # the count of samples at the end of the block with the sequential alarm
    changed_at: int = 0


class Monitor:
    """Rows are in the user's units, as measured, with NaN rows for gaps."""

    def __init__(
        self, model: Model, settings: Settings, rows: np.ndarray | None = None, early: bool = False
    ) -> None:
        """Freeze `model` as the reference, and measure it on the healthy `rows`. Raises DataError.

        Without them the tests take the model's word, and the live samples that pass stand in later.
        early: whether the rows are only the first of a window, which nobody chose as typical.
        """
        self._model, self._settings, self._fitted = model, settings, fitted_limits(model)
        self._status, self._line = _Status(rows is None, rows is None), DelayLine(model._delays)
        self._blocks: BlockTests | None = None
        self._sequential: SequentialTests | None = None
        self._pieces: list[Piece] = []  # of the present block
        self._opening, self._lessons = Opening(model), Lessons(settings.window // settings.block)
        self.measurements: dict[str, Any] = {"baseline": None, "profile": None}  # large, and seldom new
        if rows is not None:
            self._measure(rows, early, self._new_block_tests(rows))

    @property
    def samples(self) -> int:
        """How many the reference was measured on."""
        return self._blocks.baseline.samples if self._blocks else 0

    @property
    def provisional(self) -> bool:
        """Whether a better reference may take over: this one is still young, and has found nothing."""
        return self._state_name() in ("calibrating", "ok") and not (self._blocks and self._blocks.sharp)

    @property
    def changed_at(self) -> int:
        """The count of samples after which the plant has been as it is now, or 0 if it never changed."""
        return self._blocks.changed_at if self._blocks and self._block_alarm else self._status.changed_at

    def run_up(self, rows: np.ndarray) -> None:
        """Let new tests find the plant's state in the rows before their first."""
        self._line = DelayLine(self._model._delays)
        delayed = self._line.push(rows)
        if self._blocks and self._sequential and len(rows):
            self._blocks.examine(delayed)
            self._sequential.run_up(rows, delayed)

    def add(self, times: np.ndarray, rows: np.ndarray, stopped: np.ndarray | None = None) -> list[Report]:
        """Test rows of the present block. Reports an alarm at once, and so the first sample tested.

        stopped: marks the rows at which the plant is known to be off.
        """
        self._pieces.append(piece := (times, rows, self._line.push(rows)))
        if not (self._sequential or self._blocks) and (opened := self._opening.add(piece)):
            (profile, piece), stopped = opened, None
            self._adopt(SequentialTests(self._model, profile, None, self._settings, early=True))
        events = self._sequential.test(piece, stopped) if self._sequential else []
        return [] if self._block_alarm else [self._event_report(event) for event in events]

    def end_block(self, end: int) -> Report:
        """The report on the rows since the last. `end` counts the samples up to the newest."""
        times, rows, delayed = _joined(self._pieces)
        self._pieces, blocks, sequential = [], self._blocks, self._sequential
        tally = sequential.end_block() if sequential else Tally()
        tested, outside = 0, out_of_range(self._model, rows, self._fitted, self._settings.block)
        if blocks:
            block = Block(blocks.examine(delayed), float(times[0]), float(times[-1]), end)
            if tally.since_gross_change:
                blocks.leave_behind(end - tally.since_gross_change * self._settings.block)
            if self._admits(blocks, block, tally):
                tested = block.evidence.samples
                blocks.test(block, healthy=self._state_name() != "alarm")
            if outside and self._state_name() == "ok":
                blocks.try_out_of_range(delayed)
        if sequential:
            sequential.confine(blocks.region.trusted if blocks else self._fitted)
            sequential.learn(tally, healthy=self._state_name() != "alarm")
        self._note_change(end)

        reason = self._reason(tally, tested, bool(outside))
        report = self._report(float(times[-1]), self._finding(end), tally.statistic, reason)
        report.update(out_of_range=outside, tested=tested if blocks else tally.usable)
        if self._status.needs_profile and (blocks or sequential):
            self._learn_from(rows, tally)
        return report

    @property
    def _block_alarm(self) -> bool:
        return self._blocks is not None and self._blocks.state_name == "alarm"

    def _state_name(self) -> str:
        if self._sequential and self._sequential.finding:
            return "alarm"
        name = self._blocks.state_name if self._blocks else "calibrating"
        return "ok" if name == "calibrating" and self._sequential else name

    def _new_block_tests(self, rows: np.ndarray) -> BlockTests:
        delayed = DelayLine(self._model._delays).push(without_spikes(self._model, rows))
        blocks = BlockTests(self._model, survey(self._model, delayed, self._settings.block), self._settings)
        blocks.rehearse(delayed)
        return blocks

    def _measure(self, rows: np.ndarray, early: bool, blocks: BlockTests) -> None:
        profile, experience = learn_profile(self._model, blocks.baseline, without_spikes(self._model, rows))
        self._blocks, self.measurements = blocks, {"baseline": blocks.baseline.to_dict()}
        self._adopt(SequentialTests(self._model, profile, experience, self._settings, early))

    def _adopt(self, tests: SequentialTests) -> None:
        tests.confine(self._blocks.region.trusted if self._blocks else self._fitted)
        self._sequential, self.measurements["profile"] = tests, tests.profile.to_dict()

    def _learn_from(self, rows: np.ndarray, tally: Tally) -> None:
        """Measure the reference on the live blocks that have passed."""
        status, lessons, state = self._status, self._lessons, self._state_name()
        if tally.interrupted:
            lessons.interrupt()
        elif state != "alarm":
            lessons.add(rows)
        # After a restart the lessons begin again, and the first of them teach less than is known.
        known = self._sequential.profile.samples if self._sequential else 0
        passed = lessons.take() if state in ("calibrating", "ok") and not tally.interrupted else None
        if passed is not None and (lessons.complete or len(passed) > known):
            with suppress(DataError):
                blocks = (
                    self._new_block_tests(passed)
                    if status.needs_baseline or not self._blocks
                    else self._blocks
                )
                self._measure(passed, not lessons.complete, blocks)
                self.run_up(passed[-FEWEST_BLOCKS * self._settings.block :])
                status.needs_profile = not lessons.complete
        if state == "alarm" or (lessons.complete and passed is not None):
            self._lessons = Lessons(self._settings.window // self._settings.block)

    def _admits(self, blocks: BlockTests, block: Block, tally: Tally) -> bool:
        """Whether the block counts. One with a new kind of input does only if it passes, or in an alarm."""
        status, testable, novel = self._status, block.evidence.samples > 0, tally.verdicts[Verdict.NOVEL] > 0
        if tally.interrupted or self._state_name() == "alarm":
            return testable and not tally.interrupted
        on_trial = novel or status.probation > 0
        fails = testable and (on_trial or tally.quiet) and not blocks.passes(block)
        if on_trial:
            tally.misfit = fails or (novel and tally.misfit)
            status.probation -= status.probation > 0 and not tally.misfit
        if (novel and self._sequential and self._sequential.try_novelty(tally)) or (fails and not on_trial):
            status.probation = _PROBATION
        return testable and not (fails or (on_trial and tally.misfit))

    def _note_change(self, end: int) -> None:
        status, finding = self._status, self._sequential and self._sequential.finding
        status.alarm_end = (status.alarm_end or end) if finding else 0
        if finding and end - status.alarm_end >= _LASTING_BLOCKS * self._settings.block:
            status.changed_at = max(status.changed_at, status.alarm_end)
        if self._blocks:
            status.changed_at = max(status.changed_at, self._blocks.changed_at)

    def _finding(self, end: int) -> Finding | None:
        blocks, sequential = self._blocks, self._sequential
        quick, thorough = sequential.finding if sequential else None, blocks.finding if blocks else None
        if not (blocks and thorough and sequential):
            return thorough or quick
        if quick and (quick.cause == "stuck" or not self._block_alarm):
            return quick
        # Over many blocks a ramp is no offset, and a large fault is not linear in the parameters.
        doubts = (thorough.channel is None) + (thorough.cause == "noise") + sequential.certain
        # Only the block tests follow a faulty sensor into the scheduling.
        exact = sequential.explains_all and not self._model.signals.self_scheduled
        if quick and quick.channel and (doubts >= 2 or (exact and quick.cause == thorough.cause)):
            thorough = replace(quick, onset=thorough.onset)
        # Where both date the same change, samples are sharper than blocks.
        near = 2 * self._settings.block * self._model.sample_time
        if quick and abs((quick.onset or 0) - (thorough.onset or 0)) < near:
            thorough = replace(thorough, onset=quick.onset)
        return sequential.witness.name_stuck(thorough, end - blocks.onset_end)

    def _reason(self, tally: Tally, tested: int, outside: bool) -> str | None:
        """Why the block was not watched, if it was not."""
        idle = self._blocks is not None and self._blocks.idle
        if self._sequential:
            return blind_reason(tally, tested, idle)
        calibrating = self._state_name() == "calibrating"
        if not calibrating and 2 * tested >= self._settings.block:
            return None
        other = Verdict.SETTLING if calibrating else Verdict.IDLE if idle else Verdict.GAP
        return REASONS[Verdict.OUT_OF_RANGE if outside else other]

    def _event_report(self, event: Event) -> Report:
        report = self._report(event.time, event.finding, event.statistic, None)
        return report | {"state": "alarm" if event.finding else "ok", "tested": event.tested}

    def _report(self, time: float, finding: Finding | None, statistic: float, reason: str | None) -> Report:
        report = calibrating_report(time, reason) | (asdict(finding) if finding else {})
        report.update(state=self._state_name(), reference=self._model.version, watching=reason is None)
        if report["state"] != "calibrating":
            report["statistic"] = max(statistic, self._blocks.statistic if self._blocks else 0)
            report["threshold"] = 1.0
        return report

    def state(self) -> dict[str, Any]:
        """Small: `measurements` are stored apart, and `restore` rebuilds the rest from the newest rows."""
        return {
            "format": _STATE_FORMAT,
            "status": asdict(self._status),
            "blocks": self._blocks and self._blocks.state(),
            "sequential": self._sequential and self._sequential.state(),
        }

    @classmethod
    def restore(
        cls,
        model: Model,
        settings: Settings,
        stored: dict[str, Any],
        blocks: Sequence[Rows],
        rest: Rows | None,
    ) -> "Monitor":
        """stored: `measurements`, with the `state` under "monitor".

        blocks: the newest whole ones, oldest first. rest: the rows of the present block.
        """
        monitor, state = cls(model, settings), stored["monitor"]
        if "format" not in state:
            state = upgraded_state(state, [end for *_, end in blocks])
        elif state["format"] != _STATE_FORMAT:
            raise LpvstreamError(f"the stored drift state has the unknown format {state['format']!r}")
        monitor._status = _Status(**state["status"])
        monitor.measurements = {key: stored.get(key) for key in ("baseline", "profile")}
        pieces = [(times, rows, monitor._line.push(rows)) for times, rows, _ in blocks]
        monitor._pieces = [(*rest[:2], monitor._line.push(rest[1]))] if rest else []
        if state["blocks"]:
            monitor._blocks = BlockTests(model, Baseline.from_dict(stored["baseline"]), settings)
            delayed = [(times, late, end) for (times, _, late), (*_, end) in zip(pieces, blocks, strict=True)]
            monitor._blocks.restore(state["blocks"], delayed)
        if state["sequential"]:
            tests = SequentialTests(model, Profile.from_dict(stored["profile"]), None, settings, early=False)
            monitor._adopt(tests)
            tests.restore(state["sequential"], pieces, monitor._pieces)
        return monitor


def _joined(pieces: list[Piece]) -> Sequence[np.ndarray]:
    return [np.concatenate(column) for column in zip(*pieces, strict=True)] if pieces[1:] else pieces[0]

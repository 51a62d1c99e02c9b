"""Tests a stream against one frozen reference, and reports on each block and on the sample that alarms."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from lpvstream._drift.alarm import RELEASE, Alarm
from lpvstream._drift.calibration_buffer import CalibrationBuffer, Opening, TimedRows
from lpvstream._drift.diagnosis import Change
from lpvstream._drift.evidence import BlockSums
from lpvstream._drift.migration import old_alarm
from lpvstream._drift.profile import Profile
from lpvstream._drift.profiling import learn_profile
from lpvstream._drift.region import out_of_range
from lpvstream._drift.scanner import Scan
from lpvstream._drift.settings import FEWEST_BLOCKS, Settings
from lpvstream._drift.stored import unpack
from lpvstream._drift.tally import Report, Tally, calibrating_report
from lpvstream._drift.tests import ReferenceTests
from lpvstream._drift.yardstick import HealthyExtremes, has_white_residuals
from lpvstream._errors import DataError, LpvstreamError
from lpvstream._labels.verdicts import REASONS, Verdict
from lpvstream._model import Model
from lpvstream._signals.delays import DelayLine

_STATE_FORMAT = 3
_SUSPECT_BLOCKS = 2  # of novel inputs that one fault explains, before it alarms
_LEFT = 0.5  # of the noise variance, that such a fault may leave unexplained

Rows = tuple[np.ndarray, np.ndarray, int]  # times, rows, and the count of samples up to the last


@dataclass
class _Status:
    learns_live: bool  # whether passed samples stand in for the healthy record
    live: bool
    announced: bool = False  # whether a first tested sample has been reported
    changed_at: int = 0
    suspect_blocks: int = 0


class Monitor:
    """Rows are in the user's units, as measured, with NaN rows for gaps."""

    def __init__(
        self, model: Model, settings: Settings, rows: np.ndarray | None = None, live: bool = False
    ) -> None:
        """Freeze `model` as the reference, and measure it on the healthy `rows`. Raises DataError.

        Without them the tests take the model's word, and the live samples that pass stand in later.
        live: whether the rows are only the first of the stream, which nobody chose as typical.
        """
        self._model, self._settings = model, settings
        self._status, self._line = (
            _Status(rows is None, live or (rows is None and not has_white_residuals(model))),
            DelayLine(model._delays),
        )
        self._tests: ReferenceTests | None = None
        self._alarm: Alarm | None = None
        self._pieces: list[TimedRows] = []  # of the present block
        self._opening, self._passed = Opening(model), CalibrationBuffer(settings.window // settings.block)
        self.measurements: dict[str, Any] | None = None  # large, and seldom new
        if rows is not None:
            self._adopt(*learn_profile(model, rows, settings.block))

    @property
    def samples(self) -> int:
        """How many the reference was measured on."""
        return self._tests.profile.samples if self._tests else 0

    @property
    def provisional(self) -> bool:
        """Whether a better reference may take over: this one is still young, and has found nothing."""
        seen = self._tests.experience.samples if self._tests else 0
        return self._alarm is None and seen < self._settings.healthy_samples

    @property
    def changed_at(self) -> int:
        """The count of samples after which the plant has been as it is now, or 0 if it never changed."""
        return self._status.changed_at

    def run_up(self, rows: np.ndarray) -> None:
        """Let new tests find the plant's state in the rows before their first."""
        self._line = DelayLine(self._model._delays)
        delayed = self._line.push(rows)
        if self._tests and len(rows):
            self._tests.summer.sums(self._tests.scanner.scan(rows, delayed))
            for array in self._tests.scanner.estimates:
                array[:] = 0
            self._status.announced = True

    def add(self, times: np.ndarray, rows: np.ndarray, stopped: np.ndarray | None = None) -> list[Report]:
        """Test rows of the present block. Reports an alarm at once, and so the first sample tested.

        stopped: marks the rows at which the plant is known to be off.
        """
        self._pieces.append(piece := (times, rows, self._line.push(rows)))
        if not self._tests and (opened := self._opening.add(piece)):
            (profile, piece), stopped = opened, None
            self._adopt(profile, None)
        if not (tests := self._tests):
            return []
        times, scan, reports = piece[0], tests.scanner.scan(*piece[1:], stopped), []
        tests.recent[-1].append((times, scan))

        def report_at(t: int) -> Report:
            verdicts = np.concatenate([each.verdicts for _, each in tests.recent[-1]])
            tested = np.count_nonzero(verdicts[: len(verdicts) - len(times) + t + 1] <= Verdict.IDLE)
            return self._report(float(times[t]), float(scan.ratios[t]), None) | {"tested": int(tested)}

        if not self._status.announced and (usable := scan.verdicts <= Verdict.IDLE).any():
            self._status.announced = True
            reports.append(report_at(int(usable.argmax())))
        if tests.scanner.estimates.loudest[0] >= 1 and not self._is_alarm and (scan.ratios >= 1).any():
            t = int(np.argmax(scan.ratios >= 1))
            if change := tests.look(times[t], step=bool(scan.steps[t] >= tests.limits.step)):
                self._raise(tests, change, scan.repeats[t], 0)
                reports.append(report_at(t))
        return reports

    def end_block(self, end: int) -> Report:
        """The report on the rows since the last. `end` counts the samples up to the newest."""
        times, rows, _ = (np.concatenate(column) for column in zip(*self._pieces, strict=True))
        self._pieces = []
        outside = out_of_range(self._model, rows, self._settings.block)
        if not (tests := self._tests):
            reason = REASONS[Verdict.OUT_OF_RANGE if outside else Verdict.SETTLING]
            return self._report(float(times[-1]), 0.0, reason) | {"out_of_range": outside}

        scan, estimates = Scan.joined([scan for _, scan in tests.recent[-1]]), tests.scanner.estimates
        tally, block = Tally(scan, tests.profile), BlockSums(tests.summer.sums(scan), float(times[0]), end)
        is_held, parameters = tests.take(block, scan, tally, self._is_alarm)
        quick, thorough = float(estimates.loudest[0]), float((parameters / tests.limits.parameters).max())
        quick = max(quick, self._suspect_the_inputs(tests, scan, tally, float(times[-1])))
        if self._alarm and self._alarm.raised <= 0:
            self._alarm.raised = self._alarm.onset_end = self._alarm.raised + end
        if self._alarm and is_held:
            self._follow(tests, self._alarm, tally, quick, thorough, scan.repeats[-1])
        elif thorough >= 1 and is_held:
            change, changed = tests.diagnosis.of_blocks(tests.blocks)
            self._alarm = Alarm(change.finding, change, end, tests.blocks[-changed].end, confirmed=False)

        tested = tally.counts[Verdict.TESTED]
        seen = HealthyExtremes(tested, estimates.extremes, parameters, float(scan.steps.max()))
        tests.learn(seen, self._alarm)
        if tally.unfamiliar and not self._alarm:
            tests.try_out(scan, tally.misfit)
        estimates.extremes[:], estimates.loudest[:] = 0, 0
        estimates.values[1] *= tally.unfamiliar > 0
        tests.recent.append([])
        report = self._report(float(times[-1]), max(quick, thorough), tally.reason)
        if self._status.learns_live:
            self._learn_from(rows, tally)
        return report | {"out_of_range": outside, "tested": tally.usable * (not tally.idle)}

    @property
    def _is_alarm(self) -> bool:
        return self._alarm is not None and self._alarm.confirmed

    def _adopt(self, profile: Profile, experience: HealthyExtremes | None) -> None:
        self._tests = ReferenceTests(self._model, profile, experience, self._settings, self._status.live)
        self.measurements = profile.to_dict()

    def _raise(self, tests: ReferenceTests, change: Change, repeats: np.ndarray, age: int) -> None:
        """Its moments count from the end of this block, until that is known."""
        finding = tests.diagnosis.with_stuck(change.finding, repeats, age, self._settings.block)
        self._alarm = Alarm(finding, change, -age, -age)

    def _follow(
        self,
        tests: ReferenceTests,
        alarm: Alarm,
        tally: Tally,
        quick: float,
        thorough: float,
        repeats: np.ndarray,
    ) -> None:
        """Take a warning or an alarm through the newest block."""
        block, status, length = tests.blocks[-1], self._status, self._settings.block
        names, age = (*self._model.inputs, *self._model.outputs), block.end - alarm.raised
        channel = alarm.finding.channel if alarm.finding.cause == "stuck" else None
        is_stuck = channel is not None and tests.diagnosis.standing(repeats)[names.index(channel)]
        if age > 0 and alarm.weigh(block.sums, tests.profile.partial, tests.limits.misfit) and not is_stuck:
            # The first block that said so may still hold the end of the change.
            doubted = tests.blocks[-alarm.doubted :]
            tests.blocks, tests.scanner.estimates.values[:] = doubted[1:], 0
            alarm.refute(doubted[0].end)
        elif max(quick, thorough) >= 1 or is_stuck:
            alarm.calm = 0
            finding = alarm.finding
            if not (alarm.doubt and alarm.proposed) and age > length * alarm.confirmed and not is_stuck:
                finding = alarm.look_again(
                    tests.diagnosis, tests.blocks, 2 * length * self._model.sample_time
                )
            if not is_stuck:
                alarm.publish(tests.diagnosis.with_stuck(finding, repeats, age + length // 2, length))
            alarm.confirmed |= not alarm.doubt
        elif max(quick, thorough) < RELEASE and alarm.could_show(block.sums):
            alarm.calm += 1
        if alarm.has_lasted(block.end, length):
            status.changed_at, alarm.dated = max(status.changed_at, alarm.onset_end), True
        if alarm.is_over:
            if alarm.dated:
                status.changed_at = alarm.returned or block.end - alarm.calm * length
            tests.scanner.estimates.values[:] *= not alarm.confirmed
            self._alarm = None

    def _suspect_the_inputs(self, tests: ReferenceTests, scan: Scan, tally: Tally, time: float) -> float:
        """A faulty sensor or a weak actuator makes the inputs novel too. Returns 1 if that is the cause.

        Then the outputs carry on within their range, and one gain or offset explains all of the misfit.
        """
        status, novel, block = self._status, tally.counts[Verdict.NOVEL], self._settings.block
        busy = scan.rest.max() <= 2 * tests.profile.rest + block / 4
        suspect = tally.misfit and busy and not scan.beyond_range.any() and 2 * novel > block
        change = tests.look(time, novel) if suspect else None
        explained = change and change.finding.cause in ("gain", "offset") and change.left < _LEFT
        status.suspect_blocks = status.suspect_blocks + 1 if explained else 0
        if change is None or status.suspect_blocks < _SUSPECT_BLOCKS:
            return 0.0
        if not self._is_alarm:
            self._raise(tests, change, scan.repeats[-1], _SUSPECT_BLOCKS * block)
        tally.misfit = False
        return 1.0

    def _learn_from(self, rows: np.ndarray, tally: Tally) -> None:
        """Measure the reference on the live blocks that have passed."""
        buffer, block = self._passed, self._settings.block
        if tally.interrupted:
            buffer.interrupt()
        elif not self._is_alarm:
            buffer.add(rows)
        passed = None if self._alarm or tally.interrupted else buffer.take()
        # After a restart the buffer begins again, and at first holds less than is known.
        known = self._tests.experience.samples if self._tests else 0
        if passed is not None and (buffer.complete or len(passed) > known):
            with suppress(DataError):
                self._adopt(*learn_profile(self._model, passed, block))
                self.run_up(passed[-FEWEST_BLOCKS * block :])
                self._status.learns_live = not buffer.complete
        if self._is_alarm or (buffer.complete and passed is not None):
            self._passed = CalibrationBuffer(self._settings.window // block)

    def _report(self, time: float, statistic: float, reason: str | None) -> Report:
        report = calibrating_report(time, reason) | {"reference": self._model.version, "watching": not reason}
        if self._tests:
            report |= {"state": "ok", "statistic": statistic, "threshold": 1.0}
            report["detectable"] = self._tests.detectable
        if self._alarm:
            report |= asdict(self._alarm.finding) | {"state": "alarm" if self._is_alarm else "warning"}
        return report

    def state(self) -> dict[str, Any]:
        """Small: `measurements` are stored apart, and `restore` rebuilds the rest from the newest rows."""
        return {
            "format": _STATE_FORMAT,
            "status": asdict(self._status),
            "alarm": self._alarm and self._alarm.to_dict(),
            "tests": self._tests and self._tests.state(),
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
        """stored: the `state` as "monitor", the `measurements` as "profile", and the last "report".

        blocks: the newest whole ones, oldest first. rest: the rows of the present block.
        """
        monitor, state = cls(model, settings), stored["monitor"]
        if state.get("format", 1) > _STATE_FORMAT:
            raise LpvstreamError(f"the stored drift state has the unknown format {state['format']!r}")
        if state.get("format", 1) < _STATE_FORMAT:
            return monitor._migrated(stored, blocks, rest)
        monitor._status = _Status(**state["status"])
        if state["tests"]:
            monitor._adopt(
                Profile.from_dict(stored["profile"]), HealthyExtremes(**unpack(state["tests"]["experience"]))
            )
        monitor._alarm = state["alarm"] and Alarm.from_dict(state["alarm"])
        monitor._replay(state["tests"], blocks, rest)
        return monitor

    def _replay(self, state: dict[str, Any] | None, blocks: Sequence[Rows], rest: Rows | None) -> None:
        """The stored rows go through the predictor again, to give the blocks and the recent samples."""
        tests, held = self._tests, state["held"] if state else []
        if tests and state:
            tests.pending = HealthyExtremes(**unpack(state["pending"]))
            tests.region.restore(state["region"])
            tests.set_limits()
        for times, rows, end in [*blocks, *([rest] if rest else [])]:
            delayed, is_whole = self._line.push(rows), not rest or end < rest[2]
            self._pieces = [] if is_whole else [(times, rows, delayed)]
            if tests:
                tests.recent[-1].append((times, scan := tests.scanner.scan(rows, delayed)))
            if tests and is_whole:
                block = BlockSums(tests.summer.sums(scan), float(times[0]), end)
                tests.blocks += [block] * (end in held)
                tests.recent.append([])
        if tests and state:
            tests.scanner.restore(state["scanner"])

    def _migrated(self, stored: dict[str, Any], blocks: Sequence[Rows], rest: Rows | None) -> "Monitor":
        finding, self._status.changed_at = old_alarm(stored["monitor"], stored["report"])
        self._status.announced = True
        line = DelayLine(self._model._delays)
        for times, rows, _ in blocks:
            if not self._tests and (opened := self._opening.add((times, rows, line.push(rows)))):
                self._adopt(opened[0], None)
        self._replay(None, blocks, rest)
        for array in self._tests.scanner.estimates if self._tests else ():
            array[:] = 0
        if finding:
            # These wide limits might not see it, so only blocks that refute it end it soon.
            change = self._tests.diagnosis.of_finding(finding) if self._tests else None
            began = max(self._status.changed_at, 1)
            self._alarm = Alarm(
                finding, change, began, began, dated=True, calm=-self._settings.window // self._settings.block
            )
        return self

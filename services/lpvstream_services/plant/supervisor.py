"""The life of a plant's drift reference: waiting for one, testing against it, and replacing it."""

from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from lpvstream import DataError, LpvstreamError, Model
from lpvstream._internal.drift import FEWEST_BLOCKS, Monitor, Settings, block_length, calibrating_report
from lpvstream._internal.models import RowLift
from lpvstream_services.plant.changes import Changes
from lpvstream_services.plant.feed import Batch, Feed, join
from lpvstream_services.plant.further_change import FurtherChangeMonitor
from lpvstream_services.plant.messages import Message
from lpvstream_services.plant.spec import PlantSpec

_NO_MODEL = "There is no model of the healthy plant yet to test against. The status says why."
_NO_SAMPLE = "No sample has been tested yet."
_SILENCE = "No usable sample is arriving."
_INHERITED = (
    "The configuration changed during an alarm, and no reference can tell whether the plant is well again. "
    "Undo the change, or send `rebaseline` once the plant is as it should be."
)
_FINDING = ("state", "cause", "channel", "size", "onset", "channels", "revised")
_RUN_UP_BLOCKS = 4
_BASELINE_BLOCKS = 8  # a short baseline is cut into as many


@dataclass
class _ReferenceState:
    healthy_from: int = 0  # a reference is fitted only to samples after this count
    changed_at: int = 0  # the last word of the monitor that a rebaseline dropped
    final: bool = True  # whether the reference stays, though the window may grow
    prior: str | None = None  # the fingerprint of the files that were last made the reference
    unproven: int = 0  # samples that must pass before an alarm from another reference ends


class Supervisor:
    def __init__(self, spec: PlantSpec) -> None:
        self._spec = spec
        self._settings = Settings(block_length(spec.window), spec.window, spec.false_alarm_interval)
        self.reference = _ReferenceState()
        self.changes, self.further_change = Changes(), FurtherChangeMonitor(spec.signals)
        self.notice: str | None = None
        self._monitor: Monitor | None = None
        self._lift = RowLift(spec.signals, spec.signals)  # to the reference's rows, if it has learned others
        self._snapshot: dict[str, Any] | None = None  # of the reference, as it is stored
        self._report: dict[str, Any] | None = None
        self._blocks: deque[Batch] = deque(maxlen=_RUN_UP_BLOCKS)
        self._batches: list[Batch] = []  # of the present block
        self._state: dict[str, Any] | None = None

    @property
    def block(self) -> int:
        return self._settings.block

    @property
    def changed_at(self) -> int:
        """The count of samples at the last abrupt change or rebaseline, or 0."""
        found = self._monitor.changed_at if self._monitor else self.reference.changed_at
        # Whatever makes a model unusable must also leave the window. A new alarm may yet prove brief.
        settled = self.changes.again if self.changes.alarm else self.changes.since
        return max(found, settled, self.reference.healthy_from)

    def wants_reference(self, size: int, full: bool) -> bool:
        """For a model from `size` samples. An early reference gives way to one from twice as many."""
        if self.reference.unproven:  # the faulty plant would become the healthy one
            return False
        if self._monitor is None:
            return full or size >= FEWEST_BLOCKS * self.block
        better = full or size >= 2 * self._monitor.samples
        return better and not self.reference.final and self._monitor.provisional

    def start(self, model: Model, rows: np.ndarray, full: bool) -> list[Message]:
        """Freeze `model`, which was fitted to `rows`, as the reference."""
        try:
            monitor = Monitor(model, self._settings, self._lift_to(model).push(rows), live=True)
        except DataError as error:
            self.notice = None if self._monitor else f"There is no drift reference yet: {error}"
            return []
        return self._adopt(monitor, model, final=full)

    def start_from(
        self, model: Model, rows: np.ndarray | None, fingerprint: str, accepted: int
    ) -> list[Message]:
        """Freeze a given model, with the healthy `rows` if there are any. Raises DataError."""
        if rows is not None and not (self._blocks or self._batches):
            samples = int(np.isfinite(rows).all(axis=1).sum())
            block = min(self.block, max(samples // _BASELINE_BLOCKS, block_length(0)))
            self._settings = replace(self._settings, block=block)
        monitor = Monitor(model, self._settings, None if rows is None else self._lift_to(model).push(rows))
        self.reference.prior = fingerprint
        self._forget_alarm(accepted)
        messages = []
        if self._report:  # an earlier reference's last word no longer holds, unless it was an alarm
            self.reference.unproven = self._spec.window * (self._report["state"] == "alarm")
            messages = self._publish_tests([calibrating_report(self._report["time"], _NO_SAMPLE)], accepted)
        return messages + self._adopt(monitor, model, final=True)

    def watch_for_further_change(
        self, model: Model, size: int, window_rows: Callable[[], np.ndarray]
    ) -> None:
        """In an alarm, watch for a further change from `model`, which must be of the plant as it is now."""
        if self.changes.alarm and self._blocks and self.further_change.wants_model(size):
            newest = join([*self._blocks, *self._batches]).rows
            self.further_change.start(model, self._settings, window_rows(), newest)

    def add(self, batch: Batch) -> list[Message]:
        self._batches.append(batch := _blanked(batch))
        self.further_change.add(batch)
        return self._test(batch)

    def end_block(self) -> list[Message]:
        block, self._batches = join(self._batches), []
        self._blocks.append(block)
        if self._monitor is None:
            return self._publish_tests([self._untested(float(block.times[-1]))], block.end)
        report = self._monitor.end_block(block.end)
        if self.reference.unproven and report["state"] == "ok" and report["watching"]:
            self.reference.unproven = max(self.reference.unproven - self.block, 0)
        changes, since = self.changes, self.changes.since
        messages = self._publish_tests([report], block.end)
        changes.note_date(self._monitor.changed_at)
        changes.again = max(changes.again, self.further_change.end_block(block.end))
        if changes.since > since or not changes.alarm:
            self.further_change.stop()
        return messages

    def fall_silent(self) -> list[Message]:
        """The next report is overdue, for want of samples."""
        if not (self._report and self._report.get("watching", True)):
            return []
        return self._publish([self._report | {"watching": False, "reason": _SILENCE, "tested": 0}])

    def rebaseline(self, accepted: int, time: float | None) -> list[Message]:
        """Drop the reference. The command often follows a repair, so no earlier sample enters the next."""
        self.reference.changed_at, self.reference.healthy_from = self.changed_at, accepted
        self.changes.alarm |= bool(self.reference.unproven)
        self._forget_alarm(accepted)
        self._monitor, self._snapshot, self.reference.unproven = None, None, 0
        return self._publish_tests([calibrating_report(time, _NO_MODEL)], accepted)

    def acknowledge(self) -> list[Message]:
        if not (self._report and self._report["state"] == "alarm"):
            raise LpvstreamError("No alarm stands.")
        return self._publish([self._report | {"acknowledged": True}])

    def inherit(self, report: dict[str, Any] | None) -> None:
        """Keep up the alarm of the last configuration, if `report` has one."""
        if report is None or report["state"] != "alarm":
            return
        own = self._report if self._report and self._monitor else None
        if own is None or not self.changes.alarm:
            self.reference.unproven = self._spec.window
            own = (own or self._untested(report["time"])) | {key: report.get(key) for key in _FINDING}
        acknowledged = report.get("acknowledged", False) and report["cause"] == own["cause"]
        self._publish([own | {"acknowledged": acknowledged}])

    def retained(self) -> list[Message]:
        payloads = {
            "reference": self._snapshot and self._published_reference(self._snapshot),
            "drift": self._report,
        }
        return [Message(suffix, payload) for suffix, payload in payloads.items() if payload]

    def state(self) -> dict[str, Any]:
        monitor = self._monitor
        if self._state is None:
            self._state = asdict(self.reference) | {
                "block": self.block,
                "changes": asdict(self.changes),
                "changed_again": self.further_change.alarm,
                "report": self._report,
                "monitor": monitor and monitor.state(),
            }
        # "baseline" was a part of earlier releases, whose place in the store is emptied.
        profile = monitor and monitor.measurements
        return {"reference": self._snapshot, "baseline": None, "profile": profile, "drift": self._state}

    def restore(self, state: dict[str, Any], feed: Feed, keep: bool) -> list[Batch]:
        """Take the stored samples from `feed`, and return them.

        keep: whether the reference still describes the configured plant.
        """
        drift, report = state["drift"], state["drift"]["report"]
        self.reference = _ReferenceState(
            **{key: drift[key] for key in asdict(self.reference) if key in drift}
        )
        if not keep:
            self.reference.prior, report = None, report and self._untested(report["time"])
        elif report and "watching" not in report:  # of the first release
            watching = report["state"] != "calibrating" and report["tested"] > 0
            report = (
                calibrating_report(None, None if watching else _NO_SAMPLE) | report | {"watching": watching}
            )
        self._report, kept = (
            report and {"acknowledged": False, "revised": False, "detectable": None} | report,
            keep and drift["monitor"],
        )
        if keep and "changes" in drift:
            self.changes, self.further_change.alarm = (
                Changes(**drift["changes"]),
                drift.get("changed_again", False),
            )
        elif report and report["state"] == "alarm":
            self.changes.note_state(True, feed.accepted)
        if kept:
            self._settings = replace(self._settings, block=drift.get("block") or state["baseline"]["block"])
        batches = list(feed.take(self.block))
        blocks = [_blanked(batch) for batch, ends_block in batches if ends_block]
        self._blocks.extend(blocks)
        self._batches = [_blanked(batch) for batch, ends_block in batches if not ends_block]
        if kept:
            self._snapshot = state["reference"]
            model = Model.from_dict(state["reference"])
            self._lift = self._lift_to(model)
            lifted = [(part.times, self._lift.push(part.rows), part.end) for part in blocks + self._batches]
            self._monitor = Monitor.restore(
                model,
                self._settings,
                state | {"monitor": drift["monitor"], "report": report},
                lifted[: len(blocks)],
                lifted[-1] if self._batches else None,
            )
            self.changes.note_date(self._monitor.changed_at)
        return [batch for batch, _ in batches]

    def _adopt(self, monitor: Monitor, model: Model, final: bool) -> list[Message]:
        self._monitor, self.reference.final = monitor, final
        self._snapshot = model.to_dict(compact=any(model.structure.get("delays") or ()))
        self._lift, self.notice, self._state = self._lift_to(model), None, None
        if self._blocks:
            monitor.run_up(self._lift.push(join(list(self._blocks)).rows))
        reports = self._test(join(self._batches)) if self._batches else []
        return [Message("reference", self._published_reference(self._snapshot)), *reports]

    def _lift_to(self, model: Model) -> RowLift:
        return RowLift(self._spec.signals, model.signals)

    def _published_reference(self, stored: dict[str, Any]) -> dict[str, Any]:
        if ("delays" in stored) == self._spec.compact:
            return stored
        return Model.from_dict(stored).to_dict(compact=self._spec.compact)

    def _test(self, batch: Batch) -> list[Message]:
        if self._monitor is None:
            return []
        stopped = None if batch.running is None else ~batch.running
        reports = self._monitor.add(batch.times, self._lift.push(batch.rows), stopped)
        return self._publish_tests(reports, -(-batch.end // self.block) * self.block)

    def _forget_alarm(self, accepted: int) -> None:
        self.changes.new_reference(accepted)
        self.further_change.stop()

    def _untested(self, time: float | None) -> dict[str, Any]:
        return calibrating_report(time, _INHERITED if self.reference.unproven else self.notice or _NO_MODEL)

    def _publish_tests(self, reports: list[dict[str, Any]], now: int) -> list[Message]:
        """Publish the tests' reports, with an inherited alarm and an acknowledgement laid over them."""
        messages = []
        for report in reports:
            before, alarm = self._report or {}, report["state"] == "alarm"
            self.changes.note_state(alarm, now)
            if alarm:
                self.reference.unproven = 0
            inherited = {key: before[key] for key in _FINDING} if self.reference.unproven else {}
            shown = report | inherited
            same = shown["state"] == "alarm" and shown["cause"] == before.get("cause")
            messages += self._publish([shown | {"acknowledged": same and before.get("acknowledged", False)}])
        self._state = None
        return messages

    def _publish(self, reports: list[dict[str, Any]]) -> list[Message]:
        self._report, self._state = reports[-1] if reports else self._report, None
        return [Message("drift", report) for report in reports]


def _blanked(batch: Batch) -> Batch:
    """To the drift test, what the plant does while it is off is a gap."""
    if batch.running is None or batch.running.all():
        return batch
    return batch._replace(rows=np.where(batch.running[:, None], batch.rows, np.nan))

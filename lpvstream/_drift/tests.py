"""All of a monitor that rests on one Profile: the pass, its limits, and the newest evidence."""

from collections import deque
from typing import Any

import numpy as np

from lpvstream._drift import yardstick
from lpvstream._drift.alarm import Alarm
from lpvstream._drift.diagnosis import Change, Diagnosis
from lpvstream._drift.evidence import RUNS, BlockSummer, BlockSums, on_runs
from lpvstream._drift.profile import Profile
from lpvstream._drift.region import TrustedRegion
from lpvstream._drift.scanner import Scan, Scanner
from lpvstream._drift.settings import Settings
from lpvstream._drift.stored import pack
from lpvstream._drift.tally import Tally
from lpvstream._drift.yardstick import HealthyExtremes
from lpvstream._labels.screening import LONGEST_SPIKE
from lpvstream._labels.verdicts import Verdict
from lpvstream._model import Model

_RECENT_BLOCKS = 2  # whose samples are kept, to date a change by


class ReferenceTests:
    def __init__(
        self,
        model: Model,
        profile: Profile,
        experience: HealthyExtremes | None,
        settings: Settings,
        live: bool,
    ) -> None:
        """experience: None for a profile that rests on the model's word."""
        self._model, self.profile, self._settings, self._live = model, profile, settings, live
        self.scanner, self.summer = Scanner(model, profile, settings.block), BlockSummer(profile)
        self.region = TrustedRegion(model, profile.envelope)
        self.pending = HealthyExtremes(0, 0 * self.scanner.estimates.extremes, np.zeros(len(RUNS)), 0.0)
        self.experience = experience or self.pending
        self.blocks: list[BlockSums] = []
        self._tried: list[BlockSums] = []
        self.recent: deque[list[tuple[np.ndarray, Scan]]] = deque(
            [[]], _RECENT_BLOCKS + 1
        )  # the last is open
        self.set_limits()
        if profile.samples and not self.limits.fits:
            self.region.narrow(profile.usual_scheduling)
        self.set_limits()

    def set_limits(self) -> None:
        profile, nu = self.profile, len(self._model.inputs)
        self.limits = yardstick.limits(
            self._model, self.experience, len(profile.colour), self._settings, self._live
        )
        self.scanner.confine(self.region.scheduling, self.region.envelope, self.limits.fits)
        self.scanner.set_limits(self.limits.estimates, self.limits.step)
        self.diagnosis = Diagnosis(self._model.signals, profile, self.limits.misfit)
        gains = len(profile.bias) // 2 + np.arange(nu)
        shares = self.limits.estimates[1, gains].min(axis=1) * profile.units[gains]
        self.detectable = {
            name: float(f"{share:.3g}") or None
            for name, share in zip(self._model.inputs, shares, strict=True)
        }

    def take(self, block: BlockSums, scan: Scan, tally: Tally, in_alarm: bool) -> tuple[bool, np.ndarray]:
        """Whether the block is held, and the statistics of all parameters. Sets `tally.misfit`.

        An unfamiliar block cannot raise an alarm, and is only tried. But it may explain or refute one.
        """
        limits, faults = self.limits, len(self.profile.bias)
        counts = not tally.interrupted and block.sums.samples > LONGEST_SPIKE + self._settings.block // 10
        is_familiar = tally.familiar and not tally.idle and (limits.fits or not tally.quiet)
        if counts and (is_familiar or in_alarm):
            self.blocks = [*self.blocks[1 - RUNS[-1] :], block]
        self._tried = [*self._tried[1 - RUNS[-1] :], block] if counts and not is_familiar else []
        tally.misfit = bool(
            self.scanner.estimates.loudest[1] >= 1
            or (scan.steps[scan.verdicts == Verdict.NOVEL] >= limits.step).any()
            or (on_runs(self._tried, faults) >= limits.parameters).any()
        )
        return counts and (is_familiar or in_alarm), on_runs(self.blocks, faults)

    def learn(self, new: HealthyExtremes, alarm: Alarm | None) -> None:
        """The limits move when their samples have doubled, so that they cannot creep up with a slow fault.

        The plant is taken to be healthy meanwhile. So an alarm that soon ends by itself was its own wander,
        and counts at once, though as no more than the limits were.
        """
        old, missing = self.experience, self._settings.healthy_samples - self.experience.samples
        if not old.samples or missing <= 0 or (alarm and alarm.dated):
            self.pending = self.pending.blank()
            return
        self.pending = self.pending.joined(new.within(self.limits))
        has_crossed = (self.pending.extremes >= self.limits.estimates).any()
        if not alarm and (has_crossed or self.pending.samples >= min(old.samples, missing)):
            self.experience, self.pending = old.joined(self.pending), self.pending.blank()
            self.set_limits()

    def try_out(self, scan: Scan, misfit: bool) -> None:
        p = slice(len(self.profile.repeats), len(self.profile.centre))
        scheduling = scan.rows[:, p] * self.profile.scale[p] + self.profile.centre[p]
        if self.region.try_out(scan, scheduling, misfit, RUNS[1 if self.limits.fits else 2]):
            self.set_limits()

    def look(self, last: float, newest: int = 0, step: bool = False) -> Change | None:
        """At the tested samples up to the time `last`, or at so many of them."""
        pieces = [piece for block in self.recent for piece in block]
        times, scan = (
            np.concatenate([times for times, _ in pieces]),
            Scan.joined([scan for _, scan in pieces]),
        )
        chosen = np.flatnonzero((scan.verdicts <= Verdict.IDLE) & (times <= last))[-newest:]
        return self.diagnosis.of_samples(times[chosen], scan.series[chosen], step) if len(chosen) else None

    def state(self) -> dict[str, Any]:
        return {
            "experience": pack(self.experience._asdict()),
            "pending": pack(self.pending._asdict()),
            "region": self.region.state(),
            "scanner": self.scanner.state(),
            "held": [block.end for block in self.blocks],
        }

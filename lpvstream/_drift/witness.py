"""Keeps the newest tested samples, and names the cause of a sequential alarm from them."""

from collections import deque
from dataclasses import replace

import numpy as np

from lpvstream._drift.finding import Finding
from lpvstream._drift.first_look import Look, first_look
from lpvstream._drift.profile import Profile
from lpvstream._drift.scanner import Scan
from lpvstream._drift.screening import LONGEST_SPIKE
from lpvstream._drift.verdicts import Verdict
from lpvstream._signals import Signals

BLOCKS = 3  # that are kept, with the present one

_UNUSUAL = 1.5  # times the longest that a healthy reading stood still


class Witness:
    def __init__(self, signals: Signals, profile: Profile, block: int) -> None:
        self._signals, self._profile, self._block = signals, profile, block
        self._names = (*signals.inputs, *signals.outputs)
        self._blocks: deque[list[tuple[np.ndarray, ...]]] = deque([[]], maxlen=BLOCKS)
        self._repeats = np.zeros(len(self._names))  # of each reading, now

    def add(self, times: np.ndarray, scan: Scan, part: slice) -> None:
        if len(times := times[part]):
            self._blocks[-1].append((times, scan.series[part], scan.screened.verdicts[part]))
            self._repeats = scan.screened.repeats[part][-1]

    def end_block(self) -> None:
        self._blocks.append([])

    def look(self, newest: int | None = None, step: bool = False) -> Look | None:
        """At that many samples, or all. None if they are too few."""
        columns = zip(*(part for block in self._blocks for part in block), strict=True)
        *both, verdicts = map(np.concatenate, columns)
        times, series = (column[verdicts <= Verdict.IDLE][-(newest or 0) :] for column in both)
        if len(times) <= LONGEST_SPIKE:
            return None
        return first_look(self._signals, self._profile, times, series, step)

    def is_stuck(self, finding: Finding) -> bool:
        """Whether the sensor that `finding` calls stuck still stands."""
        return finding.cause == "stuck" and bool(self._standing()[self._names.index(str(finding.channel))])

    def name_stuck(self, finding: Finding, age: int) -> Finding:
        """Blame a sensor that has stood still for longer than ever. age: samples since the change was found.

        An input, or a coarse sensor, may well stand still. It must have done so since about the onset.
        """
        standing, outputs, nu = self._standing(), self._signals.outputs, len(self._signals.inputs)
        if self.is_stuck(finding) or standing.all():
            return finding
        suspects = standing & (self._repeats >= age - self._block)
        suspects[:nu] &= (self._repeats <= age + self._block + 2 * self._profile.repeats)[:nu]
        if len(outputs) > 1:
            suspects[nu:] &= np.isin(outputs, [entry["channel"] for entry in finding.channels[:1]])
        suspects[nu:] |= standing[nu:] & (self._profile.noisy > 0)
        if not suspects.any():
            return finding
        channel = self._names[np.flatnonzero(suspects)[-1]]
        return replace(
            finding, cause="stuck", channel=channel, size=None, channels=[{"channel": channel, "share": 1.0}]
        )

    def _standing(self) -> np.ndarray:
        return self._repeats > _UNUSUAL * self._profile.repeats + 2

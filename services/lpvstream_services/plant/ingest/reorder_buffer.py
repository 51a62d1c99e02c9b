"""Whole rows that overtook others on the way."""

import bisect
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lpvstream_services.plant.ingest.sequencer import Sequencer

_MOST_ROWS = 5000  # that wait


class _Waiting(NamedTuple):
    times: np.ndarray
    table: np.ndarray
    arrival: float
    start: float  # the earliest of its times


class ReorderBuffer:
    """Holds rows that would leave a hole in `sequencer`, until it is filled or `max_wait` has passed."""

    def __init__(self, max_wait: float, sequencer: Sequencer) -> None:
        self._max_wait, self._sequencer = max_wait, sequencer
        self._waiting: list[_Waiting] = []  # by their start
        self._rows = 0
        self._next_look = -np.inf  # when the first wait runs out

    @property
    def empty(self) -> bool:
        return not self._waiting

    def add(self, times: np.ndarray, table: np.ndarray, now: float) -> None:
        """Take a message. Rows more than `max_wait` before its last are not waited for, nor sorted."""
        if len(times) < 2:
            if len(times):
                self._insert(times, table, now)
            return
        if 0 < (np.maximum.accumulate(times) - times).max() <= self._max_wait:
            order = np.argsort(times, kind="stable")
            times, table = times[order], table[order]
        spacings, recent = np.diff(times), times[1:] >= times[-1] - self._max_wait
        holes = np.flatnonzero((spacings > self._sequencer.leeway) & recent & (spacings.min() >= 0)) + 1
        for start, stop in itertools.pairwise([0, *holes, len(times)]):
            self._insert(times[start:stop], table[start:stop], now)

    def _insert(self, times: np.ndarray, table: np.ndarray, arrival: float) -> None:
        block = _Waiting(times, table, arrival, float(times.min()))
        bisect.insort(self._waiting, block, key=lambda one: one.start)
        self._rows += len(block.times)
        self._next_look = min(self._next_look, arrival + self._max_wait)

    def due(self, now: float) -> Iterator[_Waiting]:
        """The blocks to take now, in order. Take each before asking for the next."""
        if not self._waiting:
            return
        overdue = self._latest_overdue(now)
        while self._waiting:
            if self._waiting[0].start > max(overdue, self._sequencer.reach) and self._rows <= _MOST_ROWS:
                return
            block = self._waiting.pop(0)
            self._rows -= len(block.times)
            yield block

    def _latest_overdue(self, now: float) -> float:
        if 0 < self._next_look - now <= self._max_wait:
            return -np.inf
        # A restored block waits anew, as the missing rows may be queued at the broker.
        self._waiting = [b._replace(arrival=now) if np.isnan(b.arrival) else b for b in self._waiting]
        late = [b.start for b in self._waiting if abs(now - b.arrival) >= self._max_wait]
        pending = (b.arrival for b in self._waiting if abs(now - b.arrival) < self._max_wait)
        self._next_look = min(pending, default=now) + self._max_wait
        return max(late, default=-np.inf)

    def state(self) -> list[Any]:
        return [[block.times.tolist(), block.table.tolist()] for block in self._waiting]

    def restore(self, state: list[Any]) -> None:
        for times, table in state:
            self._insert(np.array(times), np.array(table), np.nan)

"""Timestamps that jump: a resent message, a stray stamp, or a clock that was really set.

A resent sample repeats a time and its values, while a reset clock repeats the time alone. A stray stamp
stays alone, while a reset clock goes on from it.
"""

import bisect
import enum
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

_FIRST_KEPT = 32
_RUN_ON_FREE_TIMES = 3
_RUN_ON_TAKEN_TIMES = 16
_MAX_HELD = 1000
_LIVE_SECONDS = 30.0

STRAY_NOTICE = "A timestamp lay far ahead of the others. It is set aside unless more follow it."


class Row(NamedTuple):
    time: float
    digest: int
    values: list[float]


class Seen(enum.Enum):
    RESENT = "this time with these values"
    TAKEN = "this time with other values"
    FREE = "not this time"
    FORGOTTEN = "too long ago to tell"


def digests(table: np.ndarray) -> np.ndarray:
    """One integer per row of `table` (n, channels): the wrapping sum of its bit patterns."""
    return np.add.reduce(table.view(np.int64), axis=1)


def far(step: float) -> float:
    """The seconds beyond which a timestamp has no bearing on the one before it."""
    return max(3600.0, 1000 * step)


def jump_notice(seconds: float) -> str:
    direction = "back" if seconds < 0 else "ahead"
    return f"The timestamps jumped {direction} by {abs(seconds):.6g} s, and are followed from there."


def _beside(index: list[tuple[float, int]], key: tuple[float, int]) -> list[tuple[float, int]]:
    """The entries on either side of the place of `key`."""
    at = bisect.bisect_left(index, key)
    return index[max(at - 1, 0) : at + 1]


class RecentRows:
    """Times and digests of the newest samples, and of the first, where an uptime counter starts again."""

    def __init__(self, step: float, capacity: int) -> None:
        self._step = step
        self._times = np.empty(capacity)
        self._digests = np.empty(capacity, dtype=np.int64)
        self._written = 0
        self._index: list[tuple[float, int]] | None = None
        self.restart()

    @contextmanager
    def indexed(self) -> Iterator[None]:
        """Keeps a sorted copy, for many look-ups and `add`s. It is too large to keep for every plant."""
        times, row_digests = self._times[: self._written], self._digests[: self._written]
        self._index = sorted(zip(times.tolist(), row_digests.tolist(), strict=True))
        try:
            yield
        finally:
            self._index = None

    def restart(self) -> None:
        """Begin the life of another clock. The newest samples of the old one stay known."""
        self._first: dict[float, int] = {}
        self._total = 0

    def add(self, row: Row) -> None:
        at = self._written % len(self._times)
        if (index := self._index) is not None:
            if self._written >= len(self._times):
                del index[bisect.bisect_left(index, (self._times.item(at), self._digests.item(at)))]
            bisect.insort(index, (row.time, row.digest))
        self._times[at], self._digests[at] = row.time, row.digest
        if self._total < _FIRST_KEPT:
            self._first[row.time] = row.digest
        self._written += 1
        self._total += 1

    def extend(self, times: np.ndarray, row_digests: np.ndarray) -> None:
        if self._total < _FIRST_KEPT:
            for time, digest in zip(times.tolist(), row_digests.tolist(), strict=True):
                self.add(Row(time, digest, []))
            return
        self._total += len(times)
        while len(times):
            start = self._written % len(self._times)
            count = min(len(times), len(self._times) - start)  # up to the ring's end
            here = slice(start, start + count)
            self._times[here], self._digests[here] = times[:count], row_digests[:count]
            times, row_digests = times[count:], row_digests[count:]
            self._written += count

    def resent(self, row: Row) -> bool:
        if self._first.get(row.time) == row.digest:
            return True
        if self._index is not None:
            return (row.time, row.digest) in _beside(self._index, (row.time, row.digest))
        same_time = np.flatnonzero(self._times[: self._written] == row.time)
        return row.digest in self._digests[same_time].tolist()

    def recall(self, row: Row, newest: float) -> Seen:
        if self.resent(row):
            return Seen.RESENT
        times = self._times[: self._written]
        near = times if self._index is None else [time for time, _ in _beside(self._index, (row.time, 0))]
        distances = np.abs(np.concatenate([near, list(self._first)]) - row.time)
        if distances.min(initial=math.inf) < self._step / 2:
            return Seen.TAKEN
        if self._total <= len(times):
            return Seen.FREE
        oldest = times[self._written % len(times)] if len(times) else newest
        return Seen.FORGOTTEN if next(reversed(self._first), -math.inf) < row.time <= oldest else Seen.FREE

    def covers(self, row: Row, newest: float, leaps: bool) -> bool:
        """Whether a row after `newest` was taken before: surely, or, if it `leaps` ahead, presumably."""
        return self.recall(row, newest) in (Seen.RESENT, Seen.FORGOTTEN) if leaps else self.resent(row)

    def state(self) -> list[Any]:
        return [self._total, list(self._first), list(self._first.values())]

    def restore(self, state: list[Any], times: np.ndarray, row_digests: np.ndarray) -> None:
        """Take up `state`, with whatever newest samples the caller has kept."""
        self._total, self._first = state[0], dict(zip(state[1], state[2], strict=True))
        kept = self._written = min(len(times), len(self._times))
        self._times[:kept] = times[len(times) - kept :]
        self._digests[:kept] = row_digests[len(times) - kept :]
        # Dropped rows are not among the samples. If those reach back to the first row, none is forgotten.
        if self._first and state[1][0] in self._times[:kept]:
            self._total = min(self._total, kept)

    def restore_unknown(self, times: np.ndarray, row_digests: np.ndarray) -> None:
        """Like `restore`, when all that came before these samples is forgotten."""
        self.restore([len(times) + _FIRST_KEPT, [], []], times, row_digests)


class JumpGuard:
    """Holds back rows whose time has jumped, until those that follow bear them out."""

    def __init__(self, step: float, capacity: int) -> None:
        self.recent = RecentRows(step, capacity)
        self.held: list[Row] = []
        self._step = step
        self._taken = False
        self._forgotten_since: tuple[float, float] | None = None
        self._dropped = 0

    def is_backlog(self, seen: Seen, near_hole: bool) -> bool:
        """Whether an old row is for a time that has none, and is no part of a run over times that have."""
        return seen is not Seen.RESENT and (seen is Seen.FREE or near_hole) and not self._taken

    def doubt(self, row: Row, seen: Seen, newest: float, now: float) -> list[Row]:
        """Judge a row that does not continue from `newest`. Returns the run it confirms, or nothing."""
        if seen is Seen.FORGOTTEN and self._runs_live(row.time, now):
            self.dismiss()
            self.recent.restart()
            return [row]
        if seen is Seen.RESENT and self.held and self.held[0].time < newest:
            self.dismiss()
        if seen in (Seen.RESENT, Seen.FORGOTTEN) or any(row.time == held.time for held in self.held):
            self._dropped += 1
            return []
        if self.held and not 0 < row.time - self.held[-1].time <= far(self._step):
            self.dismiss()
        self.held.append(row)
        self._taken |= seen is Seen.TAKEN
        needed = _RUN_ON_TAKEN_TIMES if self._taken else _RUN_ON_FREE_TIMES
        lasted = row.time - self.held[0].time >= (needed - 1.5) * self._step
        if (len(self.held) >= needed and lasted) or len(self.held) >= _MAX_HELD:
            if self._taken:
                self.recent.restart()
            return self.release()
        return []

    def _runs_live(self, time: float, now: float) -> bool:
        """Whether old times have kept pace with our own clock for a while. A resend comes in a burst."""
        if self._forgotten_since is None:
            self._forgotten_since = (time, now)
        advanced, elapsed = time - self._forgotten_since[0], now - self._forgotten_since[1]
        if not elapsed >= max(_LIVE_SECONDS, 3 * self._step):
            return False
        self._forgotten_since = (time, now)
        return elapsed / 2 <= advanced <= elapsed * 2

    def retraced(self, time: float) -> bool:
        """Whether the held rows went over old times up to `time`, which hides that plant time has passed."""
        return len(self.held) > 1 and self.held[0].time + 1.5 * self._step < self.held[-1].time <= time

    def release(self) -> list[Row]:
        """Give up the held rows to the caller."""
        run, self.held, self._taken, self._forgotten_since = self.held, [], False, None
        return run

    def release_ahead(self, newest: float, until: float) -> list[Row]:
        """Give up the rows held for being ahead of `newest`, as far as time has got to `until`."""
        if not self.held or self.held[0].time <= newest:
            return []
        run = [row for row in self.held if row.time < until]
        del self.held[: len(run)]
        return run

    def dismiss(self) -> None:
        """Drop the held rows: the stream went on without them."""
        self._dropped += len(self.release())

    def take_dropped(self) -> int:
        """The number of rows dropped since the last call."""
        dropped, self._dropped = self._dropped, 0
        return dropped

    def state(self) -> list[Any]:
        return [self.recent.state(), [list(row) for row in self.held], self._taken]

    def restore(self, state: list[Any], times: np.ndarray, row_digests: np.ndarray) -> None:
        self.recent.restore(state[0], times, row_digests)
        self.held, self._taken = [Row(*row) for row in state[1]], state[2]

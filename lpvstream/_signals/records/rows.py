"""Channels as rows with times, and the rows among them that only repeat a time or a value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpvstream._errors import DataError
from lpvstream._signals.records import clock, spacing

_SPARSE = 0.3  # the share of empty cells from which a column may be a slower channel
_MOST_REPEATED = 0.25  # the share of rows that may repeat a time, unless the inputs step there
_WITHOUT_TIME = " If the rows are evenly spaced all the same, do without the time, as with --time none."


@dataclass(frozen=True)
class Record:
    """The rows are oldest first, but for clock resets."""

    channels: tuple[str, ...]
    table: np.ndarray  # (rows, channels), NaN where there is no good value
    seconds: np.ndarray  # empty without times
    rows: np.ndarray  # the number under which the user finds each row
    unlogged: np.ndarray | None = None  # marks the NaN that are no gap: the channel has other times
    has_unit: bool = False  # whether the table says what its times count
    wanted: np.ndarray | None = None  # marks the rows that --between and --exclude leave
    notes: tuple[str, ...] = ()  # what was left out or had to be interpreted
    source: str = "data"

    @property
    def times(self) -> np.ndarray | None:
        return self.seconds if len(self.seconds) else None

    def take(self, kept: np.ndarray) -> "Record":
        """The rows that `kept` marks."""
        if kept.all():
            return self
        unlogged = self.unlogged[kept] if self.unlogged is not None and self.unlogged[kept].any() else None
        table, seconds, rows = self.table[kept], self.seconds[kept], self.rows[kept]
        return replace(self, table=table, seconds=seconds, rows=rows, unlogged=unlogged)

    def noting(self, note: str) -> "Record":
        return replace(self, notes=(*self.notes, note))

    def name_rows(self, marked: np.ndarray) -> str:
        others = np.count_nonzero(marked) - 1
        return f"row {self.rows[marked.argmax()]}" + (f" and {others:,} more" if others else "")


def unlogged_cells(empty: np.ndarray) -> np.ndarray | None:
    """`empty` (rows, channels) if the channels are logged at different times, and None if cells were lost."""
    if len(empty) < 10 or not empty.any():
        return None
    alone = np.count_nonzero(~empty[:-1] & empty[1:], axis=0) > np.count_nonzero(~empty, axis=0) / 4
    return empty if (alone & (empty.mean(axis=0) >= _SPARSE)).any() else None


def with_distinct_times(record: Record, outputs: list[int]) -> tuple[Record, np.ndarray]:
    """Spread out the rows of coarse stamps. Other repeats must be few or mark events, and the last counts.

    Also returns the position of the row that counts for each given one.
    """
    own = slice(None) if record.unlogged is None else ~record.unlogged[:, outputs[0] if outputs else 0]
    repeats, table, kept = (
        np.diff(record.seconds[own]) == 0,
        record.table[own],
        np.ones(len(record.rows), bool),
    )
    moves = np.nan_to_num(np.abs(np.diff(table, axis=0)))
    telling = repeats[~repeats | moves.any(axis=1)]  # a mere copy of a row says nothing
    share, inputs = telling.sum() / max(len(telling), 1), np.delete(moves, outputs, axis=1)
    # Solvers and cyclers write a row before and after each step of an input.
    events = not share or (share <= 0.55 and (inputs[repeats].sum(axis=0) > 0.8 * inputs.sum(axis=0)).any())
    several = share > _MOST_REPEATED and _alternates(table[:, outputs], 1 / (1 - min(share, 0.999)))
    if not events and not several and (spread := _spread(record)):
        return spread, np.arange(len(kept))
    if not events and share > _MOST_REPEATED:
        cause = (
            "they seem to hold several records."
            if several
            else f"the timestamps are too coarse.{_WITHOUT_TIME}"
        )
        row = record.rows[own][np.argmax(repeats) + 1]
        raise DataError(f"row {row} has the time of the row before it, like {share:.0%} of the rows: {cause}")
    if record.unlogged is None and repeats.any():
        # A run that is logged from its step begins with what was before it.
        last, held = np.append(~repeats, True), np.nan_to_num(np.delete(table, outputs, axis=1))
        steps = (held != held[last][np.cumsum(last) - last]).any(axis=1)
        before = steps & (np.diff(record.seconds, prepend=np.inf) < 0)
        record = replace(
            record, seconds=record.seconds - before * (clock.typical_step(record.seconds) or 0.0)
        )
        if not (kept := last | before).all():
            record = record.noting(
                f"{record.name_rows(~kept)}: left out, as the next has the same time"
            ).take(kept)
    return (not share and _spread(record)) or record, np.cumsum(kept) - kept


def _spread(record: Record) -> Record | None:
    mostly_shared = record.unlogged is None or record.unlogged.mean() < _SPARSE / 3
    if not (mostly_shared and (mended := clock.unrounded(record.seconds))):
        return None
    note = f"the timestamps are rounded to {mended[1]:g} s, and the rows are taken as evenly spaced"
    return replace(record, seconds=mended[0]).noting(note)


def _alternates(outputs: np.ndarray, rows_per_time: float) -> bool:
    """Whether rows are much more like the row of the time before than like their neighbour."""
    lag = max(round(rows_per_time), 2)
    if len(outputs) < 10 * lag:
        return False
    near, far = (np.nan_to_num(np.abs(outputs[k:] - outputs[:-k])).mean(axis=0) for k in (1, lag))
    return bool((near > 1.2 * far).any())


def as_stored(record: Record, outputs: Sequence[int], step: float) -> tuple[Record, float] | None:
    """If the rows only repeat outputs that were stored more slowly: without the repeats, and the period."""
    unlogged, period = np.zeros(record.table.shape, bool), 0.0
    for channel in outputs:
        if (stored := spacing.stored_rows(record.table[:, channel])) is None:
            return None
        unlogged[:, channel] = np.isfinite(record.table[:, channel])
        unlogged[stored[0], channel] = False
        period = max(period, clock.shortened(stored[1] * step, step))
    note = f"the outputs change only every {period:.6g} s, and the rows between repeat them"
    return (replace(record, unlogged=unlogged).noting(note), period) if outputs else None

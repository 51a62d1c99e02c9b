"""From a table's columns to its channels as numbers with times, oldest first."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lpvstream._errors import LpvstreamError
from lpvstream._signals.records import clock, times
from lpvstream._signals.records.columns import Column
from lpvstream._signals.records.grouping import refuse_several
from lpvstream._signals.records.rows import Record, unlogged_cells
from lpvstream._signals.records.seconds import Clock, Timing, readings
from lpvstream._signals.records.stretches import wanted_rows


def from_columns(columns: Sequence[Column], channels: Sequence[Column], timing: Timing) -> Record:
    """`channels` are those of the `columns` that are asked for, as floats: NaN if empty, infinite if bad."""
    own = times.own_columns(columns, channels) if timing.used and timing.column is None else []
    if any(not column.data.equals(own[0].data) for column in set(own) - set(own[:1])):
        clocks = {column: next(readings(column, columns, timing)) for column in own}
        return merged(channels, [clocks[c] for c in own], timing, ["each channel has times of its own"])
    if len(set(map(len, channels))) > 1:
        lengths = ", ".join(f"{channel.name!r} has {len(channel)}" for channel in channels)
        raise LpvstreamError(f"the channels differ in length, so each needs times of its own: {lengths}.")
    if own and channels[0].clock is None:
        timing = replace(timing, column=own[0])
    time = times.find_clock(columns, channels, timing) if timing.used else None
    others = [column for column in columns if column not in channels and len(column) == len(channels[0])]
    table, rows = np.array([channel.data.to_numpy() for channel in channels]).T, channels[0].rows
    unlogged = unlogged_cells(np.isnan(table)) if time else None
    notes = _note_missing(channels, [None] * len(channels) if unlogged is None else list(unlogged.T))
    table[np.isinf(table)] = np.nan
    names = tuple(channel.name for channel in channels)
    if time is None:
        seconds = (timing.step[0] if timing.step else 1.0) * np.arange(len(rows))
        refuse_several(others, np.arange(len(rows)), seconds)
        wanted = wanted_rows(seconds, Clock(Column.of("", seconds), seconds, scale=(1.0, 0.0)), timing)
        seconds, notes = (seconds, [*notes, timing.step[1]]) if timing.step else (np.empty(0), notes)
        return Record(names, table, seconds, rows, None, True, wanted, tuple(notes))
    if time.fraction in channels:
        raise LpvstreamError(f"{time.notes[-1]}, and is no channel.")
    notes = [*time.notes, *notes, *_note_untimed(time, True)]
    kept = clock.oldest_first(time.seconds)
    heard = kept if unlogged is None else kept[~unlogged[kept, unlogged.sum(axis=0).argmin()]]
    notes += refuse_several(others, heard, time.seconds[heard])
    notes += ["the newest rows come first, and have been turned round"] * bool(kept[0] > kept[-1])
    seconds = time.seconds[kept]
    if time.local:
        (seconds,), changes = clock.without_summer_time([seconds])
        notes += changes
    by_channel = unlogged is not None and all((np.diff(seconds[~no]) >= 0).all() for no in unlogged[kept].T)
    if clock.is_shuffled(seconds) or (by_channel and (np.diff(seconds) < 0).any()):
        order = np.argsort(seconds, kind="stable")
        kept, seconds = kept[order], seconds[order]
        notes.append("the rows are not in the order of time, and have been sorted")
    if len(kept) < len(table) or (kept[1:] < kept[:-1]).any():
        table, rows, unlogged = table[kept], rows[kept], None if unlogged is None else unlogged[kept]
    wanted = wanted_rows(time.seconds[kept], time, timing)
    return Record(names, table, seconds, rows, unlogged, time.has_unit, wanted, tuple(notes))


def merged(channels: Sequence[Column], clocks: Sequence[Clock], timing: Timing, notes: list[str]) -> Record:
    """One row for each time at which any channel has a value, or more if a channel repeats that time."""
    notes += _note_missing(channels, [np.isnan(time.seconds) for time in clocks])
    for channel, time in zip(channels, clocks, strict=True):
        notes += [*time.notes, *_note_untimed(time, np.isfinite(channel.data.to_numpy()))]
    kept = [clock.oldest_first(time.seconds) for time in clocks]
    seconds = [time.seconds[rows] for time, rows in zip(clocks, kept, strict=True)]
    if all(time.local for time in clocks):
        seconds, changes = clock.without_summer_time(seconds)
        notes += changes
    # Complex numbers sort by their real part first: the time, and then how often it has come before.
    keys = [own + 1j * pd.Series(own).groupby(own).cumcount().to_numpy() for own in seconds]
    shared = np.unique(np.concatenate(keys))
    table = np.full((len(shared), len(channels)), np.nan)
    unlogged, rows, stamps = np.ones(table.shape, bool), np.zeros(len(shared), int), np.zeros(len(shared))
    for index, (channel, time, own) in enumerate(zip(channels, clocks, kept, strict=True)):
        places = np.searchsorted(shared, keys[index])
        table[places, index], unlogged[places, index] = channel.data.to_numpy()[own], False
        rows[places], stamps[places] = channel.rows[own], time.seconds[own]
    table[np.isinf(table)] = np.nan
    names, has_unit = tuple(channel.name for channel in channels), all(time.has_unit for time in clocks)
    wanted = wanted_rows(stamps, clocks[-1], timing)
    silent = unlogged if unlogged.any() else None
    return Record(names, table, shared.real, rows, silent, has_unit, wanted, tuple(notes))


def _note_missing(channels: Sequence[Column], unlogged: Sequence[np.ndarray | None]) -> list[str]:
    notes = []
    for channel, silent in zip(channels, unlogged, strict=True):
        missing = ~np.isfinite(channel.data.to_numpy())
        if missing.all():
            raise LpvstreamError(f"{channel.kind} {channel.name!r} has no values.")
        notes += _note(channel, missing if silent is None else missing & ~silent, "no value{}, so a gap")
    return notes


def _note_untimed(time: Clock, matters: np.ndarray | bool) -> list[str]:
    if np.isnan(time.seconds).all():
        raise LpvstreamError(f"no row has a time in column {time.source.name!r}.")
    return _note(time.source, np.isnan(time.seconds) & matters, "no time{}, left out")


def _note(column: Column, affected: np.ndarray, text: str) -> list[str]:
    more = int(np.count_nonzero(affected)) - 1
    others = f" (as in {more:,} more of {len(affected):,} rows)" if more else ""
    return [f"{column.place(int(affected.argmax()))}: {text.format(others)}"] if more >= 0 else []

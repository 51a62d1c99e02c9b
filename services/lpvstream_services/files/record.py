"""A file's channels as numbers with times, whatever its format and layout."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from lpvstream import LpvstreamError
from lpvstream._internal.records import clock, time_order, unlogged_cells
from lpvstream_services.files import formats, names, plants, settings, signs, stretches, tags, times
from lpvstream_services.files.columns import NO_TIME, Column, RawTable, Request
from lpvstream_services.files.numbers import read_numbers, shared_mark
from lpvstream_services.files.times import Clock


@dataclass(frozen=True)
class Record:
    table: np.ndarray  # (rows, channels), NaN where a value is missing
    times: np.ndarray | None  # seconds, oldest first but for clock resets
    rows: np.ndarray  # the number under which the user finds each row
    unlogged: np.ndarray | None = None  # marks the NaN that are no gap: the channel has other times
    has_unit: bool = False  # whether the file says what its times count
    path: Path = field(default_factory=Path)
    channels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # what was left out or had to be interpreted
    wanted: np.ndarray | None = None  # marks the rows that --between and --exclude leave


def read_record(
    path: Path,
    channels: Sequence[str],
    *,
    time: str | None = None,
    sheet: str | None = None,
    where: Sequence[tuple[str, str]] = (),
    between: Sequence[tuple[str, str]] = (),
    exclude: Sequence[tuple[str, str]] = (),
) -> Record:
    """Read `channels` and the time column, which `time` names or turns off with "none"."""
    request = Request(tuple(channels), time, sheet, tuple(where), tuple(between), tuple(exclude))
    try:
        with path.open("rb") as file:
            raw = formats.read_table(file, path.name, request)
        if not any(len(column.rows) for column in raw.columns):
            raise LpvstreamError("it names the columns but has no rows of data.")
        raw = plants.pick(raw, request)
        tagged = tags.find(raw, request)
        record = _from_tags(raw, tagged, request) if tagged else _from_columns(raw, request)
        if between or exclude:
            own = times.choose(replace(raw, notes=[]), [], request)
            seconds = np.arange(len(record.table)) if record.times is None else record.times
            wanted = stretches.wanted_rows(seconds, lambda text: times.locate(own, text), request)
            record = replace(record, wanted=wanted)
    except LpvstreamError as error:
        raise LpvstreamError(f"{path}: {error}") from None
    return replace(record, path=path, channels=request.channels, notes=tuple(dict.fromkeys(raw.notes)))


def _from_columns(raw: RawTable, request: Request) -> Record:
    positions, notes = names.select(raw.header, request)
    raw.notes[:0] = notes
    channels = [raw.columns[position] for position in positions]
    raw.mark = shared_mark([*channels, *filter(times.is_numeric, times.candidates(raw, channels)[:1])])
    values = [read_numbers(raw, channel) for channel in channels]
    own = times.own_columns(raw, channels, request)
    if own and not all(_same(column, own[0]) for column in own):
        raw.notes.append("each channel has times of its own")
        clocks = {column: times.read_clock(raw, column) for column in own}
        return _merged(raw, channels, values, [clocks[column] for column in own])
    if len(set(map(len, values))) > 1:
        lengths = ", ".join(f"{channel.name!r} has {len(channel.rows)}" for channel in channels)
        raise LpvstreamError(f"the channels differ in length, so each needs times of its own: {lengths}.")
    time = times.read_clock(raw, own[0]) if own else times.choose(raw, channels, request)
    others = [
        column for column in raw.columns if column not in channels and len(column.rows) == len(values[0])
    ]
    table = np.empty((len(values[0]), len(channels)), order="F")
    for index, channel in enumerate(channels):
        table[:, index], notes = signs.with_sign(channel, values.pop(0), others)
        raw.notes += notes
        channel.values = channel.cells = None  # or a long record would be in memory twice
    unlogged = unlogged_cells(np.isnan(table)) if time else None
    _note_missing(raw, channels, table.T, None if unlogged is None else unlogged.T)
    table[np.isinf(table)] = np.nan
    if time is None:
        plants.refuse_several(others, np.arange(len(table)), np.arange(len(table), dtype=float))
        return _untimed(raw, table, channels[0].rows, others, request)
    return _in_time_order(raw, Record(table, time.seconds, channels[0].rows, unlogged), time, others)


def _in_time_order(raw: RawTable, record: Record, time: Clock, others: list[Column]) -> Record:
    table, unlogged = record.table, record.unlogged
    _note_untimed(raw, time, np.isnan(time.seconds))
    heard = clock.oldest_first(time.seconds)
    heard = heard if unlogged is None else heard[~unlogged[heard, unlogged.sum(axis=0).argmin()]]
    raw.notes += plants.refuse_several(others, heard, time.seconds[heard])
    kept, seconds, notes = time_order(time.seconds, unlogged, local=time.local)
    raw.notes += notes
    if len(kept) < len(table) or (kept[1:] < kept[:-1]).any():
        table, unlogged = table[kept], None if unlogged is None else unlogged[kept]
    return _without_repeats(raw, Record(table, seconds, record.rows[kept], unlogged, time.has_unit))


def _same(column: Column, other: Column) -> bool:
    if column.values is not None and other.values is not None:
        return column is other or np.array_equal(column.values, other.values)
    return column is other or (
        column.cells is not None and other.cells is not None and column.cells.equals(other.cells)
    )


def _from_tags(raw: RawTable, tagged: tags.Tagged, request: Request) -> Record:
    raw.notes += tagged.notes
    used = np.sort(np.concatenate(tagged.rows))
    raw, places = raw.take(used), [np.searchsorted(used, rows) for rows in tagged.rows]
    parts = [raw.take(rows) for rows in places]
    channels = [
        tags.value_column(part, tagged.column, name)
        for part, name in zip(parts, request.channels, strict=True)
    ]
    raw.mark = shared_mark(channels)
    longest = max(parts, key=lambda part: len(part.columns[0].rows))
    chosen = times.choose(replace(longest, mark=raw.mark), [], request)
    if chosen is None:
        raise LpvstreamError("a table of tags needs a time column. Name it with --time.")
    time = times.read_clock(raw, raw.columns[longest.columns.index(chosen.source)])
    values, clocks = [], []
    for part, channel, rows in zip(parts, channels, places, strict=True):
        numbers = read_numbers(raw, channel)
        values.append(np.where(np.isfinite(numbers) & ~tags.bad_rows(part), numbers, np.inf))
        clocks.append(replace(time, source=time.source.take(rows), seconds=time.seconds[rows]))
        order = clock.oldest_first(clocks[-1].seconds)
        others = [
            column
            for column in part.columns
            if column.cells is not channel.cells or column.values is not channel.values
        ]
        raw.notes += plants.refuse_several(others, order, clocks[-1].seconds[order])
    return _merged(raw, channels, values, clocks)


def _merged(raw: RawTable, channels: list[Column], values: list[np.ndarray], clocks: list[Clock]) -> Record:
    """One row for each time at which any channel has a value, or more if a channel repeats that time."""
    _note_missing(raw, channels, values, [np.isnan(time.seconds) for time in clocks])
    for numbers, time in zip(values, clocks, strict=True):
        _note_untimed(raw, time, np.isnan(time.seconds) & np.isfinite(numbers))
    kept = [clock.oldest_first(time.seconds) for time in clocks]
    seconds = [time.seconds[rows] for time, rows in zip(clocks, kept, strict=True)]
    if all(time.local for time in clocks):
        seconds, notes = clock.without_summer_time(seconds)
        raw.notes += notes
    for index, own in enumerate(seconds):
        order = np.argsort(own, kind="stable")
        own, numbers = own[order], values[index][kept[index][order]]
        fresh = np.append(True, (np.diff(own) > 0) | (numbers[1:] != numbers[:-1]))
        kept[index], seconds[index] = kept[index][order][fresh], own[fresh]
    shared, places = _shared_times(seconds)
    table, rows = np.full((len(shared), len(channels)), np.nan), np.zeros(len(shared), int)
    unlogged = np.ones(table.shape, bool)
    for index, (channel, own) in enumerate(zip(channels, places, strict=True)):
        table[own, index], unlogged[own, index] = values[index][kept[index]], False
        rows[own] = channel.rows[kept[index]]
    table[np.isinf(table)] = np.nan
    return Record(
        table, shared, rows, unlogged if unlogged.any() else None, all(time.has_unit for time in clocks)
    )


def _shared_times(seconds: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each time as often as any channel has it, and where each channel's sorted times lie among them."""
    repeats = [np.arange(len(own)) - np.searchsorted(own, own) for own in seconds]
    moments, which = np.unique(np.concatenate(seconds), return_inverse=True)
    counts = np.zeros(len(moments), int)
    np.maximum.at(counts, which, np.concatenate(repeats) + 1)
    starts = np.cumsum(counts) - counts
    places = [
        starts[np.searchsorted(moments, own)] + later for own, later in zip(seconds, repeats, strict=True)
    ]
    return np.repeat(moments, counts), places


def _untimed(
    raw: RawTable, table: np.ndarray, rows: np.ndarray, others: list[Column], request: Request
) -> Record:
    if len(skips := np.flatnonzero(np.diff(rows) > 1)):
        raw.notes.append(
            f"row {rows[skips[0]] + 1} holds no sample, and with no time column it is not taken "
            "for a gap. To mark a gap, write NaN"
        )
    if request.time != NO_TIME and (stated := settings.stated_step(raw.settings)):
        raw.notes.append(f"the rows are {stated[0]:.6g} s apart, as {stated[1]!r} says")
        return Record(table, stated[0] * np.arange(len(table)), rows, has_unit=True)
    if request.time is None and others[:1] == raw.columns[:1] and times.rises_steadily(raw, others[0]):
        raw.notes.append(f"column {others[0].name!r} rises steadily. If it is the time, name it with --time")
    return Record(table, None, rows)


def _note_missing(
    raw: RawTable,
    channels: list[Column],
    values: Sequence[np.ndarray] | np.ndarray,
    unlogged: Sequence[np.ndarray] | np.ndarray | None,
) -> None:
    for index, (column, numbers) in enumerate(zip(channels, values, strict=True)):
        missing = ~np.isfinite(numbers)
        if missing.all():
            raise LpvstreamError(f"{column.kind} {column.name!r} has no values.")
        missing = missing if unlogged is None else missing & ~unlogged[index]
        if missing.any():
            raw.notes.append(f"{column.place(int(missing.argmax()))}: no value{_others(missing)}, so a gap")


def _note_untimed(raw: RawTable, time: Clock, untimed: np.ndarray) -> None:
    if np.isnan(time.seconds).all():
        raise LpvstreamError(f"column {time.source.name!r} has no values. Do without it: --time none.")
    if untimed.any():
        raw.notes.append(f"{time.source.place(int(untimed.argmax()))}: no time{_others(untimed)}, left out")


def _without_repeats(raw: RawTable, record: Record) -> Record:
    assert record.times is not None
    same_time = np.flatnonzero(record.times[1:] == record.times[:-1])
    earlier, later = record.table[same_time], record.table[same_time + 1]
    same = ((earlier == later) | (np.isnan(earlier) & np.isnan(later))).all(axis=1)
    # Under coarse stamps, a plant at rest repeats its rows too.
    if not same.any() or (not same.all() and clock.unrounded(record.times)):
        return record
    repeat = np.zeros(len(record.times), bool)
    repeat[same_time[same] + 1] = True
    raw.notes.append(f"row {record.rows[repeat.argmax()]} repeats the one before{_others(repeat)}, left out")
    unlogged = None if record.unlogged is None else record.unlogged[~repeat]
    return replace(
        record,
        table=record.table[~repeat],
        times=record.times[~repeat],
        rows=record.rows[~repeat],
        unlogged=unlogged,
    )


def _others(affected: np.ndarray) -> str:
    more = int(np.count_nonzero(affected)) - 1
    return f" (as in {more:,} more of {len(affected):,} rows)" if more else ""

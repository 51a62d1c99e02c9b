"""A file's channels as numbers with times, whatever its format and layout."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lpvstream import LpvstreamError
from lpvstream._internal import tables
from lpvstream._internal.records import Record
from lpvstream._internal.tables import Column, Timing, Undecided, listed
from lpvstream_services.files import formats, limits, names, settings, signs, tags
from lpvstream_services.files.request import NO_TIME, Request, Table


def read_record(path: Path, channels: Sequence[str], **flags: Any) -> Record:
    """`flags` are those of a `Request`."""
    request = Request(tuple(channels), **flags)
    try:
        with path.open("rb") as file:
            table = formats.read_table(file, path.name, request)
        if not any(map(len, table.columns)):
            raise LpvstreamError("it names the columns but has no rows of data.")
        limits.check(max(map(len, table.columns)), "rows")
        for name, value in request.where:
            table = _rows_where(table, name, value)
        tagged = tags.find(table, request)
        record = _from_tags(table, tagged, request) if tagged else _from_columns(table, request)
    except LpvstreamError as error:
        advice = f" Choose with {error.flag}" if isinstance(error, Undecided) else ""
        raise LpvstreamError(f"{path}: {error}{advice}") from None
    notes = tuple(dict.fromkeys([*table.notes, *record.notes]))
    return replace(record, source=str(path), channels=request.channels, notes=notes)


def _rows_where(table: Table, name: str, wanted: str) -> Table:
    column = table.columns[names.single_position(name, table.header)]
    if not len(column) or any(len(c) not in (0, len(column)) or c.clock is not None for c in table.columns):
        raise LpvstreamError(f"--where needs a table, and {name!r} is not a column of one.")
    labels, codes = column.labels()
    texts = pd.Series([wanted, *labels])
    for forms in (texts, texts.str.casefold(), pd.to_numeric(texts.str.replace(",", "."), errors="coerce")):
        if (chosen := (forms[1:] == forms[0]).to_numpy()).any():
            return table.take(np.flatnonzero(chosen[codes]))
    raise LpvstreamError(f"no row has {wanted!r} in column {column.name!r}. It holds: {listed(labels)}.")


def _timing(table: Table, request: Request) -> Timing:
    used, name = request.time != NO_TIME, request.time or ""
    # A name that several columns have is that of a time column per tag.
    named = used and name and table.header.count(name) < 2
    column = table.columns[names.single_position(name, table.header)] if named else None
    step = settings.stated_step(table.settings) if used else None
    return Timing(used, column, request.time_unit, request.date_order, request.between, request.exclude, step)


def _read_channels(table: Table, channels: list[Column]) -> None:
    """Turn their text into numbers, with the decimal mark that they and the time prove."""
    times = [c for c in tables.candidates(table.columns, channels)[:1] if not tables.is_dated(c)]
    mark = tables.shared_mark([*channels, *times]) or channels[0].mark
    for column in (*table.columns, *channels):
        column.mark = mark
    for channel in channels:
        unit = channel.unit
        channel.data = pd.Series(tables.read_numbers(channel), channel.data.index, copy=False)
        if channel.unit != unit:
            table.notes.append(f"{channel.name!r} is read as written, without its unit {channel.unit!r}")


def _from_columns(table: Table, request: Request) -> Record:
    positions, table.notes[:0] = names.select(table.header, request)
    channels = [table.columns[position] for position in positions]
    _read_channels(table, channels)
    others = [column for column in table.columns if column not in channels]
    for channel in channels:
        table.notes += signs.sign_current(channel, [c for c in others if len(c) == len(channel)])
    table.columns += [c.clock for c in channels[:1] if c.clock is not None and c.clock not in others]
    record = tables.from_columns(table.columns, channels, _timing(table, request))
    if record.times is not None:
        return record
    if (skips := np.diff(record.rows) > 1).any():
        row = record.rows[skips.argmax()] + 1
        record = record.noting(f"row {row} holds no sample, and is no gap. To mark one, write NaN")
    if request.time is None and (first := table.columns[0]) in others and _rises_steadily(first):
        record = record.noting(
            f"column {first.name!r} rises steadily. If it is the time, name it with --time"
        )
    return record


def _rises_steadily(column: Column) -> bool:
    """Whether it begins like a time that is not a mere count of rows."""
    steps = np.diff(pd.to_numeric([cell.replace(",", ".") for cell in column.first_cells], errors="coerce"))
    return len(steps) > 5 and bool(0 < steps[0] != 1 and np.ptp(steps) < steps[0] / 10)


def _from_tags(table: Table, tagged: tags.Tagged, request: Request) -> Record:
    """The tag with the most rows shows which column is the time, and how it is read."""
    used = np.sort(np.concatenate(tagged.rows))
    table, places = table.take(used), [np.searchsorted(used, rows) for rows in tagged.rows]
    parts = [table.take(rows) for rows in places]
    values = [tags.value_position(part, tagged.position) for part in parts]
    channels = [
        replace(part.columns[position], name=name, kind="tag")
        for part, position, name in zip(parts, values, request.channels, strict=True)
    ]
    longest = parts[np.argmax(list(map(len, places)))]
    _read_channels(longest, channels)
    timing = _timing(longest, request)
    chosen = tables.find_clock(longest.columns, [], timing) if timing.used else None
    if chosen is None:
        raise LpvstreamError("a table of tags needs a time column. Name it with --time.")
    column = replace(table.columns[longest.columns.index(chosen.source)], mark=chosen.source.mark)
    table.columns[longest.columns.index(chosen.source)] = column
    time = tables.read_alike(chosen, column, table.columns, timing)
    clocks, notes = [], [*tagged.notes, *chosen.notes]
    for part, position, channel, rows in zip(parts, values, channels, places, strict=True):
        channel.data = channel.data.where(channel.data.notna() & ~tags.bad_rows(part), np.inf)
        clocks.append(replace(time, source=time.source.take(rows), seconds=time.seconds[rows]))
        order = tables.oldest_first(clocks[-1].seconds)
        others = part.columns[:position] + part.columns[position + 1 :]
        notes += tables.refuse_several(others, order, clocks[-1].seconds[order])
    return tables.merged(channels, clocks, timing, notes)

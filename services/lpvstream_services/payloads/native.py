"""The `samples` payload: one row as a map, a map of columns, or a list of such maps."""

import contextlib
import functools
import math
import operator
from typing import Any

import numpy as np

from lpvstream._internal import suggestion
from lpvstream_services.payloads.decoding import MAX_ROWS, PayloadError, check_shape, quote, too_many
from lpvstream_services.payloads.values import TIME_KEYS, ticks_per_second, to_number, to_seconds

_ABSENT = object()


def read_rows(
    document: Any, channels: tuple[str, ...], unit: str | None
) -> tuple[np.ndarray | None, np.ndarray]:
    """Times in seconds (n,), or None if there are none, and values (n, channels)."""
    key = _time_key(document, channels, unit)
    plain = _read_plain_columns(document, key, channels, unit)
    if plain is not None:
        return plain
    check_shape(document)
    columns = _gather(document if isinstance(document, list) else [document], (key, *channels))
    for name in channels:
        if columns[name] and all(cell is _ABSENT for cell in columns[name]):
            first = document[0] if isinstance(document, list) else document
            keys = [other[:60] for other in first if isinstance(other, str) and other.isprintable()][:20]
            hint = f" {suggestion(name, keys)}" if keys else ""
            raise PayloadError(f"the payload has no channel {name!r}.{hint}")
    times = None
    if _ABSENT not in columns[key]:
        columns[key] = [to_seconds(stamp, unit) for stamp in columns[key]]
        times = np.array(columns[key])
    elif any(stamp is not _ABSENT for stamp in columns[key]):
        raise PayloadError("some rows of the payload have a time and some have none")
    return times, np.array([[_number(name, cell) for cell in columns[name]] for name in channels]).T


def read_together(
    documents: list[Any], channels: tuple[str, ...], unit: str | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows of several payloads that hold only times and channels, as numbers or columns. Or None."""
    time_key = _time_key(documents[0], channels, unit)
    keys = (time_key, *channels)
    if any(type(document) is not dict or len(document) != len(keys) for document in documents):
        return None
    try:
        columns = [[document[key] for document in documents] for key in keys]
        if type(columns[0][0]) is list:
            lengths = [list(map(list.__len__, column)) for column in columns]
            if 0 in lengths[0] or lengths.count(lengths[0]) < len(keys):
                return None
            columns = [functools.reduce(operator.iadd, column, []) for column in columns]
    except (KeyError, TypeError):
        return None
    return _read_plain_columns(dict(zip(keys, columns, strict=True)), time_key, channels, unit)


def _time_key(document: Any, channels: tuple[str, ...], unit: str | None) -> str:
    """`time`, or else another usual name under which the first row has a timestamp."""
    first = document[0] if isinstance(document, list) and document else document
    if not isinstance(first, dict) or "time" in first:
        return "time"
    keys = {key.lower(): key for key in first if isinstance(key, str) and key not in channels}
    column = first.get(channels[0])
    for key in (keys[name] for name in TIME_KEYS if name in keys):
        stamps = first[key] if isinstance(first[key], list) else [first[key]]
        if len(stamps) == (len(column) if isinstance(column, list) else 1):  # not one for a whole block
            with contextlib.suppress(PayloadError, IndexError):
                to_seconds(stamps[0], unit)
                return key
    return "time"


def _read_plain_columns(
    document: Any, time_key: str, channels: tuple[str, ...], unit: str | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The hot path: one map of numbers or of numeric columns. None for anything else."""
    if type(document) is not dict or "time" in channels:
        return None
    keys = (time_key, *channels)
    try:
        columns = np.array([document[key] for key in keys], dtype=float)
    except (KeyError, ValueError, TypeError, OverflowError):
        return None
    if columns.ndim == 1:
        columns = columns[:, None]
    if columns.ndim != 2 or not 0 < columns.shape[1] <= MAX_ROWS:
        return None
    if len(document) > len(keys):
        check_shape({key: value for key, value in document.items() if key not in keys})
    return timed_rows(columns, unit)


def timed_rows(columns: np.ndarray | None, unit: str | None) -> tuple[np.ndarray, np.ndarray] | None:
    """From [stamps; channels], unless the stamps need a closer look."""
    if columns is None:
        return None
    times = columns[0]
    ticks = ticks_per_second(times.item(0), unit)
    if not np.isfinite(times).all() or ticks != ticks_per_second(times.item(-1), unit):
        return None
    return (times if ticks == 1.0 else times / ticks), columns[1:].T


def _gather(maps: list[Any], keys: tuple[str, ...]) -> dict[str, list[Any]]:
    """The cells under each key over all `maps`, with `_ABSENT` where a map lacks the key."""
    columns: dict[str, list[Any]] = {key: [] for key in keys}
    for entry in maps:
        if not isinstance(entry, dict):
            raise PayloadError(f"expected a map of channel names to values, not {quote(entry)}")
        cells = {
            key: entry[key] if isinstance(entry[key], list) else [entry[key]] for key in keys if key in entry
        }
        lengths = {len(column) for column in cells.values()}
        if len(lengths) > 1:
            sizes = ", ".join(f"{key} has {len(column)}" for key, column in cells.items())
            raise PayloadError(f"the columns differ in length: {sizes}")
        n_rows = lengths.pop() if lengths else 1
        for key, column in columns.items():
            column.extend(cells.get(key) or [_ABSENT] * n_rows)
        if len(columns[keys[0]]) > MAX_ROWS:
            raise too_many(MAX_ROWS, "rows")
    return columns


def _number(channel: str, cell: object) -> float:
    number = math.nan if cell is _ABSENT else to_number(cell)
    if number is None:
        raise PayloadError(f"channel {channel!r} has {quote(cell)}, which is not a number")
    return number

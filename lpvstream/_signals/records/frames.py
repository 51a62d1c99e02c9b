"""Data frames and mappings of columns, read by name."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

import numpy as np

from lpvstream._errors import DataError, LpvstreamError, suggestion
from lpvstream._signals.arrays import as_columns, warn_caller
from lpvstream._signals.channels import Signals
from lpvstream._signals.records import clock, names
from lpvstream._signals.records.rows import Record, unlogged_cells
from lpvstream._signals.records.sampling import Sampled, differ, on_grid
from lpvstream._signals.records.spacing import SKIPPED


def read_frames(
    data: Any,
    signals: Signals,
    sample_time: float | None,
    *,
    outputs: bool = True,
    average_outputs: bool = True,
) -> list[Sampled]:
    """One record per frame, all at `sample_time` or else at the longest of their own.

    Without `outputs`, those need no column, and come back as zero.
    """
    frames = list(data) if isinstance(data, list | tuple) else [data]
    if not frames:
        raise LpvstreamError("data is an empty list.")
    records = [_read(frame, signals, sample_time, outputs, average_outputs) for frame in frames]
    longest = max((record.sample_time or 0.0 for record in records), default=0.0)
    for number, record in enumerate(records):
        if record.sample_time and differ(record.sample_time, longest):
            records[number] = record = _read(frames[number], signals, longest, outputs, average_outputs)
        if record.resampled:
            label = f"data[{number}]" if len(frames) > 1 else "data"
            warn_caller(f"{label} is {record.notes[-1]}.")
    return records


def as_arguments(signals: Signals, table: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """u, y, and the channels by name from which the scheduling is computed."""
    u, y, _ = signals.split(table)
    return u, y, dict(zip(signals.channels, table.T, strict=True))


def at_given_rows(record: Sampled, values: np.ndarray) -> np.ndarray:
    """`values` (samples, n) at the rows of the frame, and NaN for rows in a gap."""
    if record.positions is None:
        return values
    known = ~np.isnan(record.positions)
    positions = record.positions[known]
    before, after = values[np.floor(positions).astype(int)], values[np.ceil(positions).astype(int)]
    result = np.full((len(known), values.shape[1]), np.nan)
    with np.errstate(invalid="ignore"):
        between = before + (positions % 1)[:, None] * (after - before)
    result[known] = np.where((positions % 1 == 0)[:, None], before, between)
    return result


def refuse_both(*arrays: Any) -> None:
    if any(values is not None for values in arrays):
        raise LpvstreamError("Give either data, or u, y and p, but not both.")


def has_time_index(values: Any) -> bool:
    return getattr(getattr(getattr(values, "index", None), "dtype", None), "kind", "") in ("M", "m")


def _read(frame: Any, signals: Signals, step: float | None, outputs: bool, average: bool) -> Sampled:
    columns, index = _columns(frame), _index(frame)
    wanted = [name for name in signals.channels if outputs or name not in signals.outputs]
    measured = [name for name in signals.outputs if name in columns]
    table = _table(columns, wanted or measured[:1])
    if not outputs and len(measured) == len(signals.outputs) and unlogged_cells(np.isnan(table)) is not None:
        return _read(frame, signals, step, True, average)  # they show for how long an input holds
    unused = set(signals.outputs) - set(wanted or measured[:1])
    shown = index + [(name, values) for name, values in columns.items() if name not in unused]
    record = _record(shown, dict(zip(wanted or measured[:1], table.T, strict=True)))
    timed = record.times is not None
    sampled = _timed(record, len(table), signals, step, average) if timed else _numbered(table, index)
    if outputs:
        return sampled
    whole = np.zeros((len(sampled.table), len(signals.channels)))
    whole[:, [signals.channels.index(name) for name in wanted]] = sampled.table[:, : len(wanted)]
    return replace(sampled, table=whole)


def _record(columns: list[tuple[str, Any]], values: dict[str, np.ndarray]) -> Record:
    # These load pandas, which a caller with arrays does not wait for.
    from lpvstream._signals.records.columns import Column, Undecided
    from lpvstream._signals.records.record import from_columns
    from lpvstream._signals.records.seconds import Timing

    channels = {name: Column.of(name, column, 0) for name, column in values.items()}
    length, table = len(next(iter(values.values()))), []
    try:
        for name, column in columns:
            if name in channels:
                table.append(channels[name])
            elif getattr(column, "ndim", 1) == 1 and isinstance(column, Sized) and len(column) == length:
                table.append(Column.of(name, column, 0))
            elif names.time_rank(name) in range(names.LIKELY):
                raise LpvstreamError(f"{name!r} must have one time for each of the {length} rows.")
        return from_columns(table, list(channels.values()), Timing())
    except LpvstreamError as error:
        advice = f" {error.advice}." if isinstance(error, Undecided) else ""
        raise DataError(f"data: {error}{advice}") from None


def _numbered(table: np.ndarray, index: list[tuple[str, Any]]) -> Sampled:
    """With a gap wherever the index shows that rows were dropped."""
    counts = len(index) == 1 and index[0][1].dtype.kind in "iuf"
    steps = np.diff(np.asarray(index[0][1], float)) if counts else np.empty(0)
    if not len(steps) or not (steps > 0).all():
        return Sampled(table, None, None)
    breaks = steps >= SKIPPED * np.quantile(steps, 0.25, method="lower")
    positions = np.arange(len(table)) + np.append(0, np.cumsum(breaks))
    return Sampled(
        np.insert(table, np.flatnonzero(breaks) + 1, np.nan, axis=0), None, None, positions=positions
    )


def _timed(record: Record, length: int, signals: Signals, step: float | None, average: bool) -> Sampled:
    # Bare numbers that lie further apart than the sample time are likelier a count than too few samples.
    counts = not record.has_unit and (clock.typical_step(record.seconds) or 0) > (step or np.inf)
    sampled = on_grid(record, signals.outputs, step, resample=not counts, average_outputs=average)
    if step and sampled.sample_time and differ(sampled.sample_time, step):
        warn_caller(
            f"The time in data steps by {sampled.sample_time:.6g} and has no unit. "
            f"Its rows are taken as they are, {step:.6g} s apart."
        )
        sampled = replace(sampled, times=None, sample_time=step)
    own = np.arange(len(record.rows)) if sampled.positions is None else sampled.positions
    positions = np.full(length, np.nan)
    positions[record.rows] = own
    if record.unlogged is not None:  # with a time column per channel, a row is at the last channel's time
        positions[record.rows[~record.unlogged[:, -1]]] = own[~record.unlogged[:, -1]]
    return replace(sampled, positions=positions)


def _index(frame: Any) -> list[tuple[str, Any]]:
    """The levels of a pandas index, with their names."""
    index: Any = getattr(frame, "index", None)
    levels = [index.get_level_values(level) for level in range(getattr(index, "nlevels", 0))]
    return [(str(level.name or ""), level) for level in levels]


def _columns(frame: Any) -> dict[str, Any]:
    if isinstance(frame, Mapping):
        return {str(name): column for name, column in frame.items()}
    labels = frame.dtype.names if isinstance(frame, np.ndarray) else getattr(frame, "columns", None)
    if labels is None or not hasattr(frame, "__len__"):
        raise LpvstreamError(
            "data must be a pandas or Polars DataFrame, a mapping of columns, or a list of them, "
            f"not {type(frame).__name__}."
        )
    return {str(label): frame[label] for label in getattr(frame, "column_names", labels)}


def _table(columns: dict[str, Any], channels: Sequence[str]) -> np.ndarray:
    parts: list[np.ndarray] = []
    for name in channels:
        if name not in columns:
            raise LpvstreamError(f"data has no column {name!r}. {suggestion(name, columns)}")
        parts.append(as_columns(f"data[{name!r}]", columns[name], len(parts[0]) if parts else None, 1))
    if not parts or not len(parts[0]):
        raise LpvstreamError("data has no samples of the model's channels.")
    table = np.hstack(parts)
    table[~np.isfinite(table)] = np.nan
    return table

"""From a file's record to consecutive samples, on the library's time base."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lpvstream import DataError, LpvstreamError
from lpvstream._internal import Signals, records
from lpvstream._internal.records import Sampled, differ
from lpvstream_services.files.record import Record, read_record

__all__ = ["Sampled", "differ", "on_grid", "read_sampled"]


def read_sampled(path: Path, signals: Signals, sample_time: float | None = None) -> Sampled:
    """A file's samples, with the notes of both reading and sampling."""
    record = read_record(path, signals.channels)
    sampled = on_grid(record, signals.outputs, sample_time)
    return replace(sampled, notes=record.notes + sampled.notes)


def on_grid(
    record: Record,
    outputs: Sequence[str] | None = None,
    sample_time: float | None = None,
    *,
    resample: bool | None = None,
    average_outputs: bool = True,
) -> Sampled:
    """Uneven rows are resampled, to `sample_time` if it is given. Channels other than `outputs` are held.

    Evenly spaced rows go to `sample_time` only with `resample`. By default they do if the file says what its
    times count: bare numbers may count anything, and a given sample time is then what a row stands for.
    """
    if record.times is None:
        return records.cut(Sampled(record.table, None, None), record.wanted)
    timed = records.Timed(record.channels, record.times, record.table, record.rows, record.unlogged)
    positions = [record.channels.index(name) for name in outputs or record.channels]
    keep_even = not (record.has_unit if resample is None else resample)
    try:
        sampled = records.on_grid(
            timed, positions, sample_time, keep_even=keep_even, average_outputs=average_outputs
        )
    except DataError as error:
        advice = " If the rows are evenly spaced all the same, add --time none." * (
            "too coarse" in str(error)
        )
        raise LpvstreamError(f"{record.path}: {error}{advice}") from None
    return records.cut(sampled, record.wanted)

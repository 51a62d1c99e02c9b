"""Reading a record for a command, with its notes on standard error."""

import argparse
from pathlib import Path

from lpvstream._internal.records import Record, differ
from lpvstream_services import console

TO_RESAMPLE = ". They are taken as they are: to resample them, add --resample"
_READING_FLAGS = ("time", "time_unit", "date_order", "encoding", "sheet", "where", "between", "exclude")


def read(path: Path, channels: tuple[str, ...], arguments: argparse.Namespace) -> Record:
    from lpvstream_services.files.record import read_record

    flags = {flag: value for flag in _READING_FLAGS if (value := getattr(arguments, flag, None))}
    with console.stages(f"Reading {path.name}"):
        record = read_record(path, channels, **flags)
    show_notes(path, record.notes)
    return record


def show_notes(path: Path, notes: tuple[str, ...]) -> None:
    for note in notes:
        console.note(f"{path}: {note}")


def compare_sample_time(
    path: Path, found: float | None, expected: float, whose: str, advice: str = ""
) -> None:
    if found is not None and differ(found, expected):
        console.warn(
            f"{path}: its rows are {found:.6g} s apart, but {whose} sample time is {expected:.6g} s{advice}"
        )


def prepare_numerics() -> None:
    """Limit BLAS to one thread, which is faster for matrices of this size, and announce compilation."""
    import scipy.linalg  # noqa: F401  the limit reaches only the libraries that are loaded
    from threadpoolctl import threadpool_limits

    threadpool_limits(1, "blas")
    console.announce_compilation()

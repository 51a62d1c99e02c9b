"""What the commands that read a record have in common."""

import argparse
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lpvstream import LpvstreamError
from lpvstream._internal import suggestion

if TYPE_CHECKING:
    import numpy as np

    from lpvstream import Model
    from lpvstream._internal.records import Record, Sampled
    from lpvstream_services.config import Config
    from lpvstream_services.plant.spec import PlantSpec

FILE_HELP = "a record as it was exported: CSV, Excel, Parquet, MATLAB, NumPy, TDMS or MDF, also zipped"
TO_RESAMPLE = ". They are taken as they are: to resample them, add --resample"
WARMUP = 50  # measured samples that set the state before a free run


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the record")
    group.add_argument(
        "--time",
        metavar="NAME",
        help="the time column, or 'none' to do without (default: found by its name or its contents)",
    )
    group.add_argument(
        "--time-unit",
        choices=("ns", "us", "ms", "s", "min", "h", "days"),
        help="what a time column of numbers counts (default: as the file says, or seconds)",
    )
    group.add_argument(
        "--date-order",
        choices=("dmy", "mdy", "ymd"),
        help="of day, month and year (default: the one that gives consecutive days)",
    )
    group.add_argument(
        "--encoding",
        type=_encoding,
        metavar="NAME",
        help="a text file's code page, such as cp1251 or gbk (default: Unicode or Windows-1252)",
    )
    group.add_argument(
        "--sheet",
        metavar="NAME",
        help="a workbook's sheet or an archive's file (default: the one that fits)",
    )
    group.add_argument(
        "--where",
        type=_condition,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="only the rows with this value, such as turbine=A for one of several plants (repeatable)",
    )


def add_resample_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--resample",
        action=argparse.BooleanOptionalAction,
        help="whether evenly spaced rows are resampled to another sample time, or taken as they are "
        "(default: resampled if the file gives dates or a unit of time)",
    )
    for flag, verb in (("--between", "use only"), ("--exclude", "leave out")):
        parser.add_argument(
            flag,
            nargs=2,
            action="append",
            default=[],
            metavar=("START", "END"),
            help=f"{verb} this stretch, given in the file's own times (repeatable)",
        )


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"there is no code page {name!r}") from None
    return name


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = map(str.strip, text.partition("="))
    if not (column and equals):
        raise argparse.ArgumentTypeError(f"expected COLUMN=VALUE, such as turbine=A, not {text!r}")
    return column, value


def add_plant_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the service's TOML configuration")
    parser.add_argument("file", type=Path, metavar="FILE", help=FILE_HELP)
    parser.add_argument("--plant", metavar="NAME", help="whose record it is, if CONFIG has several plants")
    add_reading_options(parser)


def positive_number(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a positive number such as 0.5, not {text!r}")


def chosen_plant(loaded: "Config", arguments: argparse.Namespace) -> "PlantSpec":
    plants, name = loaded.plants, arguments.plant
    if name is None and len(plants) > 1:
        raise LpvstreamError(
            f"{arguments.config} has several plants. Add --plant with one of: {', '.join(plants)}."
        )
    if name is not None and name not in plants:
        raise LpvstreamError(f"{arguments.config} has no plant {name!r}. {suggestion(name, plants)}")
    return plants[name or next(iter(plants))]


def read_for_plant(arguments: argparse.Namespace) -> tuple["Config", "PlantSpec", "Record"]:
    """Evenly spaced rows keep their timestamps, since the pipeline aligns them. Others are resampled."""
    from lpvstream._internal.records import on_grid
    from lpvstream_services import config

    loaded = config.load(arguments.config)
    spec = chosen_plant(loaded, arguments)
    record = read(arguments.file, spec.channels, arguments)
    average = spec.options.feedthrough is not False
    sampled = on_grid(record, spec.signals.outputs, spec.sample_time, resample=False, average_outputs=average)
    compare_sample_time(arguments.file, sampled.sample_time, spec.sample_time, "the plant's")
    tell(arguments.file, sampled.notes)
    return loaded, spec, _as_rows(record, sampled)


def _as_rows(record: "Record", sampled: "Sampled") -> "Record":
    """The samples without the rows that stand for breaks in time, which the pipeline finds by itself."""
    import numpy as np

    if sampled.times is None:
        return record
    kept = np.arange(len(sampled.table))
    if sampled.resampled:
        kept = kept[np.isfinite(sampled.table).all(axis=1)]
    elif sampled.positions is not None:
        kept = np.unique(sampled.positions[np.isfinite(sampled.positions)]).astype(int)
    return replace(
        record, table=sampled.table[kept], seconds=sampled.times[kept], rows=kept + 1, unlogged=None
    )


def compare_sample_time(
    path: Path, found: float | None, expected: float, whose: str, advice: str = ""
) -> None:
    from lpvstream._internal.records import differ
    from lpvstream_services import console

    if found is not None and differ(found, expected):
        console.warn(
            f"{path}: its rows are {found:.6g} s apart, but {whose} sample time is {expected:.6g} s{advice}"
        )


def usual_warmup(model: "Model") -> int:
    """An input acts only after its dead time, so the state can be found no sooner."""
    from lpvstream._internal.models import longest_dead_time

    return WARMUP + longest_dead_time(model.structure)


def run_model(
    model: "Model", table: "np.ndarray", warmup: int
) -> tuple["np.ndarray", "np.ndarray", "np.ndarray"]:
    """The measured, the predicted and the simulated outputs."""
    from lpvstream._internal.records import as_arguments

    u, y, p = as_arguments(model.signals, table)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # each run would repeat them
        return y, model.simulate(u, p, y, len(y)), model.simulate(u, p, y, warmup)


def prepare_numerics() -> None:
    """Limit BLAS to one thread, which is faster for matrices of this size, and announce compilation."""
    import scipy.linalg  # noqa: F401  the limit reaches only the libraries that are loaded
    from threadpoolctl import threadpool_limits

    from lpvstream_services import console

    threadpool_limits(1, "blas")
    console.announce_compilation()


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    flags = ("time", "time_unit", "date_order", "encoding", "sheet", "where", "between", "exclude")
    return {flag: getattr(arguments, flag) for flag in flags if hasattr(arguments, flag)}


def read(path: Path, channels: tuple[str, ...], arguments: argparse.Namespace) -> "Record":
    from lpvstream_services import console
    from lpvstream_services.files.record import read_record

    with console.stages(f"Reading {path.name}"):
        record = read_record(path, channels, **reading_options(arguments))
    tell(path, record.notes)
    return record


def tell(path: Path, notes: tuple[str, ...]) -> None:
    from lpvstream_services import console

    for note in notes:
        console.note(f"{path}: {note}")

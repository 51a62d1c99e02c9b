"""The flags that several commands share."""

import argparse
import math
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from lpvstream import LpvstreamError
from lpvstream._internal import suggestion

FILE_HELP = "a record as it was exported: CSV, Excel, Parquet, MATLAB, NumPy, TDMS or MDF, also zipped"


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the service's TOML configuration")


def add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the record").add_argument
    add(
        "--time",
        metavar="NAME",
        help="the time column, or 'none' to do without (default: found by its name or its contents)",
    )
    add(
        "--time-unit",
        choices=("ns", "us", "ms", "s", "min", "h", "days"),
        help="what a time column of numbers counts (default: as the file says, or seconds)",
    )
    add(
        "--date-order",
        choices=("dmy", "mdy", "ymd"),
        help="of day, month and year (default: the one that gives consecutive days)",
    )
    add(
        "--encoding",
        type=_encoding,
        metavar="NAME",
        help="a text file's code page, such as cp1251 or gbk (default: Unicode or Windows-1252)",
    )
    add(
        "--sheet", metavar="NAME", help="a workbook's sheet or an archive's file (default: the one that fits)"
    )
    add(
        "--where",
        **pairs("COLUMN=VALUE", "turbine=A"),
        help="only the rows with this value, such as turbine=A for one of several plants (repeatable)",
    )


def add_sampling(parser: argparse.ArgumentParser) -> None:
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
            metavar=("START", "END"),
            help=f"{verb} this stretch, given in the file's own times (repeatable)",
        )


def pairs(form: str, example: str, convert: Callable[[str], Any] | None = None) -> dict[str, Any]:
    """The keywords of a repeatable flag NAME=VALUE. Unless the value is text, the name may hold a = too."""

    def parse(text: str) -> tuple[str, Any]:
        name, equals, value = map(str.strip, text.rpartition("=") if convert else text.partition("="))
        with suppress(ValueError):
            if name and equals:
                return name, (convert or str)(value)
        raise argparse.ArgumentTypeError(f"expected {form}, such as {example}, not {text!r}")

    return {"type": parse, "action": "append", "metavar": form}


def positive_number(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a positive number such as 0.5, not {text!r}")


def chosen(flag: str, name: str | None, names: Collection[str], kind: str) -> str:
    """The one that the flag names, which may be left out where there is only one."""
    if name is None and len(names) > 1:
        raise LpvstreamError(f"there are several {kind}s. Add {flag} with one of: {', '.join(names)}.")
    if name is not None and name not in names:
        raise LpvstreamError(f"there is no {kind} {name!r}. {suggestion(name, names)}")
    return name or next(iter(names))


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"there is no code page {name!r}") from None
    return name

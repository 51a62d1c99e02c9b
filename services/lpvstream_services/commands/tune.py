"""Give PI or PID settings for one path of a model, with their margins.

The settings follow the SIMC rule, for u = gain (e + integral of e / integral time + derivative time de/dt)
with e = setpoint - output. Margins in brackets are at the worse end of the model's bands. For a scheduled
model it prints a gain schedule over the range that the model was fitted on.

examples:
  lpvstream tune heater.json -u power -y temperature
  lpvstream tune heater.json --pid --speed 0.5 --csv > schedule.csv
"""

import argparse
import csv
import itertools
import sys
import warnings
from dataclasses import astuple, fields
from typing import TYPE_CHECKING

import numpy as np

import lpvstream
from lpvstream import DataError, LpvstreamError
from lpvstream._internal import suggestion
from lpvstream_services import console
from lpvstream_services.commands import _flags

if TYPE_CHECKING:
    from lpvstream import Model
    from lpvstream._internal.models import FrozenModel, Tuning

_MOST_ROWS = 1000

Point = dict[str, float]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file from `fit` or `history`")
    parser.add_argument("-u", "--input", metavar="NAME", help="the input to move, where there are several")
    parser.add_argument("-y", "--output", metavar="NAME", help="the output to hold, where there are several")
    parser.add_argument("--pid", action="store_true", help="with derivative action")
    parser.add_argument(
        "--speed", type=_flags.positive_number, default=1.0, metavar="FACTOR",
        help="2 aims at a loop twice as fast as usual, with smaller margins, and 0.5 at one half as fast",
    )  # fmt: skip
    parser.add_argument(
        "--points", type=int, default=5, metavar="N", help="of the schedule, along each signal"
    )
    parser.add_argument(
        "--at", **_flags.pairs("SIGNAL=VALUE", "flow=2.5", float), help="hold this signal of the schedule"
    )
    parser.add_argument("--csv", action="store_true", help="print CSV in place of the table")


def run(arguments: argparse.Namespace) -> None:
    model = lpvstream.Model.load(arguments.model)
    if not model.inputs:
        raise LpvstreamError("the model has no input for a controller to move.")
    source = _flags.chosen("-u", arguments.input, model.inputs, "input")
    output = _flags.chosen("-y", arguments.output, model.outputs, "output")
    rows: list[tuple[Point, Tuning | str]] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for point in _points(model, source, arguments.points, dict(arguments.at or ())):
            try:
                linear = _linear_at(model, point)
                rows.append(
                    (point, linear.tune(source, output, speed=arguments.speed, derivative=arguments.pid))
                )
            except LpvstreamError as error:
                rows.append((point, str(error)))
    if all(isinstance(found, str) for _, found in rows):
        raise DataError(f"no settings from {source} to {output}. {rows[len(rows) // 2][1]}")
    (_write_csv if arguments.csv else _show_table)(rows)
    _show_cautions(model, rows, [str(warning.message) for warning in caught])


def _scheduling_channels(model: "Model") -> list[str]:
    return list(dict.fromkeys(r.channel for e in model.signals.expressions for r in e.references))


def _points(model: "Model", source: str, count: int, held: Point) -> list[Point]:
    """A grid over the signals that set the operating point. Inputs that move no expression stay mid-range."""
    known, read = model.quality.get("signal_ranges", {}), _scheduling_channels(model)
    swept = [name for name in read if name not in model.outputs]
    steady = list(model.inputs) if model.signals.reads_own_channels else []
    swept += [source] if model.signals.self_scheduled else []
    ranges = {name: known.get(name) for name in (*swept, *steady)}
    if not steady and any(ends is None and name not in held for name, ends in ranges.items()):
        ranges = dict(zip(swept := list(model.scheduling), model.scheduling_range.tolist(), strict=True))
    for name in held.keys() - ranges.keys():
        raise LpvstreamError(f"--at: the schedule has no signal {name!r}. {suggestion(name, ranges)}".strip())
    free = {*swept} - held.keys()
    if count < 1 or count ** len(free) > _MOST_ROWS:
        raise LpvstreamError(
            f"a schedule has 1 to {_MOST_ROWS:,} rows. Change --points, or hold a signal with --at."
        )
    axes = {}
    for name, ends in ranges.items():
        if name in held:
            axes[name] = [held[name]]
        elif ends is None:
            raise LpvstreamError(f"the model does not give the range of {name!r}. Add --at {name}=VALUE.")
        else:
            axes[name] = (
                np.linspace(ends[0], ends[1], count).tolist()
                if name in free and count > 1
                else [sum(ends) / 2]
            )
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]


def _linear_at(model: "Model", point: Point) -> "FrozenModel":
    if model.signals.reads_own_channels:
        others = {name: value for name, value in point.items() if name not in model.inputs}
        return model.linearize({name: point[name] for name in model.inputs}, others)
    return model.at(point if point.keys() == {*_scheduling_channels(model)} else list(point.values()))


def _write_csv(rows: list[tuple[Point, "Tuning | str"]]) -> None:
    from lpvstream._internal.models import Tuning

    def as_text(name: str) -> str:  # a spreadsheet would take `-speed` for a formula
        return f"'{name}" if name[0] in "=+-@" else name

    writer, names = csv.writer(sys.stdout, lineterminator="\n"), [field.name for field in fields(Tuning)]
    writer.writerow([*map(as_text, rows[0][0]), *names])
    for point, found in rows:
        numbers = (*point.values(), *([None] * len(names) if isinstance(found, str) else astuple(found)))
        writer.writerow(["" if number is None else f"{number:.6g}" for number in numbers])


def _show_table(rows: list[tuple[Point, "Tuning | str"]]) -> None:
    def cells(found: "Tuning | str") -> list[str]:
        if isinstance(found, str):
            return ["declined"]
        banded = found.worst_gain_margin is not None
        return [
            *(f"{number:.4g}" for number in astuple(found)[:4]),
            f"{found.gain_margin:.3g}" + (f" ({found.worst_gain_margin:.3g})" if banded else ""),
            f"{found.phase_margin:.0f}°" + (f" ({found.worst_phase_margin:.0f}°)" if banded else ""),
        ]

    headings = [
        "Gain",
        "Integral\ntime, s",
        "Derivative\ntime, s",
        "Closed\nloop, s",
        "Gain\nmargin",
        "Phase\nmargin",
    ]
    lines = ([*(f"{value:.4g}" for value in point.values()), *cells(found)] for point, found in rows)
    console.stdout.print(console.table([*rows[0][0], *headings], lines))


def _show_cautions(model: "Model", rows: list[tuple[Point, "Tuning | str"]], cautions: list[str]) -> None:
    for text in dict.fromkeys(
        [*(f"Declined. {found}" for _, found in rows if isinstance(found, str)), *cautions]
    ):
        console.warn(text)
    if any(not isinstance(found, str) and found.worst_gain_margin is None for _, found in rows):
        console.warn("This model has no bands, so the margins do not allow for its errors.")
    if len(model.outputs) > 1:
        console.note("The margins hold while the plant's other loops are open.")

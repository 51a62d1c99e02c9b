"""Identify a model from recorded files.

Each file is one record of the same plant. Whatever you leave out is chosen from the data.

examples:
  lpvstream fit cell.csv -u current -y overpotential -p soc -p 1/soc -o model.json
  lpvstream fit run1.xlsx run2.xlsx -u u -y y -p 'y[-1]**2' --order 2 --report report.html
"""

import argparse
import functools
import os
from pathlib import Path
from typing import Any

import lpvstream
from lpvstream import LpvstreamError
from lpvstream._internal import CRITERIA, METHODS, OFFSETS, OPTION_NAMES, Options, Signals
from lpvstream._internal.records import Sampled, as_arguments, differ, on_grid
from lpvstream_services import compiling, console
from lpvstream_services.commands import _flags, _records


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE... [-u NAME]... -y NAME... [-p EXPRESSION]... [-o MODEL.json] [options]"
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help=_flags.FILE_HELP)

    add = parser.add_argument_group("signals (repeat a flag for each)").add_argument
    add("-u", dest="inputs", action="append", default=[], metavar="NAME", help="an input's column")
    add("-y", dest="outputs", action="append", required=True, metavar="NAME", help="an output's column")
    add(
        "-p",
        dest="scheduling",
        action="append",
        default=[],
        metavar="EXPRESSION",
        help="a scheduling expression: arithmetic on columns, such as 1/soc, 'sin(angle)' or 'y[-1]**2', "
        "with backticks around an awkward name. With none, the model is time-invariant",
    )

    add = parser.add_argument_group("results").add_argument
    add(
        "-o",
        dest="model",
        type=Path,
        metavar="MODEL.json",
        help="where to save the model; a name that ends in .mat exports it to MATLAB instead",
    )
    add(
        "--compact",
        action="store_true",
        help="save dead time as numbers and not as states "
        "(format lpvstream.model/2, which version 0.1 cannot read)",
    )
    add(
        "--report", type=Path, metavar="FILE.html", help="write plots of the model as one self-contained page"
    )

    _flags.add_sampling(parser)
    _flags.add_reading(parser)
    _add_estimator_options(parser)


def _add_estimator_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the estimator (default: chosen from the data)").add_argument
    add(
        "--sample-time",
        type=_flags.positive_number,
        metavar="SECONDS",
        help="the grid that the rows are resampled to (default: from the time column, and 1 without one)",
    )
    add("--method", metavar="NAME", help=f"the subspace method: {', '.join(METHODS)}")
    add("--order", type=int, metavar="N", help="the number of the plant's states, without dead time")
    add(
        "--gain",
        dest="gains",
        **_flags.pairs("OUTPUT:INPUT=0|+|-", "top:draw=0", str),
        help="what you know of a path: that there is none, such as top:draw=0, or the sign of its gain",
    )
    add("--integrating", action="append", metavar="OUTPUT", help="an output that integrates, such as a level")
    add(
        "--delay",
        dest="delays",
        **_flags.pairs("INPUT=SAMPLES", "valve=40", int),
        help="an input's dead time in samples, such as valve=40 (default: found from the data, up to 500)",
    )
    add(
        "--learn",
        action="store_true",
        default=None,
        help="learn scheduling functions of the inputs, the delayed outputs and the given expressions",
    )
    add(
        "--no-clean",
        dest="clean",
        action="store_false",
        default=None,
        help="take every finite sample as true, and leave none out",
    )
    add(
        "--certificate",
        choices=("attach", "require"),
        help="put a proof of stability in the model's quality, or also refuse a model that has none",
    )
    add("--order-criterion", choices=("aic", "bic"), help="what chooses the order")
    add("--past", type=int, metavar="N", help="the past window, in samples")
    add("--future", type=int, metavar="N", help="the future window, in samples")
    add("--degree", type=_degree, metavar="N|full", help="the most scheduling factors in one regressor")
    add("--constant", metavar="LETTERS", help="the matrices known not to vary, such as CD")
    add(
        "--depends",
        **_flags.pairs("MATRIX=EXPRESSION", "A=soc"),
        help="let a matrix vary with this expression only, such as A=soc; repeat it to add more",
    )
    add("--offsets", choices=OFFSETS, help="the trim values of the states and outputs")
    add(
        "--feedthrough",
        action=argparse.BooleanOptionalAction,
        help="whether D may differ from zero; say no where a controller acts within the sample",
    )
    add(
        "--refine",
        choices=(*CRITERIA, "none"),
        help="the error that refinement minimises; none keeps the subspace estimate",
    )
    add(
        "--forgetting",
        type=float,
        metavar="FACTOR",
        help="weigh older samples less, such as 0.9995 (default: no)",
    )


def run(arguments: argparse.Namespace) -> None:

    signals = Signals(arguments.inputs, arguments.outputs, arguments.scheduling)
    options = _options(arguments, signals)
    _check_destinations([path for path in (arguments.model, arguments.report) if path], arguments.files)
    records, sample_time = _read_samples(arguments, signals)

    _records.prepare_numerics()
    from lpvstream_services.commands._model_summary import show_model

    u, y, p = map(list, zip(*(as_arguments(signals, record.table) for record in records), strict=True))
    with compiling.helped_with("runs"), console.stages("Identifying") as begin:
        model = lpvstream.identify(
            u,
            y,
            p,
            inputs=signals.inputs,
            outputs=signals.outputs,
            scheduling=signals.scheduling,
            sample_time=sample_time or 1.0,
            progress=begin,
            **options,
        )

    if arguments.model:
        model.save(arguments.model, compact=arguments.compact)
    if arguments.report:
        from lpvstream_services.dashboard.report import write_report

        write_report(arguments.report, model, records, timed=sample_time is not None)
    show_model(model)
    console.note(
        f"Saved as {arguments.model}." if arguments.model else "Not saved: add -o model.json for that."
    )


def _degree(text: str) -> int | str:
    return int(text) if text.isdecimal() else text  # Options refuses any text but "full"


def _options(arguments: argparse.Namespace, signals: Signals) -> dict[str, Any]:
    """The options of `identify`, checked before any file is read."""
    options = {name: value for name in OPTION_NAMES if (value := getattr(arguments, name, None)) is not None}
    if arguments.refine == "none":
        options["refine"] = False
    if arguments.delays:
        options["delays"] = dict(arguments.delays)
    if arguments.gains:
        # A name may itself hold a colon, as historians' tags do.
        paths = {f"{y}:{u}": (y, u) for y in signals.outputs for u in signals.inputs}
        options["gains"] = {}
        for path, known in arguments.gains:
            if path not in paths:
                raise LpvstreamError(f"--gain names {path!r}, and the paths are {', '.join(paths)}.")
            options["gains"].setdefault(paths[path][0], {})[paths[path][1]] = known
    if arguments.depends:
        options["depends"] = {}
        for matrix, expression in arguments.depends:
            options["depends"].setdefault(matrix, []).append(expression)
    signals.check(Options.from_mapping(options))
    return options


def _check_destinations(destinations: list[Path], sources: list[Path]) -> None:
    """Before the work, so that a mistyped path costs neither the result nor a record."""
    taken = [path.resolve() for path in sources]
    for path in destinations:
        if path.resolve() in taken:
            raise LpvstreamError(f"{path} is named twice, and would be overwritten. Choose another name.")
        if path.is_dir():
            raise LpvstreamError(f"{path} is a folder. Name a file to write.")
        if not path.parent.is_dir():
            raise LpvstreamError(f"Cannot write {path}: there is no folder {path.parent}.")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise LpvstreamError(f"Cannot write {path}: permission denied.")
        taken.append(path.resolve())


def _read_samples(arguments: argparse.Namespace, signals: Signals) -> tuple[list[Sampled], float | None]:
    """The files at one sample time: the given one, or else the longest of their own, or else None."""

    paths, given = arguments.files, arguments.sample_time
    sample = functools.partial(
        on_grid, outputs=signals.outputs, average_outputs=arguments.feedthrough is not False
    )
    read = [_records.read(path, signals.channels, arguments) for path in paths]
    records = [sample(record, sample_time=given, resample=arguments.resample) for record in read]
    steps = [
        (record.sample_time, path) for record, path in zip(records, paths, strict=True) if record.sample_time
    ]
    if steps and differ(min(steps)[0], max(steps)[0]):
        cause = "The sample times differ: {:.6g} s in {}, {:.6g} s in {}.".format(*min(steps), *max(steps))
        if arguments.resample is False:
            raise LpvstreamError(cause)
        steps = [(given or max(steps)[0], paths[0])]
        console.note(f"{cause} All are taken to {steps[0][0]:.6g} s.")
        records = [sample(record, sample_time=steps[0][0], resample=True) for record in read]
    for path, record in zip(paths, records, strict=True):
        _records.show_notes(path, record.notes)
    if not steps:
        if given is None:
            console.note("With no time column, the sample time is 1 s. Set it with --sample-time or --time.")
        return records, given
    step, path = steps[0]
    if given is None and any(record.resampled for record in records):
        console.note("To resample to another grid, add --sample-time.")
    _records.compare_sample_time(path, step, given or step, "the given", _records.TO_RESAMPLE)
    return records, given or step

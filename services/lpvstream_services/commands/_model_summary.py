"""What `fit` prints of its model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from rich.table import Table

from lpvstream import Model
from lpvstream_services.console import count, magnitude, percent, stdout, table, warn

_LABELS_WIDTH, _PATH_WIDTH = 16, 30
_POINTS = 24
_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-~^"


def show_model(model: Model) -> None:
    facts, quality = Table.grid(padding=(0, 2)), model.quality
    facts.add_column(style="bold")
    facts.add_column(overflow="fold")
    for label, text in _facts(model):
        facts.add_row(label, text)
    stdout.print(facts, "")
    if curves := list(_curves(model)):
        stdout.print(table(["Function", "Shape", "Over"], curves), "")
    columns: dict[str, Iterable[str]] = {
        "Output": model.outputs,
        "Free-run fit": map(percent, quality["simulation_fit"]),
        "RMSE": map(magnitude, quality["simulation_rmse"]),
        "One-step fit": map(percent, quality["prediction_fit"]),
    }
    if model.scheduling:
        columns["LTI free-run fit"] = map(percent, quality["lti_simulation_fit"])
    stdout.print(table(list(columns), zip(*columns.values(), strict=True)))
    _show_paths(model)
    for warning in quality["warnings"]:
        warn(warning)


def _facts(model: Model) -> Iterator[tuple[str, str]]:
    structure, quality = model.structure, model.quality
    chosen = [f"{key} {structure[key]}" for key in ("past", "future", "degree") if key in structure]
    yield "Model", ", ".join([model.method, f"order {structure['plant_order']}", *chosen])
    if disturbances := structure["disturbance_states"]:
        yield "Disturbance", f"{count(disturbances, 'state')} of its own, which the inputs do not drive"
    yield "Inputs", ", ".join(model.inputs) or "none"
    yield "Sample time", f"{model.sample_time:.6g} s"
    for text, (low, high) in zip(model.scheduling, model.scheduling_range, strict=True):
        matrices = [name for name, texts in structure["varying"].items() if text in texts]
        where = ", ".join(matrices) or ("the offsets" if structure["offsets"] == "varying" else "no matrix")
        yield "Scheduling", f"{text} from {low:.4g} to {high:.4g}, in {where}"
    yield "Offsets", structure["offsets"]
    unsettled = (
        "an integrator" if quality["frozen_radius"] < 1 + 1e-9 else "unstable at some operating points"
    )
    yield "Frozen poles", "stable" if quality["frozen_stable"] else unsettled
    yield "Samples", f"{quality['samples']:,}, of which {quality['held_out']:,} held out for these fits"
    if not quality["blind"]:
        yield "", "The structure was chosen on all of them, so try another record with `evaluate`."


def _show_paths(model: Model) -> None:
    """A row for each output and a column for each input, in as many tables as the width asks."""
    rows = model.quality["paths"]
    if not any(path["grade"] for row in rows for path in row):
        return
    where = " at the mean scheduling" if model.scheduling else ""
    stdout.print(f"\nPaths{where}, with 95 % bands")
    across = max((stdout.width - max(map(len, model.outputs)) - _LABELS_WIDTH) // _PATH_WIDTH, 1)
    for first in range(0, len(model.inputs), across):
        shown = slice(first, first + across)
        lines = (
            (output, "Gain\nTime constant\nDead time\nGrade", *map(_path, row[shown]))
            for output, row in zip(model.outputs, rows, strict=True)
        )
        stdout.print(table(["To", "From", *model.inputs[shown]], lines))
    for advice in (path["next_test"] for row in rows for path in row if "next_test" in path):
        stdout.print(advice, soft_wrap=True)


def _path(path: Mapping[str, Any]) -> str:
    if path["grade"] == "absent":
        return "0\n\n\nabsent"
    low, _, high = path["gain"] or (None,) * 3
    has_sign = low is not None and high is not None and low * high > 0
    gain = _figure(path["gain"], " per s" if path["integrating"] else "")
    times = (_figure(path[key], " s") for key in ("time_constant", "dead_time"))
    return "\n".join([gain, *times, path["grade"] + ("" if has_sign else ", gain may be zero")])


def _figure(band: Sequence[float | None] | None, unit: str) -> str:
    if band is None:
        return "none"
    low, value, high = ("no limit" if end is None else f"{end:.4g}" for end in band)
    return f"{value}{unit} ({low} to {high})"


def _curves(model: Model) -> Iterator[tuple[str, str, str]]:
    """Each function as a curve of text, over the signal that moves it most. Others stay mid-range."""
    ranges, bars = model.quality["signal_ranges"], _ASCII_BARS if stdout.options.ascii_only else _BARS
    for expression in model.signals.expressions:
        channels = dict.fromkeys(reference.channel for reference in expression.references)
        if len(expression.postfix) == 1 or not all(channel in ranges for channel in channels):
            continue
        sweeps = {}
        for swept in channels:
            steady = {name: np.full(_POINTS, np.mean(ranges[name])) for name in channels}
            steady[swept] = np.linspace(ranges[swept][0], ranges[swept][1], _POINTS)
            columns = {reference: steady[reference.channel] for reference in expression.references}
            with np.errstate(all="ignore"):
                values = expression.evaluate(columns.__getitem__)
            if np.isfinite(values).all() and np.ptp(values):
                sweeps[swept] = values
        if sweeps:
            name, values = max(sweeps.items(), key=lambda sweep: np.ptp(sweep[1]))
            levels = np.rint((values - values.min()) / np.ptp(values) * (len(bars) - 1)).astype(int)
            low, high = ranges[name]
            yield expression.text, "".join(bars[k] for k in levels), f"{name}, {low:.4g} to {high:.4g}"

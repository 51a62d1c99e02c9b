"""What the commands show: results on standard output, progress and notes on standard error.

Markup is off everywhere, since a channel named `y[-1]` or `flow [red]` is text.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table


class _PlainConsole(Console):
    def __init__(self, *, stderr: bool) -> None:
        super().__init__(stderr=stderr, markup=False, emoji=False, highlight=False)

    def on_broken_pipe(self) -> None:
        self.quiet = True
        raise BrokenPipeError  # for cli.main, which ends every command alike


_LABELS_WIDTH, _PATH_WIDTH = 16, 30

stdout = _PlainConsole(stderr=False)
stderr = _PlainConsole(stderr=True)


def note(text: str) -> None:
    stderr.print(text, style="dim", soft_wrap=True)


def warn(text: str) -> None:
    stderr.print(f"warning: {text}", style="yellow", soft_wrap=True)


@contextmanager
def progress_bar(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield `advance(amount)`. The bar shows on a terminal only."""
    columns = (progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeRemainingColumn())
    with _display(*columns) as display:
        yield functools.partial(display.advance, display.add_task(description, total=total))


@contextmanager
def stages(description: str) -> Iterator[Callable[[str], None]]:
    """Yield `begin(stage)` for work of unknown length. It shows on a terminal only."""
    with _display(progress.BarColumn(), progress.TimeElapsedColumn()) as display:
        task = display.add_task(description, total=None)
        yield lambda stage: display.update(task, description=f"{description}: {stage}")


def _display(*columns: progress.ProgressColumn) -> progress.Progress:
    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        *columns,
        console=stderr,
        transient=True,
        redirect_stdout=False,  # results must stay on standard output
        disable=not stderr.is_terminal,
    )


@functools.cache
def announce_compilation() -> None:
    """From now on, say so the first time that Numba compiles a kernel and does not load it."""
    from numba.core import event

    class Announcer(event.Listener):
        announced = False

        def on_start(self, started: Any) -> None:
            if not self.announced and started.data["dispatcher"].py_func.__module__.startswith("lpvstream"):
                self.announced = True
                note("Compiling the numerical kernels. They are kept, so the next start is quick.")

        def on_end(self, _ended: Any) -> None:
            pass

    event.register("numba:compile", Announcer())


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Names in the first column, figures in the others."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, heading in enumerate(headings):
        result.add_column(heading, justify="right" if index else "left", overflow="fold")
    for row in rows:
        result.add_row(*row)
    return result


def percent(fit: float | None) -> str:
    return f"{fit:.2f} %" if fit is not None and math.isfinite(fit) else "diverges"


def magnitude(value: float | None) -> str:
    return f"{value:.4g}" if value is not None and math.isfinite(value) else "diverges"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def show_model(snapshot: Mapping[str, Any], curves: Sequence[Sequence[str]] = ()) -> None:
    """Print what was identified and how good it is. curves: rows that picture its scheduling functions."""
    facts = Table.grid(padding=(0, 2))
    facts.add_column(style="bold")
    facts.add_column(overflow="fold")
    for label, text in _facts(snapshot):
        facts.add_row(label, text)
    stdout.print(facts)
    if curves:
        stdout.print()
        stdout.print(table(["Function", "Shape", "Over"], curves))

    quality = snapshot["quality"]
    columns = {
        "Free-run fit": ("simulation_fit", percent),
        "RMSE": ("simulation_rmse", magnitude),
        "One-step fit": ("prediction_fit", percent),
    }
    if snapshot["scheduling"]:
        columns["LTI free-run fit"] = ("lti_simulation_fit", percent)
    shown = {
        heading: [spell(value) for value in quality[key]]
        for heading, (key, spell) in columns.items()
        if quality.get(key)
    }
    if shown:
        stdout.print()
        stdout.print(table(["Output", *shown], zip(snapshot["outputs"], *shown.values(), strict=True)))
    _show_paths(snapshot)
    for warning in quality.get("warnings", ()):
        warn(warning)


def _show_paths(snapshot: Mapping[str, Any]) -> None:
    """A row for each output and a column for each input, in as many tables as the width asks."""
    rows, inputs = snapshot["quality"].get("paths", ()), snapshot["inputs"]
    if not any(path["grade"] for row in rows for path in row):
        return
    where = " at the mean scheduling" if snapshot["scheduling"] else ""
    stdout.print(f"\nPaths{where}, with 95 % bands")
    across = max((stdout.width - max(map(len, snapshot["outputs"])) - _LABELS_WIDTH) // _PATH_WIDTH, 1)
    for first in range(0, len(inputs), across):
        shown = slice(first, first + across)
        lines = (
            (output, "Gain\nTime constant\nDead time\nGrade", *map(_path, row[shown]))
            for output, row in zip(snapshot["outputs"], rows, strict=True)
        )
        stdout.print(table(["To", "From", *inputs[shown]], lines))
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


def _facts(snapshot: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    structure, quality = snapshot.get("structure", {}), snapshot["quality"]
    chosen = [f"{key} {structure[key]}" for key in ("past", "future", "degree") if key in structure]
    order = structure.get("plant_order", structure.get("order", len(snapshot["A"][0])))
    yield "Model", ", ".join([snapshot["method"], f"order {order}", *chosen])
    if disturbances := structure.get("disturbance_states"):
        yield "Disturbance", f"{count(disturbances, 'state')} of its own, which the inputs do not drive"
    yield "Inputs", ", ".join(snapshot["inputs"]) or "none"
    yield "Sample time", f"{snapshot['sample_time']:.6g} s"
    for text, (low, high) in zip(snapshot["scheduling"], snapshot["scheduling_range"], strict=True):
        matrices = [name for name, texts in structure.get("varying", {}).items() if text in texts]
        yield "Scheduling", f"{text} from {low:.4g} to {high:.4g}, in {', '.join(matrices) or 'no matrix'}"
    if "offsets" in structure:
        yield "Offsets", structure["offsets"]
    if (radius := quality.get("frozen_radius")) is not None:
        unsettled = "an integrator" if radius < 1 + 1e-9 else "unstable at some operating points"
        yield "Frozen poles", "stable" if quality["frozen_stable"] else unsettled
    if "samples" in quality:
        yield "Samples", f"{quality['samples']:,}, of which {quality['held_out']:,} held out for these fits"
    if not quality.get("blind", True):
        yield "", "The structure was chosen on all of them, so try another record with `evaluate`."

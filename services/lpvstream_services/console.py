"""What the commands show: results on standard output, progress and notes on standard error.

Markup is off everywhere, since a channel named `y[-1]` or `flow [red]` is text.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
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

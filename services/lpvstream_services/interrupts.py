"""The event loop and the signals, alike on every platform."""

import asyncio
import contextlib
import signal
from collections.abc import Callable, Coroutine, Iterator
from typing import Any, TypeVar

_T = TypeVar("_T")

_FROM_A_TERMINAL = ("SIGINT", "SIGHUP", "SIGBREAK")


def run_loop(main: Coroutine[Any, Any, _T]) -> _T:
    """As `asyncio.run`. Windows' default loop cannot watch the MQTT client's socket."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)


def on_signals(action: Callable[[], object], *names: str) -> None:
    """Call `action` on each of these signals that the platform has. For the main thread."""
    for number in _known(names):
        signal.signal(number, lambda *_: action())


def stop_on_signals(*others: str) -> asyncio.Event:
    """An event that Ctrl-C, SIGTERM and Windows' Ctrl-Break set. Call it inside the event loop."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    on_signals(
        lambda: loop.is_closed() or loop.call_soon_threadsafe(stop.set),
        "SIGINT",
        "SIGTERM",
        "SIGBREAK",
        *others,
    )
    return stop


def ignore_interrupts() -> None:
    """For a child. A terminal signals the whole group, but the parent must stop it, last and in order."""
    for number in _known(_FROM_A_TERMINAL):
        signal.signal(number, signal.SIG_IGN)


@contextlib.contextmanager
def children_ignore_interrupts() -> Iterator[None]:
    """Where signals can be blocked, that covers a child started in this block until it ignores them."""
    with contextlib.ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            before = signal.pthread_sigmask(signal.SIG_BLOCK, _known(_FROM_A_TERMINAL))
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _known(names: tuple[str, ...]) -> list[signal.Signals]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]

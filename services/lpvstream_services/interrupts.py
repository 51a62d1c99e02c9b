"""Stopping in good order on Ctrl-C or SIGTERM."""

import asyncio
import contextlib
import signal
from collections.abc import Iterator


def stop_on_signals() -> asyncio.Event:
    """An event that SIGINT and SIGTERM set. Call it inside the main thread's event loop."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


@contextlib.contextmanager
def children_ignore_interrupts() -> Iterator[None]:
    """Processes started in this block never see SIGINT.

    A terminal sends it to the whole group, but the parent must stop its children, last and in order.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)

"""Keeping Ctrl-C away from child processes."""

import contextlib
import signal
from collections.abc import Iterator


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

"""The rows that --between and --exclude ask for."""

from collections.abc import Callable

import numpy as np

from lpvstream import LpvstreamError
from lpvstream_services.files.columns import Request


def wanted_rows(seconds: np.ndarray, locate: Callable[[str], float], request: Request) -> np.ndarray | None:
    """Marks the rows to use, or is None for all. `locate` reads a time as the file writes it."""
    if not (request.between or request.exclude):
        return None

    def within(start: str, end: str) -> np.ndarray:
        low, high = locate(start), locate(end)
        if high < low:
            raise LpvstreamError(f"the stretch from {start} to {end} ends before it starts.")
        if not (inside := (low <= seconds) & (seconds <= high)).any():
            raise LpvstreamError(f"no row lies between {start} and {end}. Give times as the file has them.")
        return inside

    wanted = np.full(len(seconds), not request.between)
    for stretch in request.between:
        wanted |= within(*stretch)
    for stretch in request.exclude:
        wanted &= ~within(*stretch)
    if not wanted.any():
        raise LpvstreamError("--between and --exclude leave no row.")
    return wanted

"""The rows that --between and --exclude ask for."""

import numpy as np

from lpvstream._errors import LpvstreamError
from lpvstream._signals.records.columns import Column
from lpvstream._signals.records.dates import DAY, looks_like_time, read_dates
from lpvstream._signals.records.numbers import read_numbers
from lpvstream._signals.records.seconds import Clock, Timing, in_seconds


def wanted_rows(seconds: np.ndarray, clock: Clock, timing: Timing) -> np.ndarray | None:
    """Marks the rows to use, or is None for all. `seconds` are the rows' times as `clock` has read them."""
    if not (timing.between or timing.exclude):
        return None
    slack = 4 * np.spacing(np.abs(seconds).max())

    def within(start: str, end: str) -> np.ndarray:
        low, high = (_locate(text, clock, seconds.min(), seconds.max()) for text in (start, end))
        if high < low:
            raise LpvstreamError(f"the stretch from {start} to {end} ends before it starts.")
        if not (inside := (low - slack <= seconds) & (seconds <= high + slack)).any():
            first, last = clock.source.data[np.isfinite(clock.seconds)].iloc[[0, -1]]
            raise LpvstreamError(
                f"no row lies between {start} and {end}. Its times run from {first} to {last}."
            )
        return inside

    wanted = np.full(len(seconds), not timing.between)
    for stretch in timing.between:
        wanted |= within(*stretch)
    for stretch in timing.exclude:
        wanted &= ~within(*stretch)
    if not wanted.any():
        raise LpvstreamError("--between and --exclude leave no row.")
    return wanted


def _locate(text: str, clock: Clock, first: float, last: float) -> float:
    """A time as the clock's own column would have it. Among dates, a number is seconds from the first."""
    cell = Column.of("", [text], mark="," if "," in text else ".")
    try:
        if not looks_like_time(text):
            count = read_numbers(cell)
            if cell.unit not in ("", clock.source.unit):
                raise LpvstreamError
            return float((in_seconds(count, *clock.scale) if clock.scale else first + count)[0])
        (seconds,), order, east = read_dates(cell, clock.order)
    except LpvstreamError:
        raise LpvstreamError(f"{text!r} is not a time as the file has them.") from None
    seconds -= (clock.east or 0) if east is None else 0
    if order is None and last - first < DAY:  # a time of day, on the day that brings it nearest
        seconds += DAY * round(((first + last) / 2 - seconds) / DAY)
    return float(seconds)

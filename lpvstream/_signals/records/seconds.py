"""What a column of times is in seconds."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from lpvstream._errors import LpvstreamError
from lpvstream._signals.records import names
from lpvstream._signals.records.columns import TEXT, Column, Undecided
from lpvstream._signals.records.dates import DAY, looks_like_time, read_dates
from lpvstream._signals.records.numbers import is_missing, is_number, read_numbers

# The seconds in one count, and the count on 1 January 1970.
_DAY_NUMBERS = {"spreadsheet": (DAY, 25_569), "MATLAB": (DAY, 719_529), "WinCC": (DAY / 1e6, 25_569e6)}
_YEARS = 30 * 365.25 * DAY, 130 * 365.25 * DAY  # 2000 and 2100
_UNIX_TIMES = 1e9, 1e11  # in seconds; larger ones count ms, µs or ns
_COUNTERS = 2.0**16, 2.0**24, 2.0**31, 2.0**32  # at which a controller's ticks start again


@dataclass(frozen=True)
class Timing:
    """What the user, or a setting in the file, says of the time."""

    used: bool = True
    column: Column | None = None
    unit: str | None = None
    date_order: str | None = None
    between: Sequence[Sequence[str]] = ()
    exclude: Sequence[Sequence[str]] = ()
    step: tuple[float, str] | None = None  # for want of a column: the seconds between rows, and a note


@dataclass(frozen=True)
class Clock:
    source: Column
    seconds: np.ndarray  # NaN where a cell is empty
    has_unit: bool = True  # False for bare numbers, which are taken for seconds
    scale: tuple[float, float] | None = None  # of numbers: the seconds in one count, and the count at 0 s
    order: str | None = None  # of dates: that of day, month and year
    east: float | None = None  # of dates: their offset from UTC, if they have one
    fraction: Column | None = None  # the milliseconds, if they stand apart
    notes: tuple[str, ...] = ()

    @property
    def local(self) -> bool:
        return self.order is not None and self.east is None

    @cached_property
    def _moves(self) -> tuple[int, int]:
        steps = np.diff(self.seconds[~np.isnan(self.seconds)])
        return int(np.count_nonzero(steps < 0)), int(np.count_nonzero(steps > 0))

    @property
    def backwards(self) -> bool:
        return self._moves[0] > self._moves[1]

    @property
    def advances(self) -> int:
        return max(self._moves)

    @property
    def resets(self) -> int:
        return min(self._moves)

    @property
    def runs(self) -> bool:
        """Whether it moves as a clock does, and not as a measurement or a setting."""
        rows = int(np.count_nonzero(~np.isnan(self.seconds)))
        return 5 * self.resets <= self.advances and 20 * self.advances >= rows > 1


def _telling_cells(column: Column) -> list[str]:
    return [cell for cell in column.first_cells if not is_missing(cell)][:9]


def is_dated(column: Column) -> bool:
    """Whether it holds dates, times of day or durations."""
    return column.data.dtype.kind in "Mm" or all(map(looks_like_time, _telling_cells(column) or [""]))


def is_text(column: Column) -> bool:
    """Whether it holds words, and neither numbers nor times."""
    cells = _telling_cells(column) if column.is_string else []
    return not all(is_number(cell) and cell[-1].isdigit() for cell in cells) and not is_dated(column)


def readings(column: Column, columns: Sequence[Column], timing: Timing) -> Iterator[Clock]:
    """The likeliest way to read it, and then those that another clock could prove."""
    cells = _telling_cells(column)
    numbers = sum(is_number(cell) and not looks_like_time(cell) for cell in cells)
    if column.data.dtype.kind in "Mm" or 2 * numbers < len(cells) or _holds_days(column):
        yield _from_dates(column, list(columns), timing)
    else:
        yield from _from_numbers(column, timing)


def read_alike(clock: Clock, column: Column, columns: Sequence[Column], timing: Timing) -> Clock:
    """A longer part of the clock's column, in the unit that was found for it."""
    alike = min(readings(column, columns, timing), key=lambda other: other.scale != clock.scale)
    return replace(alike, has_unit=clock.has_unit)


def _from_dates(column: Column, columns: list[Column], timing: Timing) -> Clock:
    """With the date beside it and the milliseconds after it, if they stand apart."""
    whole = column if column.data.dtype.kind in "Mm" else replace(column, data=_as_text(column))
    index = columns.index(column) if column in columns else len(columns)
    before, after = columns[max(index - 1, 0) : index], columns[index + 1 : index + 2]
    if any(re.fullmatch(r"\d\d?:\d\d(?!.*\d[-/.]\w+[-/.]\d).*", cell) for cell in _telling_cells(column)):
        named = [other for other in columns if names.names_a_date(other.name)]
        if (dates := next(filter(_holds_days, [*before, *named, *after]), None)) is not None:
            days = _as_text(dates).str.replace(r"[ T]00:00(?::00)?$", "", regex=True)
            joined = (days + " " + whole.data).where(whole.data.str.contains(r"\d"), "")
            whole = Column(f"{dates.name} {column.name}", joined)
    seconds, order, east = read_dates(whole, timing.date_order)
    if order is None and (latest := np.nanmax(seconds, initial=0)) < 2 * DAY:
        seconds = _unwrapped(seconds, 3600.0 if latest < 3600 else DAY)
    clock = Clock(column, seconds, order=order, east=east)
    if after and len(after[0]) == len(column) and (fraction := _milliseconds(after[0], seconds)) is not None:
        note = f"column {after[0].name!r} holds the milliseconds of column {column.name!r}"
        return replace(clock, seconds=seconds + fraction, fraction=after[0], notes=(note,))
    return clock


def _as_text(column: Column) -> pd.Series:
    return column.data.astype(TEXT).fillna("")


def _all_match(column: Column, pattern: str) -> bool:
    return all(re.fullmatch(pattern, cell) for cell in _telling_cells(column) or [""])


def _holds_days(column: Column) -> bool:
    digits = names.names_a_date(column.name) and _all_match(column, r"(?:19|20)\d\d[01]\d[0-3]\d")
    return digits or (is_dated(column) and _all_match(column, r"[^:]+(?:[ T]0?0:00[:0.]*)?"))


def _milliseconds(column: Column, seconds: np.ndarray) -> np.ndarray | None:
    """The column in seconds, if it completes whole `seconds`: its name says so, or it evens their steps."""
    if not _all_match(column, r"\d{1,3}(?:\.0)?") or np.nanmax(seconds % 1, initial=0):
        return None
    try:
        fraction = read_numbers(column) / 1000
    except LpvstreamError:
        return None
    rough, fine = (np.nansum(np.minimum(np.abs(np.diff(t, 2)), 1)) for t in (seconds, seconds + fraction))
    named = re.fullmatch(r"ms|msec|millitm|millis(?:econds?)?", column.name, re.IGNORECASE)
    return fraction if (fraction < 1).all() and (named or fine < rough / 2) else None


def _unwrapped(counts: np.ndarray, period: float) -> np.ndarray:
    """A clock that starts again from zero, counted on."""
    known, counts = np.isfinite(counts), counts.copy()
    counts[known] = np.unwrap(counts[known], 0.9 * period, period=period)
    return counts


def _from_numbers(column: Column, timing: Timing) -> Iterator[Clock]:
    numbers = read_numbers(column)
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    stated = names.seconds_per(timing.unit or column.unit) or names.seconds_per(names.time_unit(column.name))
    known = numbers[~np.isnan(numbers)][:100_000]
    middle, steps = (np.median(known), np.diff(known)) if len(known) > 1 else (0.0, np.zeros(1))
    usual = float(np.median(np.abs(steps[steps != 0]))) if steps.any() else 0.0
    wrapped = np.add.outer(_COUNTERS, np.diff(numbers)[numbers[1:] < numbers[:-1]])
    tops = np.compress(((wrapped > 0) & (wrapped < 2 * usual)).any(axis=1), _COUNTERS)
    wrap = float(tops[0]) if len(tops) and tops[0] > 20 * usual else None
    numbers = _unwrapped(numbers, wrap) if wrap else numbers
    notes = (f"column {column.name!r} starts again at {wrap:,.0f}, and is counted on",) if wrap else ()

    def clock(unit: float, origin: float = 0.0, has_unit: bool = True, kind: str = "") -> Clock:
        seconds = in_seconds(numbers, unit, origin)
        note = (f"column {column.name!r} is read as {kind} dates, which count days",) * bool(kind)
        return Clock(column, seconds, has_unit, (unit, origin), "dmy" if kind else None, notes=notes + note)

    days = {kind: s for kind, s in _DAY_NUMBERS.items() if _YEARS[0] < (middle - s[1]) * s[0] < _YEARS[1]}
    for kind, (unit, origin) in days.items():
        likely = names.names_a_date(column.name) or _counts_days(steps * unit / DAY, usual * unit / DAY)
        if likely and (stated in (None, DAY) or (kind == "WinCC" and not timing.unit)):
            yield clock(unit, origin, kind=kind)
    if stated:
        yield clock(stated)
    elif wrap and wrap > _COUNTERS[1]:
        cause = f"column {column.name!r} is a counter that starts again at {wrap:,.0f}, and has no unit."
        raise Undecided(cause, "--time-unit us or ms", "Name it time_us or time_ms")
    else:
        unit = next((unit for unit in (1.0, 1e-3, 1e-6) if abs(middle) * unit < _UNIX_TIMES[1]), 1e-9)
        yield clock(unit, has_unit=bool(middle > _UNIX_TIMES[0]))
        yield from map(clock, names.SECONDS_PER_UNIT.values())
    yield from (clock(*scale, kind=kind) for kind, scale in days.items())


def in_seconds(counts: np.ndarray, unit: float, origin: float) -> np.ndarray:
    if origin:  # day numbers have digits for no more than milliseconds
        return np.round((counts - origin) * unit, 3)
    return counts * unit if unit >= 1 else counts / round(1 / unit)


def _counts_days(steps: np.ndarray, usual: float) -> bool:
    """Whether the step is a round number of seconds when taken as days, and is not round as it stands."""
    regular = np.abs(np.abs(steps) - usual) < usual / 2
    step = float(np.abs(steps[regular]).mean()) if regular.any() else usual

    def is_round(value: float) -> bool:
        return abs(float(f"{value:.2g}") / value - 1) < 2e-4

    return 0 < usual < 0.05 and not is_round(step) and (usual < 2e-5 or is_round(step * DAY))

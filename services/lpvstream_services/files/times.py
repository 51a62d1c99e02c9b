"""Which columns tell the time, and what it is in seconds."""

import functools
import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lpvstream import LpvstreamError
from lpvstream._internal.records import names as time_names
from lpvstream_services.files import names
from lpvstream_services.files.columns import NO_TIME, Column, RawTable, Request
from lpvstream_services.files.dates import COMPACT, DAY, is_duration, looks_like_time, read_dates
from lpvstream_services.files.numbers import is_missing, is_number, read_numbers
from lpvstream_services.payloads.values import ticks_per_second

_DATE_LIKE = re.compile(r":|\.\d+\.\d{4}|^\d+\.\d\d?\.|\dT\d|[年년]|\d[A-Za-z]{3}\d")
_PAST_MIDNIGHT = re.compile(r"[1-9]\d?:\d\d|:\d?[1-9]")
_YEARS = (2000 - 1970) * 365.25, (2100 - 1970) * 365.25  # in days since 1970
_DAY_NUMBERS_OF_1970 = {"spreadsheet": 25_569, "MATLAB": 719_529}
_IN_SECONDS = ("tout", "xvalue")  # as Simulink and LabVIEW write them
_MILLISECONDS = re.compile(r"ms|msec|millitm|millis(?:econds?)?")
_EARLIEST_UNIX_TIME = 1e9
_ENOUGH_ROWS = 100_000  # to tell what numbers count


@dataclass(frozen=True)
class Clock:
    source: Column
    seconds: np.ndarray  # NaN where a cell is empty
    local: bool  # dates with no time zone
    has_unit: bool = True  # False for bare numbers, which are taken for seconds


def candidates(table: RawTable, channels: list[Column]) -> list[Column]:
    """The columns that may be the time, likeliest first."""
    ranks = {}
    for column in table.columns:
        rank = time_names.time_rank(column.name)
        if column in channels or not column.is_loaded:
            continue
        if rank is None or rank == time_names.LIKELY:
            own = (
                any(names.folded(column.name) == "t" + names.folded(c.name) for c in channels)
                and column.name[0] == "t"
            )
            if _is_dated(column):
                rank = time_names.LIKELY
            elif rank or own or (time_names.seconds_per(column.unit) and column.unit not in ("S", "H", "mS")):
                rank = time_names.LIKELY + 1
        if rank is not None:
            ranks[column] = rank
    return sorted(ranks, key=ranks.__getitem__)


def choose(table: RawTable, channels: list[Column], request: Request) -> Clock | None:
    """The time that all channels share. Of several, one that neither starts again nor stands still."""
    if request.time == NO_TIME:
        return None
    if request.time is not None:
        column = table.columns[names.only(request.time, table.header)]
        return None if _is_empty(table, column, noted=True) else read_clock(table, column)
    trials: list[_Trial] = []
    for column in candidates(table, channels):
        trial = _try(table, column, first=not trials)
        trials += [trial] if trial else []
        if trial and not trial.stalls:
            break
    if not trials:
        return None
    best = functools.reduce(lambda best, other: other if other.beats(best) else best, trials)
    # A cycler may write the date in whole seconds, and finer times only since the start of each step.
    coarse = min(trials, key=lambda trial: trial.resets)
    fine = min(trials, key=lambda trial: trial.stalls)
    flawed = best.stalls > fine.stalls + best.rows / 10 or best.resets > coarse.resets
    if flawed and (seconds := _continued(fine.clock, coarse.clock)) is not None:
        sources = f"{coarse.clock.source.name!r} and {fine.clock.source.name!r}"
        table.notes += [f"columns {sources} are taken together as the time", *coarse.notes]
        return replace(coarse.clock, seconds=seconds)
    if best is not trials[0] or not _always_time(best.clock.source):
        table.notes.append(f"column {best.clock.source.name!r} is taken as the time")
    table.notes += best.notes
    return best.clock


@dataclass(frozen=True)
class _Trial:
    clock: Clock
    notes: list[str]
    rows: int
    stalls: int  # rows at which the time is missing, stands still or goes back
    resets: int  # the last of these

    def beats(self, other: "_Trial") -> bool:
        """A clock that never goes back beats one that starts again, unless it is much coarser."""
        if self.resets != other.resets:
            return self.resets < other.resets and self.stalls <= max(other.stalls, self.rows / 10)
        return self.stalls < other.stalls - (0 if self.clock.has_unit else self.rows / 4)


def _try(table: RawTable, column: Column, *, first: bool) -> _Trial | None:
    """None if it is no clock after all. A plain time column that cannot be read is an error, if `first`."""
    always, quiet = _always_time(column), replace(table, notes=[])
    if _is_empty(table, column, noted=always):
        return None
    try:
        clock = read_clock(quiet, column)
    except LpvstreamError:
        if first and (always or _is_dated(column)):
            raise
        return None
    known = np.isfinite(clock.seconds)
    steps = np.diff(clock.seconds if known.all() else clock.seconds[known])
    back, forward = sorted((int(np.count_nonzero(steps < 0)), int(np.count_nonzero(steps > 0))))
    runs = 5 * back <= forward and 20 * forward >= len(steps) > 0
    if runs or (always and (first or forward)) or (forward and _is_dated(column)):
        return _Trial(clock, quiet.notes, len(known), len(known) - 1 - forward, back)
    return None


def _is_empty(table: RawTable, column: Column, *, noted: bool) -> bool:
    empty = column.values is None and not _first_cells(column)
    table.notes += [f"column {column.name!r} is empty and is left out"] * (empty and noted)
    return empty


def _continued(steps: Clock, coarse: Clock) -> np.ndarray | None:
    """The time within each step, counted on from step to step. None unless the coarse clock agrees."""
    known = np.isfinite(steps.seconds) & np.isfinite(coarse.seconds)
    within, total = steps.seconds[known], coarse.seconds[known]
    fine, rough = np.diff(within), np.diff(total)
    if steps is coarse or not (rough > 0).any():
        return None
    fine = np.where(fine < 0, np.maximum(within[1:], 0), fine)
    paused = np.abs(rough - fine) > 2 * rough[rough > 0].min()
    counted = total[0] + np.concatenate([[0], np.cumsum(np.where(paused, rough, fine))])
    if paused.mean() > 0.1 or abs(counted[-1] - total[-1]) > 0.1 * (total[-1] - total[0]):
        return None
    seconds = np.full(len(known), np.nan)
    seconds[known] = counted
    return seconds


def own_columns(table: RawTable, channels: list[Column], request: Request) -> list[Column] | None:
    """Each channel's own time column, if the format gives one, or the file has one for each tag."""
    if request.time == NO_TIME or (request.time and len(names.matches(request.time, table.header)) == 1):
        return None
    own = [channel.clock for channel in channels if channel.clock]
    if len(own) == len(channels):
        return own
    if own:
        return None if len(own) < len(channels) and candidates(table, channels) else own[:1] * len(channels)
    families: dict[str, list[int]] = {}
    for column in candidates(table, channels):
        position = table.columns.index(column)
        if column.values is not None or _first_cells(column):
            families.setdefault(_family(table, position), []).append(position)
    places = [table.columns.index(channel) for channel in channels]
    for family in map(sorted, families.values()):
        if len(family) > 1 and np.diff(family).min() > 1:
            # Each time stands before its values, unless the table begins with values and ends with a time.
            before = family[-1] < len(table.columns) - 1 and (family[0] == 0 or family[0] < min(places))
            before = before and (max(places) > family[-1] or not _names_left_neighbour(table, family[0]))
            found = np.searchsorted(family, places) - before
            return [table.columns[family[index]] for index in found.clip(0, len(family) - 1)]
    return None


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.casefold()))


def _family(table: RawTable, position: int) -> str:
    """What a time column's name has besides a number and the name of the tag beside it."""
    beside = [column.name for column in table.columns[max(position - 1, 0) : position + 2]]
    name = table.columns[position].name
    beside.remove(name)
    words = _words(name).difference(*map(_words, beside))
    return " ".join(sorted(filter(None, (word.strip("0123456789") for word in words))))


def _names_left_neighbour(table: RawTable, position: int) -> bool:
    return position > 0 and _words(table.columns[position - 1].name) <= _words(table.columns[position].name)


def read_clock(table: RawTable, column: Column) -> Clock:
    """Seconds from a column, with the date before it and the milliseconds after it if they stand apart."""
    if is_numeric(column):
        numbers = read_numbers(table, column)
        if np.isinf(numbers).any():
            numbers = np.where(np.isinf(numbers), np.nan, numbers)
        seconds, has_unit, local = _in_seconds(table, column, numbers)
        return Clock(column, seconds, column.local or local, has_unit)
    source, position = column, table.columns.index(column) if column in table.columns else None
    if position is not None and (dates := _date_beside(table, position)):
        joined = pc.binary_join_element_wise(dates.cells, column.cells, " ")
        timed = pc.match_substring_regex(column.cells, r"\d")
        column = Column(f"{dates.name} {column.name}", column.rows, cells=pc.if_else(timed, joined, ""))
    seconds, local = read_dates(table, column)
    for after in table.columns[position + 1 : position + 2] if position is not None else ():
        if (
            _MILLISECONDS.fullmatch(names.stem(after.name))
            and after.is_loaded
            and not np.nanmax(seconds % 1, initial=0)
        ):
            fraction = read_numbers(table, after) / 1000
            seconds = seconds + fraction if np.nanmax(fraction, initial=0) < 1 else seconds
    return Clock(source, seconds, local)


def locate(clock: Clock | None, text: str) -> float:
    """The seconds of a time that is written as the clock's own."""
    source = clock.source if clock else Column("time", np.arange(0))
    cell = Column(source.name, np.arange(1), source.unit, cells=pa.chunked_array([[text]]))
    try:
        return float(read_clock(RawTable([]), cell).seconds[0])
    except LpvstreamError:
        raise LpvstreamError(f"{text!r} is not a time as the file has them.") from None


def is_numeric(column: Column) -> bool:
    cells = _first_cells(column)
    numbers = sum(is_number(cell) and not (_DATE_LIKE.search(cell) or COMPACT.match(cell)) for cell in cells)
    return 2 * numbers >= len(cells) and not any(map(is_duration, cells))


def _always_time(column: Column) -> bool:
    rank = time_names.time_rank(column.name)
    return rank is not None and rank < time_names.LIKELY


def _first_cells(column: Column) -> list[str]:
    return [cell for cell in column.first_cells(50) if not is_missing(cell)][:9]


def _is_dated(column: Column) -> bool:
    cells = _first_cells(column)
    return column.is_time or (bool(cells) and all(map(looks_like_time, cells)))


def _date_beside(table: RawTable, position: int) -> Column | None:
    """The dates that belong to a column of times of day."""
    if not any(
        re.match(r"\d\d?:\d\d(?!.*\d[-/.]\d+[-/.]\d)", cell) for cell in _first_cells(table.columns[position])
    ):
        return None
    named = [table.columns[index] for index in names.matches("date", table.header)]
    for other in [
        *table.columns[max(position - 1, 0) : position],
        *named,
        *table.columns[position + 1 : position + 2],
    ]:
        cells = _first_cells(other)
        dated = cells and other is not table.columns[position] and (other in named or _is_dated(other))
        if dated and not is_numeric(other) and not any(map(_PAST_MIDNIGHT.search, cells)):
            return replace(other, cells=pc.replace_substring_regex(other.cells, r"[ T]00:00(?::00)?$", ""))
    return None


def _in_seconds(table: RawTable, column: Column, numbers: np.ndarray) -> tuple[np.ndarray, bool, bool]:
    """Also whether the file says what the numbers count, and whether they are local dates."""
    for unit in (
        column.unit,
        time_names.time_unit(column.name),
        "s" * (names.stem(column.name) in _IN_SECONDS),
    ):
        if seconds := time_names.seconds_per(unit):
            return numbers * seconds if seconds >= 1 else numbers / round(1 / seconds), True, False
    known = numbers[:_ENOUGH_ROWS][np.isfinite(numbers[:_ENOUGH_ROWS])]
    if len(known) < 2:
        return numbers, False, False
    middle = float(np.median(known))
    for kind, origin in _DAY_NUMBERS_OF_1970.items():
        if _YEARS[0] < middle - origin < _YEARS[1] and _counts_days(known):
            table.notes.append(f"column {column.name!r} is read as {kind} dates, which count days")
            return np.round((numbers - origin) * DAY, 3), True, True
    ticks = ticks_per_second(middle, None)
    return numbers / ticks, ticks > 1 or middle > _EARLIEST_UNIX_TIME, False


def _counts_days(numbers: np.ndarray) -> bool:
    """Whether the step is a round number of seconds when taken as days, and is not round as it stands."""
    steps = np.abs(np.diff(numbers))
    typical = float(np.median(steps[steps > 0])) if steps.any() else 0.0
    if not 0 < typical < 0.05:
        return False
    regular = np.abs(steps - typical) < typical / 2
    step = float(steps[regular].mean()) if regular.any() else typical

    def is_round(value: float) -> bool:
        return abs(float(f"{value:.2g}") / value - 1) < 2e-4

    return not is_round(step) and (typical < 2e-5 or is_round(step * DAY))


def is_text(column: Column) -> bool:
    """Whether it holds words, and neither numbers nor times."""
    cells = _first_cells(column)
    return (
        bool(cells)
        and not all(is_number(cell) and cell[-1].isdigit() for cell in cells)
        and not _is_dated(column)
    )


def rises_steadily(table: RawTable, column: Column) -> bool:
    """Whether it begins like a time that is not a mere count of rows."""
    try:
        steps = np.diff(
            read_numbers(replace(table, notes=[]), column.take(np.arange(min(len(column.rows), 100))))
        )
    except LpvstreamError:
        return False
    return len(steps) > 5 and bool(
        np.isfinite(steps).all() and 0 < steps[0] != 1 and np.ptp(steps) < steps[0] / 10
    )

"""Dates, times of day and durations in any usual spelling, as seconds. Without an offset, a date is UTC."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lpvstream._signals.records.columns import TEXT, Column, Undecided
from lpvstream._signals.records.numbers import is_missing

DAY = 86_400.0

_SURE = ("%Y %m %d", "%Y%m%d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%b %d %y")
_FORMATS = {  # of a date's numbers and words, whatever stood between them
    "dmy": (*_SURE, "%d %m %Y", "%d %m %y", "%d %b %y"),
    "mdy": (*_SURE, "%m %d %Y", "%m %d %y"),
    "ymd": (*_SURE, "%y %m %d", "%y %b %d"),
}
_PARTS = (
    r"(?i)^(?P<before>|.*?[^\d:]|.*\d{4}:)(?:(?P<hours>\d{1,3}|^\d+):)?(?P<minutes>\d\d?):(?P<seconds>\d\d?)"
    r"(?:[.,:](?P<fraction>\d+))?(?P<after>|[^\d:].*)$"
)
_AFTER = re.compile(
    r"\s*(?:(?P<half>[ap])\.? ?m\b\.?)?\s*(?:(?P<utc>Z|UTC|GMT)|(?-i:[A-Z]{2,3}T\b))?"
    r"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?\b)?(?P<rest>.*)",
    re.IGNORECASE | re.DOTALL,
)
_WITHOUT_COLONS = r"^(\d{4}-?\d\d-?\d\d)[T_ ]?(\d\d)(\d\d)(\d\d)?|^(.*\d) (\d\d?)\.(\d\d)\.(\d\d)"
_DURATION = r"P(?:\d+D|T\d)[\dDTHMS.]*|(?:[\d.]+ ?(?:d|h|min|m|s) ?){2,4}"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_TIME_LIKE = re.compile(
    rf"\d:\d\d|\d([-/._ ]) ?\d\d?\1 ?\d\d|\d\W*{_MONTH}\D{{0,7}}\d|{_MONTH}\w*\W+\d\d?\W+\d"
    rf"|\d{{8}}[T_]\d|\d ?[年년]|^(?:20\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d|{_DURATION})$"
)
_EXAMPLE = "Write it like 2024-01-31 14:30:00."


class Dates(NamedTuple):
    seconds: np.ndarray  # NaN where a cell is empty
    order: str | None = None  # of day, month and year; None if there are no dates
    east: float | None = None  # the first offset from UTC; None for local times


def looks_like_time(cell: str) -> bool:
    return len(cell) <= 60 and bool(_TIME_LIKE.search(cell.strip()))


def read_dates(column: Column, order: str | None = None) -> Dates:
    cells = column.data
    if cells.dtype.kind == "m":
        return Dates(cells.dt.total_seconds().to_numpy(float))
    if cells.dtype.kind == "M":
        offset = pd.Timestamp(cells.dropna().iloc[0]).utcoffset()
        east = None if offset is None else offset.total_seconds()
        return Dates(_since_1970(pd.to_datetime(cells, utc=True).dt.tz_convert(None)), "dmy", east)
    if any(re.fullmatch(_DURATION, cell) for cell in column.first_cells):
        spelled = cells.str.replace("[PT]", "", regex=True).str.lower().str.replace("d", "D")
        seconds = pd.to_timedelta(spelled, errors="coerce").dt.total_seconds().to_numpy()
        _refuse_unread(column, np.isnan(seconds))
        return Dates(seconds)
    if re.match(r"\d{4}-\d\d-\d\d", cells.iloc[0]):  # for speed
        east = _read_parts(column.take(np.arange(1)), None).east
        with suppress(pa.ArrowInvalid):
            ticks = np.asarray(pa.array(cells).cast(pa.timestamp("us", None if east is None else "UTC")))
            return Dates(_since_1970(ticks), "dmy", east)
    return _read_parts(column, order)


def _since_1970(moments: Any) -> np.ndarray:
    return (np.asarray(moments) - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _read_parts(column: Column, order: str | None) -> Dates:
    """PyArrow cuts the clock out of each cell. What stands around it takes few values, which pandas reads."""
    cells = pa.array(column.data)
    if not any(":" in cell for cell in column.first_cells):
        cells = pc.replace_substring_regex(cells, _WITHOUT_COLONS, r"\1\5 \2\6:\3\7:\4\8")
    before, *numbers, fraction, after = pc.extract_regex(cells, _PARTS).flatten()
    around = pc.coalesce(pc.binary_join_element_wise(before, after, pa.scalar("\n", cells.type)), cells)
    codes, texts = pd.Series(around, dtype=TEXT).factorize()
    days, halves, easts = zip(*map(_around_clock, texts), strict=True)
    hours, minutes, seconds, digits = (
        np.asarray(pc.if_else(pc.equal(part, ""), None, part).cast("float64"))
        for part in (*numbers, fraction)
    )
    short = np.isnan(hours) & np.isnan(digits)  # 14:30, where 14:30.5 is minutes and seconds
    hours, minutes, seconds = np.nan_to_num(
        np.where(short, [minutes, seconds, 0 * hours], [hours, minutes, seconds])
    )
    half = np.array(halves)[codes]
    clock = 3600 * np.where(np.isnan(half), hours, hours % 12 + half) + 60 * minutes + seconds
    clock += np.nan_to_num(digits / 10.0 ** np.asarray(pc.binary_length(fraction), float))
    clock -= np.nan_to_num(easts)[codes]
    if not any(looks_like_time(day) or re.fullmatch(r"\d{8}", day) for day in days):
        counts = [
            re.fullmatch(r"(\d*)(?: ?d(?:ays?)?)?", day) if "\n" in text else None
            for day, text in zip(days, texts, strict=True)
        ]
        clock += DAY * np.array([float(count[1] or 0) if count else np.nan for count in counts])[codes]
        _refuse_unread(column, np.isnan(clock) | (minutes > 59))
        return Dates(clock)
    which, distinct = pd.Series(days, dtype=object).factorize()
    order, midnights = _midnights(column, list(distinct), which[codes], order)
    _refuse_unread(column, (hours > 24) | (minutes > 59) | (seconds > 60))
    return Dates(midnights + clock, order, next((east for east in easts if not np.isnan(east)), None))


def _around_clock(text: str) -> tuple[str, float, float]:
    """The date, the hours that AM or PM add, and the seconds east of UTC. NaN for what is not written."""
    before, _, after = text.partition("\n")
    parts = _AFTER.fullmatch(after)
    assert parts
    east = 3600 * int(parts["hours"] or 0) + 60 * int(parts["minutes"] or 0)
    return (
        f"{before.removesuffix('T')} {parts['rest']}".strip(" .,_-:'"),
        12 * (parts["half"] in "pP") if parts["half"] else np.nan,
        (-east if parts["sign"] == "-" else east) if parts["sign"] or parts["utc"] else np.nan,
    )


def _midnights(
    column: Column, days: list[str], codes: np.ndarray, given: str | None
) -> tuple[str, np.ndarray]:
    """The order of day, month and year, and each row's midnight. A record runs over consecutive days."""
    words = pd.Series([" ".join(re.findall(rf"\d+|{_MONTH}", day)) for day in days])
    dotted = re.search(r"\d\.\d", days[0])  # as no country writes the month first
    readings = {}
    for order in [given] if given else [order for order in _FORMATS if not (dotted and order == "mdy")]:
        readings[order] = midnights = np.full(len(days), np.nan)
        for form in _FORMATS[order]:
            if (left := np.isnan(midnights)).any():
                midnights[left] = _since_1970(pd.to_datetime(words[left], format=form, errors="coerce"))
    unread = np.isnan(list(readings.values()))
    _refuse_unread(column, np.asarray(unread.all(axis=0))[codes])
    unread &= ~unread.all(axis=0)
    if unread.any(axis=1).all():
        row = int(np.argmax(codes == unread.argmax(axis=1).max()))
        raise column.error(row, "has day and month in another order than the dates above it.")

    def likeness(order: str) -> tuple[int, bool]:
        steps = np.diff(np.unique(readings[order])) / DAY
        return int(np.count_nonzero(steps == 1)), bool((steps < 365).any())

    possible = [order for order, missed in zip(readings, unread, strict=True) if not missed.any()]
    best = max(possible, key=likeness)
    for other in possible:
        shift = (readings[other] - readings[best])[np.isfinite(readings[best])]
        if likeness(other) == likeness(best) and len(set(shift)) > 1:
            names = " or the ".join({"d": "day", "m": "month", "y": "year"}[o[0]] for o in (best, other))
            raise Undecided(
                str(column.error(0, f"could have the {names} first.")), f"--date-order {best} or {other}"
            )
    return best, readings[best][codes]


def _refuse_unread(column: Column, unread: np.ndarray) -> None:
    for index, cell in column.data.reset_index(drop=True)[unread].drop_duplicates().items():
        if not is_missing(cell):
            raise column.error(index, f"is not a time like the others. {_EXAMPLE}")

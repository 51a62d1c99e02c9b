"""Numbers as people write them: either decimal mark, thousands separators, units, missing values."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from lpvstream_services.files.columns import Column, RawTable, quoted

_MISSING = re.compile(
    r"|[-.?\u2013\u2014]+|n[./]?a\.?|n\.def\.|nat|null|none|nil|missing|undefined|unknown|unavailable|\\n|<na>|[-+]?(?:nan|inf|\u221e)"
    r"|#[^\s,;]*[!?]|#n/?[av]|#{3,}|-?1\.#\w+"  # spreadsheets' and C's errors
    r"|bad(?: input| quality)?|no data|i/o timeout|comm fail|shutdown|pt created|error|invalid",  # historians
    re.IGNORECASE,
)
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_NUMBER = re.compile(
    r"(?P<sign>[-+(]?)(?P<currency>[$€£¥]?)(?P<digits>[.,]?\d(?:[\d.,' \u2019]*\d)?[.,]?)"
    r"(?:[eEdD](?P<exponent>[-+]?\d+))?(?P<end>[-)]?) ?(?P<unit>(?:[^\W\d_]|[%°$€£¥])\S*)?"
)
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
# Spellings in which a mark can only be the decimal one. What is left, such as 1,234, can be either.
_PROOF = {
    mark: re.compile(
        rf"[{mark}](?:\d{{1,2}}(?!\d)|\d{{3}}[\deE])|(?:(?<![\d.,])0?|\d{{4}}|[{other}' ]\d{{3}})[{mark}]\d"
        rf"|[{other}]\d{{3}}[{other}]\d"
    )
    for mark, other in _OTHER_MARK.items()
}
_WELL_FORMED = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}' \u2019]\d{{3}})+)(?:[{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip()))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_tidy(cell))) or cell.strip().lower() in _SWITCHES


def read_numbers(table: RawTable, columns: Sequence[Column]) -> list[np.ndarray]:
    """Each column as floats, NaN where a value is missing. A unit in its cells becomes its `unit`."""
    proven = [_proven_mark(column) for column in columns]
    in_file = set(filter(None, proven))
    shared = in_file.pop() if len(in_file) == 1 else None
    return [
        _parse(table, column, mark or shared or _likely_mark(table, column))
        if column.values is None
        else column.values
        for column, mark in zip(columns, proven, strict=True)
    ]


def _proven_mark(column: Column) -> str | None:
    for block in column.blocks:
        marks = [mark for mark, proof in _PROOF.items() if _has_marks(block) and proof.search(block)]
        if marks:
            return marks[0] if len(marks) == 1 else max(marks, key=block.count)
    return None


def _has_marks(block: str) -> bool:
    return "." in block or "," in block


def _likely_mark(table: RawTable, column: Column) -> str:
    """The decimal mark of a column whose only marks are followed by exactly three digits."""
    text = "\n".join(column.blocks)
    first = re.search(r"^.*\d([.,])\d.*$", text, re.MULTILINE) if _has_marks(text) else None
    if not first:
        return "."
    mark = first[1]
    # Whoever writes 999 without decimals does not write 1.000 with them.
    if re.search(rf"[{mark}]\d\d0", text) and re.search(r"^\s*-?[1-9]\d\d\s*$", text, re.MULTILINE):
        return _OTHER_MARK[mark]
    if mark == "." or table.semicolons:
        return mark
    raise table.error(
        text.count("\n", 0, first.start()),
        column,
        f"the comma in {quoted(first[0])} could mark decimals or thousands. "
        "Save the file with decimal points and no thousands separators.",
    )


def _parse(table: RawTable, column: Column, mark: str) -> np.ndarray:
    values, start = np.empty(len(table.rows)), 0
    units: dict[str, int] = {}  # each unit seen in the cells, and where first
    for block in column.blocks:
        try:
            parsed = _parse_clean(block, mark)
        except ValueError:
            parsed = np.empty(block.count("\n") + 1)
            for offset, cell in enumerate(block.split("\n")):
                try:
                    parsed[offset], unit = _parse_cell(cell, mark)
                except ValueError as error:
                    raise table.error(start + offset, column, f"{quoted(cell.strip())} {error}") from None
                if unit is not None:
                    units.setdefault(unit, start + offset)
        else:
            if np.isfinite(parsed).any():
                units.setdefault("", start)
        values[start : start + len(parsed)] = parsed
        start += len(parsed)
    _adopt_unit(table, column, units)
    return values


def _parse_clean(block: str, mark: str) -> np.ndarray:
    if _OTHER_MARK[mark] in block or "_" in block:  # Python would read 1_0 as ten
        raise ValueError
    return np.array(block.replace(mark, ".").split("\n"), dtype=float)


def _parse_cell(cell: str, mark: str) -> tuple[float, str | None]:
    """The value and the unit beside it. A missing value has no unit, not even an empty one."""
    if _OTHER_MARK[mark] not in cell and "_" not in cell:
        try:
            value = float(cell.replace(mark, "."))
        except ValueError:
            pass
        else:
            return value, "" if math.isfinite(value) else None
    text = _tidy(cell)
    if is_missing(text):
        return math.nan, None
    if text.lower() in _SWITCHES:
        return _SWITCHES[text.lower()], ""
    parts = _NUMBER.fullmatch(text)
    if not parts or parts["sign"] + parts["end"] not in ("", "+", "-", "()"):
        raise ValueError("is not a number. Correct it, or empty the cell to make it a gap.")
    if not _WELL_FORMED[mark].fullmatch(parts["digits"]):
        raise ValueError(f"is not a number with a decimal {_MARK_NAMES[mark]}, as the others are.")
    digits = re.sub(rf"[^\d{mark}]", "", parts["digits"]).replace(mark, ".")
    sign = "" if parts["sign"] + parts["end"] in ("", "+") else "-"
    return float(f"{sign}{digits}e{parts['exponent'] or 0}"), parts["currency"] + (parts["unit"] or "")


def _adopt_unit(table: RawTable, column: Column, units: dict[str, int]) -> None:
    if len(units) > 1:
        unit, index = max(((unit, index) for unit, index in units.items() if unit), key=lambda seen: seen[1])
        raise table.error(index, column, f"the number is followed by {quoted(unit)}, unlike others there.")
    for unit in filter(None, units):
        column.unit = unit
        table.notes.append(f"column {column.name!r} is read as written, without its unit {unit!r}")


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).strip().strip("'\"=\0\x1a")
    return re.sub(r"[\u2212\u2013](?=.)", "-", text)

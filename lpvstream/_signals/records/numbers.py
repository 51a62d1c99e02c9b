"""Numbers as people write them: either decimal mark, thousands separators, units, missing values."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from lpvstream._errors import LpvstreamError
from lpvstream._signals.records.columns import Column, quoted

_EMPTY = (
    r"|[-.?\u2013\u2014]+|n[./]?a\.?|n\.def\.|nat|null|none|nil|missing|undefined|\\n|<na>|[-+]?nan|#n/?[av]"
)
_BAD = (
    r"[-+]?(?:inf(?:inity)?|\u221e)|#[^\s,;]*[!?]|#{3,}|-?1\.#\w+"  # spreadsheets' and C's errors
    # The states that historians and OPC servers write in place of a value.
    r"|(?:bad|uncertain)(?:[ _(].*|(?-i:[A-Z]\w+))?|\[-\d+\].*|unknown|unavailable|error|invalid(?: data)?"
    r"|doubtful|stale|(?:(?:calc|comm|equip|sensor) )?fail(?:ed|ure)?|(?:over|under|out of|inp out) ?range"
    r"|(?:over|under)flow(?:_st)?|no (?:good |lab )?(?:data|result|sample|value)(?: .*)?|(?:i/o )?timeout"
    r"|shutdown|intf shut|pt created|configure|scan (?:off|timeout)|(?:arc )?off-?line|not connect(?:ed)?"
    r"|out of serv(?:ice)?|unit down|set to bad|access denied|tag not found|snapfix"
    r"|(?:signal[ _])?not[ _]?(?:available|valid)|sna"
)
_MISSING, _BAD_VALUE = re.compile(f"{_EMPTY}|{_BAD}", re.IGNORECASE), re.compile(_BAD, re.IGNORECASE)
_PLAIN = r"^[-+]?(?:\d+[{0}]?\d*|[{0}]\d+)(?:[eE][-+]?\d+)?$"
_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_NUMBER = re.compile(
    r"(?P<sign>[-+(]?)(?P<currency>[$€£¥]?)(?P<digits>[.,]?\d(?:[\d.,' \u2019]*\d)?[.,]?)"
    r"(?:[eEdD](?P<exponent>[-+]?\d+))?(?P<end>[-)]?) ?(?P<unit>(?:[^\W\d_]|[%°$€£¥])\S*)?"
)
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
# Spellings in which a mark can only be the decimal one. What is left, such as 1,234, can be either.
_PROOF = {
    mark: rf"[{mark}](?:\d{{1,2}}(?:\D|$)|\d{{3}}[\deE])"
    rf"|(?:(?:^|[^\d.,])0?|\d{{4}}|[{other}' ]\d{{3}})[{mark}]\d|[{other}]\d{{3}}[{other}]\d"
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


def shared_mark(columns: Sequence[Column]) -> str | None:
    """The decimal mark, if some of these columns prove it and none proves the other."""
    proven = {_proven_mark(column.data) for column in columns if column.is_string} - {None}
    return proven.pop() if len(proven) == 1 else None


def read_numbers(column: Column) -> np.ndarray:
    """Floats: NaN for an empty cell, and infinity for a bad value. A unit in the cells becomes its `unit`."""
    cells = column.data
    if cells.dtype.kind in "Mm":
        raise LpvstreamError(f"{column.kind} {column.name!r} holds times, and no numbers.")
    if not column.is_string:
        return cells.to_numpy(float, na_value=np.nan)
    mark = _proven_mark(cells) or column.mark or _likely_mark(column)
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            return _cast(cells)
    plain, values = cells.str.contains(_PLAIN.format(mark)).to_numpy(bool), np.empty(len(cells))
    values[plain] = _cast(cells[plain].str.replace(",", "."))
    odd = np.flatnonzero(~plain)
    codes, texts = cells.iloc[odd].factorize()
    parsed, units = [], {"": 0} if plain.any() else {}  # each unit in the cells, and where it first stands
    for text, index in zip(texts.tolist(), odd[np.unique(codes, return_index=True)[1]].tolist(), strict=True):
        try:
            value, unit = _parse_cell(text, mark)
        except ValueError as error:
            raise column.error(index, str(error)) from None
        parsed.append(value)
        if unit is not None:
            units.setdefault(unit, index)
    values[odd] = np.array(parsed)[codes]
    if unit := max(filter(None, units), key=units.__getitem__, default=""):
        if len(units) > 1:
            raise column.error(units[unit], f"ends in {quoted(unit)}, unlike the other numbers.")
        column.unit = unit
    return values


def _cast(cells: pd.Series) -> np.ndarray:
    return np.asarray(pa.array(cells).cast("float64"))


def _proven_mark(cells: pd.Series) -> str | None:
    for part in (cells.iloc[:200], cells):
        if len(marked := part[part.str.contains("[.,]")]):
            counts = {mark: marked.str.contains(proof).sum() for mark, proof in _PROOF.items()}
            if any(counts.values()):
                return max(counts, key=counts.__getitem__)
    return None


def _likely_mark(column: Column) -> str:
    """The decimal mark of a column whose only marks are followed by exactly three digits."""
    cells = column.data.str
    if not (marked := cells.contains(r"\d[.,]\d")).any():
        return "."
    index = int(marked.argmax())
    mark = re.findall(r"\d([.,])(?=\d)", column.data.iloc[index])[-1]
    # Whoever writes 999 without decimals does not write 1.000 with them.
    if cells.contains(rf"[{mark}]\d\d0").any() and cells.contains(r"^-?[1-9]\d\d$").any():
        return _OTHER_MARK[mark]
    if mark == "." or column.semicolons:
        return mark
    raise column.error(
        index,
        "has a comma that could mark decimals or thousands. "
        "Save the file with decimal points and no thousands separators.",
    )


def _parse_cell(cell: str, mark: str) -> tuple[float, str | None]:
    """The value and the unit beside it. A missing value has no unit, not even an empty one."""
    text = _tidy(cell)
    if is_missing(text):
        return math.inf if _BAD_VALUE.fullmatch(text) else math.nan, None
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


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).strip().strip("'\"=\0\x1a")
    return re.sub(r"[\u2212\u2013](?=.)", "-", text)

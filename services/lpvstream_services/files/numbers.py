"""Numbers as people write them: either decimal mark, thousands separators, units, missing values."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lpvstream import LpvstreamError
from lpvstream_services.files.columns import Column, RawTable, distinct, quoted

_EMPTY = (
    r"|[-.?\u2013\u2014]+|n[./]?a\.?|n\.def\.|nat|null|none|nil|missing|undefined|\\n|<na>|[-+]?nan|#n/?[av]"
)
_BAD = (
    r"[-+]?(?:inf|\u221e)|#[^\s,;]*[!?]|#{3,}|-?1\.#\w+"  # spreadsheets' and C's errors
    # The states that historians and OPC servers write in place of a value.
    r"|(?:bad|uncertain)(?:[ _(].*|(?-i:[A-Z]\w+))?|\[-\d+\].*|unknown|unavailable|error|invalid(?: data)?"
    r"|doubtful|stale|(?:(?:calc|comm|equip|sensor) )?fail(?:ed|ure)?|(?:over|under|out of|inp out) ?range"
    r"|(?:over|under)flow(?:_st)?|no (?:good |lab )?(?:data|result|sample|value)(?: .*)?|(?:i/o )?timeout"
    r"|shutdown|intf shut|pt created|configure|scan (?:off|timeout)|(?:arc )?off-?line|not connect(?:ed)?"
    r"|out of serv(?:ice)?|unit down|set to bad|access denied|tag not found|snapfix"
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
    proven = set(filter(None, (proven_mark(_chunks(column)) for column in columns)))
    return proven.pop() if len(proven) == 1 else None


def read_numbers(table: RawTable, column: Column) -> np.ndarray:
    """Floats: NaN for an empty cell, and infinity for a bad value. A unit in the cells becomes its `unit`."""
    if column.values is not None:
        if column.unparsed:
            places, rest = column.unparsed
            column.values[places], column.unparsed = read_numbers(table, rest), None
        return column.values
    if column.cells is None:
        raise LpvstreamError(f"column {column.name!r} holds {column.unit}, not one number per row.")
    mark = proven_mark(_chunks(column)) or table.mark or _likely_mark(table, column)
    values, start = np.empty(len(column.rows)), 0
    units: dict[str, int] = {}  # each unit seen in the cells, and where first
    for cells in column.cells.chunks:
        part = values[start : start + len(cells)]
        odd = parse_plain(cells, mark, part)
        if "" not in units and np.isfinite(part).any():
            units[""] = start
        if len(odd):
            texts, codes = distinct(cells.take(odd))
            parsed, firsts = np.empty(len(texts)), start + odd[np.unique(codes, return_index=True)[1]]
            for code, (text, index) in enumerate(zip(texts, firsts.tolist(), strict=True)):
                try:
                    parsed[code], unit = _parse_cell(text, mark)
                except ValueError as error:
                    raise column.error(index, f"{quoted(text)} {error}") from None
                if unit is not None:
                    units.setdefault(unit, index)
            part[odd] = parsed[codes]
        start += len(cells)
    _adopt_unit(table, column, units)
    return values


def parse_plain(cells: pa.Array, mark: str, values: np.ndarray) -> np.ndarray:
    """Fill `values` from the cells that are bare numbers, and return the positions of the others."""
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            values[:] = cells.cast("float64").to_numpy()
            return np.empty(0, int)
    plain = pc.match_substring_regex(cells, _PLAIN.format(mark))
    is_plain = plain.to_numpy(zero_copy_only=False)
    values[:] = np.nan
    values[is_plain] = pc.replace_substring(cells.filter(plain), ",", ".").cast("float64").to_numpy()
    return np.flatnonzero(~is_plain)


def _chunks(column: Column) -> list[pa.Array]:
    cells = (column.unparsed[1] if column.unparsed else column).cells
    return [] if cells is None else list(cells.chunks)


def _marked(chunks: Iterable[pa.Array]) -> Iterator[pa.Array]:
    for cells in chunks:
        text = cells.buffers()[2].to_pybytes() if len(cells) else b""
        if b"." in text or b"," in text:
            yield cells


def _count(cells: pa.Array, pattern: str) -> int:
    return pc.match_substring_regex(cells, pattern).true_count


def proven_mark(chunks: Iterable[pa.Array]) -> str | None:
    for cells in _marked(chunks):
        for part in (cells[:200], cells[200:]):
            counts = {mark: _count(part, proof) for mark, proof in _PROOF.items()}
            if any(counts.values()):
                return max(counts, key=counts.__getitem__)
    return None


def _likely_mark(table: RawTable, column: Column) -> str:
    """The decimal mark of a column whose only marks are followed by exactly three digits."""
    if column.cells is None or next(_marked(_chunks(column)), None) is None:
        return "."
    index = pc.index(pc.match_substring_regex(column.cells, r"\d[.,]\d"), True).as_py()
    if index < 0:
        return "."
    first = column.cells[index].as_py()
    mark = re.findall(r"\d([.,])(?=\d)", first)[-1]
    # Whoever writes 999 without decimals does not write 1.000 with them.
    if all(
        any(_count(cells, sign) for cells in column.cells.chunks)
        for sign in (rf"[{mark}]\d\d0", r"^-?[1-9]\d\d$")
    ):
        return _OTHER_MARK[mark]
    if mark == "." or table.semicolons:
        return mark
    raise column.error(
        index,
        f"the comma in {quoted(first)} could mark decimals or thousands. "
        "Save the file with decimal points and no thousands separators.",
    )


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


def _adopt_unit(table: RawTable, column: Column, units: dict[str, int]) -> None:
    if len(units) > 1:
        unit, index = max(((unit, index) for unit, index in units.items() if unit), key=lambda seen: seen[1])
        raise column.error(index, f"the number is followed by {quoted(unit)}, unlike others there.")
    for unit in filter(None, units):
        column.unit = unit
        note = f"column {column.name!r} is read as written, without its unit {unit!r}"
        table.notes += [note] * (note not in table.notes)


def _tidy(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).strip().strip("'\"=\0\x1a")
    return re.sub(r"[\u2212\u2013](?=.)", "-", text)

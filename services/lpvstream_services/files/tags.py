"""Tables with one row per tag and time, as historians export them."""

import re
from dataclasses import dataclass

import numpy as np

from lpvstream import LpvstreamError
from lpvstream._internal.tables import Column, candidates, is_number, is_text, listed
from lpvstream_services.files import names
from lpvstream_services.files.request import Request, Table

_TAG = re.compile(r".*(?:tag|name|point|channel|entity|variable|signal|sensor|metric|field|path|item).*|id")
_VALUES = (  # the likelier names first
    re.compile(r"(?!date|string).*(?:value|wert|valeur|valor)|val|pv|reading"),
    re.compile(r"state|stringvalue|result|data|mean"),
)
_QUALITY = re.compile(
    r".*(?:quality|status)(?:code)?|dataintegrity|(?:is)?(?:good|valid|validity)|(?:is)?questionable"
)
_OPC_GOOD = range(192, 220)


@dataclass(frozen=True)
class Tagged:
    position: int  # of the column that holds the tags
    rows: list[np.ndarray]  # the positions of each channel's rows
    notes: list[str]


def find(table: Table, request: Request) -> Tagged | None:
    """Where each channel's rows are. None if no column holds any channel's name."""
    if names.count_channels(table.header, request) or len(table.columns) < 3:
        return None
    best: tuple[int, int, list[str], np.ndarray] | None = None
    for position, column in enumerate(table.columns):
        named_so = bool(_TAG.fullmatch(names.stem(column.name)))
        if len(column) and (named_so or is_text(column)):
            labels, codes = column.labels()
            found = names.count_channels(labels, request) if 2 * len(labels) <= len(codes) else 0
            score = 2 * found + (named_so and 2 * len(labels) <= len(codes))
            if score and (best is None or score > best[0]):
                best = score, position, labels, codes
    by_number = names.are_numbers(request)
    if best is None or (best[0] < 2 and (by_number or not _named_values(table))):
        return None
    _, place, labels, codes = best
    positions, notes = names.select(labels, request, "tag")
    note = f"each row holds one tag's value, and column {table.header[place]!r} says which"
    return Tagged(place, [_rows_of(position, labels, codes) for position in positions], [note, *notes])


def _rows_of(tag: int, labels: list[str], codes: np.ndarray) -> np.ndarray:
    """With the odd row that spells the tag in other letters. A frequent spelling is a tag of its own."""
    counts, name = np.bincount(codes), names.folded(labels[tag])
    odd = [
        int(code) for code in np.flatnonzero(10 * counts < counts[tag]) if names.folded(labels[code]) == name
    ]
    return np.flatnonzero(np.isin(codes, [tag, *odd]))


def check_channels(table: Table, request: Request) -> None:
    if find(table, request) is None:
        names.select(table.header, request)


def value_position(table: Table, tag: int) -> int:
    """Of one tag's rows, the column of its values. Ignition has one for each type."""
    options = _named_values(table)
    if not options:
        clocks = candidates(table.columns)
        options = [
            column
            for column in table.columns
            if column is not table.columns[tag]
            and column not in clocks
            and not _QUALITY.fullmatch(names.stem(column.name))
            and _has_numbers(column)
        ]
        if len(options) != 1:
            which = f"could be any of {listed(c.name for c in options)}" if options else "are in no column"
            raise LpvstreamError(
                f"the tags are in column {table.header[tag]!r}, but their values {which}. Name one 'value'."
            )
    return table.columns.index(max(options, key=_has_numbers))


def bad_rows(table: Table) -> np.ndarray:
    """Marks the rows whose quality says that their value is not to be trusted."""
    bad = np.zeros(max(map(len, table.columns)), bool)
    for column in table.columns:
        if len(column) and _QUALITY.fullmatch(name := names.stem(column.name)):
            labels, codes = column.labels()
            words = (
                "true|1"
                if "questionable" in name
                else "false|0|invalid"
                if re.search("good|valid", name)
                else "(?:bad|uncertain).*"
            )
            opc = "192" in labels
            flags = [
                bool(re.fullmatch(words, label, re.IGNORECASE))
                or (opc and label.lstrip("-").isdecimal() and int(label) not in _OPC_GOOD)
                for label in labels
            ]
            bad |= np.array(flags)[codes]
    return bad


def _named_values(table: Table) -> list[Column]:
    loaded = [column for column in table.columns if len(column)]
    return [column for kind in _VALUES for column in loaded if kind.fullmatch(names.stem(column.name))]


def _has_numbers(column: Column) -> bool:
    return any(map(is_number, column.data.drop_duplicates().iloc[:50].astype(str).dropna()))

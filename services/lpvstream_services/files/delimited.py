"""CSV, TSV and columns of text. We find the separator and the header, and pandas reads the rest."""

import collections
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import BinaryIO, TextIO

import chardet
import pandas as pd

from lpvstream import LpvstreamError
from lpvstream._internal.tables import TEXT, Column, is_number, looks_like_time, shared_mark
from lpvstream_services.files import header, limits, names
from lpvstream_services.files.body import Body
from lpvstream_services.files.request import Request, Table

# Among more code pages, the few letters of a header are too little to tell by.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_HEAD = 1 << 19
_LOOSE_BLANKS = re.compile(r"^([#%])\s+| (?=[(\[]\D)")  # after a comment sign, or before a unit
# As a spreadsheet saves it that expected another separator.
_ROW_AS_ONE_CELL = re.compile(r'^"((?:[^"\n]|"")*+)"$', re.MULTILINE)


class _Prefixed(io.TextIOBase):
    """A text after one more line, with the characters that loggers leave at the end taken out."""

    def __init__(self, line: str, text: TextIO) -> None:
        self._line, self._text = line, text

    def read(self, size: int | None = -1) -> str:
        line, self._line = self._line, ""
        return line + self._text.read(size or -1).replace("\0", " ").replace("\x1a", " ")


def read(stream: BinaryIO, request: Request) -> Table:
    start = stream.read(_HEAD).partition(bytes(8))[0].rstrip(b"\x1a")
    encoding = request.encoding or chardet.detect(start, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise LpvstreamError("it is not a CSV, TSV, Excel, Parquet, MATLAB, NumPy, TDMS or MDF file.")
    stream.seek(0)
    with io.TextIOWrapper(stream, encoding.replace("ascii", "utf-8"), "replace") as text:
        return _read_text(text, request)


def _read_text(text: TextIO, request: Request) -> Table:
    length = _count_lines(text)
    start = _from_start(text).read(_HEAD)
    if len(request.channels) > 1 and _ROW_AS_ONE_CELL.search(start):
        unquoted = _ROW_AS_ONE_CELL.sub(lambda row: row[1].replace('""', '"'), _from_start(text).read())
        text, start = io.StringIO(unquoted), unquoted[:_HEAD]
    separator = _separator(start, request)
    body = Body(_rows(_from_start(text), separator), request)
    limits.check(length * body.width, "cells")
    first, cells = body.header.data[0] if body.header.data else (length + 1, [])
    # Unless the first rows prove a decimal point, 1.234 may be a thousand, and all stays text.
    seen = [row[p] for _, row in body.header.data[:50] for p in body.data_columns if p < len(row)]
    numbers = [cell for cell in seen if is_number(cell) and not looks_like_time(cell)]
    points = "," not in "".join(numbers) and shared_mark([Column.of("", numbers)]) == "."
    collections.deque(itertools.islice(_from_start(text), first - 1), 0)
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                _Prefixed(separator.join(map(str, range(body.width + 1))) + "\n", text),
                sep=r"\s+" if separator == " " else separator,
                usecols=[*body.kept, body.width],
                dtype=None if points else TEXT,
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
            ).rename(columns=int)
    except pd.errors.ParserError as error:
        _check_quotes(text, separator)
        raise LpvstreamError(f"a quotation mark is not closed ({str(error).strip()}).") from None
    if len(frame) < length - first:  # some cell has several lines
        _check_quotes(text, separator)
    frame.index += first
    # A value beyond the last column shows a shifted row, as does one between the tabs that pad a table.
    padding = [p for p, cell in enumerate(cells[: body.width - 1]) if p and not cell + body.header.names[p]]
    beyond = frame.filter([body.width, *padding * (separator == "\t")]).notna().any(axis=1)
    shifted = (beyond | (separator == " " and frame[body.width - 1].isna())).to_numpy()
    return body.table(frame, shifted, semicolons=separator == ";", mark="." if points else None)


def _from_start(text: TextIO) -> TextIO:
    text.seek(0)
    return text


def _check_quotes(text: TextIO, separator: str) -> None:
    """Read all rows for the error that names one with an open quotation mark."""
    collections.deque(_rows(_from_start(text), separator), 0)


def _count_lines(text: TextIO) -> int:
    count = 1
    while block := text.read(limits.LIMITS["characters in a row"] + 1):
        limits.check(0 if "\n" in block else len(block), "characters in a row")
        limits.check(count := count + block.count("\n"), "rows")
    return count


def _separator(start: str, request: Request) -> str:
    """The one that reveals the channels' names. A blank stands for any run of blanks."""
    if re.match(r'\s*(?:\[\s*)?\{\s*"|\s*<[?!a-zA-Z][^,;\t]*>\s*(?:<|$)', start[:10_000]):
        raise LpvstreamError("it holds JSON, XML or HTML. Save the record as CSV, Excel, Parquet or MATLAB.")
    if declared := re.match(r'"?sep=(.)"?\n', start):
        return declared[1]
    lines = io.StringIO(start).readlines()[: header.HEAD_ROWS + 20]
    limits.check(max((line.count(mark) for line in lines for mark in ",;\t|"), default=0), "columns")
    by_number = names.are_numbers(request)

    def score(separator: str) -> tuple[int, bool, int, int]:
        head: list[header.Row] = []
        with suppress(LpvstreamError):  # under a wrong separator, quotation marks need not pair up
            head.extend(_rows(lines, separator))
        (named, labels), _ = header.best_candidate(head, request)
        # With no names to go by, the right separator leaves the most cells that are whole values.
        last = [cells for _, cells in head[-10:] if len(cells) > 1]
        whole = sum(len(cells) for cells in last if not any(re.search(r"[;\t|]", c.strip()) for c in cells))
        if by_number:
            return 0, whole > 0 and separator in ";\t|", whole, labels
        return named, labels > 1 and separator != " ", labels, whole

    return max([mark for mark in ",;\t| " if mark in start] or ",", key=score)


def _rows(lines: Iterable[str], separator: str) -> Iterator[header.Row]:
    """Numbered as an editor does. A cell of several lines may be a remark, but not rows of numbers."""
    if separator == " ":
        lines = (_LOOSE_BLANKS.sub(r"\1", line.strip()).replace("\t", " ") for line in lines)
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    swallowed = re.compile(rf"\n.*\d{re.escape(separator)} ?[-+]?\d")
    try:
        for cells in reader:
            if reader.line_num > number and any(map(swallowed.search, cells)):
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise LpvstreamError(f"row {number} has a quotation mark that is not closed.") from None

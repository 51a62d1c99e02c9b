"""Workbooks (.xlsx, .xlsm, .xlsb, .xls, .ods), read by calamine."""

import itertools
from collections.abc import Iterator
from datetime import date, datetime
from typing import Any, BinaryIO

import pandas as pd

from lpvstream import LpvstreamError
from lpvstream._internal import suggestion
from lpvstream_services.files import header
from lpvstream_services.files.body import Body
from lpvstream_services.files.request import Request, Table


def read(stream: BinaryIO, request: Request) -> Table:
    import python_calamine as calamine

    book = calamine.CalamineWorkbook.from_filelike(stream)
    kind = calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible
    shown = [sheet.name for sheet in book.sheets_metadata if (sheet.typ, sheet.visible) == kind]
    name = request.sheet or _sheet_with_channels(book, shown or book.sheet_names, request)
    if name not in book.sheet_names:
        raise LpvstreamError(f"there is no sheet {name!r}. {suggestion(name, book.sheet_names)}")
    body = Body(rows := _rows(book, name), request)
    kept = {
        number: [cells[p] for p in body.kept] for number, cells in itertools.chain(body.header.data, rows)
    }
    return body.table(pd.DataFrame(kept.values(), list(kept), body.kept))


def _sheet_with_channels(book: Any, sheets: list[str], request: Request) -> str:
    if len(sheets) == 1:
        return sheets[0]
    heads = ((name, header.first_rows(_rows(book, name))) for name in sheets)
    scores = {name: header.best_candidate(head, request)[0] for name, head in heads}
    complete = [name for name, (named, _) in scores.items() if named == len(request.channels)]
    if len(complete) > 1:
        raise LpvstreamError(f"sheets {', '.join(map(repr, complete))} all fit. Choose one with --sheet.")
    return max(scores, key=scores.__getitem__)


def _rows(book: Any, name: str) -> Iterator[header.Row]:
    sheet = book.get_sheet_by_name(name)
    if sheet.start is not None:
        for number, cells in enumerate(sheet.iter_rows(), 1):
            yield number, [_as_text(cell) for cell in cells]


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        if cell.is_integer():
            return str(int(cell))
        # Exact, and with no decimal mark: cells that were typed as text may use either.
        digits, _, exponent = f"{cell:.16e}".partition("e")
        return f"{digits.replace('.', '')}e{int(exponent) - 16}" if exponent else digits
    if isinstance(cell, date) and cell.year == 1900:  # a clock that has passed 24 hours
        return str(datetime.fromisoformat(str(cell)) - datetime(1899, 12, 31 if cell.month < 3 else 30))
    return str(cell)

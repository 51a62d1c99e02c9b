"""The rows below a header, collected by column: without comments, repeats of the header and totals."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lpvstream import LpvstreamError
from lpvstream._internal.records import names as time_names
from lpvstream_services.files import header, names
from lpvstream_services.files.cells import Cells
from lpvstream_services.files.columns import Column, RawTable, Request, quoted
from lpvstream_services.files.dates import looks_like_time
from lpvstream_services.files.header import Row, is_comment, is_data, is_label

_BLOCK_ROWS = 4096
_MOST_FOOTER_ROWS = 12
_FRACTION = re.compile(r"\s*[-+]?\d*[.,]\d*[1-9]\d*(?:[eE][-+]?\d+)?\s*")
_SUMMARY = re.compile(
    r"(?:grand |sub)?(?:totals?|sum(?:me)?|mean|average|avg|median|min(?:imum)?|max(?:imum)?|count|std\w*):?",
    re.IGNORECASE,
)


def read_rows(rows: Iterable[Row], request: Request) -> RawTable:
    rows = iter(rows)
    body = Body(list(itertools.islice(rows, header.ROWS_TO_SEE)), request)
    body.add_rows(rows)
    return body.table()


class Body:
    """Takes rows one by one, or whole columns where a faster parser has found nothing unusual.

    With `ragged`, a row may leave out its last cells.
    """

    def __init__(self, head: Sequence[Row], request: Request, *, ragged: bool = True) -> None:
        self._header = found = header.find(head, request)
        self.width = len(found.names)
        aligned = (
            "\t\t" in "\t".join(found.cells).strip()
        )  # padded with separators, so a short row has shifted
        self.ragged = ragged and not aligned
        self._channels = self._channel_positions(head, request)
        self.kept = self._needed_positions(request)
        # Where rows may be picked, by --where or by their tags, the columns stay text.
        parsed = set(self._channels if names.found(found.names, request) and not request.where else ())
        parsed -= set(names.positions(request.time or "", found.names))
        self._cells = {p: Cells(_MOST_FOOTER_ROWS + 1, as_numbers=p in parsed) for p in self.kept}
        self._numbers = [np.empty(0, int)]
        self.add_rows(found.data)

    def add_rows(self, rows: Iterable[Row]) -> None:
        samples = self._samples(rows)
        while block := list(itertools.islice(samples, _BLOCK_ROWS)):
            self._numbers.append(np.array([number for number, _ in block]))
            for position, column in self._cells.items():
                column.add(pa.array([cells[position].strip() for _, cells in block], pa.string()))

    def add_columns(self, first_number: int, columns: list[pa.Array], *, may_comment: bool) -> bool:
        """Take the `kept` columns of consecutive rows, unless one of the rows might not be a sample."""
        first = columns[0]
        if may_comment and pc.match_substring_regex(first, "^(?:#|%|//)").true_count:
            return False
        heading = [cell.strip() for cell in self._header.cells] + [""] * self.width
        if any(self._has_row(columns, cells) for cells in ([""] * self.width, heading)):
            return False
        self._numbers.append(np.arange(first_number, first_number + len(first)))
        for column, cells in zip(self._cells.values(), columns, strict=True):
            column.add(cells)
        return True

    def _has_row(self, columns: list[pa.Array], cells: list[str]) -> bool:
        alike = pc.equal(columns[0], cells[0])
        for position, column in zip(self.kept[1:], columns[1:], strict=True):
            if alike.true_count:
                alike = pc.and_(alike, pc.equal(column, cells[position]))
        return bool(alike.true_count)

    def table(self) -> RawTable:
        numbers, footer = np.concatenate(self._numbers), self._footer()
        end = len(numbers) - len(footer)
        notes = [
            f"row {number} ({quoted(label)}) is not a sample and is left out"
            for number, label in zip(numbers[end:], footer, strict=True)
        ]
        columns = [
            self._cells[position].column(name, unit, numbers[:end])
            if position in self._cells
            else Column(name, numbers[:end], unit)
            for position, (name, unit) in enumerate(zip(self._header.names, self._header.units, strict=True))
        ]
        return RawTable(columns, [*self._header.notes, *notes], self._header.settings)

    def _channel_positions(self, head: Sequence[Row], request: Request) -> list[int]:
        """None, if the channels may be tags in the rows. A wrong name is refused before the long read."""
        shown, first_rows = self._header.names, [cells for _, cells in self._header.data[:9]]
        timed = any(time_names.time_rank(name) is not None for name in shown) or bool(request.time)
        timed = timed or any(looks_like_time(cell) for cells in first_rows for cell in cells)
        named = names.found(shown, request)
        if not named and self.width > 2 and timed and any(map(is_data, first_rows)):
            return []
        try:
            return names.select(shown, request)[0]
        except LpvstreamError as error:
            raise LpvstreamError(f"{error}{'' if named else header.beyond_limit(head)}") from None

    def _needed_positions(self, request: Request) -> list[int]:
        """All but other measurements. Text and whole numbers may tell times, tags, plants or signs."""
        found = self._header
        asked = [request.time or "", *(name for name, _ in request.where)]
        needed = {0, *self._channels, *(p for name in asked for p in names.positions(name, found.names))}
        rows = [cells for _, cells in found.data[:50] if len(cells) >= self.width]
        return [
            position
            for position, (name, unit) in enumerate(zip(found.names, found.units, strict=True))
            if position in needed
            or not self._channels
            or time_names.time_rank(name) is not None
            or time_names.seconds_per(unit)
            or name.startswith("t_")
            or not any(_FRACTION.fullmatch(cells[position]) for cells in rows)
        ]

    def _samples(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows as wide as the header, without empty ones, comments and repeats of the header."""
        width, heading = self.width, self._header.cells
        for row in rows:
            number, cells = row
            if (
                len(cells) == width
                and cells[0][-1:].isdigit()
                and cells[0][0] not in "#%/"
                and cells != heading
            ):
                yield row
            elif "".join(cells).strip(" \t\xa0\0\x1a") and not is_comment(cells) and cells != heading:
                if is_data(cells) and (
                    "".join(cells[width:]).strip() or (len(cells) < width and not self.ragged)
                ):
                    raise LpvstreamError(
                        f"row {number} has {len(cells)} cells, "
                        f"but the {'header' if heading else 'first row'} has {width}. "
                        "Look for a missing name, or for a separator inside a number or a text."
                    )
                yield number, cells + [""] * (width - len(cells))

    def _footer(self) -> list[str]:
        """The labels of the totals and remarks below the data."""
        last = [column.last() for column in self._cells.values()]
        labels = []
        for cells in reversed(list(zip(*last, strict=True))):
            label = next(filter(None, cells), "")
            telling = [
                cell
                for position, cell in zip(self.kept, cells, strict=True)
                if position in self._channels
                or not self._channels
                or time_names.time_rank(self._header.names[position]) is not None
            ]
            is_total = _SUMMARY.fullmatch(label) and not any(
                map(looks_like_time, cells[1:]) if not self._channels else ()
            )
            if not (is_total or (is_label(label) and not is_data(telling))):
                break
            labels.append(label)
        return labels[::-1] if len(labels) <= _MOST_FOOTER_ROWS else []

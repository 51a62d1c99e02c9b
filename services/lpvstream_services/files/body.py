"""The rows below a header: which columns are needed, and which rows are samples."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lpvstream import LpvstreamError
from lpvstream._internal.records import names as time_names
from lpvstream._internal.tables import Column, looks_like_time, quoted
from lpvstream_services.files import header, names
from lpvstream_services.files.header import Row, is_comment, is_data, is_label
from lpvstream_services.files.request import Request, Table

_MOST_FOOTER_ROWS = 12
_MOST_LABELS = 200  # columns that are read without being asked for
_FRACTION = re.compile(r"\s*[-+]?\d*[.,]\d*[1-9]\d*(?:[eE][-+]?\d+)?\s*")
_SUMMARY = re.compile(
    r"(?:grand |sub)?(?:totals?|sum(?:me)?|mean|average|avg|median|min(?:imum)?|max(?:imum)?|count|std\w*):?",
    re.IGNORECASE,
)


class Body:
    def __init__(self, rows: Iterator[Row], request: Request) -> None:
        """Looks at only the first `rows`. A wrong name is refused here, before the long read."""
        head = header.first_rows(rows)
        self.header = found = header.find(head, request)
        self.width, sample_rows = len(found.names), [cells for _, cells in found.data[:50]]
        times = [p for p, name in enumerate(found.names) if names.is_time(name)]
        timed = times or request.time or any(looks_like_time(c) for cells in sample_rows[:9] for c in cells)
        named = names.count_channels(found.names, request)
        tagged = not named and 2 < self.width <= _MOST_LABELS and timed and any(map(is_data, sample_rows))
        try:
            self.channels = [] if tagged else names.select(found.names, request)[0]
        except LpvstreamError as error:
            raise LpvstreamError(f"{error}{'' if named else header.limit_hint(head)}") from None
        # Those that tell a sample from a remark.
        self.data_columns = range(self.width) if tagged else [*self.channels, *times]
        flagged = [p for name in request.flagged for p in names.positions(name, found.names)]
        clocks = [p for p, unit in enumerate(found.units) if time_names.seconds_per(unit)]
        clocks += [p for p, name in enumerate(found.names) if name.startswith("t_")]
        beside = [p + side for p in self.channels for side in (-1, 1) if 0 <= p + side < self.width]
        needed = {0, self.width - 1, *self.data_columns, *flagged, *clocks}
        # Text and whole numbers may tell times, plants or signs. One other measurement tells a row with no
        # values from an empty one.
        rest = [p for p in dict.fromkeys([*beside, *range(self.width)]) if p not in needed]
        cells = {p: [row[p] for row in sample_rows if len(row) > p] for p in rest}
        labels = [p for p in rest if not any(map(_FRACTION.fullmatch, cells[p]))]
        labels.sort(key=lambda p: "".join(cells[p]).isdecimal())
        self.kept = sorted({*needed, *labels[:_MOST_LABELS], *rest[:1]})

    def table(self, frame: pd.DataFrame, shifted: np.ndarray | bool = False, **more: Any) -> Table:
        """From the `kept` columns, without empty rows, comments, repeats of the header and totals.

        `shifted` marks the rows that do not have the header's cells.
        """
        found, numbers = self.header, frame.index
        columns = {p: Column.of(found.names[p], frame.pop(p), unit=found.units[p], **more) for p in self.kept}
        first = columns[0].data

        def holds(cells: list[str]) -> np.ndarray:
            alike = np.ones(len(numbers), bool)
            for p, column in columns.items():
                cell = cells[p].strip() if p < len(cells) else ""
                if alike.any():
                    same = column.data == cell if cell or column.is_string else column.data.isna()
                    alike &= same.to_numpy(bool)
            return alike

        def cells_of(row: int) -> dict[int, str]:
            return {p: "" if pd.isna(cell := c.data.iloc[row]) else str(cell) for p, c in columns.items()}

        unused = holds([]) | holds(found.cells)
        if columns[0].is_string:
            comments = [cell for cell in first[first.str.match("#|%|//")].unique() if is_comment([cell])]
            unused |= first.isin(comments).to_numpy(bool)
        rows, notes = np.flatnonzero(~unused), list(found.notes)
        footer = self._footer([cells_of(row) for row in rows[: -_MOST_FOOTER_ROWS - 2 : -1]])
        for label in footer:
            notes.append(f"row {numbers[rows[-1]]} ({quoted(label)}) is not a sample and is left out")
            rows = rows[:-1]
        for row in rows[np.broadcast_to(shifted, len(numbers))[rows]]:
            if is_data(list(cells_of(row).values())):
                raise LpvstreamError(
                    f"row {numbers[row]} does not have the {self.width} cells of the "
                    f"{'header' if found.cells else 'first row'}. "
                    "Look for a missing name, or for a separator inside a number or a text."
                )
        kept = slice(len(rows)) if len(rows) and rows[-1] == len(rows) - 1 else rows
        nothing = first.iloc[:0]
        shown = [Column(name, nothing) for name in found.names]
        for p, column in columns.items():
            shown[p] = replace(column, data=column.data.set_axis(numbers).iloc[kept])
        return Table(shown, notes, found.settings)

    def _footer(self, last_rows: list[dict[int, str]]) -> list[str]:
        """The labels of the totals and remarks below the data, from the end."""
        labels = []
        for cells in last_rows:
            label, values = next(filter(None, cells.values()), ""), [cells[p] for p in self.data_columns]
            is_total = _SUMMARY.fullmatch(label) and (self.channels or not any(map(looks_like_time, values)))
            if not (is_total or (is_label(label) and not is_data(values))):
                break
            labels.append(label)
        return labels if len(labels) <= _MOST_FOOTER_ROWS else []

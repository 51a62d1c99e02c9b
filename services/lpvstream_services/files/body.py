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
_FRACTION = re.compile(r"\s*[-+]?\d*[.,]\d*[1-9]\d*(?:[eE][-+]?\d+)?\s*")
_SUMMARY = re.compile(
    r"(?:grand |sub)?(?:totals?|sum(?:me)?|mean|average|avg|median|min(?:imum)?|max(?:imum)?|count|std\w*):?",
    re.IGNORECASE,
)


class Body:
    def __init__(self, rows: Iterator[Row], request: Request) -> None:
        """Looks at only the first `rows`. A wrong name is refused here, before the long read."""
        head = header.head_of(rows)
        self.header = found = header.find(head, request)
        self.width, first_rows = len(found.names), [cells for _, cells in found.data[:50]]
        times = [p for p, name in enumerate(found.names) if time_names.time_rank(name) is not None]
        timed = times or request.time or any(looks_like_time(c) for cells in first_rows[:9] for c in cells)
        named = names.found(found.names, request)
        tagged = not named and self.width > 2 and timed and any(map(is_data, first_rows))
        try:
            self.channels = [] if tagged else names.select(found.names, request)[0]
        except LpvstreamError as error:
            raise LpvstreamError(f"{error}{'' if named else header.beyond_limit(head)}") from None
        self._telling = range(self.width) if tagged else [*self.channels, *times]
        # Text and whole numbers may tell times, tags, plants or signs. One other measurement tells a row
        # with no values from an empty one.
        needed = {
            0,
            self.width - 1,
            *self._telling,
            *(p for name in request.flagged for p in names.positions(name, found.names)),
        }
        measurements = [
            p
            for p, (name, unit) in enumerate(zip(found.names, found.units, strict=True))
            if not (p in needed or time_names.seconds_per(unit) or name.startswith("t_"))
            and any(_FRACTION.fullmatch(cells[p]) for cells in first_rows if len(cells) > p)
        ]
        self.kept = sorted(set(range(self.width)) - set(measurements[1:]))

    def table(self, frame: pd.DataFrame, shifted: np.ndarray | bool = False, **more: Any) -> Table:
        """From the `kept` columns, without empty rows, comments, repeats of the header and totals.

        `shifted` marks the rows that do not have the header's cells.
        """
        found, numbers = self.header, frame.index
        columns = {p: Column.of(found.names[p], frame.pop(p), unit=found.units[p], **more) for p in self.kept}
        texts = {p: column.data for p, column in columns.items() if column.is_string}

        def holds(cells: list[str]) -> np.ndarray:
            alike = np.ones(len(numbers), bool)
            for p, column in columns.items():
                if alike.any():
                    cell = cells[p].strip() if p < len(cells) else ""
                    alike &= (texts[p] == cell if p in texts else column.data.isna() & (not cell)).to_numpy(
                        bool
                    )
            return alike

        def cells_of(row: int) -> dict[int, str]:
            return {
                p: "" if pd.isna(cell := column.data.iloc[row]) else str(cell)
                for p, column in columns.items()
            }

        unused = holds([]) | holds(found.cells)
        if 0 in texts:
            unused |= (
                texts[0]
                .isin([c for c in texts[0][texts[0].str.match("#|%|//")].unique() if is_comment([c])])
                .to_numpy(bool)
            )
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
        loaded = {p: replace(c, data=c.data.set_axis(numbers).iloc[kept]) for p, c in columns.items()}
        empty = Column.of("")
        return Table(
            [loaded[p] if p in loaded else replace(empty, name=name) for p, name in enumerate(found.names)],
            notes,
            found.settings,
        )

    def _footer(self, last_rows: list[dict[int, str]]) -> list[str]:
        """The labels of the totals and remarks below the data, from the end."""
        labels = []
        for cells in last_rows:
            label, telling = next(filter(None, cells.values()), ""), [cells[p] for p in self._telling]
            is_total = _SUMMARY.fullmatch(label) and (self.channels or not any(map(looks_like_time, telling)))
            if not (is_total or (is_label(label) and not is_data(telling))):
                break
            labels.append(label)
        return labels if len(labels) <= _MOST_FOOTER_ROWS else []

"""One column's cells, collected block by block."""

import numpy as np
import pyarrow as pa

from lpvstream_services.files.columns import Column
from lpvstream_services.files.numbers import parse_plain, proven_mark


class Cells:
    """With `as_numbers`, bare numbers are parsed as they come, since their text takes thrice the memory.

    That starts once the column has proved its decimal mark. The last `tail` cells always stay text.
    """

    def __init__(self, tail: int, *, as_numbers: bool) -> None:
        self._tail, self._as_numbers = tail, as_numbers
        self._recent: list[pa.Array] = []
        self._mark: str | None = None
        self._values = bytearray()  # of all rows before the recent ones; it grows without a copy
        self._texts: list[pa.Array] = []  # those of these rows that are not parsed yet
        self._places: list[np.ndarray] = []  # and where they stand

    def add(self, cells: pa.Array) -> None:
        if self._as_numbers and len(cells) >= self._tail:
            for earlier in self._recent:
                self._parse(earlier)
            self._recent = []
        self._recent.append(cells)

    def last(self) -> list[str]:
        """The tail, or all cells if there are fewer."""
        recent = pa.chunked_array(self._recent, pa.string())
        return list(recent[max(len(recent) - self._tail, 0) :].to_pylist())

    def column(self, name: str, unit: str, rows: np.ndarray) -> Column:
        """rows: the numbers of the rows to keep, which may end within the tail."""
        text = pa.chunked_array([*self._texts, *self._recent], pa.string())
        if sum(map(len, self._texts)) == len(self._values) // 8:
            return Column(name, rows, unit, cells=text[: len(rows)])
        recent = np.arange(len(self._values) // 8, len(rows))
        places = np.concatenate([*self._places, recent])
        rest = Column(name, rows[places], unit, cells=text[: len(places)])
        self._values += bytes(8 * len(recent))
        return Column(name, rows, unit, np.frombuffer(self._values), unparsed=(places, rest))

    def _parse(self, cells: pa.Array) -> None:
        values = np.zeros(len(cells))
        if self._mark is None:
            self._mark, left = proven_mark([cells]), np.arange(len(cells))
        else:
            left = parse_plain(cells, self._mark, values)
            # One bare number stays too, to show that not all have a unit.
            left = np.union1d(left, np.flatnonzero(np.isfinite(values))[:1])
        self._texts.append(cells if len(left) == len(cells) else cells.take(left))
        self._places.append(len(self._values) // 8 + left)
        self._values += values.data

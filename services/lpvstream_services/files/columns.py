"""What a format's reader is asked for, and what it hands back."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lpvstream import LpvstreamError

NO_TIME = "none"


@dataclass(frozen=True)
class Request:
    channels: tuple[str, ...]
    time: str | None = None  # the time column's name; None to look for one, NO_TIME to do without
    sheet: str | None = None
    where: tuple[tuple[str, str], ...] = ()  # only the rows in which these columns hold these values
    between: tuple[tuple[str, str], ...] = ()  # only these stretches, in the file's own times
    exclude: tuple[tuple[str, str], ...] = ()


@dataclass(eq=False)
class Column:
    """`values` where the format stores numbers, or else the text of its `cells`, or neither if not needed."""

    name: str
    rows: np.ndarray  # the number under which the user finds each row
    unit: str = ""
    values: np.ndarray | None = None
    cells: pa.ChunkedArray | None = None
    is_time: bool = False  # the format says so
    local: bool = False  # dates with no time zone
    clock: "Column | None" = None  # its own times
    kind: str = "column"  # or "tag", for one tag's rows of a column of values
    unparsed: "tuple[np.ndarray, Column] | None" = None  # the places where `values` waits for these cells

    @classmethod
    def of_numbers(cls, name: str, values: Any, **more: Any) -> "Column":
        if np.iscomplexobj(values):
            raise LpvstreamError(f"{name!r} holds complex numbers.")
        return cls(name, np.arange(1, len(values) + 1), values=np.asarray(values, float), **more)

    @classmethod
    def of_arrow(cls, name: str, array: Any) -> "Column":
        kind, types = array.type, pa.types
        if types.is_timestamp(kind) or types.is_duration(kind):
            ticks = array.cast("int64").cast("float64", safe=False).to_numpy(zero_copy_only=False)
            local = types.is_timestamp(kind) and not kind.tz
            return cls.of_numbers(name, ticks, unit=kind.unit, is_time=True, local=local)
        if (
            types.is_integer(kind)
            or types.is_floating(kind)
            or types.is_boolean(kind)
            or types.is_decimal(kind)
        ):
            return cls.of_numbers(name, array.cast("float64", safe=False).to_numpy(zero_copy_only=False))
        try:
            text = pc.utf8_trim_whitespace(array.cast("string").fill_null(""))
        except pa.ArrowException:
            return cls(name, np.arange(1, len(array) + 1), unit=str(kind))
        return cls(
            name,
            np.arange(1, len(array) + 1),
            cells=pa.chunked_array(getattr(text, "chunks", [text]), pa.string()),
        )

    @property
    def is_loaded(self) -> bool:
        return self.values is not None or self.cells is not None

    def take(self, positions: np.ndarray) -> "Column":
        assert not self.unparsed
        return replace(
            self,
            rows=self.rows[positions],
            values=None if self.values is None else self.values[positions],
            cells=None if self.cells is None else self.cells.take(positions),
        )

    def first_cells(self, count: int = 20) -> list[str]:
        """The first that are not empty."""
        found: list[str] = []
        for chunk in self.cells.chunks if self.cells is not None else ():
            found += chunk.filter(pc.binary_length(chunk).cast("bool"))[: count - len(found)].to_pylist()
            if len(found) == count:
                break
        return found

    def labels(self) -> tuple[list[str], np.ndarray]:
        """The different things that it holds, as text, and which of them is in each row."""
        if self.cells is not None:
            return distinct(self.cells)
        return distinct(pa.array(self.values).cast("string"))

    def error(self, index: int, cause: str) -> LpvstreamError:
        return LpvstreamError(f"{self.place(index)}: {cause}")

    def place(self, index: int) -> str:
        return f"row {self.rows[index]}, {self.kind} {self.name!r}"


@dataclass
class RawTable:
    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    settings: list[str] = field(default_factory=list)  # lines such as "Sample rate<tab>100 Hz"
    semicolons: bool = False  # the separator of countries that write a decimal comma
    mark: str | None = None  # the decimal mark, once some column has proved it

    @property
    def header(self) -> list[str]:
        return [column.name for column in self.columns]

    def take(self, positions: np.ndarray) -> "RawTable":
        return replace(self, columns=[column.take(positions) for column in self.columns])


def distinct(cells: Any) -> tuple[list[str], np.ndarray]:
    """The different texts in the order in which they first come, and which of them each cell holds."""
    texts = pc.unique(cells)
    return texts.to_pylist(), pc.index_in(cells, texts).to_numpy(zero_copy_only=False)


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")


def listed(texts: Iterable[str], most: int = 12) -> str:
    texts = [text.strip() for text in texts if text.strip()]
    return ", ".join(map(quoted, texts[:most])) + (", ..." if texts[most:] else "")


def missing_extra(kind: str, extra: str) -> LpvstreamError:
    return LpvstreamError(f"reading {kind} needs an extra: pip install 'lpvstream[{extra}]'")

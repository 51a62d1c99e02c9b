"""A table's column, whichever library has read it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lpvstream._errors import LpvstreamError

TEXT = pd.StringDtype("pyarrow")


class Undecided(LpvstreamError):
    """The table can be read in several ways. For a file, `flag` chooses; for a frame, there is `advice`."""

    def __init__(
        self, cause: str, flag: str, advice: str = "Give it one column of datetimes or seconds"
    ) -> None:
        super().__init__(cause)
        self.flag, self.advice = flag, advice


@dataclass(eq=False)
class Column:
    """Numbers, datetimes, timedeltas or text, indexed by the number under which the user finds each row."""

    name: str
    data: pd.Series  # empty if the column is not needed
    unit: str = ""
    clock: "Column | None" = None  # its own times, where the format has them
    kind: str = "column"  # or "tag", for one tag's rows of a column of values
    mark: str | None = None  # the decimal mark that other columns prove
    semicolons: bool = False  # the separator of countries that write a decimal comma

    @classmethod
    def of(cls, name: str, values: Any = (), first_row: int = 1, **more: Any) -> "Column":
        data = pd.Series(values.to_pandas() if hasattr(values, "to_pandas") else values, copy=False)
        data = data.infer_objects() if data.dtype == object else data
        if isinstance(data.dtype, pd.PeriodDtype):
            data = data.dt.to_timestamp()
        elif data.dtype.kind not in "biufMm":
            try:
                data = data.astype(TEXT).fillna("").str.strip()
            except ValueError:  # bytes that are no text
                data = data.map(repr).astype(TEXT)
        return cls(name, data.set_axis(pd.RangeIndex(first_row, first_row + len(data))), **more)

    def __len__(self) -> int:
        return len(self.data)

    @property
    def rows(self) -> np.ndarray:
        return self.data.index.to_numpy()

    @property
    def is_string(self) -> bool:
        return self.data.dtype == TEXT

    @cached_property
    def first_cells(self) -> list[str]:
        """The first that are not empty, as text."""
        for part in (self.data.array[:50], self.data.array):
            filled = part[part != ""] if self.is_string else part[~part.isna()]
            if len(filled):
                return list(map(str, filled[:50].tolist()))
        return []

    def take(self, positions: np.ndarray) -> "Column":
        return replace(self, data=self.data.iloc[positions]) if len(self) else self

    def labels(self) -> tuple[list[str], np.ndarray]:
        """The different things that it holds, as text, and which of them is in each row."""
        codes, things = self.data.factorize(use_na_sentinel=False)
        texts = ["" if pd.isna(thing) else str(thing) for thing in things.tolist()]
        return texts if self.is_string else [text.removesuffix(".0") for text in texts], codes

    def place(self, index: int) -> str:
        return f"row {self.data.index[index]}, {self.kind} {self.name!r}"

    def error(self, index: int, cause: str) -> LpvstreamError:
        return LpvstreamError(f"{self.place(index)}: {quoted(str(self.data.iloc[index]))} {cause}")


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 40 else cell[:40] + "...")


def listed(texts: Iterable[str], most: int = 12) -> str:
    texts = [text.strip() for text in texts if text.strip()]
    return ", ".join(map(quoted, texts[:most])) + (", ..." if texts[most:] else "")

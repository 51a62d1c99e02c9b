"""What a format's reader is asked for, and what it hands back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lpvstream._internal.tables import Column

NO_TIME = "none"


@dataclass(frozen=True)
class Request:
    """The channels, and the flags of the same names."""

    channels: tuple[str, ...]
    time: str | None = None  # None to look for it, NO_TIME to do without
    time_unit: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    where: Sequence[tuple[str, str]] = ()
    between: Sequence[Sequence[str]] = ()
    exclude: Sequence[Sequence[str]] = ()

    @property
    def flagged(self) -> list[str]:
        """The columns that flags name."""
        return [*filter(None, [self.time]), *(name for name, _ in self.where)]


@dataclass
class Table:
    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    settings: list[str] = field(default_factory=list)  # lines such as "Sample rate<tab>100 Hz"

    @property
    def header(self) -> list[str]:
        return [column.name for column in self.columns]

    def take(self, positions: np.ndarray) -> "Table":
        return replace(self, columns=[column.take(positions) for column in self.columns])

"""Where tracking stands: what the next model is held to, and when order and structure are searched for.

Each state is a frozen value, and each event a method that gives the next one.
"""

from dataclasses import dataclass, replace
from enum import IntEnum, auto
from typing import NamedTuple, Self

_PATIENCE, _LONG_PATIENCE = 3, 12  # refusals in a row


class Trust(IntEnum):
    """How far the current model still speaks for the plant. A later member overrides an earlier one."""

    TRUSTED = auto()  # a candidate must be no worse, and cover as much
    OUTDATED = auto()  # the plant has changed: a candidate must be no worse
    RELEASED = auto()  # by `rebaseline`: any sound candidate replaces it


class Mark(NamedTuple):
    """A moment in the stream."""

    taught: int = 0  # samples with excitation that had come
    size: int = 0  # of the window


@dataclass(frozen=True)
class SearchPlan:
    """A search is due at once while `last` is None, and otherwise on any of the grounds in `is_due`."""

    last: Mark | None = None
    patience: int = _PATIENCE  # refusals to go

    def is_due(self, now: Mark, interval: float) -> bool:
        return (
            self.last is None
            or now.size >= 2 * self.last.size
            or now.taught - self.last.taught >= interval
            or self.patience <= 0
        )

    def demanded(self) -> Self:
        return replace(self, last=None)

    def searched(self, at: Mark) -> Self:
        """A plant that keeps failing the gate is searched less often, not every few realizations."""
        return replace(self, last=at, patience=_LONG_PATIENCE if self.patience < _PATIENCE else _PATIENCE)

    def refused(self) -> Self:
        return replace(self, patience=self.patience - 1)

    def published(self) -> Self:
        return replace(self, patience=_PATIENCE)

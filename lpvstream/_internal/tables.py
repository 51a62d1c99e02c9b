"""From a table's columns to a record, as for a frame. This module loads pandas."""

from lpvstream._signals.records.clock import oldest_first
from lpvstream._signals.records.columns import TEXT, Column, Undecided, listed, quoted
from lpvstream._signals.records.dates import looks_like_time
from lpvstream._signals.records.grouping import refuse_several
from lpvstream._signals.records.numbers import is_missing, is_number, read_numbers, shared_mark
from lpvstream._signals.records.record import from_columns, merged
from lpvstream._signals.records.seconds import Timing, is_dated, is_text, read_alike
from lpvstream._signals.records.times import candidates, find_clock

__all__ = [
    "TEXT",
    "Column",
    "Timing",
    "Undecided",
    "candidates",
    "find_clock",
    "from_columns",
    "is_dated",
    "is_missing",
    "is_number",
    "is_text",
    "listed",
    "looks_like_time",
    "merged",
    "oldest_first",
    "quoted",
    "read_alike",
    "read_numbers",
    "refuse_several",
    "shared_mark",
]  # fmt: skip

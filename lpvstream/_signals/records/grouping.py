"""Whether a column splits a record's rows into plants that ran at the same time."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from lpvstream._signals.records import names
from lpvstream._signals.records.columns import Column, Undecided, listed
from lpvstream._signals.records.seconds import is_text

# A clock that starts again with each of these belongs to one plant all the same.
_PARTS = re.compile(
    r"cyc|step|run|test|trial|experiment|batch|segment|sweep|mode|state|status|phase|stage|^md$"
)
_COUNTERS = re.compile(r"milli|index|sample|record|seq|^(?:ms|table|)$")
_IDENTITIES = re.compile(r"(?:id|plant|unit|device|machine|turbine|asset|serial|cell|station|channel)$")
_FIRST_ROWS = 2000  # enough to see plants take turns, and whether a column holds few labels


def refuse_several(others: Sequence[Column], rows: np.ndarray, seconds: np.ndarray) -> list[str]:
    """Refuse if one of the `others` splits these rows, oldest first, into records that run at the same time.

    Returns a note if it only seems to number the runs of one plant.
    """
    notes, in_order = [], bool((seconds[1:] > seconds[:-1]).all())
    for column in sorted(filter(len, others), key=lambda column: not is_text(column)):
        word = re.sub(r"[\W_]+", "", column.name.casefold())
        identifies = is_text(column) or bool(_IDENTITIES.search(word))
        counts = _COUNTERS.search(word) or names.time_rank(column.name) is not None
        if len(rows) < 20 or counts or column.data.dtype.kind in "Mm" or (in_order and not identifies):
            continue
        labels, codes = column.take(rows[:_FIRST_ROWS]).labels()
        if len(labels) <= _FIRST_ROWS / 2 and not in_order:
            labels, codes = column.take(rows).labels()
        if not _splits(codes, seconds[: len(codes)], identifies):
            continue
        if _PARTS.search(word) and np.mean(codes[1:] != codes[:-1]) <= 0.5:
            notes.append(f"time starts again with each value of {column.name!r}; all count as one plant")
            continue
        cause = f"it holds several plants, which column {column.name!r} tells apart: {listed(labels, 6)}."
        raise Undecided(cause, f"--where {shlex.quote(f'{column.name}={labels[0]}')}", "Pick the rows of one")
    return notes[:1]


def _splits(codes: np.ndarray, seconds: np.ndarray, identifies: bool) -> bool:
    steps = np.diff(seconds)
    if not 0 < codes.max() < len(codes) / 5:
        return False
    changes, stalls = codes[1:] != codes[:-1], np.count_nonzero(steps <= 0)
    if changes.mean() > 0.5:  # they take turns
        order = np.argsort(codes, kind="stable")
        own = np.diff(seconds[order])[np.diff(codes[order]) == 0]
        share_times = 4 * stalls > len(codes) and 10 * np.count_nonzero(own <= 0) < stalls
        keep_a_rate = identifies and np.mean(np.abs(own - np.median(own)) < np.median(own) / 4) > 0.8
        return bool(share_times or keep_a_rate)
    # One after the other: time goes back where the label changes, and hardly anywhere else.
    resets = np.count_nonzero(steps[changes] < 0)
    return bool(2 * resets > changes.sum() and 2 * resets >= np.count_nonzero(steps < 0))

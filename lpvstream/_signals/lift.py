"""Rows for learned scheduling, made from the rows of the signals that the user gave.

A learned expression is a function of the inputs, the outputs and the given expressions, so it needs no
channel beyond what those rows hold.
"""

import numpy as np

from lpvstream._errors import LpvstreamError
from lpvstream._signals.channels import Signals
from lpvstream._signals.expression import Expression, Reference


def lifted_columns(given: Signals, learned: Signals, rows: np.ndarray) -> np.ndarray:
    """(n, given.width) to (n, learned.width). The first `reach` rows come out wrong."""
    places, whole = _places(given), _whole_expressions(given)

    def column(reference: Reference) -> np.ndarray:
        if reference in places:
            return rows[:, places[reference]]
        if (now := Reference(reference.channel, 0)) not in places:
            raise LpvstreamError(
                f"The model needs the channel {reference.channel!r}, which is not scheduled."
            )
        return np.roll(rows[:, places[now]], reference.delay)

    n_io, lifted = sum(given.sizes[:2]), np.empty((len(rows), learned.width))
    lifted[:, :n_io] = rows[:, :n_io]
    with np.errstate(all="ignore"):
        for i, expression in enumerate(learned.expressions, n_io):
            lifted[:, i] = _substituted(expression, whole).evaluate(column)
    for i, leaf in enumerate(learned.leaves, sum(learned.sizes)):
        lifted[:, i] = column(leaf)
    return lifted


def reach(given: Signals, learned: Signals) -> int:
    """How many earlier rows a lifted one needs."""
    places, whole = _places(given), _whole_expressions(given)
    references = [
        *learned.leaves,
        *(r for e in learned.expressions for r in _substituted(e, whole).references),
    ]
    return max((reference.delay for reference in references if reference not in places), default=0)


def _places(given: Signals) -> dict[Reference, int]:
    """The column of each value that the rows hold. An expression stands as a channel with no name."""
    n_io = sum(given.sizes[:2])
    places = {Reference(name, 0): i for i, name in enumerate(given.inputs + given.outputs)}
    places |= {leaf: i for i, leaf in enumerate(given.leaves, sum(given.sizes))}
    for i, expression in enumerate(given.expressions):
        places[expression.references[0] if len(expression.postfix) == 1 else Reference("", -1 - i)] = n_io + i
    return places


def _whole_expressions(given: Signals) -> list[tuple[Expression, Reference]]:
    pairs = [(e, Reference("", -1 - i)) for i, e in enumerate(given.expressions) if len(e.postfix) > 1]
    return sorted(pairs, key=lambda pair: -len(pair[0].postfix))


def _substituted(expression: Expression, whole: list[tuple[Expression, Reference]]) -> Expression:
    """With each given expression inside it replaced by its column."""
    steps = list(expression.postfix)
    for part, column in whole:
        # By repr, since an operation compares equal to a number.
        wanted, start = repr(list(part.postfix)), 0
        while start < len(steps):
            if repr(steps[start : start + len(part.postfix)]) == wanted:
                steps[start : start + len(part.postfix)] = [column]
            start += 1
    return Expression(expression.text, tuple(steps))


class RowLift:
    """`lifted_columns` for rows that arrive in pieces, gaps included."""

    def __init__(self, given: Signals, learned: Signals) -> None:
        self._given, self._learned = given, learned
        self._same = given == learned
        self._history = np.full((reach(given, learned), given.width), np.nan)

    def push(self, rows: np.ndarray) -> np.ndarray:
        if self._same:
            return rows
        count, padded = len(self._history), np.concatenate([self._history, rows])
        lifted = lifted_columns(self._given, self._learned, padded)[count:]
        missing = np.concatenate([[0], np.cumsum(~np.isfinite(padded).all(axis=1))])
        lifted[missing[count + 1 :] > missing[: len(rows)]] = np.nan
        self._history = padded[len(padded) - count :]
        return lifted

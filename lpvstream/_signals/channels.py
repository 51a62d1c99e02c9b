"""A plant's named channels, and the step from their values to the rows that the estimator takes.

A *table* has one column per channel. A *row* is [u, y, p, leaves], where the leaves are the delayed
values that self-scheduled expressions are made of. A row with a non-finite value is a gap: NaN marks
missing data, and infinity an expression that failed on data that was there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpvstream._errors import LpvstreamError
from lpvstream._options import Options
from lpvstream._signals.expression import Expression, Reference
from lpvstream._signals.parser import parse


@dataclass(frozen=True, init=False)
class Signals:
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    scheduling: tuple[str, ...]

    def __init__(self, inputs: Sequence[str], outputs: Sequence[str], scheduling: Sequence[str] = ()) -> None:
        for key, names in {"inputs": inputs, "outputs": outputs, "scheduling": scheduling}.items():
            if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n for n in names):
                raise LpvstreamError(f'{key} must be a list of texts, such as ["name"], not {names!r}.')
            object.__setattr__(self, key, tuple(names))
        if not self.outputs:
            raise LpvstreamError("outputs must name at least one channel.")
        for group in (self.inputs + self.outputs, self.scheduling):
            if twice := [name for name in group if group.count(name) > 1]:
                raise LpvstreamError(f"{twice[0]!r} is listed twice.")
        for expression in self.expressions:
            for channel, delay in expression.references:
                if channel in self.outputs and delay == 0:
                    raise LpvstreamError(
                        f"Scheduling expression {expression.text!r}: the output {channel!r} may appear "
                        f"only delayed, as in {channel}[-1]."
                    )

    def __reduce__(self) -> tuple[type, tuple[tuple[str, ...], ...]]:
        # The names alone, so that a pickle does not depend on where the cached values' classes live.
        return Signals, (self.inputs, self.outputs, self.scheduling)

    @classmethod
    def numbered(cls, n_inputs: int, n_outputs: int, n_scheduling: int) -> "Signals":
        """Channels called u1.., y1.. and p1.."""
        counts = {"u": n_inputs, "y": n_outputs, "p": n_scheduling}
        return cls(*([f"{letter}{i + 1}" for i in range(count)] for letter, count in counts.items()))

    @cached_property
    def expressions(self) -> tuple[Expression, ...]:
        return tuple(map(parse, self.scheduling))

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """The columns of a table: inputs, outputs, then the others that expressions name."""
        named = (reference.channel for e in self.expressions for reference in e.references)
        return tuple(dict.fromkeys((*self.inputs, *self.outputs, *named)))

    @cached_property
    def max_delay(self) -> int:
        return max((reference.delay for e in self.expressions for reference in e.references), default=0)

    @cached_property
    def self_scheduled(self) -> tuple[int, ...]:
        """The positions of the expressions that depend on an output."""
        return tuple(
            i
            for i, expression in enumerate(self.expressions)
            if any(reference.channel in self.outputs for reference in expression.references)
        )

    @property
    def reads_own_channels(self) -> bool:
        """Then an input also acts through the scheduling, and a frozen gain is not the plant's."""
        own = {*self.inputs, *self.outputs}
        return any(reference.channel in own for e in self.expressions for reference in e.references)

    @cached_property
    def leaves(self) -> tuple[Reference, ...]:
        return tuple(dict.fromkeys(r for i in self.self_scheduled for r in self.expressions[i].references))

    @cached_property
    def sizes(self) -> tuple[int, int, int]:
        """(n_u, n_y, n_p)"""
        return len(self.inputs), len(self.outputs), len(self.scheduling)

    @cached_property
    def width(self) -> int:
        return sum(self.sizes) + len(self.leaves)

    @cached_property
    def rows_are_tables(self) -> bool:
        """Whether every expression is a channel of its own, so that there is nothing to compute."""
        others = self.channels[len(self.inputs) + len(self.outputs) :]
        return [e.postfix for e in self.expressions] == [(Reference(name, 0),) for name in others]

    def check(self, options: Options) -> None:
        """Raises where the options name what is not here."""
        options.dependence(self.scheduling)
        options.check_names(self.inputs, self.outputs, bool(self.self_scheduled))

    def split(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views of u, y and p along the last axis."""
        nu, ny, n_p = self.sizes
        return rows[..., :nu], rows[..., nu : nu + ny], rows[..., nu + ny : nu + ny + n_p]

    def rows(self, table: np.ndarray, history: np.ndarray | None = None, *, copy: bool = True) -> np.ndarray:
        """(n, channels) to (n, width). `history` holds the `max_delay` table rows before these.

        Without `copy`, the result may be `table` itself.
        """
        n, reach, n_io = len(table), self.max_delay, len(self.inputs) + len(self.outputs)
        if history is None:
            history = np.full((reach, table.shape[1]), np.nan)
        padded = np.concatenate([history, table]) if reach else table

        def column(reference: Reference) -> np.ndarray:
            return padded[reach - reference.delay :, self.channels.index(reference.channel)][:n]

        if self.rows_are_tables and np.isfinite(table).all():
            return np.array(table, float, order="C") if copy else table
        rows = np.empty((n, self.width))
        rows[:, :n_io] = table[:, :n_io]
        with np.errstate(all="ignore"):
            for i, expression in enumerate(self.expressions, n_io):
                rows[:, i] = expression.evaluate(column)
        for i, leaf in enumerate(self.leaves, sum(self.sizes)):
            rows[:, i] = column(leaf)
        if not reach and np.isfinite(rows).all() and np.isfinite(table).all():
            return rows
        rows[~np.isfinite(rows)] = np.inf
        # One row stands for a gap of any length, so no delay may reach across it.
        missing = np.concatenate([[0], np.cumsum(~np.isfinite(padded).all(axis=1))])
        rows[missing[reach + 1 :] > missing[:n]] = np.nan
        return rows


def finite_rows(rows: np.ndarray) -> np.ndarray:
    """Marks the rows that are no gap. Looking along each short row is slow, and most records have none."""
    finite = np.isfinite(rows)
    return np.ones(len(rows), bool) if finite.all() else np.asarray(finite.all(axis=1))


class RowStream:
    """`Signals.rows` for a table that arrives in pieces."""

    def __init__(self, signals: Signals) -> None:
        self._signals = signals
        self._history = np.full((signals.max_delay, len(signals.channels)), np.nan)

    def push(self, table: np.ndarray) -> np.ndarray:
        if self._signals.rows_are_tables:
            return table
        rows = self._signals.rows(table, self._history)
        if reach := len(self._history):
            self._history = np.concatenate([self._history, table[-reach:]])[-reach:]
        return rows

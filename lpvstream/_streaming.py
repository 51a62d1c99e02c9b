"""Identification from samples as they arrive."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lpvstream._checks import positive_seconds, whole_number
from lpvstream._errors import DataError, LpvstreamError
from lpvstream._model import Model
from lpvstream._options import Options
from lpvstream._signals import RowStream
from lpvstream._signals.arrays import as_floats, as_table, name_signals, with_given_values
from lpvstream._signals.records.positional import by_name
from lpvstream._tracking import Tracker, realize
from lpvstream._tracking.window import CHUNK

_USUAL_WINDOW = 10_000
_FORGOTTEN = 1e-3  # the weight at which a sample leaves the window, by default
_NOTHING = np.empty(0)


class StreamingIdentifier:
    """Keeps a model up to date from the `window` most telling samples, in memory that does not grow.

    While the plant is excited those are the newest. Stops and quiet spells under a controller stay out.

    Give the numbers of channels, or name them with `inputs`, `outputs` and `scheduling`. The options
    are those of `identify`. With `forgetting`, the window by default ends where the weight is 0.001.
    """

    def __init__(
        self,
        n_inputs: int | None = None,
        n_outputs: int | None = None,
        n_scheduling: int | None = None,
        window: int | None = None,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        scheduling: Sequence[str] | None = None,
        sample_time: float = 1.0,
        **options: Any,
    ) -> None:
        chosen = Options.from_mapping(options)
        if n_outputs is None and outputs is None:
            raise LpvstreamError("Give n_outputs, or name the outputs.")
        counts = {"n_inputs": n_inputs, "n_outputs": n_outputs, "n_scheduling": n_scheduling}
        nu, ny, n_p = (
            0 if n is None else whole_number(k, n, int(k == "n_outputs"), 1000) for k, n in counts.items()
        )
        self._signals = signals = name_signals((nu, ny, n_p), inputs, outputs, scheduling)
        for (name, count), named in zip(counts.items(), signals.sizes, strict=True):
            if count not in (None, named):
                raise LpvstreamError(f"{name} is {count}, but {named} are named.")
        if window is None:
            window = (
                math.ceil(math.log(_FORGOTTEN, chosen.forgetting)) if chosen.forgetting else _USUAL_WINDOW
            )
        window = whole_number("window", window, 50, 100_000_000)
        self._tracker = Tracker(signals, chosen, window, positive_seconds("sample_time", sample_time))
        self._stream = RowStream(signals)
        self._reason: str | None = None
        # Single samples that need no expression evaluated wait here for the next BLAS update.
        self._shapes = None if signals.leaves else tuple((size,) for size in signals.sizes)
        self._waiting, self._n_waiting = np.empty((CHUNK, signals.width)), 0
        self._slots = list(self._waiting)

    @property
    def n_regressors(self) -> int:
        """The side of the Gram matrix."""
        return self._tracker.n_regressors

    @property
    def reason(self) -> str | None:
        """Why the last `realize` kept the model before it, or None if it did not."""
        return self._reason

    def update(self, u: Any, y: Any, p: Any = None) -> None:
        """Take one sample (1-D) or a block (2-D), as `identify` takes a record. A NaN is a gap."""
        try:
            sample = (_NOTHING if u is None else u, y, _NOTHING if p is None else p)
            plain = type(sample[0]) is type(y) is type(sample[2]) is np.ndarray  # a subclass may hold a mask
            if plain and (sample[0].shape, y.shape, sample[2].shape) == self._shapes:
                np.concatenate(sample, out=self._slots[self._n_waiting])
                self._n_waiting += 1
                if self._n_waiting == CHUNK:
                    self._hand_on()
                return
        except (AttributeError, TypeError):
            pass  # not plain arrays of numbers: the general path converts them, or says what is wrong
        rows = self._plain_rows(u, y, p)
        rows = self._rows(u, y, p) if rows is None else rows
        self._hand_on()
        self._tracker.update(rows)

    def realize(self) -> Model:
        """The model of the window. If that fails the gate, the model before it: `reason` then says why.

        Raises DataError while there has been no model.
        """
        self._hand_on()
        outcome = realize(self._tracker.job())
        self._tracker.adopt(outcome)
        self._reason = outcome.reason
        if self._tracker.model is None:
            raise DataError(outcome.reason)
        return self._tracker.model

    def _hand_on(self) -> None:
        if self._n_waiting:
            self._tracker.update(self._waiting[: self._n_waiting])
            self._n_waiting = 0

    def _plain_rows(self, *parts: Any) -> np.ndarray | None:
        """For a block of float arrays that need no expression evaluated, which is the common case."""
        if not self._shapes or any(type(part) is not np.ndarray or part.dtype != float for part in parts):
            return None
        length = parts[1].shape[:1]
        fits = all(part.shape == length + shape for part, shape in zip(parts, self._shapes, strict=True))
        return np.concatenate(parts, axis=1) if fits and length else None

    def _rows(self, u: Any, y: Any, p: Any) -> np.ndarray:
        u, y, p = by_name(self._signals, u, y, p)
        signals, y = self._signals, as_floats("y", y)
        if y.ndim < 2:
            if y.size != len(signals.outputs):
                raise LpvstreamError(
                    f"y has {y.size} values where one sample has {len(signals.outputs)}. "
                    "A block has the shape (samples, channels)."
                )
            u, y = _one_row("u", u), _one_row("y", y)
            p = (
                {key: _one_row(key, p[key]) for key in signals.channels if key in p}
                if isinstance(p, Mapping)
                else _one_row("p", p)
            )
        table, given = as_table(signals, u, y, p)
        if given is not None and not signals.leaves:
            return np.hstack([table[:, : sum(signals.sizes[:2])], given])
        return with_given_values(signals, self._stream.push(table), given)


def _one_row(name: str, values: Any) -> np.ndarray | None:
    return None if values is None else as_floats(name, values).reshape(1, -1)

"""A model's predictor inside a control loop: one sample at a time, and from one model to the next."""

import math
from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from lpvstream._core import Samples
from lpvstream._core.run import run
from lpvstream._errors import LpvstreamError, suggestion
from lpvstream._model.model import Model
from lpvstream._model.scheduling import as_vector, point_warnings, warn
from lpvstream._signals import Reference, Signals
from lpvstream._signals.arrays import as_columns
from lpvstream._signals.records.positional import point_by_name, sample_by_name

_HISTORY = 3000  # samples: the longest replay, and what its delays reach back to
_LONGEST_REPLAY = 1000
_FORGOTTEN = 1e-4  # of an error in the state at the start of a replay
_STARTUP = {2**k for k in range(9)}  # counts of samples at which the first state is fitted anew
_BIAS_TIME = 10  # samples, to which the dead time is added

# A channel's value by its name, ("y", name) for an output as it was measured, ("p", text) for an expression.
_Row = dict[Hashable, float]


class Observer:
    """Follows a plant's state with the model's predictor. With e_t = y_t - yhat_t, at the sample's p:

        yhat_t  = C x_t + D u_t + output_offset
        x_(t+1) = A x_t + B u_t + state_offset + K e_t

    It keeps the past that dead time and the scheduling's expressions need. Before its first sample, the
    signals are taken to have been as they are then.
    """

    _x: np.ndarray  # the state behind the delay lines
    _p: np.ndarray  # the scheduling of the last sample, and the system frozen there
    _frozen: np.ndarray
    _bias: np.ndarray  # the recent mean of e
    _bias_rate: float

    def __init__(self, model: Model) -> None:
        self._rows: deque[_Row] = deque(maxlen=_HISTORY)
        self._adopt(model)

    @property
    def model(self) -> Model:
        return self._model

    @property
    def state(self) -> np.ndarray:
        """The estimate for the coming sample, (order,), with the delay lines, as `Model.step` takes it."""
        model = self._model
        lines = [self._past(name, d)[::-1] for name, d in zip(model.inputs, model._delays, strict=True)]
        return np.concatenate([self._x, *lines])

    def update(self, u: Any, y: Any, p: Any = None) -> np.ndarray:
        """Take one sample, and return its prediction from those before it, (n_y,).

        u and y are values in the model's order, or map channels to values. p holds the expressions' values,
        or maps the other channels that they name to their present values. One mapping may serve as all three.
        None or NaN is a missing value: an output then corrects nothing, and any other keeps its last value.
        """
        model, (row, measured) = self._model, self._row(u, y, p)
        self._rows.append(row)
        if len(self._rows) == 1:
            row |= zip(model.outputs, measured.tolist(), strict=True)
        if model.scheduling:
            self._schedule(row)
        arriving = [self._value(Reference(*pair)) for pair in zip(model.inputs, model._delays, strict=True)]
        n, known = len(self._x), np.array([*self._x, *arriving, 1.0])
        both = self._frozen[:, : len(known)] @ known
        predicted, seen = both[n:], np.isfinite(measured)
        error = np.where(seen, measured - predicted, 0)
        self._x = both[:n] + self._frozen[:n, len(known) :] @ error
        self._bias += self._bias_rate * (error - self._bias) * seen
        if len(self._rows) in _STARTUP:  # the predictor alone may take long to forget a wrong start
            fitted = self._replay()
            predicted = fitted if len(self._rows) == 1 else predicted
        row |= zip(model.outputs, np.where(seen, measured, predicted).tolist(), strict=True)
        return predicted

    def swap(self, model: Model) -> None:
        """Go on with another model of the plant, whose state is found from the recent samples."""
        old, needed = self._model, {*model.inputs, *model.outputs}
        self._adopt(model)
        if not self._rows or not needed <= self._rows[-1].keys() or model.sample_time != old.sample_time:
            self._rows.clear()
        else:
            self._replay()

    def forecast(self, u: Any) -> np.ndarray:
        """The outputs under the coming inputs u, (samples, n_u), as (samples, n_y). Row 0 is the next sample.

        The scheduling's other channels stay as they are, and so does the recent mean of the prediction error.
        A controller that steers the forecast to its setpoint therefore leaves no offset.
        """
        model, u = self._model, as_columns("u", u, channels=len(self._model.inputs))
        if not self._rows:
            raise LpvstreamError("There is no state to forecast from before the first update().")
        if not (len(u) and np.isfinite(u).all()):
            raise LpvstreamError("The coming inputs u must be finite, and have at least one row.")
        signals, held = model.signals, self._rows[-1]
        if not {*signals.channels} <= held.keys():  # the expressions' values were given, and so must stay
            signals = Signals.numbered(*signals.sizes)
            held = dict(zip(signals.scheduling, self._p.tolist(), strict=True))
            held |= dict.fromkeys(signals.inputs + signals.outputs, 0.0)
        table = np.tile([held[name] for name in signals.channels], (len(u), 1))
        table[:, : u.shape[1]] = u
        past = [self._past(name, signals.max_delay) for name in signals.channels if signals.max_delay]
        rows = signals.rows(table, np.transpose(past).reshape(-1, table.shape[1]))
        p = signals.split(rows)[2]
        np.copyto(p, self._p, where=~np.isfinite(p))
        for i, (name, delay) in enumerate(zip(model.inputs, model._delays, strict=True)):
            rows[:, i] = np.append(self._past(name, delay), u[:, i])[: len(u)]
        system = model._system.copy()
        system["state_offset"][:] += system["K"] @ self._bias
        system["output_offset"][0] += self._bias
        return run(system, Samples.from_rows(signals, np.nan_to_num(rows)), 0, self._x[None])

    def _adopt(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise LpvstreamError(
                f"An observer needs a Model, not {type(model).__name__}. See Model.from_dict."
            )
        self._model, signals = model, model.signals
        self._others = signals.channels[sum(signals.sizes[:2]) :]
        self._x, self._bias = np.zeros(model._system.order), np.zeros(len(model.outputs))
        self._bias_rate = 1 / (_BIAS_TIME + max(model._delays, default=0))
        self._p, self._frozen = model.scheduling_range.mean(axis=1), model._system.theta[0]

    def _row(self, u: Any, y: Any, p: Any) -> tuple[_Row, np.ndarray]:
        """A sample as a row, and its measured outputs. It changes nothing, since it may raise."""
        model, last = self._model, self._rows[-1] if self._rows else {}
        measured, p = _values("y", y, model.outputs), point_by_name(model.signals, p)
        given: _Row = dict(zip(model.inputs, _values("u", u, model.inputs).tolist(), strict=True))
        if p is None or isinstance(p, Mapping):
            given |= zip(self._others, _values("p", p or {}, self._others).tolist(), strict=True)
            # A later model may be scheduled by these.
            spare = {key: value for key, value in (p or {}).items() if isinstance(value, int | float)}
        else:
            values, spare = _values("p", p, model.scheduling).tolist(), {}
            given |= {("p", text): value for text, value in zip(model.scheduling, values, strict=True)}
        for key, value in given.items():
            if not math.isfinite(value) and key not in last:
                raise LpvstreamError(f"{key[1] if isinstance(key, tuple) else key!r} has no value yet.")
        row = last | {key: value for key, value in (spare | given).items() if math.isfinite(value)}
        row |= zip([("y", name) for name in model.outputs], measured.tolist(), strict=True)
        return row, measured

    def _schedule(self, row: _Row) -> None:
        """An expression that is not finite keeps its last value."""
        model, theta = self._model, self._model._system.theta
        with np.errstate(all="ignore"):
            p = np.array(
                [
                    row[key] if (key := ("p", e.text)) in row else e.evaluate(self._value)
                    for e in model.signals.expressions
                ]
            )
        self._p = np.where(np.isfinite(p), p, self._p)
        self._frozen = theta[0] + (self._p @ theta[1:].reshape(len(p), -1)).reshape(theta.shape[1:])
        warn(point_warnings(model, self._p))

    def _value(self, reference: Reference) -> Any:
        row = self._rows[max(len(self._rows) - 1 - reference.delay, 0)]
        return row.get(reference.channel, math.nan)

    def _past(self, key: Hashable, count: int) -> np.ndarray:
        """The newest `count` values, oldest first."""
        values = [row.get(key, math.nan) for row in islice(reversed(self._rows), count)]
        return np.array(values + (values[-1:] or [0.0]) * (count - len(values)))[::-1]

    def _replay(self) -> np.ndarray:
        """Find the state and the bias from the newest samples, and return the fit to the last of them.

        The predictor starts at rest, plus a deviation z. Its state is then affine in z, X_t [z; 1], and so
        are its errors. z minimises their squares, with a prior as wide as would explain the errors at z = 0.
        """
        model, n = self._model, len(self._x)
        decay = min(max(model.quality.get("predictor_decay") or 1.0, 0.5), 1 - 1e-9)
        needed = max(math.log(_FORGOTTEN) / math.log(decay), -math.log(_FORGOTTEN) / self._bias_rate)
        u, y, p = self._record(int(min(needed, _LONGEST_REPLAY, len(self._rows))))
        theta, seen, nu = model._system.theta, np.isfinite(y), u.shape[1]
        frozen = np.tensordot(np.column_stack([np.ones(len(p)), p]), theta, 1)
        drive = np.einsum("tij,tj->ti", frozen[:, :, n : n + nu], u) + frozen[:, :, n + nu]
        A, C, K = frozen[:, :n, :n], frozen[:, n:, :n], frozen[:, :n, n + nu + 1 :] * seen[:, None]
        target = np.where(seen, y - drive[:, n:], 0)
        F, push = A - K @ C, drive[:, :n] + np.einsum("tij,tj->ti", K, target)
        X = np.empty((len(y) + 1, n, n + 1))
        X[0] = np.column_stack([np.eye(n), np.linalg.lstsq(np.eye(n) - A[0], drive[0, :n])[0]])
        with np.errstate(all="ignore"):
            for t in range(len(y)):
                X[t + 1] = F[t] @ X[t]
                X[t + 1, :, n] += push[t]
            errors = -C @ X[:-1]
            errors[:, :, n] += target
            errors *= seen[:, :, None]
            z = np.append(_deviation(errors, np.sqrt(model.noise_covariance.diagonal())), 1)
        if not np.isfinite(X[-1] @ z).all():  # the predictor is not stable along these samples
            X, errors, z = X[:1], errors[:0], np.eye(n + 1)[n]
        self._x, ages = X[-1] @ z, np.arange(len(errors))[::-1]
        self._bias = self._bias_rate * (1 - self._bias_rate) ** ages @ (errors @ z)
        self._p = p[-1]
        return C[-1] @ X[-2:][0] @ z + drive[-1, n:]

    def _record(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the newest samples: the inputs as they arrived, the measured outputs, and the scheduling."""
        model, newest = self._model, self._rows[-1]

        def column(reference: Reference) -> np.ndarray:
            return self._past(reference.channel, count + reference.delay)[:count]

        u = [column(Reference(*pair)) for pair in zip(model.inputs, model._delays, strict=True)]
        y = [self._past(("y", name), count) for name in model.outputs]
        with np.errstate(all="ignore"):
            p = [
                self._past(key, count) if (key := ("p", e.text)) in newest else e.evaluate(column)
                for e in model.signals.expressions
            ]
        inputs, outputs, points = (np.reshape(columns, (-1, count)).T for columns in (u, y, p))
        middle = model.scheduling_range.mean(axis=1)
        return np.nan_to_num(inputs), outputs, np.where(np.isfinite(points), points, middle)


def _values(what: str, given: Any, names: Sequence[str]) -> np.ndarray:
    if isinstance(given, Mapping):
        if missing := [name for name in names if name not in given]:
            raise LpvstreamError(
                f"{what} lacks {missing[0]!r}. {suggestion(missing[0], map(str, given))}".strip()
            )
        given = [math.nan if given[name] is None else given[name] for name in names]
    elif given is None and what == "y":
        given = [math.nan] * len(names)
    return as_vector(what, sample_by_name(given, names), len(names), missing=True)


def _deviation(errors: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """z, (n,), for the errors E [z; 1] with E of shape (samples, n_y, n + 1). noise: each output's size."""
    floor = 1e-6 * np.abs(errors[:, :, -1]).max(axis=0) + 1e-300
    whitened = (errors / np.maximum(noise, floor)[:, None]).reshape(-1, errors.shape[2])
    if not np.isfinite(whitened).all():
        return np.zeros(errors.shape[2] - 1)
    sizes = np.abs(whitened).max(axis=0)
    widths = np.divide(max(sizes[-1], 1), sizes[:-1], out=np.zeros(len(sizes) - 1), where=sizes[:-1] > 0)
    rows = np.vstack([whitened[:, :-1] * widths, np.eye(len(widths))])
    return widths * np.linalg.lstsq(rows, np.append(-whitened[:, -1], 0 * widths))[0]

"""The scheduling at one instant, and whether it lies where the model was fitted."""

import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lpvstream._errors import LpvstreamError, counted, suggestion
from lpvstream._model.data import ModelData
from lpvstream._signals import Reference, Signals
from lpvstream._signals.arrays import as_floats

RANGE_MARGIN = 0.05  # of the fitted range: a new record of the same experiment overshoots it a little


def as_vector(name: str, values: Any, size: int, *, missing: bool = False) -> np.ndarray:
    """One sample's values as (size,). They must be finite, unless some may be `missing`."""
    vector = np.empty(0) if values is None else as_floats(name, values)
    if vector.size != size or vector.squeeze().ndim > 1:
        found = "none" if values is None else f"an array of shape {vector.shape}"
        raise LpvstreamError(f"{name} must hold {counted(size, 'value')}, but {found} was given.")
    if not (missing or np.isfinite(vector).all()):
        raise LpvstreamError(f"{name} must be finite, not {vector.tolist()}.")
    return vector.reshape(size)


def scheduling_point(signals: Signals, p: Any, inputs: np.ndarray | None = None) -> np.ndarray:
    """The expressions' values, (n_p,), given as such or as a mapping from channel names to values.

    A delayed value has a key such as "y[-1]". Without the present `inputs` the plant is taken to be
    at rest, and a channel's value then stands for its past ones too.
    """
    if p is not None and not isinstance(p, Mapping):
        return as_vector("p", p, len(signals.scheduling))
    known = {} if inputs is None else dict(zip(signals.inputs, inputs, strict=True))
    known |= p or {}

    def value(reference: Reference) -> np.ndarray:
        key = f"{reference.channel}[-{reference.delay}]" if reference.delay else reference.channel
        if key not in known and inputs is None:
            key = reference.channel
        if key not in known:
            hint = (
                suggestion(key, map(str, p)) if p else "Give p: the expressions' values, or channels by name."
            )
            raise LpvstreamError(f"The scheduling needs {key!r}. {hint}")
        return as_vector(f"p[{key!r}]", known[key], 1)[0]

    with np.errstate(all="ignore"):
        point = np.array([expression.evaluate(value) for expression in signals.expressions], float)
    for text, number in zip(signals.scheduling, point, strict=True):
        if not np.isfinite(number):
            raise LpvstreamError(f"The scheduling expression {text!r} is not finite at these values.")
    return point


def outside_range(model: ModelData, p: np.ndarray) -> np.ndarray:
    """Which of the values p, (..., n_p), lie clearly outside the fitted range."""
    low, high = model.scheduling_range.T
    margin = RANGE_MARGIN * (high - low) + 1e-9 * np.abs(high)
    return np.isfinite(p) & ((p < low - margin) | (p > high + margin))


def point_warnings(model: ModelData, point: np.ndarray) -> Iterator[str]:
    # The text holds no present value, so that Python shows it once however often a loop comes by.
    for i in np.flatnonzero(outside_range(model, point)).tolist():
        text = model.scheduling[i]
        yield f"The scheduling {text!r} is outside {_fitted(model, i)}. There the model extrapolates."


def record_warnings(model: ModelData, p: np.ndarray) -> Iterator[str]:
    """What is wrong with the scheduling of a record, (samples, n_p)."""
    ends = (
        np.array([(column.min(), column.max()) for column in p.T]).T if p.size else np.empty((0, p.shape[1]))
    )
    if np.isfinite(ends).all() and not outside_range(model, ends).any():
        return
    for i, (text, values, outside) in enumerate(
        zip(model.scheduling, p.T, outside_range(model, p).T, strict=True)
    ):
        if failed := np.count_nonzero(np.isinf(values)):
            yield f"The scheduling {text!r} is not finite in {failed:,} of {len(p):,} samples."
        if outside.any():
            finite = values[np.isfinite(values)]
            yield (
                f"The scheduling {text!r} runs from {finite.min():.4g} to {finite.max():.4g}, outside "
                f"{_fitted(model, i)} in {outside.sum():,} of {len(p):,} samples. "
                "There the model extrapolates."
            )


def _fitted(model: ModelData, i: int) -> str:
    low, high = model.scheduling_range[i]
    return f"the fitted range of {low:.4g} to {high:.4g}"


def warn(texts: Iterator[str]) -> None:
    """Issue warnings that point at the first caller outside this package."""
    for text in texts:
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__package__") == __package__:
            frame, level = frame.f_back, level + 1
        warnings.warn(text, stacklevel=level)

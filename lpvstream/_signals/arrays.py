"""Users' arrays, checked and turned into rows."""

import sys
import warnings
from collections.abc import KeysView, Mapping, Sequence
from typing import Any

import numpy as np

from lpvstream._errors import LpvstreamError, suggestion
from lpvstream._signals.channels import Signals, finite_rows


def warn_caller(text: str) -> None:
    """Issue a warning that points at the first caller outside this library."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "lpvstream":
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)


def as_floats(name: str, values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asarray(values)
        if array.dtype.kind in "Mm":
            raise TypeError("they are times")
        if array.dtype == object and (pandas := sys.modules.get("pandas")):
            array = np.where(pandas.isna(array), np.nan, array)
        return np.asarray(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise LpvstreamError(f"{name} must be an array of real numbers: {error}.") from None


def as_columns(name: str, values: Any, n: int | None = None, channels: int | None = None) -> np.ndarray:
    """`values` as (samples, channels). A 1-D array is one channel, and None is none."""
    array = np.empty((n or 0, 0)) if values is None else as_floats(name, values)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise LpvstreamError(f"{name} must have the shape (samples, channels), not {array.shape}.")
    if n is not None and len(array) != n:
        raise LpvstreamError(f"{name} has {len(array)} samples (rows) where the other signals have {n}.")
    if channels is not None and array.shape[1] != channels:
        raise LpvstreamError(f"{name} has {array.shape[1]} channels (columns) where {channels} are expected.")
    return array


def sample_count(u: Any, y: Any, p: Any) -> int:
    columns = list(p.values()) if isinstance(p, Mapping) else [p]
    for name, values in [("y", y), ("u", u), *(("p", column) for column in columns)]:
        if values is not None:
            return len(as_columns(name, values))
    raise LpvstreamError("There are no samples: give u, y or p.")


def split_records(u: Any, y: Any, p: Any) -> list[tuple[Any, Any, Any]]:
    """One (u, y, p) per record. Several come as lists of arrays."""
    several = isinstance(y, list | tuple) and y and (getattr(y[0], "ndim", 0) >= 1 or np.ndim(y[0]) == 2)
    if not several:
        return [(u, y, p)]
    for name, values in {"u": u, "p": p}.items():
        if values is not None and not (isinstance(values, list | tuple) and len(values) == len(y)):
            raise LpvstreamError(f"y is a list of {len(y)} records, so {name} must be such a list too.")
    return list(zip(u or [None] * len(y), y, p or [None] * len(y), strict=True))


def as_names(names: Any) -> Any:
    """A pandas Index, an array or the keys of a mapping as a list. `Signals` checks the result."""
    if isinstance(names, KeysView):
        return list(names)
    return np.asarray(names).tolist() if hasattr(names, "__array__") else names


def name_signals(
    sizes: tuple[int, int, int],
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
    scheduling: Sequence[str] | None,
) -> Signals:
    """The given names, and numbered ones for the rest."""
    numbered = Signals.numbered(sizes[0], max(sizes[1], 1), sizes[2])
    return Signals(
        numbered.inputs if inputs is None else as_names(inputs),
        numbered.outputs if outputs is None else as_names(outputs),
        numbered.scheduling if scheduling is None else as_names(scheduling),
    )


def as_table(signals: Signals, u: Any, y: Any, p: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The table of channels, and the expressions' values where `p` gives those directly.

    Outputs that are not given are zero, and so are the channels behind given values.
    """
    nu, ny, n_p = signals.sizes
    n = sample_count(u, y, p)
    table = np.zeros((n, len(signals.channels)))
    table[:, :nu] = as_columns("u", u, n, nu)
    if y is not None:
        table[:, nu : nu + ny] = as_columns("y", y, n, ny)
    others = signals.channels[nu + ny :]
    if p is not None and not isinstance(p, Mapping):
        if needed := [leaf.channel for leaf in signals.leaves if leaf.channel in others]:
            raise LpvstreamError(
                f"A free run recomputes the scheduling from {needed[0]!r} and the output, "
                f"so give p as channels by name: {{{needed[0]!r}: values}}."
            )
        return table, as_columns("p", p, n, n_p)
    for i, name in enumerate(others, nu + ny):
        if p is None or name not in p:
            hint = (
                suggestion(name, map(str, p))
                if p
                else "Give p: the expressions' values, or channels by name."
            )
            raise LpvstreamError(f"The scheduling needs the channel {name!r}. {hint}")
        table[:, i] = as_columns(f"p[{name!r}]", p[name], n, 1)[:, 0]
    return table, None


def as_rows(signals: Signals, u: Any, y: Any, p: Any, *, hold_start: bool = False) -> np.ndarray:
    """One record's rows. With `hold_start`, delays before the first sample read that sample."""
    table, given = as_table(signals, u, y, p)
    if given is not None and not signals.leaves:
        return np.hstack([table[:, : sum(signals.sizes[:2])], given])
    history = np.repeat(table[:1], signals.max_delay, axis=0) if hold_start and len(table) else None
    return with_given_values(signals, signals.rows(table, history, copy=False), given)


def with_given_values(signals: Signals, rows: np.ndarray, given: np.ndarray | None) -> np.ndarray:
    """Put the user's values in place of all expressions that do not depend on an output."""
    if given is not None:
        external = [i for i in range(given.shape[1]) if i not in signals.self_scheduled]
        signals.split(rows)[2][:, external] = given[:, external]
    return rows


def past_warmup(rows: np.ndarray, warmup: int) -> np.ndarray:
    """Marks the rows that are no gap, and have `warmup` such rows right before them."""
    usable = finite_rows(rows)
    if usable.all():
        usable[:warmup] = False
        return usable
    index = np.arange(len(rows))
    return index - np.maximum.accumulate(np.where(usable, -1, index)) > warmup

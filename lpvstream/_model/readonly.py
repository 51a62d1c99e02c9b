"""Copies that cannot be changed, so that a model can be shared freely."""

import math
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

_SEQUENCES = (list, tuple)


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise TypeError("A model cannot be changed. Edit the result of to_dict(), and give that to from_dict().")


class ReadOnlyDict(dict[str, Any]):
    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


class ReadOnlyList(list[Any]):
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (list(self),)


def read_only_array(values: Any) -> np.ndarray:
    """A copy that lives in bytes, so that its `writeable` flag cannot be set again."""
    array = np.asarray(values, float)
    return np.frombuffer(array.tobytes()).reshape(array.shape)


def read_only(value: Any) -> Any:
    """A deep copy that JSON can hold: NumPy's types become Python's, and NaN and infinity None."""
    if value is None or type(value) in (str, int, bool, ReadOnlyDict, ReadOnlyList):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, _SEQUENCES):
        return ReadOnlyList(map(read_only, value))
    if isinstance(value, np.ndarray) and value.ndim and value.dtype == float and np.isfinite(value).all():
        return _nested(value.tolist(), value.ndim)
    if isinstance(value, np.ndarray | np.generic):
        return read_only(value.tolist())
    if isinstance(value, Mapping):
        return ReadOnlyDict({key: read_only(item) for key, item in value.items()})
    raise TypeError(f"{type(value).__name__} is not plain data")


def _nested(values: list[Any], depth: int) -> ReadOnlyList:
    return ReadOnlyList(values if depth == 1 else [_nested(part, depth - 1) for part in values])


def editable(value: Any) -> Any:
    """A deep copy in ordinary lists and dicts."""
    if isinstance(value, _SEQUENCES):
        return [item if type(item) is float else editable(item) for item in value]
    if isinstance(value, dict):
        return {key: editable(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray) else value

"""Typed access to one table of the configuration, with errors that name the key and the fix."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from lpvstream import LpvstreamError
from lpvstream._internal import is_number, suggestion, whole_number

T = TypeVar("T")


class ConfigTable:
    """A TOML table that may hold only the `known` keys. Paths in it are relative to `base_dir`."""

    def __init__(self, name: str, values: object, known: Iterable[str], base_dir: Path = Path()) -> None:
        if not isinstance(values, Mapping):
            raise LpvstreamError(f"{name} must be a table: write {name} = {{ key = value }}.")
        self._prefix = f"{name}." if name else ""
        self._values = values
        self._base_dir = base_dir
        for key in values:
            if key not in known:
                raise self.error(key, f"is not a known key. {suggestion(key, known)}")

    def error(self, key: str, complaint: str) -> LpvstreamError:
        return LpvstreamError(f"{self._prefix}{key} {complaint}")

    def text(self, key: str, example: str) -> str | None:
        """The error does not repeat the value, which may be a secret."""
        value = self._values.get(key)
        if value is not None and not (value and _is_text(value)):
            raise self.error(key, f'must be text in quotes, such as {key} = "{example}".')
        return value

    def get(self, key: str, holds: Callable[[Any], object], expected: str, default: Any = None) -> Any:
        if key in self._values and not holds(value := self._values[key]):
            raise self.error(key, f"must be {expected}, not {value!r}.")
        return self._values.get(key, default)

    def flag(self, key: str, default: bool = False) -> bool:
        return self.get(key, lambda value: isinstance(value, bool), "true or false, without quotes", default)

    def count(self, key: str, default: T, least: int = 1, most: int = 10**9, unit: str = "") -> int | T:
        if key not in self._values:
            return default
        value = self._values[key]
        whole = is_number(value) and value % 1 == 0  # TOML reads 1e6 as a float
        return whole_number(self._prefix + key, int(value) if whole else value, least, most, unit)

    def texts(self, key: str, example: str) -> tuple[str, ...]:
        example = given if isinstance(given := self._values.get(key), str) else example
        return tuple(self.get(key, _are_texts, f'a list of texts, such as {key} = ["{example}"]', ()))

    def path(self, key: str, example: str) -> Path | None:
        return self._resolved(key, name) if (name := self.text(key, example)) else None

    def paths(self, key: str, example: str) -> tuple[Path, ...]:
        """One name, or a list of them."""
        names = (
            [self.text(key, example)] if isinstance(self._values.get(key), str) else self.texts(key, example)
        )
        return tuple(self._resolved(key, name) for name in names)

    def _resolved(self, key: str, name: Any) -> Path:
        try:
            return self._base_dir / Path(name).expanduser()
        except RuntimeError:
            raise self.error(
                key, "starts with a home folder that does not exist. Write the full path."
            ) from None


def _is_text(value: object) -> bool:
    return isinstance(value, str) and "\0" not in value


def _are_texts(values: object) -> bool:
    return isinstance(values, list | tuple) and all(map(_is_text, values))

"""Typed access to one table of the configuration, with errors that name the key and the fix."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

from lpvstream import LpvstreamError
from lpvstream._internal import suggestion, whole_number

T = TypeVar("T")

_LARGEST_COUNT = 10**9


class ConfigTable:
    """A TOML table that may hold only the `known` keys. Paths in it are relative to `base_dir`."""

    def __init__(self, name: str, values: object, known: Iterable[str], base_dir: Path) -> None:
        if not isinstance(values, dict):
            raise LpvstreamError(f"{name} must be a table: write [{name}] with its keys below it.")
        self._prefix = f"{name}." if name else ""
        self._values: dict[str, Any] = values
        self._base_dir = base_dir
        for key in values:
            if key not in known:
                raise self.error(key, f"is not a known key. {suggestion(key, known)}")

    def error(self, key: str, complaint: str) -> LpvstreamError:
        return LpvstreamError(f"{self._prefix}{key} {complaint}")

    def text(self, key: str, example: str) -> str | None:
        value = self._values.get(key)
        if value is not None and (not isinstance(value, str) or not value or "\0" in value):
            raise self.error(key, f'must be text in quotes, such as {key} = "{example}".')
        return value

    def texts(self, key: str, example: str) -> tuple[str, ...]:
        values = self._values.get(key, [])
        if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
            raise self.error(key, f'must be a list of texts in quotes, such as {key} = ["{example}"].')
        return tuple(values)

    def path(self, key: str, example: str) -> Path | None:
        value = self.text(key, example)
        try:
            return None if value is None else self._base_dir / Path(value).expanduser()
        except RuntimeError:
            raise self.error(
                key, "starts with a home folder that does not exist. Write the full path."
            ) from None

    def count(self, key: str, default: T) -> int | T:
        if key not in self._values:
            return default
        return whole_number(self._prefix + key, self._values[key], 1, _LARGEST_COUNT)

    def flag(self, key: str) -> bool:
        value = self._values.get(key, False)
        if not isinstance(value, bool):
            raise self.error(key, f"must be true or false, without quotes, not {value!r}.")
        return value

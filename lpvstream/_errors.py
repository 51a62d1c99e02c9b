"""The errors that a user can cause, and help with wording them."""

import difflib
from collections.abc import Iterable


class LpvstreamError(ValueError):
    """An argument, option or file is wrong. The message names the cause."""


class DataError(LpvstreamError):
    """The request is sound, but this data cannot give a model."""


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """As in "1 sample" and "1,200 samples". plural: where it is not the singular with an s."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or else lists them."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_lower_case.values())}."

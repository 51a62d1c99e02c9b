"""The errors that a user can cause, and help with wording them."""

import difflib
from collections.abc import Iterable


class LpvstreamError(ValueError):
    """An argument, option or file is wrong. The message names the cause."""


class DataError(LpvstreamError):
    """The request is sound, but this data cannot give a model."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of `known`, or else lists them."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_lower_case.values())}."

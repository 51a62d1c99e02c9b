"""How much a file may hold. Each limit is checked before the work that it bounds."""

from lpvstream import LpvstreamError

LIMITS = {
    "bytes": 2 * 10**9,
    "cells": 10**9,
    "rows": 50_000_000,
    "columns": 20_000,
    "characters in a row": 2_000_000,
}


def check(count: float, what: str) -> None:
    if count > LIMITS[what]:
        raise LpvstreamError(
            f"it holds more than {LIMITS[what]:,} {what}, which is the limit. "
            "Export fewer columns or a shorter time."
        )

"""What the window holds, for the status."""

from itertools import pairwise
from typing import Any

import numpy as np

from lpvstream._signals import Signals
from lpvstream._tracking.retention import sketches
from lpvstream._tracking.window import Contents

_BINS = 8


def window_summary(contents: Contents, signals: Signals) -> dict[str, Any]:
    """Ages are in samples before the end of the last full block."""
    blocks, taught = contents.held, [block for block in contents.held if block.teaches]
    report: dict[str, Any] = {"activity": contents.activity.value if contents.end else None}
    if not taught:
        return report | {"oldest": None, "newest": None, "stretches": 0, "inputs": {}, "regions": {}}
    sizes = [len(block.ticks) for block in blocks]
    shares = np.array(sizes) / sum(sizes)
    variances = np.array([block.strength for block in blocks]).diagonal(axis1=1, axis2=2)
    moves = zip(
        signals.inputs, (shares @ variances).tolist(), (shares @ (variances > 0)).tolist(), strict=False
    )
    runs = [run for block in blocks for run in block.runs]
    return report | {
        "oldest": contents.end - runs[0][0],
        "newest": contents.end - taught[-1].runs[-1][1],
        "stretches": 1 + sum(before[1] != after[0] for before, after in pairwise(runs)),
        "inputs": {
            name: {"size": _short(square**0.5), "share": _short(share)} for name, square, share in moves
        },
        "regions": dict(
            zip(signals.scheduling, _histograms(*sketches(blocks, signals), shares), strict=True)
        ),
    }


def _histograms(p: np.ndarray, low: np.ndarray, high: np.ndarray, shares: np.ndarray) -> list[dict[str, Any]]:
    """The first three are from `sketches`. shares: of the blocks."""
    bins = np.minimum((p - low) / (high - low + (high == low)) * _BINS, _BINS - 1).astype(int)
    blocks, values, n_p = p.shape
    bins += _BINS * np.arange(n_p * blocks).reshape(n_p, 1, blocks).T
    parts = np.bincount(bins.ravel(), minlength=n_p * blocks * _BINS).reshape(n_p, blocks, _BINS) / values
    return [
        {"low": _short(least, 6), "high": _short(most, 6), "shares": own}
        for least, most, own in zip(
            low.tolist(), high.tolist(), (shares @ parts).round(3).tolist(), strict=True
        )
    ]


def _short(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")

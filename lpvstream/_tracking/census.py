"""What the window holds, for the status."""

from typing import Any

import numpy as np

from lpvstream._signals import Signals
from lpvstream._tracking.block import Block
from lpvstream._tracking.retention import sketches
from lpvstream._tracking.window import Contents

_BINS = 8


def census(contents: Contents, signals: Signals) -> dict[str, Any]:
    """Ages are in samples before the end of the last full block."""
    blocks, taught = contents.held, [block for block in contents.held if block.teaches]
    report: dict[str, Any] = {"activity": contents.activity.value if contents.end else None}
    if not taught:
        return report | {"oldest": None, "newest": None, "stretches": 0, "inputs": {}, "regions": {}}
    sizes = np.array([len(block) for block in blocks])
    shares = sizes / sizes.sum()
    variances = np.array([block.strength.diagonal() for block in blocks])
    p = sketches(blocks, signals)
    return report | {
        "oldest": contents.end - int(blocks[0].ticks[0]),
        "newest": contents.end - 1 - int(taught[-1].ticks[-1]),
        "stretches": sum(len(block.runs) for block in blocks) - sum(map(Block.follows, blocks[1:], blocks)),
        "inputs": {
            name: {"size": _short(np.sqrt(shares @ column)), "share": _short(shares @ (column > 0))}
            for name, column in zip(signals.inputs, variances.T, strict=False)
        },
        "regions": {text: _histogram(p[..., i], shares) for i, text in enumerate(signals.scheduling)},
    }


def _histogram(values: np.ndarray, shares: np.ndarray) -> dict[str, Any]:
    """values: (blocks, values). shares: of the blocks."""
    low, high = values.min(), values.max()
    bins = np.minimum((values - low) / (high - low or 1) * _BINS, _BINS - 1).astype(int)
    parts = shares @ (bins[..., None] == np.arange(_BINS)).mean(axis=1)
    return {"low": _short(low, 6), "high": _short(high, 6), "shares": parts.round(3).tolist()}


def _short(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")

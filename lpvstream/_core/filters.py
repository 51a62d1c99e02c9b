"""A first-order filter. Importing scipy.signal for it would cost every process over a second."""

import numpy as np

from lpvstream._core.jit import kernel


def filtered(x: np.ndarray, now: float, before: float, pole: float) -> np.ndarray:
    """y_t = pole y_(t-1) + now x_t + before x_(t-1) along the last axis, from zero."""
    rows = np.array(x, float, order="C")
    _filter(rows.reshape(-1, rows.shape[-1]), float(now), float(before), float(pole))
    return rows


@kernel
def _filter(rows: np.ndarray, now: float, before: float, pole: float) -> None:
    for k in range(len(rows)):
        x = y = 0.0
        for t in range(rows.shape[1]):
            y, x = pole * y + (now * rows[k, t] + before * x + 1e-100), rows[k, t]  # a decay stays normal
            rows[k, t] = y

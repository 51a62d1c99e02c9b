"""The Gram matrix of a few rows that are still in the cache."""

import numpy as np

from lpvstream._core.jit import kernel
from lpvstream._core.lanes import add_times, add_to, count_of, full, item, load

_TILE, _ROWS = 8, 128  # columns and rows at a time


@kernel
def add_gram(rows: np.ndarray, count: int, size: int, gram: np.ndarray) -> None:
    """The lower triangle of gram[:size, :size] += rows[:count]' rows[:count]. Both are padded to one width.

    BLAS packs its operands first, and takes twice as long for 30 columns and about as long for 500.
    """
    width, zero = gram.shape[1], full(0.0, _TILE, rows)
    for first in range(0, count, _ROWS):
        for i in range(0, size, 4):
            for q in range(0, i + 4, count_of(rows, _TILE)):
                a = b = c = d = zero
                for t in range(first, min(first + _ROWS, count)):
                    row, place = load(rows, t * width + q, _TILE), t * width + i
                    a, b = add_times(a, item(rows, place), row), add_times(b, item(rows, place + 1), row)
                    c, d = add_times(c, item(rows, place + 2), row), add_times(d, item(rows, place + 3), row)
                add_to(gram, i * width + q, a)
                add_to(gram, (i + 1) * width + q, b)
                add_to(gram, (i + 2) * width + q, c)
                add_to(gram, (i + 3) * width + q, d)

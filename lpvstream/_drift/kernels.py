"""The linear algebra of the block tests. Rows are padded to whole strips."""

import numpy as np

from lpvstream._core.gram import add_gram
from lpvstream._core.jit import kernel, short_loops, variable
from lpvstream._core.lanes import add_rows, add_times, add_to, full, item, load, put, store, total_of
from lpvstream._core.sensitivities import STRIP

_RIDGE = 1e-6  # of each diagonal entry, for directions that a block does not excite
_NO_INFORMATION = 1e-7  # of the reference's
_CACHED_ROWS = 48


@kernel
def _factorise(work: np.ndarray, k: int, columns: int, shift: float) -> None:
    """The first k rows hold [M, V], and then [U, U'^-1 V], with U' U = M + shift + a ridge.

    Only the upper triangles count, and only so many `columns`.
    """
    short_loops()
    width, above = work.shape[1], np.empty(k)
    for j in range(k):
        least = _RIDGE * item(work, j * width + j) + shift
        pivot = item(work, j * width + j) + least
        for q in range(j):
            put(above, q, -item(work, q * width + j))
            pivot -= item(above, q) ** 2
        root = np.sqrt(max(pivot, least))
        # A pivot this small is rounding error: the entry depends on earlier ones, so leave it out.
        scale = 1 / root if pivot > least / 2 else 0.0
        for c in range(j // STRIP * STRIP, columns, STRIP):
            row = add_rows(load(work, j * width + c, STRIP), j, above, 0, work, c, width)
            store(work, j * width + c, add_times(full(0.0, STRIP, work), scale, row))
        put(work, j * width + j, root)


@kernel
def weighted_gram(series: np.ndarray, usable: np.ndarray, weight: np.ndarray, size: int) -> np.ndarray:
    """sum (M X_t)' M X_t over the usable samples, of which the first `size` rows and columns hold.

    series X: (samples, n_y, q). weight M: (n_y, n_y). Returns (q, q).
    """
    short_loops()
    n, ny, width = series.shape
    rows, gram, count = np.empty((_CACHED_ROWS + ny, width)), np.zeros((width, width)), variable(0)
    for t in range(n):
        for i in range(ny if usable[t] else 0):
            for q in range(0, size, STRIP):
                row = add_rows(
                    full(0.0, STRIP, series), ny, weight, i * ny, series, t * ny * width + q, width
                )
                store(rows, count * width + q, row)
            count += 1
        if count >= _CACHED_ROWS or t == n - 1:
            add_gram(rows, count, size, gram)
            count = 0
    for i in range(size):
        for j in range(i):
            put(gram, j * width + i, item(gram, i * width + j))
    return gram


@kernel
def scatter_after_fit(series: np.ndarray, usable: np.ndarray, whitening: np.ndarray, m: int) -> np.ndarray:
    """Regress column m of the whitened series on those before it. Returns sum e_t e_t' of what is left.

    The arguments are as for `weighted_gram`.
    """
    short_loops()
    (n, ny, width), factor = series.shape, weighted_gram(series, usable, whitening, m + 1)
    _factorise(factor, m, m + 1, 1e-200)
    mix = np.ones(m + 1)
    for j in range(m - 1, -1, -1):
        total = 0.0
        for i in range(j + 1, m + 1):
            total -= factor[j, i] * mix[i]
        mix[j] = total / factor[j, j]
    scatter, left, white, zero = np.zeros((ny, ny)), np.empty(ny), np.empty(ny), full(0.0, 1, series)
    for t in range(n):
        if usable[t]:
            for i in range(ny):
                store(left, i, add_rows(zero, m + 1, mix, 0, series, (t * ny + i) * width, 1))
            for i in range(ny):
                put(white, i, total_of(add_rows(zero, ny, whitening, i * ny, left, 0, 1)))
                for j in range(i + 1):
                    add_to(scatter, i * ny + j, add_times(zero, item(white, i), load(white, j, 1)))
    for i in range(ny):
        for j in range(i):
            scatter[j, i] = scatter[i, j]
    return scatter


@kernel
def chi_squares(sums: np.ndarray, k: int, directions: np.ndarray, statistics: np.ndarray) -> float:
    """Test z ~ N(0, I + I I), in coordinates where the reference's own error has unit covariance.

    sums: [I, z], of which only the upper triangle counts.
    statistics[0] = z' (I + I I)^-1 z = z' I^-1 z - z' Q z, with Q = (1 + I)^-1, over the first k coordinates.
    Its degrees of freedom are returned. statistics[1 + j] = (c' Q z)^2 / c' (1 - Q) c is the part of it
    that a change along c = directions[j] explains.
    """
    short_loops()
    (size, width), columns = sums.shape, sums.shape[0] + 1 + len(directions)
    alone, shifted = sums.copy(), np.zeros((size, (columns + STRIP - 1) // STRIP * STRIP))
    for i in range(size):
        for c in range(i // STRIP * STRIP, width, STRIP):
            store(shifted, i * shifted.shape[1] + c, load(sums, i * width + c, STRIP))
        for j in range(len(directions)):
            shifted[i, size + 1 + j] = directions[j, i]
    _factorise(alone, k, size + 1, _NO_INFORMATION)
    _factorise(shifted, size, columns, 1.0)
    whole, freedom = 0.0, 0.0
    for i in range(k):
        whole += alone[i, size] ** 2 - shifted[i, size] ** 2
        freedom += 1 - (_RIDGE * sums[i, i] + _NO_INFORMATION) / alone[i, i] ** 2
    statistics[0] = max(whole, 0.0)
    for j in range(len(directions)):
        along, variance = 0.0, 0.0
        for i in range(size):
            along += shifted[i, size + 1 + j] * shifted[i, size]
            variance += (1 + _NO_INFORMATION) * directions[j, i] ** 2 - shifted[i, size + 1 + j] ** 2
        statistics[1 + j] = along * along / variance if variance > 0 else 0.0
    return max(freedom, 1.0)


@kernel
def span_tests(
    ring: np.ndarray, newest: int, counts: np.ndarray, k: int, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`chi_squares` for the sums of the newest slots of the ring, in rising `counts`.

    Returns their upper triangles, the statistics and the freedoms, each with a row per count.
    """
    short_loops()
    (slots, size, width), spans = ring.shape, len(counts)
    sums, statistics = np.zeros((spans, size, width)), np.empty((spans, 1 + len(directions)))
    freedoms, area, taken = np.empty(spans), size * width, 0
    for s in range(spans):
        for age in range(taken - (s > 0), counts[s]):  # the first turn takes the sum before
            source, first = (sums, (s - 1) * area) if age < taken else (ring, (newest - age) % slots * area)
            for i in range(size):
                for at in range(i * width + i // STRIP * STRIP, (i + 1) * width, STRIP):
                    add_to(sums, s * area + at, load(source, first + at, STRIP))
        freedoms[s], taken = chi_squares(sums[s], k, directions, statistics[s]), counts[s]
    return sums, statistics, freedoms

"""Passes over the regressors Phi, (samples, entries), which is never formed.

`source` is (samples, columns). `runs` is (k, 2): the ranges of samples whose lags lie in one segment.
"""

import numpy as np

from lpvstream._core.blas import add_product
from lpvstream._core.jit import kernel, short_loops
from lpvstream._core.lanes import add_times, full, item, load, put, store, total_of
from lpvstream._subspace.table import Plan

_CHUNK, _LANES = 256, 4  # samples
_MOST_VALUES = 1 << 22


@kernel
def _workspace(plan: Plan, n_columns: int) -> tuple[int, np.ndarray, np.ndarray]:
    """Both arrays have room for whole tiles of `_add_inner_products`."""
    chunk = max(8, min(_CHUNK, _MOST_VALUES // len(plan.anchors) // _LANES * _LANES))
    length = (chunk + plan.depth) // _LANES * _LANES + 2 * _LANES
    return chunk, np.empty((n_columns, length)), np.zeros((len(plan.anchors) + 3, length))


@kernel
def _fill(
    plan: Plan, source: np.ndarray, start: int, count: int, columns: np.ndarray, values: np.ndarray
) -> None:
    """values[a, depth + i] = anchor a at sample start + i, with i from minus its longest delay."""
    anchors, end = plan.anchors, plan.depth + count
    for i in range(end):
        for c in range(source.shape[1]):
            columns[c, i] = source[start - plan.depth + i, c]
    for a in range(len(anchors)):
        parent, lag, column, first = anchors[a, 0], anchors[a, 1], anchors[a, 2], plan.depth - anchors[a, 3]
        row, factor, earlier = values[a, first:end], columns[column, first - lag :], values[parent, first:]
        if column < 0:
            for i in range(len(row)):
                row[i] = 1.0
        elif parent < 0:
            for i in range(len(row)):
                row[i] = factor[i]
        else:
            for i in range(len(row)):
                row[i] = earlier[i] * factor[i]


@kernel
def add_strip(
    plan: Plan, source: np.ndarray, runs: np.ndarray, forgetting: float, newest: int, strip: np.ndarray
) -> None:
    """strip (anchors, entries) += sum_t forgetting^(newest - t) anchors_t phi_t'.

    These are the Gram matrix's rows for the undelayed regressors. `complete_gram` derives the others.
    Of the anchors' own square, only the lower triangle holds.
    """
    chunk, columns, values = _workspace(plan, source.shape[1])
    m, depth = len(plan.anchors), plan.depth
    weighted = values if forgetting == 1 else np.zeros(values.shape)
    for k in range(len(runs)):
        for start in range(runs[k, 0], runs[k, 1], chunk):
            count = min(chunk, runs[k, 1] - start)
            _fill(plan, source, start, count, columns, values)
            if forgetting != 1:
                for i in range(count):
                    weight = forgetting ** float(newest - start - i)
                    for a in range(m):
                        weighted[a, depth + i] = weight * values[a, depth + i]
            _add_inner_products(weighted, values, plan.starts, depth, count, strip)


@kernel
def _add_inner_products(
    left: np.ndarray, right: np.ndarray, starts: np.ndarray, depth: int, count: int, strip: np.ndarray
) -> None:
    """strip[a, starts[s] + b] += sum_(i < count) left[a, depth + i] right[b, depth + i - s].

    In tiles of four by three. BLAS packs both operands again for each s, which adds half to a small strip.
    """
    short_loops()
    (m, entries), stride, zero, tile = strip.shape, left.shape[1], full(0.0, _LANES, left), np.empty((4, 3))
    for a in range(m):
        store(left, a * stride + depth + count, zero)
    for a in range(0, m, 4):
        for shift in range(len(starts) - 1):
            first, width = starts[shift], starts[shift + 1] - starts[shift]
            for b in range(0, width if shift else min(width, a + 4), 3):
                s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = zero
                for at in range(a * stride + depth, a * stride + depth + count, _LANES):
                    place = at + (b - a) * stride - shift
                    r0, r1 = load(right, place, _LANES), load(right, place + stride, _LANES)
                    r2, row = load(right, place + 2 * stride, _LANES), load(left, at, _LANES)
                    s00, s01, s02 = add_times(s00, row, r0), add_times(s01, row, r1), add_times(s02, row, r2)
                    row = load(left, at + stride, _LANES)
                    s10, s11, s12 = add_times(s10, row, r0), add_times(s11, row, r1), add_times(s12, row, r2)
                    row = load(left, at + 2 * stride, _LANES)
                    s20, s21, s22 = add_times(s20, row, r0), add_times(s21, row, r1), add_times(s22, row, r2)
                    row = load(left, at + 3 * stride, _LANES)
                    s30, s31, s32 = add_times(s30, row, r0), add_times(s31, row, r1), add_times(s32, row, r2)
                tile[0, 0], tile[0, 1], tile[0, 2] = total_of(s00), total_of(s01), total_of(s02)
                tile[1, 0], tile[1, 1], tile[1, 2] = total_of(s10), total_of(s11), total_of(s12)
                tile[2, 0], tile[2, 1], tile[2, 2] = total_of(s20), total_of(s21), total_of(s22)
                tile[3, 0], tile[3, 1], tile[3, 2] = total_of(s30), total_of(s31), total_of(s32)
                for i in range(min(4, m - a)):
                    for j in range(min(3, width - b)):
                        place = (a + i) * entries + first + b + j
                        put(strip, place, item(strip, place) + item(tile, 3 * i + j))


@kernel
def multiply(
    plan: Plan,
    source: np.ndarray,
    runs: np.ndarray,
    by_entry: np.ndarray,
    by_sample: np.ndarray,
    forward: bool,
) -> None:
    """by_sample (r, samples) += by_entry (r, entries) Phi' if `forward`, else by_entry += by_sample Phi."""
    chunk, columns, values = _workspace(plan, source.shape[1])
    (r, q), n, stride = by_entry.shape, by_sample.shape[1], values.shape[1]
    for k in range(len(runs)):
        for start in range(runs[k, 0], runs[k, 1], chunk):
            count = min(chunk, runs[k, 1] - start)
            _fill(plan, source, start, count, columns, values)
            for shift in range(len(plan.starts) - 1):
                first, width = plan.starts[shift], plan.starts[shift + 1] - plan.starts[shift]
                at = plan.depth - shift
                if forward:
                    add_product(
                        False, False, r, count, width,
                        by_entry, first, q, values, at, stride, by_sample, start, n,
                    )  # fmt: skip
                else:
                    add_product(
                        False, True, r, width, count,
                        by_sample, start, n, values, at, stride, by_entry, first, q,
                    )  # fmt: skip


@kernel
def estimate_innovations(
    plan: Plan,
    source: np.ndarray,
    runs: np.ndarray,
    coefficients: np.ndarray,
    first_output: int,
    limit: np.ndarray,
) -> None:
    """The inverse filter of a MAX model: e_t = y_t - coefficients phi_t, into the source's last columns.

    phi_t holds earlier e, so this goes sample by sample. An unstable filter saturates at `limit`, (n_y,).
    """
    anchors, starts, depth = plan.anchors, plan.starts, plan.depth
    ny, m = len(coefficients), len(anchors)
    first_innovation = source.shape[1] - ny
    ring = np.zeros((depth + 1, m))
    for k in range(len(runs)):
        for t in range(runs[k, 0] - depth, runs[k, 1]):
            now = t % len(ring)
            # Two passes: the first computes e_t, and the second the regressors that contain it.
            # The prediction of y_t uses none of those, so their values in the first pass do not matter.
            for estimating in range(1 if t >= runs[k, 0] else 0, -1, -1):
                for a in range(m):
                    parent, lag, column = anchors[a, 0], anchors[a, 1], anchors[a, 2]
                    if t + anchors[a, 3] >= runs[k, 0]:
                        factor = source[t - lag, column] if column >= 0 else 1.0
                        ring[now, a] = factor * ring[now, parent] if parent >= 0 else factor
                for j in range(ny if estimating else 0):
                    error = source[t, first_output + j]
                    for shift in range(len(starts) - 1):
                        then, first = np.uintp((t - shift) % len(ring)), np.uintp(starts[shift])
                        for a in range(starts[shift + 1] - starts[shift]):
                            error -= coefficients[j, first + np.uintp(a)] * ring[then, a]
                    source[t, first_innovation + j] = min(max(error, -limit[j]), limit[j])

"""The state recursion: the one kernel behind every run of a model, and its rate of growth."""

import numpy as np

from lpvstream._core.jit import inlined, kernel, short_loops
from lpvstream._core.lanes import add_rows, add_times, full, load, padded, store
from lpvstream._core.program import LEAF, Program, differentiate, evaluate

ROWS, ENTRIES = 4, 16  # of a column, and of a frozen matrix, that are computed at a time


def by_columns(theta: np.ndarray) -> np.ndarray:
    """Each theta[i] as one row: its columns in turn, each padded to a multiple of ROWS."""
    n_basis, height, breadth = theta.shape
    pitch = padded(height, ROWS)
    columns = np.zeros((n_basis, padded(breadth * pitch, ENTRIES)))
    columns[:, : breadth * pitch].reshape(n_basis, breadth, pitch)[:, :, :height] = theta.transpose(0, 2, 1)
    return columns


@kernel
def run_segments(
    columns: np.ndarray,
    nu: int,
    program: Program | None,
    rows: np.ndarray,
    bounds: np.ndarray,
    measured: int,
    initial: np.ndarray,
    outputs: np.ndarray,
    states: np.ndarray,
    coupling: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Run each segment from its row of `initial`, and leave there the state after its last sample.

        yhat_t  = C_t x_t + D_t u_t + d_t
        x_(t+1) = A_t x_t + B_t u_t + b_t + K_t e_t

    For the first `measured` samples of a segment this is the predictor, with e_t = y_t - yhat_t, or 0
    where y_t is NaN. From there on e_t = 0, and the expressions of `program` read yhat: what they read
    and what they give then replace the measured values in `rows`.

    columns: from `by_columns`. outputs: (len(rows), n_y) receives yhat.
    states: (len(rows), n) receives x, unless it is empty.
    coupling: (len(rows), n + n_y, leaves), zeros, receives d[x_(t+1); yhat_t] / dleaf, unless it is empty.
    scratch: (4, at least columns.shape[1], and twice the program's steps).
    """
    short_loops()
    (n_basis, size), n, ny, width = columns.shape, initial.shape[1], outputs.shape[1], rows.shape[1]
    pitch, first_p, spare = (n + ny + ROWS - 1) // ROWS * ROWS, nu + ny, scratch.shape[1]
    one = (n + nu) * pitch
    e = 3 * spare  # in the scratch, which has the frozen matrix, this state and the next before it
    for k in range(len(bounds) - 1):
        x, following, free_run_from = spare, 2 * spare, bounds[k] + measured
        for j in range(n):
            scratch[1, j] = initial[k, j]
        for t in range(bounds[k], bounds[k + 1]):
            if program is not None and t >= free_run_from:
                _reschedule(program, columns, nu, n, rows, t, free_run_from, outputs, coupling, scratch, x)
            for at in range(0, size if t < free_run_from else one + pitch, ENTRIES):
                entries = load(columns, at, ENTRIES)
                entries = add_rows(entries, n_basis - 1, rows, t * width + first_p, columns, size + at, size)
                store(scratch, at, entries)
            for r in range(0, n + ny, ROWS):
                total = load(scratch, one + r, ROWS)
                total = add_rows(total, nu, rows, t * width, scratch, n * pitch + r, pitch)
                store(scratch, following + r, add_rows(total, n, scratch, x, scratch, r, pitch))
            for j in range(ny):
                value = load(scratch, following + n + j, 1)
                store(outputs, t * ny + j, value)
                store(scratch, e + j, add_times(load(rows, t * width + nu + j, 1), -1.0, value))
            if t < free_run_from and not np.isnan(rows[t, nu]):
                for r in range(0, n, ROWS):
                    total = load(scratch, following + r, ROWS)
                    total = add_rows(total, ny, scratch, e, scratch, one + pitch + r, pitch)
                    store(scratch, following + r, total)
            for j in range(n if len(states) else 0):
                store(states, t * n + j, load(scratch, x + j, 1))
            x, following = following, x
        for j in range(n):
            store(initial, k * n + j, load(scratch, x + j, 1))


@inlined
def _reschedule(
    program: Program,
    columns: np.ndarray,
    nu: int,
    n: int,
    rows: np.ndarray,
    t: int,
    free_run_from: int,
    outputs: np.ndarray,
    coupling: np.ndarray,
    scratch: np.ndarray,
    x: int,
) -> None:
    """Bring rows[t] into line with the simulated outputs, for `run_segments`."""
    code, operands, spans, leaves, centre, scale = program
    ny, first_leaf = outputs.shape[1], rows.shape[1] - len(leaves)
    pitch = (n + ny + ROWS - 1) // ROWS * ROWS
    for k in range(len(leaves)):
        j, then = leaves[k, 0], t - leaves[k, 1]
        if j >= 0 and then >= free_run_from:
            rows[t, first_leaf + k] = centre[nu + j] + scale[nu + j] * outputs[then, j]
    for s in range(len(spans)):
        i, column, first, end = 1 + spans[s, 0], nu + ny + spans[s, 0], spans[s, 1], spans[s, 2]
        value = evaluate(code, operands, first, end, rows, t, first_leaf, scratch)
        if len(coupling):
            differentiate(code, operands, first, end, scratch)
        for step in range(first, end if len(coupling) else first):
            if code[step] != LEAF:
                continue
            k, slope = int(operands[step]), scratch[0, 2 * step + 1]
            is_simulated = leaves[k, 0] >= 0 and t - leaves[k, 1] >= free_run_from
            for r in range(n + ny if is_simulated and 0 < abs(slope) < np.inf else 0):
                total = load(columns, i * columns.shape[1] + (n + nu) * pitch + r, 1)
                at = i * columns.shape[1] + r
                total = add_rows(total, nu, rows, t * rows.shape[1], columns, at + n * pitch, pitch)
                total = add_rows(total, n, scratch, x, columns, at, pitch)
                place, factor = (t * (n + ny) + r) * len(leaves) + k, slope * scale[nu + leaves[k, 0]]
                store(coupling, place, add_times(load(coupling, place, 1), factor / scale[column], total))
        rows[t, column] = (value - centre[column]) / scale[column]


@kernel
def growth_rate(
    columns: np.ndarray, n: int, gains: int, rows: np.ndarray, first_p: int, scratch: np.ndarray
) -> float:
    """The mean factor per sample by which x_(t+1) = (A_t - K_t C_t) x_t grows along the rows' scheduling.

    For an LTI system that is the spectral radius. The first tenth only turns x into the dominant direction.
    columns: `by_columns` of [A, -K; C, 0] with gains = n_y, or of A with 0. scratch: (3, columns.shape[1]).
    """
    short_loops()
    (n_basis, size), width, pitch = columns.shape, rows.shape[1], (n + gains + ROWS - 1) // ROWS * ROWS
    x, following, skipped, last, total = size, 2 * size, len(rows) // 10, len(rows) - 1, 0.0
    for j in range(n):
        scratch[1, j] = 1 / (1.0 + j)
    for t in range(len(rows)):
        for at in range(0, size, ENTRIES):
            entries = load(columns, at, ENTRIES)
            entries = add_rows(entries, n_basis - 1, rows, t * width + first_p, columns, size + at, size)
            store(scratch, at, entries)
        for r in range(0, n + gains, ROWS):
            store(
                scratch, following + r, add_rows(full(0.0, ROWS, scratch), n, scratch, x, scratch, r, pitch)
            )
        for r in range(0, n if gains else 0, ROWS):  # K's rows below A are zero, so C x stays
            part = load(scratch, following + r, ROWS)
            part = add_rows(part, gains, scratch, following + n, scratch, n * pitch + r, pitch)
            store(scratch, following + r, part)
        x, following = following, x
        if t % 8 == 0 or t in (skipped, last):
            square, row = 0.0, 1 if x == size else 2
            for j in range(n):
                square += scratch[row, j] * scratch[row, j]
            if not 0 < square < np.inf:
                return 0.0 if square == 0 else np.inf
            if not 1e-30 < square < 1e30 or t in (skipped, last):
                total = total + np.log(square) / 2 if t > skipped else 0.0
                for r in range(0, n, ROWS):
                    part = add_times(full(0.0, ROWS, scratch), square**-0.5, load(scratch, x + r, ROWS))
                    store(scratch, x + r, part)
    return np.exp(total / max(last - skipped, 1))

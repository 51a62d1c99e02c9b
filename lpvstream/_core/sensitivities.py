"""Forward sensitivities of a run to the entries of theta and to the initial state.

    [S_(t+1); dyhat_t] = [A_t - K_t C_t; C_t] S_t + [I, -K_t; 0, I] d_t

The parameter theta[i, r, c] has the direct term psi_t[i] v_t[c] in row r of d_t, where
v_t = [x_t; u_t; 1; e_t]. K_t counts only where the run predicts. A free run that schedules itself also
feeds back earlier dyhat. In the sums, a run's `further` parameters come between theta's and x_0.
"""

import functools
from typing import NamedTuple

import numpy as np

from lpvstream._core.gram import add_gram
from lpvstream._core.jit import kernel, short_loops, variable
from lpvstream._core.lanes import (
    add_rows,
    add_rows_twice,
    add_times,
    aligned,
    copy_block,
    count_of,
    full,
    item,
    load,
    padded,
    put,
    store,
    total_of,
)
from lpvstream._core.run import Trajectory
from lpvstream._core.system import System

STRIP = 16  # columns that are computed at a time, or twice as many in single precision
NEGLIGIBLE = 1e-100  # is added at each step, or decaying sensitivities would turn subnormal, which is slow

_NEGLIGIBLE_SINGLE = 1e-14
_RUN = 4  # neighbouring entries of a row of theta, whose direct terms are computed at a time
_CHUNK, _CACHED_ROWS = 16, 64  # samples, and rows of the Gram matrix's factor, at a time
_NO_GRAM = np.empty((0, 0))


class Recursion(NamedTuple):
    """What `propagate` works with."""

    transition: np.ndarray  # [A_i, -K_i; C_i, 0] in each row, its own rows padded to whole runs
    runs: np.ndarray  # for each run of parameters: its first column, and i and c of that
    in_row: np.ndarray  # (strips, n + n_y, columns): 1 where r is the row of the column's parameter
    ring: np.ndarray  # (strips, a power of two, n + n_y, columns): [S_(t+1); dyhat_t] of the latest samples
    scratch: np.ndarray  # for each sample of a chunk: the frozen transition, v_t, psi_t and a strip of d_t
    nu: int


class Sensitivities:
    """Columns: the parameters `free`, (P, 3) indices in theta, then `extra` ones, then padding to `width`."""

    def __init__(
        self, system: System, free: np.ndarray, extra: int, longest_delay: int = 0, rough: bool = False
    ) -> None:
        """rough: in single precision, which is about 1.5 times as fast. Sums are still added up in double."""
        (n_basis, height, breadth), n, ny = system.theta.shape, system.order, system.n_outputs
        self._dtype: type = np.float32 if rough else np.float64
        strip, run = STRIP << rough, _RUN << rough
        self.width, self._n, pitch = padded(len(free) + extra, strip), n, padded(height, run)
        self._pitch = self.width + strip // 2  # rows a power of two apart would compete for the cache
        transition = np.zeros((n_basis, padded(height * pitch, strip)), self._dtype)
        square = transition[:, : height * pitch].reshape(n_basis, height, pitch)
        square[:, :, :n], square[:, :, n:height] = system.theta[:, :, :n], -system.theta[:, :, -ny:]
        slots = 1 << (longest_delay + 1).bit_length()
        shape, step = (self.width // strip, height, strip), transition.shape[1] + strip + 2 * run
        runs, in_row = _layout(free.astype(np.int64).tobytes(), shape, self._dtype)
        ring = aligned(len(in_row), slots, height, strip, dtype=self._dtype)
        scratch = aligned(_CHUNK, step + padded(breadth + n_basis, 2 * run), dtype=self._dtype)
        self.recursion = Recursion(transition, runs, in_row, ring, scratch, system.n_inputs)
        self._slot = 0

    @property
    def of_state(self) -> np.ndarray:
        """S before the next sample, (n, width)."""
        by_strip = self.recursion.ring[:, self._slot, : self._n]
        return by_strip.transpose(1, 0, 2).astype(float, order="C").reshape(self._n, self.width)

    def restart(self, of_state: np.ndarray | None = None) -> None:
        """Begin a segment, from that S or from zero."""
        ring = self.recursion.ring
        ring[:] = 0
        if of_state is not None:
            ring[:, self._slot, : self._n] = of_state.reshape(self._n, len(ring), -1).transpose(1, 0, 2)

    def add_sums(
        self, run: Trajectory, start: int, stop: int, whitener: np.ndarray, roots: np.ndarray,
        error_column: int, gram: np.ndarray,
    ) -> None:  # fmt: skip
        """Go over samples of one segment, and add M_t' M_t to the lower triangle of `gram`, from `new_gram`.

        M_t = roots[t] whitener dyhat_t, with e_t in `error_column`. whitener: (n_y, n_y), lower triangular.
        """
        state = (*self.recursion, self._slot, *run)
        self._slot = propagate(*state, start, stop, whitener, roots, error_column, self._rows, gram)

    def new_gram(self) -> np.ndarray:
        return aligned(self.width, self._pitch)

    def along(self, run: Trajectory, start: int, stop: int, whitener: np.ndarray | None = None) -> np.ndarray:
        """Go over samples of one segment, and return their whitener dyhat, (samples, n_y, width)."""
        ny = run.errors.shape[1]
        whitener = np.eye(ny) if whitener is None else whitener
        out = aligned((stop - start) * ny, self.width, zeros=False, dtype=self._dtype)
        state = (*self.recursion, self._slot, *run)
        self._slot = propagate(*state, start, stop, whitener, np.ones(stop), -1, out, _NO_GRAM)
        return out.reshape(stop - start, ny, self.width)

    @functools.cached_property
    def _rows(self) -> np.ndarray:
        ny = self.recursion.ring.shape[2] - self._n
        return aligned(_CACHED_ROWS + _CHUNK * ny, self._pitch, zeros=False, dtype=self._dtype)


@functools.lru_cache(8)
def _layout(packed_free: bytes, shape: tuple[int, int, int], dtype: type) -> tuple[np.ndarray, np.ndarray]:
    """`runs` and `in_row` of a Recursion. Most steps of a refinement have the same."""
    free, strip = np.frombuffer(packed_free, np.int64).reshape(-1, 3), shape[2]
    columns, in_row = np.arange(len(free)), aligned(*shape, dtype=dtype)
    in_row[columns // strip, free[:, 1], columns % strip] = 1
    breaks = columns % strip == 0
    breaks[1:] |= (free[1:] - free[:-1] != [0, 0, 1]).any(axis=1)
    firsts = columns[(columns - np.maximum.accumulate(columns * breaks)) % (strip * _RUN // STRIP) == 0]
    return np.column_stack([firsts, free[firsts, 0], free[firsts, 2]]), in_row


@kernel
def propagate(
    transition: np.ndarray,
    runs: np.ndarray,
    in_row: np.ndarray,
    ring: np.ndarray,
    scratch: np.ndarray,
    nu: int,
    slot: int,
    rows: np.ndarray,
    states: np.ndarray,
    errors: np.ndarray,
    predicts: bool,
    coupling: np.ndarray,
    leaves: np.ndarray | None,
    further: np.ndarray,
    start: int,
    stop: int,
    whitener: np.ndarray,
    roots: np.ndarray,
    error_column: int,
    out: np.ndarray,
    gram: np.ndarray,
) -> int:
    """Takes a Recursion, the slot of its ring that has S, and a Trajectory. Returns the slot after `stop`.

    out: receives the rows M_t whose root is not zero. With a `gram` that is not empty, it only holds them
    until they are added. Each strip goes through a chunk of samples by itself, and so stays in the cache.
    """
    short_loops()
    (strips, slots, height, _), (n_basis, size), ny = ring.shape, transition.shape, errors.shape[1]
    lanes, run, step, width = count_of(ring, STRIP), count_of(ring, _RUN), scratch.shape[1], out.shape[1]
    n, pitch, breadth, count = height - ny, (height + run - 1) // run * run, rows.shape[1], variable(0)
    psi, direct, gains = size + n + nu + 1 + ny, step - lanes - 2 * run, step - 1  # in a row of the scratch
    zero, floor = (
        full(0.0, STRIP, ring),
        full(NEGLIGIBLE if lanes == STRIP else _NEGLIGIBLE_SINGLE, STRIP, ring),
    )
    for first in range(start, stop, _CHUNK):
        length, begun = min(_CHUNK, stop - first), count
        p = first * breadth + nu + ny
        for q in range(0, size, lanes):
            for i in range(length):
                entries = load(transition, q, STRIP)
                entries = add_rows(entries, n_basis - 1, rows, p + i * breadth, transition, size + q, size)
                store(scratch, i * step + q, entries)
        copy_block(length, n, states, first * n, n, scratch, size, step)
        copy_block(length, nu, rows, first * breadth, breadth, scratch, size + n, step)
        copy_block(length, ny if predicts else 0, errors, first * ny, ny, scratch, psi - ny, step)
        copy_block(length, n_basis - 1, rows, p, breadth, scratch, psi + 1, step)
        for i in range(length):
            put(scratch, i * step + psi - ny - 1, 1.0)
            put(scratch, i * step + psi, 1.0)
            put(scratch, i * step + gains, ny * (predicts and not np.isnan(item(rows, p - ny + i * breadth))))
        for r in range(n if predicts else 0):  # A becomes A - K C
            for q in range(0, n, run):
                for at in range(0, length * step, step):
                    own, used = at + r * pitch, int(item(scratch, at + gains))
                    row = load(scratch, own + q, _RUN)
                    store(
                        scratch,
                        own + q,
                        add_rows(row, used, scratch, own + n, scratch, at + n * pitch + q, pitch),
                    )

        k = 0
        for strip in range(strips):
            while (
                k < len(runs) and runs[k, 0] < (strip + 1) * lanes
            ):  # each overwrites the last one's surplus
                place, factor, column = (
                    direct + runs[k, 0] - strip * lanes,
                    psi + runs[k, 1],
                    size + runs[k, 2],
                )
                for at in range(0, length * step, step):
                    terms = load(scratch, at + column, _RUN)
                    store(
                        scratch,
                        at + place,
                        add_times(full(0.0, _RUN, ring), item(scratch, at + factor), terms),
                    )
                k += 1
            masks, count = strip * height * lanes, begun
            own_columns = error_column - n - len(further) - strip * lanes  # theta's, from this strip on
            for i in range(length):
                t, at = first + i, i * step
                now = (strip * slots + ((slot + i) & (slots - 1))) * height * lanes
                following = (strip * slots + ((slot + i + 1) & (slots - 1))) * height * lanes
                used = n + int(item(scratch, at + gains))
                for r in range(n, used):  # the outputs' direct terms reach the states through -K
                    mask = load(in_row, masks + r * lanes, STRIP)
                    store(ring, now + r * lanes, add_times(zero, load(scratch, at + direct, STRIP), mask))
                for r in range(0, height - 1, 2):
                    d, own = load(scratch, at + direct, STRIP), at + r * pitch
                    a = add_times(floor, d, load(in_row, masks + r * lanes, STRIP))
                    b = add_times(floor, d, load(in_row, masks + (r + 1) * lanes, STRIP))
                    a, b = add_rows_twice(a, b, used, scratch, own, own + pitch, ring, now, lanes)
                    store(ring, following + r * lanes, a)
                    store(ring, following + (r + 1) * lanes, b)
                if height % 2:
                    r = height - 1
                    a = add_times(
                        floor, load(scratch, at + direct, STRIP), load(in_row, masks + r * lanes, STRIP)
                    )
                    store(
                        ring, following + r * lanes, add_rows(a, n, scratch, at + r * pitch, ring, now, lanes)
                    )
                for c in range(max(own_columns, 0), min(own_columns + len(further), lanes)):
                    d_t = ((c - own_columns) * len(rows) + t) * height
                    for r in range(height):
                        term = item(further, d_t + r) + item(ring, following + r * lanes + c)
                        for j in range(n, used):
                            term += item(scratch, at + r * pitch + j) * item(further, d_t + j)
                        put(ring, following + r * lanes + c, term)
                if leaves is not None:
                    for j in range(len(leaves)):
                        then = strip * slots + ((slot + i + 1 - leaves[j, 1]) & (slots - 1))
                        earlier = load(ring, (then * height + n + max(leaves[j, 0], 0)) * lanes, STRIP)
                        for r in range(height):
                            slope = item(coupling, (t * height + r) * len(leaves) + j)
                            a = load(ring, following + r * lanes, STRIP)
                            store(ring, following + r * lanes, add_times(a, slope, earlier))
                root = item(roots, t)
                for r in range(ny if root != 0 else 0):
                    a = add_rows(zero, r + 1, whitener, r * ny, ring, following + n * lanes, lanes)
                    store(out, count * width + strip * lanes, add_times(zero, root, a))
                    count += 1
        slot = (slot + length) & (slots - 1)

        for t in range(first, first + length if error_column >= 0 else first):
            for r in range(ny if item(roots, t) != 0 else 0):
                error = add_rows(full(0.0, 1, errors), r + 1, whitener, r * ny, errors, t * ny, 1)
                put(out, begun * width + error_column, item(roots, t) * total_of(error))
                begun += 1
        if len(gram) and (count >= _CACHED_ROWS or first + length == stop):
            add_gram(out, count, error_column + 1, gram)
            count = 0
    return slot

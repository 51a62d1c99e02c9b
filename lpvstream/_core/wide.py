"""The sums of `forward_sums` for many outputs, in time that does not grow with their number.

Write z_t = [S_(t+1); dyhat_t] = G_t S_t + E_t d_t, where d_t holds the direct terms, and

    G_t = [A_t - K_t C_t; C_t]        E_t = [I, -K_t; 0, I].

With M_t = diag(O_(t+1), w_t R^-1) and the observability Gramian O_t = G_t' M_t G_t, the sum telescopes:

    sum_t w_t dyhat_t' R^-1 dyhat_t = S_0' O_0 S_0 + X + X',
    X = sum_t d_t' T_t,        T_t = E_t' M_t (G_t S_t + E_t d_t / 2).

A column of d_t has one entry, so a sample costs 2 P^2 operations, where the Jacobian's square costs n_y P^2.
"""

import functools
from itertools import pairwise

import numpy as np

from lpvstream._core.cores import on_all_cores, usable_cores
from lpvstream._core.jit import kernel
from lpvstream._core.lanes import add_rows, add_times, aligned, full, load, padded, store
from lpvstream._core.run import Trajectory
from lpvstream._core.sensitivities import NEGLIGIBLE
from lpvstream._core.sums import Sums
from lpvstream._core.system import System

_CHUNK, _STRIP = 64, 32  # samples and columns at a time
_WORTHWHILE = 1e6  # operations saved per sample, which pay for the recursion of O in Python
_OVERHEAD = 3.5  # the cost of a sample here, in outputs of `forward_sums`


def is_cheaper(system: System, free: np.ndarray, run: Trajectory) -> bool:
    return run.leaves is None and (system.n_outputs - _OVERHEAD) * len(free) ** 2 > _WORTHWHILE


def gramian_sums(
    system: System, free: np.ndarray, run: Trajectory, bounds: np.ndarray,
    whitener: np.ndarray, weights: np.ndarray,
) -> Sums:  # fmt: skip
    """The arguments are those of `forward_sums`. The run must not schedule itself."""
    P, n, height = len(free), system.order, system.theta.shape[1]
    order = np.argsort(free[:, 1], kind="stable")  # so that a strip of columns has few rows of theta
    (basis, row, column), back = free[order].T, np.argsort(order)
    width = padded(P + n, _STRIP)
    strips, in_row = width // _STRIP, aligned(height, width)
    in_row[row, np.arange(P)] = 1
    # The gradient is a last row of X, with a direct term of one. x_0 has the last columns, and no such terms.
    X, rows = aligned(strips, P + 1, _STRIP), n + np.append(row, height)
    spans = np.pad(row, (0, width - P), mode="edge").reshape(strips, _STRIP)[:, [0, -1]].copy()
    S, direct, shares = aligned(n, width), aligned(_CHUNK, width), min(usable_cores(), strips)
    parts = [(k, shares, aligned(n + 2 * height + 1, _CHUNK + 1, _STRIP)) for k in range(shares)]
    steps, own = _Steps(system, run, whitener, weights), np.empty((len(bounds) - 1, n, P + n + 1))
    for k, (first, end) in enumerate(pairwise(bounds)):
        chunks = [slice(start, min(start + _CHUNK, end)) for start in range(first, end, _CHUNK)]
        gramians, S[:] = steps.gramians(chunks), np.eye(n, width, P)
        for chunk in chunks:
            factors = steps.factors(chunk, gramians[chunk.start + 1 - first : chunk.stop + 1 - first])
            direct[: len(factors[0]), :P] = steps.direct_terms(chunk, basis, column)
            by_sample = np.vstack([direct[:, :P].T, np.ones(_CHUNK)])
            add = functools.partial(
                _add_terms, *factors, direct, np.ascontiguousarray(by_sample), in_row, spans, rows, S, X
            )
            on_all_cores(add, parts)
        strip, lane = np.divmod(np.arange(P, P + n), _STRIP)
        of_state, X[strip, :, lane] = X[strip, :, lane], 0
        own[k] = np.column_stack([of_state[:, back], gramians[0], of_state[:, P]])
    gram, (strip, lane) = np.zeros((P + n + 1, P + n + 1)), np.divmod(back, _STRIP)
    half = X[strip, :, lane].take(np.append(back, P), axis=1)
    gram[:P, :P], gram[-1, :P] = half[:, :P] + half[:, :P].T, half[:, P]
    gram[-1, -1] = weights @ np.sum((run.errors @ whitener.T) ** 2, axis=1)
    return Sums(gram, own, np.empty((0, *gram.shape)))


class _Steps:
    """The small matrices of each sample."""

    def __init__(self, system: System, run: Trajectory, whitener: np.ndarray, weights: np.ndarray) -> None:
        self._system, self._run, self._weights, self._precision = system, run, weights, whitener.T @ whitener
        self._stacks = [system[part].copy() for part in "ACK"]
        nu, first_p = system.n_inputs, system.n_inputs + system.n_outputs
        self._psi = np.insert(run.rows[:, first_p : first_p + system.n_scheduling], 0, 1.0, axis=1)
        self._corrected = run.predicts & ~np.isnan(run.rows[:, nu])

    def gramians(self, chunks: list[slice]) -> np.ndarray:
        """O_t of one segment, and the zero after its end."""
        n, first = self._system.order, chunks[0].start
        gramians = np.zeros((chunks[-1].stop - first + 1, n, n))
        for chunk in reversed(chunks):
            F, C, _ = self._frozen(chunk)
            seen = self._weights[chunk, None, None] * (C.mT @ self._precision @ C)
            for i in reversed(range(len(F))):
                t = chunk.start + i - first
                gramians[t] = seen[i] + F[i].T @ gramians[t + 1] @ F[i]
        return gramians

    def factors(self, chunk: slice, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of S_t and of d_t in [S_(t+1); T_t; the gradient's term]. later: O_(t+1)."""
        n, (F, C, K) = self._system.order, self._frozen(chunk)
        precision = self._weights[chunk, None, None] * self._precision
        pull = self._run.errors[chunk, None] @ precision
        count, height = len(F), n + len(self._precision)
        by_state, by_direct = np.empty((count, n + height + 1, n)), np.zeros((count, n + height + 1, height))
        E, T = by_direct[:, :n], slice(n, -1)
        E[:, :, :n], E[:, :, n:] = np.eye(n), -K
        weighted = np.ascontiguousarray(E.mT) @ later
        by_state[:, :n], by_state[:, T], by_state[:, -1:] = F, weighted @ F, pull @ C
        by_state[:, 2 * n : -1] += precision @ C
        by_direct[:, T], by_direct[:, -1:, n:] = (weighted / 2) @ E, pull
        by_direct[:, 2 * n : -1, n:] += precision / 2
        return by_state, by_direct

    def direct_terms(self, chunk: slice, basis: np.ndarray, column: np.ndarray) -> np.ndarray:
        """(samples, P)"""
        run, psi = self._run, self._psi[chunk]
        errors = run.errors[chunk] * self._corrected[chunk, None]
        v = np.hstack([run.states[chunk], run.rows[chunk, : self._system.n_inputs], psi[:, :1], errors])
        return psi.take(basis, axis=1) * v.take(column, axis=1)

    def _frozen(self, chunk: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        A, C, K = (
            (self._psi[chunk] @ stack.reshape(len(stack), -1)).reshape(-1, *stack.shape[1:])
            for stack in self._stacks
        )
        K *= self._corrected[chunk, None, None]
        return A - K @ C, C, K


@kernel
def _add_terms(
    by_state: np.ndarray,
    by_direct: np.ndarray,
    direct: np.ndarray,
    by_sample: np.ndarray,
    in_row: np.ndarray,
    spans: np.ndarray,
    rows: np.ndarray,
    S: np.ndarray,
    X: np.ndarray,
    part: tuple[int, int, np.ndarray],
) -> None:
    """For each strip of columns: z_(t+1) = by_state[t] S_t + by_direct[t] d_t, and X += sum_t d_t' T_t.

    direct: (samples, columns), and by_sample is its transpose. spans: each strip's first and last row of d_t.
    rows: of z, for each row of X. part: the first strip, the step to the next, and z, which is scratch
    for [S; T; the gradient's term; d], by row and then sample.
    """
    first_strip, every, z = part
    (count, results, n), height, width = by_state.shape, len(in_row), S.shape[1]
    pitch, zero = z.shape[1] * _STRIP, full(0.0, _STRIP, z)
    for strip in range(first_strip, len(X), every):
        q, low, used = strip * _STRIP, spans[strip, 0], spans[strip, 1] - spans[strip, 0] + 1
        for j in range(n):
            store(z, j * pitch, load(S, j * width + q, _STRIP))
        for t in range(count):
            for r in range(used):
                mask = load(in_row, (low + r) * width + q, _STRIP)
                store(z, (results + r) * pitch, add_times(zero, mask, load(direct, t * width + q, _STRIP)))
            for i in range(results):
                total, place = full(NEGLIGIBLE, _STRIP, z), t * results + i
                total = add_rows(total, used, by_direct, place * height + low, z, results * pitch, pitch)
                total = add_rows(total, n, by_state, place * n, z, t * _STRIP, pitch)
                store(z, i * pitch + (t + 1) * _STRIP, total)
        for j in range(n):
            store(S, j * width + q, load(z, j * pitch + count * _STRIP, _STRIP))
        for k in range(len(rows)):
            at, first = (strip * len(rows) + k) * _STRIP, k * by_sample.shape[1]
            total = add_rows(
                load(X, at, _STRIP), count, by_sample, first, z, rows[k] * pitch + _STRIP, _STRIP
            )
            store(X, at, total)

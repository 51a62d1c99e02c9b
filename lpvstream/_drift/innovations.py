"""The reference's one-step residuals, and the mark that each named fault would leave on them."""

from typing import NamedTuple

import numpy as np

from lpvstream._core.jit import kernel
from lpvstream._drift.screening import LONGEST_SPIKE
from lpvstream._drift.verdicts import Verdict


class InnovationState(NamedTuple):
    states: np.ndarray  # (LONGEST_SPIKE + 1, n): x now and before the last samples, newest first
    S: np.ndarray  # (n, faults): dx/dsize
    believer: np.ndarray  # (n,): x, had the outliers of this streak been believed
    counts: np.ndarray  # (2,): the outliers in a row, and the samples for which the predictor still rings

    @classmethod
    def initial(cls, order: int, nu: int, ny: int) -> "InnovationState":
        return cls(
            np.zeros((LONGEST_SPIKE + 1, order)),
            np.zeros((order, 2 * (nu + ny))),
            np.zeros(order),
            np.zeros(2),
        )


@kernel
def innovate(
    rows: np.ndarray,
    verdicts: np.ndarray,
    theta: np.ndarray,
    bias: np.ndarray,
    whitening: np.ndarray,
    gate: float,
    ringing: int,
    states: np.ndarray,
    S: np.ndarray,
    believer: np.ndarray,
    counts: np.ndarray,
    series: np.ndarray,
    streaks: np.ndarray,
) -> None:
    """The predictor of `_core.recursion`, but robust, and with sensitivities to the faults alone.

        g_t = dyhat_t / dsize        w_t = W_k (y_t - yhat_t - g_t bias)

    An outlier, |w_t|^2 > gate, does not correct the state. So after a spike the residuals are small
    again, and after a step they stay large, however quickly K would follow it. A second predictor
    believes the outliers meanwhile, and takes over if they outlast a spike. Where a lost correction
    would disturb the residuals for `ringing` samples, it also takes over unless it shows the spike.

    whitening: W_k for k = 0 to LONGEST_SPIKE samples in a row that were not believed.
    rows: standard units. The faults are the offsets of [y, u], then the gains of [u, y].
    series: (samples, n_y, faults + 1), zeros, receives [W g_t, w_t].
    streaks: (samples,), zeros, receives how many outliers in a row end at t.
    """
    n_basis, height, breadth = theta.shape
    n, faults = S.shape
    ny = height - n
    one = breadth - ny - 1
    nu = one - n
    flat = theta.reshape(n_basis, height * breadth)
    entries = flat[0].copy()
    frozen = entries.reshape(height, breadth)
    v, change, believed = np.ones(breadth), np.empty((height, faults + 1)), np.empty(height)

    for t in range(len(rows)):
        if verdicts[t] == Verdict.GLITCH.value:  # back to where the spike had not yet entered
            for age in range(LONGEST_SPIKE):
                for j in range(n):
                    states[age, j] = states[LONGEST_SPIKE, j]
            S[:, nu + ny :], counts[0] = 0.0, 0
        if verdicts[t] != Verdict.TESTED.value:
            continue
        for i in range(1, n_basis):
            factor = rows[t, nu + ny + i - 1]
            for k in range(len(entries)):
                entries[k] = (flat[0, k] if i == 1 else entries[k]) + factor * flat[i, k]
        for j in range(n):
            v[j] = states[0, j]
        for j in range(nu):
            v[n + j] = rows[t, j]

        # change = [S_(t+1), x_(t+1); g_t, yhat_t], first without the feedback through K.
        for r in range(height):
            for f in range(faults):
                change[r, f] = 0.0
            for j in range(nu):
                change[r, ny + j] = frozen[r, n + j]
                change[r, ny + nu + j] = frozen[r, n + j] * v[n + j]
            for j in range(n):
                factor = frozen[r, j]
                for f in range(faults):
                    change[r, f] += factor * S[j, f]
            total = 0.0
            for j in range(one + 1):
                total += frozen[r, j] * v[j]
            change[r, faults] = total
        energy, blind = 0.0, int(counts[0]) if counts[0] <= LONGEST_SPIKE else 0
        for i in range(ny):
            predicted = change[n + i, faults]
            change[n + i, i] += 1.0
            change[n + i, ny + 2 * nu + i] += predicted
            v[one + 1 + i] = residual = rows[t, nu + i] - predicted
            for f in range(faults):
                residual -= bias[f] * change[n + i, f]
            change[n + i, faults] = residual
            for j in range(i + 1):
                factor = whitening[blind, i, j]
                for f in range(faults + 1):
                    series[t, i, f] += factor * change[n + j, f]
            energy += series[t, i, faults] ** 2

        if not energy < 1e200:  # the predictor has diverged
            states[:], S[:], counts[:], series[t], verdicts[t] = 0.0, 0.0, 0.0, 0.0, Verdict.GAP.value
            continue
        streak = counts[0] + 1 if energy > gate else 0.0
        if counts[1] > 0:
            verdicts[t], counts[1], streak = Verdict.RINGING.value, counts[1] - 1, 0.0
        streaks[t] = counts[0] = streak
        refused, relent = 0 < streak <= LONGEST_SPIKE, False
        if refused or blind:
            for j in range(n if blind else 0):
                v[j] = believer[j]
            calm = _believe(frozen, v, rows[t, nu : nu + ny], whitening[0], believed) < gate
            for j in range(n):
                believer[j] = believed[j]
            relent = streak > LONGEST_SPIKE or (streak == 0 and ringing > 0 and calm)
            counts[1] = ringing if streak == 0 and not relent else 0
        for r in range(n):
            for i in range(ny):
                factor = frozen[r, one + 1 + i]
                for f in range(faults):
                    change[r, f] -= factor * change[n + i, f]
                correction = 0.0 if refused else factor * v[one + 1 + i]
                change[r, ny + 2 * nu + i] -= correction
                change[r, faults] += correction
            for f in range(faults):
                S[r, f] = change[r, f]
            for age in range(LONGEST_SPIKE, 0, -1):
                states[age, r] = states[age - 1, r]
            states[0, r] = believer[r] if relent else change[r, faults]


@kernel
def _believe(
    frozen: np.ndarray, v: np.ndarray, y: np.ndarray, whitening: np.ndarray, result: np.ndarray
) -> float:
    """A plain step from v = [x, u, 1, ...] to result = [next x, residual]. Returns the residual's energy."""
    ny = len(y)
    n, known, energy = len(result) - ny, len(v) - ny, 0.0
    for r in range(len(result)):
        result[r] = 0.0
        for j in range(known):
            result[r] += frozen[r, j] * v[j]
    for i in range(ny):
        result[n + i], white = y[i] - result[n + i], 0.0
        for j in range(i + 1):
            white += whitening[i, j] * result[n + j]
        energy += white * white
        for r in range(n):
            result[r] += frozen[r, known + i] * result[n + i]
    return energy

"""The reference's one-step residuals, and the mark that each named fault would leave on them."""

from typing import NamedTuple

import numpy as np

from lpvstream._core.jit import kernel, short_loops
from lpvstream._core.lanes import add_rows, add_times, copy_block, full, item, load, put, store, total_of
from lpvstream._core.sensitivities import STRIP
from lpvstream._labels.screening import LONGEST_SPIKE
from lpvstream._labels.verdicts import Verdict

_LOST = 1e4  # times the gate, outside the range of the scheduling, where the model may be unstable


class InnovationState(NamedTuple):
    states: np.ndarray  # (LONGEST_SPIKE + 1, n): x now and before the last samples, newest first
    S: np.ndarray  # (n, faults): dx/dsize
    ungated: np.ndarray  # (n,): x, had the outliers of this streak been believed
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
    ungated: np.ndarray,
    counts: np.ndarray,
    series: np.ndarray,
    path: np.ndarray,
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
    series: (samples, n_y, a multiple of STRIP), zeros, receives [W g_t, w_t] in its first columns.
    path: (samples, n + n_y) receives x_t and the residual that corrected it, where the predictor ran.
    streaks: (samples,), zeros, receives how many outliers in a row end at t.
    """
    short_loops()
    (n_basis, height, breadth), (n, faults), (_, ny, width) = theta.shape, S.shape, series.shape
    one, area = breadth - ny - 1, height * breadth
    nu, size, zero = one - n, (area + STRIP - 1) // STRIP * STRIP, full(0.0, STRIP, series)
    basis, frozen = np.zeros((n_basis, size)), np.empty(size)
    copy_block(n_basis, area, theta, 0, area, basis, 0, size)
    # Each row is [d/dsize, value]. `sources` has one for each of [x, u, 1, e], `results` for [x, yhat].
    sources, results, fixed = (
        np.zeros((breadth, width)),
        np.empty((height, width)),
        np.zeros((2, nu + ny, width)),
    )
    by_value, residuals, x, believed = (nu + ny) * width, np.empty(ny), np.empty(n), np.empty(height)
    unbiased = np.empty(ny)
    sources[one, faults] = 1.0
    for j in range(nu + ny):  # a signal's row is fixed[0] + its value times fixed[1]
        fixed[0, j, ny + j if j < nu else j - nu] = fixed[1, j, ny + nu + j] = 1.0
        fixed[1, j, faults] = 1.0 if j < nu else -1.0
    copy_block(n, faults, S, 0, faults, sources, 0, width)
    copy_block(n, 1, states, 0, 1, sources, faults, width)

    for t in range(len(rows)):
        u, y = t * rows.shape[1], t * rows.shape[1] + nu
        if verdicts[t] == Verdict.GLITCH.value:  # back to where the spike had not yet entered
            for j in range(n):
                for age in range(LONGEST_SPIKE):
                    states[age, j] = sources[j, faults] = states[LONGEST_SPIKE, j]
                for f in range(nu + ny, faults):
                    sources[j, f] = 0.0
            counts[0] = 0
        outside = verdicts[t] == Verdict.OUT_OF_RANGE.value
        if verdicts[t] != Verdict.TESTED.value and not outside:
            continue
        for q in range(0, size, STRIP):
            store(
                frozen, q, add_rows(load(basis, q, STRIP), n_basis - 1, rows, y + ny, basis, size + q, size)
            )
        for q in range(0, width, STRIP):
            for j in range(nu):
                at = j * width + q
                row = add_times(load(fixed, at, STRIP), item(rows, u + j), load(fixed, by_value + at, STRIP))
                store(sources, n * width + at, row)
            for r in range(n, height):
                store(results, r * width + q, add_rows(zero, one + 1, frozen, r * breadth, sources, q, width))
        energy, blind = 0.0, int(counts[0]) if counts[0] <= LONGEST_SPIKE else 0
        for i in range(ny):
            own, unit = (n + i) * width, (nu + i) * width
            predicted = item(results, own + faults)
            for q in range(0, width, STRIP):  # g, and zero in place of the prediction
                g = add_times(load(results, own + q, STRIP), 1.0, load(fixed, unit + q, STRIP))
                store(results, own + q, add_times(g, predicted, load(fixed, by_value + unit + q, STRIP)))
            residuals[i] = item(rows, y + i) - predicted
            unbiased[i] = residuals[i] - total_of(
                add_rows(full(0.0, 1, bias), faults, bias, 0, results, own, 1)
            )
            first, place = (blind * ny + i) * ny, (t * ny + i) * width
            for q in range(0, width, STRIP):
                store(
                    series, place + q, add_rows(zero, i + 1, whitening, first, results, n * width + q, width)
                )
            white = total_of(add_rows(full(0.0, 1, bias), i + 1, whitening, first, unbiased, 0, 1))
            put(series, place + faults, white)
            energy += white * white

        if not energy < (_LOST * gate if outside else 1e200):  # the predictor has diverged
            for q in range(0, width, STRIP):
                for j in range(n):
                    store(sources, j * width + q, zero)
                for i in range(0 if energy < 1e200 else ny):
                    store(series, (t * ny + i) * width + q, zero)
            for k in range(states.size):
                put(states, k, 0.0)
            counts[0], counts[1], verdicts[t] = 0.0, 0.0, verdicts[t] if energy < 1e200 else Verdict.GAP.value
            continue
        streak = counts[0] + 1 if energy > gate else 0.0
        if counts[1] > 0:
            verdicts[t], counts[1], streak = Verdict.RINGING.value, counts[1] - 1, 0.0
        streaks[t] = counts[0] = streak
        refused, relent = 0 < streak <= LONGEST_SPIKE, False
        if refused or blind:
            for j in range(n):
                x[j] = ungated[j] if blind else states[0, j]
            calm = _believe(frozen, x, rows, u, nu, whitening, believed) < gate
            for j in range(n):
                ungated[j] = believed[j]
            relent = streak > LONGEST_SPIKE or (streak == 0 and ringing > 0 and calm)
            counts[1] = ringing if streak == 0 and not relent else 0
        for j in range(n + ny):
            path[t, j] = sources[j, faults] if j < n else 0.0 if refused else residuals[j - n]
        for q in range(0, width, STRIP):
            for i in range(ny):
                row = add_times(zero, -1.0, load(results, (n + i) * width + q, STRIP))
                correction = load(fixed, by_value + (nu + i) * width + q, STRIP)
                row = add_times(row, 0.0 if refused else -residuals[i], correction)
                store(sources, (one + 1 + i) * width + q, row)
            for r in range(n):
                store(results, r * width + q, add_rows(zero, breadth, frozen, r * breadth, sources, q, width))
            for r in range(n):
                store(sources, r * width + q, load(results, r * width + q, STRIP))
        for r in range(n):
            if relent:
                sources[r, faults] = ungated[r]
            for age in range(LONGEST_SPIKE, 0, -1):
                put(states, age * n + r, item(states, (age - 1) * n + r))
            put(states, r, item(sources, r * width + faults))
    copy_block(n, faults, sources, 0, width, S, 0, faults)


@kernel
def _believe(
    frozen: np.ndarray,
    x: np.ndarray,
    rows: np.ndarray,
    u: int,
    nu: int,
    whitening: np.ndarray,
    result: np.ndarray,
) -> float:
    """A plain step from x and the row that starts at `u`, to result = [next x, residual].

    Returns the residual's energy.
    """
    short_loops()
    n, ny, energy = len(x), len(result) - len(x), 0.0
    breadth = n + nu + 1 + ny
    for r in range(n + ny):
        result[r] = frozen[r * breadth + n + nu]
        for j in range(n + nu):
            result[r] += frozen[r * breadth + j] * (x[j] if j < n else item(rows, u + j - n))
    for i in range(ny):
        result[n + i], white = item(rows, u + nu + i) - result[n + i], 0.0
        for j in range(i + 1):
            white += whitening[0, i, j] * result[n + j]
        energy += white * white
        for r in range(n):
            result[r] += frozen[(r + 1) * breadth - ny + i] * result[n + i]
    return energy

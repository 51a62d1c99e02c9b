"""The Probe's passes over a block. Each is one call, since a call costs as much as a hundred samples."""

from typing import Any

import numpy as np

from lpvstream._core.blas import add_product
from lpvstream._core.jit import kernel, short_loops, variable
from lpvstream._core.lanes import add_rows, full, item, put, total_of
from lpvstream._core.recursion import run_segments
from lpvstream._core.sensitivities import propagate
from lpvstream._drift.baseline import NOISE_FLOOR
from lpvstream._drift.kernels import weighted_gram


@kernel
def within(rows: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, int]:
    """Marks and counts the rows that lie between limits[0] and limits[1]."""
    short_loops()
    (n, width), kept, count = rows.shape, np.empty(len(rows), np.bool_), 0
    for t in range(n):
        inside = True
        for c in range(width):
            value = item(rows, t * width + c)
            inside &= (value >= item(limits, c)) & (value <= item(limits, width + c))
        kept[t], count = inside, count + inside
    return kept, count


@kernel
def deviations(rows: np.ndarray, columns: int) -> np.ndarray:
    """The standard deviations of the first columns, exactly zero for a constant one."""
    (n, width), spread = rows.shape, np.empty(columns)
    for c in range(columns):
        total = square = 0.0
        for t in range(n):
            move = item(rows, t * width + c) - item(rows, c)
            total, square = total + move, square + move * move
        spread[c] = np.sqrt(max(square / n - (total / n) ** 2, 0.0))
    return spread


@kernel
def clear_of(events: np.ndarray, wait: int, length: int) -> tuple[np.ndarray, int]:
    """False for `wait` samples, and for `length` from each event on. Also returns the wait left over."""
    clear = np.empty(len(events), np.bool_)
    for t in range(len(events)):
        wait = max(wait, length * events[t])
        clear[t], wait = wait == 0, max(wait - 1, 0)
    return clear, wait


@kernel
def follow(
    rows: np.ndarray,
    columns: np.ndarray,
    x: np.ndarray,
    recursion: tuple[Any, ...],
    slot: int,
    directions: np.ndarray,
    faults: int,
    whitening: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, int]:
    """Run the predictor and its sensitivities along the rows, from x, (1, n), and the ring's slot.

    columns: as for `run_segments`. recursion: the fields of a Recursion.
    directions: (width, any), the faults' and then the residual's correction.
    Returns the sensitivities, (samples, n_y, width), with the residuals in their last column; the effects,
    (samples, n_y, any), with them in column `faults`; the whitened residuals' mean squares; the largest of
    those, which is NaN or infinite if any is; and the next slot.
    """
    short_loops()
    (n, breadth), ny, (width, few), nu = rows.shape, len(whitening), directions.shape, recursion[-1]
    errors, states, unit = np.empty((n, ny)), np.empty((n, x.shape[1])), np.zeros((ny, ny))
    bounds, no_coupling, scratch = np.full(2, n), np.empty((0, 0, 0)), np.empty((4, columns.shape[1]))
    bounds[0] = 0
    run_segments(columns, nu, None, rows, bounds, n, x, errors, states, no_coupling, scratch)
    for i in range(ny):
        unit[i, i] = 1.0
        for t in range(n):
            put(errors, t * ny + i, item(rows, t * breadth + nu + i) - item(errors, t * ny + i))
    sensitivities, effects, energy = np.empty((n * ny, width)), np.zeros((n * ny, few)), np.ones(n)
    transition, runs, in_row, ring, scratch, _ = recursion
    slot = propagate(
        transition, runs, in_row, ring, scratch, nu, slot, rows, states, errors, variable(True), no_coupling,
        None, variable(0), n, unit, energy, variable(-1), sensitivities, np.empty((0, 0)),
    )  # fmt: skip
    add_product(
        False, False, n * ny, faults + 1, width, sensitivities, 0, width, directions, 0, few, effects, 0, few
    )
    largest = 0.0
    for t in range(n):
        square = 0.0
        for i in range(ny):
            row = t * ny + i
            residual = item(effects, row * few + faults) + item(errors, row)
            put(effects, row * few + faults, residual)
            put(sensitivities, (row + 1) * width - 1, residual)
            white = add_rows(
                full(0.0, 1, errors), i + 1, whitening, i * ny, effects, t * ny * few + faults, few
            )
            square += total_of(white) ** 2
        energy[t] = square = square / ny
        largest = square if square > largest or np.isnan(square) else largest
    return sensitivities.reshape(n, ny, width), effects.reshape(n, ny, few), energy, largest, slot


@kernel
def score_and_information(
    sensitivities: np.ndarray,
    usable: np.ndarray,
    basis: np.ndarray,
    k: int,
    variances: np.ndarray,
    axes: np.ndarray,
    whitening: np.ndarray,
    colouring: np.ndarray,
    noise_level: np.ndarray,
    noise_unit: float,
    count: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Also returns the noise's covariance. Whitened, that is sum_i variances[i] axes[i]' axes[i].

    basis: (width, any) takes the sensitivities to k coordinates, and the residuals to the column after them.
    A loud block weighs less, so that more noise is not taken for other dynamics.
    """
    short_loops()
    (n, ny, width), few = sensitivities.shape, basis.shape[1]
    weight, scatter, along = np.zeros((ny, ny)), np.zeros((ny, ny)), np.empty(ny)
    for i in range(ny):
        scatter[i, i] += NOISE_FLOOR
        for j in range(ny):
            along[j] = 0.0
            for q in range(ny):
                weight[i, j] += axes[i, q] * whitening[q, j] / np.sqrt(max(variances[i], 1.0))
                along[j] += colouring[j, q] * axes[i, q]
        for j in range(ny):
            for q in range(ny):
                scatter[j, q] += variances[i] * along[j] * along[q]
    if width < 1.5 * few:  # the basis costs less on the block's sum than on its samples
        whole, half = weighted_gram(sensitivities, usable, weight, width), np.zeros((width, few))
        gram = np.zeros((few, few))
        add_product(False, False, width, k + 1, width, whole, 0, width, basis, 0, few, half, 0, few)
        add_product(True, False, k + 1, k + 1, width, basis, 0, few, half, 0, few, gram, 0, few)
    else:
        series = np.zeros((n, ny, few))
        add_product(
            False, False, n * ny, k + 1, width, sensitivities, 0, width, basis, 0, few, series, 0, few
        )
        gram = weighted_gram(series, usable, weight, k + 1)
    score, information, share = np.empty(k + ny), np.zeros((k + ny, k + ny)), count / 2 * noise_unit**2
    for i in range(k):
        score[i] = gram[k, i]
        for j in range(k):
            put(information, i * (k + ny) + j, item(gram, i * few + j))
    for i in range(ny):
        score[k + i] = share / noise_unit * (np.log(scatter[i, i]) - noise_level[i])
        information[k + i, k + i] = share
    return score, information, scatter


@kernel
def count_outside(rows: np.ndarray, first: int, limits: np.ndarray) -> np.ndarray:
    """For the columns from `first` on: how many rows are below limits[0] or above limits[1]."""
    counts = np.zeros(limits.shape[1])
    for c in range(len(counts)):
        for t in range(len(rows)):
            counts[c] += (rows[t, first + c] < limits[0, c]) | (rows[t, first + c] > limits[1, c])
    return counts

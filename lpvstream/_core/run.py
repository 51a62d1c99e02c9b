"""A system's outputs along samples."""

from typing import NamedTuple

import numpy as np

from lpvstream._core.program import Program
from lpvstream._core.recursion import by_columns, run_segments
from lpvstream._core.samples import Samples
from lpvstream._core.system import System

_NO_STATES, _NO_COUPLING = np.empty((0, 0)), np.empty((0, 0, 0))


class Trajectory(NamedTuple):
    """What the sensitivities of a run are computed from."""

    rows: np.ndarray  # as they were run: with NaN for outputs that are not trusted, and their own scheduling
    states: np.ndarray  # (samples, n)
    errors: np.ndarray  # (samples, n_y), zero where the outputs are not trusted
    predicts: bool
    coupling: np.ndarray = _NO_COUPLING  # as in `run_segments`, for a free run that schedules itself
    leaves: np.ndarray | None = None  # of the program, for such a run
    further: np.ndarray = _NO_COUPLING  # (parameters, samples, n + n_y): d_t of those that are not in theta


def run(
    system: System,
    samples: Samples,
    measured: int | None = None,
    initial: np.ndarray | None = None,
    states: np.ndarray | None = None,
) -> np.ndarray:
    """yhat, (samples, n_y): predicted for the first `measured` samples of each segment, then simulated.

    measured: None predicts throughout. initial: (segments, n), or zero. states: (samples, n), is filled.
    """
    measured = len(samples) if measured is None else int(measured)
    program, rows = _program_and_rows(samples, measured)
    zeros = np.zeros((samples.n_segments, system.order))
    starts = zeros if initial is None else np.array(initial, float, order="C")
    return run_rows(system, rows, samples.bounds, measured, starts, states, program)


def trajectory(
    system: System, samples: Samples, predicts: bool, initial: np.ndarray, coupled: bool = True
) -> Trajectory:
    """coupled: False leaves out what only the sensitivities of a run that schedules itself need."""
    measured, states = len(samples) * predicts, np.empty((len(samples), system.order))
    program, rows = _program_and_rows(samples, measured)
    leaves = program.leaves if program and coupled else None
    coupling = _NO_COUPLING if leaves is None else np.zeros((len(rows), system.theta.shape[1], len(leaves)))
    starts = np.array(initial, float, order="C")
    outputs = run_rows(system, rows, samples.bounds, measured, starts, states, program, coupling)
    return Trajectory(rows, states, errors_of(outputs, samples), predicts, coupling, leaves)


def errors_of(outputs: np.ndarray, samples: Samples) -> np.ndarray:
    """y - yhat, in place of yhat. Zero where y is not trusted."""
    np.subtract(samples.packed_y, outputs, out=outputs)
    outputs[samples.distrusted] = 0
    return outputs


def run_rows(
    system: System,
    rows: np.ndarray,
    bounds: np.ndarray,
    measured: int,
    initial: np.ndarray,
    states: np.ndarray | None = None,
    program: Program | None = None,
    coupling: np.ndarray = _NO_COUPLING,
) -> np.ndarray:
    """yhat from `run_segments`, which overwrites `initial`, and with a program the rows too."""
    if initial.shape != (len(bounds) - 1, system.order):
        raise ValueError("each segment needs an initial state")
    columns, outputs = by_columns(system.theta), np.empty((len(rows), system.n_outputs))
    scratch = np.empty((4, max(columns.shape[1], 2 * len(program.code) if program else 0)))
    states = _NO_STATES if states is None else states
    run_segments(
        columns, system.n_inputs, program, rows, bounds, measured, initial,
        outputs, states, coupling, scratch,
    )  # fmt: skip
    return outputs


def _program_and_rows(samples: Samples, measured: int) -> tuple[Program | None, np.ndarray]:
    """A run without a program has a kernel of its own, which compiles in a fraction of the time."""
    if measured < len(samples) and samples.signals.self_scheduled:
        return samples.program, samples.measured_rows.copy()
    return None, np.ascontiguousarray(samples.measured_rows)

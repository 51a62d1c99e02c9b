"""The immutable model."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lpvstream._errors import LpvstreamError
from lpvstream._model import export, given, linearization, plots, runs, storage, symbolic
from lpvstream._model.certificate import Certificate, certificate
from lpvstream._model.data import ModelData
from lpvstream._model.frozen import FrozenModel, freeze
from lpvstream._model.parts import longest_dead_time
from lpvstream._model.scheduling import as_vector, point_warnings, scheduling_point, warn
from lpvstream._model.snapshot import read_snapshot, write_snapshot
from lpvstream._model.uncertainty import Uncertainty
from lpvstream._signals.arrays import past_warmup
from lpvstream._signals.records.frames import as_arguments
from lpvstream._signals.records.positional import point_by_name, sample_by_name

if TYPE_CHECKING:
    import casadi
    import control
    from plotly.graph_objects import Figure

_PLOT_WARMUP = 50


@dataclass(frozen=True, eq=False, repr=False)
class Model(ModelData):
    """An LPV state-space model in innovation form, in the user's units. With psi_t = [1, p_t]:

        y_t     = sum_i psi_t[i] (C_i x_t + D_i u_t + output_offset_i) + e_t
        x_(t+1) = sum_i psi_t[i] (A_i x_t + B_i u_t + state_offset_i + K_i e_t)

    It comes from `identify`, a `StreamingIdentifier` or `Model.from_dict`, and cannot be changed.
    Every key of the snapshot but `format` is an attribute.

    In a record, u and y are (samples, channels), and u is None for a plant with no input. p holds the
    values of the scheduling expressions, (samples, n_p), or maps the channels that they name to columns.
    It may be left out where they name only inputs and outputs. A row with NaN is a gap.

    `data` takes the place of u, y and p: a frame, a mapping of columns or a list of them, read by name as
    `identify` reads it, and resampled if its rows are not the model's sample time apart. A run then has one
    row for each row of the frame, and a list of frames gives a list of runs.
    """

    def simulate(
        self,
        u: Any = None,
        p: Any = None,
        y: Any = None,
        warmup: int = 0,
        *,
        data: Any = None,
        initial_state: Any = None,
    ) -> np.ndarray:
        """The free run, (samples, n_y): e = 0, and expressions of an output read the simulated one.

        The first `warmup` measured samples, and as many after each gap, set the state. y may end after the
        warm-up. Without one the state starts at `initial_state` or zero, and at zero after a gap.
        Gaps come back as NaN. Warns if the scheduling leaves the fitted range.
        """

        def run(u: Any, y: Any, p: Any) -> np.ndarray:
            return runs.simulate(
                self, u, p, y if data is None else given.while_measured(y), warmup, initial_state
            )

        return given.along(self, run, (u, y, p), data, outputs=bool(warmup))

    def predict(
        self, u: Any = None, y: Any = None, p: Any = None, *, data: Any = None, initial_state: Any = None
    ) -> np.ndarray:
        """Each y_t predicted from the outputs before it, (samples, n_y). States and gaps as in `simulate`."""

        def run(u: Any, y: Any, p: Any) -> np.ndarray:
            return runs.predict(self, u, y, p, initial_state)

        return given.along(self, run, (u, y, p), data, outputs=True)

    def initial_state(self, u: Any = None, y: Any = None, p: Any = None, *, data: Any = None) -> np.ndarray:
        """The state at the record's first usable sample that best explains y up to the next gap, (order,)."""
        return runs.initial_state(self, *given.single(given.records(self, u, y, p, data)))

    def step(self, x: Any, u: Any, p: Any = None, y: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """One sample of an observer: from the state x_t, return x_(t+1) and the prediction of y_t.

        The measured y_t corrects the state, except where it is None or NaN. p holds the expressions'
        values, or channels by name, with delayed ones as in {"speed": 3.0, "y[-1]": 0.2}.
        """
        nu, ny, _ = self.signals.sizes
        u, y = sample_by_name(u, self.inputs), sample_by_name(y, self.outputs)
        x, u = as_vector("x", x, self.order), as_vector("u", u, nu)
        point = scheduling_point(self.signals, point_by_name(self.signals, p), u)
        warn(point_warnings(self, point))
        return runs.advance_once(
            self, x, u, point, None if y is None else as_vector("y", y, ny, missing=True)
        )

    def at(self, p: Any = None) -> FrozenModel:
        """The time-invariant model at one p: the expressions' values, or steady channels by name."""
        return freeze(self, point_by_name(self.signals, p))

    def linearize(self, u: Any = None, signals: Any = None) -> FrozenModel:
        """The small-signal model at the steady state of the inputs u, with the path through the scheduling.

        `signals` holds the other channels that the expressions name. If it names the outputs too, the
        search for the steady state starts there. Past values that expressions read become further states.
        """
        return linearization.linearize(self, u, signals)

    def certificate(self) -> Certificate | None:
        """A Lyapunov matrix `P` and decay `rate` for any scheduling in the region that the data covered.

        None where none was found, which does not show that the model is unstable.
        """
        return certificate(self)

    def uncertainty(
        self, u: Any = None, y: Any = None, p: Any = None, *, data: Any = None, level: float = 0.95
    ) -> Uncertainty:
        """Confidence bands on frozen gains and responses, from the record or records that gave the model."""
        found = given.records(self, u, y, p, data)
        u, y, p = found[0] if len(found) == 1 else map(list, zip(*found, strict=True))
        return Uncertainty(self, u, y, p, level)

    def plot(self, data: Any = None) -> "Figure":
        """A Plotly figure: the free run beside the measured outputs of `data`, or else the step responses."""
        if data is None:
            return plots.plot_responses(self)

        def free_run(table: np.ndarray) -> np.ndarray:
            u, y, p = as_arguments(self.signals, table)
            dead_time = max([longest_dead_time(self.structure), *self._delays])  # a file may lack a structure
            warmup = min(_PLOT_WARMUP + dead_time, len(table) // 2)
            run = self.simulate(u, p, y, warmup)
            return np.where(past_warmup(table, warmup)[:, None], run, np.nan)

        return plots.plot_runs(self, given.sampled(self, data), free_run)

    def to_control(self) -> "control.NonlinearIOSystem":
        """The free run as a python-control system, whose inputs are u and then p[0], p[1], ..."""
        return export.model_to_control(self)

    def to_casadi(self) -> "casadi.Function":
        """One sample of the free run, from (x, u, signals) to (x_next, y). Needs `lpvstream[casadi]`.

        `signals` are the other channels that the expressions name, in the order that they appear there.
        After the model's own states, x holds the past values that the expressions read.
        """
        return symbolic.to_casadi(self)

    def save_mat(self, path: str | os.PathLike[str]) -> None:
        """Write the snapshot's keys as the variables of a MATLAB file, in which A(:, :, i + 1) is A_i."""
        export.save_mat(self, path)

    def stamped(self, plant: str, version: int, time: float | None) -> "Model":
        """This model as a service publishes it."""
        return replace(self, plant=plant, version=version, time=time)

    def to_dict(self, *, compact: bool = False) -> dict[str, Any]:
        """The snapshot: a new map of plain lists and numbers, for JSON or msgpack.

        With `compact`, dead time is kept as numbers and not as states, in a format that 0.1 cannot read.
        """
        return write_snapshot(self, compact)

    def save(self, path: str | os.PathLike[str], *, compact: bool = False) -> None:
        """Write the snapshot as JSON. A name that ends in .mat exports it as `save_mat` does."""
        if Path(path).suffix.lower() == ".mat":
            self.save_mat(path)
        else:
            storage.write_json(Path(path), self.to_dict(compact=compact))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """The model in a file from `save` or `lpvstream fit`, or in a saved payload of the `model` topic."""
        snapshot = storage.read_file(Path(path))
        try:
            return cls.from_dict(snapshot)
        except LpvstreamError as error:
            raise LpvstreamError(f"{path}: {error}") from None

    @classmethod
    def from_dict(cls, snapshot: Mapping[str, Any]) -> "Model":
        """The model in a snapshot. Raises LpvstreamError with what is wrong in it, and runs none of it."""
        return cls(**read_snapshot(snapshot))

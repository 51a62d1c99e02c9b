"""The immutable model."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.system import PARTS, System
from .._signals import Signals
from . import export, placement, runs
from .frozen import FrozenModel
from .readonly import read_only, read_only_array
from .scheduling import as_vector, point_warnings, scheduling_point, warn
from .snapshot import read_snapshot, write_snapshot
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    import control


def _part(name: str) -> Any:
    return property(lambda self: self._system[name], doc=f"{name}_i, stacked along the first axis.")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """An LPV state-space model in innovation form, in the user's units. With psi_t = [1, p_t]:

        y_t     = sum_i psi_t[i] (C_i x_t + D_i u_t + output_offset_i) + e_t
        x_(t+1) = sum_i psi_t[i] (A_i x_t + B_i u_t + state_offset_i + K_i e_t)

    It comes from `identify`, a `StreamingIdentifier` or `Model.from_dict`, and cannot be changed.
    Every key of the snapshot but `format` is an attribute.

    In a record, u and y are (samples, channels), and u is None for a plant with no input. p holds the
    values of the scheduling expressions, (samples, n_p), or maps the channels that they name to columns.
    It may be left out where they name only inputs and outputs. A row with NaN is a gap.
    """

    _system: System
    signals: Signals
    noise_covariance: np.ndarray
    scheduling_range: np.ndarray
    sample_time: float = 1.0
    method: str = "given"
    singular_values: np.ndarray = field(default_factory=lambda: np.empty(0))
    structure: Mapping[str, Any] = field(default_factory=dict)
    quality: Mapping[str, Any] = field(default_factory=dict)
    state_basis: str = "new"
    plant: str | None = None
    version: int | None = None
    time: float | None = None

    A, B, C, D, K, state_offset, output_offset = map(_part, PARTS)

    def __post_init__(self) -> None:
        vars(self).update(
            _system=System(read_only_array(self._system.theta), int(self._system.order)),
            noise_covariance=read_only_array(self.noise_covariance),
            scheduling_range=read_only_array(self.scheduling_range).reshape(-1, 2),
            sample_time=float(self.sample_time),
            singular_values=read_only_array(self.singular_values),
            structure=read_only(self.structure),
            quality=read_only(self.quality),
            version=None if self.version is None else int(self.version),
            time=None if self.time is None else float(self.time),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # By way of the constructor, since arrays come out of a pickle writeable.
        return Model, tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        origin = "" if self.plant is None else f" {self.plant!r} version {self.version}"
        scheduled = f", scheduled by {list(self.scheduling)}" if self.scheduling else ""
        return (
            f"<Model{origin} of order {self.order}: {list(self.inputs)} -> {list(self.outputs)}"
            f"{scheduled}, every {self.sample_time:g} s>"
        )

    @property
    def order(self) -> int:
        return self._system.order

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.signals.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.signals.outputs

    @property
    def scheduling(self) -> tuple[str, ...]:
        return self.signals.scheduling

    def simulate(
        self, u: Any, p: Any = None, y: Any = None, warmup: int = 0, *, initial_state: Any = None
    ) -> np.ndarray:
        """The free run, (samples, n_y): e = 0, and expressions of an output read the simulated one.

        The first `warmup` samples, and as many after each gap, are predicted from the measured y instead,
        which sets the state. y may end after the warm-up. The state starts at `initial_state` or zero,
        and at zero after a gap. Gaps come back as NaN. Warns if the scheduling leaves the fitted range.
        """
        return runs.simulate(self, u, p, y, warmup, initial_state)

    def predict(self, u: Any, y: Any, p: Any = None, *, initial_state: Any = None) -> np.ndarray:
        """Each y_t predicted from the outputs before it, (samples, n_y). States and gaps as in `simulate`."""
        return runs.predict(self, u, y, p, initial_state)

    def initial_state(self, u: Any, y: Any, p: Any = None) -> np.ndarray:
        """The state at the record's first usable sample that best explains y up to the next gap, (order,)."""
        return placement.initial_state(self, u, y, p)

    def step(self, x: Any, u: Any, p: Any = None, y: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """One sample of an observer: from the state x_t, return x_(t+1) and the prediction of y_t.

        The measured y_t corrects the state, except where it is None or NaN. p holds the expressions'
        values, or channels by name, with delayed ones as in {"speed": 3.0, "y[-1]": 0.2}.
        """
        nu, ny, _ = self.signals.sizes
        x, u = as_vector("x", x, self.order), as_vector("u", u, nu)
        point = scheduling_point(self.signals, p, u)
        warn(point_warnings(self, point))
        return runs.advance_once(
            self, x, u, point, None if y is None else as_vector("y", y, ny, missing=True)
        )

    def at(self, p: Any = None) -> FrozenModel:
        """The time-invariant model at one p: the expressions' values, or steady channels by name."""
        point = scheduling_point(self.signals, p)
        warn(point_warnings(self, point))
        frozen = System(np.tensordot(np.append(1.0, point), self._system.theta, 1)[None], self.order)
        return FrozenModel(
            **{part: frozen[part][0] for part in PARTS},
            p=point,
            inputs=self.inputs,
            outputs=self.outputs,
            sample_time=self.sample_time,
        )

    def uncertainty(self, u: Any, y: Any, p: Any = None, *, level: float = 0.95) -> Uncertainty:
        """Confidence bands on frozen gains and responses, from the record or records that gave the model."""
        return Uncertainty(self, u, y, p, level)

    def to_control(self) -> "control.NonlinearIOSystem":
        """The free run as a python-control system, whose inputs are u and then p[0], p[1], ..."""
        return export.model_to_control(self)

    def save_mat(self, path: str | os.PathLike[str]) -> None:
        """Write the snapshot's keys as the variables of a MATLAB file, in which A(:, :, i + 1) is A_i."""
        export.save_mat(self, path)

    def stamped(self, plant: str, version: int, time: float) -> "Model":
        """This model as a service publishes it."""
        return replace(self, plant=plant, version=version, time=time)

    def to_dict(self) -> dict[str, Any]:
        """The snapshot: a new map of plain lists and numbers, for JSON or msgpack."""
        return write_snapshot(self)

    @classmethod
    def from_dict(cls, snapshot: Mapping[str, Any]) -> "Model":
        """The model in a snapshot. Raises LpvstreamError with what is wrong in it, and runs none of it."""
        return cls(**read_snapshot(snapshot))

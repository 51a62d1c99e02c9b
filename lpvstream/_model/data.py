"""What a model consists of. The modules that run, export and store a model need no more of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from lpvstream._core.deadtime import with_delay_lines
from lpvstream._core.lazy import cached_property
from lpvstream._core.structure import Structure
from lpvstream._core.system import PARTS, System
from lpvstream._model.readonly import read_only, read_only_array
from lpvstream._signals import Signals


def _part(name: str) -> Any:
    return property(lambda self: self._whole[name], doc=f"{name}_i, stacked along the first axis.")


@dataclass(frozen=True, eq=False, repr=False)
class ModelData:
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
    _delays: tuple[int, ...] = ()  # per input: `_system` takes the inputs that many samples late

    A, B, C, D, K, state_offset, output_offset = map(_part, PARTS)

    def __post_init__(self) -> None:
        vars(self).update(
            _system=System(read_only_array(self._system.theta), int(self._system.order)),
            noise_covariance=read_only_array(self.noise_covariance),
            scheduling_range=read_only_array(self.scheduling_range).reshape(-1, 2),
            _delays=tuple(map(int, self._delays)) or (0,) * len(self.signals.inputs),
            sample_time=float(self.sample_time),
            singular_values=read_only_array(self.singular_values),
            structure=read_only(self.structure),
            quality=read_only(self.quality),
            version=None if self.version is None else int(self.version),
            time=None if self.time is None else float(self.time),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # By way of the constructor, since arrays come out of a pickle writeable.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        origin = "" if self.plant is None else f" {self.plant!r} version {self.version}"
        scheduled = f", scheduled by {list(self.scheduling)}" if self.scheduling else ""
        return (
            f"<Model{origin} of order {self.order}: {list(self.inputs)} -> {list(self.outputs)}"
            f"{scheduled}, every {self.sample_time:g} s>"
        )

    @property
    def order(self) -> int:
        return self._system.order + sum(self._delays)

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.signals.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.signals.outputs

    @property
    def scheduling(self) -> tuple[str, ...]:
        return self.signals.scheduling

    @property
    def _criterion(self) -> str:
        return "simulation" if self.structure.get("criterion") == "simulation" else "prediction"

    @cached_property
    def _whole(self) -> System:
        """With the delay lines as states. That can be large, so nothing computes with it."""
        whole = with_delay_lines(self._system, self._delays)
        return System(read_only_array(whole.theta), whole.order)

    @property
    def _disturbances(self) -> int:
        """How many of the last states of `_system` are no part of the plant."""
        count = self.structure.get("disturbance_states")
        return count if type(count) is int and 0 < count < self._system.order else 0

    @cached_property
    def _structure(self) -> Structure:
        """With its paths as the search left them, unless the matrices have been edited since."""
        plain, system = Structure.of(self._system, self._disturbances), self._system
        try:
            with_paths = plain.with_paths(self.structure)
            return (
                with_paths if np.allclose(with_paths.imposed(system).theta, system.theta, 1e-12, 0) else plain
            )
        except (IndexError, ValueError):
            return plain

    @cached_property
    def _state_spread(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and covariance of the state of `_system` in the model's record, where it says."""
        try:
            mean, covariance = (
                np.array(self.quality[key], float) for key in ("state_mean", "state_covariance")
            )
        except (KeyError, TypeError, ValueError):
            return None
        n = self._system.order
        sound = (mean.shape, covariance.shape) == ((n,), (n, n)) and np.isfinite(mean + covariance).all()
        return (mean, covariance) if sound else None


def same_matrices(one: ModelData, other: ModelData) -> bool:
    """Whether they are one model, whatever their versions."""
    return one._delays == other._delays and np.array_equal(one._system.theta, other._system.theta)

"""The immutable model."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._arrays import as_floats, as_rows
from .._core import Samples, System
from .._core.system import PARTS
from .._signals import Signals

FORMAT = "lpvstream.model/1"


def _part(name: str) -> Any:
    return property(lambda self: self._system[name])


@dataclass(frozen=True, eq=False)
class Model:
    """An LPV state-space model in the user's units."""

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

    def simulate(self, u: Any, p: Any = None, y: Any = None, warmup: int = 0) -> np.ndarray:
        return self._run(u, y, p, warmup)

    def predict(self, u: Any, y: Any, p: Any = None) -> np.ndarray:
        return self._run(u, y, p, None)

    def _run(self, u: Any, y: Any, p: Any, measured: int | None) -> np.ndarray:
        rows = as_rows(self.signals, u, y, p, hold_start=True)
        outputs = np.full((len(rows), len(self.outputs)), np.nan)
        samples = Samples.from_rows(self.signals, rows)
        outputs[np.isfinite(rows).all(axis=1)] = samples.run(self._system, measured)
        return outputs

    def stamped(self, plant: str, version: int, time: float) -> "Model":
        return replace(self, plant=plant, version=version, time=time)

    def to_dict(self) -> dict[str, Any]:
        arrays = (*PARTS, "noise_covariance", "scheduling_range", "singular_values")
        plain = ("sample_time", "method", "structure", "quality", "state_basis", "plant", "version", "time")
        return {
            "format": FORMAT,
            **{key: list(getattr(self, key)) for key in ("inputs", "outputs", "scheduling")},
            **{key: getattr(self, key).tolist() for key in arrays},
            **{key: copy.deepcopy(getattr(self, key)) for key in plain if getattr(self, key) is not None},
        }

    @classmethod
    def from_dict(cls, snapshot: Mapping[str, Any]) -> "Model":
        arrays = ("noise_covariance", "scheduling_range", "singular_values")
        plain = ("sample_time", "method", "structure", "quality", "state_basis", "plant", "version", "time")
        return cls(
            System.from_parts(**{key: as_floats(key, snapshot[key]) for key in PARTS}),
            Signals(snapshot["inputs"], snapshot["outputs"], snapshot["scheduling"]),
            **{key: as_floats(key, snapshot[key]) for key in arrays},
            **{key: snapshot[key] for key in plain if key in snapshot},
        )

"""A model whose outputs were fitted one by one, and the way back to those parts.

Each input keeps the shortest dead time that it has to any output. What a path has beyond that passes through
a line of states. So the states are: each part's plant, those lines, and each part's disturbance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lpvstream._core import Structure, System
from lpvstream._model.data import ModelData
from lpvstream._signals import Signals

_Model = TypeVar("_Model", bound=ModelData)

_BY_OUTPUT = (
    *(f"{lti}{kind}_fit" for kind in ("prediction", "simulation") for lti in ("", "lti_")),
    "prediction_rmse", "simulation_rmse", "whiteness", "wraps", "gain_bands", "paths", "path_spread",
    "path_delay_reach",
)  # fmt: skip
_OWN = ("delay_bands", "nonlinear", "predictor_decay")  # keys of a part's quality that its structure keeps


class _Layout(NamedTuple):
    order: int
    delays: list[int]  # that all paths of each input share
    lines: list[range]  # for each input, the states of its further dead time
    states: list[np.ndarray]  # for each part, its rows in theta
    columns: list[np.ndarray]  # and its columns

    @classmethod
    def of(cls, structures: Sequence[Mapping[str, Any]]) -> "_Layout":
        late = np.array([each["delays"] for each in structures], int)
        (ny, nu), present = late.shape, np.ones(late.shape, bool)
        for j, each in enumerate(structures):
            present[j, list(each["paths"]["absent"])] = False
        shared = np.where(present, late, late.max(axis=0)).min(axis=0) * present.any(axis=0)
        further = (late - shared) * present
        sizes = [
            *(each["plant_order"] for each in structures),
            *further.max(axis=0),
            *(each["disturbance_states"] for each in structures),
        ]
        ends = np.cumsum([0, *sizes]).tolist()
        spans, n = list(map(range, ends, ends[1:])), ends[-1]
        own = [[*spans[j], *spans[ny + nu + j]] for j in range(ny)]
        taps = [[spans[ny + i][k - 1] if k else n + i for i, k in enumerate(row)] for row in further]
        return cls(
            n,
            shared.tolist(),
            spans[ny : ny + nu],
            [np.array([*own[j], n + j]) for j in range(ny)],
            [np.array([*own[j], *taps[j], n + nu, n + nu + 1 + j]) for j in range(ny)],
        )


def joined(parts: Sequence[_Model]) -> _Model:
    """From one model for each output, in their order."""
    if len(parts) == 1:
        return parts[0]
    first, outputs = parts[0], [part.outputs[0] for part in parts]
    own = [{**part.structure, **{key: part.quality.get(key) for key in _OWN}} for part in parts]
    layout = _Layout.of(own)
    system = _system(layout, [part._system for part in parts])
    disturbances = sum(part._disturbances for part in parts)
    structure = {
        **first.structure,
        **Structure.of(system, disturbances).describe(first.scheduling),
        "order": layout.order + sum(layout.delays),
        "plant_order": sum(each["plant_order"] for each in own),
        "delays": layout.delays,
        "disturbance_states": disturbances,
        "criterion": "simulation" if any(part._criterion == "simulation" for part in parts) else "prediction",
        "parts": own,
    }
    return replace(
        first,
        _system=system,
        signals=Signals(first.inputs, outputs, first.scheduling),
        noise_covariance=np.diag([part.noise_covariance.item() for part in parts]),
        structure=structure,
        quality=_quality(parts, layout),
        state_basis="kept" if all(part.state_basis == "kept" for part in parts) else "new",
        _delays=tuple(layout.delays),
    )


def split(model: _Model) -> list[_Model]:
    """The parts of a joined model, or else the model itself."""
    try:
        own, n = model.structure["parts"], model._system.order
        layout = _Layout.of(own)
        places = zip(layout.states, layout.columns, strict=True)
        systems = [
            System(model._system.theta[:, rows][:, :, columns], len(rows) - 1) for rows, columns in places
        ]
        if layout.order != n or not np.array_equal(_system(layout, systems).theta, model._system.theta):
            return [model]  # its matrices have been edited
    except (KeyError, IndexError, TypeError, ValueError):
        return [model]
    spread, parts = model._state_spread, []
    for j, (structure, system) in enumerate(zip(own, systems, strict=True)):
        quality = {
            key: value[j : j + 1] if key in _BY_OUTPUT else value for key, value in model.quality.items()
        }
        quality |= {key: structure.get(key) for key in _OWN}
        if spread:
            states = layout.states[j][:-1]
            quality |= {
                "state_mean": spread[0][states],
                "state_covariance": spread[1][np.ix_(states, states)],
            }
        parts.append(
            replace(
                model,
                _system=system,
                signals=Signals(model.inputs, [model.outputs[j]], model.scheduling),
                noise_covariance=model.noise_covariance[j : j + 1, j : j + 1],
                structure=structure,
                quality=quality,
                _delays=tuple(structure["delays"]),
            )
        )
    return parts


def _system(layout: _Layout, parts: Sequence[System]) -> System:
    system = System.zeros(layout.order, parts[0].n_inputs, len(parts), parts[0].n_scheduling)
    for part, rows, columns in zip(parts, layout.states, layout.columns, strict=True):
        system.theta[:, rows[:, None], columns] = part.theta
    for i, line in enumerate(layout.lines):
        if line:
            system["B"][0, line[0], i] = system["A"][0, line[1:], line[:-1]] = 1
    return system


def _quality(parts: Sequence[ModelData], layout: _Layout) -> dict[str, Any]:
    qualities, first = [part.quality for part in parts], parts[0].quality

    def of_all(key: str) -> list[Any]:
        return [entry for each in qualities for entry in each.get(key, ())]

    quality = {key: value for key, value in first.items() if key not in _BY_OUTPUT}
    quality |= {key: of_all(key) for key in _BY_OUTPUT if all(key in each for each in qualities)}
    quality |= {
        key: max(each[key] for each in qualities) for key in ("predictor_decay", "frozen_radius", "nonlinear")
    }
    ranges = {name: span for each in qualities for name, span in each["signal_ranges"].items()}
    mean, covariance = np.zeros(layout.order), np.zeros((layout.order,) * 2)
    for part, rows in zip(parts, layout.states, strict=True):
        if part._state_spread:
            mean[rows[:-1]], covariance[np.ix_(rows[:-1], rows[:-1])] = part._state_spread
    for name, line in zip(parts[0].inputs, layout.lines, strict=True):
        mean[line], covariance[line, line] = np.mean(ranges[name]), np.ptp(ranges[name]) ** 2 / 12
    quickest = [
        next(
            (p for p in parts if p._delays[i] == delay and i not in p.structure["paths"]["absent"]), parts[0]
        )
        for i, delay in enumerate(layout.delays)
    ]
    return quality | {
        "samples": min(each["samples"] for each in qualities),
        "frozen_stable": all(each["frozen_stable"] for each in qualities),
        "signal_ranges": ranges,
        "delay_bands": [part.quality["delay_bands"][i] for i, part in enumerate(quickest)],
        "time_constant_bands": sorted(of_all("time_constant_bands"), key=lambda band: -(band[1] or np.inf)),
        "state_mean": mean,
        "state_covariance": covariance,
        "warnings": list(dict.fromkeys(of_all("warnings"))),
    }


def longest_dead_time(structure: Mapping[str, Any]) -> int:
    """Of any path, in samples."""
    return int(max(max(part.get("delays") or [0]) for part in structure.get("parts") or [structure]))

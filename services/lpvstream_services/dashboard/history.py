"""What is kept of each past model, and how one path's gain and the time constant moved over them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpvstream_services.dashboard.figures import frozen_figures, gain_half_width, json_lists
from lpvstream_services.dashboard.messages import Json


@dataclass(frozen=True, slots=True)
class ModelSummary:
    version: float | None
    time: float | None
    inputs: list[str]
    outputs: list[str]
    scheduling: list[str]
    fits: dict[str, list[float | None]]  # held-out, in percent: "simulation" and "prediction", by output
    warnings: int
    point: np.ndarray  # the scheduling at which the figures below hold
    gains: np.ndarray  # (n_y, n_u, 3)
    time_constant: list[float | None]  # the slowest

    @classmethod
    def of(cls, model: Json, previous: "ModelSummary | None") -> "ModelSummary":
        """From `read_model`. Names are shared with the previous one, since a fleet keeps very many."""
        figures = model["figures"]
        inputs, outputs, scheduling = (
            model[key] if getattr(previous, key, None) != model[key] else getattr(previous, key)
            for key in ("inputs", "outputs", "scheduling")
        )
        return cls(
            version=model["version"],
            time=model["time"],
            inputs=inputs,
            outputs=outputs,
            scheduling=scheduling,
            fits={kind: model["quality"][f"{kind}_fit"] for kind in ("simulation", "prediction")},
            warnings=len(model["warnings"]),
            point=np.array(figures["point"], float),
            gains=np.array(figures["gains"], float),
            time_constant=next(iter(figures["time_constants"]), [None] * 3),
        )


def trend(models: Sequence[ModelSummary], reference: Json | None, source: str, output: str) -> Json:
    """The gain from `source` to `output`, and the slowest time constant, of each model.

    Each model gives them at its own mean scheduling, which moves. So the reference is frozen at those same
    points: only a gap between the two bands is a change of the plant.
    """
    gains = np.full((len(models), 3), np.nan)
    for k, model in enumerate(models):
        if source in model.inputs and output in model.outputs:
            gains[k] = model.gains[model.outputs.index(output), model.inputs.index(source)]
    expected = np.full((2, len(models), 3), np.nan)
    stated = [k for k, model in enumerate(models) if np.isfinite(model.gains).any() or model.time_constant[1]]
    if reference and (alike := [k for k in stated if models[k].scheduling == reference["scheduling"]]):
        points, figures = np.array([models[k].point for k in alike]), reference["figures"]
        frozen_gains, lags = frozen_figures(reference, points)
        slowest = np.array(next(iter(figures["time_constants"]), [1, 1, 1]), float)
        with np.errstate(all="ignore"):
            expected[1, alike] = lags[:, :1] * slowest / slowest[1]  # as wide, in proportion, as its own band
            expected[1, alike, 1] = lags[:, 0]
            if source in reference["inputs"] and output in reference["outputs"]:
                row, column = reference["outputs"].index(output), reference["inputs"].index(source)
                gain, half = frozen_gains[:, row, column], gain_half_width(figures, points, row, column)
                expected[0, alike] = np.column_stack([gain - half, gain, gain + half])
    return {
        "input": source,
        "output": output,
        "time": [model.time for model in models],
        "gain": {"bands": json_lists(gains), "reference": json_lists(expected[0])},
        "time_constant": {
            "bands": [model.time_constant for model in models],
            "reference": json_lists(expected[1]),
        },
    }

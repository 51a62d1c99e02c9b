"""What a model itself tells of whether a controller may rely on it."""

import numpy as np

from lpvstream import Model
from lpvstream._internal.models import point_warnings, poorly_known


def sample_span(model: Model, accepted: int, time: float | None) -> tuple[int, int]:
    """The counts between which the model's samples lie. accepted, time: of the plant's newest sample."""
    if span := model.quality.get("accepted"):
        return span[0], span[1]
    if time is None or model.time is None:
        return 0, 0
    # Earlier releases stored no counts.
    last = max(accepted - round(max(time - model.time, 0) / model.sample_time), 0)
    return max(last - model.quality.get("samples", 0), 0), last


def poor(model: Model) -> str | None:
    if not (path := poorly_known(model.quality)):
        return None
    output, source = model.outputs[path[0]], model.inputs[path[1]]
    return f"The model is poor: its samples leave the response of {output} to {source} open."


def outside(model: Model, p: np.ndarray | None) -> str | None:
    """p: the model's scheduling at the newest sample."""
    return None if p is None else next(point_warnings(model, p), None)

"""A snapshot as the pages draw it: the plant's own states, with dead time as numbers."""

import numpy as np

from lpvstream import Model
from lpvstream._internal import Expression
from lpvstream_services.dashboard.figures import read_figures
from lpvstream_services.dashboard.matrices import plant_matrices
from lpvstream_services.dashboard.messages import Json, fields, items, number, numbers, text, texts

_FITS = ("simulation_fit", "prediction_fit", "lti_simulation_fit", "lti_prediction_fit")


def read_model(snapshot: Json) -> Json:
    """Raises ValueError if the snapshot is not sound."""
    opened = Model.from_dict(snapshot | {"quality": None})  # most of its time would go to checking that
    compact, signals = opened.to_dict(compact=True), opened.signals
    model: Json = {key: texts(compact[key]) for key in ("inputs", "outputs", "scheduling")}
    model |= {key: number(compact.get(key)) for key in ("version", "time", "sample_time")}
    model |= plant_matrices(compact)
    model |= {"scheduling_range": compact["scheduling_range"], "self_scheduled": signals.reads_own_channels}
    quality = fields(snapshot.get("quality"))
    # Where each output has a model of its own, the singular values are the first one's.
    first_part = fields(next(iter(items(compact["structure"].get("parts"))), None))
    return model | {
        "first_order": number(first_part.get("plant_order")),
        "method": text(opened.method),
        "singular_values": compact["singular_values"],
        "noise": np.sqrt(np.abs(opened.noise_covariance.diagonal())).tolist(),
        "programs": [_program(expression) for expression in signals.expressions],
        "signal_ranges": _signal_ranges(quality),
        "quality": {key: numbers(quality.get(key)) for key in _FITS},
        "figures": read_figures(model, quality),
        "warnings": texts(quality.get("warnings")),
    }


def _program(expression: Expression) -> list[Json | float | str]:
    """Postfix code for expressions.js: numbers, {channel, delay} and the names of operations."""
    program: list[Json | float | str] = []
    for step in expression.postfix:
        if isinstance(step, tuple):
            program.append({"channel": text(step.channel), "delay": step.delay})
        else:
            program.append(step if isinstance(step, float) else step.name.lower())
    return program


def _signal_ranges(quality: Json) -> list[tuple[str | None, list[float]]]:
    ranges = {
        text(channel): [end for end in numbers(given) if end is not None]
        for channel, given in fields(quality.get("signal_ranges")).items()
    }
    return [(channel, ends) for channel, ends in ranges.items() if len(ends) == 2 and ends[0] <= ends[1]]

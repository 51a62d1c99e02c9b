"""A snapshot as the pages draw it: the plant's own states, with dead time as numbers."""

import numpy as np

from lpvstream import LpvstreamError
from lpvstream._internal import Expression, Signals
from lpvstream_services.dashboard.figures import read_figures
from lpvstream_services.dashboard.matrices import read_array, read_matrices
from lpvstream_services.dashboard.messages import Json, fields, items, number, numbers, text, texts

_FITS = ("simulation_fit", "prediction_fit", "lti_simulation_fit", "lti_prediction_fit")


def read_model(snapshot: Json) -> Json:
    """From a snapshot of either format, with consistent shapes. Raises ValueError if it is not sound."""
    model: Json = {key: texts(snapshot.get(key)) for key in ("inputs", "outputs", "scheduling")}
    try:
        signals = Signals(**model)
    except LpvstreamError as error:
        raise ValueError(str(error)) from None
    _, n_outputs, n_scheduling = signals.sizes
    model |= read_matrices(snapshot, *signals.sizes)
    model |= {key: number(snapshot.get(key)) for key in ("version", "time", "sample_time")}
    if not (model["sample_time"] or 0) > 0:
        raise ValueError("it has no sample time")
    model["scheduling_range"] = read_array(snapshot, "scheduling_range", n_scheduling, 2).tolist()
    variances = read_array(snapshot, "noise_covariance", n_outputs, n_outputs).diagonal()
    named = {reference.channel for expression in signals.expressions for reference in expression.references}
    model["self_scheduled"] = not named.isdisjoint(signals.inputs + signals.outputs)
    quality = fields(snapshot.get("quality"))
    # Where each output has a model of its own, the singular values are the first one's.
    first_part = fields(next(iter(items(fields(snapshot.get("structure")).get("parts"))), None))
    return model | {
        "first_order": number(first_part.get("plant_order")),
        "method": text(snapshot.get("method")),
        "singular_values": numbers(snapshot.get("singular_values")),
        "noise": np.sqrt(np.abs(variances)).tolist(),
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
            program.append({"channel": step.channel, "delay": step.delay})
        else:
            program.append(step if isinstance(step, float) else step.name.lower())
    return program


def _signal_ranges(quality: Json) -> list[tuple[str | None, list[float]]]:
    ranges = {
        text(channel): [end for end in numbers(given) if end is not None]
        for channel, given in fields(quality.get("signal_ranges")).items()
    }
    return [(channel, ends) for channel, ends in ranges.items() if len(ends) == 2 and ends[0] <= ends[1]]

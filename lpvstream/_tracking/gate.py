"""Why the current model stays. Each rule gives its reason, or None to pass."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lpvstream._labels.logs import may_be_compressed
from lpvstream._labels.regulation import creeps, only_regulated
from lpvstream._model import Model
from lpvstream._model.paths import FIGURES, GRADES, poorly_known
from lpvstream._select.doubts import POOR_FIT
from lpvstream._signals import Signals
from lpvstream._tracking.block import Activity
from lpvstream._tracking.change import shared_ranges
from lpvstream._tracking.window import Contents

_LEAST_FIT = 5.0  # percent
_NARROWER = 0.5  # of a scheduling range
_LOST = 0.2  # of a gain or a time constant

Path = dict[str, Any]


def nothing_new(contents: Contents, signals: Signals, has_model: bool) -> str | None:
    """For a window with no excitation that the current model has not seen."""
    if contents.activity is Activity.STOPPED:
        return "The plant is stopped or starting up. Tracking resumes by itself once it runs."
    if contents.activity is Activity.REGULATED and contents.waiting:
        return only_regulated(signals.inputs, contents.waiting[-1].regulated)
    if not has_model:
        return None  # the diagnoses say what is missing
    if contents.activity is Activity.IDLE:
        moved = "inputs" if signals.inputs else "outputs"
        return f"The plant is idle: its {moved} hardly move, so the current model stays."
    return "No new samples have come since the current model."


def pointless(candidate: Model) -> str | None:
    if not candidate.inputs or any((fit or 0) >= _LEAST_FIT for fit in candidate.quality["prediction_fit"]):
        return None
    return "The outputs are only noise: they do not answer the inputs. Is the plant running?"


def poor(candidate: Model, current: Model) -> str | None:
    """A poor model replaces only another."""
    if (path := poorly_known(candidate.quality)) and not poorly_known(current.quality):
        output, source = candidate.outputs[path[0]], candidate.inputs[path[1]]
        return f"The window leaves the response of {output!r} to {source!r} open, so the current model stays."
    fits = (model.quality.get("simulation_fit") or [] for model in (candidate, current))
    for output, ours, theirs in zip(candidate.outputs, *fits, strict=False):
        if candidate.inputs and (ours or 0) < POOR_FIT < (theirs or 0) / 2:
            return f"The new model explains little of {output!r}, unlike the current model, which stays."
    return None


def inverted(candidate: Model, current: Model, u: np.ndarray) -> str | None:
    """A controller's inverse has no gain, or one against the plant's. u: the window's, (samples, n_u).

    Behind a wide dead band only this shows it. There such a change needs steps and a lag to be believed.
    """
    for output, source, old, new in _known_paths(candidate, current):
        if new["grade"] not in GRADES or new["gain"][1] / old["gain"][1] > _LOST:
            continue
        lag = new["time_constant"][1] if new["time_constant"] else 0.0
        logged = u[:, current.inputs.index(source)]
        if creeps(logged) or (may_be_compressed(logged) and lag <= _LOST * old["time_constant"][1]):
            return (
                f"The window seems to show a controller that moves {source!r} in answer to {output!r}. "
                "Move the setpoint a few times. If the plant's gain has gone or turned, send rebaseline."
            )
    return None


def different(candidate: Model, current: Model) -> str | None:
    """For a candidate that has not refuted the current model: its paths must lie in that one's bands."""
    for output, source, old, new in _known_paths(candidate, current):
        lag = old["time_constant"][1] + old["dead_time"][1] + current.sample_time
        for key in FIGURES:
            # Bands speak for the model set alone, so they count as no narrower than a good one.
            low, value, high = old[key]
            reach = max(high - low, GRADES["good"] * (abs(value) if key == "gain" else 2 * lag))
            if new["integrating"] != old["integrating"] or not new[key] or abs(new[key][1] - value) > reach:
                return (
                    f"The new model has another response of {output!r} to {source!r}, "
                    "but the new samples have not refuted the current model."
                )
    return None


def _known_paths(candidate: Model, current: Model) -> Iterator[tuple[str, str, Path, Path]]:
    """Output, input, and the path in either model at one operating point, where the current one knows it."""
    if "path_spread" not in current.quality or candidate.scheduling != current.scheduling:
        return
    theirs, ours = current.quality["paths"], candidate.quality["paths"]
    if candidate.scheduling:
        point = np.clip(current.quality["operating_point"], *candidate.scheduling_range.T)
        theirs, ours = current.at(point).paths(), candidate.at(point).paths()
    for j, i in np.ndindex(len(current.outputs), len(current.inputs)):
        old = theirs[j][i]
        if old["grade"] in GRADES and all(old[key] and None not in old[key] for key in FIGURES):
            yield current.outputs[j], current.inputs[i], old, ours[j][i]


def narrower(candidate: Model, current: Model) -> str | None:
    """For a candidate that is not clearly better."""
    ours, theirs = (high - low for low, high in shared_ranges(candidate, current))
    if np.all(ours >= _NARROWER * theirs):
        return None
    return (
        "The window covers less of the scheduling than the current model did, and the new model is no better."
    )

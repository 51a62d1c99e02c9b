"""Whether the plant was run in a way that can teach a model."""

from collections.abc import Sequence
from itertools import islice, pairwise, starmap
from typing import NamedTuple

import numpy as np

from lpvstream._core import Samples
from lpvstream._errors import DataError
from lpvstream._options import Options
from lpvstream._select import diagnoses
from lpvstream._select.correlation import channels_of
from lpvstream._select.excitation import (
    are_test_signals,
    can_judge_jointly,
    has_instant_controller,
    regulated_inputs,
)
from lpvstream._select.stops import find_stops

_STRETCH = 768  # samples that are judged together; more than the longest dead time
_GLIMPSE, _MOST_GLIMPSES = 256, 12  # samples, and how many such
_MOST_JUDGED = 50_000  # samples


class Operation(NamedTuple):
    frequencies: list[int]  # per input
    warnings: list[str]
    instant_controller: bool = False  # then D must be zero, or the model learns that controller's inverse


def while_running(samples: Samples, options: Options) -> tuple[Samples, list[str]]:
    """The samples, in the user's units, that were taken while the plant ran, and what to warn of.

    Long spells in which only a controller moved the inputs are left out too, unless there is nothing else.
    """
    (nu, ny, _), warnings = samples.signals.sizes, []
    channels = channels_of(samples.columns.T, nu + ny)
    stopped, _ = find_stops(channels, nu, np.arange(len(samples)))
    if stopped.any():
        warnings.append(f"{stopped.sum()} sample(s) from stops and start-ups of the plant were left out.")
        samples, channels = samples.where(~stopped), channels[:, ~stopped]
    if (quiet := _quiet_spells(channels, nu, samples.bounds, options.feedthrough)).any():
        warnings.append(f"{quiet.sum()} sample(s) in which only a controller moved the inputs were left out.")
        samples = samples.where(~quiet)
    return samples, warnings


def judge_operation(centred: Samples, options: Options) -> Operation:
    """For screened, standardised samples. Raises DataError where they can teach nothing."""
    (nu, ny, _), judged = centred.signals.sizes, centred.where(centred.stretches(_MOST_JUDGED))
    channels, regulated, instant = channels_of(judged.columns.T, nu + ny), np.zeros(nu, bool), False
    is_sure = can_judge_jointly(nu + ny, judged.bounds)
    if not are_test_signals(channels, nu):
        regulated = regulated_inputs(channels, nu, judged.bounds, options.feedthrough)
        instant = (
            is_sure and options.feedthrough is None and _shows_instant_controller(channels, nu, judged.bounds)
        )
    if regulated.any() and is_sure:
        raise DataError(only_regulated(centred.signals.inputs, regulated))
    frequencies = diagnoses.count_frequencies(centred)
    warnings = diagnoses.check_excitation(centred.signals, frequencies)
    if regulated.any():
        warnings.append(
            f"Only a controller seems to move {_names(centred.signals.inputs, regulated)}. The model can "
            "monitor the plant, but its gains from there may be the controller's. Move the setpoints."
        )
    if instant:
        warnings.append("A controller acts within the sample, so D is held at zero. If not, set feedthrough.")
    return Operation(frequencies, warnings, instant)


def only_regulated(inputs: Sequence[str], regulated: np.ndarray) -> str:
    names = _names(inputs, regulated)
    return (
        f"No external excitation: only a controller moves {names}, in answer to the outputs, so the data "
        "shows the controller and not the plant. Move the setpoint a few times, or add a test signal to the "
        "controller's output. If there is no controller and the plant answers within the sample, set "
        "feedthrough to true."
    )


def _names(inputs: Sequence[str], marked: np.ndarray) -> str:
    return ", ".join(repr(name) for name, mark in zip(inputs, marked, strict=True) if mark)


def _within(bounds: np.ndarray, first: int, end: int) -> np.ndarray:
    return np.unique(bounds.clip(first, end)) - first


def _shows_instant_controller(channels: np.ndarray, nu: int, bounds: np.ndarray) -> bool:
    """Between two moves of its setpoint a controller shows its law. One such glimpse may be chance."""
    count = min(channels.shape[1] // _GLIMPSE, _MOST_GLIMPSES)
    starts = np.linspace(0, channels.shape[1] - _GLIMPSE, count).astype(int)
    glimpses = ((channels[:, t : t + _GLIMPSE], nu, _within(bounds, t, t + _GLIMPSE)) for t in starts)
    return len(list(islice(filter(None, starmap(has_instant_controller, glimpses)), 2))) == 2


def _quiet_spells(channels: np.ndarray, nu: int, bounds: np.ndarray, feedthrough: bool | None) -> np.ndarray:
    """Stretches without excitation, but for those next to one with it, which hold its lead-in and answer."""
    n = channels.shape[1]
    quiet = np.zeros(n, bool)
    if n < 3 * _STRETCH or not nu or are_test_signals(channels, nu):
        return quiet
    edges = np.linspace(0, n, n // _STRETCH + 1).astype(int)
    regulated = np.zeros(len(edges) + 1, bool)
    regulated[[0, -1]] = True
    for k, (first, end) in enumerate(pairwise(edges), 1):
        regulated[k] = regulated_inputs(
            channels[:, first:end], nu, _within(bounds, first, end), feedthrough
        ).all()
    if regulated.all():
        return quiet
    return np.repeat(regulated[:-2] & regulated[1:-1] & regulated[2:], np.diff(edges))

"""Why data cannot give a model, in plain words."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import fft

from lpvstream._core import Samples
from lpvstream._errors import DataError, counted
from lpvstream._labels import readings, regulation
from lpvstream._options import Options
from lpvstream._signals import Signals

INSTANT_CONTROLLER = "A controller acts within the sample, so D is held at zero. If not, set feedthrough."
_MOST_JUDGED = 50_000  # samples
_LINE_WIDTH = 4  # bins that one sine fills under a Hann window
_POWER_SHARE = 0.995
_LONGEST_SPECTRUM = 1 << 17

_hann = functools.lru_cache(2)(np.hanning)


def failed_expressions(signals: Signals, rows: np.ndarray) -> np.ndarray:
    """How often each expression was not finite on data that was there: (n_p,)."""
    u, y, p = signals.split(rows)
    failed = np.isinf(p)
    return failed[np.isfinite(u).all(axis=1) & np.isfinite(y).all(axis=1)].sum(axis=0)


def describe_failures(signals: Signals, counts: np.ndarray) -> list[str]:
    return [
        f"The scheduling expression {text!r} is not finite at "
        f"{counted(count, 'sample, which counts as a gap', 'samples, which count as gaps')}."
        for text, count in zip(signals.scheduling, counts, strict=True)
        if count
    ]


def check_sizes(samples: Samples) -> None:
    if len(samples) and not np.abs(samples.values).max() < readings.LARGEST:
        raise DataError(
            f"A value of {np.abs(samples.values).max():.3g} is too large to be a reading. "
            "Remove it, or leave cleaning on."
        )


def check_regulation(centred: Samples, options: Options) -> tuple[list[str], bool]:
    """Refuse inputs that only a controller moved. Returns warnings, and whether one acts within the sample.

    Then D must be zero, or the model learns that controller's inverse.
    """
    (nu, ny, _), judged = centred.signals.sizes, centred.where(centred.thinned(_MOST_JUDGED))
    channels, inputs = judged.columns[: nu + ny], centred.signals.inputs
    if regulation.are_test_signals(channels, nu):
        return [], False
    regulated = regulation.regulated_inputs(channels, nu, judged.bounds, options.feedthrough)
    if not regulation.can_judge_jointly(nu + ny, judged.bounds):
        names = ", ".join(repr(inputs[i]) for i in np.flatnonzero(regulated))
        doubt = (
            f"Only a controller seems to move {names}. The model can monitor the plant, "
            "but its gains from there may be the controller's. Move the setpoints."
        )
        return [doubt] * bool(names), False
    if regulated.any():
        raise DataError(regulation.only_regulated(inputs, regulated))
    instant = options.feedthrough is None and regulation.shows_instant_controller(channels, nu, judged.bounds)
    return [INSTANT_CONTROLLER] * instant, instant


def check_channels(samples: Samples) -> np.ndarray:
    """Refuse constant and collinear channels. Returns the covariance of the standardised [u, y, p]."""
    signals, values = samples.signals, samples.values
    covariance = values.T @ values / len(values)
    nu, ny, _ = signals.sizes
    groups = [
        ("input", signals.inputs, 0, "Excite it, or leave it out."),
        ("output", signals.outputs, nu, "Check the sensor, or leave it out."),
        ("scheduling expression", signals.scheduling, nu + ny, "Move the operating point, or leave it out."),
    ]
    for kind, names, first, advice in groups:
        for i, name in enumerate(names, first):
            if covariance[i, i] < 0.5:
                raise DataError(
                    f"The {kind} {name!r} is constant, at {samples.scaling.centre[i]:.6g}. {advice}"
                )
    for kind, names, first, _ in groups:
        block = covariance[first : first + len(names), first : first + len(names)]
        involved = _collinear(block, names)
        # Without noise, many outputs of a small plant are rightly collinear.
        if involved and (kind != "output" or len(involved) == 2):
            raise DataError(
                f"The {kind}s {', '.join(map(repr, involved))} are collinear: one follows from the rest, "
                "so their effects cannot be told apart. Leave one out, or vary them independently."
            )
    return covariance


def _collinear(correlation: np.ndarray, names: Sequence[str]) -> list[str]:
    if len(names) < 2:
        return []
    values, vectors = np.linalg.eigh(correlation)
    return [
        name
        for name, share in zip(names, vectors[:, 0], strict=True)
        if values[0] < 1e-11 and abs(share) > 1e-4
    ]


def count_frequencies(samples: Samples) -> list[int]:
    """For each input, about how many sines would make up nearly all of its power in the longest segment."""
    k = np.diff(samples.bounds).argmax()
    u = samples.columns[: len(samples.signals.inputs), samples.bounds[k] : samples.bounds[k + 1]]
    u = u[:, :: 1 + u.shape[1] // _LONGEST_SPECTRUM]
    power = (
        np.abs(
            fft.rfft((u - u.mean(axis=1, keepdims=True)) * _hann(u.shape[1]), fft.next_fast_len(u.shape[1]))
        )
        ** 2
    )
    total = np.sort(power)[:, ::-1].cumsum(axis=1)
    bins = 1 + np.count_nonzero(total < _POWER_SHARE * total[:, -1:], axis=1)
    return [int(count) for count in np.ceil(bins / _LINE_WIDTH)]

"""Why data cannot give a model, in plain words."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import fft

from lpvstream._core import Samples
from lpvstream._errors import DataError
from lpvstream._signals import Signals

_LINE_WIDTH = 7  # bins that one sine fills under a Hann window
_POWER_SHARE = 0.995
_FEW_FREQUENCIES = 4
_LONGEST_SPECTRUM = 1 << 17

_hann = functools.lru_cache(2)(np.hanning)


def failed_expressions(signals: Signals, rows: np.ndarray) -> np.ndarray:
    """How often each expression was not finite on data that was there: (n_p,)."""
    u, y, p = signals.split(rows)
    failed = np.isinf(p)
    return failed[np.isfinite(u).all(axis=1) & np.isfinite(y).all(axis=1)].sum(axis=0)


def describe_failures(signals: Signals, counts: np.ndarray) -> list[str]:
    return [
        f"The scheduling expression {text!r} is not finite at {count} sample(s), which count as gaps."
        for text, count in zip(signals.scheduling, counts, strict=True)
        if count
    ]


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
                f"The {kind}s {', '.join(map(repr, involved))} are collinear: one follows from the other(s), "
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
    """For each input, about how many sines it would take to make up nearly all of its power."""
    if not samples.signals.inputs:
        return []
    # Each join between segments smears a spectral line, so the longest segments are taken one by one.
    lengths = np.diff(samples.bounds)
    longest = np.argsort(-lengths, kind="stable")[:4]
    counts = np.zeros(len(samples.signals.inputs), int)
    for k in longest[lengths[longest] >= 16 * _LINE_WIDTH]:
        u = samples.columns[: len(counts), samples.bounds[k] : samples.bounds[k + 1]]
        u = u[:, :: 1 + u.shape[1] // _LONGEST_SPECTRUM]
        u = np.ascontiguousarray(u[:, -fft.prev_fast_len(u.shape[1], real=True) :])
        u = u - u.mean(axis=1, keepdims=True)
        spectrum = fft.rfft((u * _hann(u.shape[1])).astype(np.float32))
        power = spectrum.real**2 + spectrum.imag**2
        ranked = np.sort(power)[:, ::-1]
        bins = np.array(
            [1 + total.searchsorted(_POWER_SHARE * total[-1]) for total in ranked.cumsum(1, float)]
        )
        strong = power >= ranked[np.arange(len(u)), bins - 1, None]
        separate = strong[:, 0] + (strong[:, 1:] & ~strong[:, :-1]).sum(axis=1)
        lines = np.maximum(separate, -(-bins // _LINE_WIDTH))
        # A step near either end hides from the window. It is abrupt, though, and a sine is not.
        counts += [
            2 if count == 1 and not _steady(signal) else count for count, signal in zip(lines, u, strict=True)
        ]
    if not counts.any():
        return [max(_FEW_FREQUENCIES, len(samples) // (2 * _LINE_WIDTH))] * len(counts)
    return counts.tolist()


def _steady(signal: np.ndarray) -> bool:
    """Whether it has no abrupt change: a sine's largest second difference is 1.4 times their RMS."""
    bends = np.diff(signal, 2)
    return bool(np.abs(bends).max() <= 6 * bends.std() + 1e-9)


def check_excitation(signals: Signals, frequencies: Sequence[int]) -> list[str]:
    """Refuse inputs that are all single sines, and warn of poor ones."""
    if frequencies and max(frequencies) == 1:
        raise DataError(
            f"Too little excitation: the input {signals.inputs[0]!r} is a single sine or a slow drift, "
            "which shows the plant at one frequency only. Add steps, noise or more sines."
        )
    return [
        f"Little excitation: the input {name!r} holds about {count} frequency(ies). "
        "Do not trust the model at others."
        for name, count in zip(signals.inputs, frequencies, strict=True)
        if count < _FEW_FREQUENCIES
    ]

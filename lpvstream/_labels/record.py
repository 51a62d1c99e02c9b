"""All the labels of a record or a window, in the order in which each needs the ones before it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpvstream._core import Samples
from lpvstream._core.samples import marking, stretches
from lpvstream._labels import logs, readings, stops
from lpvstream._labels.label import Label, Why, bridged, sentence, without
from lpvstream._labels.regression import Regression, thinned
from lpvstream._signals import Signals


class Cleaned(NamedTuple):
    samples: Samples  # without the labelled ones, and with angles unwrapped
    labels: list[Label]
    warnings: list[str]
    wraps: list[float | None]  # for each output, the period that it was unwrapped by


def cleaned(samples: Samples, switched_off: np.ndarray | None = None, going_on: bool = False) -> Cleaned:
    """For samples in the user's units. switched_off: marks stops that the user has declared.

    going_on: more samples are to come, so the newest may be the start of a stop.
    """
    given, labels, outputs = samples, [], samples.signals.outputs
    wraps: list[float | None] = [None] * len(outputs)
    if len(samples):
        samples = without(samples, labels := readings.overflows(samples))
    if len(samples) >= stops.SHORTEST:
        samples, wraps = _unwrapped(samples)
        samples, found = _running(samples, _at(given, switched_off, samples), going_on)
        labels += found
    notes = [
        f"The output {name!r} is an angle that wraps at {period:.4g}. It was unwrapped, so the model's "
        "output goes on past that. For a stream, unwrap it at the source."
        for name, period in zip(outputs, wraps, strict=True)
        if period
    ]
    return Cleaned(samples, labels, [*notes, *(sentence(given, label) for label in labels)], wraps)


def true_rows(signals: Signals, rows: np.ndarray) -> tuple[np.ndarray, Cleaned]:
    """Rows in the user's units, with gaps for the samples that should count neither for nor against a model.

    That model has no say in this, or it could excuse its own errors.
    """
    found = cleaned(Samples.from_rows(signals, rows))
    if found.warnings:
        kept, rows = found.samples, np.full(rows.shape, np.nan)
        rows[kept.positions] = np.where(kept.trusted_weights[:, None] > 0, kept.rows, np.nan)
    return rows, found


def true_table(signals: Signals, table: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The same for a table of channels. Also its rows, and a sentence on each kind of sample that went."""
    rows, found = true_rows(signals, given := signals.rows(table, copy=False))
    if rows is not given:
        table, n = table.copy(), sum(signals.sizes[:2])
        table[:, :n] = np.where(np.isfinite(given).all(axis=1)[:, None], rows[:, :n], table[:, :n])
        rows = signals.rows(table, copy=False)
    return table, rows, found.warnings


def _at(given: Samples, marked: np.ndarray | None, samples: Samples) -> np.ndarray:
    return (
        np.zeros(len(samples), bool)
        if marked is None
        else np.isin(samples.positions, given.positions[marked])
    )


def _running(samples: Samples, off: np.ndarray, going_on: bool) -> tuple[Samples, list[Label]]:
    faults = readings.far_readings(samples)
    if len(rest := without(samples, faults)) >= stops.SHORTEST:
        faults += readings.frozen_outputs(rest)
    mended = samples
    if faults:
        bad = np.zeros(samples.columns.shape, bool)
        for label in faults:
            bad[label.column] |= label.marks(samples)
        off = off | _standing_still(samples, bad)
        rows = samples.rows.copy()
        rows[:, : len(bad)] = np.transpose(
            [bridged(v, b & ~off) for v, b in zip(samples.columns, bad, strict=True)]
        )
        mended = replace(samples, rows=rows, trusted=bad.sum(axis=0) == 0)
    labels = Label.of(Why.STOPPED, None, samples, stopped := stops.stopped(mended, off, going_on))
    for label in faults:
        labels += Label.of(label.why, label.column, samples, label.marks(samples) & ~stopped)
    return without(samples, labels), labels


def _standing_still(samples: Samples, bad: np.ndarray) -> np.ndarray:
    """Where the outputs fail while the inputs do too, or rest for longer than ever: the plant is off."""
    (nu, ny, _), n = samples.signals.sizes, len(samples)
    faulty, still = bad[nu : nu + ny].sum(axis=0) == ny, np.abs(np.diff(samples.columns[:nu])).sum(0) == 0
    longest = np.diff(stretches(still & ~faulty[1:])).max(initial=0)
    spans = [
        (a, b)
        for a, b in stretches(faulty)
        if nu
        and b - a >= stops.SHORTEST
        and still[a + 1 : b - 1].all()
        and (b - a > longest or bad[:nu, a].any())
    ]
    return marking(np.array(spans), n)


def _unwrapped(samples: Samples) -> tuple[Samples, list[float | None]]:
    """With each output that wraps round continued past its turn, if the inputs explain that far better."""
    nu, ny, _ = samples.signals.sizes
    wraps: list[float | None] = [None] * ny
    for column in range(nu, nu + ny):
        values = samples.columns[column]
        if not (period := logs.wrap_period(values)):
            continue
        both, regression = np.array([values, np.unwrap(values, period=period)]), Regression(samples)
        steps, times = np.diff(both, prepend=both[:, :1]), thinned(samples.age > 0)
        errors = steps[:, times] - regression.outputs(
            regression.fitted(steps, 1.0 * (samples.age > 0)), times
        )
        if np.sum(errors[1] ** 2) < np.sum(errors[0] ** 2) / 4:
            rows = samples.rows.copy()
            rows[:, column] = both[1]
            samples, wraps[column - nu] = replace(samples, rows=rows), period
    return samples, wraps

"""From rows with times to consecutive samples: as they are if evenly spaced, and otherwise resampled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpvstream._errors import DataError
from lpvstream._signals.records import clock, spacing
from lpvstream._signals.records.rows import Record, as_stored, with_distinct_times
from lpvstream._signals.timebase import Resampled, Series, resample

_SAME_SAMPLE_TIME = 0.02  # relative


@dataclass(frozen=True)
class Sampled:
    """Consecutive samples. One row of NaN stands for each break in time, however long."""

    table: np.ndarray
    times: np.ndarray | None
    sample_time: float | None  # None without times
    notes: tuple[str, ...] = ()
    resampled: bool = False
    positions: np.ndarray | None = None  # where in `table` each given row lies; None without times


def differ(sample_time: float, other: float) -> bool:
    return abs(sample_time / other - 1) > _SAME_SAMPLE_TIME


def on_grid(
    record: Record,
    outputs: Sequence[str] | None = None,
    sample_time: float | None = None,
    *,
    resample: bool | None = None,
    average_outputs: bool = True,
) -> Sampled:
    """Samples `sample_time` apart, or as far as the record suggests. Channels other than `outputs` are held.

    Evenly spaced rows go to `sample_time` only with `resample`. By default they do if the record says what
    its times count: bare numbers may count anything, and a given sample time is then what a row stands for.
    """
    measured = [i for i, name in enumerate(record.channels) if outputs is None or name in outputs]
    used: Any = np.ones(len(record.rows), bool) if record.unlogged is None else ~record.unlogged.all(axis=1)
    if record.wanted is not None and record.unlogged is None:  # so that the grid suits the chosen rows
        used = np.logical_or.accumulate(record.wanted) & np.logical_or.accumulate(record.wanted[::-1])[::-1]
    try:
        if len(record.seconds) < 2 or np.count_nonzero(used) < 2:
            return _cut(Sampled(record.table, record.times, None), record.wanted)
        rows, counted = replace(record, notes=()).take(used), np.arange(np.count_nonzero(used))
        if rows.unlogged is None and clock.lies_on_one_line(rows.seconds):
            sampled = Sampled(rows.table, rows.seconds, clock.typical_step(rows.seconds))
        else:
            rows, counted = with_distinct_times(rows, measured)
            sampled = _with_gaps(rows)
        step, may_resample = sampled.sample_time, record.has_unit if resample is None else resample
        stored = as_stored(rows, measured, step) if step and resample is not False else None
        if stored and not differ(stored[1], sample_time or stored[1]):
            rows, sample_time, step = stored[0], sample_time or stored[1], None
        moved = step and sample_time and may_resample and differ(step, sample_time)
        if moved or (step is None and len(rows.seconds) > 1):
            sampled = _resampled(rows, measured, sample_time, average_outputs)
        positions = np.full(len(used), np.nan)
        positions[used] = counted if sampled.positions is None else sampled.positions[counted]
        return _cut(replace(sampled, notes=rows.notes + sampled.notes, positions=positions), record.wanted)
    except DataError as error:
        raise DataError(f"{record.source}: {error}") from None


def _cut(sampled: Sampled, wanted: np.ndarray | None) -> Sampled:
    """The samples that lie among `wanted` rows, with a gap for each stretch that is left out."""
    if wanted is None:
        return sampled
    positions = np.arange(len(wanted)) if sampled.positions is None else sampled.positions
    known, index = ~np.isnan(positions), np.arange(len(sampled.table))
    kept = np.interp(index, positions[known], wanted[known]) == 1
    kept &= np.isfinite(sampled.table).all(axis=1)
    if not kept.any():
        raise DataError("the chosen stretches hold no whole sample.")
    shown = (kept | np.append(False, kept[:-1])) & (index <= index[kept][-1])
    table = np.where(kept[shown, None], sampled.table[shown], np.nan)
    times = None if sampled.times is None else sampled.times[shown]
    notes = (*sampled.notes, f"{np.count_nonzero(kept):,} samples lie in the chosen stretches")
    return replace(sampled, table=table, times=times, notes=notes, positions=None)


def _with_gaps(record: Record) -> Sampled:
    """The rows as they are, with a gap at each break. They have no sample time if they need resampling."""
    times, step = record.seconds, clock.typical_step(record.seconds)
    if step is None or record.unlogged is not None or not spacing.is_even(counts := np.diff(times) / step):
        return Sampled(record.table, times, None)
    jumps, returns = counts >= spacing.SKIPPED, counts <= 0
    late = jumps[:-1] & ~returns[1:] & (counts[:-1] + counts[1:] < 2.5)  # the next one is on time again
    jumps[:-1] &= ~late
    notes = _breaks(record, "skips samples", jumps) + _breaks(record, "stands still or goes back", returns)
    breaks = np.flatnonzero(jumps | returns) + 1
    return Sampled(
        np.insert(record.table, breaks, np.nan, axis=0),
        np.insert(times, breaks, times[breaks - 1] + step),
        step,
        notes,
        positions=np.arange(len(times)) + np.concatenate([[0], np.cumsum(jumps | returns)]),
    )


def _breaks(record: Record, verb: str, where: np.ndarray) -> tuple[str, ...]:
    return (
        (f"time {verb} before {record.name_rows(np.append(False, where))}, so a gap",) if where.any() else ()
    )


def _resampled(record: Record, outputs: Sequence[int], step: float | None, average_outputs: bool) -> Sampled:
    steps = np.diff(record.seconds)
    returns = steps < 0
    # After a reset the clock is moved on, so far that no hold reaches across.
    pause = 100 * max(steps.max(), step or 0.0)
    times = record.seconds + np.concatenate([[0], np.cumsum(np.where(returns, pause - steps, 0))])
    channels = [_own_values(record, times, channel) for channel in range(len(record.channels))]
    for channel in outputs:
        if len(channels[channel][0]) < 2:
            raise DataError(f"{record.channels[channel]!r} has values at fewer than two times.")
    fast, slow = np.max(
        [spacing.usual_steps(channels[channel][0]) for channel in outputs] or [(0, 0)], axis=0
    ).tolist()
    if step is None:
        held = [values for channel, values in enumerate(channels) if channel not in outputs]
        step = spacing.step_for_inputs(fast, slow, held)
    restarts, moments = times[:-1][returns], 1 + int(np.count_nonzero(steps))
    series = [
        _series(*values, channel not in outputs, len(values[0]) < 0.9 * moments, restarts, step)
        for channel, values in enumerate(channels)
    ]
    result = resample(series, step, average_outputs and slow < step)
    if not len(result.times):
        spans = (
            f"{name!r} from {t[0]:.12g} to {t[-1]:.12g} s"
            for name, (t, _) in zip(record.channels, channels, strict=True)
        )
        raise DataError(f"the channels never have values at the same time: {', '.join(spans)}.")
    positions = np.interp(times, result.times, np.arange(len(result.times)), np.nan, np.nan)
    for end, position in ((result.times[0], 0), (result.times[-1], len(result.times) - 1)):
        positions[np.abs(times - end) < step / 10] = position
    notes = (*_breaks(record, "goes back", returns), _summary(record.channels, series, result, step))
    return Sampled(result.table, result.times, step, notes, True, positions.round(3))


def _summary(names: Sequence[str], channels: list[Series], result: Resampled, step: float) -> str:
    samples, done = len(result.times) - result.gaps, []
    for name, series, method, filled in zip(names, channels, result.methods, result.filled, strict=True):
        if series.max_hold == np.inf:
            done.append(f"{name!r} held from change to change")
        else:
            done.append(
                f"{name!r} {method}" + f" ({filled / samples:.0%} filled in)" * (100 * filled >= samples)
            )
    gaps = f" and {result.gaps:,} gap{'s' * (result.gaps > 1)}" if result.gaps else ""
    return f"resampled to {samples:,} samples {step:.6g} s apart{gaps}: {', '.join(done)}"


def _own_values(record: Record, times: np.ndarray, channel: int) -> tuple[np.ndarray, np.ndarray]:
    own = slice(None) if record.unlogged is None else ~record.unlogged[:, channel]
    times, values = times[own], record.table[own, channel]
    last = np.diff(times, append=np.inf) > 0
    return times[last], values[last]


def _series(
    times: np.ndarray, values: np.ndarray, held: bool, sparse: bool, restarts: np.ndarray, step: float
) -> Series:
    """The channel with a bad value at the start of each outage, so that nothing bridges one."""
    steps = np.diff(times)
    if held and sparse and spacing.is_logged_on_change(steps, values):
        ends, longest = np.setdiff1d(np.nextafter(restarts, np.inf), times), np.inf
    else:
        lost = spacing.outages(steps) & (held or ~spacing.within_dead_band(values))
        lost |= np.diff(np.searchsorted(restarts, times)) > 0
        usual = np.median(steps[~lost]) if not lost.all() else 0.0
        ends = times[:-1][lost] + np.minimum(usual, steps[lost] / 2)
        longest = steps[~lost].max(initial=0.0) + step / 4  # the time base moves stamps a little
    return Series(np.append(times, ends), np.append(values, np.full(len(ends), np.nan)), held, longest)

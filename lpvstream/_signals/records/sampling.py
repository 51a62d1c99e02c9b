"""From rows with times to consecutive samples: as they are if evenly spaced, and otherwise resampled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpvstream._errors import DataError
from lpvstream._signals.records import clock, spacing
from lpvstream._signals.timebase import Resampled, Series, resample

_SAME_SAMPLE_TIME = 0.02  # relative
_SPARSE = 0.3  # the share of empty cells from which a column may be a slower channel
_MOST_REPEATED = 0.25  # the share of rows that may repeat a time, unless the inputs step there


@dataclass(frozen=True)
class Timed:
    """Rows, oldest first but for clock resets."""

    names: tuple[str, ...]
    times: np.ndarray  # seconds
    table: np.ndarray  # (rows, channels), NaN where there is no good value
    rows: np.ndarray  # the number under which the user finds each row
    unlogged: np.ndarray | None = None  # marks the NaN that are no gap: the channel has other times


@dataclass(frozen=True)
class Sampled:
    """Consecutive samples. One row of NaN stands for each break in time, however long."""

    table: np.ndarray
    times: np.ndarray | None
    sample_time: float | None  # None without times
    notes: tuple[str, ...] = ()
    resampled: bool = False
    positions: np.ndarray | None = None  # where in `table` each given row lies; None if no row has moved


def differ(sample_time: float, other: float) -> bool:
    return abs(sample_time / other - 1) > _SAME_SAMPLE_TIME


def unlogged_cells(empty: np.ndarray) -> np.ndarray | None:
    """`empty` (rows, channels) if the channels are logged at different times, and None if cells were lost."""
    if len(empty) < 10 or not empty.any():
        return None
    alone = np.count_nonzero(~empty[:-1] & empty[1:], axis=0) > np.count_nonzero(~empty, axis=0) / 4
    return empty if (alone & (empty.mean(axis=0) >= _SPARSE)).any() else None


def time_order(
    times: np.ndarray, unlogged: np.ndarray | None, *, local: bool
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The positions of the rows that have a time, oldest first; their times; and notes on what was done."""
    kept = clock.oldest_first(times)
    notes = ["the newest rows come first, and have been turned round"] if kept[0] > kept[-1] else []
    times = times[kept]
    if local:
        (times,), changes = clock.without_summer_time([times])
        notes += changes
    by_channel = unlogged is not None and all((np.diff(times[~no]) >= 0).all() for no in unlogged[kept].T)
    if clock.is_shuffled(times) or (by_channel and (np.diff(times) < 0).any()):
        order = np.argsort(times, kind="stable")
        return kept[order], times[order], ["the rows are not in the order of time, and have been sorted"]
    return kept, times, notes


def on_grid(
    record: Timed,
    outputs: Sequence[int],
    sample_time: float | None = None,
    *,
    keep_even: bool = False,
    average_outputs: bool = True,
) -> Sampled:
    """Samples `sample_time` apart, or as far as the record suggests. Channels other than `outputs` are held.

    With `keep_even`, evenly spaced rows stay as they are, whatever `sample_time` is.
    """
    if record.unlogged is not None:
        heard = ~record.unlogged.all(axis=1)
        if not heard.all() or not record.unlogged.any():
            unlogged = record.unlogged[heard] if record.unlogged[heard].any() else None
            rest = Timed(record.names, record.times[heard], record.table[heard], record.rows[heard], unlogged)
            sampled = on_grid(
                rest, outputs, sample_time, keep_even=keep_even, average_outputs=average_outputs
            )
            positions = np.full(len(record.times), np.nan)
            positions[heard] = np.arange(len(rest.times)) if sampled.positions is None else sampled.positions
            return replace(sampled, positions=positions)
    if len(record.times) < 2:
        return Sampled(record.table, record.times, None)
    notes: tuple[str, ...] = ()
    if record.unlogged is None and clock.lies_on_one_line(record.times):
        sampled = Sampled(record.table, record.times, clock.typical_step(record.times))
    else:
        record, notes = _with_distinct_times(record, outputs)
        sampled = _with_gaps(record)
    if sampled.sample_time is None or (
        sample_time and not keep_even and differ(sampled.sample_time, sample_time)
    ):
        sampled = _resampled(record, outputs, sample_time, average_outputs)
    return replace(sampled, notes=notes + sampled.notes)


def cut(sampled: Sampled, wanted: np.ndarray | None) -> Sampled:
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


def _with_distinct_times(record: Timed, outputs: Sequence[int]) -> tuple[Timed, tuple[str, ...]]:
    """Spread out the rows of coarse stamps. Refuse other repeats, unless they are few or mark steps."""
    own = slice(None) if record.unlogged is None else ~record.unlogged[:, outputs[0] if outputs else 0]
    repeats, table = np.diff(record.times[own]) == 0, record.table[own]
    moves = np.nan_to_num(np.abs(np.diff(table, axis=0)))
    share = float(repeats.mean()) if len(repeats) else 0.0
    # Solvers and cyclers write a row before and after each step of an input.
    steps_there = np.delete(
        moves[repeats].sum(axis=0) > 0.8 * moves.sum(axis=0), np.array(outputs, int)
    ).any()
    if steps_there and share <= 0.55:
        return record, ()
    several = share > _MOST_REPEATED and _alternates(table[:, list(outputs)], 1 / max(1 - share, 1e-9))
    mostly_shared = record.unlogged is None or record.unlogged.mean() < _SPARSE / 3
    if mostly_shared and not several and (mended := clock.unrounded(record.times)):
        times, tick = mended
        note = f"the timestamps are rounded to {tick:g} s, and the rows are taken as evenly spaced"
        return replace(record, times=times), (note,)
    if share > _MOST_REPEATED:
        cause = "they seem to hold several records" if several else "the timestamps are too coarse"
        raise DataError(
            f"row {record.rows[own][np.argmax(repeats) + 1]} has the time of the row before it, "
            f"like {share:.0%} of the rows: {cause}."
        )
    return record, ()


def _alternates(outputs: np.ndarray, rows_per_time: float) -> bool:
    """Whether rows are much more like the row of the time before than like their neighbour."""
    lag = max(round(rows_per_time), 2)
    if len(outputs) < 10 * lag:
        return False
    near, far = (np.nan_to_num(np.abs(outputs[k:] - outputs[:-k])).mean(axis=0) for k in (1, lag))
    return bool((near > 1.2 * far).any())


def _with_gaps(record: Timed) -> Sampled:
    """The rows as they are, with a gap at each break. They have no sample time if they need resampling."""
    times, step = record.times, clock.typical_step(record.times)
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


def _breaks(record: Timed, verb: str, where: np.ndarray) -> tuple[str, ...]:
    if not where.any():
        return ()
    more = f" and {others:,} more" if (others := np.count_nonzero(where) - 1) else ""
    return (f"time {verb} before row {record.rows[np.argmax(where) + 1]}{more}, so a gap",)


def _resampled(record: Timed, outputs: Sequence[int], step: float | None, average_outputs: bool) -> Sampled:
    steps = np.diff(record.times)
    returns = steps < 0
    # After a reset the clock is moved on, so far that no hold reaches across.
    pause = 100 * max(steps.max(), step or 0.0)
    times = record.times + np.concatenate([[0], np.cumsum(np.where(returns, pause - steps, 0))])
    channels = [_own_values(record, times, channel) for channel in range(len(record.names))]
    for channel in outputs:
        if len(channels[channel][0]) < 2:
            raise DataError(f"{record.names[channel]!r} has values at fewer than two times.")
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
            for name, (t, _) in zip(record.names, channels, strict=True)
        )
        raise DataError(f"the channels never have values at the same time: {', '.join(spans)}.")
    positions = np.interp(times, result.times, np.arange(len(result.times)), np.nan, np.nan)
    for end, position in ((result.times[0], 0), (result.times[-1], len(result.times) - 1)):
        positions[np.abs(times - end) < step / 10] = position
    notes = (*_breaks(record, "goes back", returns), _summary(record.names, series, result, step))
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


def _own_values(record: Timed, times: np.ndarray, channel: int) -> tuple[np.ndarray, np.ndarray]:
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
        lost = spacing.outages(steps) | (np.diff(np.searchsorted(restarts, times)) > 0)
        usual = np.median(steps[~lost]) if not lost.all() else 0.0
        ends = times[:-1][lost] + np.minimum(usual, steps[lost] / 2)
        longest = steps[~lost].max(initial=0.0) + step / 4  # the time base moves stamps a little
    return Series(np.append(times, ends), np.append(values, np.full(len(ends), np.nan)), held, longest)

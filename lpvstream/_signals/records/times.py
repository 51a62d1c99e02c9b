"""Which column tells the time. Where several do, they check each other."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lpvstream._errors import LpvstreamError
from lpvstream._signals.records import names
from lpvstream._signals.records.columns import Column, Undecided
from lpvstream._signals.records.seconds import Clock, Timing, is_dated, readings

_TICKS = 10  # over which two clocks are compared, so that rounding matters little
_SAME_RATE = 1.25  # the nearest two units differ by 24


def candidates(columns: Sequence[Column], channels: Sequence[Column] = ()) -> list[Column]:
    """The columns that may be the time, likeliest first."""
    own_names, ranks = {f"t{mark}{channel.name}" for channel in channels for mark in ("", "_")}, {}
    for column in columns:
        if column not in channels and len(column):
            rank = names.time_rank(column.name)
            if _always_time(column) or is_dated(column):
                ranks[column] = names.LIKELY if rank is None else min(rank, names.LIKELY)
            elif rank or column.name in own_names or names.is_time_unit(column.unit):
                ranks[column] = names.LIKELY + 1
    return sorted(ranks, key=ranks.__getitem__)


def find_clock(columns: Sequence[Column], channels: Sequence[Column], timing: Timing) -> Clock | None:
    """The time that all channels share. Of several, one that neither starts again nor stands still."""
    clocks: list[Clock] = []
    for column in [timing.column] if timing.column is not None else candidates(columns, channels):
        named = column is timing.column or _always_time(column)
        sure = not clocks and (named or (is_dated(column) and len(set(column.first_cells)) > 1))
        try:
            clock = next(readings(column, columns, timing)) if column.first_cells else None
        except LpvstreamError as error:
            if sure or (not clocks and isinstance(error, Undecided)):
                raise
            continue
        clocks += [clock] if clock and (sure or clock.runs) else []
    if not clocks:
        return None
    first, clocks = clocks[0], _agreeing(clocks, columns, timing)
    rows = len(first.seconds)
    fine = min(clocks, key=lambda c: rows / 4 * (not c.has_unit and c is not clocks[0]) - c.advances)
    steady = min(clocks, key=lambda c: (c.resets, c is not fine, -c.advances))
    # A cycler may write the date in whole seconds, and finer times only since the start of each step.
    if steady.advances < min(fine.advances, 0.9 * rows) and (seconds := _continued(fine, steady)) is not None:
        note = f"columns {steady.source.name!r} and {fine.source.name!r} are taken together as the time"
        return replace(steady, seconds=seconds, notes=(note, *steady.notes))
    if steady.source is first.source and (steady.source is timing.column or _always_time(steady.source)):
        return steady
    return replace(steady, notes=(f"column {steady.source.name!r} is taken as the time", *steady.notes))


def _always_time(column: Column) -> bool:
    return names.time_rank(column.name) in range(names.LIKELY)


def _claims_time(clock: Clock) -> bool:
    return is_dated(clock.source) or names.time_rank(clock.source.name) in range(names.LIKELY + 1)


def _agreeing(clocks: list[Clock], columns: Sequence[Column], timing: Timing) -> list[Clock]:
    """Each in the reading that keeps pace with the most trusted. Dates tell what bare numbers count."""
    trusted = max(clocks, key=lambda c: (c.runs, is_dated(c.source), _claims_time(c), c.has_unit))
    agreeing = []
    for clock in clocks:
        rate = _rate(clock, trusted) if clock is not trusted and trusted.has_unit else None
        if rate is None:
            agreeing += [clock] * (clock.backwards == trusted.backwards or not clock.runs)
            continue
        others = readings(clock.source, columns, timing)
        fitting = next((c for c in others if 1 / _SAME_RATE < (_rate(c, trusted) or 0) < _SAME_RATE), None)
        counts_rows = is_dated(trusted.source) and np.nanmedian(np.abs(np.diff(clock.seconds))) == 1
        if fitting:
            agreeing.append(replace(fitting, has_unit=True))
        elif (clock.has_unit and _claims_time(clock)) or (_always_time(clock.source) and not counts_rows):
            one, other = trusted.source.name, clock.source.name
            raise Undecided(
                f"columns {one!r} and {other!r} disagree on the time: "
                f"{rate:.3g} s pass in {other!r} for each second in {one!r}.",
                f"--time {one!r} or --time {other!r}",
            )
    return agreeing


def _rate(clock: Clock, other: Clock) -> float | None:
    """The seconds that usually pass on `clock` for each on `other`. None if they seldom move together."""
    steps = np.diff([clock.seconds, other.seconds]) * (-1 if other.backwards else 1)
    steps = steps[:, (steps >= 0).all(axis=0)]
    ticks = min((steps > 0), key=np.count_nonzero)
    elapsed = np.cumsum(steps, axis=1)[:, ticks]
    spans = elapsed[:, _TICKS:] - elapsed[:, :-_TICKS]
    spans = spans[:, spans.all(axis=0)]
    return float(np.median(spans[0] / spans[1])) if spans.size else None


def _continued(steps: Clock, coarse: Clock) -> np.ndarray | None:
    """The time within each step, counted on from step to step. None unless the coarse clock agrees."""
    known = np.isfinite(steps.seconds) & np.isfinite(coarse.seconds)
    within, total = steps.seconds[known], coarse.seconds[known]
    fine, rough = np.diff(within), np.diff(total)
    if not (rough > 0).any():
        return None
    fine = np.where(fine < 0, np.maximum(within[1:], 0), fine)
    paused = np.abs(rough - fine) > 2 * rough[rough > 0].min()
    seconds = np.full(len(known), np.nan)
    seconds[known] = total[0] + np.append(0, np.cumsum(np.where(paused, rough, fine)))
    disagrees = abs(seconds[known][-1] - total[-1]) > 0.1 * (total[-1] - total[0])
    return None if paused.mean() > 0.1 or disagrees else seconds


def own_columns(columns: Sequence[Column], channels: Sequence[Column]) -> list[Column]:
    """Each channel's own time column, if the format gives one, or the table has one for each tag."""
    if own := [channel.clock for channel in channels if channel.clock is not None]:
        return own if len(own) == len(channels) else own[:1] * len(channels)
    position = {column: index for index, column in enumerate(columns)}
    families: dict[frozenset[str], list[int]] = {}
    for column in candidates(columns, channels):
        if column.first_cells:
            # What its name has besides a number and the name of the tag beside it.
            beside = [
                c for c in columns[max(position[column] - 1, 0) : position[column] + 2] if c is not column
            ]
            words = {word.strip("0123456789") for word in _words(column).difference(*map(_words, beside))}
            families.setdefault(frozenset(words - {""}), []).append(position[column])
    places = [position[channel] for channel in channels]
    for family in map(sorted, families.values()):
        if len(family) > 1 and np.diff(family).min() > 1:
            # Each time stands before its values, unless the table begins with values and ends with a time.
            first, last = family[0], family[-1]
            names_left = first > 0 and _words(columns[first - 1]) <= _words(columns[first])
            before = (
                last < len(columns) - 1 and first < min(places) and (max(places) > last or not names_left)
            )
            found = np.searchsorted(family, places) - before
            return [columns[family[index]] for index in found.clip(0, len(family) - 1)]
    return []


def _words(column: Column) -> set[str]:
    return set(re.findall(r"[^\W_]+", column.name.casefold()))

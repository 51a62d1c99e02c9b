"""Bad readings that show without a model: sentinels, dropouts, large spikes and frozen sensors."""

import numpy as np

from lpvstream._analysis.faults import Fault, marking, stretches
from lpvstream._core import Samples
from lpvstream._options import LONGEST_DELAY

FAR_OUT = "is far out of its range"
FAR = 3.0  # spans of a channel's central 80 %, beyond that range: nine standard deviations of noise
_TAIL_STEP = 1.5  # the ratio of one value of a heavy tail to the next smaller
_NEARBY = 8  # samples
_CHANCE = 1e-9  # that noise alone repeats a value so often
_JUMP = 4.0  # times the usual large step
_LARGEST = 1e100  # squares must not overflow


def screen(samples: Samples) -> list[Fault]:
    """For samples in the user's units."""
    signals, (nu, ny, _) = samples.signals, samples.signals.sizes
    columns = samples.columns
    ends = np.column_stack([columns.min(axis=1), columns.max(axis=1)])
    far = np.zeros(columns.shape, bool)
    if np.abs(ends).max() > _LARGEST:
        far, columns = np.abs(columns) > _LARGEST, columns.clip(-_LARGEST, _LARGEST)
    centres = _central_ranges(columns)
    if far.any() or _beyond(ends, centres).max() > FAR:
        beyond = _beyond(columns, centres)
        jumps = np.array([_excursions(*pair, samples) for pair in zip(columns, beyond, strict=True)])
        jumps[[nu + ny + i for i in signals.self_scheduled]] = False  # they follow from the outputs
        if jumps.any():
            _acquit_impulses(jumps, beyond, slice(nu, nu + ny))
        far |= jumps
    faults = [Fault(c, FAR_OUT, bad) for c, bad in enumerate(far) if bad.any()]
    for c in range(nu, nu + ny):
        if (bad := frozen_stretches(columns[c], samples) & ~far[c]).any():
            faults.append(Fault(c, "is frozen", bad))
    return faults


def _central_ranges(columns: np.ndarray) -> np.ndarray:
    """The ends of each channel's central 80 %, (channels, 2).

    Among the distinct values a sentinel counts once, however often it comes. Among all values it cannot
    hide between the few levels of a step test. The narrower range counts.
    """
    narrower = []
    for some in np.sort(columns[:, :: 1 + columns.shape[1] // 2000]):
        distinct = some[np.append(True, some[1:] != some[:-1])]
        ranges = [(v.item(len(v) // 10), v.item(-1 - len(v) // 10)) for v in (some, distinct)]
        narrower.append(min(ranges, key=lambda ends: ends[1] - ends[0] or np.inf))
    return np.array(narrower)


def _beyond(columns: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """How far each value lies outside its channel's central range, in spans of that."""
    low, high = centres[:, :1], centres[:, 1:]
    with np.errstate(over="ignore"):
        return np.maximum(low - columns, columns - high) / np.where(low < high, high - low, np.inf)


def _excursions(values: np.ndarray, beyond: np.ndarray, samples: Samples) -> np.ndarray:
    """Far stretches that are entered and left in one jump. A real move has the plant's dynamics."""
    far = beyond > FAR
    if not far.any():
        return far
    reach = beyond[~far].max() + 0.5
    for size in np.sort(beyond[far]) + 0.5:  # the peaks of a square are the end of a tail, and no faults
        if size > _TAIL_STEP * reach:
            break
        reach = size
    spans = stretches(beyond + 0.5 > reach)
    first, last = spans[:, 0], spans[:, 1] - 1
    after = np.minimum(last + 1, len(values) - 1)
    sudden = (samples.age[first] == 0) | (beyond[first - 1] < beyond[first] / 2)
    sudden &= (after == last) | (samples.age[after] == 0) | (beyond[after] < beyond[last] / 2)
    return marking(spans[sudden], len(values))


def _acquit_impulses(far: np.ndarray, beyond: np.ndarray, outputs: slice) -> None:
    """Unmark jumps of the inputs or the scheduling that the outputs answer, and those answers."""
    others = [c for c in range(len(far)) if not outputs.start <= c < outputs.stop]
    answers = np.where(far[others].any(axis=0), 0, beyond[outputs].max(axis=0))
    smooth = np.where(far[outputs].any(axis=0), 0, answers)
    for c in others:
        for start, stop in stretches(far[c]):
            soon, later = slice(start, stop + _NEARBY), slice(start, stop + LONGEST_DELAY)
            needed = max(FAR / 2, beyond[c, start:stop].max() / 100)
            if answers[soon].max() > needed:
                far[c, start:stop] = far[outputs, soon] = False
            elif smooth[later].max() > needed:
                far[c, start:stop] = False


def frozen_stretches(values: np.ndarray, samples: Samples) -> np.ndarray:
    """Repeats of one value that the noise around them rules out, or that a jump shows to be stale.

    A coarse sensor at rest is neither: it leaves its value by the smallest step that it has.
    """
    if not (values[1:] == values[:-1]).any():
        return np.zeros(len(values), bool)
    steps = np.abs(np.diff(values))
    spans = stretches((steps == 0) & (samples.age[1:] > 0)) + [0, 1]  # noqa: RUF005
    spans = spans[np.diff(spans)[:, 0] >= _NEARBY // 2]
    if not (len(spans) and steps.any()):
        return np.zeros(len(values), bool)
    moves, (start, stop) = steps[steps > 0], spans.T
    offsets, bends = np.arange(2 * _NEARBY), np.pad(np.abs(np.diff(values, 2)), 1)
    before = np.median(bends[(start[:, None] - 1 - offsets).clip(0)], axis=1)
    after = np.median(bends[(stop[:, None] + offsets).clip(max=len(values) - 1)], axis=1)
    noise = np.where(stop < len(values) - _NEARBY, np.minimum(before, after), before)
    with np.errstate(divide="ignore"):
        improbable = (stop - start - 1) * np.log(moves.min() / noise) < np.log(_CHANCE)
    padded = np.append(steps, [0, 0])
    jumps = padded[stop - 1] > _JUMP * np.maximum(np.quantile(moves, 0.9), padded[stop])
    jumps &= samples.age[stop.clip(max=len(values) - 1)] > 0
    frozen = (improbable | jumps) & (samples.age[start] > 0)
    if frozen.sum() > _NEARBY:  # so holding a value is in the signal's nature, and only a long hold is not
        frozen &= stop - start > _JUMP * np.quantile((stop - start)[frozen], 0.9)
    return marking(spans[frozen], len(values))


def is_interpolated(values: np.ndarray) -> bool:
    """Whether a channel moves in straight lines, as a historian draws them between the values it kept."""
    steps = np.diff(values)
    sizes, bends = np.abs(steps[1:]), np.abs(np.diff(steps))
    if not sizes.any():
        return False
    resolution = bends[bends > 1e-12 * np.abs(values).max()].min(initial=np.inf)
    if np.count_nonzero(bends <= max(1e-5 * sizes.max(), 1.01 * resolution)) < np.count_nonzero(sizes) / 8:
        return False  # too few, whichever steps are the large ones
    moving = sizes >= np.quantile(sizes[sizes > 0], 0.75)
    rounding = np.where(sizes[moving] > 3 * resolution, 1.01 * resolution, 0)
    return bool(np.mean(bends[moving] <= np.maximum(1e-5 * sizes[moving], rounding)) > 0.6)

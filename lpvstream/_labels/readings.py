"""Readings that no plant produced. A screen suspects them, and a model of the other samples decides."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from lpvstream._analysis.correlation import correlations, standardised
from lpvstream._core import Samples
from lpvstream._core.samples import marking, stretches
from lpvstream._labels.label import Label, Why, bridged
from lpvstream._labels.logs import resolution
from lpvstream._labels.regression import Regression, thinned

LARGEST = 1e30  # no sensor reads this: it is a number type's limit, or a code for "bad"
BRIEF = 20  # samples
_FAR = 3.0  # spans of a channel's central 80 %, beyond that range: nine standard deviations of noise
_TAIL_STEP = 1.5  # the ratio of one value of a heavy tail to the next smaller
_ANSWER = 0.2  # of what a move should have brought with it
_EVIDENCE = 25.0  # a chi-square that is no chance
FEWEST_REPEATS = 4
_CHANCE = 1e-9  # that a live sensor repeats a value so often


def overflows(samples: Samples) -> list[Label]:
    if max(samples.values.max(), -samples.values.min()) < LARGEST:
        return []
    marked = enumerate(np.abs(samples.columns) >= LARGEST)
    return [label for c, bad in marked for label in Label.of(Why.FAR_OUT, c, samples, bad)]


def far_readings(samples: Samples) -> list[Label]:
    """Sentinels, dropouts and spikes: jumps far out of a channel's range that the other channels belie."""
    (nu, ny, _), columns = samples.signals.sizes, samples.columns
    centres = _central_ranges(columns)
    if _beyond(np.column_stack([columns.min(axis=1), columns.max(axis=1)]), centres).max() <= _FAR:
        return []
    beyond = _beyond(columns, centres).clip(0)
    beyond[[nu + ny + i for i in samples.signals.self_scheduled]] = 0  # they follow from the outputs
    bad = np.array([_excursions(row, samples.age) for row in beyond])
    if bad[nu : nu + ny].any():
        bad[nu : nu + ny] = _uncaused(samples, bad, beyond)
    for column in (*range(nu), *range(nu + ny, len(bad))):
        if bad[column].any():
            bad[column] = _unanswered(samples, bad, column, beyond[column])
    return [label for c, marked in enumerate(bad) for label in Label.of(Why.FAR_OUT, c, samples, marked)]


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
    low, high = centres[:, :1], centres[:, 1:]
    with np.errstate(over="ignore"):
        return (np.maximum(low - columns, columns - high) / np.where(low < high, high - low, np.inf)).clip(
            max=LARGEST
        )


def _excursions(beyond: np.ndarray, age: np.ndarray) -> np.ndarray:
    """Far stretches that no tail of values leads up to, and that are entered and left in one jump."""
    far = beyond > _FAR
    reach = beyond[~far].max() + 0.5
    for size in np.sort(beyond[far]) + 0.5:
        if size > _TAIL_STEP * reach:
            break
        reach = size
    spans = stretches(beyond + 0.5 > reach)
    first, last = spans[:, 0], spans[:, 1] - 1
    after = np.minimum(last + 1, len(beyond) - 1)
    sudden = (age[first] == 0) | (beyond[first - 1] < beyond[first] / 2)
    sudden &= (after == last) | (age[after] == 0) | (beyond[after] < beyond[last] / 2)
    return marking(spans[sudden], len(beyond))


def _uncaused(samples: Samples, suspects: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """The outputs' excursions, (n_y, samples), whose jumps the inputs do not explain."""
    (nu, ny, _), n = samples.signals.sizes, len(samples)
    y, bad = samples.columns[nu : nu + ny], suspects[nu : nu + ny].copy()
    edges = np.diff(bad, prepend=bad[:, :1]).any(axis=0)
    # Where each far sample counts as an ordinary one, a sentinel cannot hide what true spikes answer.
    modest = 1 / (1 + beyond.max(axis=0))
    for weights in (modest, np.where(suspects[:nu].any(axis=0), modest, 1)):
        lags: list[int] = []
        if nu and edges.sum() > BRIEF:  # so many may well follow the inputs, after a dead time
            moves = (np.diff(part, prepend=part[:, :1]) * weights for part in (samples.columns[:nu], y))
            found = np.abs(correlations(*map(standardised, moves))).max(axis=1).argmax(axis=1)
            lags = (found[:, None] + np.arange(-2, 4)).clip(0).ravel().tolist()
        regression = Regression(samples, lags)
        coefficients = regression.fitted(y, weights, np.asarray(edges))
        for j in np.flatnonzero(bad.any(axis=1)):
            spans = stretches(bad[j])
            times = spans.clip(1, n - 1).ravel()
            jumps = (y[j, times] - y[j, times - 1]) * (samples.age[times] > 0) * (times == spans.ravel())
            after, before = (regression.outputs(coefficients, t)[j] for t in (times, times - 1))
            explained, whole = ((jumps * part).reshape(-1, 2).sum(axis=1) for part in (after - before, jumps))
            bad[j] = marking(spans[explained <= _ANSWER * whole], n)
    return bad


def _unanswered(samples: Samples, suspects: np.ndarray, column: int, beyond: np.ndarray) -> np.ndarray:
    """The excursions of an input or a scheduling signal that the outputs are fitted better without.

    Those of about one size are tried together, the farthest first.
    """
    (nu, ny, _), values = samples.signals.sizes, samples.columns[column]
    columns = [bridged(*pair) for pair in zip(samples.columns, suspects, strict=True)]
    y, trusted = np.array(columns[nu : nu + ny]), suspects[nu : nu + ny].sum(axis=0) == 0
    times = np.union1d(thinned(trusted), thinned(suspects[column] & trusted))

    def misfit(doubted: np.ndarray) -> float:
        columns[column] = bridged(values, doubted)
        regression = Regression(_with_columns(samples, columns))
        modelled = regression.outputs(regression.fitted(y, 1.0 * trusted, suspects[column]), times)
        return len(times) * float(
            np.log(np.var(y[:, times] - modelled, axis=1) + 1e-9 * y.var(axis=1) + 1e-300).sum()
        )

    spans, bad = stretches(suspects[column]), np.zeros(len(samples), bool)
    sizes = np.array([beyond[start:stop].max() for start, stop in spans])
    while len(spans):
        tier = sizes > sizes.max() / 10
        doubted = bad | marking(spans[tier], len(samples))
        # What the scheduling does to the dynamics is beyond a regression, so its spikes must prove
        # themselves.
        needs_proof = column >= nu and np.diff(spans[tier]).max() <= BRIEF
        if not len(times) or misfit(bad) - misfit(doubted) < (-_EVIDENCE if needs_proof else _EVIDENCE):
            break
        bad, spans, sizes = doubted, spans[~tier], sizes[~tier]
    return bad


def _with_columns(samples: Samples, columns: list[np.ndarray]) -> Samples:
    return replace(samples, rows=np.column_stack(columns))


def frozen_outputs(samples: Samples) -> list[Label]:
    """Repeats that the noise around them rules out, or during which the plant must have moved."""
    (nu, ny, _), labels = samples.signals.sizes, []
    y = samples.columns[nu : nu + ny]
    suspects = [repeats(values, samples) for values in y]
    for j, spans in enumerate(suspects):
        frozen = amid_noise(y[j], spans) & ~_at_limit(y[j], spans)
        lengths = np.sort(np.diff(stretches(y[j, 1:] == y[j, :-1]))[:, 0]) if len(spans) else spans
        if len(lengths) > BRIEF:  # then holding a value is its habit, and only a far longer hold is not
            frozen &= np.diff(spans)[:, 0] > 4 * lengths[-BRIEF // 2]
        if nu and not frozen.all():
            frozen[~frozen] = _left_behind(samples, y[j], spans)[~frozen]
        labels += Label.of(Why.FROZEN, nu + j, samples, marking(spans[frozen], len(samples)))
    return labels


def repeats(values: np.ndarray, samples: Samples) -> np.ndarray:
    """(start, stop) of the runs of one value that are too long for how often the channel repeats otherwise.

    A channel that keeps coming to rest at one of its ends is at a limit there, and reads true.
    """
    repeated = values[1:] == values[:-1]
    if np.count_nonzero(repeated) < FEWEST_REPEATS - 1:
        return np.empty((0, 2), int)
    repeated &= samples.age[1:] > 0
    if samples.trusted is not None:
        repeated &= samples.trusted[1:]
    spans = stretches(repeated) + np.array([0, 1])
    lengths, moves = np.diff(spans)[:, 0], np.count_nonzero(~repeated)
    usual = np.minimum(lengths - 1, BRIEF * max(len(lengths) / BRIEF, 1) ** 0.5).sum()
    chance = (usual + 1) / (usual + moves + 2)
    spans = spans[(lengths >= FEWEST_REPEATS) & ((lengths - 1) * np.log(chance) < np.log(_CHANCE))]
    at_limit = _at_limit(values, spans)
    return spans[~at_limit] if at_limit.sum() > 1 else spans


def _at_limit(values: np.ndarray, spans: np.ndarray) -> np.ndarray:
    return np.isin(values[spans[:, 0]], (values.min(), values.max()))


def amid_noise(values: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """For each span, whether the noise just before and after it is far too large for so many repeats."""
    if not len(spans) or not np.ptp(values):
        return np.zeros(len(spans), bool)
    (start, stop), steps, last = spans.T, np.abs(np.diff(values)), len(values) - 1
    bends, offsets = np.pad(np.abs(np.diff(values, 2)), 1), np.arange(BRIEF)
    before, after = (
        np.median(bends[t.clip(0, last)], axis=1)
        for t in (start[:, None] - 1 - offsets, stop[:, None] + offsets)
    )
    noise = np.where(stop + BRIEF < last, np.minimum(before, after), before)
    # A noise-free decay ends in steps as small as rounding, and is no sensor's resolution.
    least = max(steps[steps > 0].min(), 1e-6 * steps.max())
    return np.asarray(noise / least > _CHANCE ** (-1 / (stop - start - 1)) + 1)


def _left_behind(samples: Samples, values: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """For each span, whether the model of the others moves away, and the sensor then catches up at once."""
    n, step = len(values), resolution(values)
    others = ~marking(spans, n)
    regression = Regression(samples)
    if others.sum() < 4 * regression.size:
        return np.zeros(len(spans), bool)
    # A little weight lets the suspects settle what the others leave open, such as the initial state.
    modelled = regression.outputs(regression.fitted(values[None], np.where(others, 1, 0.03)), np.arange(n))[0]
    errors = np.abs(values - modelled)
    allowed = 2 * (np.quantile(errors[thinned(others)], 0.99) + step) + values.std() / 10
    return np.array([errors[a:b].max() > allowed < _jump(values, a, b) for a, b in spans])


def _jump(values: np.ndarray, start: int, stop: int) -> float:
    """By which a run ends. One that lasts to the end has not yet shown it."""
    return float(abs(values[stop] - values[start])) if stop < len(values) else np.inf


def outliers(errors: np.ndarray, modelled: np.ndarray, step: float) -> np.ndarray:
    """Marks the bursts in which a free run's errors leave their running median in one jump, and jump back.

    step: the sensor's resolution.
    """
    span, n = 2 * BRIEF + 1, len(errors)
    spikes = np.abs(errors - ndimage.median_filter(errors, span, mode="mirror"))
    noise = np.maximum(ndimage.median_filter(spikes, span, mode="mirror"), max(np.median(spikes), step / 4))
    # A model errs most where it moves most, and that is not the sensor's fault.
    moves = ndimage.maximum_filter1d(np.abs(np.diff(modelled, prepend=modelled[0])), span // 4) + 1e-12
    busiest = moves >= np.quantile(moves, 0.95)
    noise = np.maximum(noise, np.quantile(spikes[busiest] / moves[busiest], 0.9) * moves / 3)
    far = spikes > np.maximum(9 * noise, 0.1 * modelled.std())
    jumps, bad = np.abs(np.diff(errors, prepend=np.inf, append=np.inf)), np.zeros(n, bool)
    for start, stop in stretches(far):
        # What dies away with the plant's dynamics leaves the samples beside it disturbed too.
        beside = np.r_[max(start - 2, 0) : start, stop : min(stop + 2, n)]
        stir = spikes[beside[~far[beside]]].max(initial=0)
        bad[start:stop] = min(jumps[start], jumps[stop]) > max(spikes[start:stop].min() / 2, 6 * stir)
    return bad

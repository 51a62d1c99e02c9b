"""Values at each grid time. `times` rise strictly and are not empty. NaN marks a bad value or a gap."""

import numpy as np

FAST = 0.6  # in steps: a channel whose values lie closer together is averaged
TIE = 1e-3  # in steps: far above the rounding of epoch seconds


def step_means(
    times: np.ndarray, values: np.ndarray, grid: np.ndarray, step: float, max_hold: float
) -> np.ndarray:
    """The mean (..., len(grid)) of the held `values` (..., n) over the step that begins at each grid time.

        mean[k] = integral of v(t) over K / length of K,    K = the known part of [grid[k], grid[k] + step)

    A good value is known until the next one, for at most `max_hold` seconds. A step that is not
    known for more than half its length is NaN. This window makes an input the one that acted during the step.
    On an output too, it keeps the plant's poles and gain, where a window about the grid time adds a state.
    """
    good = np.isfinite(values)
    numbers = np.where(good, values, 0.0)
    ends = np.minimum(np.append(times[1:], np.inf), times + max_hold)
    ends = np.where(good, np.minimum(ends, grid[-1] + step), times)
    first = np.maximum(np.searchsorted(times, grid + TIE * step, "right") - 1, 0)
    last = np.maximum(np.searchsorted(times, grid + (1 - TIE) * step, "left") - 1, first)
    bounds = np.column_stack([np.minimum(first + 1, last), last]).ravel()

    def known_within_step(index: np.ndarray) -> np.ndarray:
        return np.maximum(np.minimum(ends[..., index], grid + step) - np.maximum(times[index], grid), 0.0)

    def between(terms: np.ndarray) -> np.ndarray:
        # Not from a running sum, in which one wild value would round away all that follow it.
        return np.where(last > first + 1, np.add.reduceat(terms, bounds, axis=-1)[..., ::2], 0.0)

    head, tail = known_within_step(first), np.where(last > first, known_within_step(last), 0.0)
    lengths = np.maximum(ends - times, 0.0)
    known = head + between(lengths) + tail
    with np.errstate(invalid="ignore", over="ignore"):
        means = (head * numbers[..., first] + between(lengths * numbers) + tail * numbers[..., last]) / known
        # A value that stands still must not pick up rounding, or it would seem to move.
        changes = np.cumsum(numbers != numbers[..., np.arange(len(times)) - 1], axis=-1)
        means = np.where(changes[..., first] == changes[..., last], numbers[..., first], means)
    return np.where((known > (0.5 + TIE) * step) & np.isfinite(means), means, np.nan)


def interpolated(
    times: np.ndarray, values: np.ndarray, grid: np.ndarray, step: float, max_hold: float
) -> np.ndarray:
    """The value at each grid time, or the line between two good ones at most `max_hold` seconds apart."""
    after = np.searchsorted(times, grid + TIE * step, "right")
    left, right = np.maximum(after - 1, 0), np.minimum(after, len(times) - 1)
    span = times[right] - times[left]
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        line = values[left] + (values[right] - values[left]) * ((grid - times[left]) / span)
    line = np.where((span > 0) & (span <= max_hold + TIE * step), line, np.nan)
    result = np.where(np.abs(grid - times[left]) <= TIE * step, values[left], line)
    return np.where(np.isfinite(result), result, np.nan)

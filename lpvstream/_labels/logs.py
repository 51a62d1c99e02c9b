"""What a log has done to a channel: rounded it, kept only some values, or wrapped it round."""

import numpy as np

_ALIKE = 1.5  # the ratio within which moves count as of one size


def resolution(values: np.ndarray) -> float:
    """The smallest move that the channel commonly makes."""
    moves = np.abs(np.diff(values))
    return float(np.quantile(moves[moves > 0], 0.1, method="lower")) if moves.any() else 0.0


def stored_moves(values: np.ndarray) -> np.ndarray:
    """The sizes of the moves between the values that were stored, where others were held or drawn between."""
    steps = np.diff(values)
    if is_interpolated(values):
        steps = np.diff(values[:-1][np.abs(np.diff(steps, prepend=0)) > np.abs(steps) / 20])
    return np.abs(steps[steps != 0])


def error_variance(values: np.ndarray) -> float:
    """Of the white noise that matches, at low frequencies, the error of rounding or of a dead band.

    Either shows as many moves of about one size. The error lasts until the next move.
    """
    if len(moves := stored_moves(values)) < 8:
        return 0.0
    band = np.median(moves)
    alike = np.mean((moves > band / _ALIKE) & (moves < band * _ALIKE))
    return float(band**2 / 12 * len(values) / len(moves) * (alike > 0.6 or band < 1.01 * moves.min()))


def may_be_compressed(values: np.ndarray) -> bool:
    """Whether a third of the values or more only go on as those before them did."""
    return bool(
        3 * np.count_nonzero(np.abs(np.diff(values, 2)) > np.abs(np.diff(values[1:])) / 20) <= 2 * len(values)
    )


def is_interpolated(values: np.ndarray) -> bool:
    """Whether a channel moves in straight lines, as a historian draws them between the values it kept."""
    steps = np.diff(values)
    sizes, bends = np.abs(steps[1:]), np.abs(np.diff(steps))
    if not sizes.any():
        return False
    least = bends[bends > 1e-12 * np.abs(values).max()].min(initial=np.inf)
    if np.count_nonzero(bends <= max(1e-5 * sizes.max(), 1.01 * least)) < np.count_nonzero(sizes) / 8:
        return False  # too few, whichever steps are the large ones
    exact = np.count_nonzero((bends < 1e-5 * sizes) & (bends < least))
    if exact > max(np.count_nonzero(sizes) / 3, 10 * np.count_nonzero(np.isclose(bends, least, 0.01, 0))):
        return True  # rounding makes two steps equal no more often than it makes them differ by one digit
    moving = sizes >= np.median(sizes[sizes > 0])
    rounding = np.where(sizes[moving] > 3 * least, 1.01 * least, 0)
    return bool(np.mean(bends[moving] <= np.maximum(1e-5 * sizes[moving], rounding)) > 0.6)


def wrap_period(values: np.ndarray) -> float | None:
    """360 or 2 pi, if the channel spans one turn, and jumps by about that."""
    span = np.ptp(values)
    for period in (360.0, 2 * np.pi):
        if 0.9 * period < span < 1.05 * period and np.abs(np.diff(values)).max() > 0.8 * period:
            return period
    return None

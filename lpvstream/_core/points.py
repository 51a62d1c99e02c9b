"""Operating points at which frozen poles and gains are looked at."""

import itertools

import numpy as np

from lpvstream._core.jit import kernel, short_loops
from lpvstream._core.lanes import add_rows, full, if_above, store

_LANES = 16
_SPREAD_POINTS, _DWELL = 24, 20
_MOST_CORNERS = 5  # expressions


def visited_points(p: np.ndarray) -> np.ndarray:
    """psi, (points, 1 + n_p), at a spread of the scheduling p, (samples, n_p), and at its extremes."""
    return _spread_and_extremes(np.ascontiguousarray(p.T))


def dwelling_points(p: np.ndarray) -> np.ndarray:
    """The same for short averages of the scheduling: where it stays long enough for slow poles to act."""
    starts = np.arange(len(p) % _DWELL, len(p), _DWELL)
    return _spread_and_extremes(np.add.reduceat(p.T, starts, axis=1) / _DWELL)


def _spread_and_extremes(p: np.ndarray) -> np.ndarray:
    """Only observed points: the corners of the range include impossible ones, such as high soc and 1/soc."""
    n_p, spread = len(p), np.linspace(0, p.shape[1] - 1, _SPREAD_POINTS if len(p) else 1).astype(int)
    corners = list(itertools.product((-1.0, 1.0), repeat=n_p)) if 1 < n_p <= _MOST_CORNERS else []
    directions = np.array([*np.eye(n_p), *-np.eye(n_p), *corners]).reshape(2 * n_p + len(corners), n_p)
    picks = sorted({*spread.tolist(), *farthest(directions, p).tolist()})
    psi = np.ones((len(picks), 1 + n_p))
    psi[:, 1:] = p.T[picks]
    return psi


def farthest(directions: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each row of `directions`, the first column of `points` that lies furthest along it."""
    if points.shape[1] < _LANES:
        return (directions @ points).argmax(axis=1)
    return _farthest(np.ascontiguousarray(directions), np.ascontiguousarray(points))


@kernel
def _farthest(directions: np.ndarray, points: np.ndarray) -> np.ndarray:
    """NumPy would write every product to memory first."""
    short_loops()
    (size, count), zero = points.shape, full(0.0, _LANES, points)
    places, lanes = np.empty(len(directions), np.int64), np.empty((2, _LANES))
    for k in range(len(directions)):
        best, found = full(-np.inf, _LANES, points), zero
        for first in range(0, count, _LANES):
            start = min(first, count - _LANES)
            along = add_rows(zero, size, directions, k * size, points, start, count)
            found = if_above(along, best, full(start, _LANES, points), found)
            best = if_above(along, best, along, best)
        store(lanes, 0, best)
        store(lanes, _LANES, found)
        reach, places[k] = -np.inf, 0
        for lane in range(_LANES):
            place = int(lanes[1, lane]) + lane
            if lanes[0, lane] > reach or (lanes[0, lane] == reach and place < places[k]):
                reach, places[k] = lanes[0, lane], place
    return places

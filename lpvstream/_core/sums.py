"""The Gauss-Newton sums of a run: sum_t w_t M_t' M_t, with M_t = whitener [dyhat/dtheta, dyhat/dx_0, e_t]."""

import functools
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lpvstream._core.cores import on_all_cores
from lpvstream._core.information import symmetric
from lpvstream._core.run import Trajectory
from lpvstream._core.sensitivities import Sensitivities
from lpvstream._core.system import System

NO_PARAMETERS, NO_EDGES = np.empty((0, 3), np.int64), np.empty(0, np.int64)

_PART_WORK, _MOST_PARTS = 3e7, 4  # operations, which take about a millisecond
_ROUGH_WORK = 1e7  # a smaller pass gains little, and other rounding can tip a search
_FORGETTING_CHUNK = 512
_FORGOTTEN = 1e-12  # with only initial states to find, a segment ends where they no longer matter


class Sums(NamedTuple):
    """Only the lower triangles hold. Each segment has its own x_0, so its rows are kept apart."""

    gram: np.ndarray  # (P + n + 1) square, without the entries of x_0
    own: np.ndarray  # (segments, n, P + n + 1): the rows of x_0
    partial: np.ndarray  # (edges, P + n + 1, P + n + 1): `gram` as it stood before each of some rows


class _Part(NamedTuple):
    """The sums over some rows, where a segment that they enter in its middle starts anew."""

    sums: Sums
    last: np.ndarray  # (n, P + n): S after the last row


def forward_sums(
    system: System, free: np.ndarray, run: Trajectory, bounds: np.ndarray,
    whitener: np.ndarray, weights: np.ndarray, edges: np.ndarray = NO_EDGES, rough: bool = False,
) -> Sums:  # fmt: skip
    """free: (P, 3), indices in theta. whitener: (n_y, n_y), lower triangular. edges: rising row numbers.

    rough: errors of about 1e-7 of the diagonal will do.
    """
    P, samples = len(free) + len(run.further), len(weights)
    work = samples * P * (P * system.n_outputs + 8 * system.order * system.theta.shape[1])
    rough = rough and work > _ROUGH_WORK
    summed = functools.partial(_summed, system, free, run, whitener, np.sqrt(weights), edges, rough)
    work //= 1 + rough
    if work < 2 * _PART_WORK or samples < _MOST_PARTS or len(edges) or run.leaves is not None:
        return summed(bounds.tolist()).sums
    # The parts follow from the size alone, so the result does not depend on the number of cores.
    count, inner = 2 if work < _MOST_PARTS**2 * _PART_WORK else _MOST_PARTS, bounds.tolist()
    cuts = [samples * k // count for k in range(count + 1)]
    parts = on_all_cores(summed, [[a, *(t for t in inner if a < t < b), b] for a, b in pairwise(cuts)])
    return _joined(parts, [cut in inner for cut in cuts[:-1]], P)


def _summed(
    system: System, free: np.ndarray, run: Trajectory, whitener: np.ndarray, roots: np.ndarray,
    edges: np.ndarray, rough: bool, bounds: list[int],
) -> _Part:  # fmt: skip
    P, n = len(free) + len(run.further), system.order
    Q, ends, stop = P + n, [*edges.tolist(), len(roots) + 1], bounds[0]
    longest_delay = 0 if run.leaves is None else int(run.leaves[:, 1].max())
    sensitivities = Sensitivities(system, free, Q + 1 - len(free), longest_delay, rough)
    gram, forgets = sensitivities.new_gram(), not (P or len(edges))
    chunk = _FORGETTING_CHUNK if forgets else len(roots)
    own, partial, passed = np.empty((len(bounds) - 1, n, Q + 1)), np.empty((len(edges), Q + 1, Q + 1)), 0
    identity = np.eye(n, sensitivities.width, P)
    for k, end in enumerate(bounds[1:]):
        sensitivities.restart(identity)
        while stop < end:
            start, stop = stop, min(stop + max(chunk, (stop - bounds[k]) // 2), end, ends[passed])
            sensitivities.add_sums(run, start, stop, whitener, roots, Q, gram)
            if stop == ends[passed]:
                partial[passed], passed = gram[: Q + 1, : Q + 1], passed + 1
            if forgets and np.abs(sensitivities.of_state).max() < _FORGOTTEN:
                stop = end
        own[k], own[k, :, Q] = gram[P:Q, : Q + 1], gram[Q, P:Q]
        gram[P:Q] = gram[Q, P:Q] = 0
    return _Part(Sums(gram[: Q + 1, : Q + 1], own, partial), sensitivities.of_state[:, :Q])


def _joined(parts: list[_Part], starts_segment: list[bool], P: int) -> Sums:
    """A part that goes on with a segment had S = S_0 and not zero, so its M_t gains (dyhat/dx_0) S_0."""
    gram, own = np.sum([part.sums.gram for part in parts], axis=0), list(parts[0].sums.own)
    before = parts[0].last
    for (sums, last), starts in zip(parts[1:], starts_segment[1:], strict=True):
        if not starts:
            S, cross = np.column_stack([before, np.zeros(len(before))]), sums.own[0].copy()
            square, cross[:, P:-1] = symmetric(cross[:, P:-1]), 0
            half = S.T @ (cross + square @ S / 2)
            gained = half + half.T
            own[-1] = own[-1] + gained[P:-1]
            gained[P:-1] = gained[:, P:-1] = 0
            gram += gained
            if len(sums.own) == 1:
                last = last[:, P:] @ before + last * (np.arange(last.shape[1]) < P)
        own.extend(sums.own[0 if starts else 1 :])
        before = last
    return Sums(gram, np.array(own), parts[0].sums.partial)

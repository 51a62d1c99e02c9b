"""A polytope of few faces around every scheduling value of a record, and its vertices.

It is kept as faces, `normals @ p <= bounds`, because a reader can test a point against those, and their
number does not grow with the dimension as that of the vertices does.
"""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from lpvstream._core import Samples
from lpvstream._core.points import farthest
from lpvstream._errors import LpvstreamError

_MOST_CUTS = 24  # faces beside those of the box and of the principal axes
_MOST_DIMENSIONS = 7  # beyond it, faces and vertices are too many to list
_MOST_BOX_DIMENSIONS = 16
_CLEARANCE = 1e-6  # of the spread, between the samples and each face: rounding puts no sample outside


class Region(NamedTuple):
    centre: np.ndarray  # (n_p,), strictly inside
    normals: np.ndarray  # (faces, n_p)
    bounds: np.ndarray  # (faces,)

    @classmethod
    def read(cls, stored: Any, n_p: int) -> "Region | None":
        """None unless `stored` is what `covered_region` gives."""
        try:
            centre, normals, bounds = (np.array(stored[key], float) for key in cls._fields)
        except (KeyError, TypeError, ValueError):
            return None
        if centre.shape != (n_p,) or bounds.ndim != 1 or normals.shape != (len(bounds), n_p):
            return None
        slack = bounds - normals @ centre
        return cls(centre, normals, bounds) if np.isfinite(slack).all() and (slack > 0).all() else None


def covered_region(samples: Samples) -> Mapping[str, np.ndarray] | None:
    """For a model's `quality`, in the user's units. None without scheduling."""
    centre, scale = (samples.signals.split(v)[2] for v in (samples.scaling.centre, samples.scaling.scale))
    return (
        enclosing((samples.p_columns * scale[:, None] + centre[:, None]).T)._asdict() if len(scale) else None
    )


def widened(stored: Mapping[str, Any] | None, p: np.ndarray) -> Mapping[str, Any] | None:
    """What `covered_region` gave, with its faces moved out to take in the points p, (n_p, samples)."""
    if stored is None:
        return None
    normals = np.array(stored["normals"])
    reach = np.sum(normals * p.T[farthest(normals, p)], axis=1) + _CLEARANCE
    return {**stored, "bounds": np.maximum(stored["bounds"], reach)}


def enclosing(p: np.ndarray) -> Region:
    """Around the points p, (samples, n_p): their box, cut by their principal axes and their hull's faces."""
    p = np.ascontiguousarray(p.T)
    centre, width = p.mean(axis=1), np.ptp(p, axis=1)
    size = np.maximum(width, 1e-6 * np.abs(centre))
    size[size == 0] = 1
    z = (p - centre[:, None]) / size[:, None]
    normals = np.vstack([np.eye(len(z)), -np.eye(len(z))])
    if len(z) > 1:
        variances, axes = np.linalg.eigh(z @ z.T / z.shape[1])
        # Expressions of one signal lie near a curve. Only whitened does its thin side get faces of its own.
        wide = variances > _CLEARANCE**2
        whiten = (axes[:, wide] / np.sqrt(variances[wide])).T
        normals = np.vstack([normals, axes.T, -axes.T, _hull_normals(whiten @ z) @ whiten])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    reach = np.sum(normals * z.T[farthest(normals, z)], axis=1)
    normals /= size
    return Region(centre, normals, normals @ centre + reach + _CLEARANCE)


def _hull_normals(z: np.ndarray) -> np.ndarray:
    """Of the largest faces of the hull of a few extreme points among the white z, (dimensions, samples)."""
    d = len(z)
    if not 1 < d <= _MOST_DIMENSIONS:
        return np.empty((0, d))
    angles = 2 * np.pi * np.arange(_MOST_CUTS) / _MOST_CUTS
    directions = (
        np.column_stack([np.cos(angles), np.sin(angles)])
        if d == 2
        else np.random.default_rng(0).standard_normal((_MOST_CUTS, d))
    )
    extremes = z.T[sorted(set(farthest(directions, z).tolist()))]
    try:
        hull = ConvexHull(extremes)
    except QhullError:  # too few of them, or flat
        return np.empty((0, d))
    corners = extremes[hull.simplices]
    areas = np.abs(np.linalg.det(corners)) / np.maximum(np.abs(hull.equations[:, -1]), 1e-300)
    return hull.equations[np.argsort(-areas, kind="stable")[:_MOST_CUTS], :-1]


def vertices(region: Region | None, ranges: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """Points, (count, n_p), whose hull holds the region as far as the `needed` expressions go.

    ranges: (n_p, 2), the box, which stands in where the region is unknown or has too many dimensions.
    """
    if region and len(needed) > 1:
        kept = np.arange(len(ranges)) if len(ranges) <= _MOST_DIMENSIONS else needed
        if len(kept) <= _MOST_DIMENSIONS and (corners := _corners(region, ranges, kept)) is not None:
            return corners
    if len(needed) > _MOST_BOX_DIMENSIONS:
        raise LpvstreamError(
            f"A depends on {len(needed)} expressions, and a certificate takes at most {_MOST_BOX_DIMENSIONS}."
        )
    corners = np.tile(ranges.mean(axis=1), (2 ** len(needed), 1))
    corners[:, needed] = list(itertools.product(*ranges[needed]))
    return corners


def _corners(region: Region, ranges: np.ndarray, kept: np.ndarray) -> np.ndarray | None:
    """The region's vertices are the faces of its polar, the hull of the points normal / slack."""
    centre, normals, bounds = region
    # An expression that is left out takes, for each face, the end of its range that leaves the most room.
    room = -(normals[:, :, None] * (ranges - centre[:, None])).min(axis=2)
    slack = bounds - normals @ centre + np.delete(room, kept, axis=1).clip(0).sum(axis=1)
    polar = normals[:, kept] / slack[:, None]
    units = np.abs(polar).max(axis=0, initial=1e-300)
    even, spread, turn = np.linalg.svd(polar / units, full_matrices=False)
    if len(even) <= len(kept) or not spread[-1] > 1e-12 * spread[0]:
        return None
    try:
        faces = np.unique(ConvexHull(even).equations, axis=0)
    except QhullError:
        return None
    if not (faces[:, -1] < 0).all():  # the region is open on one side
        return None
    corners = np.tile(centre, (len(faces), 1))
    corners[:, kept] += (faces[:, :-1] / -faces[:, -1:] / spread) @ turn / units
    return corners

"""Information and covariance matrices, whose entries differ in size by many orders of magnitude."""

import functools

import numpy as np
from scipy import linalg

_BAND = 64  # rows


def equilibrated(information: np.ndarray, floor: float = 1e-9) -> tuple[np.ndarray, np.ndarray]:
    """S H S with a diagonal of about one, and the diagonal of S. `floor` is a share of H's mean diagonal."""
    diagonal = information.diagonal().clip(0)
    scale = 1 / np.sqrt(diagonal + floor * diagonal.mean() + 1e-300)
    return information * scale * scale[:, None], scale


def inverse(information: np.ndarray) -> np.ndarray:
    """By Cholesky's factors, in a third of the time, unless rounding has left the matrix indefinite."""
    factor, failed = linalg.lapack.dpotrf(information.T, clean=False)
    return (
        np.linalg.inv(information)
        if failed
        else symmetric(linalg.lapack.dpotri(factor, overwrite_c=True)[0].T)
    )


def symmetric(lower: np.ndarray) -> np.ndarray:
    """The matrices that have these lower triangles."""
    if lower.shape[-1] <= 2 * _BAND:
        return np.where(_lower_triangle(lower.shape[-1]), lower, lower.mT)
    return mirrored(lower.copy())


def mirrored(lower: np.ndarray) -> np.ndarray:
    """`symmetric` in place. In bands, since a large transpose would leave the cache."""
    for first in range(0, lower.shape[-1], _BAND):
        band = slice(first, first + _BAND)
        lower[..., :first, band] = lower[..., band, :first].mT
        lower[..., band, band] = symmetric(lower[..., band, band])
    return lower


@functools.lru_cache(16)
def _lower_triangle(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)


def mean_and_covariance(*parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the columns of all `parts`, each (samples, any)."""
    rows = np.empty((sum(part.shape[1] for part in parts), len(parts[0])))
    np.concatenate([part.T for part in parts], out=rows)  # NumPy is slow along a short last axis
    mean = rows.mean(axis=1)
    rows -= mean[:, None]
    return mean, rows @ rows.T / rows.shape[1]

"""The state at the start of each segment, from a few measured samples.

A short stretch shows some directions of the state hardly at all, and least squares would fill those with
noise. So the state has a prior, x_0 ~ N(m, lambda P), with P the spread of the state in the model's own
record. The mean m is that record's mean state, or the state of rest at the first inputs, and both it and
lambda are chosen by the evidence of the samples:

    log evidence = 2 m'g - m'H m + sum_k (lambda r_k^2 / (1 + lambda s_k) - log(1 + lambda s_k)),

where the prediction errors give the normal equations H x_0 = g, s_k are the eigenvalues of H in the
units of P, and r is g - H m along their eigenvectors.
"""

import numpy as np

from lpvstream._core import Samples, System
from lpvstream._core.problem import whitener_of
from lpvstream._core.run import run

_WIDTHS = 10.0 ** np.arange(-4, 13, 2)  # lambda


def starting_states(
    system: System, samples: Samples, noise: np.ndarray, spread: tuple[np.ndarray, np.ndarray] | None
) -> np.ndarray:
    """(segments, n). noise: the covariance of e. spread: the state's mean and covariance, if known."""
    n, starts = system.order, samples.bounds[:-1]
    with np.errstate(all="ignore"):
        from_zero = run(system, samples)
        units = np.broadcast_to(np.eye(n)[:, None], (n, len(starts), n))
        responses = np.stack([run(system, samples, initial=x) - from_zero for x in units], axis=-1)
        both = np.concatenate([responses, (samples.y - from_zero)[..., None]], axis=-1)
        if samples.trusted is not None:
            both[~samples.trusted] = 0
        sizes = np.sqrt(noise.diagonal() + 1e-20 * np.mean(samples.y**2, axis=0) + 1e-200)
        correlation = noise / sizes / sizes[:, None] + 1e-6 * np.eye(len(sizes))
        both = whitener_of(correlation) @ (both / sizes[:, None])
        grams = np.add.reduceat(both.transpose(0, 2, 1) @ both, starts)
        grams[~np.isfinite(grams).all(axis=(1, 2))] = 0
        if spread is None:  # as good as flat
            seen = grams.diagonal(axis1=1, axis2=2)[:, :n]
            centre = np.zeros(n)
            root = 100 * np.eye(n) / np.sqrt(seen + 1e-30 * seen.max(axis=1, keepdims=True) + 1e-200)[:, None]
        else:
            centre, scale = spread[0], np.sqrt(spread[1].diagonal().clip(0)) + 1e-200
            values, vectors = np.linalg.eigh(spread[1] / scale / scale[:, None])
            root = (scale[:, None] * vectors * np.sqrt(values.clip(1e-8)))[None]

        H, g = grams[:, :n, :n], grams[:, :n, n]
        s, axes = np.linalg.eigh(root.transpose(0, 2, 1) @ H @ root)
        s, axes = s.clip(1e-15 * s[:, -1:] + 1e-300), root @ axes
        # Where the model fits these samples worse than its own record, they say that much less.
        left = grams[:, n, n] - np.sum(np.einsum("sij,si->sj", axes, g) ** 2 / s, axis=1)
        misfit = np.maximum(left / np.maximum(np.diff(samples.bounds) * len(sizes) - n, 1), 1)[:, None]
        H, g, s = H / misfit[:, None], g / misfit, s / misfit

        best, states = np.full(len(starts), -np.inf), np.zeros((len(starts), n))
        for mean in (np.broadcast_to(centre, g.shape), _at_rest(system, samples)):
            pull = g - np.einsum("sij,sj->si", H, mean)
            r, base = np.einsum("sij,si->sj", axes, pull), np.sum(mean * (g + pull), axis=1)
            for width in _WIDTHS:
                step = width * r / (1 + width * s)
                evidence = base + np.sum(step * r - np.log1p(width * s), axis=1)
                better = evidence > best
                best[better] = evidence[better]
                states[better] = (mean + np.einsum("sij,sj->si", axes, step))[better]
    return states


def _at_rest(system: System, samples: Samples) -> np.ndarray:
    """The steady state at each segment's first inputs and scheduling, (segments, n)."""
    n, first = system.order, samples.bounds[:-1]
    frozen = system.theta[0, :n] + np.tensordot(samples.p[first], system.theta[1:, :n], 1)
    drive = np.einsum("sij,sj->si", frozen[:, :, n : n + system.n_inputs], samples.u[first])
    drive += frozen[:, :, n + system.n_inputs]
    return np.einsum("sij,sj->si", np.linalg.pinv(np.eye(n) - frozen[:, :, :n], rcond=1e-12), drive)

"""Each long block of a record held out in turn, to first order, so that one pass serves all blocks.

Without block b the optimum moves by d_b = -(H - H_b)^-1 g_b, where H_b and g_b are that block's share of
the normal equations. Its sum of squares then grows by d_b' H_b d_b - 2 g_b' d_b.
"""

import weakref

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core.information import equilibrated

_DAMPING = 1e-6  # of the equilibrated information, as in refinement: a change of state basis has none

_known: weakref.WeakKeyDictionary[Fit, np.ndarray] = weakref.WeakKeyDictionary()


def block_sums(fit: Fit, blocks: int) -> list[np.ndarray]:
    """[J, e]' [J, e] for each block, (P + 1, P + 1)."""
    free = np.argwhere(fit.structure.mask(fit.system))
    ends = np.linspace(0, len(fit.errors), min(blocks, len(fit.errors)) + 1)[1:].astype(np.int64)
    return fit.problem.blockwise(fit.run, fit.covariance, free, ends)


def block_optimism(fit: Fit, blocks: int) -> np.ndarray:
    """By how much each block's log mean square in free run is lower for having been fitted, (blocks,).

    It is summed over the outputs. A predictor was not fitted to its free run, and has none.
    """
    if fit.problem.measured:
        return np.zeros(min(blocks, len(fit.errors)))
    if fit not in _known:
        _known[fit] = _optimism(fit, blocks)
    return _known[fit]


def _optimism(fit: Fit, blocks: int) -> np.ndarray:
    sums, n_outputs = np.array(block_sums(fit, blocks)), fit.system.n_outputs
    if not np.abs(sums).max() < 1e200:
        return np.full(len(sums), 1e3)
    H, g, squares = sums[:, :-1, :-1], sums[:, :-1, -1], sums[:, -1, -1]
    limit = fit.limit_slopes(np.argwhere(fit.structure.mask(fit.system)))
    total, scale = equilibrated(H.sum(axis=0) + fit.problem.count * limit.T @ limit)
    H, g = H * scale * scale[:, None], g * scale
    steps = np.linalg.solve(total - H + _DAMPING * np.eye(len(total)), g[..., None])[..., 0]
    growth = 2 * np.sum(g * steps, axis=1) + np.einsum("bi,bij,bj->b", steps, H, steps)
    return n_outputs * np.log1p(growth.clip(0) / (squares + 1e-100))

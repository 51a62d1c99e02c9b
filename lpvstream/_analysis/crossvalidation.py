"""What a free run's errors on each long block of a record would be, had that block not been fitted.

With the block's shares g_b and H_b of the normal equations, leaving it out moves the optimum by about
d_b = -(H - H_b)^-1 g_b, and its sum of squares grows by d_b' H_b d_b - 2 g_b' d_b. So one pass serves all
blocks.

Blocks of one record say little of a function of its own inputs or outputs, which the next record takes
further. So such a model also pays for the variance of its free run on stronger inputs.
"""

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._analysis.stress import stronger
from lpvstream._core.information import equilibrated
from lpvstream._core.problem import Problem

_LEFT_OUT = 0.8  # of a block: where it alone settles a parameter, the whole step would not be linear
_DAMPING = 1e-6  # of the equilibrated information, as in refinement: a change of state basis has none


def block_sums(fit: Fit, blocks: int) -> list[np.ndarray]:
    """[J, e]' [J, e] for each block, (P + 1, P + 1)."""
    free = np.argwhere(fit.structure.mask(fit.system))
    ends = np.linspace(0, len(fit.errors), min(blocks, len(fit.errors)) + 1)[1:].astype(np.int64)
    return fit.problem.blockwise(fit.run, fit.covariance, free, ends)


def held_out_loss(fit: Fit, blocks: int) -> float:
    """The log mean square of the free run, summed over the outputs, had each block been held out.

    It is the mean of that over all samples, which refinement lowers, and over the blocks, where no single
    excursion decides. A predictor was not fitted to its free run, so nothing is added to its errors.
    """
    errors, weights = fit.free_run_errors, fit.problem.weights
    starts = np.linspace(0, len(errors), min(blocks, len(errors)), endpoint=False).astype(int)
    sizes = np.add.reduceat(weights, starts)
    squares = np.add.reduceat(errors**2 * weights[:, None], starts) + 1e-12 * sizes[:, None] + 1e-300
    if not fit.problem.measured:
        squares *= _growth(fit, blocks)[:, None]
    by_block = sizes @ np.log(squares / (sizes[:, None] + 1e-300)).sum(axis=1) / sizes.sum()
    return float(by_block + np.log(squares.sum(axis=0) / sizes.sum()).sum()) / 2


def _growth(fit: Fit, blocks: int) -> np.ndarray:
    """The factor by which each block's sum of squares grows."""
    sums = np.array(block_sums(fit, blocks))
    if not np.abs(sums).max() < 1e200:
        return np.full(len(sums), 1e100)
    g, squares = sums[:, :-1, -1], sums[:, -1, -1]
    limit = fit.limit_slopes(np.argwhere(fit.structure.mask(fit.system)))
    total, scale = equilibrated(sums[:, :-1, :-1].sum(axis=0) + fit.problem.count * limit.T @ limit)
    g = (g - np.outer(squares, g.sum(axis=0)) / (squares.sum() + 1e-100)) * scale  # as at the optimum
    H = sums[:, :-1, :-1] * scale * scale[:, None]
    total += _DAMPING * np.eye(len(total))
    steps = np.linalg.solve(total - _LEFT_OUT * H, g[..., None])[..., 0]
    growth = 2 * np.sum(g * steps, axis=1) + np.einsum("bi,bij,bj->b", steps, H, steps)
    return (1 + np.asarray(growth / (squares + 1e-100)).clip(0)) * (1 + _variance_beyond(fit, total, scale))


def _variance_beyond(fit: Fit, information: np.ndarray, scale: np.ndarray) -> float:
    """tr(H^-1 H_new) / (N n_y): the free run's variance on a stronger record, as a share of the errors'."""
    if not fit.problem.samples.signals.reads_own_channels:
        return 0.0
    samples, free = stronger(fit.problem.samples), np.argwhere(fit.structure.mask(fit.system))
    problem = Problem(samples, "simulation", samples.weights)
    other = problem.run(fit.system, fit.run.initial[:1])
    (sums,) = problem.blockwise(other, fit.covariance, free, samples.bounds[1:])
    if not np.abs(sums).max() < 1e200:
        return 1e100
    leverage = np.trace(np.linalg.solve(information, sums[:-1, :-1] * scale * scale[:, None]))
    return max(float(leverage), 0) / other.errors.size

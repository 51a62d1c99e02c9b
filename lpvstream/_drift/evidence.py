"""What each block says of every change at once, and the test of all parameters on runs of blocks.

Let w be the whitened residuals and J their sensitivities to the reference's parameters, in coordinates in
which the healthy record has J'J = 1. Over a run, z = J'w has the covariance I + I I on a healthy plant,
where I = J'J, and the second term is the reference's own error. The statistic is z' (I + I I)^-1 z.
Neither the state basis, the units nor the operating point enters.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lpvstream._core.run import Trajectory
from lpvstream._core.sensitivities import Sensitivities
from lpvstream._drift.faults import watched_parameters
from lpvstream._drift.profile import Profile
from lpvstream._drift.scanner import Scan
from lpvstream._labels.screening import LONGEST_SPIKE
from lpvstream._labels.verdicts import Verdict

RUNS = (1, 4, 16)  # blocks

_NO_INFORMATION = 1e-7  # of the healthy record's


class Sums(NamedTuple):
    """Over some samples. The columns of X are the faults of `innovate`, then any coordinates, then w."""

    gram: np.ndarray  # X'X
    plain: np.ndarray  # of the faults and w alone, before w is centred and a loud block weighs less
    scatter: np.ndarray  # (n_y, n_y): of w
    samples: int


class BlockSums(NamedTuple):
    sums: Sums
    first_time: float
    end: int  # the count of samples at its end


def added(blocks: Iterable[BlockSums]) -> Sums:
    return Sums(*map(sum, zip(*(block.sums for block in blocks), strict=True)))  # type: ignore[arg-type]


class BlockSummer:
    """Follows the sensitivities along the states that the Scanner has found."""

    def __init__(self, profile: Profile) -> None:
        self._profile, self._faults = profile, len(profile.bias)
        free = np.argwhere(watched_parameters(profile.system))[: len(profile.mixing)]
        self._sensitivities = Sensitivities(profile.system, free, 1)

    def sums(self, scan: Scan) -> Sums:
        """Every block must come through here. A loud one weighs less, lest noise be taken for dynamics."""
        profile, faults, n = self._profile, self._faults, self._profile.system.order
        ran = np.isfinite(scan.path[:, 0])
        states, errors = scan.path[:, :n][ran], scan.path[:, n:][ran]
        along = self._sensitivities.along(Trajectory(scan.rows[ran], states, errors, True), 0, len(states))
        # Outliers are spikes while they are few. Under a large fault, leaving them out would shrink it.
        outliers = (scan.streaks > 0) & (scan.streaks <= LONGEST_SPIKE)
        usable = ran & (scan.verdicts <= Verdict.IDLE) & ~(outliers & (outliers.sum() <= LONGEST_SPIKE))
        if not np.abs(along[-1:]).sum() < 1e100:
            self._sensitivities.restart()
            usable[:] = False
        # With the outputs along the first axis, each weighting is one product.
        (parameters, width), ny, count = profile.mixing.shape, len(profile.covariance), int(usable.sum())
        series, along = (
            scan.series[usable].transpose(1, 0, 2),
            along.transpose(1, 0, 2)[:, usable[ran], :parameters],
        )
        mixed = along.reshape(ny * count, parameters) @ profile.mixing
        X = (profile.whitening @ mixed.reshape(ny, -1)).reshape(ny, count, width)
        X[:, :, :faults] += series[:, :, :faults]
        plain = np.concatenate([X[:, :, :faults], series[:, :, faults:]], axis=2).reshape(-1, faults + 1)
        w = X[:, :, -1] = X[:, :, -1] + series[:, :, faults]
        variances, axes, _ = lapack.dsyev((scatter := w @ w.T) / max(count, 1))
        X = ((axes / np.sqrt(np.maximum(variances, 1))).T @ X.reshape(ny, -1)).reshape(-1, width)
        return Sums(X.T @ X, plain.T @ plain, scatter, count)


def all_parameters(gram: np.ndarray, faults: int) -> float:
    """The statistic, per degree of freedom."""
    information, score = gram[faults:-1, faults:-1], gram[faults:-1, -1]
    if not len(score):
        return 0.0
    covariance = information + information @ information
    covariance.flat[:: len(score) + 1] += _NO_INFORMATION * (1 + covariance.trace())
    _, solution, failed = lapack.dposv(covariance, score)
    return 0.0 if failed else float(score @ solution) / len(score)


def on_runs(blocks: Sequence[BlockSums], faults: int, own_share: float = 0.0) -> np.ndarray:
    """`all_parameters` on the newest RUNS of blocks, or on as many as there are.

    own_share: of the healthy record that one sample is, if these are of it. On a share s of that record a
    score has 1 - s times its variance, where new samples give 1 + s.
    """
    statistics, taken = np.zeros(len(RUNS)), 0
    gram, count = 0 * blocks[-1].sums.gram if blocks else np.empty(0), 0
    for i, length in enumerate(RUNS if blocks else ()):
        for block in blocks[-length : len(blocks) - taken]:
            gram += block.sums.gram
            count, taken = count + block.sums.samples, taken + 1
        if (share := own_share * count) <= 0.5:
            statistics[i] = all_parameters(gram, faults) * (1 + share) / (1 - share)
    return statistics

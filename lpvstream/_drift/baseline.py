"""What the reference's window says about the healthy plant."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lpvstream._core import Scaling
from lpvstream._core.lazy import cached_property
from lpvstream._drift.stored import pack, unpack

NOISE_FLOOR = 1e-8  # of an output's variance, so that noise-free data does not make rounding a fault
NOISE_WANDER = 0.03  # of a healthy plant's log noise variance


@dataclass(frozen=True, eq=False)
class Baseline:
    """Everything is in the standard units of (centre, scale).

    A change of the plant is a vector of k + n_y coordinates: k combinations of the P tested parameters,
    and the log of each output's noise variance. They are scaled so that the reference's own error, which
    includes a tolerance for wander, has unit covariance.
    """

    block: int  # samples per test
    centre: np.ndarray
    scale: np.ndarray
    theta: np.ndarray  # the predictor, as in System
    basis: np.ndarray  # (P, k)
    shift: np.ndarray  # (k,): the reference's distance from the best predictor of its own window
    faults: np.ndarray  # (faults, k): the named faults, per unit of size
    colour: np.ndarray  # (k, *): spans the changes of K
    covariance: np.ndarray  # (n_y, n_y), of the residuals
    noise_level: np.ndarray  # (n_y,): a healthy block's mean log variance
    samples: int
    settle: int  # samples until the predictor has forgotten a wrong state
    activity: np.ndarray  # each input's and output's usual standard deviation within a block
    patience: int  # the most blocks in a row with still inputs

    @property
    def k(self) -> int:
        return self.basis.shape[1]

    @cached_property
    def noise_unit(self) -> float:
        """The change of log variance that one unit of a noise coordinate stands for."""
        return float(np.sqrt(2 / self.samples + NOISE_WANDER**2))

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(self.centre, self.scale)

    @cached_property
    def colouring(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

    @cached_property
    def whitening(self) -> np.ndarray:
        return np.ascontiguousarray(np.tril(np.linalg.inv(self.colouring)))

    @cached_property
    def distinct_faults(self) -> np.ndarray:
        """The offsets and the gains about the mean. The other gains are combinations of these."""
        return self.faults[: 2 * len(self.faults) // 3]

    @cached_property
    def single_tests(self) -> np.ndarray:
        """The directions that have a test of their own, (distinct faults + n_y, k + n_y)."""
        m, ny = len(self.distinct_faults), len(self.covariance)
        directions = np.zeros((m + ny, self.k + ny))
        directions[:m, : self.k] = self.distinct_faults
        directions[m:, self.k :] = np.eye(ny)
        return directions

    def to_dict(self) -> dict[str, Any]:
        return pack({field.name: getattr(self, field.name) for field in fields(self)})

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Baseline":
        return cls(**unpack(stored))

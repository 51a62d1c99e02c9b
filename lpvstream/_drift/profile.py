"""What the healthy plant looks like from one sample to the next."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import chdtri

from lpvstream._core import Scaling, System
from lpvstream._core.lazy import cached_property
from lpvstream._core.problem import whitener_of
from lpvstream._drift.stored import pack, unpack
from lpvstream._labels.screening import LONGEST_SPIKE

NOISE_FLOOR = 1e-8  # of an output's variance, so that noise-free data does not make rounding a fault

_DRIVEN = 20.0  # standard deviations of the noise, from end to end
_RINGS = 2.0  # times the noise variance
_LONGEST_RINGING = 50  # samples to look for it in
_OUTLIER_RISK = 1e-7  # per sample, in Gaussian noise


@dataclass(frozen=True, eq=False)
class Profile:
    """Everything is in the standard units of (centre, scale). The faults are as in `innovate`."""

    samples: int  # that it was learned from; 0 for one that rests on the model's word
    centre: np.ndarray
    scale: np.ndarray
    theta: np.ndarray  # the predictor, as in System
    settle: int
    covariance: np.ndarray  # (n_y, n_y), of the residuals, with what the tolerated wander adds
    bias: np.ndarray  # (faults,): the sizes that the healthy plant shows
    units: np.ndarray  # (faults,): the sizes that move the residuals by one standard deviation
    floored: np.ndarray  # (n_y,): 1 where that wander is much of the covariance
    mixing: np.ndarray  # from the watched parameters' sensitivities to what they add to each column of Sums
    colour: np.ndarray  # (coordinates, any): spans the changes of K
    envelope: np.ndarray  # (FEATURES,): beyond it the inputs are novel
    effects: np.ndarray  # (n_y,): the inputs' largest effect on each whitened prediction
    input_covariance: np.ndarray
    input_predictor: np.ndarray  # (n_u, LAGS): each whitened input's autoregression
    pulses: np.ndarray  # (n_u + n_y + n_p,): a deeper pulse is a spike
    repeats: np.ndarray  # (n_u + n_y,): the most times that a reading was repeated
    frozen: float  # the same, for all readings at once
    rest: float  # the longest rest of the inputs
    quiet: float  # a block whose inputs swing less is unlike any of the healthy plant
    noisy: np.ndarray  # (n_y,): 1 where the noise is larger than the sensor's resolution
    output_range: np.ndarray  # (2, n_y)
    usual_scheduling: np.ndarray  # (2, n_p), in the user's units: its range, less where it seldom went

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(self.centre, self.scale)

    @cached_property
    def system(self) -> System:
        return System(self.theta, self.theta.shape[1] - len(self.covariance))

    @cached_property
    def colouring(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

    @cached_property
    def whitening(self) -> np.ndarray:
        return np.ascontiguousarray(np.tril(np.linalg.inv(self.colouring)))

    @cached_property
    def partial(self) -> np.ndarray:
        """From the whitened residuals to each output's own, given the others, with unit variance."""
        return np.ascontiguousarray((self.whitening / np.linalg.norm(self.whitening, axis=0)).T)

    @cached_property
    def driven(self) -> np.ndarray:
        """(n_y,): whether the output moves so far beyond its noise that a bend in the plant would show."""
        return np.ptp(self.output_range, axis=0) > _DRIVEN * np.sqrt(self.covariance.diagonal())

    @cached_property
    def gate(self) -> float:
        """The energy of a whitened residual that makes it an outlier."""
        return float(chdtri(len(self.covariance), _OUTLIER_RISK))

    @cached_property
    def blind_whitening(self) -> np.ndarray:
        """(LONGEST_SPIKE + 1, n_y, n_y): for predictions without the last 0, 1, ... outputs."""
        A, C, K = (self.system[part][0] for part in "ACK")
        responses = [C @ np.linalg.matrix_power(A, k) @ K @ self.colouring for k in range(LONGEST_SPIKE)]
        covariances = np.cumsum([self.covariance, *(response @ response.T for response in responses)], axis=0)
        return np.ascontiguousarray(whitener_of(covariances))

    @cached_property
    def ringing(self) -> int:
        """The samples to wait after a lost correction: 0, unless it outweighs the noise."""
        A, C, K = (self.system[part][0] for part in "ACK")
        error = K @ self.colouring
        for _ in range(_LONGEST_RINGING):
            if np.sum((self.whitening @ C @ error) ** 2) > _RINGS * len(C):
                return self.settle
            error = (A - K @ C) @ error
        return 0

    def to_dict(self) -> dict[str, Any]:
        return pack({field.name: getattr(self, field.name) for field in fields(self)})

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Profile":
        return cls(**unpack(stored))

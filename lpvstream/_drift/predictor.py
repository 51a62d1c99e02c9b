"""The one-step predictor that stands for the reference in the drift test."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpvstream._core import Samples, System
from lpvstream._core.kalman import kalman_gain
from lpvstream._core.problem import whitener_of
from lpvstream._core.run import run
from lpvstream._drift.profile import NOISE_FLOOR
from lpvstream._errors import DataError

_SETTLED = 0.1  # in standard deviations of the noise
_RESTARTS = 8
_FROZEN_POINTS = 16
_PROCESS_NOISE = (1e-4, 1e-2, 1.0, 1e2)  # relative to the residuals' variance


class Observer(NamedTuple):
    system: System
    covariance: np.ndarray  # of its residuals, roughly
    settle: int  # samples until it has forgotten a wrong state


def prepare(system: System, samples: Samples, covariance: np.ndarray, block: int) -> Observer:
    """`system` with a standardised state.

    A model that was refined for simulation may predict with next to no feedback, and would carry the error
    of each gap for thousands of samples. It gets a Kalman gain instead, if one predicts better.
    """
    own = _standardised(system, samples)
    candidates = [Observer(own, covariance, _settling(own, samples, covariance))]
    if candidates[0].settle <= block // 2:
        return candidates[0]
    for level in _PROCESS_NOISE:
        with suppress(ValueError, np.linalg.LinAlgError):
            other = _standardised(_with_kalman_gain(own, samples, covariance, level), samples)
            scatter = _scatter(other, samples)
            candidates.append(Observer(other, scatter, _settling(other, samples, scatter)))
    settling = [candidate for candidate in candidates if candidate.settle < len(samples) // _RESTARTS]
    if not settling:
        raise DataError("the model's predictor does not forget its initial state within the window.")
    return min(settling, key=lambda c: np.log(_scatter(c.system, samples).diagonal()).sum())


def _with_kalman_gain(system: System, samples: Samples, covariance: np.ndarray, level: float) -> System:
    """K(p) fitted to the steady gains at scheduling values from all over the window."""
    p = samples.p[np.linspace(0, len(samples) - 1, _FROZEN_POINTS).astype(int)]
    psi, gains = np.column_stack([np.ones(len(p)), p]), []
    for A, C in zip(np.tensordot(psi, system["A"], 1), np.tensordot(psi, system["C"], 1), strict=True):
        gains.append(kalman_gain(A, C, level * covariance.trace() * np.eye(system.order), covariance).ravel())
    new = system.copy()
    new["K"][:] = np.linalg.lstsq(psi, np.array(gains))[0].reshape(new["K"].shape)
    return new


def _scatter(system: System, samples: Samples) -> np.ndarray:
    errors = (samples.y - run(system, samples))[len(samples) // _RESTARTS :]
    return errors.T @ errors / len(errors) + NOISE_FLOOR * np.eye(system.n_outputs)


def _standardised(system: System, samples: Samples) -> System:
    """With a state of zero mean and unit variance."""
    states = np.empty((len(samples), system.order))
    predicted = run(system, samples)
    responses = np.stack(
        [(run(system, samples, initial=x[None]) - predicted).ravel() for x in np.eye(system.order)]
    )
    if not (np.abs(responses) < 1e100).all():
        raise np.linalg.LinAlgError
    initial = np.linalg.lstsq(responses.T, (samples.y - predicted).ravel(), rcond=1e-6)[0]
    run(system, samples, initial=initial[None], states=states)
    states = states[len(states) // 100 :]  # the start may hold what no output has shown
    mean, spread = states.mean(axis=0), states.std(axis=0)
    spread = np.where(spread > 1e-12 * np.abs(mean), spread, 1.0)
    T = np.diag(1 / spread)  # any other would fill in the zeros that keep paths apart
    return system.transformed(T, -T @ mean)


def _settling(system: System, samples: Samples, covariance: np.ndarray) -> int:
    """How long the predictor takes to forget that it was started from the mean state."""
    length = len(samples) // _RESTARTS
    restarted = replace(samples, bounds=np.append(length * np.arange(_RESTARTS), len(samples)))
    errors = (run(system, restarted) - run(system, samples))[length : _RESTARTS * length]
    white = errors @ whitener_of(covariance).T
    unsettled = np.sqrt(np.mean(white.reshape(_RESTARTS - 1, length, -1) ** 2, axis=(0, 2))) > _SETTLED
    return 1 + int(np.flatnonzero(unsettled).max(initial=0))

"""Where the reference is trusted: a range of the scheduling, and an envelope of the inputs' features."""

from typing import Any

import numpy as np

from lpvstream._drift.scanner import Scan
from lpvstream._labels.screening import ENVELOPE_MARGIN, LEVEL, SLOW
from lpvstream._labels.verdicts import Verdict
from lpvstream._model import Model

_MARGIN = 0.05  # of the range's width, on either side, and the share of a block that may lie beyond
_LEAST_SLOW = 1 / 8  # of the level: white inputs have next to no slow part


class TrustedRegion:
    """Outside, a misfit says nothing about the plant: the model was never fitted there. So those samples
    are only tried, and the region grows to where enough blocks of them in a row have passed."""

    def __init__(self, model: Model, envelope: np.ndarray) -> None:
        self.envelope = envelope
        self.scheduling = _fitted_range(model, 1e-3)  # (2, n_p): low and high, in the user's units
        self._proofs: list[list[float]] = []  # of each such block: the largest features, -p and p

    def narrow(self, scheduling: np.ndarray) -> None:
        """For a schedule that is only nearly right. It is furthest off where the plant seldom goes."""
        self.scheduling = np.clip(scheduling, *self.scheduling)

    def try_out(self, scan: Scan, scheduling: np.ndarray, misfit: bool, blocks: int) -> bool:
        """Returns whether it has grown. blocks: how many must pass."""
        tried = (scan.verdicts == Verdict.NOVEL) | (scan.verdicts == Verdict.OUT_OF_RANGE)
        if misfit:
            self._proofs = []
        elif tried.any():
            p = scheduling[tried]
            self._proofs.append(np.hstack([scan.features[tried], -p, p]).max(axis=0).tolist())
        if len(self._proofs) < blocks:
            return False
        # The second largest, so that no single excursion counts as proof.
        features, ends = np.split(np.sort(self._proofs, axis=0)[-2], [len(self.envelope)])
        low, high = ends.reshape(2, -1)
        self.envelope, self._proofs = np.maximum(self.envelope, envelope_of(features)), []
        self.scheduling = np.array(
            [np.minimum(self.scheduling[0], -low), np.maximum(self.scheduling[1], high)]
        )
        return True

    def state(self) -> list[Any]:
        return [self.envelope.tolist(), self.scheduling.tolist(), self._proofs]

    def restore(self, state: list[Any]) -> None:
        self.envelope, self.scheduling, self._proofs = np.array(state[0]), np.array(state[1]), state[2]


def envelope_of(features: np.ndarray) -> np.ndarray:
    """Where novelty begins, given each feature's largest healthy value."""
    envelope = ENVELOPE_MARGIN * np.maximum(features, 1e-6)
    envelope[SLOW] = max(envelope[SLOW], _LEAST_SLOW * envelope[LEVEL])
    return envelope


def out_of_range(model: Model, rows: np.ndarray, block: int) -> list[str]:
    """The expressions that are clearly outside the reference's range in a block."""
    if not model.scheduling:
        return []
    (low, high), p = _fitted_range(model, _MARGIN), model.signals.split(rows)[2]
    counts = np.count_nonzero((p < low) | (p > high), axis=0)
    return [text for text, count in zip(model.scheduling, counts, strict=True) if count > _MARGIN * block]


def _fitted_range(model: Model, margin: float) -> np.ndarray:
    low, high = np.reshape(model.scheduling_range, (-1, 2)).T
    width = margin * (high - low) + 1e-9 * np.abs(high)
    return np.array([low - width, high + width])

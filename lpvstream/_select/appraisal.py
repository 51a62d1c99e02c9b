"""The costly part of a model's quality: its bands, and the comparison with a time-invariant model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpvstream._analysis.bands import Bands
from lpvstream._core import Samples, Scaling, System
from lpvstream._errors import DataError
from lpvstream._select import doubts
from lpvstream._select.candidate import Candidate
from lpvstream._select.dataset import Dataset

_OPEN_GAIN = 0.25  # a gain whose band reaches further than this share of it is left open
_SAME_OPERATION = 0.1  # of each signal's spread, for its mean and for the spread itself


class Comparison(NamedTuple):
    """With a time-invariant model."""

    fits: dict[str, list[float | None]]
    system: System  # in the user's units
    operation: Scaling  # the signals' means and spreads

    @classmethod
    def of(cls, data: Dataset, candidate: Candidate, earlier: "Comparison | None") -> "Comparison":
        """An earlier one stands while the plant is operated as it was."""
        samples, now = candidate.split.samples, data.centred.scaling
        if earlier and samples.signals.scheduling:
            then = earlier.operation
            moved = np.abs([now.centre - then.centre, now.scale - then.scale])
            if (moved < _SAME_OPERATION * then.scale).all():
                return earlier
        lti = candidate.time_invariant(samples.scaling.to_standard(earlier.system) if earlier else None)
        fits = {kind: scores(errors, samples)[0] for kind, errors in lti.held_out_errors.items()}
        return cls(fits, samples.scaling.to_user(lti.predictor.system), now)


@dataclass(frozen=True, eq=False)
class Appraisal:
    lti: Comparison
    open_gains: np.ndarray  # (n_y, n_u) of bool: wide anywhere that the scheduling dwells
    path_spread: np.ndarray | None  # as `_model.paths` reads it
    radius_reach: (
        np.ndarray
    )  # (n,): the half-widths of the plant's poles at the mean scheduling, slowest first

    @classmethod
    def of(cls, data: Dataset, candidate: Candidate, earlier: "Appraisal | None" = None) -> "Appraisal":
        """earlier: of a model with the same structure, to start the time-invariant one from."""
        fit, samples = candidate.final, candidate.split.samples
        scaling, (nu, ny, n_p) = samples.scaling, samples.signals.sizes
        comparison = Comparison.of(data, candidate, earlier.lti if earlier else None)
        mean, unsure = np.append(1.0, np.zeros(n_p)), np.zeros((ny, nu), bool)
        if samples.signals.reads_own_channels or not nu:
            return cls(comparison, unsure, None, np.empty(0))
        try:
            bands = Bands(fit, data.structure, doubts.LEVEL)
            spread, radii = bands.path_spread(), bands.radius_reach(mean)
            integrates = np.isin(np.arange(nu), list(fit.structure.ramps))
            for point in np.quantile(samples.dwelling_points, [0.1, 0.5, 0.9], axis=0, method="nearest"):
                gain, changes = bands.response(point, 1.0)
                # A gain near zero is always open against itself, so it is held to the output's own spread.
                unsure |= np.linalg.norm(changes, axis=0) > _OPEN_GAIN * np.maximum(np.abs(gain), ~integrates)
        except (DataError, np.linalg.LinAlgError):
            return cls(comparison, ~unsure, None, np.empty(0))
        per_unit = np.append(1, 1 / scaling.scale[nu + ny :])
        spread[:, :, 0] *= (
            scaling.scale[nu : nu + ny, None, None, None] / scaling.scale[:nu, None, None]
        ) ** 2
        return cls(comparison, unsure, spread * per_unit * per_unit[:, None], radii)


def scores(errors: np.ndarray, samples: Samples) -> tuple[list[float | None], np.ndarray]:
    """Each output's fit in percent, or None where it diverges, and its RMS error.

    The fit is against the output's spread over all samples, since a short stretch may hardly move.
    """
    with np.errstate(all="ignore"):
        rms = np.sqrt(np.einsum("ti,ti->i", errors, errors) / len(errors))
        rms[~(rms < 1e3)] = np.nan
        fits = 100 * (1 - rms / samples.output_spread)
    return [float(fit) if np.isfinite(fit) else None for fit in fits], rms

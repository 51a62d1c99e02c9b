"""Bad readings that only a model shows, as they lie within their channel's range."""

import numpy as np
from scipy import ndimage

from lpvstream._analysis.faults import Fault, marking, stretches
from lpvstream._analysis.fit import Fit
from lpvstream._analysis.screen import frozen_stretches

OUTLIER = 6.0  # robust standard deviations of the errors
SUSPECT = 0.8 * OUTLIER  # a smaller prediction error hides none
_HARMLESS = 0.1  # of an output's standard deviation
_SPAN = 41  # samples of the running median, so a burst lasts at most half as many
_PER_MEDIAN = 1.483  # a normal variable's standard deviation over its median size


def outliers(fit: Fit) -> list[Fault]:
    """For a fit on prediction error, on standardised samples."""
    samples, errors = fit.problem.samples, fit.errors
    if fit.cost == np.inf or len(samples) < 2 * _SPAN:
        return []
    nu, ny, _ = samples.signals.sizes
    sizes = np.abs(errors.T, order="C")
    sizes /= _PER_MEDIAN * np.median(sizes[:, :: 1 + len(errors) // 1000], axis=1, keepdims=True) + 1e-7
    if sizes.max() < SUSPECT:
        return []
    # A predictor echoes each outlier, and a free run does not.
    residuals = errors if fit.diverges else fit.free_run_errors
    faults = _unanswered(fit, sizes.max(axis=0), residuals)
    explained = np.zeros(len(samples), bool)
    for fault in faults:
        explained |= marking(stretches(fault.bad) + [0, _SPAN // 2], len(samples))  # noqa: RUF005
    for j in range(ny):
        if (bad := _bursts(residuals[:, j], samples.y[:, j] - residuals[:, j]) & ~explained).any():
            faults.append(Fault(nu + j, "has an outlier", bad))
    return faults


def _bursts(errors: np.ndarray, modelled: np.ndarray) -> np.ndarray:
    """Where the errors leave their running median in one jump, and come back in another."""
    spikes = np.abs(errors - ndimage.median_filter(errors, _SPAN, mode="mirror"))
    if spikes.max() <= OUTLIER * _PER_MEDIAN * (typical := np.median(spikes)):
        return np.zeros(len(errors), bool)
    noise = _PER_MEDIAN * np.maximum(typical, ndimage.median_filter(spikes, _SPAN, mode="mirror"))
    # A model errs most where it moves most, and that is not the sensor's fault.
    moves = ndimage.maximum_filter1d(np.abs(np.diff(modelled, prepend=modelled[0])), _SPAN // 4) + 1e-12
    busiest = moves >= np.quantile(moves, 0.95)
    usual = np.quantile(spikes[busiest] / moves[busiest], 0.9) * moves / 2
    spans = stretches(spikes > np.maximum(OUTLIER * np.maximum(noise, usual), _HARMLESS))
    steps = np.abs(np.diff(errors, prepend=np.inf, append=np.inf))
    sudden = (steps[spans[:, 0]] > spikes[spans[:, 0]] / 2) & (
        steps[spans[:, 1]] > spikes[spans[:, 1] - 1] / 2
    )
    return marking(spans[sudden], len(errors))


def _unanswered(fit: Fit, sizes: np.ndarray, residuals: np.ndarray) -> list[Fault]:
    """Spikes and frozen stretches of the inputs and the scheduling, after which the model is wrong."""
    samples, (nu, ny, _) = fit.problem.samples, fit.problem.samples.signals.sizes
    plain = [c for c, e in enumerate(samples.signals.expressions, nu + ny) if len(e.postfix) == 1]
    faults, total = [], np.append(0, np.cumsum(np.minimum(sizes, 2 * OUTLIER) ** 2))
    for column in (*range(nu), *(c for c in plain if c - nu - ny not in samples.signals.self_scheduled)):
        values = samples.columns[column]
        start, stop = stretches(frozen_stretches(values, samples)).T
        wrong = (total[stop] - total[start]) / (stop - start) > OUTLIER * np.mean(np.minimum(sizes, 3) ** 2)
        if wrong.any():
            faults.append(Fault(column, "is frozen", marking(np.c_[start, stop][wrong], len(values))))

        spikes = np.abs(values - ndimage.median_filter(values, 3, mode="mirror"))
        times = np.flatnonzero(spikes > np.maximum(1.0, OUTLIER * np.quantile(spikes, 0.9)))
        times = times[(times > 0) & (times < len(values) - 2)]
        # The model jumps at a false reading, and the plant does not.
        modelled = samples.y - residuals
        jump, miss = (
            np.diff(part[times[:, None] + np.arange(-1, 2)], axis=1) for part in (modelled, residuals)
        )
        false = (np.sum(jump * miss, axis=(1, 2)) < -np.sum(jump**2, axis=(1, 2)) / 2) & (
            np.maximum(sizes[times], sizes[times + 1]) > OUTLIER / 2
        )
        if false.any():
            faults.append(Fault(column, "has an outlier", marking(times[false, None] + [0, 1], len(values))))
    return faults

"""Faulty readings that lie within their channel's range, so that only a fitted model shows them."""

import numpy as np
from scipy import ndimage

from lpvstream._analysis.fit import Fit
from lpvstream._core.samples import marking, stretches
from lpvstream._labels import readings
from lpvstream._labels.label import Label, Why
from lpvstream._labels.logs import resolution

SUSPECT = 4.8  # standard deviations; a smaller prediction error hides no outlier
_PER_MEDIAN = 1.483  # a normal variable's standard deviation over its median size


def belied_by(fit: Fit) -> list[Label]:
    """For a fit on prediction error, on standardised samples."""
    samples, errors = fit.problem.samples, fit.errors
    if fit.cost == np.inf or len(samples) < 4 * readings.BRIEF:
        return []
    sizes = np.abs(errors.T, order="C")
    sizes /= _PER_MEDIAN * np.median(sizes[:, :: 1 + len(errors) // 1000], axis=1, keepdims=True) + 1e-7
    if sizes.max() < SUSPECT:
        return []
    # A predictor echoes each outlier, and a free run does not.
    residuals = errors if fit.diverges else fit.free_run_errors
    labels, explained = _unfollowed(fit, sizes.max(axis=0), residuals)
    for column, (y, left) in enumerate(
        zip(samples.y.T, residuals.T, strict=True), len(samples.signals.inputs)
    ):
        bad = readings.outliers(left, y - left, resolution(y)) & ~explained
        labels += Label.of(Why.OUTLIER, column, samples, bad)
    return labels


def _unfollowed(fit: Fit, sizes: np.ndarray, residuals: np.ndarray) -> tuple[list[Label], np.ndarray]:
    """Spikes and repeats of the inputs and the scheduling that the model follows, and the plant did not.

    Also marks the samples whose errors they explain.
    """
    samples, (nu, ny, _) = fit.problem.samples, fit.problem.samples.signals.sizes
    plain = [c for c, e in enumerate(samples.signals.expressions, nu + ny) if len(e.postfix) == 1]
    labels, n, modelled = [], len(samples), samples.y - residuals
    explained, usual = np.zeros(n, bool), np.mean(np.minimum(sizes, 3) ** 2)
    squares = np.minimum(sizes, 2 * SUSPECT) ** 2
    for column in (*range(nu), *(c for c in plain if c - nu - ny not in samples.signals.self_scheduled)):
        values = samples.columns[column]
        spans = readings.repeats(values, samples)
        # Where the model was as far off just before, the repeats are not to blame.
        wrong = [
            squares[a:b].mean() > SUSPECT * max(usual, squares[max(a - 2 * readings.BRIEF, 0) : a + 1].mean())
            for a, b in spans
        ]
        frozen = marking(spans[readings.amid_noise(values, spans) & np.array(wrong, bool)], n)

        spikes = np.abs(values - ndimage.median_filter(values, 3, mode="mirror"))
        times = 1 + np.flatnonzero(spikes[1:-2] > max(1.0, SUSPECT * np.quantile(spikes, 0.9)))
        around = times[:, None] + np.arange(-1, 2)
        jump, miss = (np.diff(part[around], axis=1) for part in (modelled, residuals))
        unanswered = np.sum(jump * miss, axis=(1, 2)) / (np.sum(jump**2, axis=(1, 2)) + 1e-300) < -0.8
        # Where many spikes are answered, one that is not is the model's misfit.
        false = times[
            unanswered & (sizes[around].max(axis=1) > SUSPECT) & (2 * unanswered.sum() > len(times))
        ]
        for why, bad in ((Why.FROZEN, frozen), (Why.OUTLIER, np.isin(np.arange(n), false))):
            labels += Label.of(why, column, samples, bad)
            explained |= marking(stretches(bad) + np.array([0, readings.BRIEF]), n)
    return labels, explained

"""The one comparison of two models.

The simpler of two fits wins, unless the other is expected to do better on new samples by a margin:

    gain - optimism > MARGIN standard errors,

where the gain is the fall in N log(error variance), and the optimism is the part of it that is fitted
noise. With k more parameters and errors whose memory is m samples, theory gives an optimism of 2 k m and a
standard error of 2 sqrt(m gain). That is too cautious where slow errors hardly touch most parameters, so
free runs are also measured on long blocks, each held out in turn.

Two predictors are compared by their predictions, and any other pair by its free runs.
"""

from typing import NamedTuple

import numpy as np

from lpvstream._analysis.crossvalidation import block_optimism
from lpvstream._analysis.fit import Fit
from lpvstream._analysis.residuals import correlation_time
from lpvstream._core.problem import VARIANCE_FLOOR
from lpvstream._select import policy


class Evidence(NamedTuple):
    gain: float  # in the log of the mean square, summed over the outputs
    error: float  # its standard error


def prefers(
    new: Fit, old: Fit, *, margin: float = 1.0, criterion: str | None = None, surcharge: float = 0.0
) -> bool:
    """Whether `new` should replace `old`.

    margin: the share of the usual one that the larger needs.
    criterion: the user's "aic" or "bic", for the price of a state.
    surcharge: what the larger must gain besides.
    """
    if not (new.stable and old.stable):
        return new.stable
    if (verdict := _bounded_one(new, old)) is not None:
        return verdict is new
    if _extra(new, old) < 0:
        return not _earns_its_size(old, new, margin, criterion, surcharge)
    return _earns_its_size(new, old, margin, criterion, surcharge)


def unexplained(fit: Fit) -> np.ndarray:
    """Marks the outputs of which the free run explains next to nothing."""
    return np.mean(fit.free_run_errors**2, axis=0) > (1 - policy.POOR_FIT / 100) ** 2


def price(parameters: float, memory: float = 1.0, margin: float = 1.0) -> float:
    """The gain G at which G - 2 k m = 2 z sqrt(m G)."""
    z = policy.MARGIN * margin
    return memory * (z + np.sqrt(z * z + 2 * parameters)) ** 2


def cost_to_beat(new: Fit, old: Fit) -> float:
    """Above about this cost `new` cannot win, so that its refinement may stop."""
    extra = _extra(new, old)
    if old.problem.samples.signals.self_scheduled and (old.diverges or old.fragility):
        return np.inf
    if extra >= 0:
        return old.cost - max(2 * extra / old.problem.count, (not old.white) * _least_gain(new, old) / 2)
    return old.cost + price(-extra, old.memory) / old.problem.count + _least_gain(old, new) + _risk(old, old)


def gain(fit: Fit, rival: Fit) -> float:
    """The fall in the log of the error variance, on the samples that both were fitted to."""
    predictors = bool(fit.problem.measured and rival.problem.measured)
    errors, theirs, weights = _on_common_samples(fit, rival, predictors)
    return _cost(theirs, weights, predictors) - _cost(errors, weights, predictors)


def compare(errors: np.ndarray, rival: np.ndarray, optimism: np.ndarray | float = 0.0) -> Evidence:
    """Block by block, for (samples, n_y) on the same samples. optimism: per block, to take off the gain."""
    starts = np.linspace(0, len(errors), min(policy.BLOCKS, len(errors)), endpoint=False).astype(int)
    with np.errstate(all="ignore"):
        ours, theirs = (
            np.fmin(np.add.reduceat(e**2, starts), 1e100) + 1e-11 * len(e) / len(starts)
            for e in (errors, rival)
        )
    gains = np.log(theirs / ours).sum(axis=1) - optimism
    # The best and the worst block count as the next ones, so that no single excursion decides.
    ranked = np.sort(gains)
    gains = gains.clip(ranked[1], ranked[-2]) if len(gains) > 3 else gains
    return Evidence(float(gains.mean()), float(gains.std() * np.sqrt(len(gains)) / max(len(gains) - 3, 1)))


def _bounded_one(first: Fit, second: Fit) -> Fit | None:
    """The one whose free run does not diverge where the other's does, unless the other needs feedback."""
    if first.diverges == second.diverges:
        return None
    bounded, other = (second, first) if first.diverges else (first, second)
    # A predictor's slow drift is mended by the fit on simulation error that follows. An overflow is not.
    if (
        other.problem.measured
        and bounded.problem.measured
        and not other.problem.samples.signals.self_scheduled
    ):
        return None
    if bounded.problem.measured and unexplained(bounded).all():
        return None  # one that explains nothing is bounded too
    if other.needs_feedback:
        return None if bounded.problem.measured else other
    return bounded


def _extra(new: Fit, old: Fit) -> float:
    """How many more parameters `new` has. A dead time and a looser limit on its poles count too."""
    if new.problem.criterion != old.problem.criterion:
        # The plant is fitted a second time, by the criterion that makes less of the data.
        return -old.n_parameters if new.problem.measured else new.n_parameters
    freedom = policy.POLE_FREEDOM if _poles(new) != _poles(old) else 1
    sizes = [
        fit.n_parameters
        + fit.system.order * len(old.initial)
        + np.count_nonzero(fit.problem.samples.delays) / 2
        for fit in (new, old)
    ]
    slowest = [0 if fit.problem.measured else fit.problem.slowest or np.inf for fit in (new, old)]
    looser = (slowest[0] > slowest[1]) - (slowest[0] < slowest[1])
    return freedom * (sizes[0] - sizes[1]) + looser


def _poles(fit: Fit) -> tuple[object, ...]:
    """What gives a predictor poles that only the noise decides."""
    return fit.system.order, fit.plant.order, fit.structure.terms_of("K") - {("K", 0)}


def _least_gain(large: Fit, small: Fit) -> float:
    if large.problem.measured and (large.white or small.white):
        return 0.0
    return policy.LEAST_GAIN * sum(range(small.system.order + 1, large.system.order + 1))


def _risk(fit: Fit, rival: Fit) -> float:
    """What no error on this record shows: that a model may fail on a record of another kind."""
    risk = policy.RISK * fit.fragility
    doublings = float(np.log2(np.maximum(fit.time_constants / policy.FIRST_SLOWEST, 1)).sum(axis=1).max())
    if fit.problem.measured and rival.problem.measured:
        # A slow mode and a disturbance predict nearly alike, and the wrong one of them ruins the gain.
        rivals = fit.structure.disturbances != rival.structure.disturbances
        return (
            risk + policy.UNSTABLE_OBSERVER * (fit.frozen_radius > 1) + rivals * policy.LEAST_GAIN * doublings
        )
    # A predictor with disturbance states has no need of slow poles to take up slow errors.
    if fit.structure.disturbances or rival.structure.disturbances:
        return risk
    return risk + policy.RISK * doublings


def _earns_its_size(large: Fit, small: Fit, margin: float, criterion: str | None, surcharge: float) -> bool:
    extra, count, risk = (
        _extra(large, small),
        large.problem.count,
        surcharge + _risk(large, small) - _risk(small, large),
    )
    gained, least = gain(large, small) - risk, _least_gain(large, small)
    if criterion and large.system.order != small.system.order:
        return bool(
            count * gained
            > extra / policy.POLE_FREEDOM * large.memory * (2 if criterion == "aic" else np.log(count))
        )
    if not gained > least:
        return False
    if large.problem.measured and small.problem.measured:
        return count * gained > price(extra, large.memory, margin)
    # A fit takes up some of the slow errors, and the outputs of a free run may all err alike.
    memory = max(
        correlation_time(fit.free_run_errors) for fit in (large, small) if fit is large or not fit.diverges
    )
    if count * gained > price(extra, memory * large.system.n_outputs, margin):
        return True
    errors, rival, _ = _on_common_samples(large, small, False)
    evidence = compare(
        errors, rival, block_optimism(large, policy.BLOCKS) - block_optimism(small, policy.BLOCKS)
    )
    return evidence.gain - risk - least > margin * policy.MARGIN * evidence.error


def _on_common_samples(first: Fit, second: Fit, predictions: bool) -> tuple[np.ndarray, ...]:
    """Both fits' errors, and the weights. Fits with other dead times start at other samples."""
    errors = [fit.errors if predictions else fit.free_run_errors for fit in (first, second)]
    positions = [fit.problem.samples.positions for fit in (first, second)]
    if positions[0] is positions[1]:
        return *errors, first.problem.weights
    _, ours, theirs = np.intersect1d(positions[0], positions[1], assume_unique=True, return_indices=True)
    return errors[0][ours], errors[1][theirs], first.problem.weights[ours]


def _cost(errors: np.ndarray, weights: np.ndarray, jointly: bool) -> float:
    with np.errstate(all="ignore"):
        covariance = errors.T * weights @ errors / weights.sum()
    if not np.abs(covariance).max() < 1e100:
        return 1e3
    variances = covariance.diagonal() * (1 + 1e-10) + 100 * VARIANCE_FLOOR
    np.fill_diagonal(covariance, variances)
    return float(np.linalg.slogdet(covariance)[1] if jointly else np.log(variances).sum())

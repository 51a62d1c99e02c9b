"""Telling a controller that acts within the sample from a plant with direct feedthrough.

Either makes u_t and y_t move together, and a model with D then learns part of the controller. The two
explanations factor the likelihood of (u, y) differently:

    plant with D = 0, and u_t given y_t and the past;   plant with D, and u_t given only the past.

Controllers are short linear filters, which only the true factorisation keeps them.
"""

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._analysis.residuals import WHITE, under_feedback, whiteness
from lpvstream._core import Samples
from lpvstream._refine.optimise import refine
from lpvstream._refine.starts import running
from lpvstream._select import score

_LONGEST_CONTROLLER = 3
_STEPS = 30
_HINT = 3.0  # standard errors; the likelihoods decide


def ignores_jumps(fit: Fit) -> bool:
    """Whether the outputs stay put where an input jumps, although D says that they follow its small moves.

    Those small moves are then a controller's answers to noise, and the jumps are moves of its setpoint.
    """
    samples, noise = fit.problem.samples, np.median(np.abs(fit.errors), axis=0) + 1e-12
    moves = np.diff(samples.u, axis=0, prepend=samples.u[:1]) * (samples.age > 0)[:, None]
    usual = np.median(np.abs(moves), axis=0)
    jumps = moves * ((np.abs(moves) > 8 * usual) & (usual > 0) & (np.array(samples.delays) == 0))
    expected = jumps @ fit.system["D"][0].T / noise
    size, missed = np.sum(expected**2), -np.sum(expected * fit.errors / noise)
    return bool(size > 50 and missed > size / 2)


def controller_is_instant(fit: Fit) -> bool:
    """For a fit on prediction error."""
    samples, feedthrough = fit.problem.samples, fit.structure.terms_of("D")
    if not feedthrough or not fit.stable:
        return False
    price = np.log(fit.problem.count) / fit.problem.count
    (at_once, left), (later, _), (open_loop, _) = (_controller(samples, d, price) for d in (0, 1, None))
    # D hides most of the inputs' reaction. But a short law that leaves white noise is a sign of its own,
    # if earlier outputs matter too: feedthrough alone also lets y_t give u_t away.
    follows_a_law = at_once < later < open_loop and whiteness(left).min() > WHITE
    if not (follows_a_law or under_feedback(fit.errors, samples.u, _HINT)):
        return False
    strict = refine(running(fit.problem, fit.system, fit.structure.without(feedthrough)), _STEPS)
    return bool(
        strict.cost + price * strict.n_parameters + at_once < fit.cost + price * fit.n_parameters + later
    )


def _controller(samples: Samples, delay: int | None, price: float) -> tuple[float, np.ndarray]:
    """The least BIC per sample of u_t regressed on earlier u, and on y from `delay` ago unless that is None.

    Also what that regression leaves.
    """
    times = np.flatnonzero(samples.age >= _LONGEST_CONTROLLER)
    u, y, laws = samples.u, samples.y, []
    for memory in range(delay or 0, _LONGEST_CONTROLLER + 1):
        regressors = np.hstack(
            [np.ones((len(times), 1))]
            + [y[times - lag] for lag in range(memory + 1) if delay is not None and lag >= delay]
            + [u[times - lag] for lag in range(1, memory + 1)]
        )
        coefficients = np.linalg.lstsq(regressors, u[times])[0]
        errors = u[times] - regressors @ coefficients
        covariance = errors.T @ errors / max(len(times), 1) + 1e-12 * np.eye(u.shape[1])
        laws.append((float(np.linalg.slogdet(covariance)[1] + price * coefficients.size), errors))
    return min(laws, key=lambda law: law[0])


def inputs_react(predictor: Fit) -> bool:
    """A controller does so at once, and not only after the dead time by which the inputs are shifted."""
    samples = predictor.problem.samples
    sent = np.column_stack([np.roll(u, -delay) for u, delay in zip(samples.u.T, samples.delays, strict=True)])
    return under_feedback(predictor.errors, sent)


def may_bias(simulator: Fit, predictor: Fit) -> bool:
    """Whether feedback may have bent a fit on simulation error.

    It does by up to the size of what the inputs leave unexplained. Unless the fit is the controller's
    inverse, which has a small error too, but moves against the plant.
    """
    if not inputs_react(predictor):
        return False
    if min(simulator.free_run_error, predictor.free_run_error) > score.LEAST_GAIN:
        return True
    with np.errstate(all="ignore"):
        ours, theirs = (
            np.diff(fit.problem.samples.y - fit.free_run_errors, axis=0) for fit in (simulator, predictor)
        )
        ours, theirs = ours[-len(theirs) :], theirs[-len(ours) :]
        return not np.sum(ours * theirs) > np.linalg.norm(ours) * np.linalg.norm(theirs) / 2

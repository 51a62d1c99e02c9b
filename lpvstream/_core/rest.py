"""A segment that starts at rest: its initial state follows from the parameters, and is none itself.

    x_0 = (I - A_0)^-1 (B_0 u_0 + b_0),        dx_0 / dtheta[i, r, c] = (I - A_0)^-1[:, r] psi_0[i] v_0[c],

with the matrices at the first sample's scheduling, and v_0 = [x_0; u_0; 1; 0]. An integrator rests anywhere,
so `at_rest`, (n,), marks the other states. None of them depends on it.
"""

import numpy as np

from lpvstream._core.information import symmetric
from lpvstream._core.samples import Samples
from lpvstream._core.system import System


def _first_samples(system: System, samples: Samples, at_rest: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each segment at rest: psi_0, u_0, the frozen rows of the states at rest, and (I - A_0)^-1."""
    u, _, p = samples.signals.split(samples.rows[samples.bounds[:-1][samples.resting]])
    psi, n = np.column_stack([np.ones(len(p)), p]), system.order
    frozen = np.tensordot(psi, system.theta[:, :n][:, at_rest], 1)
    gap = (1 + 1e-12) * np.eye(frozen.shape[1]) - frozen[:, :, :n][:, :, at_rest]
    try:
        return psi, u, frozen, np.linalg.inv(gap)
    except np.linalg.LinAlgError:
        return psi, u, frozen, np.full(gap.shape, np.nan)


def states(system: System, samples: Samples, initial: np.ndarray, at_rest: np.ndarray) -> np.ndarray:
    """`initial`, (segments, n), with those states filled in."""
    (_, u, frozen, inverse), n, initial = (
        _first_samples(system, samples, at_rest),
        system.order,
        initial.copy(),
    )
    with np.errstate(all="ignore"):
        drive = frozen[:, :, n : n + u.shape[1]] @ u[..., None] + frozen[:, :, n + u.shape[1], None]
        initial[np.ix_(samples.resting, at_rest)] = (inverse @ drive)[..., 0]
    return initial


def tied(
    system: System, samples: Samples, initial: np.ndarray, at_rest: np.ndarray,
    free: np.ndarray, further: np.ndarray, gram: np.ndarray, own: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The first two of `Sums`, with dx_0 = S dtheta put in for those states. further: as in `Trajectory`."""
    (psi, u, _, inverse), n = _first_samples(system, samples, at_rest), system.order
    resting, held = np.flatnonzero(samples.resting), np.flatnonzero(at_rest)
    v = np.hstack([initial[resting], u, np.ones((len(u), 1)), np.zeros((len(u), system.n_outputs))])
    reach = np.zeros((len(u), n, system.theta.shape[1]))
    reach[:, held[:, None], held] = inverse
    gram, own, P = gram.copy(), own.copy(), len(gram) - n - 1
    slopes = np.zeros((len(u), n, P))
    with np.errstate(all="ignore"):
        slopes[..., : len(free)] = reach[:, :, free[:, 1]] * (psi[:, free[:, 0]] * v[:, free[:, 2]])[:, None]
        if len(further):
            slopes[..., len(free) :] = reach @ further[:, samples.bounds[resting]].transpose(1, 2, 0)
        for k, S in zip(resting, slopes, strict=True):
            square = symmetric(own[k, :, P:-1])
            half = S.T @ (own[k, :, :P] + square @ S / 2)
            gram[:P, :P] += half + half.T
            gram[-1, :P] += own[k, :, -1] @ S
            own[k, :, :P] += square @ S
            own[k, held] = own[k][:, P + held] = 0
    return gram, own

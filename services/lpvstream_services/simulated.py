"""Plants with known matrices, and their responses, for the demo."""

from typing import Any

import numpy as np

from lpvstream import Model
from lpvstream._internal import Signals
from lpvstream._internal.models import System


def known_plant(scheduling_range: list[tuple[float, float]], **leading_terms: Any) -> Model:
    """A model from the first terms of A, B, C, D and K. The other terms are zero."""
    n_outputs, order = np.shape(leading_terms["C"][0])
    sizes = (np.shape(leading_terms["B"][0])[1], n_outputs, len(scheduling_range))
    system = System.zeros(order, *sizes)
    for matrix, terms in leading_terms.items():
        system[matrix][: len(terms)] = terms
    return Model(system, Signals.numbered(*sizes), np.eye(n_outputs), np.reshape(scheduling_range, (-1, 2)))


def respond(plant: Model, u: np.ndarray, p: np.ndarray, noise: np.ndarray, gain: float = 0.0) -> np.ndarray:
    """The output from x = 0 with innovations `noise`, under u - gain y (for a plant with D = 0)."""
    (nu, ny, n_p), n = plant.signals.sizes, plant.order
    # The innovations act as further inputs. Feedback adds the terms B_i C_0, as C is constant there.
    driven = System.zeros(n, nu + ny, ny, n_p)
    for part in ("A", "C", "state_offset", "output_offset"):
        driven[part][:] = getattr(plant, part)
    driven["B"][:] = np.concatenate([plant.B, plant.K], axis=2)
    driven["D"][:, :, :nu] = plant.D
    driven["D"][0, :, nu:] = np.eye(ny)
    if gain:
        driven["A"][:] -= gain * plant.B @ plant.C[0]
        driven["B"][:, :, nu:] -= gain * plant.B
    model = Model(driven, Signals.numbered(nu + ny, ny, n_p), plant.noise_covariance, plant.scheduling_range)
    return model.simulate(np.hstack([u, noise]), p)


def best_fit_rate(truth: np.ndarray, estimate: np.ndarray) -> float:
    """max(1 - mean |y - yhat| / mean |y - mean y|, 0) in percent, with |.| the norm over the outputs."""
    with np.errstate(all="ignore"):
        error, spread = (
            np.linalg.norm(truth - other, axis=1).sum() for other in (estimate, truth.mean(axis=0))
        )
    return float(100 * (1 - error / spread)) if error < spread else 0.0

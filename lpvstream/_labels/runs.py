"""Step tests that were each logged from their step, so that no record shows the input before it."""

from dataclasses import replace

import numpy as np

from lpvstream._core import Samples
from lpvstream._core.filters import filtered

_FEWEST, _MOST = 20, 2000  # samples of each segment
_ALIKE = 0.25  # of an output's standard deviation
_BETTER = 4  # times less is left unexplained


def from_common_rest(samples: Samples) -> tuple[Samples, list[str]]:
    """With one sample of the inputs at rest before each segment, where all seem to have started from those.

    They must start at about the same outputs, and not where the one before ended, as after a mere gap. Each
    output's change is fitted by one lag of u - u_rest, which must do far better than with each segment's own
    first inputs for u_rest. That rest then holds for every model: a free state would take up a step whole.
    """
    (nu, _, _), starts = samples.signals.sizes, samples.bounds[:-1]
    length = min(np.diff(samples.bounds).min(), _MOST)
    if not 0 < nu < len(starts) or length < _FEWEST:
        return samples, []
    if np.linalg.matrix_rank(np.diff(samples.u[starts], axis=0)) < nu:
        return samples, []
    u, y = (values[starts[:, None] + np.arange(length)] for values in (samples.u, samples.y))
    firsts = y[:, : max(length // 50, 1)].mean(axis=1)
    near, jumps = _ALIKE * samples.output_spread, np.abs(samples.y[starts[1:] - 1] - samples.y[starts[1:]])
    if (np.ptp(firsts, axis=0) > near).any() or (jumps < 2 * near).all():
        return samples, []
    change = (y - firsts.mean(axis=0)) / (samples.output_spread + 1e-300)
    left, terms = _lag_of(np.concatenate([u, np.ones_like(u[..., :1])], axis=2), change)
    if not _BETTER * left < _lag_of(u - u[:, :1], change)[0]:
        return samples, []
    rows = samples.rows[starts].copy()
    rows[:, :nu] = np.linalg.lstsq(terms[:-1].T, -terms[-1])[0]
    trusted = np.ones(len(samples), bool) if samples.trusted is None else samples.trusted
    longer = replace(
        samples,
        rows=np.insert(samples.rows, starts, rows, axis=0),
        bounds=samples.bounds + np.arange(len(samples.bounds)),
        trusted=np.insert(trusted, starts, False),
        origin=np.insert(samples.positions, starts, samples.positions[starts] - 1),
        rests_at=tuple((samples.positions[starts] - 1).tolist()),
    )
    rest = ", ".join(
        f"{name} = {value:.3g}" for name, value in zip(samples.signals.inputs, rows[0], strict=False)
    )
    return longer, [
        f"The records seem logged from their steps, so each is taken to start from rest at about {rest}."
    ]


def _lag_of(u: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The least sum of squares of y - lag(u) K, and K. Both signals are (segments, samples, channels)."""
    fits, target = [], y.reshape(-1, y.shape[2])
    for pole in np.exp(-1 / np.geomspace(0.5, u.shape[1], 12)):
        lagged = filtered(u.mT, 0, 1 - pole, pole).mT.reshape(len(target), -1)
        gains = np.linalg.lstsq(lagged, target)[0]
        fits.append((float(np.sum((target - lagged @ gains) ** 2)), gains))
    return min(fits, key=lambda fit: fit[0])

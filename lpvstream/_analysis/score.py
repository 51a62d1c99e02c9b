"""Whether further inputs would help a predictor, from one pass and without refitting (a score test)."""

from dataclasses import replace

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._core import Scaling, System
from lpvstream._signals import Signals


def gain_from_inputs(fit: Fit, extra: np.ndarray, direct: int = 0) -> tuple[float, int]:
    """The fall in N V that the inputs `extra`, (samples, m), promise, and how many parameters they bring.

    All drive the plant's states, and the first `direct` of them reach the outputs at once too.
    """
    samples, system, m = fit.problem.samples, fit.system, extra.shape[1]
    (nu, ny, n_p), as_run = samples.signals.sizes, samples.signals.split(fit.run.trajectory.rows)[2]
    rows = np.hstack([samples.u, extra - extra.mean(axis=0), samples.y, as_run])
    wider = replace(
        samples, signals=Signals.numbered(nu + m, ny, n_p), rows=rows, scaling=Scaling.identity(rows.shape[1])
    )
    first = system.order + nu
    theta, mask = (np.insert(a, [first] * m, 0, axis=2) for a in (system.theta, fit.structure.mask(system)))
    mask[0, : fit.plant.order, first : first + m] = mask[0, system.order :, first : first + direct] = True
    free = np.argwhere(mask)
    problem = replace(fit.problem, samples=wider)
    normal = problem.linearise(
        problem.run(System(theta, system.order), fit.run.initial), fit.covariance, free
    )
    new = (free[:, 2] >= first) & (free[:, 2] < first + m)
    if normal is None:
        return 0.0, int(new.sum())
    H, scale = normal.equilibrated
    H, g = H + 1e-7 * np.eye(len(H)), scale * normal.gradient
    return float(g @ np.linalg.solve(H, g) - g[~new] @ np.linalg.solve(H[~new][:, ~new], g[~new])), int(
        new.sum()
    )

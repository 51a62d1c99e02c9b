"""Step tests that were each logged from their step, so that no record shows the input before it."""

from dataclasses import replace

import numpy as np

from lpvstream._core import Samples


def from_common_rest(samples: Samples) -> tuple[Samples, list[str]]:
    """Where each of several segments holds its inputs: with one sample of the inputs at rest before each.

    Those are the inputs at which the outputs would not have moved. The search may still prefer free states.
    """
    (nu, _, _), starts, length = samples.signals.sizes, samples.bounds[:-1], np.diff(samples.bounds).min()
    levels, edge = samples.u[starts], max(length // 50, 1)
    if not nu or (np.repeat(levels, np.diff(samples.bounds), axis=0) != samples.u).any():
        return samples, []
    design = np.column_stack([levels, np.ones(len(levels))])
    if np.linalg.matrix_rank(design) <= nu:
        return samples, []
    first, last = (
        samples.y[starts[:, None] + at + np.arange(edge)].mean(axis=1) for at in (0, length - edge)
    )
    terms = np.linalg.lstsq(design, last - first)[0]
    rows = samples.rows[starts].copy()
    rows[:, :nu] = np.linalg.lstsq(terms[:-1].T, -terms[-1])[0]
    trusted = np.ones(len(samples), bool) if samples.trusted is None else samples.trusted
    longer = replace(
        samples,
        rows=np.insert(samples.rows, starts, rows, axis=0),
        bounds=samples.bounds + np.arange(len(samples.bounds)),
        trusted=np.insert(trusted, starts, False),
        origin=np.insert(samples.positions, starts, samples.positions[starts] - 1),
    )
    rest = ", ".join(
        f"{name} = {value:.3g}" for name, value in zip(samples.signals.inputs, rows[0], strict=False)
    )
    return longer, [f"Each record holds its inputs, so each is taken for a step from rest at about {rest}."]

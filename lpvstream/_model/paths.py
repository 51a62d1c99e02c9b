"""The table of paths: gain, time constant and dead time, each with its band, and a grade.

A model stores how far each figure may be off as a quadratic form in psi = [1, p - operating point]:

    half-width^2 = psi' spread psi,

which is what the uncertainty of the varying terms adds away from the mean scheduling, to first order.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lpvstream._analysis.paths import Matrices, figures

GRADES = {"good": 0.1, "fair": 0.3}  # the widest band of the step response, as a share of its peak
FIGURES = ("gain", "time_constant", "dead_time")


class Reach(NamedTuple):
    """At one operating point, in the user's units and in samples."""

    half_widths: np.ndarray  # (n_y, n_u, 4): of FIGURES, and of the step response as a share of its peak
    delays: np.ndarray  # (n_y, n_u, 2): by how much the input's dead time may be shorter and longer

    @classmethod
    def at(cls, quality: Mapping[str, Any], p: np.ndarray, shape: tuple[int, int]) -> "Reach | None":
        """None where the model does not say."""
        try:
            psi = np.append(1, p - np.array(quality["operating_point"], float))
            spread = np.array(quality["path_spread"], float).reshape(*shape, 4, len(psi), len(psi))
            delays = np.array(quality["path_delay_reach"], float).reshape(*shape, 2)
        except (KeyError, TypeError, ValueError):
            return None
        return cls(np.sqrt((spread @ psi @ psi).clip(0)), delays)


def table(
    system: Matrices, delays: np.ndarray, sample_time: float, reach: Reach | None
) -> list[list[dict[str, Any]]]:
    """[output][input]. delays: of the inputs, in samples, beyond what the matrices hold."""
    found = figures(system)
    values = np.stack([found.gain, found.time_constant, found.dead_time + delays], axis=-1)
    widths = np.full((*values.shape[:2], 4), np.nan) if reach is None else reach.half_widths
    bands = values[..., None] + widths[..., :3, None] * np.array([-1, 0, 1])
    bands[..., 1] = values
    if reach:
        bands[..., 2, ::2] += reach.delays * np.array([-1, 1])
    bands[..., 1:, :] = bands[..., 1:, :].clip(0) * sample_time
    bands[found.integrates, 0] /= sample_time

    def path(j: int, i: int) -> dict[str, Any]:
        is_absent = not found.response[:, j, i].any()
        grade = next((name for name, most in GRADES.items() if widths[j, i, 3] <= most), "poor")
        entries = {
            name: [end if np.isfinite(end) else None for end in band] if np.isfinite(band[1]) else None
            for name, band in zip(FIGURES, bands[j, i].tolist(), strict=True)
        }
        return entries | {
            "gain": [0.0] * 3 if is_absent else entries["gain"],
            "integrating": bool(found.integrates[j, i]),
            "grade": "absent" if is_absent else grade if reach else None,
        }

    return [[path(j, i) for i in range(len(delays))] for j in range(len(values))]


def poorly_known(quality: Mapping[str, Any]) -> tuple[int, int] | None:
    """A poor path, as (output, input), whose output or input has no better one. The model is then poor.

    A weak path beside strong ones has a wide band against its own size, and does no harm.
    """
    grades = np.array([[path["grade"] for path in row] for row in quality.get("paths", ())], object, ndmin=2)
    known = np.isin(grades, list(GRADES))
    alone = (grades == "poor") & ~(known.any(axis=0) & known.any(axis=1, keepdims=True))
    return next(((int(j), int(i)) for j, i in np.argwhere(alone)), None)

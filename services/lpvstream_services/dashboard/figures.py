"""Gains, time constants and dead times, each as [low, value, high]. NaN or null is an end with no limit."""

from typing import Any

import numpy as np

from lpvstream_services.dashboard.messages import Json, fields, items, text

_AT_ONE = 1e-10  # the distance from 1 within which a pole is an integrator's


def read_figures(model: Json, quality: Json) -> Json:
    """Those in `quality`. A model that has none is frozen at the middle of its range, and has no bands."""
    nu, ny, n_p = (len(model[key]) for key in ("inputs", "outputs", "scheduling"))
    point = _array(quality.get("operating_point"), n_p)
    gains = _array(quality.get("gain_bands"), ny, nu, 3)
    lags = _array(quality.get("time_constant_bands"), -1, 3)
    banded = True
    if point is None or gains is None or lags is None:
        point, banded = (np.reshape(model["scheduling_range"], (n_p, 2)) / 2).sum(axis=1), False
        gains, lags = (np.stack([value[0]] * 3, axis=-1) for value in frozen_figures(model, point[None]))
        lags = lags[:1]
        if model["self_scheduled"]:  # its frozen figures can be far from its response to any move
            gains, lags = np.full_like(gains, np.nan), lags[:0]
    delays = np.array(model["delays"], float)
    ends = _array(quality.get("delay_bands"), nu, 2)
    low, high = (delays, delays) if ends is None else ends.T
    with np.errstate(all="ignore"):
        dead_times = model["sample_time"] * np.column_stack([low, delays, high])
    arrays = {"point": point, "gains": gains, "time_constants": lags, "dead_times": dead_times}
    spread = _array(quality.get("path_spread"), ny, nu, 4, 1 + n_p, 1 + n_p) if banded else None
    reach = _array(quality.get("path_delay_reach"), ny, nu, 2)
    advice = [
        text(fields(path).get("next_test")) for row in items(quality.get("paths")) for path in items(row)
    ]
    return {key: json_lists(array) for key, array in arrays.items()} | {
        "banded": banded,
        "spread": None if spread is None or reach is None else json_lists(spread),
        "delay_reach": None if reach is None else json_lists(reach),
        "next_tests": advice if len(advice) == ny * nu else [None] * (ny * nu),  # output by output
    }


def gain_half_width(figures: Json, points: np.ndarray, output: int, source: int) -> np.ndarray:
    """The half-width of one gain's band at each of (k, n_p) points: sqrt(psi' spread psi).

    A model that does not say how it varies has the same everywhere.
    """
    if figures["spread"] is None:
        low, _, high = np.array(figures["gains"][output][source], float)
        return np.full(len(points), high / 2 - low / 2)
    spread = np.array(figures["spread"][output][source][0], float)
    psi = np.column_stack([np.ones(len(points)), points - np.array(figures["point"], float)])
    return np.sqrt(np.einsum("ka,ab,kb->k", psi, spread, psi).clip(0))


def frozen_figures(model: Json, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each of (k, n_p) points: the gains, (k, n_y, n_u), and the time constants, (k, n), slowest first.

    G = C (I - A)^-1 B + D, and tau = -sample_time / log |z|. A path that does not settle has no gain.
    """
    psi = np.column_stack([np.ones(len(points)), points])
    with np.errstate(all="ignore"):
        A, B, C, D = (np.tensordot(psi, model[key], 1) for key in "ABCD")
        try:
            radii = -np.sort(-np.abs(np.linalg.eigvals(A)))
            settles = radii[:, 0] < 1 + _AT_ONE
            A[~settles] = 0
            # Just outside z = 1, only the gain of a path that integrates depends on how far.
            gains, further = (
                C @ np.linalg.solve((1 + k * _AT_ONE) * np.eye(A.shape[1]) - A, B) + D for k in (0.01, 0.1)
            )
        except np.linalg.LinAlgError:
            return np.full(D.shape, np.nan), np.full(A.shape[:2], np.nan)
        gains[~settles[:, None, None] | (np.abs(gains) > 2 * np.abs(further))] = np.nan
        return gains, np.where(radii < 1, -model["sample_time"] / np.log(radii), np.nan)


def json_lists(array: np.ndarray) -> Any:
    """Nested lists, with None for what is not finite."""
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def _array(value: object, *shape: int) -> np.ndarray | None:
    try:
        return np.array(value, float).reshape(shape) if isinstance(value, list) else None
    except (TypeError, ValueError, OverflowError):
        return None

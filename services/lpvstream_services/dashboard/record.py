"""A model's run through the record that gave it, as the report draws it."""

import math
from collections.abc import Sequence

import numpy as np

from lpvstream import Model
from lpvstream._internal.models import longest_dead_time
from lpvstream._internal.records import Sampled, differ
from lpvstream_services.dashboard.figures import json_lists
from lpvstream_services.dashboard.messages import Json
from lpvstream_services.model_runs import run_model, usual_warmup

_MOST_POINTS = 10_000  # of one curve
_LAGS = 25  # beyond the dead time
_NORMAL_95 = 1.96


def record_view(model: Model, records: Sequence[Sampled], timed: bool) -> Json:
    warmup = usual_warmup(model)
    gap = np.full((1, len(model.signals.channels)), np.nan)
    table = np.concatenate([part for record in records for part in (gap, record.table)][1:])
    own_times = _own_times(records, model.sample_time)
    times = model.sample_time * np.arange(len(table)) if own_times is None else own_times
    nu, ny, _ = model.signals.sizes
    left_out = model.quality.get("left_out", [])
    used = np.isfinite(table).all(axis=1)
    for stretch in left_out:
        used[stretch["start"] : stretch["stop"]] = False
    for column, period in enumerate(model.quality.get("wraps", ()), nu):
        if period:
            table[used, column] = np.unwrap(table[used, column], period=period)

    measured, predicted, simulated = run_model(model, _as_fitted(model, table, left_out), warmup)
    ran = np.flatnonzero(np.diff(np.isfinite(predicted).all(axis=1), prepend=False, append=False))
    stretches: list[Json] = [
        *({"kind": "left_out", **each} for each in left_out),
        *(
            {"kind": "held_out", "start": a, "stop": b}
            for a, b in model.quality.get("held_out_stretches", ())
        ),
        *({"kind": "warmup", "start": a, "stop": min(a + warmup, b)} for a, b in ran.reshape(-1, 2).tolist()),
    ]
    step = 1 if len(table) <= _MOST_POINTS else math.ceil(3 * len(table) / _MOST_POINTS)

    def channel(name: str, values: np.ndarray, **runs: np.ndarray) -> Json:
        curves = {"measured": values} | runs
        kept = {key: thinned(curve, step) for key, curve in curves.items()}
        return {"name": name, "range": json_lists(np.array([values[used].min(), values[used].max()]))} | {
            key: {"time": json_lists(times[rows]), "values": json_lists(curves[key][rows])}
            for key, rows in kept.items()
        }

    errors = np.where(used[:, None], measured - predicted, np.nan)
    for a, b in ran.reshape(-1, 2):  # while the state is still being found, the errors are large and alike
        errors[a : min(a + warmup, (a + b) // 2)] = np.nan
    inputs = np.where(used[:, None], table[:, :nu], np.nan)
    lags = min(_LAGS + longest_dead_time(model.structure), int(used.sum()) // 4)
    return {
        "clock": "own" if own_times is not None else "elapsed" if timed else "assumed",
        "blind": model.quality.get("blind", True),
        "stride": step,
        "outputs": [
            channel(name, table[:, nu + j], predicted=predicted[:, j], simulated=simulated[:, j])
            for j, name in enumerate(model.outputs)
        ],
        "inputs": [channel(name, table[:, i]) for i, name in enumerate(model.inputs)],
        "stretches": [
            each | {"from": float(times[max(each["start"], 0)]), "to": float(times[each["stop"] - 1])}
            for each in stretches
        ],
        "correlations": [
            [correlation(errors[:, j], other, lags) for other in (None, *inputs.T)] for j in range(ny)
        ],
    }


def _own_times(records: Sequence[Sampled], sample_time: float) -> np.ndarray | None:
    """The files' times, with one for each gap between them. None unless they can share an axis."""
    clocks = [
        record.times
        for record in records
        if record.times is not None and not differ(record.sample_time or sample_time, sample_time)
    ]
    in_order = sorted(clocks, key=lambda clock: clock[0])
    if len(clocks) < len(records) or not (np.diff(np.concatenate(in_order)) > 0).all():
        return None
    return np.concatenate([np.append(clock, clock[-1]) for clock in clocks])[:-1]


def _as_fitted(model: Model, table: np.ndarray, left_out: Sequence[Json]) -> np.ndarray:
    """As in the fit, the state runs on through an output's faulty readings, and all else is a gap."""
    fitted, gaps = table.copy(), np.zeros(len(table), bool)
    faulty = np.zeros(table.shape, bool)
    for stretch in left_out:
        rows = slice(max(stretch["start"], 0), stretch["stop"])
        if stretch["channel"] in model.outputs and not model.signals.self_scheduled:
            faulty[rows, model.signals.channels.index(stretch["channel"])] = True
        else:
            gaps[rows] = True
    fitted[gaps] = np.nan
    for values, bad in zip(fitted.T, faulty.T, strict=True):
        sound = np.flatnonzero(~bad & np.isfinite(values))
        values[bad] = np.interp(np.flatnonzero(bad), sound, values[sound])
    return fitted


def thinned(values: np.ndarray, step: int) -> np.ndarray:
    """The rows to draw: of every `step`, the lowest, the highest and a missing one. So no fault hides."""
    groups = np.pad(values, (0, -len(values) % step), "edge").reshape(-1, step)
    missing = ~np.isfinite(groups)
    picks = [np.where(missing, np.inf, sign * groups).argmin(axis=1) for sign in (1, -1)]
    rows = step * np.arange(len(groups)) + [*picks, missing.argmax(axis=1)]
    return np.unique(np.append(rows, len(values) - 1))


def correlation(errors: np.ndarray, other: np.ndarray | None, lags: int) -> Json | None:
    """Of e_t with other_(t-k) for k = -lags ... lags, or with e_(t-k) for k = 1 ... lags. NaN is skipped.

    The limit holds 95 % of them if e is white, or unrelated to the other. By Bartlett's formula the
    variance is then 1 / N, or sum_k rho_e(k) rho_other(k) / N. None where a signal does not vary.
    """
    count, size = np.isfinite(errors).sum(), 2 ** math.ceil(math.log2(len(errors) + lags))

    def spectrum(values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        centred = np.where(known, values - values[known].sum() / known.sum(), 0)
        return np.fft.rfft(centred / np.linalg.norm(centred), size)

    shifts = np.arange(1 if other is None else -lags, lags + 1)
    with np.errstate(all="ignore"):
        own = spectrum(errors)
        second = own if other is None else spectrum(other)
        values, first_auto, second_auto = (
            np.fft.irfft(a * b.conj(), size)[shifts] for a, b in ((own, second), (own, own), (second, second))
        )
        limit = _NORMAL_95 * np.sqrt((1 if other is None else abs(first_auto @ second_auto)) / count)
    if not (lags and np.isfinite([*values, limit]).all()):
        return None
    return {"lags": shifts.tolist(), "values": values.tolist(), "limit": float(limit)}

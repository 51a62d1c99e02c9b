"""A candidate as a Model in the user's units, with what was chosen and how good it is."""

from dataclasses import replace
from typing import Any

import numpy as np

from lpvstream._analysis.fit import Fit
from lpvstream._analysis.hull import covered_region
from lpvstream._analysis.paths import Matrices
from lpvstream._core import Samples
from lpvstream._core.poles import frozen_radius
from lpvstream._errors import DataError
from lpvstream._model import Model, paths
from lpvstream._select import doubts
from lpvstream._select.appraisal import Appraisal, scores
from lpvstream._select.candidate import Candidate, Origin
from lpvstream._subspace.layouts import method_of

# Where an input or an output also acts through the scheduling, a frozen response is not the plant's.
_NO_FIGURES = {"gain": None, "time_constant": None, "dead_time": None, "integrating": False, "grade": None}


def as_model(candidate: Candidate, appraisal: Appraisal, origin: Origin, sample_time: float) -> Model:
    data, delays = origin.data, candidate.split.samples.delays
    fit, scaling, signals = candidate.predictor, data.samples.scaling, data.samples.signals
    if not np.isfinite(fit.system.theta).all():
        raise DataError("The estimate is not finite. Check the data for extreme values.")
    _, y_scale, p_scale = signals.split(scaling.scale)
    p = data.samples.visited_points[:, 1:].T
    extremes = np.column_stack([p.min(axis=1), p.max(axis=1)])
    covariance = fit.covariance if fit.cost < np.inf else np.eye(len(y_scale))
    structure = fit.structure
    if not signals.scheduling and structure.offsets == "varying":
        structure = replace(structure, offsets="constant")
    return Model(
        scaling.to_user(fit.system),
        signals,
        covariance * y_scale * y_scale[:, None],
        extremes * p_scale[:, None] + signals.split(scaling.centre)[2][:, None],
        sample_time,
        method_of(data.options),
        origin.singular_values,
        {
            "order": fit.system.order + sum(delays),
            "plant_order": fit.plant.order,
            "delays": delays,
            "starts_at_rest": int(candidate.split.samples.resting.sum()),
            "disturbance_states": structure.disturbances,
            **origin.settings,
            **structure.describe(signals.scheduling),
            "criterion": candidate.criterion if candidate.steps else "none",
            "slowest": candidate.final.problem.slowest,
            "clean": data.options.clean is not False,
            "forgetting": data.options.forgetting,
            "allowed": data.structure.describe(signals.scheduling),
            "start": origin.start,
        },
        _quality(candidate, appraisal, origin, sample_time),
        _delays=delays,
    )


def _quality(
    candidate: Candidate, appraisal: Appraisal, origin: Origin, sample_time: float
) -> dict[str, Any]:
    data, samples, fit = origin.data, candidate.split.samples, candidate.predictor
    # Against the output's spread over all samples: a short stretch may hardly move.
    quality: dict[str, Any] = {
        "samples": len(samples) if samples.trusted is None else int(samples.trusted.sum()),
        "left_out": data.left_out,
        "wraps": data.wraps,
        "held_out": len(candidate.split.times),
        "held_out_stretches": _stretches(samples.positions[candidate.split.held_out]),
        "blind": origin.start != "search",
    }
    for kind, errors in candidate.held_out_errors.items():
        fits, rms = scores(errors, samples)
        quality[f"{kind}_fit"], quality[f"lti_{kind}_fit"] = fits, appraisal.lti.fits[kind]
        quality[f"{kind}_rmse"] = _plain(rms * samples.signals.split(samples.scaling.scale)[1])
    radius = frozen_radius(fit.plant, samples.visited_points)
    quality |= {
        "whiteness": _plain(fit.whiteness),
        "predictor_decay": min(float(fit.growth), 1e300),
        "frozen_radius": radius,
        "frozen_stable": radius < 1,
        "excitation": data.frequencies,
        "region": covered_region(data.samples),
        "signal_ranges": signal_ranges((data.given or data).samples),
        "nonlinear": origin.nonlinear,
        "delay_bands": origin.delay_bands,
    }
    stated = figures(candidate.final, appraisal, origin.delay_bands, sample_time)
    # `simulate` takes the state's spread as the prior of a warm-up.
    stated["state_mean"], stated["state_covariance"] = candidate.state_spread
    return {
        **quality,
        **stated,
        "warnings": [*data.warnings, *doubts.warnings(data, quality, appraisal.open_gains, fit.n_parameters)],
    }


def figures(fit: Fit, appraisal: Appraisal, delay_bands: Any, sample_time: float) -> dict[str, Any]:
    """The paths and the time constants at the mean scheduling, each between the ends of its band."""
    samples, scaling = fit.problem.samples, fit.problem.samples.scaling
    signals, (nu, ny, _) = samples.signals, samples.signals.sizes
    if not nu or signals.reads_own_channels:
        return {"paths": [[_NO_FIGURES] * nu] * ny}
    point, delays, units = (
        scaling.centre[nu + ny :],
        np.array(samples.delays),
        scaling.scale[nu : nu + ny, None],
    )
    stated: dict[str, Any] = {"operating_point": point}
    if appraisal.path_spread is not None:
        reach = np.abs(np.array(delay_bands) - delays[:, None])
        stated |= {"path_spread": appraisal.path_spread, "path_delay_reach": np.tile(reach, (ny, 1, 1))}
    A, B, C, D = (fit.plant[matrix][0] for matrix in "ABCD")
    system = Matrices(A, B / scaling.scale[:nu], C * units, D * units / scaling.scale[:nu])
    stated["paths"] = rows = paths.table(system, delays, sample_time, paths.Reach.at(stated, point, (ny, nu)))
    for output, row in zip(signals.outputs, rows, strict=True):
        for source, path in zip(signals.inputs, row, strict=True):
            if path["grade"] in ("poor", None):
                path |= {
                    "grade": "poor",
                    "next_test": doubts.next_test(source, output, path, row, sample_time),
                }
    if appraisal.path_spread is None:
        return stated
    poles = np.linalg.eigvals(A)
    poles, widths = poles[np.argsort(-np.abs(poles))], appraisal.radius_reach
    with np.errstate(all="ignore"):
        seconds = -sample_time / np.log((np.abs(poles)[:, None] + widths[:, None] * [-1, 0, 1]).clip(0, 1))
    return stated | {
        "gain_bands": [[[None] * 3 if path["integrating"] else path["gain"] for path in row] for row in rows],
        "time_constant_bands": np.abs(seconds)[poles.imag >= 0],
    }


def signal_ranges(samples: Samples) -> dict[str, list[float]]:
    """Of the inputs, the outputs, and the other channels where the rows hold them as they are."""
    signals, scaling, columns = samples.signals, samples.scaling, samples.columns
    ends = (
        np.column_stack([columns.min(axis=1), columns.max(axis=1)]) * scaling.scale[:, None]
        + scaling.centre[:, None]
    )
    plain = [e.references[0].channel if len(e.postfix) == 1 else None for e in signals.expressions]
    pairs = list(zip([*signals.inputs, *signals.outputs, *plain], ends.tolist(), strict=True))
    return {name: span for name, span in reversed(pairs) if name}


def _stretches(positions: np.ndarray) -> list[list[int]]:
    runs = np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1)
    return [[int(run[0]), int(run[-1]) + 1] for run in runs if len(run)]


def _plain(values: np.ndarray) -> list[float | None]:
    return [float(value) if np.isfinite(value) else None for value in values]

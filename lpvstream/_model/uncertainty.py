"""Confidence bands on frozen responses, by the delta method."""

from typing import Any, NamedTuple

import numpy as np

from lpvstream._analysis.bands import Bands
from lpvstream._analysis.fit import Fit
from lpvstream._analysis.placement import place
from lpvstream._checks import is_number
from lpvstream._core import Samples, Scaling, Structure
from lpvstream._errors import DataError, LpvstreamError
from lpvstream._labels import belied_by, cleaned, without
from lpvstream._labels.runs import from_common_rest
from lpvstream._model.data import ModelData
from lpvstream._model.frozen import freeze, unit_circle
from lpvstream._model.parts import split
from lpvstream._model.runs import measured_rows
from lpvstream._model.scheduling import scheduling_point
from lpvstream._signals.arrays import split_records


class Band(NamedTuple):
    """The model's value, and the ends of the confidence interval of each of its entries."""

    low: np.ndarray
    value: np.ndarray
    high: np.ndarray


class Uncertainty:
    """What `Model.uncertainty` returns. p and omega are as in `Model.at(p).frequency_response(omega)`.

    `method` is "information" where the errors are white, and otherwise "blocks".
    """

    def __init__(self, model: ModelData, u: Any, y: Any, p: Any, level: float) -> None:
        if not (isinstance(level, float | np.floating) and 0 < level < 1):
            raise LpvstreamError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        gap = np.full((1, model.signals.width), np.nan)
        pieces = [rows for record in split_records(u, y, p) for rows in (measured_rows(model, *record), gap)]
        samples = Samples.from_rows(model.signals, np.vstack(pieces), _forgetting(model))
        clean, parts = model.structure.get("clean") is not False, split(model)
        samples = cleaned(samples).samples if clean else samples
        if not np.any(samples.age >= max(delay for part in parts for delay in (0, *part._delays))):
            raise DataError("There is no sample without a gap in it or in the dead time before it.")
        self._model, self.level, self._parts = model, level, []
        for j, part in enumerate(parts):
            own = samples.of_output(j) if len(parts) > 1 else samples
            fit = _placed(part, own, "prediction")
            own = without(own, found := belied_by(fit) if clean else [])
            if found or part._criterion != "prediction":
                fit = _placed(part, own, part._criterion)
            self._parts.append((part, Bands(fit, _allowed(part), level), fit.problem.samples.scaling))
        self.method = min(bands.method for _, bands, _ in self._parts)

    def __repr__(self) -> str:
        return f"<Uncertainty at {100 * self.level:g} % from {self.method} of {self._model!r}>"

    def gain(self, p: Any = None) -> Band:
        """The steady-state gains, (n_y, n_u). That of an integrating path is infinite, with its ends."""
        gain = freeze(self._model, p).gain()
        radial = np.concatenate([_widths(*part, p, np.zeros(1))[0, 0] for part in self._parts])
        return _around(gain, np.where(np.isinf(gain), 0, radial))

    def magnitude(self, p: Any, omega: Any) -> Band:
        """|G| in units of output per unit of input, (len(omega), n_y, n_u)."""
        response, radial, _ = self._response(p, omega)
        band = _around(np.abs(response), radial)
        return band._replace(low=band.low.clip(0))

    def phase(self, p: Any, omega: Any) -> Band:
        """The angle of G in radians, unwrapped along omega, (len(omega), n_y, n_u)."""
        response, radial, tangential = self._response(p, omega)
        size = np.abs(response)
        certain = radial < size  # a response that may be zero can have any angle
        half_width = np.full(size.shape, np.pi)
        half_width[certain] = (tangential[certain] / size[certain]).clip(max=np.pi)
        return _around(np.unwrap(np.angle(response), axis=0), half_width)

    def _response(self, p: Any, omega: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """G, and the interval's half-widths along and across it."""
        response, omega = freeze(self._model, p).frequency_response(omega), np.atleast_1d(omega)
        radial, across, late = np.concatenate([_widths(*part, p, omega) for part in self._parts], axis=2)
        return response, radial, np.hypot(across, np.abs(response) * late)


def _widths(model: ModelData, bands: Bands, scaling: Scaling, p: Any, omega: np.ndarray) -> np.ndarray:
    """(3, len(omega), n_y, n_u): along and across G, and the phase by which the dead time is in doubt."""
    (nu, ny, _), point = model.signals.sizes, scheduling_point(model.signals, p)
    psi = np.append(1, (point - scaling.centre[nu + ny :]) / scaling.scale[nu + ny :])
    units, widths = scaling.scale[nu : nu + ny, None] / scaling.scale[:nu], np.empty((3, len(omega), ny, nu))
    for k, z in enumerate(unit_circle(omega, model.sample_time)):
        undelayed, moves = bands.response(psi, z)
        moves = moves * units * np.exp(-1j * np.angle(undelayed))
        widths[:2, k] = np.linalg.norm([moves.real, moves.imag], axis=1)
    widths[2] = np.outer(np.abs(omega) * model.sample_time, _delay_doubt(model))[:, None]
    return widths


def _placed(model: ModelData, samples: Samples, criterion: str) -> Fit:
    count = model.structure.get("starts_at_rest")
    samples = from_common_rest(samples)[0] if count else samples
    rests_at = samples.positions[samples.bounds[:-1]][: count if type(count) is int else 0]
    return place(
        model._system, criterion, samples.as_fitted(model._delays, tuple(rests_at)), model._structure
    )[0]


def _forgetting(model: ModelData) -> float:
    factor: Any = model.structure.get("forgetting")
    return factor if is_number(factor) and 0 < factor < 1 else 1.0


def _allowed(model: ModelData) -> Structure:
    """What the search chose from. Where a model does not say, its own terms are all that count."""
    try:
        return Structure.described(model.structure["allowed"], model.scheduling)
    except (KeyError, TypeError, ValueError):
        return Structure(frozenset(), "none")


def _delay_doubt(model: ModelData) -> np.ndarray:
    """In samples, per input."""
    try:
        ends = np.array(model.quality["delay_bands"], float).reshape(len(model.inputs), 2)
    except (KeyError, TypeError, ValueError):
        return np.zeros(len(model.inputs))
    return np.nan_to_num(np.abs(ends - np.array(model._delays)[:, None]).max(axis=1, initial=0))


def _around(value: np.ndarray, half_width: np.ndarray) -> Band:
    return Band(value - half_width, value, value + half_width)

"""The time-invariant model at one value of the scheduling."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lpvstream._analysis.paths import Matrices, steady_response
from lpvstream._checks import whole_number
from lpvstream._core.deadtime import with_delay_lines
from lpvstream._core.lazy import cached_property
from lpvstream._core.system import PARTS, System
from lpvstream._errors import LpvstreamError, suggestion
from lpvstream._model import export, tuning
from lpvstream._model.data import ModelData
from lpvstream._model.memory import delay_lines
from lpvstream._model.paths import Reach, table
from lpvstream._model.readonly import read_only_array
from lpvstream._model.scheduling import point_warnings, scheduling_point, warn
from lpvstream._signals.arrays import as_floats

if TYPE_CHECKING:
    import control
    import scipy.signal

_LONGEST_RESPONSE = 10**7  # samples


class _Small(NamedTuple):
    """Without the delay lines. Column k of B and D takes the input `sources[k]`, `lags[k]` samples late."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    sources: np.ndarray
    lags: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class FrozenModel:
    """What `Model.at` and `Model.linearize` return: a time-invariant model in the user's units.

        y_t     = C x_t + D u_t + output_offset + e_t
        x_(t+1) = A x_t + B u_t + state_offset + K e_t

    Gains, responses and exports describe the path from u to y. The offsets do not enter them.
    From `linearize`, `steady_state` and `steady_output` are the x and y at which the model rests.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    K: np.ndarray
    state_offset: np.ndarray
    output_offset: np.ndarray
    p: np.ndarray
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sample_time: float
    steady_state: np.ndarray | None = None
    steady_output: np.ndarray | None = None
    _lines: tuple[tuple[int, ...], ...] = ()  # per input, the states that hold u_(t-1), u_(t-2), ...
    _reach: Reach | None = None

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only_array(value))

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenModel, tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        return (
            f"<FrozenModel of order {len(self.A)}: {list(self.inputs)} -> {list(self.outputs)} "
            f"at p = [{', '.join(f'{value:.4g}' for value in self.p)}], every {self.sample_time:g} s>"
        )

    def poles(self, *, continuous: bool = False) -> np.ndarray:
        """The eigenvalues z of A, slowest first, or with `continuous` s = log(z) / sample_time in rad/s."""
        z = np.append(np.linalg.eigvals(self._small.A), np.zeros(sum(map(len, self._lines)))).astype(complex)
        z = z[np.lexsort((-z.imag, -np.abs(z)))]
        if not continuous:
            return z
        s = 1j * np.angle(z) / self.sample_time
        with np.errstate(divide="ignore"):
            s.real = np.log(np.abs(z)) / self.sample_time
        return s

    def gain(self) -> np.ndarray:
        """The steady-state gain C (I - A)^-1 B + D, (n_y, n_u), in units of output per unit of input.

        It is infinite on an integrating path.
        """
        small, to_inputs = self._small, np.eye(len(self.inputs))[self._small.sources]
        gain, slope = (part @ to_inputs for part in steady_response(Matrices(*small[:4])))
        return np.where(slope != 0, np.copysign(np.inf, slope), gain)

    def paths(self) -> list[list[dict[str, Any]]]:
        """For each output and input, the nearest lag with dead time, as in `quality["paths"]`.

        `gain`, `time_constant` and `dead_time` are each [low, value, high] or None, with times in seconds.
        Where `integrating` is true, `gain` is the slope per second. A model without bands has None for their
        ends and for `grade`.
        """
        small, nu = self._small, len(self.inputs)
        if len(set(small.sources.tolist())) < len(small.sources):  # an input acts after several dead times
            system, delays = Matrices(self.A, self.B, self.C, self.D), np.zeros(nu)
        else:
            to_inputs = np.eye(nu)[small.sources]
            system, delays = (
                Matrices(small.A, small.B @ to_inputs, small.C, small.D @ to_inputs),
                small.lags @ to_inputs,
            )
        return table(system, delays, self.sample_time, self._reach)

    def tune(self, input: str, output: str, *, speed: float = 1.0, derivative: bool = False) -> tuning.Tuning:
        """PI settings for a path by the SIMC rule, or with `derivative` PID, and their margins.

        At `speed` 1 the gain margin is above 2 and the phase margin above 40 degrees, also at the worse
        end of the bands. At 2 the closed loop is twice as fast. Raises DataError if it declines.
        """
        for name, names in ((input, self.inputs), (output, self.outputs)):
            if name not in names:
                raise LpvstreamError(
                    f"tune() takes an input and an output, not {name!r}. {suggestion(str(name), names)}"
                )
        i, j = self.inputs.index(input), self.outputs.index(output)

        def response(omega: np.ndarray) -> np.ndarray:
            return self.frequency_response(omega)[:, j, i]

        return tuning.tune(self.paths()[j][i], response, self.poles(), self.sample_time, speed, derivative)

    def frequency_response(self, omega: Any) -> np.ndarray:
        """C (z I - A)^-1 B + D at z = exp(i omega sample_time): complex, (len(omega), n_y, n_u).

        omega is in rad/s, up to the Nyquist frequency pi / sample_time.
        """
        (A, B, C, D, sources, lags), z = self._small, unit_circle(omega, self.sample_time)
        each = (C @ resolvent(A, z) @ B + D) * z[:, None, None] ** -lags
        return each @ np.eye(len(self.inputs))[sources]

    def step_response(self, n: int) -> np.ndarray:
        """The outputs' change in the n samples from a unit step of each input, (n, n_y, n_u). Row 0 is D."""
        n, (A, B, C, D, sources, lags) = whole_number("n", n, 1, _LONGEST_RESPONSE, "samples"), self._small
        x, each, response = np.zeros(B.shape), np.empty((n, *D.shape)), np.zeros((n, *self.D.shape))
        with np.errstate(all="ignore"):  # an unstable model overflows
            for t in range(n):
                each[t], x = C @ x + D, A @ x + B
            for k in np.flatnonzero(lags < n):
                response[lags[k] :, :, sources[k]] += each[: n - lags[k], :, k]
        return response

    @cached_property
    def _small(self) -> _Small:
        order, lines = len(self.A), self._lines or ((),) * len(self.inputs)
        own = np.delete(np.arange(order), [state for line in lines for state in line])
        matrix = np.block([[self.A[own], self.B[own]], [self.C, self.D]])
        taps = [
            (column, i, lag)
            for i, line in enumerate(lines)
            for lag, column in enumerate((order + i, *line))
            if matrix[:, column].any()
        ]
        columns, sources, lags = np.array(taps, int).reshape(-1, 3).T
        (A, C), (B, D) = (np.split(matrix[:, chosen], [len(own)]) for chosen in (own, columns))
        return _Small(A, B, C, D, sources, lags)

    def to_control(self) -> "control.StateSpace":
        """A discrete-time `control.StateSpace` with named signals. Needs the extra `lpvstream[control]`."""
        return export.linear_to_control(
            (self.A, self.B, self.C, self.D), self.sample_time, self.inputs, self.outputs
        )

    def to_scipy(self) -> "scipy.signal.StateSpace":
        """A discrete-time `scipy.signal.StateSpace`."""
        return export.linear_to_scipy((self.A, self.B, self.C, self.D), self.sample_time)


def unit_circle(omega: Any, sample_time: float) -> np.ndarray:
    """z for each frequency in rad/s."""
    omega, nyquist = np.atleast_1d(as_floats("omega", omega)), np.pi / sample_time
    if omega.ndim != 1 or not (np.abs(omega) <= nyquist * (1 + 1e-9)).all():
        raise LpvstreamError(
            f"omega must be a list of frequencies in rad/s, up to the Nyquist frequency of {nyquist:.6g}."
        )
    return np.exp(1j * omega * sample_time)


def resolvent(A: np.ndarray, z: np.ndarray) -> np.ndarray:
    """(z I - A)^-1, (len(z), n, n)."""
    try:
        return np.linalg.inv(z[:, None, None] * np.eye(len(A)) - A)
    except np.linalg.LinAlgError:
        raise LpvstreamError(
            "The response is infinite: a pole lies at this very frequency, as an integrator's does at zero."
        ) from None


def freeze(model: ModelData, p: Any) -> FrozenModel:
    point = scheduling_point(model.signals, p)
    warn(point_warnings(model, point))
    frozen = System(np.tensordot(np.append(1.0, point), model._system.theta, 1)[None], model._system.order)
    frozen = with_delay_lines(frozen, model._delays)
    return FrozenModel(
        **{part: frozen[part][0] for part in PARTS},
        p=point,
        inputs=model.inputs,
        outputs=model.outputs,
        sample_time=model.sample_time,
        _lines=tuple(map(tuple, delay_lines(model))),
        _reach=Reach.at(model.quality, point, (len(model.outputs), len(model.inputs))),
    )

"""PI and PID settings for one path by the SIMC rule, with the margins that they leave on the whole model.

For the nearest lag with dead time, k exp(-theta s) / (tau s + 1), and a closed loop's time constant tau_c:

    K_c = tau / (k (tau_c + theta)),        T_i = min(tau, 4 (tau_c + theta)).

A third of the dead time joins tau for PI, and is the derivative time for PID. An integrator with the slope k
is the limit of a long tau, and the lag behind it joins theta for PI and is the derivative time for PID.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpvstream._checks import is_number
from lpvstream._errors import DataError, LpvstreamError

_FILTER = 10  # the derivative time over its filter's time constant
_USUAL_MARGINS = 2.0, 40.0  # what `speed=1` leaves at the worse end of the bands
_SLOWDOWNS = 1.25 ** np.arange(31)


@dataclass(frozen=True)
class Tuning:
    """u = gain (e + integral of e / integral_time + derivative_time de/dt), for e = setpoint - output.

    Times are in seconds, and phase margins in degrees. The margins are those of a controller that runs at the
    model's sample time, by backward differences, and filters the derivative over a tenth of its time. The
    worst ones are over the ends of the bands, and None for a model without bands.
    """

    gain: float
    integral_time: float
    derivative_time: float
    closed_loop_time: float
    gain_margin: float = math.inf
    phase_margin: float = math.inf
    worst_gain_margin: float | None = None
    worst_phase_margin: float | None = None


def tune(
    path: Mapping[str, Any],
    response: Callable[[np.ndarray], np.ndarray],
    poles: np.ndarray,
    sample_time: float,
    speed: float,
    derivative: bool,
) -> Tuning:
    """path: an entry of `paths()`. response: the whole model's along it, by rad/s. poles: in z."""
    if not (is_number(speed) and 0 < speed < math.inf):
        raise LpvstreamError(f"speed must be a number above 0, not {speed!r}.")
    _check(path, poles)
    k, lag, dead_time = (path[key][1] for key in ("gain", "time_constant", "dead_time"))
    integrating, delay = path["integrating"], dead_time + sample_time / 2  # of holding the input
    if integrating and not derivative:
        delay += lag
    # The rule's own tau_c = theta would ask any gain at all of a plant without dead time.
    usual = max(delay, lag / 4, 2 * sample_time)
    omega = _frequencies(1e-5 * min(speed, 1) / (usual + lag), dead_time, poles, sample_time)
    plants = response(omega) * _variations(path, omega)

    def tuned(closed_loop_time: float) -> Tuning:
        tuning = _simc(k, lag, delay, closed_loop_time, integrating, derivative)
        margins = [_margins(loop, integrating) for loop in _controller(tuning, omega, sample_time) * plants]
        worst = np.min(margins, axis=0).tolist() if path["grade"] else (None, None)
        (gain_margin, phase_margin), (worst_gain, worst_phase) = margins[0], worst
        return replace(
            tuning,
            gain_margin=gain_margin,
            phase_margin=phase_margin,
            worst_gain_margin=worst_gain,
            worst_phase_margin=worst_phase,
        )

    # A resonance, or wide bands, can call for a slower loop than the nearest lag does.
    safe = next((t for t in map(tuned, (usual * _SLOWDOWNS).tolist()) if _leaves(t, *_USUAL_MARGINS)), None)
    if safe is None:
        raise DataError("The response is too far from a lag or an integrator: no setting leaves a margin.")
    if not _leaves(chosen := tuned(safe.closed_loop_time / speed), 1, 0):
        raise DataError(f"At speed {speed:g} the loop may be unstable. Choose a lower speed.")
    return chosen


def _check(path: Mapping[str, Any], poles: np.ndarray) -> None:
    if path["grade"] == "absent":
        raise DataError("The output does not answer this input.")
    if np.abs(poles).max() > 1 + 1e-9:
        raise DataError("The model is unstable here, and the rule is for plants that settle or integrate.")
    if path["grade"] == "poor":
        raise DataError(
            "The path is poor: the data leaves its response open. Record more moves of the input."
        )
    if None in (path["gain"], path["time_constant"], path["dead_time"]):
        raise DataError(
            "The output comes back after a step of the input, so no controller can hold it there."
        )
    low, value, high = path["gain"]
    if path["grade"] and (None in (low, high) or min(low * value, high * value) <= 0):
        raise DataError("The data leaves the sign of the gain open. Record longer steps of the input.")


def _simc(
    k: float, lag: float, delay: float, closed_loop_time: float, integrating: bool, derivative: bool
) -> Tuning:
    """In series form, K_i (T_i s + 1) (T_d s + 1) / s, and from there in the standard one."""
    span = closed_loop_time + delay
    if integrating:
        integral_gain, integral_time, lead = 1 / (4 * k * span**2), 4 * span, lag * derivative
    else:
        lag, lead = (lag, delay / 3) if derivative else (lag + delay / 3, 0.0)
        integral_gain, integral_time = max(1, lag / (4 * span)) / (k * span), min(lag, 4 * span)
    total = integral_time + lead
    return Tuning(integral_gain * total, total, integral_time * lead / total, closed_loop_time)


def _frequencies(lowest: float, dead_time: float, poles: np.ndarray, sample_time: float) -> np.ndarray:
    """In rad/s: close enough to follow the phase of the dead time, and through each resonance."""
    ringing = poles[poles.imag > 0]
    peaks = np.angle(ringing)[:, None] + (1 - np.abs(ringing))[:, None] * np.linspace(-6, 6, 48)
    even = np.linspace(0, np.pi, 200 + round(10 * min(dead_time / sample_time, 2000)))
    angles = np.unique([*np.geomspace(min(lowest * sample_time, 1e-3), np.pi, 1500), *even, *peaks.ravel()])
    return angles[(angles > 0) & (angles <= np.pi)] / sample_time


def _variations(path: Mapping[str, Any], omega: np.ndarray) -> np.ndarray:
    """Factors on the response, (variations, frequencies): 1, and those that move it to the bands' corners."""
    bands, s = [path[key] for key in ("gain", "time_constant", "dead_time")], 1j * omega
    k, lag, delay = nominal = [band[1] for band in bands]
    ends = [{end for end in band[::2] if end is not None} or {band[1]} for band in bands]
    return np.array([
        gain / k * (lag * s + 1) / (tau * s + 1) * np.exp((delay - theta) * s)
        for gain, tau, theta in (nominal, *itertools.product(*ends))
    ])  # fmt: skip


def _controller(tuning: Tuning, omega: np.ndarray, sample_time: float) -> np.ndarray:
    s, lead = -np.expm1(-1j * omega * sample_time) / sample_time, tuning.derivative_time
    return tuning.gain * (1 + 1 / (tuning.integral_time * s) + lead * s / (1 + lead * s / _FILTER))


def _margins(loop: np.ndarray, integrating: bool) -> tuple[float, float]:
    """The least over all crossings, of the loop's response at rising frequencies."""
    size, turns = np.log(np.abs(loop) + 1e-300), np.unwrap(np.angle(loop)) / (2 * np.pi)
    turns += 0.5 - round(turns[0] + 0.25 * (1 + integrating))  # whole numbers lie on the negative real axis
    turns[-1] = round(turns[-1], 6) - 1e-9  # at the Nyquist frequency it may end there

    i = np.flatnonzero(np.diff(np.floor(turns)))
    share = (np.floor(np.maximum(turns[i], turns[i + 1])) - turns[i]) / (turns[i + 1] - turns[i])
    gain_margin = np.exp(-(size[i] + share * (size[i + 1] - size[i]))).min(initial=np.inf)
    i = np.flatnonzero(np.diff(size > 0))
    phases = turns[i] + size[i] / (size[i] - size[i + 1]) * (turns[i + 1] - turns[i])
    return float(gain_margin), float(360 * phases.min(initial=np.inf))


def _leaves(tuning: Tuning, gain_margin: float, phase_margin: float) -> bool:
    """Whether it has more than these margins, also at the worse end of the bands."""
    has_bands = tuning.worst_gain_margin is not None and tuning.worst_phase_margin is not None
    found = (
        (tuning.worst_gain_margin, tuning.worst_phase_margin)
        if has_bands
        else (tuning.gain_margin, tuning.phase_margin)
    )
    return bool(np.all(np.array(found) > (gain_margin, phase_margin)))

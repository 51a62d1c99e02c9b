"""Takes each sample through the screen, the predictor, the labels, the step test and the estimates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvstream._core.jit import kernel, short_loops
from lpvstream._core.problem import whitener_of
from lpvstream._core.scaling import standardise
from lpvstream._core.sensitivities import STRIP
from lpvstream._drift.estimates import Estimates, spans, update
from lpvstream._drift.innovations import InnovationState, innovate
from lpvstream._drift.profile import Profile
from lpvstream._drift.steps import StepRules, StepState, find_steps
from lpvstream._labels.live import LiveRules, LiveState, label, repeat_limits
from lpvstream._labels.screening import FEATURES, LEVEL, LONGEST_SPIKE, ScreenState, UsualReadings, screen
from lpvstream._labels.verdicts import Verdict
from lpvstream._model import Model

STEP_MARGIN = 4.0  # in energy, over the largest step of the healthy plant

_FARTHEST = 1e6  # standard deviations
_LEAST_REST = 20
_NO_STOPS = np.empty(0, bool)


class Scan(NamedTuple):
    """One entry per sample."""

    verdicts: np.ndarray
    repeats: np.ndarray  # these four are as in Screened
    rest: np.ndarray
    features: np.ndarray
    pulses: np.ndarray
    rows: np.ndarray  # in standard units, with the inputs as they reach the plant
    series: np.ndarray  # these three are as from `innovate`
    path: np.ndarray
    streaks: np.ndarray
    steps: np.ndarray  # in units of the outlier gate
    beyond_range: np.ndarray
    ratios: np.ndarray  # the largest of any test to its limit

    @classmethod
    def joined(cls, scans: Sequence["Scan"]) -> "Scan":
        return cls._make(map(np.concatenate, zip(*scans, strict=True))) if len(scans) > 1 else scans[0]


class Scanner:
    """The result for a sample does not depend on how the stream was cut."""

    def __init__(self, model: Model, profile: Profile, block: int) -> None:
        nu, ny, n_p = model.signals.sizes
        self._profile, self._outputs = profile, slice(nu, nu + ny)
        dead_time = max(model._delays, default=0)
        self._habits = UsualReadings(
            spread=np.sqrt(profile.input_covariance.diagonal()),
            whitening=whitener_of(profile.input_covariance),
            predictor=profile.input_predictor,
            envelope=np.full(FEATURES, np.inf),
            pulses=profile.pulses,
            trusted=np.outer([-np.inf, np.inf], np.ones(n_p)),
            memory=profile.settle + dead_time + LONGEST_SPIKE + 1,
        )
        repeats = repeat_limits(profile.frozen, profile.repeats[nu:], profile.noisy)
        self._live_rules = LiveRules(profile.settle, dead_time, block, *repeats, profile.output_range)
        self._step_rules = StepRules(
            np.inf, profile.gate / STEP_MARGIN, np.array([profile.effects, profile.driven])
        )
        self._constants = (
            profile.scaling.terms, profile.theta, profile.bias, profile.blind_whitening, profile.gate,
            profile.ringing, profile.units, profile.partial, spans(block),
        )  # fmt: skip
        self.estimates = Estimates.initial(nu, ny)
        self._reciprocals, self._step_limit = np.zeros_like(self.estimates.extremes), np.inf
        self._states = (
            ScreenState.initial(nu, ny, n_p),
            InnovationState.initial(profile.system.order, nu, ny),
            LiveState.initial(self._live_rules),
            StepState.initial(),
            self.estimates,
        )

    def confine(self, scheduling: np.ndarray, envelope: np.ndarray, any_rest: bool) -> None:
        """To a TrustedRegion. any_rest: whether it takes in a longer rest than has been seen."""
        profile, p = self._profile, slice(self._outputs.stop, None)
        self._habits.trusted[:] = (scheduling - profile.centre[p]) / profile.scale[p]
        self._habits.envelope[:] = envelope
        # At rest a coarse sensor's rounding is a lasting misfit.
        patience = np.inf if any_rest and profile.noisy.all() else float(max(profile.rest, _LEAST_REST))
        self._step_rules = self._step_rules._replace(patience=patience)

    def set_limits(self, of_estimates: np.ndarray, of_steps: float) -> None:
        self._reciprocals, self._step_limit = 1 / of_estimates, of_steps

    def scan(self, rows: np.ndarray, delayed: np.ndarray, stopped: np.ndarray | None = None) -> Scan:
        """rows: in the user's units. delayed: the same, with the inputs as they reach the plant."""
        stops = _NO_STOPS if stopped is None else stopped
        results = _scan(
            np.ascontiguousarray(rows), np.ascontiguousarray(delayed), stops, self._constants,
            (*self._habits,), (*self._live_rules,), (*self._step_rules,), self._reciprocals,
            self._step_limit, *map(tuple, self._states),
        )  # fmt: skip
        series = results[6][:, :, : len(self._profile.bias) + 1]
        return Scan._make([*results[:6], series, *results[7:]])

    def state(self) -> list[bytes]:
        return [array.astype("<f8").tobytes() for array in self._arrays()]

    def restore(self, state: list[Any]) -> None:
        for array, stored in zip(self._arrays(), state, strict=True):
            array[:] = np.frombuffer(stored, "<f8").reshape(array.shape)

    def _arrays(self) -> list[np.ndarray]:
        return [array.view(float) for state in self._states for array in state]


@kernel
def _scan(
    rows: np.ndarray,
    delayed: np.ndarray,
    stopped: np.ndarray,
    constants: tuple[Any, ...],
    habits: tuple[Any, ...],
    live_rules: tuple[Any, ...],
    step_rules: tuple[Any, ...],
    reciprocals: np.ndarray,
    step_limit: float,
    screen_state: tuple[Any, ...],
    innovation: tuple[Any, ...],
    live_state: tuple[Any, ...],
    step_state: tuple[Any, ...],
    estimates: tuple[Any, ...],
) -> tuple[np.ndarray, ...]:
    """The fields of Scan. It is one call, since most scans have few samples.

    The tuples are plain, as Numba takes long over the names of named ones.
    """
    short_loops()
    terms, theta, bias, whitening, gate, ringing, units, partial, lengths = constants
    rows, delayed, n, ny = rows.copy(), delayed.copy(), len(rows), len(partial)
    _limit(rows, terms)
    _limit(delayed, terms)
    standardise(rows, terms)
    standardise(delayed, terms)
    usual = UsualReadings(*habits)
    verdicts, repeats, rest, features, novelty, pulses = screen(
        rows, delayed, usual, ScreenState(*screen_state)
    )
    for t in range(len(stopped)):
        verdicts[t] = Verdict.STOPPED.value if stopped[t] else verdicts[t]
    series = np.zeros((n, ny, (len(bias) // STRIP + 1) * STRIP))
    streaks, ratios, far = np.zeros(n), np.zeros(n), np.zeros(n, np.bool_)
    for t in range(n):
        far[t] = features[t, LEVEL] > usual.envelope[LEVEL]
    states, S, ungated, counts = innovation
    path = np.full((n, len(S) + ny), np.nan)
    innovate(
        delayed, verdicts, theta, bias, whitening, gate, ringing, states, S, ungated, counts, series, path,
        streaks,
    )  # fmt: skip
    stuck, beyond_range = label(
        rows, verdicts, repeats, rest, far, streaks, LiveRules(*live_rules), LiveState(*live_state)
    )
    steps, excess = find_steps(
        verdicts, rest, far, novelty, series, streaks, len(usual.spread), StepRules(*step_rules),
        StepState(*step_state),
    )  # fmt: skip
    values, extremes, loudest = estimates
    update(
        series, excess, verdicts, streaks, units, partial, gate, lengths, reciprocals, values, extremes,
        loudest, ratios,
    )  # fmt: skip
    for t in range(n):
        steps[t] /= gate
        ratios[t] = max(ratios[t], steps[t] / step_limit, stuck[t])
        loudest[0] = max(loudest[0], ratios[t])
    return (
        verdicts,
        repeats,
        rest,
        features,
        pulses,
        delayed,
        series,
        path,
        streaks,
        steps,
        beyond_range,
        ratios,
    )


@kernel
def _limit(rows: np.ndarray, terms: np.ndarray) -> None:
    """A reading at a number type's limit is as wrong as any other far one, and must not overflow."""
    for t in range(len(rows)):
        for c in range(terms.shape[1]):
            reach = abs(terms[0, c]) + _FARTHEST * terms[1, c]
            if reach < abs(rows[t, c]) < np.inf:
                rows[t, c] = np.copysign(reach, rows[t, c])

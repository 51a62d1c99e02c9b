"""Takes each sample through the screen, the predictor, the judge and the CUSUMs."""

from typing import Any, NamedTuple

import numpy as np

from lpvstream._core.jit import kernel, short_loops
from lpvstream._core.scaling import standardise
from lpvstream._core.sensitivities import STRIP
from lpvstream._drift.cusums import CusumState, accumulate
from lpvstream._drift.innovations import InnovationState, innovate
from lpvstream._drift.judging import JudgeState, Rules, judge
from lpvstream._drift.profile import Profile
from lpvstream._drift.region import without_margin
from lpvstream._drift.screening import FEATURES, LEVEL, LONGEST_SPIKE, Habits, Screened, ScreenState, screen
from lpvstream._drift.verdicts import Verdict
from lpvstream._model import Model

STEP_MARGIN = 4.0  # in energy, over the largest step of the healthy plant

_LONGER = 3  # times the longest that the healthy plant did a thing: about where chance ends
_FARTHEST = 1e6  # standard deviations
_LEAST_REPEATS = 4
_LEAST_REST = 20
_NO_STOPS = np.empty(0, bool)


class Scan(NamedTuple):
    """One entry per sample."""

    screened: Screened  # with the final verdicts
    series: np.ndarray  # as from `innovate`
    streaks: np.ndarray
    cusums: np.ndarray  # the largest level over its limit
    steps: np.ndarray  # in units of the outlier gate
    stuck: np.ndarray
    astray: np.ndarray


class Scanner:
    """The result for a sample does not depend on how the stream was cut."""

    def __init__(self, model: Model, profile: Profile, block: int) -> None:
        nu, ny, n_p = model.signals.sizes
        self._profile, self._outputs = profile, slice(nu, nu + ny)
        dead_time = max(model._delays, default=0)
        self._habits = Habits(
            spread=np.sqrt(profile.input_covariance.diagonal()),
            whitening=np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(profile.input_covariance))),
            predictor=profile.input_predictor,
            envelope=np.full(FEATURES, np.inf),
            pulses=profile.pulses,
            trusted=np.outer([-np.inf, np.inf], np.ones(n_p)),
            memory=profile.settle + dead_time + LONGEST_SPIKE + 1,
        )
        self._rules = Rules(
            settle=profile.settle,
            dead_time=dead_time,
            block=block,
            patience=np.inf,
            frozen_after=_LONGER * profile.frozen + 2.0,
            familiar_level=np.inf,
            notable=profile.gate / STEP_MARGIN,
            effects=np.array([profile.effects, profile.driven]),
            stuck_after=np.where(profile.noisy, _LONGER * profile.repeats[nu:] + _LEAST_REPEATS, np.inf),
            output_range=profile.output_range,
        )
        self._constants = (
            profile.scaling.terms, profile.theta, profile.bias, profile.blind_whitening, profile.gate,
            profile.ringing, profile.units, profile.partial,
        )  # fmt: skip
        self._confined_to: np.ndarray | None = None  # as `confine` last had them
        self.cusums = CusumState.initial(nu, ny)
        self.limits = np.full(len(self.cusums.peaks), np.inf)
        self._screen, self._judge = ScreenState.initial(nu, ny, n_p), JudgeState.initial(ny, self._rules)
        self._innovation = InnovationState.initial(profile.system.order, nu, ny)

    def confine(self, limits: np.ndarray) -> None:
        """Test only where the scheduling is within (2, n_p): low and high, in the user's units."""
        if limits is self._confined_to:
            return
        p, self._confined_to = slice(self._outputs.stop, None), limits
        self._habits.trusted[:] = (without_margin(limits) - self._profile.centre[p]) / self._profile.scale[p]

    def familiarise(self, envelope: np.ndarray, any_rest: bool) -> None:
        """any_rest: whether the reference may be trusted through a longer rest than it has seen."""
        self._habits.envelope[:] = envelope
        patience = np.inf if any_rest else float(max(self._profile.rest, _LEAST_REST))
        self._rules = self._rules._replace(familiar_level=float(envelope[LEVEL]), patience=patience)

    def scan(self, rows: np.ndarray, delayed: np.ndarray, stopped: np.ndarray | None = None) -> Scan:
        """rows: in the user's units. delayed: the same, with the inputs as they reach the plant."""
        stops = _NO_STOPS if stopped is None else stopped
        results = _scan(
            np.ascontiguousarray(rows), np.ascontiguousarray(delayed), stops, self._constants,
            (*self._habits,), (*self._rules,), self.limits,
            (*self._screen,), (*self._innovation,), (*self._judge,), (*self.cusums,),
        )  # fmt: skip
        return Scan(Screened(*results[:6]), results[6][:, :, : len(self._profile.bias) + 1], *results[7:])

    def state(self) -> list[bytes]:
        return [array.astype("<f8").tobytes() for array in self._arrays()]

    def restore(self, state: list[Any]) -> None:
        for array, stored in zip(self._arrays(), state, strict=True):
            array[:] = np.frombuffer(stored, "<f8").reshape(array.shape)

    def _arrays(self) -> list[np.ndarray]:
        return [array.view(float) for array in (*self._screen, *self._innovation, *self._judge, *self.cusums)]


@kernel
def _scan(
    rows: np.ndarray,
    delayed: np.ndarray,
    stopped: np.ndarray,
    constants: tuple[Any, ...],
    habits: tuple[Any, ...],
    rules: tuple[Any, ...],
    limits: np.ndarray,
    screen_state: tuple[Any, ...],
    innovation: tuple[Any, ...],
    judge_state: tuple[Any, ...],
    cusum_state: tuple[Any, ...],
) -> tuple[np.ndarray, ...]:
    """The fields of Screened, and the others of Scan. It is one call, since most scans have few samples.

    The tuples are plain, as Numba takes long over the names of named ones.
    """
    short_loops()
    terms, theta, bias, whitening, gate, ringing, units, partial = constants
    rows, delayed, n, ny = rows.copy(), delayed.copy(), len(rows), len(partial)
    _limit(rows, terms)
    _limit(delayed, terms)
    standardise(rows, terms)
    standardise(delayed, terms)
    verdicts, repeats, rest, features, novelty, pulses = screen(
        rows, delayed, Habits(*habits), ScreenState(*screen_state)
    )
    for t in range(len(stopped)):
        verdicts[t] = Verdict.STOPPED.value if stopped[t] else verdicts[t]
    series, excess, astray = (
        np.zeros((n, ny, (len(bias) // STRIP + 1) * STRIP)),
        np.zeros((n, ny)),
        np.zeros(n, np.bool_),
    )
    streaks, cusums, steps, stuck = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    states, S, believer, counts = innovation
    innovate(
        delayed, verdicts, theta, bias, whitening, gate, ringing, states, S, believer, counts, series, streaks
    )
    clock, surprises, overdue = judge_state
    judge(
        rows, verdicts, repeats, rest, features, novelty, series, streaks, Rules(*rules), clock, surprises,
        overdue, steps, stuck, excess, astray,
    )  # fmt: skip
    levels, crossed, peaks = cusum_state
    accumulate(
        series, excess, verdicts, streaks, units, partial, gate, limits, levels, crossed, peaks, cusums
    )
    for t in range(n):
        steps[t] /= gate
    return verdicts, repeats, rest, features, novelty, pulses, series, streaks, cusums, steps, stuck, astray


@kernel
def _limit(rows: np.ndarray, terms: np.ndarray) -> None:
    """A reading at a number type's limit is as wrong as any other far one, and must not overflow."""
    for t in range(len(rows)):
        for c in range(terms.shape[1]):
            reach = abs(terms[0, c]) + _FARTHEST * terms[1, c]
            if reach < abs(rows[t, c]) < np.inf:
                rows[t, c] = np.copysign(reach, rows[t, c])

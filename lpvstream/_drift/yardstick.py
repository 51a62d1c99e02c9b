"""The limits of the tests, from the false-alarm setting and from how far the healthy plant's tests wander.

Each test is taken as a normal score, whose limit chance alone passes as rarely as the setting asks. But no
real plant is in the model set, so its best parameters wander with its operation. Where that shows, a limit
is the farthest that the healthy test went, times the growth of a peak from that record to the set interval.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from lpvstream._drift.estimates import spans
from lpvstream._drift.evidence import RUNS
from lpvstream._drift.scanner import STEP_MARGIN
from lpvstream._drift.settings import Settings
from lpvstream._model import Model

_WHITE = 1e-3  # the least p-value of residuals that count as white
_BEYOND_CHANCE = 1.45  # times the usual peak
_RARE = 6e-7  # per sample, for the test of all parameters: a healthy record that goes further is misfit
_TAIL = 0.65  # a misfit has heavier tails than noise, and the more so the shorter the span
_UNSEEN = 0.13, 0.6  # the power of the healthy samples' share by which limits shrink: of noise, and of misfit
_ENOUGH = 8  # independent values. A span with fewer is pinned by the fit, and learns from the one before
_AVERAGES_OUT = 0.8  # at best, from one such span to the next
_DISTINCT_SPANS = 4  # neighbours cross together
_NOISE_WANDER = 0.05  # of a healthy plant's noise variance
_UNPROVEN = 1.5  # times the limits of chance, for a model that was never seen on healthy samples
_CONFIRMED = 5.0  # crossings of the test of all parameters to one that the next block confirms


class HealthyExtremes(NamedTuple):
    """What healthy samples did to the tests."""

    samples: int
    extremes: np.ndarray  # as in Estimates
    parameters: np.ndarray  # (len(RUNS),): the largest statistic of all parameters, per degree of freedom
    step: float

    def joined(self, other: "HealthyExtremes") -> "HealthyExtremes":
        both = np.maximum(self.extremes, other.extremes), np.maximum(self.parameters, other.parameters)
        return HealthyExtremes(self.samples + other.samples, *both, max(self.step, other.step))

    def within(self, limits: "Limits") -> "HealthyExtremes":
        both = np.minimum(self.extremes, limits.estimates), np.minimum(self.parameters, limits.parameters)
        return HealthyExtremes(self.samples, *both, min(self.step, limits.step))

    def blank(self) -> "HealthyExtremes":
        return HealthyExtremes(0, 0 * self.extremes, 0 * self.parameters, 0.0)


class Limits(NamedTuple):
    estimates: np.ndarray  # (2, directions, SPANS): how far each may go down, and up
    parameters: np.ndarray  # (len(RUNS),)
    step: float
    fits: bool  # whether the plant is in the model set, for all that the healthy samples show
    misfit: float  # by how much a block's chi-squares exceed chance on the healthy plant


def has_white_residuals(model: Model) -> bool:
    return all((p or 0) > _WHITE for p in model.quality.get("whiteness", ()))


def limits(model: Model, experience: HealthyExtremes, freedom: int, settings: Settings, live: bool) -> Limits:
    """freedom: of the test of all parameters. live: whether nobody chose the healthy samples as typical."""
    (_, directions, _), ny, lengths = experience.extremes.shape, len(model.outputs), spans(settings.block)
    faults, fitted = directions - ny - 1, experience.samples or model.quality.get("samples") or np.inf
    # A long span keeps above its limit for about a fifteenth of its length.
    risk = np.maximum(lengths / 15, 1) / (4 * settings.false_alarm_interval * directions * _DISTINCT_SPANS)
    chance = -ndtri(risk) * np.ones((directions, 1))
    spread = np.sqrt(1 / (2 * lengths + 1) + 1 / fitted) * np.ones((directions, 1))
    # The cube root of a variance is about normal. Weights that fall off make its tail a little heavier.
    spread[faults:] *= np.sqrt(0.3 / np.append(np.ones(ny), ny))[:, None]
    scores = experience.extremes.max(axis=0)
    scores[faults:] = np.cbrt(1 + experience.extremes[1, faults:]) - 1
    scores /= spread

    values = np.maximum(experience.samples / (2 * lengths), 0.5)
    usual = np.sqrt(2 * np.log(2 + 4 * values))
    runs, freedom = np.array(RUNS) * settings.block, max(freedom, 1)
    parameters = chdtri(freedom, _CONFIRMED * runs / 8 / settings.false_alarm_interval) / freedom
    is_white = has_white_residuals(model)
    fits = is_white and bool((scores < _BEYOND_CHANCE * usual)[:, values >= _ENOUGH].all())
    fits &= bool((experience.parameters * freedom < chdtri(freedom, _RARE * runs))[1:].all())
    reach, step = chance * spread, STEP_MARGIN
    if experience.samples:
        # The first samples of a stream show only a part of the usual operation.
        unseen = max(settings.healthy_samples / experience.samples, 1) ** (live * _UNSEEN[not fits])
        tails = (not fits) * _TAIL / lengths**0.25 * np.where(np.arange(directions) < faults, 1, 0.5)[:, None]
        growth = chance / usual * (1 + 1 / np.sqrt(values)) * (1 + tails)
        reach = unseen * np.maximum(reach, growth * scores * spread)
        wander = experience.parameters * (1.3 + 1 / np.sqrt(experience.samples / runs))
        if not fits:
            for s in np.flatnonzero(values[1:] < _ENOUGH) + 1:
                reach[:, s] = np.maximum(reach[:, s], _AVERAGES_OUT * reach[:, s - 1])
        if not fits or model._disturbances:  # those states may be a misfit's
            wander = (1 + _TAIL) * np.maximum.accumulate(wander)
        parameters = unseen**2 * np.maximum(parameters, wander)
        step = unseen**2 * max(1.0, STEP_MARGIN * experience.step * (1 + (not fits) * _TAIL))
    else:
        # Where the residuals are not white they may be all misfit, which no span averages out.
        reach = _UNPROVEN * (reach if is_white else np.maximum(reach, reach[:, 1:2]))

    down, up = reach.copy(), reach
    down[faults:] = 1 - (1 - reach[faults:]) ** 3 / (1 + _NOISE_WANDER)
    up[faults:] = (1 + reach[faults:]) ** 3 * (1 + _NOISE_WANDER) - 1
    # Less of a misfit is only quieter operation, and the short spans also take unfamiliar samples.
    can_fall = (fits and experience.samples > 0) & (experience.extremes[0] < 0.8 * down) & (down < 0.5)
    down[faults:] = np.where(can_fall, down, np.inf)[faults:]
    misfit = 1.0 if fits else max(experience.parameters[0] / 2, 1.0)
    return Limits(np.array([down, up]), parameters, float(step), fits, float(misfit))

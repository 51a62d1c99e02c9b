"""Whether the plant has changed since the old blocks in the window were taken.

A window that slides forgets by itself. One that keeps old blocks has to ask. An *anchor* is the model from
when it began to keep them. Its one-step errors e are regressed on its response s_i to each input:

    e = sum_i d_i s_i + constant.

d_i is then the relative error of that input's gain. More noise or a new offset leave it at zero.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lpvstream._analysis.placement import place
from lpvstream._core import Samples
from lpvstream._core.run import run
from lpvstream._model import Model

_LEAST_CHANGE = 0.1  # of a gain
_MARGIN = 1.5  # over the model's own misfit
_STANDARD_ERRORS = 4.0
_PIECES = 8
_FEWEST = 200  # samples
_WIDER = 0.1  # of a scheduling range


class Anchor(NamedTuple):
    model: Model
    tolerance: float  # of d_i, from how far it strays on the samples that the model was fitted to
    tick: int  # from which on it is tested

    @classmethod
    def of(cls, model: Model, fitted: Samples, tick: int) -> "Anchor":
        errors, responses = _errors_and_responses(model, fitted)
        pieces = np.array_split(np.arange(len(errors)), _PIECES)
        misfit = max(_proven_error(errors[piece], responses[piece]) for piece in pieces)
        return cls(model, _LEAST_CHANGE + _MARGIN * misfit, tick)

    def is_contradicted(self, fresh: Samples, model: Model | None = None) -> bool:
        """model: another one, to be held to the same tolerance."""
        return _proven_error(*_errors_and_responses(model or self.model, fresh)) > self.tolerance

    def covers(self, model: Model) -> bool:
        """Whether it has seen about all the scheduling that `model` has."""
        (low, high), (new_low, new_high) = shared_ranges(self.model, model)
        return bool(np.all(np.maximum(low - new_low, new_high - high) <= _WIDER * (high - low)))

    def state(self) -> dict[str, Any]:
        return {"model": self.model.to_dict(compact=True), "tolerance": self.tolerance, "tick": self.tick}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Anchor":
        return cls(Model.from_dict(state["model"]), state["tolerance"], state["tick"])


def shared_ranges(one: Model, other: Model) -> list[np.ndarray]:
    """Each model's (low, high) of the expressions that both have. Learned ones may differ."""
    shared = [text for text in one.scheduling if text in other.scheduling]
    return [m.scheduling_range[[m.scheduling.index(text) for text in shared]].T for m in (one, other)]


def _errors_and_responses(model: Model, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """e, (samples, n_y), and s, (samples, n_y, n_u), within the scheduling range that the model has seen."""
    if samples.signals != model.signals:
        samples = samples.lifted(model.signals)
    samples, system, (nu, ny, _) = samples.delayed(model._delays), model._system, samples.signals.sizes
    if len(samples) < _FEWEST:
        return np.empty((0, ny)), np.empty((0, ny, nu))
    with np.errstate(all="ignore"):
        fit, factors = place(system, "prediction", samples, model._structure)
        initial = fit.initial / factors
        predicted, responses = run(system, samples, initial=initial), np.empty((len(samples), ny, nu))
        for i in range(nu):
            rows = samples.rows.copy()
            rows[:, i] = np.repeat(rows[samples.bounds[:-1], i], np.diff(samples.bounds))
            at_rest = replace(samples, rows=rows)
            responses[..., i] = predicted - run(system, at_rest, initial=initial)
    low, high = model.scheduling_range.T
    known = np.all((samples.p >= low) & (samples.p <= high), axis=1)
    return (samples.y - predicted)[known], responses[known]


def _proven_error(errors: np.ndarray, responses: np.ndarray) -> float:
    """The largest |d_i|, less what noise could explain."""
    if len(errors) < _FEWEST or not responses.size or not np.abs(responses + errors[..., None]).max() < 1e100:
        return 0.0
    errors, responses = errors - errors.mean(axis=0), responses - responses.mean(axis=0)
    size = errors.std(axis=0) + 1e-9 * np.abs(responses).max() + 1e-100
    e, s = (errors / size).ravel(), (responses / size[:, None]).reshape(errors.size, -1)
    covariance = np.linalg.inv(s.T @ s + (1e-12 * np.sum(s**2) + 1e-9) * np.eye(s.shape[1]))
    d = covariance @ s.T @ e
    # Errors that are not white say less than their number suggests.
    left = (e - s @ d).reshape(errors.shape)
    memory = np.clip(np.sum(left[1:] * left[:-1]) / (np.sum(left**2) + 1e-100), 0, 0.99)
    spread = np.sqrt(covariance.diagonal() * np.mean(left**2) * (1 + memory) / (1 - memory))
    return float(np.max(np.abs(d) - _STANDARD_ERRORS * spread, initial=0))

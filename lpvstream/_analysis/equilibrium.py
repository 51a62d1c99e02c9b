"""The states at which a model rests under constant inputs, and its slopes there."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lpvstream._core import System
from lpvstream._core.lazy import cached_property
from lpvstream._core.program import LEAF, differentiate, encoded, evaluate
from lpvstream._signals import Expression, Reference, Signals

_NEWTON_STEPS, _HALVINGS = 60, 30
_BALANCED = 1e-9  # of the terms that an equation sums


def value_and_slopes(expression: Expression, values: Mapping[str, float]) -> tuple[float, list[float]]:
    """With each channel at rest: the value, and the derivative by each of `expression.references`."""
    references, steps = expression.references, len(expression.postfix)
    (code, operands), tape = encoded(expression.postfix, references), np.empty((1, 2 * steps))
    value = evaluate(
        code, operands, 0, steps, np.array([[values[name] for name, _ in references]], float), 0, 0, tape
    )
    differentiate(code, operands, 0, steps, tape)
    slopes = np.bincount(operands[code == LEAF].astype(int), tape[0, 1::2][code == LEAF], len(references))
    return value, slopes.tolist()


@dataclass(frozen=True, eq=False)
class Trial:
    """A guess z = [x; y] at the solution of z = theta(p(y)) [x; u; 1]."""

    system: System
    signals: Signals
    held: Mapping[str, float]  # every channel but the outputs
    z: np.ndarray

    @classmethod
    def at_outputs(
        cls, system: System, signals: Signals, held: Mapping[str, float], y: np.ndarray
    ) -> "Trial | None":
        """With the state that comes closest to resting at y. None where the scheduling is not finite."""
        n = system.order
        trial = cls(system, signals, held, np.append(np.zeros(n), y))
        if not np.isfinite(trial.residual).all():
            return None
        x = np.linalg.lstsq(trial.frozen[:, :n] - np.eye(len(trial.z), n), -trial.residual)[0]
        return trial.moved(np.append(x, np.zeros(len(y))))

    def moved(self, step: np.ndarray) -> "Trial":
        return Trial(self.system, self.signals, self.held, self.z + step)

    @property
    def x(self) -> np.ndarray:
        return self.z[: self.system.order]

    @property
    def y(self) -> np.ndarray:
        return self.z[self.system.order :]

    @cached_property
    def known(self) -> np.ndarray:
        """[x; u; 1]"""
        return np.concatenate([self.x, [self.held[name] for name in self.signals.inputs], [1.0]])

    @cached_property
    def _scheduling(self) -> list[tuple[float, list[float]]]:
        values = {**self.held, **dict(zip(self.signals.outputs, self.y, strict=True))}
        return [value_and_slopes(expression, values) for expression in self.signals.expressions]

    @cached_property
    def p(self) -> np.ndarray:
        return np.array([value for value, _ in self._scheduling])

    @cached_property
    def frozen(self) -> np.ndarray:
        """theta(p)"""
        return np.tensordot(np.append(1.0, self.p), self.system.theta, 1)

    @cached_property
    def residual(self) -> np.ndarray:
        return self.frozen[:, : len(self.known)] @ self.known - self.z

    @cached_property
    def through_p(self) -> dict[Reference, np.ndarray]:
        """The derivative of [x_(t+1); y_t] by each value that the expressions read, (n + n_y,)."""
        effects = self.system.theta[1:, :, : len(self.known)] @ self.known
        paths: dict[Reference, np.ndarray] = {}
        for expression, (_, slopes), effect in zip(
            self.signals.expressions, self._scheduling, effects, strict=True
        ):
            for reference, slope in zip(expression.references, slopes, strict=True):
                # u * sqrt(u) has a slope at zero, though sqrt(u) has none.
                paths[reference] = paths.get(reference, 0) + np.where(effect == 0, 0, effect * slope)
        return paths

    @property
    def jacobian(self) -> np.ndarray:
        """Of the residual by z."""
        n, outputs, jacobian = self.system.order, self.signals.outputs, -np.eye(len(self.z))
        jacobian[:, :n] += self.frozen[:, :n]
        for (channel, _), path in self.through_p.items():
            if channel in outputs:
                jacobian[:, n + outputs.index(channel)] += path
        return jacobian

    @property
    def term_sizes(self) -> np.ndarray:
        """Per equation, the size of the terms that it sums, against which rounding is measured."""
        theta = np.abs(self.system.theta[:, :, : len(self.known)])
        return np.abs(np.append(1.0, self.p)) @ (theta @ np.abs(self.known)) + np.abs(self.z)


def settled(trial: Trial) -> Trial | None:
    """The steady state that Newton's method reaches from `trial`, if it reaches one.

    A step is halved until the next would be shorter, a test that the units of the equations do not enter.
    """
    floor = 1e-6 * trial.term_sizes  # for a steady state at zero, where all terms vanish with the residual
    for _ in range(_NEWTON_STEPS):
        jacobian = trial.jacobian
        if not np.isfinite(jacobian).all():
            break
        try:
            inverse = np.linalg.inv(jacobian)
        except np.linalg.LinAlgError:  # an integrator rests anywhere, or nowhere
            inverse = np.linalg.pinv(jacobian)
        step = -inverse @ trial.residual
        scale = trial.term_sizes + floor + np.abs(step) + 1e-300
        length = np.linalg.norm(step / scale)
        if length < 1e-14:
            break
        shorter = (trial.moved(step / 2**k) for k in range(_HALVINGS))
        better = next((t for t in shorter if np.linalg.norm(inverse @ t.residual / scale) < length), None)
        if better is None:
            break
        trial = better
    sizes = trial.term_sizes + floor
    return trial if np.isfinite(sizes).all() and (np.abs(trial.residual) <= _BALANCED * sizes).all() else None

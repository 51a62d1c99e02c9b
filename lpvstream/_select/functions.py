"""The scheduling functions that can be learned, written as ordinary expressions in the user's units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lpvstream._core import Samples
from lpvstream._signals import quote

_OUTPUT_LAGS, _INPUT_LAGS = 3, 12  # that a tanh unit reads
_KNEES = (0.15, 0.35, 0.65, 0.85)  # quantiles
_ZONES = (0.1, 0.3, 0.9)  # standard deviations to either side of zero: dead zones and saturations
_UNITS = 24  # drawn at random in each round
_EXACT = 12  # digits
_MARGIN = 0.15  # of a signal's range: beyond that, its functions are held at their last values
_STEEPEST = 20.0  # a slope, per standard deviation


@dataclass(frozen=True, eq=False)
class Function:
    """shape: its parameters, of about unit size. form: spells it, given those and a number of digits."""

    form: Callable[[np.ndarray, int], str]
    shape: np.ndarray
    price: float = 1.0  # in functions: more for one with many parameters, or that feeds an output back
    digits: int = _EXACT

    @classmethod
    def given(cls, text: str) -> "Function":
        return cls.fixed(text, 0.0)

    @classmethod
    def fixed(cls, text: str, price: float) -> "Function":
        return cls(lambda _shape, _digits: text, np.empty(0), price)

    @property
    def text(self) -> str:
        return self.form(self.shape, self.digits)

    @property
    def family(self) -> object:
        """The same for all of one form, whichever signals they read."""
        return self.form.func if isinstance(self.form, partial) else None

    def reshaped(self, shape: np.ndarray) -> "Function":
        return replace(self, shape=shape)


@dataclass(frozen=True, eq=False)
class _Signal:
    text: str  # safe to put an operator beside
    values: np.ndarray
    kind: str = "measured"  # or "input", "output"

    @property
    def held(self) -> str:
        """An output gets more room, since the score tries the model on stronger inputs."""
        return self.within(_MARGIN * (2 if self.kind == "output" else 1))

    @property
    def held_closely(self) -> str:
        """For a function that is steep at an end of the range."""
        return self.within(_MARGIN / 5)

    def within(self, share: float) -> str:
        """Within about the range that was seen, as a gain schedule is. A measured signal is not held."""
        if self.kind == "measured":
            return self.text
        low, high = self.values.min(), self.values.max()
        margin = share * (high - low)
        digits = 3 + int(np.log10(max(abs(low), abs(high)) / (high - low) + 1))
        floor = max(low - margin, low / (1 + 6 * share) if low > 0 else -np.inf)
        return f"min(max({self.text}, {floor:.{digits}g}), {high + margin:.{digits}g})"

    def at(self, z: float) -> float:
        return float(self.values.mean() + z * self.values.std())


class Dictionary:
    """Of a record's inputs as they reach the plant, its delayed outputs and its given expressions."""

    def __init__(self, samples: Samples, delays: tuple[int, ...]) -> None:
        signals = samples.signals
        u, y, p = signals.split(samples.values * samples.scaling.scale + samples.scaling.centre)

        def delayed(name: str, values: np.ndarray, lag: int) -> _Signal:
            return _Signal(
                quote(name) + f"[-{lag}]" * bool(lag),
                np.append(np.full(lag, values[0]), values)[: len(values)],
                "input" if name in signals.inputs else "output",
            )

        inputs, outputs = (
            list(zip(signals.inputs, u.T, delays, strict=True)),
            list(zip(signals.outputs, y.T, strict=True)),
        )
        given = [
            (e, _Signal(e.text if len(e.postfix) == 1 else f"({e.text})", values))
            for e, values in zip(signals.expressions, p.T, strict=True)
        ]
        now = [delayed(name, values, delay) for name, values, delay in inputs]
        self._single = list(
            {
                s.text: s
                for s in (*now, *(delayed(*output, 1) for output in outputs), *(s for _, s in given))
            }.values()
        )
        plain = [s for e, s in given if len(e.postfix) == 1]
        past_outputs = [
            delayed(*output, 1 + lag)
            for output in outputs
            for lag in range(max(_OUTPUT_LAGS // len(outputs), 1))
        ]
        past_inputs = [
            delayed(name, values, delay + lag)
            for name, values, delay in inputs
            for lag in range(max(_INPUT_LAGS // len(inputs), 1))
        ]
        groups = [now + past_outputs + plain, past_inputs + plain]
        self._groups = [list({s.text: s for s in group}.values())[:30] for group in groups if len(group) > 1]
        self._rng = np.random.default_rng(0)

    def simple(self) -> Iterator[Function]:
        """Of one signal each. Engineers can read them, and they extrapolate."""
        for s in self._single:
            (low, high), x, price = (s.values.min(), s.values.max()), s.held, 1 + (s.kind == "output") / 2
            near_zero = abs(s.values.mean()) < 3 * s.values.std()
            plain = x.removeprefix("(").removesuffix(")") if s.kind == "measured" else x
            texts = [plain, f"{x}**2" if near_zero else f"({x} {-s.at(0):+.6g})**2"]
            texts += [f"abs({x})", f"sign({s.text})", f"{x}**3"] * bool(low < 0 < high)
            texts += [f"1/{s.held_closely}", f"sqrt({x})", f"log({x})"] * bool(low > 0 and near_zero)
            yield from (Function.fixed(text, price) for text in texts)
            knees = (np.quantile(s.values, _KNEES) - s.at(0)) / s.values.std()
            zero = -s.at(0) / s.values.std()
            shapes = [
                *((_exponential, [rate]) for rate in (-1.0, 1.0)),
                *((_sine, [rate]) for rate in (0.5, 1.0) if low < 0 < high),
                *((_hinge, [knee]) for knee in knees),
                (_limited, knees[[0, -1]]),
                *((_limited, zero + np.array([-zone, zone])) for zone in _ZONES if low <= 0 < high),
                *((_step, [knee, 0.5]) for knee in (knees[0], 0.0, knees[-1])),
            ]
            yield from (
                Function(partial(form, s), np.array(shape), price + len(shape) / 5) for form, shape in shapes
            )

    def units(self) -> Iterator[Function]:
        """tanh(w z + b), for whitened z and random w and b."""
        for group in self._groups:
            values = np.column_stack([s.values for s in group])
            mean, spread = values.mean(axis=0), values.std(axis=0)
            variances, axes = np.linalg.eigh(np.corrcoef(values.T))
            # The weak directions of past outputs are their rates. Those of inputs were only not excited.
            floor = 1e-2 if any(s.kind == "output" for s in group) else 1.0
            whiten = axes / np.sqrt(variances.clip(0) + floor) / spread[:, None]
            for _ in range(_UNITS // len(self._groups)):
                # Mostly along the strong directions, where a plant's nonlinearity has most to act on.
                w = self._rng.normal(size=len(group)) * variances.clip(0) ** self._rng.choice([0.15, 0.5])
                shape = np.append(
                    w / np.linalg.norm(w) * self._rng.uniform(0.3, 1.2), self._rng.normal() * 0.7
                )
                yield Function(partial(_unit, group, mean, whiten), shape, 3.0)


def _exponential(s: _Signal, shape: np.ndarray, digits: int) -> str:
    rate = shape[0] / s.values.std()
    origin = s.at(0) if abs(rate * s.at(0)) > 10 else 0.0
    return f"exp({rate:.{digits}g}*{_less(s.held_closely, origin, digits)})"


def _sine(s: _Signal, shape: np.ndarray, digits: int) -> str:
    """Of an angle, in whatever unit."""
    return f"sin({shape[0] / s.values.std():.{digits}g}*{s.held})"


def _hinge(s: _Signal, shape: np.ndarray, digits: int) -> str:
    if s.kind == "measured":
        return f"max({s.text}, {s.at(shape[0]):.{digits}g})"
    top = (s.values.max() + _MARGIN * np.ptp(s.values) - s.at(0)) / s.values.std()
    return _limited(s, np.append(shape, top), digits)


def _limited(s: _Signal, shape: np.ndarray, digits: int) -> str:
    return f"min(max({s.text}, {s.at(shape[0]):.{digits}g}), {s.at(shape[1]):.{digits}g})"


def _step(s: _Signal, shape: np.ndarray, digits: int) -> str:
    slope = np.exp(min(shape[1], np.log(_STEEPEST))) / s.values.std()
    return f"tanh({slope:.{digits}g}*{_less(s.text, s.at(shape[0]), digits)})"


def _unit(group: list[_Signal], mean: np.ndarray, whiten: np.ndarray, shape: np.ndarray, digits: int) -> str:
    weights = whiten @ shape[:-1] / max(np.linalg.norm(shape[:-1]) / (_STEEPEST / 5), 1)
    terms = [f"{w:.{digits}g}*{s.text}" for w, s in zip(weights, group, strict=True)]
    return f"tanh({' + '.join([*terms, f'{shape[-1] - weights @ mean:.{digits}g}'])})".replace("+ -", "- ")


def _less(text: str, origin: float, digits: int) -> str:
    return f"({text} {'-' if origin > 0 else '+'} {abs(origin):.{digits}g})" if origin else text

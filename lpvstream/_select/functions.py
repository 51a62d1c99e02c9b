"""The scheduling functions that can be learned, written as ordinary expressions in the user's units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from lpvstream._analysis.stress import RISK
from lpvstream._core import Samples
from lpvstream._core.lazy import cached_property
from lpvstream._errors import LpvstreamError
from lpvstream._signals.parser import MAX_CHARACTERS, parse, quote

Reader = Callable[[str], np.ndarray]  # gives an expression's values on some samples

UNIT_PRICE = 3.0  # in functions

_NUMBER_PRICE = 0.2  # of one inside a function
_NO_KNEES = (-1e6, 1e6)  # standard deviations
_OUTPUT_LAGS, _INPUT_LAGS = 3, 36  # that a tanh unit reads
_SAMPLES_PER_LAG = 80  # each lag costs a sample of every segment
_FADES = 3.6  # time constants from the first lag to the last, as a filter's weights do
_DIRECTIONS, _FAINTEST = 14, 0.005  # of a unit's signals. The second is a share of the strongest's variance
_KNEES = (0.15, 0.35, 0.65, 0.85)  # quantiles
_ZONES = (0.1, 0.3, 0.9)  # standard deviations to either side of zero: dead zones and saturations
_UNITS = 24  # drawn at random in each round
_EXACT = 12  # digits
_MARGIN = 0.15  # of a signal's range: beyond that, its functions are held at their last values
_TIGHT = 0.01  # the same, for a function that varies the matrices
_STEEPEST = 20.0  # a slope, per standard deviation


@dataclass(frozen=True, eq=False)
class _Signal:
    text: str  # safe to put an operator beside
    values: np.ndarray
    kind: str = "measured"  # or "input", "output"
    is_tight: bool = False

    @property
    def price(self) -> float:
        """Of a plain function of it."""
        return 1.5 if self.kind == "output" else 1.0

    @property
    def held(self) -> str:
        """An output gets more room, since the score tries the model on stronger inputs."""
        return self.within(_MARGIN * (2 if self.kind == "output" else 1))

    @property
    def held_closely(self) -> str:
        """For a function that is steep at an end of the range. That of an output may be what limits it."""
        return self.held if self.kind == "output" else self.within(_MARGIN / 5)

    def within(self, share: float) -> str:
        """Within about the range that was seen, as a gain schedule is. A measured signal is not held."""
        if self.kind == "measured":
            return self.text
        low, high = self.ends(share)
        digits = 3 + int(np.log10(max(abs(low), abs(high)) / (high - low) + 1))
        return f"min(max({self.text}, {low:.{digits}g}), {high:.{digits}g})"

    def ends(self, share: float) -> tuple[float, float]:
        """Of the range, widened by that share of it, but not past zero."""
        low, high, share = self.values.min(), self.values.max(), _TIGHT if self.is_tight else share
        margin = share * (high - low)
        return max(low - margin, low / (1 + 6 * share) if low > 0 else -np.inf), high + margin

    def at(self, z: float) -> float:
        return float(self.values.mean() + z * self.values.std())


@dataclass(frozen=True, eq=False)
class Function:
    """form: spells it, given its signal, its shape and a number of digits. shape: of about unit size."""

    form: Callable[[_Signal, np.ndarray, int], str]
    signal: _Signal
    shape: np.ndarray
    price: float = 1.0  # in functions: more for one with many parameters, or that feeds an output back
    digits: int = _EXACT

    @classmethod
    def given(cls, text: str) -> "Function":
        return cls(partial(_fixed, "{x}"), _Signal(text, np.empty(0)), np.empty(0), 0.0)

    @cached_property
    def text(self) -> str:
        return self.form(self.signal, self.shape, self.digits)

    def values(self, read: Reader) -> np.ndarray:
        return self.form.values(self.shape, read) if isinstance(self.form, _Unit) else read(self.text)

    @property
    def risk(self) -> float:
        """In V. Matrices that vary with an input or an output fail on larger swings, as no record shows."""
        return RISK * {"measured": 0, "input": 0.5, "output": 1}[self.signal.kind]

    @property
    def family(self) -> object:
        """The same for all of one form that feed an output back, and for all that do not."""
        return getattr(self.form, "func", self.form), self.signal.kind == "output"

    @property
    def is_readable(self) -> bool:
        """Long names can make it too long for an expression."""
        try:
            return bool(parse(self.text))
        except LpvstreamError:
            return False

    @property
    def one_sided(self) -> list["Function"]:
        """A limit without one knee or the other. Refinement leaves a needless one at the record's extreme."""
        shapes = (
            [np.where(kept, self.shape, _NO_KNEES) for kept in np.eye(2)] if self.form is _limited else []
        )
        return [replace(self, shape=shape, price=self.price - _NUMBER_PRICE) for shape in shapes]

    @property
    def tight(self) -> "Function":
        """Held at the very ends of the range, for poles that go on moving beyond it soon turn unstable.

        A plain form of an output keeps its room: it is a law, such as a stiffening spring, and no curve fit.
        """
        is_law = self.signal.kind == "output" and not len(self.shape)
        return replace(self, signal=replace(self.signal, is_tight=not is_law))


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
        longest_term = max(map(len, ("", *signals.inputs))) + 2 * _EXACT + 3
        spared = len(samples) // samples.n_segments // _SAMPLES_PER_LAG
        lags = min(_INPUT_LAGS, spared, MAX_CHARACTERS // longest_term) // max(len(inputs), 1)
        past_inputs = {
            delayed(name, values, delay + lag): np.exp(-_FADES * lag / lags)
            for name, values, delay in inputs
            for lag in range(lags)
        }
        recent = {s.text: s for s in now + past_outputs + plain}.values()
        groups = dict.fromkeys(list(recent)[:30], 1.0), past_inputs | dict.fromkeys(plain, 1.0)
        self._units = [_Unit(group) for group in groups if len(group) > 1]
        self._rates = [
            _Signal(f"({a.text} - {b.text})", a.values - b.values, "output")
            for a, b in ((delayed(*output, 1), delayed(*output, 2)) for output in outputs)
        ]
        self._rng = np.random.default_rng(0)

    def simple(self) -> Iterator[Function]:
        """Of one signal each. Engineers can read them, and they extrapolate."""
        for s in self._single:
            low, high, price = s.values.min(), s.values.max(), s.price
            near_zero = abs(s.values.mean()) < 3 * s.values.std()
            texts = ["{bare}", "{x}**2" if near_zero else f"({{x}} {-s.at(0):+.6g})**2"]
            texts += ["abs({x})", "sign({free})", "{x}**3"] * bool(low < 0 < high)
            texts += ["1/{closely}", "sqrt({x})", "log({x})"] * bool(low > 0 and near_zero)
            yield from (Function(partial(_fixed, text), s, np.empty(0), price) for text in texts)
            knees = (np.quantile(s.values, _KNEES) - s.at(0)) / s.values.std()
            zero = -s.at(0) / s.values.std()
            shapes = [
                *((_exponential, [rate]) for rate in (-1.0, 1.0)),
                *((_sine, [rate]) for rate in (0.5, 1.0, 2.0, 3.0) if low < 0 < high),
                *((_hinge, [knee]) for knee in knees),
                (_limited, knees[[0, -1]]),
                *((_limited, zero + np.array([-zone, zone])) for zone in _ZONES if low <= 0 < high),
                *((_step, [knee, 0.5]) for knee in (knees[0], 0.0, knees[-1])),
            ]
            yield from (
                Function(form, s, np.array(shape), price + len(shape) * _NUMBER_PRICE)
                for form, shape in shapes
            )
        # Dry friction, where the output is a position.
        for s, steepness in product(self._rates, (1, 2)):
            yield Function(_step, s, np.array([0, steepness]), s.price + 2 * _NUMBER_PRICE)

    def units(self, known: Sequence[Function]) -> Iterator[Function]:
        """tanh(w z + b), for random w and b. A curve takes several with one w, so the known w come again."""
        for unit in self._units:
            strengths, others = unit.variances, [f.shape[:-1] for f in known if f.form is unit]
            for k in range(_UNITS // len(self._units)):
                # Mostly along the strong directions, where a plant's nonlinearity has most to act on.
                w = self._rng.normal(size=len(strengths)) * strengths ** self._rng.choice([0.15, 0.5])
                w = others[k // 2 % len(others)] if others and k % 2 else w
                w = w / np.linalg.norm(w) * self._rng.uniform(0.3, 1.2)
                yield Function(unit, unit.signal, np.append(w, self._rng.normal() * 0.7), UNIT_PRICE)


class _Unit:
    """The form tanh(w z + b), where z has the strongest directions of some weighted signals, whitened."""

    def __init__(self, group: dict[_Signal, float]) -> None:
        values = np.column_stack([s.values for s in group])
        weights = np.array(list(group.values())) / values.std(axis=0)
        variances, axes = np.linalg.eigh(np.cov((values * weights).T))
        self.variances, axes = variances[-_DIRECTIONS:].clip(0), axes[:, -_DIRECTIONS:]
        self.signal = next((s for s in group if s.kind == "output"), next(iter(group)))
        self._whiten = weights[:, None] * axes / np.sqrt(self.variances + _FAINTEST * variances[-1])
        self._texts, self._mean = [s.text for s in group], values.mean(axis=0)

    def __call__(self, _: _Signal, shape: np.ndarray, digits: int) -> str:
        weighted, offset = self._terms(shape)
        terms = [*(f"{w:.{digits}g}*{text}" for w, text in weighted), f"{offset:.{digits}g}"]
        return f"tanh({' + '.join(terms)})".replace("+ -", "- ")

    def values(self, shape: np.ndarray, read: Reader) -> np.ndarray:
        """Its text is long, and slow to read."""
        weighted, offset = self._terms(shape)
        return np.tanh(sum(w * read(text) for w, text in weighted) + offset)

    def _terms(self, shape: np.ndarray) -> tuple[Iterator[tuple[float, str]], float]:
        weights = self._whiten @ shape[:-1] / max(np.linalg.norm(shape[:-1]) / (_STEEPEST / 5), 1)
        return zip(weights, self._texts, strict=True), shape[-1] - weights @ self._mean


def _fixed(template: str, s: _Signal, _shape: np.ndarray, _digits: int) -> str:
    bare = s.text.removeprefix("(").removesuffix(")") if s.kind == "measured" else s.held
    return template.format(x=s.held, bare=bare, free=s.text, closely=s.held_closely)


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
    return _limited(s, np.append(shape, np.inf), digits)


def _limited(s: _Signal, shape: np.ndarray, digits: int) -> str:
    low, high = np.clip([s.at(shape[0]), s.at(shape[1])], *s.ends(_MARGIN))
    return f"min(max({s.text}, {low:.{digits}g}), {high:.{digits}g})"


def _step(s: _Signal, shape: np.ndarray, digits: int) -> str:
    slope = np.exp(min(shape[1], np.log(_STEEPEST))) / s.values.std()
    return f"tanh({slope:.{digits}g}*{_less(s.held if s.is_tight else s.text, s.at(shape[0]), digits)})"


def _less(text: str, origin: float, digits: int) -> str:
    return f"({text} {'-' if origin > 0 else '+'} {abs(origin):.{digits}g})" if origin else text

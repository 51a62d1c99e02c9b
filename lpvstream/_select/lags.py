"""Small models of one output: each path is nothing, one or two lags, or an integrator, behind a dead time.

    N(q) y = N(q) (sum_i k_i G_i(q) u_i(t - d_i) + level + initial transients) + e

One path at a time is scanned over a grid of shapes G and over all delays, with the gains by least squares.
Each sweep over the paths refines the grid and the noise filter N. They give dead times, and the best starts
on a short record.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from lpvstream._core import Samples, Structure, System
from lpvstream._core.filters import filtered
from lpvstream._options import LONGEST_DELAY, Options
from lpvstream._select import score

_MOST_SAMPLES, _MOST_SEGMENTS = 16_000, 8
_RATIOS = (2.0, 2**0.5, 2**0.25, 2**0.125)  # between neighbouring time constants, in each sweep
_NOISES = ((0.99, 0.85), (0.0, 0.0), (0.99, 0.95), (0.99, 0.6), (0.99, 0.0), (0.9, 0.5))  # zero and pole of N
_OWN_LAGS = 3
_SAMPLES_PER_CHANNEL = 20


class Path(NamedTuple):
    lags: tuple[float, ...]  # time constants, in samples
    integrates: bool
    delay: int = 0
    gain: float = 0.0

    @property
    def order(self) -> int:
        return len(self.lags) + self.integrates

    @property
    def price(self) -> float:
        return (score.STATE + 2 * score.PARAMETER) * self.order + float(score.delay_price(self.delay))


class Lags(NamedTuple):
    paths: dict[int, Path]
    loss: float  # in N V
    score: float
    is_coloured: bool  # whether the noise is

    def delays(self, given: Sequence[int | None]) -> tuple[int, ...]:
        return tuple(self.paths[i].delay if i in self.paths else delay or 0 for i, delay in enumerate(given))

    def start(self, allowed: Structure, sizes: tuple[int, int, int]) -> tuple[System, Structure]:
        """Without offsets. An integrator behind a lag is the sum of the two."""
        owners = tuple(i for i, path in sorted(self.paths.items()) for _ in path.lags)
        ramps = frozenset(i for i, path in self.paths.items() if path.integrates)
        absent = frozenset(range(sizes[0])) - set(self.paths)
        system, state = System.zeros(max(len(owners) + bool(ramps), 1), *sizes), 0
        A, B, C = (system[matrix][0] for matrix in "ABC")
        for i, path in sorted(self.paths.items()):
            poles = np.exp(-1 / np.array(path.lags))
            own = slice(state, state := state + len(poles))
            # Each lag after the first adds no sample of delay.
            for k, pole in enumerate(poles, own.start):
                A[k], B[k, i] = (
                    (1 - pole) * A[k - 1] * (k > own.start),
                    (1 - pole) * (B[k - 1, i] if k > own.start else 1),
                )
                A[k, k] = pole
            if path.integrates:
                A[-1, -1], B[-1, i], C[0, -1] = 1, path.gain, 1
            if len(poles):
                C[0, state - 1] = -path.gain * poles[0] / (1 - poles[0]) if path.integrates else path.gain
        structure = allowed.without(allowed.terms_of("D" if ramps else "DK"))
        single = len(self.paths) < 2
        return system, replace(structure, owners=() if single else owners, ramps=ramps, absent=absent)


def longest_delay(samples: Samples) -> int:
    """A longer one would leave most of the samples without an input."""
    ages = np.partition(samples.age, len(samples) // 3)
    return int(min(ages[len(samples) // 3], LONGEST_DELAY))


def can_scan(samples: Samples) -> bool:
    nu = len(samples.signals.inputs)
    return bool(nu and len(samples) >= _SAMPLES_PER_CHANNEL * (nu + 1))


class DelayScan:
    """For standardised samples with one output. Arrays are (segments, longest), with zeros after each end."""

    def __init__(self, samples: Samples, options: Options, at_rest: bool, own_past: bool = False) -> None:
        """own_past: the output's last values are regressors. That whitens a resonance. Only delays hold."""
        signals, self._longest = samples.signals, longest_delay(samples)
        samples = samples.where(samples.thinned(_MOST_SAMPLES))
        lengths = np.diff(samples.bounds)
        kept = np.sort(np.argsort(-lengths, kind="stable")[:_MOST_SEGMENTS])
        times = np.arange(lengths.max())
        rows = samples.bounds[kept, None] + np.minimum(times, lengths[kept, None] - 1)
        self._weights = np.sqrt(samples.trusted_weights[rows] * (times < lengths[kept, None]))
        u, (y,), p = np.split(samples.columns[:, rows], np.cumsum(signals.sizes[:2]))
        self._moved, self._y, self._p = u - u[..., :1], y, p[:3]
        self._count, self._size = (
            self._weights.sum(),
            fft.next_fast_len(len(times) + self._longest + 1, real=True),
        )
        self._given = options.given_delays(signals.inputs)
        self._signs = [options.sign(signals.outputs[0], name) for name in signals.inputs]
        self._integrates = signals.outputs[0] in (options.integrating or ())
        self._most_states, self._own_past, self._at_rest = min(options.order or 2, 2), own_past, at_rest

        each = np.eye(len(kept))[:, :, None] * np.ones(len(times))
        slow = [] if at_rest else [np.exp(-times / tau) * segment for tau in (8, 60) for segment in each[:2]]
        past = [np.pad(y, ((0, 0), (lag, 0)), "edge")[:, :-lag] for lag in range(1, 1 + _OWN_LAGS * own_past)]
        self._common, self._trend = [*each, *slow, *self._p, *past], times / len(times) * np.ones(y.shape)
        self._response = functools.lru_cache(64)(self._response_of)
        self._scanned = functools.cache(self._scan)  # a full search repeats the sweeps of a short one

    def best(
        self, most_states: int = 2, sweeps: int = len(_RATIOS), ramps: bool = False, white: bool = False
    ) -> Lags:
        """ramps: every path integrates. One at a time, a slow lag would do nearly as well for each.

        white: begin with white noise. Coloured noise bears a drift, but may take up a single step.
        """
        most_states, noise = min(most_states, self._most_states), _NOISES[self._own_past or white]
        paths: dict[int, Path] = {}
        families: dict[int, list[Path]] = {}
        for ratio in _RATIOS[:sweeps]:
            for i in (i for i, sign in enumerate(self._signs) if sign != 0):
                others = {k: path for k, path in paths.items() if k != i}
                shapes = self._nearby(families[i], ratio) if i in families else self._grid(most_states)
                shapes = (shape for shape in shapes if shape.integrates or not ramps)
                families[i], best = self._scanned(i, tuple(shapes), tuple(others.items()), noise)
                paths = others | ({i: best} if best else {})
            # The misfit of a coarse grid is no noise.
            is_held = self._own_past or (white and ratio > _RATIOS[-2])
            fits = [(self._solved(paths, each), each) for each in ([noise] if is_held else _NOISES)]
            found, noise = min(fits, key=lambda pair: pair[0].score)
        return found

    def _grid(self, most_states: int) -> Iterator[Path]:
        lags = 0.25 * 2.0 ** np.arange(np.log2(4 * self._y.shape[1]) - 1)
        if not self._own_past:
            yield Path((), True)
        for tau in lags[:: 1 + self._own_past]:
            yield Path((tau,), False)
            if most_states > 1 and 2 <= tau <= self._y.shape[1] / 8:
                yield from (Path((tau, tau / 3), False), Path((tau,), True))

    def _nearby(self, families: list[Path], ratio: float) -> Iterator[Path]:
        for path in families:
            for factors in itertools.product((1 / ratio, 1, ratio), repeat=len(path.lags)):
                yield path._replace(lags=tuple(np.multiply(path.lags, factors).tolist()))

    def _response_of(self, position: int, lags: tuple[float, ...], integrates: bool) -> np.ndarray:
        poles = np.exp(-1 / np.array(lags))
        first, *others = poles.tolist() + [1.0] * integrates
        response = filtered(self._moved[position], 0, np.prod(1 - poles), first)
        return filtered(response, 1, 0, others[0]) if others else response

    def _whitened(self, columns: Sequence[np.ndarray], noise: tuple[float, float]) -> np.ndarray:
        return filtered(np.asarray(columns), 1, -noise[0], noise[1]) if noise[0] else np.asarray(columns)

    def _columns(self, paths: dict[int, Path], noise: tuple[float, float], trend: bool = False) -> np.ndarray:
        """(regressors + 1, samples): the paths first, and y last."""
        late = []
        for i, path in paths.items():
            response = self._response(i, path.lags, path.integrates)
            late.append(np.pad(response, ((0, 0), (path.delay, 0)))[:, : response.shape[1]])
        # An integrator ramps at the first inputs, unless they happen to balance it.
        trends = [self._trend] * (trend or any(path.integrates for path in paths.values()))
        columns = [*late, *(x * p for x in late for p in self._p), *trends, *self._common, self._y]
        return (self._whitened(columns, noise) * self._weights).reshape(len(columns), -1)

    def _solved(self, paths: dict[int, Path], noise: tuple[float, float]) -> Lags:
        columns = self._columns(paths, noise)
        gram = columns @ columns.T
        gains = np.linalg.solve(gram[:-1, :-1] + np.diag(1e-10 * gram.diagonal()[:-1] + 1e-30), gram[:-1, -1])
        loss = self._loss(np.sum((columns[-1] - gains @ columns[:-1]) ** 2))
        size = sum(path.price for path in paths.values()) + score.PARAMETER * (len(gains) - len(paths))
        size += (score.CHOICE + 2 * score.PARAMETER) * bool(noise[0]) + score.FREE_START * (not self._at_rest)
        found = {i: path._replace(gain=gain) for (i, path), gain in zip(paths.items(), gains, strict=False)}
        return Lags(found, loss, loss + size, bool(noise[0]))

    def _loss(self, squares: Any) -> Any:
        return self._count * np.log(squares / self._count + 1e-12)

    def _scan(
        self,
        position: int,
        shapes: Sequence[Path],
        held: Iterable[tuple[int, Path]],
        noise: tuple[float, float],
    ) -> tuple[list[Path], Path | None]:
        """The best path of each family of shapes, and the best of all, or None if no path is."""
        others = dict(held)
        best: dict[tuple[int, bool], tuple[float, Path]] = {}
        for integrates in {shape.integrates for shape in shapes}:
            alike = [shape for shape in shapes if shape.integrates == integrates]
            for value, path in self._delayed(
                position, alike, self._columns(others, noise, integrates), noise
            ):
                family = len(path.lags), integrates
                best[family] = min((value, path), best.get(family, (np.inf, path)))
        needs_ramp = (
            self._integrates and not self._own_past and not any(p.integrates for p in others.values())
        )
        value, path = min(pair for pair in best.values() if pair[1].integrates or not needs_ramp)
        is_needed = needs_ramp or self._signs[position] or len(self._signs) == 1
        return [pair[1] for pair in best.values()], path if is_needed or value < self._solved(
            others, noise
        ).loss else None

    def _delayed(
        self, position: int, shapes: list[Path], columns: np.ndarray, noise: tuple[float, float]
    ) -> Iterator[tuple[float, Path]]:
        """Each shape at its best delay beside `columns`, with the loss there plus its price."""
        given, sign = self._given[position], self._signs[position]
        values, vectors = np.linalg.eigh(columns[:-1] @ columns[:-1].T)
        kept = values > 1e-12 * values[-1]
        basis = (vectors[:, kept] / np.sqrt(values[kept])).T @ columns[:-1]
        left = columns[-1] - basis @ columns[-1] @ basis
        late = np.vstack([left, basis]).reshape(-1, *self._y.shape) * self._weights
        spectra, weights = fft.rfft(late, self._size), fft.rfft(self._weights**2, self._size)
        delays = np.arange(self._longest + 1) if given is None else np.array([min(given, self._size - 1)])
        prices, total = score.delay_price(delays), left @ left

        def correlated(spectrum: np.ndarray, early: np.ndarray) -> np.ndarray:
            """sum_t late[t] early[t - d], for each delay d."""
            return fft.irfft((spectrum * fft.rfft(early, self._size).conj()).sum(axis=-2), self._size)[
                ..., delays
            ]

        for shape in shapes:
            (x,) = self._whitened([self._response(position, shape.lags, shape.integrates)], noise)
            shared, energy = correlated(spectra, x), correlated(weights, x**2)
            gains = shared[0] / np.maximum(
                energy - np.sum(shared[1:] ** 2, axis=0), 1e-9 * energy.max() + 1e-300
            )
            explained = gains * shared[0] * (gains * sign > 0 if sign else 1)
            losses = self._loss(np.maximum(total - explained, 1e-9 * total))
            k = int(np.argmin(losses + prices))
            path = shape._replace(delay=int(delays[k]))
            yield losses[k] + path.price, path

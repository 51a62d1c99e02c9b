"""What has changed, by how much, and since when."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lpvstream._drift.evidence import BlockSums, Sums, added, all_parameters
from lpvstream._drift.faults import named_faults
from lpvstream._drift.profile import Profile
from lpvstream._labels.screening import LONGEST_SPIKE
from lpvstream._signals import Signals

_EXPLAINED = 0.7  # the share of the excess statistic that names a cause
_LARGE = 0.9  # the same, of the residuals' energy
_HAS_MEAN = 0.25  # the share that a named fault must explain to rule out noise
_CHANCE = 2.0  # standard deviations of the statistic that a cause need not explain
_CLEAR = 10.0  # a chi-square of one degree of freedom that is no chance
_PREFERENCE = 0.03  # by which share a less preferred fault must be better
_COLOURED = 0.5  # a correlation between neighbouring residuals that noise does not have
_UNUSUAL = 1.5  # times the longest that a healthy reading stood still
_MOST_RANKED = 5


@dataclass(frozen=True)
class Finding:
    """The fields are keys of the report."""

    cause: str
    channel: str | None
    size: float | None
    onset: float | None
    channels: list[dict[str, Any]]
    revised: bool = False  # whether this alarm has had another cause


class Change(NamedTuple):
    """A finding as a hypothesis: a move along the columns of Sums, and each output's noise variance."""

    finding: Finding
    move: list[float]
    variances: list[float]
    left: float = 0.0  # the excess that it does not explain, in variances of the noise

    def expected(self, sums: Sums) -> float:
        """The chi-square that it would leave on these samples."""
        k = len(self.move)
        return float(self.move @ sums.gram[:k, :k] @ self.move)

    def doubt(self, sums: Sums, partial: np.ndarray) -> float:
        """The log-likelihood ratio of some samples, for the healthy plant against this change."""
        squares, ratios = (partial @ sums.scatter @ partial.T).diagonal(), np.array(self.variances)
        of_noise = np.sum(sums.samples * np.log(ratios) - squares * (1 - 1 / ratios)) / 2
        return float(of_noise + self.expected(sums) / 2 - sums.gram[: len(self.move), -1] @ self.move)


class Diagnosis:
    def __init__(self, signals: Signals, profile: Profile, misfit: float) -> None:
        """misfit: by how much the healthy plant's chi-squares exceed chance."""
        self._signals, self._profile, self._misfit = signals, profile, misfit
        self._faults, self._named = len(profile.bias), named_faults(signals)
        (nu, ny, _), unit = signals.sizes, np.eye(len(profile.bias))
        offsets, gains = unit[:, : nu + ny] / np.roll(profile.scale[: nu + ny], -nu), unit[:, nu + ny :]
        about_zero = gains + np.roll(offsets, nu, axis=1) * profile.centre[: nu + ny]
        self._directions = np.hstack([offsets, gains, about_zero])  # of `named_faults`, per unit of size

    def of_samples(self, times: np.ndarray, series: np.ndarray, step: bool = False) -> Change:
        """From the newest tested samples, as `innovate` gives them, with the likeliest onset among them.

        step: whether the predictor has refused the last, so that a sensor's offset shows in full.
        """
        profile, ny = self._profile, len(self._signals.outputs)
        series = series[: -LONGEST_SPIKE - 2 : -1].copy() if step else series[::-1]
        if step:
            series[:, :, :ny] = profile.blind_whitening[::-1][: len(series)]
        w, signatures = series[:, :, -1], series[:, :, :-1] @ self._directions
        # Row i of each sum is over the newest i + 1 samples.
        scores = np.einsum("ti,tif->tf", w, signatures).cumsum(axis=0)
        explained = scores**2 / (np.einsum("tif,tif->tf", signatures, signatures).cumsum(axis=0) + 1e-200)
        squares, counts = ((w @ profile.partial.T) ** 2).cumsum(axis=0), np.arange(1, len(w) + 1)[:, None]
        prominence = np.hstack([explained, _loudness(np.maximum(squares, counts), counts)]).max(axis=1)
        fewest = min(LONGEST_SPIKE, len(w) - 1)
        count = 1 + fewest + int(prominence[fewest:].argmax())
        X, w = series[:count].reshape(count * ny, -1), w[:count]
        sums, excess = Sums(X.T @ X, X.T @ X, w.T @ w, count), np.sum(w**2) - w.size
        is_smooth = np.sum(w[1:] * w[:-1]) > _COLOURED * excess > 0
        needed = min(_loudness(squares[count - 1], count).sum(), self._needed(excess, w.size))
        change = self._single(sums, needed) or (self._dynamics(sums) if is_smooth else self._noise(sums))
        left = (excess - explained[count - 1].max()) / w.size
        return change._replace(finding=replace(change.finding, onset=float(times[-count])), left=float(left))

    def of_blocks(self, blocks: Sequence[BlockSums]) -> tuple[Change, int]:
        """The change, and how many of the newest blocks have it.

        The run that stands out most says roughly what has changed. Given that, the likeliest run is sharper.
        """
        lengths = {min(2**power, len(blocks)) for power in range(5)}
        rough = self.of_sums(max((added(blocks[-length:]) for length in lengths), key=self._prominence))
        doubts = np.cumsum([rough.doubt(block.sums, self._profile.partial) for block in reversed(blocks)])
        changed = 1 + int(doubts.argmin())
        # The block with the onset shows only a part of the change, while the predictor still rings.
        change = self.of_sums(added(blocks[-max(changed - 1, 1) :]))
        return change._replace(finding=replace(change.finding, onset=blocks[-changed].first_time)), changed

    def of_sums(self, sums: Sums) -> Change:
        # A large fault is not linear in the parameters, but it shows in the size of the residuals.
        values, energy = sums.samples * len(sums.scatter), sums.plain[-1, -1]
        if energy > 2 * values and (
            large := self._single(sums._replace(gram=sums.plain), _LARGE * (energy - values))
        ):
            return large
        unit, faults = np.eye(len(sums.gram) - 1), self._faults
        level, freedom, own = self._misfit, len(unit), sums.gram[faults:-1]
        # Less what the reference's own error may explain, which has unit covariance.
        sums = sums._replace(
            gram=sums.gram - own.T @ np.linalg.solve(own[:, faults:-1] + np.eye(len(own)), own)
        )

        def explained(columns: np.ndarray) -> float:
            return _fitted(sums, columns)[0] - level * columns.shape[1]

        excess = _fitted(sums, unit)[0] - level * max(freedom - faults, faults)
        needed = self._needed(excess / level, freedom) * level
        # Any change leaves larger residuals, so those count only where no parameter explains them.
        loudness, variances = self._loudness(sums).max(), np.linalg.eigvalsh(sums.scatter / sums.samples)
        risen = sums.samples * (1 - np.minimum(variances, 1 / np.maximum(variances, 1e-9))).max()
        if single := self._single(sums, max(needed, min(loudness, _CLEAR * self._misfit) * (needed <= 0))):
            return single
        if _CLEAR * level < loudness and (needed < _CLEAR * level or 2 * excess < min(risen, loudness)):
            return self._single(sums, max(_HAS_MEAN * excess, 3 * _CLEAR * level)) or self._noise(sums)
        groups = {
            "offset": unit[:, : faults // 2],
            "gain": unit[:, faults // 2 : faults],
            "noise": unit[:, faults:] @ self._profile.colour,
        }
        shares = {cause: explained(columns) for cause, columns in groups.items()}
        cause, dynamics = max(shares, key=shares.__getitem__), self._dynamics(sums, level)
        # A change of K can mimic any slow error, on a plant outside the model set. Noise has no mean.
        if cause == "noise" and (mean := self._single(sums, _HAS_MEAN * excess)):
            return mean
        if shares[cause] < max(needed, excess / 2):
            return dynamics
        if cause == "noise" and loudness > _CLEAR * level:
            return self._noise(sums)
        return dynamics._replace(finding=replace(dynamics.finding, cause=cause))

    def of_finding(self, finding: Finding) -> Change | None:
        """If it names one fault and its size."""
        fault = finding.cause, finding.channel
        if fault not in self._named or finding.size is None:
            return None
        move = finding.size * self._directions[:, self._named.index(fault)]
        return Change(finding, move.tolist(), [1.0] * len(self._signals.outputs))

    def with_stuck(self, finding: Finding, repeats: np.ndarray, age: int, block: int) -> Finding:
        """Blame a sensor that has stood still for longer than ever. age: samples since the change was found.

        An input, or a coarse sensor, may well stand still. It must have done so since about the onset.
        """
        standing, nu, outputs = self.standing(repeats), len(self._signals.inputs), self._signals.outputs
        suspects = standing & (repeats >= age - block)
        suspects[:nu] &= (repeats <= age + block + 2 * self._profile.repeats)[:nu]
        if len(outputs) > 1:
            suspects[nu:] &= np.isin(outputs, [entry["channel"] for entry in finding.channels[:1]])
        suspects[nu:] |= standing[nu:] & (self._profile.noisy > 0)
        if standing.all() or not suspects.any():
            return finding
        channel = (*self._signals.inputs, *outputs)[np.flatnonzero(suspects)[-1]]
        ranking = [{"channel": channel, "share": 1.0}]
        return replace(finding, cause="stuck", channel=channel, size=None, channels=ranking)

    def standing(self, repeats: np.ndarray) -> np.ndarray:
        return repeats > _UNUSUAL * self._profile.repeats + 2

    @staticmethod
    def _needed(excess: float, freedom: int) -> float:
        return float(_EXPLAINED * (excess - _CHANCE * np.sqrt(2 * freedom)))

    def _singles(self, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """The chi-square that each named fault explains, and its size."""
        directions, faults = self._directions, self._faults
        scores = sums.gram[:faults, -1] @ directions
        strengths = np.sum(directions * (sums.gram[:faults, :faults] @ directions), axis=0)
        # A gain about zero cancels where its input rests there, and only rounding is left.
        sizes = scores / (strengths + 1e-9 * sums.gram.diagonal()[:faults] @ directions**2 + 1e-100)
        return scores * sizes, sizes

    def _loudness(self, sums: Sums) -> np.ndarray:
        """A fall counts only where the noise was not raised to its floor."""
        squares = (self._profile.partial @ sums.scatter @ self._profile.partial.T).diagonal()
        return _loudness(
            np.where(self._profile.floored, np.maximum(squares, sums.samples), squares), sums.samples
        )

    def _prominence(self, sums: Sums) -> float:
        freedom = len(sums.gram) - 1 - self._faults
        whole = freedom * (all_parameters(sums.gram, self._faults) - 1) - _CHANCE * np.sqrt(2 * freedom)
        return float(max(whole, self._singles(sums)[0].max(), self._loudness(sums).max()))

    def _single(self, sums: Sums, needed: float) -> Change | None:
        (explained, sizes), best = self._singles(sums), 0
        for f, value in enumerate(explained):
            # It must explain clearly more, or leave clearly less.
            margin = min(
                _PREFERENCE * explained[best] + 1, (sums.gram[-1, -1] - explained[best]) / 2 + _CLEAR
            )
            best = f if value > explained[best] + margin else best
        if explained[best] < max(needed, _CLEAR):
            return None
        return self._change(sums, *self._named[best], sizes[best], sizes[best] * self._directions[:, best])

    def _noise(self, sums: Sums) -> Change:
        profile, i = self._profile, int(self._loudness(sums).argmax())
        variance = profile.colouring[i] @ sums.scatter @ profile.colouring[i] / profile.covariance[i, i]
        change = self._change(
            sums, "noise", self._signals.outputs[i], np.sqrt(variance / sums.samples) - 1, []
        )
        change.variances[i] = max(
            float(profile.partial[i] @ sums.scatter @ profile.partial[i]) / sums.samples, 1e-6
        )
        return change

    def _dynamics(self, sums: Sums, level: float = 1.0) -> Change:
        """The least-squares move, less the share of it that is chance."""
        explained, move = _fitted(sums, np.eye(len(sums.gram) - 1))
        return self._change(sums, "dynamics", None, None, move * max(1 - level * len(move) / explained, 0.3))

    def _change(self, sums: Sums, cause: str, channel: str | None, size: float | None, move: Any) -> Change:
        """With the channels whose own tests stand out most. That of the diagnosis leads."""
        names = [fault.channel for fault in self._named[: self._faults]] + list(self._signals.outputs)
        statistics = np.append(self._singles(sums)[0][: self._faults], self._loudness(sums)) - _CHANCE**2
        evidence: dict[str, float] = {}
        for name, statistic in zip(names, statistics.tolist(), strict=True):
            if statistic > evidence.get(name, 0.0):
                evidence[name] = statistic
        if channel:
            evidence = {channel: 0.0} | evidence | {channel: max(evidence.values(), default=1.0)}
        total, ranked = sum(evidence.values()), sorted(evidence, key=evidence.__getitem__, reverse=True)
        ranking = [{"channel": name, "share": int(1000 * evidence[name] / total) / 1000} for name in ranked]
        finding = Finding(cause, channel, size and float(size), None, ranking[:_MOST_RANKED])
        return Change(finding, np.array(move, float).tolist(), [1.0] * len(self._signals.outputs))


def _loudness(squares: np.ndarray, count: Any) -> np.ndarray:
    """Twice the log-likelihood ratio of the noise variance that these sums of squares suggest."""
    ratios = np.maximum(squares / count, 1e-12)
    return count * (ratios - 1 - np.log(ratios))


def _fitted(sums: Sums, columns: np.ndarray) -> tuple[float, np.ndarray]:
    """The chi-square that some combinations of the columns explain, and their sizes."""
    normal, score = columns.T @ sums.gram[:-1, :-1] @ columns, sums.gram[:-1, -1] @ columns
    sizes = np.linalg.solve(normal + np.diag(1e-6 * normal.diagonal() + 1e-100), score)
    return float(score @ sizes) + 1e-100, sizes

"""Measures a Profile: on healthy rows, or with a model's own word for its noise."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri

from lpvstream._core import Samples, Scaling
from lpvstream._core.information import equilibrated
from lpvstream._core.problem import whitener_of
from lpvstream._drift.evidence import RUNS, BlockSummer, BlockSums, Sums, added, on_runs
from lpvstream._drift.faults import noise_parameters, through_scheduling, watched_parameters
from lpvstream._drift.predictor import prepare
from lpvstream._drift.profile import NOISE_FLOOR, Profile
from lpvstream._drift.region import TrustedRegion, envelope_of
from lpvstream._drift.scanner import Scan, Scanner
from lpvstream._drift.yardstick import HealthyExtremes
from lpvstream._errors import DataError
from lpvstream._labels import true_rows
from lpvstream._labels.screening import ENVELOPE_MARGIN, FEATURES, LAGS, LEVEL, LONGEST_SPIKE, SWING
from lpvstream._labels.verdicts import Verdict
from lpvstream._model import Model
from lpvstream._signals.delays import DelayLine

# The residuals are taken to be no smaller than this change of gain would make them. Without it, a plant
# with little noise raises alarms for changes that matter to no one.
_WANDER = 0.02
_LEAST_MARGIN = 1.2  # of the level
_PULSE_MARGIN = 1.5
_RANGE_MARGIN = 0.1  # of an output's range
_PIECES, _SELDOM = 40, 0.2  # of the healthy record, and a share of those
_COLLINEAR = 1e-3  # of the inputs' variance, and of a signature's energy
_FORGOTTEN = 1e-3  # of a wrong state
_BIAS_RISK = 1e-4
_MOST_COORDINATES = 96  # a test costs their cube
_IDENTIFIABLE = 1e-7  # of the largest eigenvalue of the equilibrated information
_CHUNK = 2_000


def learn_profile(model: Model, rows: np.ndarray, block: int) -> tuple[Profile, HealthyExtremes]:
    """rows: healthy, in the user's units, with NaN rows for gaps. Raises DataError."""
    # One faulty reading would set the scale of its channel, and with it what counts as usual.
    rows = true_rows(model.signals, rows)[0]
    samples = Samples.from_rows(model.signals, DelayLine(model._delays).push(rows))
    if len(samples) < 2 * block:
        raise DataError("the window holds too few samples.")
    scaling = Scaling.of(samples.values)
    samples = replace(samples, bounds=np.array([0, len(samples)])).scaled(scaling)  # the tests step over gaps
    try:
        with np.errstate(all="ignore"):
            system, covariance, settle = prepare(
                scaling.to_standard(model._system), samples, _noise(model, scaling), block
            )
            profile = _blank(model, rows, scaling, system.theta, settle, covariance)
            profile = _with_input_predictor(_with_habits(model, profile, rows), rows)
            for _ in range(2):  # the first pass tells the second what an outlier is
                profile = _with_residuals(model, profile, rows)
            profile = _with_coordinates(model, _with_units(model, profile, rows), rows, samples, block)
            return _rehearsed(model, profile, rows, block)
    except np.linalg.LinAlgError:
        raise DataError("the model's predictions on its own window are not finite.") from None


def _with_coordinates(
    model: Model, profile: Profile, rows: np.ndarray, samples: Samples, block: int
) -> Profile:
    """Those in which the healthy rows have unit information. A large model's are sums of its parameters.

    The reference need not be the best predictor of these rows: it may have been refined on simulation error,
    or have terms held at zero. So the residuals are taken from the least-squares step.
    """
    watched, faults = watched_parameters(profile.system), len(profile.bias)
    is_colour = noise_parameters(profile.system)[watched]
    groups = np.arange(len(is_colour))
    if len(groups) > 2 * _MOST_COORDINATES:
        groups = np.where(is_colour, groups % 23, 23 + groups % (_MOST_COORDINATES - 23))
    basis = np.eye(groups.max() + 1)[groups]
    indirect = through_scheduling(profile.system, samples)[:, watched].T
    first = replace(profile, mixing=np.column_stack([indirect, basis, 0 * groups]))
    gram, *_, count = added(BlockSums(sums, 0.0, 0) for _, sums in _blocks(model, first, rows, _CHUNK)[1])
    information, scale = equilibrated(gram[faults:-1, faults:-1], 1e-5)
    values, vectors = np.linalg.eigh(information)
    kept = (values > _IDENTIFIABLE * values[-1]) & (np.arange(len(values)) >= len(values) - _MOST_COORDINATES)
    if count < 2 * block or count * len(profile.covariance) < 2 * kept.sum():
        raise DataError("the window has too few samples between its gaps. A larger `window` would help.")
    to_old = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    step = to_old @ (to_old.T @ gram[faults:-1, -1])
    return replace(
        profile,
        mixing=np.column_stack([indirect, basis @ to_old, -basis @ step]),
        colour=(to_old.T @ gram[faults:-1, faults:-1])[:, np.unique(groups[is_colour])],
    )


def _rehearsed(
    model: Model, profile: Profile, rows: np.ndarray, block: int
) -> tuple[Profile, HealthyExtremes]:
    """Run the tests on the healthy rows, to see how far they and the inputs go."""
    (nu, ny, _), (scanner, parts) = model.signals.sizes, _blocks(model, profile, rows, block)
    blocks, parameters, step = list[BlockSums](), np.zeros(len(RUNS)), 0.0
    effects, features = np.zeros(ny), []
    for scan, sums in parts:
        tested = scan.verdicts == Verdict.TESTED
        if sums.samples > LONGEST_SPIKE + block // 10:
            blocks = [*blocks[1 - RUNS[-1] :], BlockSums(sums, 0.0, 0)]
            parameters = np.maximum(parameters, on_runs(blocks, len(profile.bias), 1 / profile.samples))
        effect = scan.series[tested, :, ny + nu : ny + 2 * nu].sum(axis=2)
        effects, step = (
            np.maximum(effects, np.abs(effect).max(axis=0, initial=0)),
            max(step, scan.steps.max()),
        )
        features.append(scan.features[scan.verdicts != Verdict.GAP])
    seen = np.concatenate(features)
    largest = seen.max(axis=0)
    # Inputs that keep to a range are novel as soon as they leave it. Those with a tail get the full margin.
    tail = largest[LEVEL] / (np.quantile(seen[:, LEVEL], 0.9) + NOISE_FLOOR)
    largest[LEVEL] *= min(max(tail, _LEAST_MARGIN) / ENVELOPE_MARGIN, 1)
    quiet = float(min(part[:, SWING].mean() for part in np.array_split(seen, len(seen) // block))) / 2
    profile = replace(profile, effects=effects, quiet=quiet, envelope=envelope_of(largest))
    return profile, HealthyExtremes(profile.samples, scanner.estimates.extremes, parameters, float(step))


def assume_profile(model: Model, rows: np.ndarray) -> Profile:
    """From the model alone. The first few `rows`, healthy or not, only say how large the signals are."""
    nu, rows = len(model.inputs), true_rows(model.signals, rows)[0]
    scaling = Scaling.of(rows[np.isfinite(rows).all(axis=1), : sum(model.signals.sizes)])
    system, covariance = scaling.to_standard(model._system), _noise(model, scaling)
    A, C, K, b, d = (system[part][0] for part in ("A", "C", "K", "state_offset", "output_offset"))
    unit = np.eye(system.order)
    system = system.transformed(unit, -np.linalg.lstsq(unit - A + K @ C, b - K @ d)[0])  # zero is at rest
    decay = np.clip(np.abs(np.linalg.eigvals(A - K @ C)).max(initial=0), 1e-9, 1 - 1e-6)
    settle = system.order + int(np.log(_FORGOTTEN) / np.log(decay))

    profile = _blank(model, rows, scaling, system.theta, 0, covariance)
    wander = _wander(_moments(model, profile, rows, robust=False)[0], nu)
    profile = _with_units(model, replace(profile, covariance=covariance + wander), rows)
    # Nothing is known of how long this plant's readings may stand still, beyond these rows.
    habits = _with_habits(model, profile, rows)
    return replace(profile, settle=settle, repeats=habits.repeats, frozen=habits.frozen, pulses=habits.pulses)


def _noise(model: Model, scaling: Scaling) -> np.ndarray:
    y_scale = model.signals.split(scaling.scale)[1]
    return model.noise_covariance / np.outer(y_scale, y_scale) + NOISE_FLOOR * np.eye(len(y_scale))


def _blank(
    model: Model, rows: np.ndarray, scaling: Scaling, theta: np.ndarray, settle: int, covariance: np.ndarray
) -> Profile:
    nu, ny, n_p = model.signals.sizes
    u, y, _ = model.signals.split(scaling.apply(rows := rows[np.isfinite(rows).all(axis=1)]))
    inputs = u.T @ u / len(u)
    margin = _RANGE_MARGIN * np.ptp(y, axis=0)
    return Profile(
        samples=0,
        centre=scaling.centre,
        scale=scaling.scale,
        theta=np.array(theta, order="C"),
        settle=settle,
        covariance=covariance,
        bias=np.zeros(2 * (nu + ny)),
        units=np.zeros(2 * (nu + ny)),
        floored=np.ones(ny),
        mixing=np.zeros((0, 2 * (nu + ny) + 1)),
        colour=np.zeros((0, 0)),
        envelope=np.full(FEATURES, np.inf),
        effects=np.full(ny, np.inf),
        input_covariance=inputs + np.diag(_COLLINEAR * inputs.diagonal() + NOISE_FLOOR),
        input_predictor=np.zeros((nu, LAGS)),
        pulses=np.full(nu + ny + n_p, np.inf),
        repeats=np.full(nu + ny, np.inf),
        frozen=np.inf,
        rest=np.inf,
        quiet=0.0,
        noisy=np.zeros(ny),
        output_range=np.array([y.min(axis=0) - margin, y.max(axis=0) + margin]),
        usual_scheduling=_often_reached(model.signals.split(rows)[2]),
    )


def _often_reached(p: np.ndarray) -> np.ndarray:
    """The range, (2, n_p), less the ends that only a few pieces of the record reach."""
    pieces, margin = np.array_split(p, min(_PIECES, len(p))), 0.01 * np.ptp(p, axis=0)
    low = np.quantile([piece.min(axis=0) for piece in pieces], _SELDOM, axis=0)
    return np.array(
        [low - margin, np.quantile([piece.max(axis=0) for piece in pieces], 1 - _SELDOM, axis=0) + margin]
    )


def _scans(model: Model, scanner: Scanner, rows: np.ndarray, length: int = _CHUNK) -> Iterator[Scan]:
    anywhere = TrustedRegion(model, np.full(FEATURES, np.inf))
    scanner.confine(anywhere.scheduling, anywhere.envelope, any_rest=True)
    line = DelayLine(model._delays)
    for start in range(0, len(rows), length):
        yield scanner.scan(chunk := rows[start : start + length], line.push(chunk))


def _blocks(
    model: Model, profile: Profile, rows: np.ndarray, block: int
) -> tuple[Scanner, Iterator[tuple[Scan, Sums]]]:
    scanner, summer = Scanner(model, profile, block), BlockSummer(profile)
    scans = _scans(model, scanner, rows, min(block, _CHUNK // len(profile.covariance) + 250))
    return scanner, ((scan, summer.sums(scan)) for scan in scans)


def _with_habits(model: Model, profile: Profile, rows: np.ndarray) -> Profile:
    scans = _scans(model, Scanner(model, profile, _CHUNK), rows)
    repeats, pulses, rest = map(
        np.concatenate, zip(*((s.repeats, s.pulses, s.rest) for s in scans), strict=True)
    )
    return replace(
        profile,
        pulses=_PULSE_MARGIN * pulses[LONGEST_SPIKE + 1 :].max(axis=0, initial=NOISE_FLOOR),
        repeats=repeats.max(axis=0),
        frozen=float(repeats.min(axis=1).max()),
        rest=float(rest.max()),
    )


def _with_input_predictor(profile: Profile, rows: np.ndarray) -> Profile:
    u = profile.scaling.apply(rows)[:, : len(profile.input_covariance)]
    white, coefficients = whitener_of(profile.input_covariance) @ u.T, []
    for series in white:
        past = sliding_window_view(series, LAGS + 1)[:, ::-1]
        gram = (past := past[np.isfinite(past).all(axis=1)]).T @ past
        ridge = 1e-6 * (gram[0, 0] + 1) * np.eye(LAGS)
        coefficients.append(np.linalg.solve(gram[1:, 1:] + ridge, gram[1:, 0]))
    return replace(profile, input_predictor=np.reshape(coefficients, (-1, LAGS)))


def _moments(model: Model, profile: Profile, rows: np.ndarray, robust: bool) -> tuple[np.ndarray, ...]:
    """Means over the tested samples of X = [g, e], (n_y, faults + 1), and how many those are.

    First X[:, f] X[:, f]' for each f, then X' covariance^-1 X.
    """
    ny, width = len(profile.covariance), len(profile.bias) + 1
    outer, inner, count = np.zeros((width, ny, ny)), np.zeros((width, width)), 0
    for scan in _scans(model, Scanner(model, profile, _CHUNK), rows):
        usable = scan.verdicts == Verdict.TESTED
        energy = np.sum(scan.series[:, :, -1] ** 2, axis=1)
        if robust and usable.any():
            usable &= energy < profile.gate * max(1.0, 2 * float(np.median(energy[usable])) / ny)
        series = scan.series[usable]
        outer += series.transpose(2, 1, 0) @ series.transpose(2, 0, 1)
        inner += series.reshape(-1, width).T @ series.reshape(-1, width)
        count += len(series)
    if not count:
        raise DataError("no sample lies in the model's scheduling range and far enough from the gaps.")
    return profile.colouring @ outer @ profile.colouring.T / count, inner / count, np.array(count)


def _wander(outer: np.ndarray, nu: int) -> np.ndarray:
    """The covariance that a tolerated change of the inputs' gains adds to the residuals."""
    ny = outer.shape[1]
    return _WANDER**2 * outer[ny + nu : ny + 2 * nu].sum(axis=0) + NOISE_FLOOR * np.eye(ny)


def _with_residuals(model: Model, profile: Profile, rows: np.ndarray) -> Profile:
    outer, inner, count = _moments(model, profile, rows, robust=True)
    normal = inner[:-1, :-1] + np.diag(_COLLINEAR * inner.diagonal()[:-1] + 1 / count)
    y = model.signals.split(profile.scaling.apply(rows[np.isfinite(rows).all(axis=1)]))[1]
    gaps = np.diff(np.sort(y, axis=0), axis=0)
    resolution = np.where(gaps > 0, gaps, np.inf).min(axis=0)
    # A bias within chance is left out: from a plant at rest it would be far off at the first move.
    bias = np.linalg.solve(normal, inner[:-1, -1])
    shown = count * bias @ inner[:-1, -1] > chdtri(len(bias), _BIAS_RISK)
    # Residuals are smaller on the fitted samples than they will be on new ones.
    optimism = 1 + 2 * min(watched_parameters(profile.system).sum(), _MOST_COORDINATES) / (count * len(y.T))
    wander = _wander(outer, len(model.inputs))
    return replace(
        profile,
        floored=1.0 * (wander.diagonal() > 0.1 * outer[-1].diagonal()),
        samples=int(count),
        bias=profile.bias + shown * bias,
        covariance=optimism * outer[-1] + wander,
        noisy=(np.sqrt(outer[-1].diagonal()) > 2 * resolution).astype(float),
    )


def _with_units(model: Model, profile: Profile, rows: np.ndarray) -> Profile:
    strengths = _moments(model, profile, rows, robust=False)[1].diagonal()[:-1]
    return replace(profile, units=np.where(strengths > 1e-20, 1 / np.sqrt(strengths + 1e-200), 0.0))

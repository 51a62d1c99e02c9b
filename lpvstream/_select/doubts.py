"""What the data leaves open or the model leaves unexplained, in plain words."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from lpvstream._analysis.fit import Fit
from lpvstream._analysis.score import gain_from_inputs
from lpvstream._errors import counted
from lpvstream._options import Options
from lpvstream._refine.optimise import refine
from lpvstream._select import moves, score, seeds
from lpvstream._select.dataset import Dataset
from lpvstream._select.lags import longest_delay
from lpvstream._select.problems import STEPS, Problems
from lpvstream._signals import quote

LEVEL = 0.95  # of the bands in a model's quality
_MOST_DIRECTIONS = 3  # of a wide plant's inputs or outputs
POOR_FIT = 20.0  # percent; below it the inputs explain little
_ALIKE = 0.01  # the share of one signal's variance that others must leave, to be told from them
_UNEXPLAINED = (
    0.03  # the share of the error variance that a missing effect must explain to be worth a warning
)
_FEW = 20  # parameters
_FEW_SINES = 3
_NEGLIGIBLE = 0.01  # of an output's standard deviation, or of an error


def is_nonlinear(fit: Fit) -> bool:
    """Whether curves of the inputs and the predicted outputs would help, as more inputs.

    Friction is a knee at zero. A disturbance can take their place, so they also count if they
    explain most of what that does.
    """
    samples = fit.problem.samples
    if not fit.stable or not samples.signals.inputs or fit.free_run_error < _NEGLIGIBLE**2:
        return False
    u, y = _main_directions(samples.u), _main_directions(samples.y - fit.errors)
    curves = np.hstack([u**2, u**3, *(np.tanh(k * samples.u[:, :_MOST_DIRECTIONS]) for k in (4, 16))])
    if fit.structure.disturbances and gain_from_inputs(fit.free_run, curves)[0] > fit.problem.count / 2:
        return True
    return _would_help(fit, np.hstack([y**2, y**3, curves, u[:, :1] * y]), 2 * y.shape[1])


def sticking_inputs(fit: Fit) -> list[str]:
    """A warning for each input whose effect depends on which way it last moved, as a valve's with play."""
    samples, found = fit.problem.samples, list[str]()
    if not fit.stable or fit.free_run_error < _NEGLIGIBLE**2:
        return found
    for name, u in list(zip(samples.signals.inputs, samples.u.T, strict=True))[:_MOST_DIRECTIONS]:
        steps = np.sign(np.diff(u, prepend=u[0]))
        direction = steps[np.maximum.accumulate(np.arange(len(u)) * (steps != 0))]
        # Curves of the input come first, since the direction of the last move also tells of its level.
        curves = np.column_stack([u**2, u**3])
        plain, (gain, _) = gain_from_inputs(fit, curves)[0], gain_from_inputs(fit, np.c_[curves, direction])
        if gain - plain > _noteworthy(fit, 1):
            found.append(
                f"The effect of {name!r} depends on which way it last moved, as with a valve that sticks "
                "or has play. Gains and time constants then hold only for moves of the recorded size. "
                "Check the valve."
            )
    return found


def dispels_nonlinearity(fit: Fit) -> bool:
    """Whether a later fit shows that an earlier one only seemed to miss one. Slow errors can hide it."""
    return (fit.white or fit.free_run_error < _NEGLIGIBLE**2) and not is_nonlinear(fit)


def scheduled_early(fit: Fit) -> list[int]:
    """The inputs on which the scheduling acts before their dead time, where the model has it act after."""
    samples = fit.problem.samples
    if not (samples.signals.scheduling and fit.stable and fit.problem.measured):
        return []
    return [
        i
        for i, delay in enumerate(samples.delays)
        if delay
        and _would_help(
            fit,
            (np.roll(samples.p, delay, axis=0) - samples.p)
            * samples.u[:, [i]]
            * (samples.age >= delay)[:, None],
            samples.p.shape[1],
        )
    ]


def early_scheduling(fit: Fit, position: int) -> str:
    samples = fit.problem.samples
    delay, channel = samples.delays[position], quote(samples.signals.expressions[0].references[0].channel)
    return (
        f"The scheduling seems to act on {samples.signals.inputs[position]!r} before its dead time, and the "
        f"model has it act after. Delay the scheduling too, as in {channel}[-{delay}]."
    )


def _would_help(fit: Fit, extra: np.ndarray, direct: int = 0) -> bool:
    gain, parameters = gain_from_inputs(fit, extra, direct)
    return gain > _noteworthy(fit, parameters)


def _noteworthy(fit: Fit, parameters: int) -> float:
    return max(
        _UNEXPLAINED * fit.problem.count, 2 * fit.memory * (score.CHOICE + score.PARAMETER * parameters)
    )


def contradictions(problems: Problems, fit: Fit) -> list[str]:
    """Where the data is fitted far better without what the user has said of the paths."""
    data, signals = problems.data, fit.problem.samples.signals
    if not data.options.knows_paths:
        return []
    free = Problems(
        replace(data, options=replace(data.options, gains=None, integrating=None)), problems.most_samples
    )
    found = seeds.small_models(free.data)
    rival = seeds.from_lags(free, found[0]) if found else fit
    if (fit.cost - rival.cost) * fit.problem.count < _noteworthy(rival, rival.n_parameters):
        return []
    (output,) = signals.outputs
    said = [
        f"the gain from {signals.inputs[i]!r} to {output!r}" for i in score.wrong_signs(rival, data.options)
    ]
    said += [f"that {output!r} integrates"] * (
        output in (data.options.integrating or ()) and not rival.structure.ramps
    )
    return [
        f"The data contradicts what was given: {text}. The model keeps to what was given." for text in said
    ]


def may_be_a_lag(fit: Fit, options: Options) -> list[str]:
    """For an integrator that the user did not name, where a lag as long as the record fits about as well."""
    output, n = fit.problem.samples.signals.outputs[0], len(fit.errors)
    if not fit.structure.ramps or output in (options.integrating or ()):
        return []
    leaky, k = fit.system.copy(), fit.lags.order
    leaky["A"][0, k, k] = 1 - 1 / n
    rival = refine(Fit(fit.problem, leaky, fit.structure, fit.initial), STEPS)
    if (rival.cost - fit.cost) * fit.problem.count > score.STATE * fit.memory:
        return []
    return [
        f"The output {output!r} is modelled as integrating, but the record leaves it open whether it would "
        "settle. Name it as `integrating` if it does not, or else hold the inputs for longer."
    ]


def _main_directions(signals: np.ndarray) -> np.ndarray:
    centred = signals - signals.mean(axis=0)
    if centred.shape[1] <= _MOST_DIRECTIONS:
        return centred
    leading = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -_MOST_DIRECTIONS:]
    return leading / (leading.std(axis=0) + 1e-100)


def delay_bands(problems: Problems, fit: Fit) -> list[list[int]]:
    """For each input, the least and the most dead time that fit about as well, by profile likelihood."""
    samples, bands = fit.problem.samples, []
    allowed = special.chdtri(1, 1 - LEVEL) * fit.memory / fit.problem.count
    for i, given in enumerate(problems.data.options.given_delays(samples.signals.inputs)):
        delay, ends = samples.delays[i], []
        # Shared states would take up a short dead time, and many parameters make each trial dear.
        is_open = given is None and i not in fit.structure.absent and (delay or fit.n_parameters < _FEW)
        for limit in (0, longest_delay(problems.data.samples)):
            reached, step = delay, 1
            while is_open and step <= abs(limit - delay):
                trial = delay + step * int(np.sign(limit - delay))
                if not _excess(moves.delayed(problems, fit, i, trial), fit) < allowed:
                    break
                reached, step = trial, max(step + 1, 3 * step // 2)
            ends.append(reached)
        bands.append(ends)
    return bands


def _excess(fit: Fit, best: Fit) -> float:
    """In V, on the samples that both were fitted to."""
    ours, theirs = (each.problem.samples.positions for each in (fit, best))
    with np.errstate(all="ignore"):
        squares = np.sum(fit.errors[np.isin(ours, theirs)] ** 2, axis=0) + 1e-12
        return float(np.log(squares / (np.sum(best.errors[np.isin(theirs, ours)] ** 2, 0) + 1e-12)).sum())


def next_test(
    source: str, output: str, path: dict[str, Any], row: list[dict[str, Any]], sample_time: float
) -> str:
    """For a poor path. row: all paths to its output."""
    settling = [
        (each["dead_time"][1] + 4 * each["time_constant"][1])
        for each in (path, *row)
        if each["time_constant"] and each["dead_time"]
    ]
    hold = max(
        settling[0] if path["time_constant"] and settling else max(settling, default=0), 20 * sample_time
    )
    return (
        f"To learn the path from {source!r} to {output!r}, step {source!r} alone, up and down a few times "
        f"and further than before, and hold each step for about {float(f'{hold:.2g}'):g} s."
    )


def warnings(
    data: Dataset, quality: dict[str, Any], open_gains: np.ndarray, parameters: int
) -> Iterator[str]:
    """open_gains: (n_y, n_u), True where the band of a gain is wide at some operating point."""
    signals = data.samples.signals
    yield from _alike(data)
    # Bands speak only for the model's own order, and a few sines cannot show that it has too few states.
    # Nor can they fix more than two of a path's parameters each.
    few = max(_FEW_SINES, parameters / 2 / max(open_gains.size, 1))
    for name, count, u in zip(signals.inputs, data.frequencies, data.centred.u.T, strict=True):
        bends = np.diff(u, 2)[data.centred.age[2:] >= 2]
        if count <= few and np.abs(bends).max(initial=0) <= 6 * bends.std() + 1e-9:
            yield (
                f"Little excitation: the input {name!r} holds about "
                f"{counted(count, 'frequency', 'frequencies')}. "
                "Do not trust the model at others. Add steps, noise or more sines."
            )
    if data.interpolated and min(fit or 0 for fit in quality["simulation_fit"]) < 100 * (1 - _NEGLIGIBLE):
        yield (
            f"The output {data.interpolated[0]!r} moves in straight lines, as a historian interpolates them. "
            "Dead times and time constants that are shorter than those lines are not the plant's."
        )
    if quality["predictor_decay"] >= 1:
        yield "The predictor is unstable along the observed scheduling. Refine the model."
    if None in quality["simulation_fit"]:
        yield "The free run diverges. If the plant needs feedback to be stable, judge it by prediction."
    elif quality["frozen_radius"] > 1 + 1e-9:
        yield "The model is unstable at some frozen scheduling values, though its free run stayed bounded."
    elif open_gains.any():
        pairs = [f"{signals.inputs[i]!r} to {signals.outputs[j]!r}" for j, i in np.argwhere(open_gains)]
        more = f" and {len(pairs) - 3} more" * (len(pairs) > 3)
        yield (
            f"The data leaves the steady-state gain from {', '.join(pairs[:3])}{more} open: "
            "do not rely on it. Hold the inputs for longer, or record more."
        )
    if quality["nonlinear"]:
        yield (
            "The plant is nonlinear in a way that the model does not capture. Add scheduling expressions"
            + ("." if data.options.learn else ", or let `learn` find them.")
        )
    if signals.inputs:
        yield from (
            f"The inputs explain little of {name!r}: its held-out simulation fit is {fit:.0f}%. "
            "Noise, a disturbance, a missing input or too few states can cause that."
            for name, fit in zip(signals.outputs, quality["simulation_fit"], strict=True)
            if fit is not None and fit < POOR_FIT
        )
    pairs_of_fits = [
        pair
        for kind in ("simulation_fit", "prediction_fit")
        for pair in zip(quality[kind], quality[f"lti_{kind}"], strict=True)
    ]
    if (
        signals.scheduling
        and not quality["nonlinear"]
        and not data.misplaced_scheduling
        and all(
            None not in (fit, lti) and 100 - fit > (1 - _NEGLIGIBLE) * (100 - lti)
            for fit, lti in pairs_of_fits
        )
    ):
        yield "A time-invariant model fits as well, so the scheduling is not worth it here."


def _alike(data: Dataset) -> Iterator[str]:
    """Inputs, or expressions of different channels, that nearly follow from each other."""
    signals, (nu, ny, _) = data.samples.signals, data.samples.signals.sizes
    # Expressions of one channel, such as soc and 1/soc, always move together and will in use too.
    channels = [frozenset(reference.channel for reference in e.references) for e in signals.expressions]
    apart = [i for i, named in enumerate(channels) if not any(named & other for other in channels[:i])]
    groups = {
        "inputs": dict(enumerate(signals.inputs)),
        "scheduling signals": {nu + ny + i: signals.scheduling[i] for i in apart},
    }
    for kind, names in groups.items():
        block = data.covariance[np.ix_(list(names), list(names))] + 1e-12 * np.eye(len(names))
        unexplained = 1 / np.linalg.inv(block).diagonal() / block.diagonal()
        if alike := [
            repr(name) for name, share in zip(names.values(), unexplained, strict=True) if share < _ALIKE
        ]:
            yield (
                f"The {kind} {', '.join(alike)} move together, so the data can hardly tell their effects "
                "apart. The model holds only while they keep doing so. Vary them independently."
            )

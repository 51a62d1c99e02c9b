"""The plants that the estimator is studied on, and their experiments."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from lpvstream_services.simulated import known_plant, respond

FEEDBACK_GAIN = 0.9


def _companion(first_row: list[float]) -> np.ndarray:
    matrix = np.eye(len(first_row), k=-1)
    matrix[0] = first_row
    return matrix


_I = np.eye(2)

PLANTS = {
    # A stand-in for the example of Cox and Toth (2021), who print its sizes and K but not A to D.
    "twin": known_plant(
        [(-1, 1), (-1, 1)],
        A=[[[0.27, 0.07], [-0.17, 0.03]], [[0.15, -0.02], [-0.02, 0.15]], [[0.07, 0.02], [0.01, 0.13]]],
        B=[_I, _I / 5, _I / 5],
        C=[_I],
        D=[_I / 10],
        K=[[[0.32, 0.16], [0.64, 0.24]]],
    ),
    # A flapping wind turbine blade: Felici, van Wingerden and Verhaegen (2007).
    "flap": known_plant(
        [(-0.8, 1.2)],
        A=[[[0, 0.0734], [-6.5229, -0.4997]], [[-0.0021, 0], [-0.0138, 0.5196]]],
        B=[[[-0.7221], [-9.6277]]],
        C=[[[1, 0]]],
    ),
    # From the TU Delft PBSID toolbox: unstable at some frozen p, bounded in operation.
    "fourth": known_plant(
        [(0, 1), (-0.5, 0.5), (-0.5, 0.5)],
        A=[
            _companion([-1.3, -0.6325, -0.1115, 0.0596]),
            _companion([-0.51, -0.1075, -0.007275, -0.0000625]),
            np.diag([0.2, 0.4, 0, 0]),
            np.diag([0, 0, 0.3, 0.3]),
        ],
        B=[_I[[1, 0, 0, 1]], *[np.outer([0, 0, 0, 0.3], [1, 1])] * 3],
        C=[np.eye(4)[:3]],
        K=[0.16 * np.eye(3)[[0, 1, 2, 0]]],
    ),
    # Every matrix follows one slow signal.
    "varying": known_plant(
        [(-1, 1)],
        A=[[[0.7, 0.3, 0], [-0.3, 0.7, 0.1], [0, 0, 0.4]], [[0.1, 0.1, 0], [-0.1, 0.1, 0], [0.1, 0, 0.2]]],
        B=[[[1], [0.3], [1]], [[0.3], [0], [-0.4]]],
        C=[[[1, 0, 0.2], [0, 0.5, 1]], [[0.3, 0.2, 0], [0, -0.2, 0.3]]],
        D=[[[0.2], [0]], [[0.3], [0.4]]],
        K=[[[0.4, 0.1], [0, 0.3], [0.1, 0.2]], [[0.2, 0], [0.1, -0.2], [0, 0.1]]],
    ),
    # Unstable, so it runs under u = reference - FEEDBACK_GAIN y.
    "feedback": known_plant(
        [(-1, 1)],
        A=[[[1.1, 0.2], [-0.1, 0.6]], [[0.15, 0], [0.1, 0.2]]],
        B=[[[1], [0.3]], [[0.2], [0]]],
        C=[[[1, 0]]],
        K=[[[0.9], [0.1]]],
    ),
}


class Experiment(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    p: np.ndarray
    noise_free: np.ndarray  # under feedback, where there is no such output, the same as `predicted`
    predicted: np.ndarray  # the true plant's one-step prediction


def excitation(name: str, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The inputs (under feedback, the reference) and the scheduling that the named plant is studied with."""
    steps = np.arange(n)
    match name:
        case "twin":
            return rng.uniform(-1, 1, (n, 2)), rng.uniform(-1, 1, (n, 2))
        case "flap":
            return rng.normal(size=(n, 1)), 0.2 + np.cos(0.2 * np.pi * steps).reshape(n, 1)
        case "fourth":
            level, phase = rng.random((n, 1)), 0.02 * np.pi * steps
            smooth, slow, white = rng.normal(size=(3, n))
            coloured = np.convolve(smooth, [0.75, 1.05, 0.15])[:n] + signal.lfilter(
                *signal.butter(2, 0.2), slow
            )
            return np.c_[coloured, white], level * np.c_[np.ones(n), 0.5 * np.sin(phase), 0.5 * np.cos(phase)]
    u, wander = rng.normal(size=(2, n, 1))
    return u, np.tanh(signal.lfilter([0.3], [1, -0.97], wander, axis=0))


def experiment(name: str, n: int, snr_db: float, rng: np.random.Generator) -> Experiment:
    """n samples with `snr_db` between the noise-free output and the coloured noise on each output.

    Under feedback the ratio is that of the reference to the innovations.
    """
    plant = PLANTS[name]
    u, p = excitation(name, n, rng)
    noise = rng.normal(size=(n, len(plant.outputs)))
    level = 10 ** (-snr_db / 20)
    if name == "feedback":
        y = respond(plant, u, p, level * noise, FEEDBACK_GAIN)
        return Experiment(u - FEEDBACK_GAIN * y, y, p, y - level * noise, y - level * noise)
    noise_free = plant.simulate(u, p)
    noise *= level * noise_free.std(axis=0) / respond(plant, np.zeros_like(u), p, noise).std(axis=0)
    y = respond(plant, u, p, noise)
    return Experiment(u, y, p, noise_free, y - noise)

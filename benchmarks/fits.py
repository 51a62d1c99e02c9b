"""The time of whole fits, in units of one 10,000 x 322 least-squares solve, and its growth with the job.

BLAS has one thread, and the fits have every core that NUMBA_NUM_THREADS allows. The folder is that of
`benchmarks.measured`, with the files of `benchmarks.drift_eastman` in its subfolder `eastman`.
"""

import argparse
import time
import timeit
import tracemalloc
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import lpvstream
from benchmarks._studied import experiment
from benchmarks.measured import read
from lpvstream_services.simulated import known_plant, respond

_OUTPUT_UNITS = {"V": 1, "mV": 1e3, "µV": 1e6}  # their rounding sends the search different ways


def timed(*signals, **options):
    """The model, its seconds, and its units. The yardstick is timed before and after."""
    rng, solves = np.random.default_rng(0), []
    tall, target = rng.normal(size=(10_000, 322)), rng.normal(size=(10_000, 2))

    def solve():
        for _ in range(3):
            started = time.perf_counter()
            np.linalg.lstsq(tall, target)
            solves.append(time.perf_counter() - started)

    solve()
    started = time.perf_counter()
    model = lpvstream.identify(*signals, **options)
    seconds = time.perf_counter() - started
    solve()
    return model, seconds, seconds / np.median(solves)


def peak_megabytes(*signals):
    tracemalloc.start()
    lpvstream.identify(*signals)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def regression_seconds(u, y, p):
    """The size of the job: one least-squares solve on four lags of [u, y] times [1, p]."""
    signals = np.hstack([u, y])
    lags = np.hstack([signals[k : k - 4] for k in range(4)])
    regressors = np.hstack([lags * factor[4:, None] for factor in (np.ones(len(p)), *p.T)])
    return min(timeit.repeat(lambda: np.linalg.lstsq(regressors, y[4:]), number=1, repeat=5))


def square_plant(channels, samples=2_000):
    """Of order 4, with one scheduling signal, at 20 dB."""
    rng = np.random.default_rng(0)
    A = [0.7 * np.linalg.qr(rng.normal(size=(4, 4)))[0], 0.05 * rng.normal(size=(4, 4))]
    plant = known_plant(
        [(-1, 1)], A=A, B=[rng.normal(size=(4, channels))], C=[rng.normal(size=(channels, 4))]
    )
    u, p = rng.normal(size=(samples, channels)), rng.uniform(-1, 1, (samples, 1))
    noise = 0.1 * plant.simulate(u, p).std(axis=0) * rng.normal(size=(samples, channels))
    return u, respond(plant, u, p, noise), p


def eastman(folder):
    """u and y, each of two records."""
    parts = [read(folder, f"eastman/healthy_{part}") for part in "ab"]
    return [
        [np.column_stack([part[f"{letter}{k + 1}"] for k in range(count)]) for part in parts]
        for letter, count in (("u", 11), ("y", 22))
    ]


def measured(folder):
    cell = read(folder, "cell_train")
    signals = cell["current"], cell["overpotential"], {"soc": cell["soc"]}
    for unit, factor in _OUTPUT_UNITS.items():
        scaled = signals[0], factor * signals[1], signals[2]
        yield f"Battery, 33,900 samples, in {unit}", timed(*scaled, scheduling=["soc", "1/soc"])
    u, y = eastman(folder)
    yield "11 inputs and 22 outputs, 500 samples", timed(u[0], y[0])
    yield "The same, 1,460 samples", timed(u, y)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="without it, only the simulated plants")
    folder = parser.parse_args().folder
    with threadpool_limits(1):
        twin = experiment("twin", 100_000, 10, np.random.default_rng(0))[:3]
        growth = {
            "samples": ([part[:10_000] for part in twin], twin),
            "channels": (square_plant(2), square_plant(20)),
        }
        lpvstream.identify(*square_plant(20, 400))  # loads the kernels
        for name, (model, seconds, units) in measured(folder) if folder else ():
            print(f"{name}: {units:.0f} units, {seconds:.1f} s, order {model.order}", flush=True)
        for name, jobs in growth.items():
            (_, short, small), (model, long, large) = (timed(*job) for job in jobs)
            little, much = (peak_megabytes(*job) for job in jobs)
            quick, slow = (regression_seconds(*job) for job in jobs)
            print(
                f"Ten times the {name}: {large / small:.1f} times the time ({short:.1f} s, {long:.1f} s), "
                f"{much / little:.1f} times the memory ({little:.0f} MB, {much:.0f} MB), "
                f"order {model.order}. One regression takes {slow / quick:.0f} times as long",
                flush=True,
            )


if __name__ == "__main__":
    main()

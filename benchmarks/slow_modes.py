"""The nine subspace methods on `fourth`, whose impulse response outlasts any affordable past window.

Prints mean (lowest to highest) of the simulation BFR: unrefined, unrefined with A halved so that the
response dies out quickly, and refined from one method of each predictor.
"""

import argparse
from collections import defaultdict

import numpy as np
from threadpoolctl import threadpool_limits

import lpvstream
from benchmarks._studied import PLANTS, excitation
from benchmarks.study import SAME_PREDICTOR, SETTLING, systems
from lpvstream._core import Samples
from lpvstream._core.run import run
from lpvstream._options import METHODS
from lpvstream_services.simulated import best_fit_rate, known_plant, respond

SLOW = PLANTS["fourth"]
FAST = known_plant(SLOW.scheduling_range, A=SLOW.A / 2, B=SLOW.B, C=SLOW.C, K=SLOW.K)
SAMPLES, SNR_DB = 4000, 25
COLUMNS = ["Unrefined", "Unrefined, A halved", "Refined"]


def record_of(plant, n, rng):
    """u, y and p as `experiment` makes them, and the noise-free output."""
    u, p = excitation("fourth", n, rng)
    noise, noise_free = rng.normal(size=(n, len(plant.outputs))), plant.simulate(u, p)
    noise *= 10 ** (-SNR_DB / 20) * noise_free.std(axis=0) / respond(plant, 0 * u, p, noise).std(axis=0)
    return (u, respond(plant, u, p, noise), p), noise_free


def one_run(seed):
    for column, plant in zip(COLUMNS, (SLOW, FAST, SLOW), strict=True):
        rng = np.random.default_rng(seed)
        (record, _), (test, truth) = record_of(plant, SAMPLES, rng), record_of(plant, 2000, rng)
        if column == "Refined":
            found = [(m, lpvstream.identify(*record, method=m, order=4)._system) for m, *_ in SAME_PREDICTOR]
        else:
            found = systems(record, plant)
        samples = Samples.from_rows(plant.signals, np.hstack(test))
        for method, system in found:
            yield (method, column), best_fit_rate(truth[SETTLING:], run(system, samples, 0)[SETTLING:])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5, help="default: %(default)s")
    fits = defaultdict(list)
    with threadpool_limits(1):
        for seed in range(parser.parse_args().runs):
            for cell, fit in one_run(seed):
                fits[cell].append(fit)
    print(f"| Method | {' | '.join(COLUMNS)} |\n|{'---|' * (1 + len(COLUMNS))}")
    for method in METHODS:
        cells = (fits[method, column] for column in COLUMNS)
        row = [f"{np.mean(v):.1f} ({min(v):.1f} to {max(v):.1f})" if v else "" for v in cells]
        print(f"| `{method}` | {' | '.join(row)} |")


if __name__ == "__main__":
    main()

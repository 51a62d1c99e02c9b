"""`identify` with no options on the simulated plants, against maximum likelihood started at the truth."""

import argparse
import warnings
from math import inf

import numpy as np
from threadpoolctl import threadpool_limits

import lpvstream
from benchmarks._studied import PLANTS, experiment
from lpvstream._core import Samples, Structure
from lpvstream._core.problem import Problem
from lpvstream._core.run import run
from lpvstream._refine.optimise import refine
from lpvstream._refine.starts import running
from lpvstream_services.simulated import best_fit_rate

SETTLING = 100
# Mean BFR on seeds 0 to 4 of the TU Delft PBSID toolbox under Octave: told the order, best past window.
TOOLBOX = {
    ("twin", 1000, inf): 100.00,
    ("twin", 1000, 25): 99.39,
    ("twin", 1000, 10): 96.30,
    ("twin", 1000, 0): 90.12,
    ("twin", 10_000, 25): 99.70,
    ("twin", 10_000, 10): 97.01,
    ("twin", 10_000, 0): 93.24,
    ("flap", 1000, 25): 91.72,
    ("flap", 10_000, 10): 91.26,
    ("fourth", 1000, 25): 89.79,
    ("fourth", 10_000, 10): 75.77,
    ("varying", 1000, 25): 72.48,
    ("varying", 10_000, 10): 79.31,
    ("feedback", 1000, 25): 97.53,
    ("feedback", 10_000, 10): 91.18,
}


def informed_estimate(plant, record):
    """Refinement from the true matrices, told which of their terms are zero."""
    samples = Samples.from_rows(plant.signals, np.hstack(record[:3]))
    problem, truth = Problem(samples, "prediction", samples.weights), plant._system
    return refine(running(problem, truth, Structure.of(truth)), 100).system


def fits(name, n, snr, seed):
    """The BFR of `identify` and of the informed estimate, and whether the order is the true one."""
    plant, rng = PLANTS[name], np.random.default_rng(seed)
    record, test = experiment(name, n, snr, rng), experiment(name, 2000, snr, rng)
    model, samples = lpvstream.identify(*record[:3]), Samples.from_rows(plant.signals, np.hstack(test[:3]))
    informed = run(informed_estimate(plant, record), samples, None if name == "feedback" else 0)
    ours = model.predict(*test[:3]) if name == "feedback" else model.simulate(test.u, test.p)
    return *(
        best_fit_rate(test.noise_free[SETTLING:], each[SETTLING:]) for each in (ours, informed)
    ), model.order == plant.order


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5, help="per cell (default: %(default)s)")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    threadpool_limits(1)
    warnings.simplefilter("error")
    print(
        "| Plant | N | SNR, dB | lpvstream | Informed | Error ratio | Toolbox | True order |\n"
        + "|---" * 8
        + "|"
    )
    for cell, toolbox in TOOLBOX.items():
        results = [fits(*cell, arguments.first_seed + k) for k in range(arguments.runs)]
        ours, informed, right = np.mean(results, axis=0)
        ratio = f"{(100 - ours) / (100 - informed):.2f}" if informed < 99.995 else "-"
        same_records = (arguments.first_seed, arguments.runs) == (0, 5)
        print(
            f"| `{cell[0]}` | {cell[1]:,} | {cell[2]} | {ours:.2f} | {informed:.2f} | {ratio} "
            f"| {f'{toolbox:.2f}' if same_records else '-'} | "
            f"{round(right * len(results))} of {len(results)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""The Monte Carlo study of Cox and Toth on the stand-in plant: nine subspace methods, unrefined.

Prints mean (standard deviation) of the simulation and prediction BFR beside the paper's means,
and plots the eigenvalues of A_0 and A_1.
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from math import inf
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

from benchmarks._studied import PLANTS, experiment
from lpvstream._core import Samples
from lpvstream._core.problem import Problem
from lpvstream._core.run import run
from lpvstream._identify import prepare
from lpvstream._options import METHODS, OPEN_LOOP_METHODS, Options
from lpvstream._select.fitting import best_estimate
from lpvstream._subspace.estimate import find_subspaces
from lpvstream_services.simulated import best_fit_rate

PLANT = PLANTS["twin"]
CELLS = list(itertools.product((1000, 10_000), (inf, 25, 10, 0)))
PLOTTED_CELL, PLOTTED_RUNS = (10_000, 10), 20
SETTLING = 100
SAME_PREDICTOR = [OPEN_LOOP_METHODS, ("ss-arx", "hk-cl", "pbsid", "p-ss-arx"), ("pbsid-opt",)]

# Table 1 of Cox and Toth, in the order of CELLS.
PAPER = {
    "Simulation": {
        "cca": (98.45, 97.85, 91.10, 78.79, 99.43, 99.05, 94.95, 87.36),
        "hk-ol": (98.33, 97.90, 90.12, 72.57, 97.50, 97.40, 93.78, 78.32),
        "n4sid": (98.33, 97.90, 90.12, 72.57, 97.51, 97.41, 93.91, 77.32),
        "p-cca": (98.33, 97.90, 90.12, 72.57, 97.70, 97.50, 93.77, 74.37),
        "ss-arx": (95.88, 96.02, 90.17, 82.59, 99.93, 99.36, 95.78, 92.71),
        "hk-cl": (94.53, 92.39, 71.75, 60.72, 99.85, 96.97, 86.15, 78.74),
        "pbsid": (94.57, 92.45, 74.55, 62.16, 99.85, 97.02, 86.27, 78.70),
        "p-ss-arx": (63.02, 51.18, 46.00, 45.38, 99.86, 96.58, 85.64, 78.50),
        "pbsid-opt": (99.93, 98.98, 94.82, 86.47, 99.92, 99.58, 97.53, 92.94),
    },
    "Prediction": {
        "cca": (98.92, 96.21, 85.20, 65.47, 99.50, 97.00, 87.00, 67.88),
        "hk-ol": (98.90, 96.27, 84.17, 58.84, 97.63, 95.65, 84.15, 57.24),
        "n4sid": (98.90, 96.27, 84.17, 58.84, 97.63, 95.65, 84.13, 57.37),
        "p-cca": (98.90, 96.27, 84.17, 58.84, 97.72, 95.68, 84.79, 57.60),
        "ss-arx": (97.24, 95.31, 84.30, 72.19, 99.94, 97.02, 88.63, 77.42),
        "hk-cl": (95.86, 93.17, 72.53, 51.40, 99.88, 96.75, 85.93, 72.27),
        "pbsid": (95.88, 93.20, 74.50, 53.48, 99.88, 96.77, 85.98, 72.25),
        "p-ss-arx": (68.09, 54.42, 44.78, 29.11, 99.88, 95.58, 84.79, 71.56),
        "pbsid-opt": (99.95, 97.23, 87.95, 74.09, 99.94, 97.12, 89.13, 76.34),
    },
}


def systems(record, plant=PLANT):
    """What identify(method=..., order=..., refine=False) gives, with each predictor fitted only once."""
    for methods in SAME_PREDICTOR:
        options = Options(method=methods[0], order=plant.order, refine=False)
        data = prepare(plant.signals, [record[:3]], options)
        subspace = find_subspaces(data.centred, options)[0]
        problem = Problem(data.samples, "prediction", data.samples.weights)
        for method in methods:
            weighted = replace(subspace, options=replace(options, method=method))
            _, fit = best_estimate(data, problem, weighted, plant.order)
            yield method, data.samples.scaling.to_user(fit.system)


def one_run(task):
    (n, snr), seed = task
    rng = np.random.default_rng(seed)
    record, test = experiment("twin", n, snr, rng), experiment("twin", 2000, snr, rng)
    samples, results = Samples.from_rows(PLANT.signals, np.hstack(test[:3])), {}
    with threadpool_limits(1):
        for method, system in systems(record):
            results[method] = {
                "Simulation": best_fit_rate(test.noise_free[SETTLING:], run(system, samples, 0)[SETTLING:]),
                "Prediction": best_fit_rate(test.predicted[SETTLING:], run(system, samples)[SETTLING:]),
                "eigenvalues": np.linalg.eigvals(system["A"][:2]),
            }
    return results


def print_tables(results):
    for (kind, paper), n in itertools.product(PAPER.items(), (1000, 10_000)):
        cells = [cell for cell in CELLS if cell[0] == n]
        heads = [f"{'No noise' if snr == inf else f'{snr} dB'} | Paper" for _, snr in cells]
        print(f"\n| {kind}, N = {n:,} | {' | '.join(heads)} |\n|{'---|' * (1 + 2 * len(cells))}")
        for method in METHODS:
            fits = {cell: [run[method][kind] for run in results[cell]] for cell in cells}
            row = [
                f"{np.mean(v):.2f} ({np.std(v):.2f}) | {paper[method][CELLS.index(c)]:.2f}"
                for c, v in fits.items()
            ]
            print(f"| `{method}` | {' | '.join(row)} |")


def plot_eigenvalues(runs, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 7), layout="constrained")
    for axes, method in zip(figure.subplots(3, 3, sharex=True, sharey=True).flat, METHODS, strict=True):
        for i, colour in enumerate(("tab:blue", "tab:orange")):
            found, true = (
                np.ravel([run[method]["eigenvalues"][i] for run in runs]),
                np.linalg.eigvals(PLANT.A[i]),
            )
            axes.plot(found.real, found.imag, ".", color=colour, alpha=0.6, label=f"$A_{i}$")
            axes.plot(true.real, true.imag, "k+", markersize=12, label="true" if i else None)
        axes.set_title(method)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    figure.supxlabel("Real part")
    figure.supylabel("Imaginary part")
    figure.suptitle(f"Stand-in plant, {len(runs)} runs of N = {PLOTTED_CELL[0]:,} at {PLOTTED_CELL[1]} dB")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="per cell (default: %(default)s)")
    parser.add_argument("--jobs", type=int, help="processes (default: one per core)")
    parser.add_argument("--plot", type=Path, default="eigenvalues.png", help="default: %(default)s")
    arguments = parser.parse_args()
    tasks = [(cell, seed) for seed in range(arguments.runs) for cell in CELLS]
    results = {cell: [] for cell in CELLS}
    with ProcessPoolExecutor(arguments.jobs) as pool:
        finished = track(pool.map(one_run, tasks), "Runs", len(tasks), console=Console(stderr=True))
        for (cell, _), result in zip(tasks, finished, strict=True):
            results[cell].append(result)
    print_tables(results)
    plot_eigenvalues(results[PLOTTED_CELL][:PLOTTED_RUNS], arguments.plot)


if __name__ == "__main__":
    main()

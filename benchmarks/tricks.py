"""What each speed trick gains: the CPU time of whole fits on one core, with it and without.

The folder is that of `benchmarks.fits`.
"""

import argparse
import time
from pathlib import Path
from unittest import mock

import numpy as np

import lpvstream
from benchmarks._studied import experiment
from benchmarks.fits import eastman, square_plant
from benchmarks.measured import read
from lpvstream._select import search


def without_single_precision():
    return mock.patch("lpvstream._core.sums._ROUGH_WORK", np.inf)


def without_thinned_free_runs():
    return mock.patch.object(search, "MOST_CLIMBED", 10**9)


def without_correlations():
    return mock.patch("lpvstream._core.invariant._WORTHWHILE", np.inf)


def without_gramian():
    return mock.patch("lpvstream._core.wide._WORTHWHILE", np.inf)


def cell(folder, name):
    record = read(folder, name)
    return record["current"], 1e3 * record["overpotential"], {"soc": record["soc"]}


def seconds(signals, options):
    started = time.process_time()
    lpvstream.identify(*signals, **options)
    return time.process_time() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    twin = experiment("twin", 10_000, 10, np.random.default_rng(0))[:3]
    jobs = [
        (
            "The battery", cell(folder, "cell_train"), {"scheduling": ["soc", "1/soc"]},
            [without_single_precision, without_thinned_free_runs],
        ),
        ("`twin`, 10,000 samples", twin, {}, [without_single_precision]),
        ("Tennessee Eastman, 1,460 samples", eastman(folder), {}, [without_correlations, without_gramian]),
        ("20 inputs and outputs, scheduled", square_plant(20), {}, [without_gramian]),
    ]  # fmt: skip
    lpvstream.identify(*square_plant(20, 400))  # loads the kernels
    lpvstream.identify(*twin)
    for name, signals, options, switches in jobs:
        usual = seconds(signals, options)
        for switch in switches:
            with switch():
                ratio = seconds(signals, options) / usual
            print(f"{name}, {switch.__name__.replace('_', ' ')}: {ratio:.2f} times {usual:.1f} s", flush=True)


if __name__ == "__main__":
    main()

"""False alarms on healthy plants outside the model set, and the change of gain that each would show.

Every run identifies its own reference on one window and measures its own limits, as the service would.
"""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

import lpvstream
from benchmarks._nonlinear import PLANTS
from tests.support.drifting import entries, watch

WINDOW, NOISE = 5_000, 0.03


def watched(plant, seed, samples, interval):
    rng = np.random.default_rng(seed)
    u, y = plant(rng, WINDOW + samples)
    y = y + NOISE * y.std() * rng.normal(size=len(y))
    reference = lpvstream.identify(u[:WINDOW], y[:WINDOW])
    return watch(reference, np.column_stack([u, y]), WINDOW, interval, live=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--samples", type=int, default=220_000, help="per run, after the reference's window")
    parser.add_argument("--interval", type=int, default=1_000_000, help="the false_alarm_interval")
    arguments = parser.parse_args()
    print("| Plant | Samples watched | False alarms | Median `detectable` |\n|---|--:|--:|--:|")
    for plant in PLANTS:
        runs = [watched(plant, seed, arguments.samples, arguments.interval) for seed in range(arguments.runs)]
        tested = sum(report["tested"] for run in runs for report in run if report["state"] != "alarm")
        alarms = sum(len(entries(run)) for run in runs)
        share = np.median([run[-1]["detectable"]["u1"] for run in runs])
        print(f"| {plant.__name__.replace('_', ' ')} | {tested:,} | {alarms} | {share:.1%} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""Detection delay on the twin plant, against River's ADWIN and Page-Hinkley at the same false-alarm rate.

All three see the same reference model. River's detectors watch each output's whitened residual and its
square, and are tuned on healthy runs to the least sensitivity with at least lpvstream's false alarms.
"""

import argparse
from functools import partial

import numpy as np
from river import drift
from threadpoolctl import threadpool_limits

import lpvstream
from tests.support.drifting import Run, entries, first_input_times, first_pole_moved, watch

WINDOW, CHANGE, LIMIT = 10_000, 25_130, 10_000
INTERVAL = 20_000  # short, so that the rate can be measured
SAME_ALARM = 1_000  # samples within which the detectors of one run count as one false alarm
TUNING_STEPS = 8

# A detector for each sensitivity from 0 to 1. Page-Hinkley's allowance suits small or larger shifts.
PEERS = {
    "ADWIN": lambda s: drift.ADWIN(delta=10 ** (8 * (s - 1))),
    "Page-Hinkley, allowance 0.05": lambda s: drift.PageHinkley(delta=0.05, threshold=10 ** (3 - 2 * s)),
    "Page-Hinkley, allowance 0.25": lambda s: drift.PageHinkley(delta=0.25, threshold=10 ** (3 - 2 * s)),
}


def offset(run, size):
    rows = run.rows()
    rows[CHANGE:, 3] += size
    return rows


def louder(run, factor):
    run.noise[CHANGE:] *= factor
    return run.rows()


FAULTS = {
    "Gain of u1 +5%": lambda run: run.rows(first_input_times(1.05), CHANGE),
    "Gain of u1 +10%": lambda run: run.rows(first_input_times(1.1), CHANGE),
    "Gain of u1 +30%": lambda run: run.rows(first_input_times(1.3), CHANGE),
    "A[0][0, 0] +0.08": lambda run: run.rows(first_pole_moved(0.08), CHANGE),
    "Offset of y2 +0.05": partial(offset, size=0.05),
    "Offset of y2 +0.2": partial(offset, size=0.2),
    "Noise +20%": partial(louder, factor=1.2),
}


def reference_for(run):
    return lpvstream.identify(*run.plant.signals.split(run.rows()[:WINDOW]))


def residual_streams(model, rows):
    """From the end of the window on, each with zero mean and unit variance while the plant is healthy."""
    u, y, p = model.signals.split(rows)
    white = np.linalg.solve(np.linalg.cholesky(model.noise_covariance), (y - model.predict(u, y, p)).T)
    return np.vstack([white, (white**2 - 1) / np.sqrt(2)])[:, WINDOW:].tolist()


def peer_alarms(detector, streams):
    times = []
    for stream in streams:
        watcher = detector.clone()
        for t, value in enumerate(stream, WINDOW):
            watcher.update(value)
            if watcher.drift_detected:
                times.append(t)
    return np.sort(times)


def own_alarms(model, rows):
    return np.array([report["time"] for report in entries(watch(model, rows, WINDOW, INTERVAL))])


def count(times):
    times = times[times >= 2 * WINDOW]
    return int(np.count_nonzero(np.diff(times, prepend=-np.inf) > SAME_ALARM))


def tuned(make, healthy_streams, wanted):
    """The least sensitive detector with `wanted` false alarms or more, and how many it has."""

    def false_alarms(sensitivity):
        return sum(count(peer_alarms(make(sensitivity), streams)) for streams in healthy_streams)

    low, high = 0.0, 1.0
    for _ in range(TUNING_STEPS):
        middle = (low + high) / 2
        low, high = (low, middle) if false_alarms(middle) >= wanted else (middle, high)
    return make(high), false_alarms(high)


def delay(times):
    later = times[times >= CHANGE]
    return later[0] - CHANGE if len(later) else np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--healthy", type=int, default=100_000, help="samples per run for the tuning")
    arguments = parser.parse_args()

    references, healthy_streams, wanted = [], [], 0
    for seed in range(arguments.runs):
        run = Run("twin", 2 * WINDOW + arguments.healthy, seed)
        references.append(reference_for(run))
        healthy_streams.append(residual_streams(references[-1], run.rows()))
        wanted += count(own_alarms(references[-1], run.rows()))
    detectors, counts = zip(
        *(tuned(make, healthy_streams, max(wanted, 1)) for make in PEERS.values()), strict=True
    )

    def line(label, cells):
        print(f"| {label} | {' | '.join(cells)} |", flush=True)

    line("Median delay, in samples", ["lpvstream", *PEERS])
    line("---", ["--:"] * (1 + len(PEERS)))
    line(f"False alarms in {arguments.runs * arguments.healthy:,} samples", map(str, [wanted, *counts]))
    for label, fault in FAULTS.items():
        delays = []
        for seed, model in enumerate(references):
            rows = fault(Run("twin", 2 * WINDOW + arguments.healthy, seed))[: CHANGE + LIMIT]
            streams = residual_streams(model, rows)
            alarms = [own_alarms(model, rows), *(peer_alarms(detector, streams) for detector in detectors)]
            delays.append([delay(times) for times in alarms])
        line(label, (f"{d:,.0f}" if d < LIMIT else f"over {LIMIT:,}" for d in np.median(delays, axis=0)))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()

"""One service following a fleet of twin plants, and a tenth of that fleet for comparison.

Each plant sends 100 samples/s of its own record, with drift tests and a new model due every 2,000 samples.
Timing starts once every window is full and every drift test is calibrated. The broker and
the publisher share the machine with the service.
"""

import argparse
import contextlib
import time
from collections import deque
from itertools import pairwise, starmap

import numpy as np
import psutil

from benchmarks._service import REALIZE_EVERY, SETTLED, Twin, settled_service
from lpvstream_services.store import database
from tests.support.broker import wait_until

RATE, TICKS = 100, 10  # samples, and turns of the publisher, per second
CYCLE = REALIZE_EVERY // RATE  # seconds between two realizations of a plant


def cpu_seconds(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def megabytes(processes):
    """The proportional set size, which counts a shared library once."""
    return sum(process.memory_full_info().pss for process in processes) / 1e6


def stored_megabytes(path):
    """The pages in use. The file itself keeps the size that it had when the windows were filled at once."""
    with contextlib.closing(database.open_for_reading(path)) as store:
        size, pages, free = (
            store.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_size", "page_count", "freelist_count")
        )
    return size * (pages - free) / 1e6


def stream(source, payloads, plants, sent, seconds, rows):
    """Publish in real time. Return each plant's backlog and model age in seconds, as seen once a second."""
    backlogs, ages, turns = [], [], max(rows * TICKS // RATE, 1)
    start = time.monotonic()
    for step in range(1, seconds * TICKS + 1):
        for index in range(step % turns, len(plants), turns):
            source.send(f"lpvstream/{plants[index]}/samples", payloads[index].popleft())
        source.drain()
        sent[step % turns :: turns] += rows
        time.sleep(max(start + step / TICKS - time.monotonic(), 0))
        if step % TICKS == 0:
            backlogs.append((sent - source.counts("accepted")) / RATE)
            ages.append((sent - source.counts("realized")) / RATE)
    if time.monotonic() - start > 1.05 * seconds:
        raise SystemExit("The publisher could not keep the rate, so the figures would flatter the service.")
    return np.array(backlogs), np.array(ages)


def measure(count, seconds, rows, shards=1):
    plants = [f"twin-{number:05}" for number in range(count)]
    # Real plants do not all fall due in the same second.
    sent = SETTLED + rows * (1 + np.arange(count) * (REALIZE_EVERY // rows - 1) // count)
    payloads = []
    for branch, stop in enumerate(sent.tolist()):
        edges = [SETTLED, *range(stop, stop + (CYCLE + seconds) * RATE + 1, rows)]
        payloads.append(deque(starmap(Twin(edges[-1], branch).payload, pairwise(edges))))
    with settled_service(plants, Twin(SETTLED), shards) as (_, site, services, source):
        for plant, own in zip(plants, payloads, strict=True):
            source.send(f"lpvstream/{plant}/samples", own.popleft())
        stream(source, payloads, plants, sent, CYCLE, rows)

        main = [psutil.Process(service.process.pid) for service in services]
        workers = [worker for process in main for worker in process.children()]
        before = np.array([cpu_seconds(main), cpu_seconds(workers)])
        backlogs, ages = stream(source, payloads, plants, sent, seconds, rows)
        cores = (np.array([cpu_seconds(main), cpu_seconds(workers)]) - before) / seconds
        realizations = (np.diff(ages, axis=0) < 0).sum()
        wait_until(lambda: (source.counts("accepted") == sent).all(), "acceptance of every sample")
        return {
            "Samples lost": (sent - source.counts("accepted")).sum(),
            "Backlog, median (s)": np.median(backlogs),
            "Backlog, worst (s)": backlogs.max(),
            "Model age, median (s)": np.median(ages),
            "Model age, worst (s)": ages.max(),
            "Realizations run, of those due": realizations / (count * (seconds - 1) / CYCLE),
            "Ingest process (cores)": cores[0],
            "Realization workers (cores)": cores[1],
            "Memory, all processes (MB)": megabytes(main + workers),
            "Store (MB)": sum(map(stored_megabytes, site.state_dir.rglob(database.FILE_NAME))),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=200)
    parser.add_argument("--seconds", type=int, default=60, help="past 460, searches for the order set in")
    parser.add_argument("--small-seconds", type=int, default=60, help="for the tenth of the fleet")
    parser.add_argument("--rows", type=int, default=10, choices=[10, 100], help="samples per message")
    parser.add_argument("--shards", type=int, default=1, help="services that share the plants")
    arguments = parser.parse_args()
    counts = (max(arguments.plants // 10, 1), arguments.plants)
    small = measure(counts[0], arguments.small_seconds, arguments.rows, arguments.shards)
    large = measure(counts[1], arguments.seconds, arguments.rows, arguments.shards)
    print(f"| | {counts[0]} plants | {counts[1]} plants |\n|---|---|---|")
    for name in large:
        print(f"| {name} | {round(small[name], 2):.4g} | {round(large[name], 2):.4g} |")
    cores = [run["Ingest process (cores)"] + run["Realization workers (cores)"] for run in (small, large)]
    memory = [run["Memory, all processes (MB)"] for run in (small, large)]
    print(f"\n{counts[1] / counts[0]:g} times the plants take {cores[1] / cores[0]:.1f} times the CPU time.")
    print(
        f"Memory per plant: {memory[1] / counts[1]:.1f} MB in all, "
        f"and {(memory[1] - memory[0]) / (counts[1] - counts[0]):.1f} MB for each further one."
    )


if __name__ == "__main__":
    main()

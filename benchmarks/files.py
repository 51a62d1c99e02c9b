"""Reading and evaluating a long CSV file against numpy.loadtxt, and the peak memory of `lpvstream fit`."""

import argparse
import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks._studied import experiment
from lpvstream._internal.records import on_grid
from lpvstream_services.files.record import read_record

PROGRAM = Path(sys.executable).with_name("lpvstream")
CHANNELS = ("u1", "u2", "y1", "y2", "p1", "p2")
# A child's peak starts at its parent's size, so the parent of `fit` is a bare interpreter.
_PEAK_OF_CHILD = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def write_record(path: Path, rows: int) -> None:
    run = experiment("twin", rows, 20, np.random.default_rng(0))
    table = np.column_stack([0.01 * np.arange(rows), run.u, run.y, run.p])
    np.savetxt(path, table, "%.10g", ",", header=",".join(["time", *CHANNELS]), comments="")


def cpu_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def fit_command(path: Path) -> list[str | Path]:
    flags = [word for name in CHANNELS for word in (f"-{name[0]}", name)]
    return [PROGRAM, "fit", path, *flags]


def wall_seconds(work: Callable[..., object], *arguments: object, **options: object) -> float:
    started = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - started


def evaluations(path: Path, repeats: int = 7) -> np.ndarray:
    """Per repeat, the seconds of `evaluate` on 2,000 rows, of the same on `path`, and of loadtxt."""
    short, model = path.with_name("short.csv"), path.with_name("model.json")
    write_record(short, 2000)
    run = functools.partial(subprocess.run, check=True, capture_output=True)
    run([*fit_command(short), "-o", model])
    return np.array(
        [
            [wall_seconds(run, [PROGRAM, "evaluate", model, file]) for file in (short, path)]
            + [wall_seconds(np.loadtxt, path, delimiter=",", skiprows=1)]
            for _ in range(repeats)
        ]
    )


def peak_megabytes_of_fit(path: Path) -> float:
    command = [sys.executable, "-c", _PEAK_OF_CHILD, *fit_command(path)]
    peak = int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "twin.csv"
        write_record(path, rows)
        ours = min(cpu_seconds(lambda: on_grid(read_record(path, CHANNELS))) for _ in range(3))
        bare = min(cpu_seconds(lambda: np.loadtxt(path, delimiter=",", skiprows=1)) for _ in range(3))
        print(f"{rows:,} rows, {path.stat().st_size / 1e6:.0f} MB")
        print(f"reading: {ours:.1f} s, {ours / bare:.1f} times numpy.loadtxt")
        short, long, loads = evaluations(path).T
        low, middle, high = np.quantile((long - short) / loads, [0, 0.5, 1])
        print(f"evaluate: {np.median(long):.1f} s, and {np.median(short):.1f} s on 2,000 rows")
        print(f"their difference: {middle:.1f} times numpy.loadtxt, from {low:.1f} to {high:.1f}")
        print(f"peak memory of fit: {peak_megabytes_of_fit(path):.0f} MB")


if __name__ == "__main__":
    main()

"""The library's speed, as ratios to yardsticks timed in the same run on one BLAS thread."""

import argparse
import contextlib
import io
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from scipy.linalg.blas import dsyrk
from threadpoolctl import threadpool_limits

import lpvstream
from benchmarks._studied import experiment
from benchmarks.files import PROGRAM, fit_command, write_record
from lpvstream_services.simulated import best_fit_rate, known_plant, respond

BLOCK, WINDOW, REPEATS = 500, 10_000, 9


def seconds(work, *arguments):
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def twin(n, snr_db=10, seed=0):
    return experiment("twin", n, snr_db, np.random.default_rng(seed))


def fit_of(simulate, test):
    return best_fit_rate(test.noise_free[100:], np.asarray(simulate(test.u, test.p))[100:])


class Stream:
    """An identifier, and a record to feed it from."""

    def __init__(self, record, window=WINDOW):
        self.record, self.position = record[:3], 0
        self.identifier = lpvstream.StreamingIdentifier(*(part.shape[1] for part in self.record), window)

    def feed(self, n, step=BLOCK):
        (u, y, p), update = self.record, self.identifier.update
        for t in range(self.position, self.position + n, step):
            rows = t if step == 1 else slice(t, t + step)
            update(u[rows], y[rows], p[rows])
        self.position = (self.position + n) % (len(u) - n + 1)


def blas_seconds(q, n):
    rows, gram = (
        np.asfortranarray(np.random.default_rng(0).normal(size=(q, BLOCK))),
        np.zeros((q, q), order="F"),
    )
    return seconds(lambda: [dsyrk(1.0, rows, 1.0, gram, overwrite_c=True) for _ in range(n // BLOCK)])


def updates():
    from padasip.filters import FilterRLS

    stream, n = Stream(twin(200_000)), 5000
    stream.feed(WINDOW)
    q = stream.identifier.n_regressors
    rows, gram, rls = np.random.default_rng(0).normal(size=(100, q)), np.zeros((q, q)), FilterRLS(q, mu=1.0)
    contenders = {
        "lpvstream, blocks of 500": lambda: seconds(stream.feed, n),
        "lpvstream, one sample per call": lambda: seconds(stream.feed, n, 1),
        "NumPy outer products": lambda: (
            seconds(lambda: [np.add(gram, np.outer(r, r), out=gram) is None for r in rows]) * n / 100
        ),
        "padasip RLS, one output": lambda: seconds(lambda: [rls.adapt(1.0, row) for row in rows]) * n / 100,
    }
    for name, contender in contenders.items():
        limits, times = np.transpose([(blas_seconds(q, n), contender()) for _ in range(REPEATS)])
        yield (
            f"Gram update, {q} regressors: {name}",
            f"{np.median(limits / times):.3g} of the dsyrk rate, {n / np.median(times):,.0f} samples/s",
        )


def tracking():
    stream, rng, ratios = Stream(twin(200_000)), np.random.default_rng(0), []
    tall, target = rng.normal(size=(WINDOW, 322)), rng.normal(size=(WINDOW, 2))
    stream.feed(WINDOW)
    first = seconds(stream.identifier.realize)
    for _ in range(20):  # four windows, and so whole cycles of reviews
        stream.feed(2000)
        ratios.append((seconds(stream.identifier.realize), seconds(np.linalg.lstsq, tall, target)))
    ours, batch = np.transpose(ratios)
    fit = fit_of(stream.identifier.realize().simulate, twin(2000, seed=1))
    yield (
        "Tracking realization",
        f"{np.median(ours / batch):.2f} of a 10,000 x 322 lstsq, {1e3 * np.median(ours):.0f} ms, "
        f"BFR {fit:.2f}",
    )
    yield (
        "The same in the mean, with reviews",
        f"{ours.mean() / np.median(batch):.2f} of that lstsq, {1e3 * ours.mean():.0f} ms",
    )
    yield (
        "Realization with a search for order and structure",
        f"{first / np.median(batch):.1f} of that lstsq, {first:.2f} s",
    )


def cold():
    """Against the same model in jax-sysid, with p as two more inputs, fitted by L-BFGS-B."""
    import jax.numpy as jnp
    from jax_sysid.models import Model

    def state(x, v, params):
        return jnp.append(1.0, v[2:]) @ (params[0] @ x + params[1] @ v[:2])

    def output(x, v, params):
        return jnp.append(1.0, v[2:]) @ (params[2] @ x + params[3] @ v[:2])

    for n in (1000, 10_000):
        record, test, rng = twin(n), twin(2000, seed=1), np.random.default_rng(0)
        peer = Model(2, 2, 4, state_fcn=state, output_fcn=output)
        start = 0.1 * rng.normal(size=(4, 3, 2, 2))
        start[0, 0] = 0.5 * np.eye(2)
        peer.init(params=list(start))
        peer.loss(rho_x0=1e-4, rho_th=1e-6)
        peer.optimization(adam_epochs=0, lbfgs_epochs=1000, iprint=-1)
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            theirs = seconds(peer.fit, record.y, np.hstack([record.u, record.p]))
        their_fit = fit_of(lambda u, p, peer=peer: peer.predict(np.zeros(2), np.hstack([u, p]))[0], test)
        started = time.perf_counter()
        model = lpvstream.identify(*record[:3], order=2)
        ours = time.perf_counter() - started
        yield (
            f"Cold identify, order given, N = {n:,}",
            f"{theirs / ours:.1f} times as fast as jax-sysid ({ours:.2f} s and {theirs:.1f} s), "
            f"BFR {fit_of(model.simulate, test):.2f} and {their_fit:.2f}",
        )


def growth():
    record = twin(1_000_000)

    def stream_seconds(n):
        """The mean over the whole record, so that both lengths meet the caches and the noise alike."""
        starts = range(0, len(record.u), n)
        return np.mean([seconds(Stream([part[t : t + n] for part in record[:3]]).feed, n) for t in starts])

    def stream_memory(n):
        tracemalloc.start()
        stream = Stream(record)
        stream.feed(n)
        memory = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return memory

    def window_cost(window):
        stream, times = Stream(record, window), []
        stream.feed(window)
        first = seconds(stream.identifier.realize)
        for _ in range(5):
            stream.feed(window // 5)
            times.append(seconds(stream.identifier.realize))
        return first, np.median(times)

    ratio = np.median([stream_seconds(1_000_000) / stream_seconds(100_000) for _ in range(5)])
    little, much = stream_memory(100_000), stream_memory(1_000_000)
    yield (
        "Ten times the stream",
        f"{ratio:.1f} times the time, {much / little:.2f} times the {little / 1e6:.1f} MB",
    )
    search, track = np.divide(window_cost(10 * WINDOW), window_cost(WINDOW))
    yield "Ten times the window", f"{track:.1f} times per tracking realization, {search:.1f} times per search"


def large():
    """Order 10, with 5 inputs, 5 outputs and 3 scheduling signals, at 20 dB."""
    rng, n = np.random.default_rng(0), 22_000
    A = [0.7 * np.linalg.qr(rng.normal(size=(10, 10)))[0], *0.03 * rng.normal(size=(3, 10, 10))]
    B = rng.normal(size=(4, 10, 5)) * np.array([1, 0.2, 0.2, 0.2])[:, None, None]
    plant = known_plant(
        [(-1, 1)] * 3, A=A, B=B, C=[rng.normal(size=(5, 10))], K=[0.02 * rng.normal(size=(10, 5))]
    )
    u, p = rng.normal(size=(n, 5)), rng.uniform(-1, 1, (n, 3))
    clean = plant.simulate(u, p)
    stream = Stream((u, respond(plant, u, p, 0.1 * clean.std(axis=0) * rng.normal(size=(n, 5))), p))
    stream.feed(WINDOW // 2)
    q = stream.identifier.n_regressors
    rate = blas_seconds(q, WINDOW // 2) / seconds(stream.feed, WINDOW // 2)
    first, times = seconds(stream.identifier.realize), []
    for _ in range(3):
        stream.feed(2000)
        times.append(seconds(stream.identifier.realize))
    model = stream.identifier.realize()
    fit = best_fit_rate(clean[-5000:], model.simulate(u, p)[-5000:])
    yield (
        "Large plant",
        f"{q} regressors at {rate:.2f} of the dsyrk rate, search {first:.0f} s, "
        f"tracking {np.median(times):.2f} s, order {model.order}, BFR {fit:.2f}",
    )


def start():
    """Whole commands, with a kernel cache that is empty at first."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"env": {**os.environ, "NUMBA_CACHE_DIR": folder}, "capture_output": True}

        def run(*command):
            return seconds(lambda: subprocess.run(command, check=True, **options))

        path = Path(folder, "twin.csv")
        write_record(path, 1000)
        fit = fit_command(path)
        first = run(*fit)
        commands = ([sys.executable, "-c", "import numba"], [PROGRAM, "--help"], fit)
        numba, usage, later = np.median([[run(*command) for command in commands] for _ in range(5)], axis=0)
    yield "`lpvstream --help`", f"{usage / numba:.2f} of the time to import Numba, {usage:.2f} s"
    yield (
        "`lpvstream fit`, 1,000 rows",
        f"{later:.1f} s, {later / first:.2f} of the first run's {first:.0f} s",
    )


PARTS = {part.__name__: part for part in (updates, tracking, growth, large, cold, start)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parts = parser.parse_args().only
    lpvstream.identify(*twin(500)[:3])  # loads the kernels
    warnings.filterwarnings("ignore", module="lpvstream|benchmarks|__main__")
    print("| Work | Result |\n|---|---|")
    with threadpool_limits(1):
        for part in parts:
            for work, result in PARTS[part]():
                print(f"| {work} | {result} |", flush=True)


if __name__ == "__main__":
    main()

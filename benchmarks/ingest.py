"""The durable ingest rate of `lpvstream serve`, as a share of a bare subscriber's.

The yardstick is an aiomqtt subscriber that only unpacks each message, plus one `dsyrk` for its samples
at the size of the service's Gram matrix. The service also commits each message to disk before it
acknowledges it, aligns the samples, tests for drift and keeps realizing. Each takes the same messages
from a queue that was filled in advance, so that no publisher competes for the cores.
"""

import argparse
import asyncio
import signal
import statistics
import time

import msgpack
import numpy as np
from scipy.linalg.blas import dsyrk
from threadpoolctl import threadpool_limits

import lpvstream
from benchmarks._service import REALIZE_EVERY, SETTLED, Twin, settled_service
from lpvstream_services.mqtt import connect
from tests.support.broker import wait_until

ROWS = 100  # samples per message


async def yardstick_seconds(broker, source, payloads, regressors):
    block = np.asfortranarray(np.random.default_rng(0).standard_normal((regressors, ROWS)))
    gram = np.zeros((regressors, regressors), order="F")
    session = {"identifier": "yardstick", "clean_session": False}
    async with connect(broker.settings, **session) as client:
        await client.subscribe("yardstick", qos=1)
    for payload in payloads:
        source.send("yardstick", payload)
    source.drain()
    async with connect(broker.settings, **session) as client:
        start, messages = time.perf_counter(), client.messages
        for _ in payloads:
            msgpack.unpackb((await anext(messages)).payload)
            dsyrk(1.0, block, beta=1.0, c=gram, overwrite_c=True)
        return time.perf_counter() - start


def service_seconds(service, source, payloads):
    total = source.counts("accepted")[0] + ROWS * len(payloads)
    service.process.send_signal(signal.SIGSTOP)
    for payload in payloads:
        source.send("lpvstream/twin/samples", payload)
    source.drain()
    start = time.perf_counter()
    service.process.send_signal(signal.SIGCONT)
    wait_until(lambda: source.counts("accepted")[0] == total, "samples")
    seconds = time.perf_counter() - start
    wait_until(
        lambda: source.counts("realized")[0] > total - REALIZE_EVERY, "model"
    )  # or it slows the yardstick
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    samples = arguments.messages * ROWS
    twin = Twin(SETTLED + arguments.repeats * samples)
    regressors = lpvstream.StreamingIdentifier(n_inputs=2, n_outputs=2, n_scheduling=2).n_regressors
    bare, durable = [], []
    with threadpool_limits(1), settled_service(["twin"], twin) as (broker, _, (service,), source):
        for first in range(SETTLED, SETTLED + arguments.repeats * samples, samples):
            payloads = [twin.payload(start, start + ROWS) for start in range(first, first + samples, ROWS)]
            bare.append(samples / asyncio.run(yardstick_seconds(broker, source, payloads, regressors)))
            durable.append(samples / service_seconds(service, source, payloads))
    print(f"bare subscriber and dsyrk at {regressors} columns: {statistics.median(bare):,.0f} samples/s")
    print(f"lpvstream serve: {statistics.median(durable):,.0f} samples/s")
    ratios = sorted(ours / theirs for ours, theirs in zip(durable, bare, strict=True))
    print(f"ratio: {statistics.median(ratios):.2f} (from {ratios[0]:.2f} to {ratios[-1]:.2f})")


if __name__ == "__main__":
    main()

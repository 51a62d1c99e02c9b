"""A Dask worker on another host falls silent in mid-stream, as when its cable is pulled.

The hosts are two network namespaces that reach only each other. The first has the broker, the service, the
scheduler and one worker, and the second the worker that is lost. It needs Linux, root and iproute2.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support.broker import Mosquitto, Peer, wait_until
from tests.support.service import PLANT, Site, is_the_plant, record, send, status

HERE, THERE = "192.0.2.1", "192.0.2.2"  # addresses that are reserved for examples
SCHEDULER = f"tcp://{HERE}:8786"
DASK = str(Path(sys.executable).with_name("dask"))
PLANTS = [f"p{k}" for k in range(8)]
BLOCK, ROUND = PLANT["realize_every"], 2.0  # samples, and the seconds in which each plant sends them
ROUNDS_BEFORE = 10


def ip(*words):
    subprocess.run(["ip", *words], check=True)


@contextlib.contextmanager
def two_hosts():
    here, there = names = [f"lpvstream-{os.getpid()}-{side}" for side in ("here", "there")]
    with contextlib.ExitStack() as stack:
        for name in names:
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
        ip("link", "add", "cable", "netns", here, "type", "veth", "peer", "name", "cable", "netns", there)
        for name, address in zip(names, (HERE, THERE), strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "cable")
            for device in ("cable", "lo"):
                ip("-n", name, "link", "set", device, "up")
        yield names


@contextlib.contextmanager
def dask(folder, address, *words, within=()):
    flags = ["--host", address, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen([*within, DASK, *words, *flags], cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def measure(folder, there, seconds):
    from distributed import Client

    rounds = ROUNDS_BEFORE + round(seconds / ROUND)
    columns, site = record(rounds * BLOCK), Site(folder)
    worker = ("worker", SCHEDULER, "--no-nanny", "--nthreads", "1")
    with (
        Mosquitto(folder) as broker,
        Peer(broker.port, "lpvstream/+/status") as peer,
        dask(folder, HERE, "scheduler", "--port", "8786"),
        dask(folder, HERE, *worker),
        dask(folder, THERE, *worker, within=("ip", "netns", "exec", there)),
        Client(SCHEDULER, timeout=120) as client,
        contextlib.ExitStack() as stack,
    ):
        client.wait_for_workers(2)
        site.configure(broker.url, {name: {} for name in PLANTS}, dask=SCHEDULER, workers=4)
        service = site.start()
        stack.callback(service.kill)
        for name in PLANTS:
            status(peer, name)
        noticed, longest, worst_backlog = None, dict.fromkeys(PLANTS, 0.0), 0
        for number in range(rounds):
            start = time.monotonic()
            if number == ROUNDS_BEFORE:
                ip("-n", there, "link", "set", "cable", "down")
                cut = start
            for name in PLANTS:
                send(peer, columns, number * BLOCK, (number + 1) * BLOCK, name, rows=BLOCK)
            if number < ROUNDS_BEFORE:
                for name in PLANTS:
                    status(peer, name, realized=(number + 1) * BLOCK)
                continue
            time.sleep(max(start + ROUND - time.monotonic(), 0))
            for name in PLANTS:
                counts, sent = status(peer, name), (number + 1) * BLOCK
                longest[name] = max(longest[name], ROUND * (sent - counts["realized"]) / BLOCK)
                worst_backlog = max(worst_backlog, ROUND * (sent - counts["accepted"]) / BLOCK)
            if noticed is None and len(client.nthreads()) == 1:
                noticed = round(time.monotonic() - cut)
        last = [status(peer, name, realized=rounds * BLOCK) for name in PLANTS]
        with Peer(broker.port, "lpvstream/+/model/json") as late:
            models = [
                wait_until(lambda name=name: late.json(f"lpvstream/{name}/model/json"), "model")
                for name in PLANTS
            ]
        failures = service.log.count("realization failed")
    held_up = sum(delay > 2 * ROUND for delay in longest.values())
    return {
        "Dask gave the worker up after (s)": noticed,
        "Plants whose models were held up": f"{held_up} of {len(PLANTS)}",
        "Longest delay of a model (s)": max(longest.values()),
        "Worst backlog (s)": worst_backlog,
        "Samples lost": sum(rounds * BLOCK - counts["accepted"] for counts in last),
        "Realizations that failed": failures,
        "Last models that are the plant": f"{sum(map(is_the_plant, models))} of {len(PLANTS)}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=90, help="of streaming after the loss")
    parser.add_argument("--there", help=argparse.SUPPRESS)  # set in the run within the first host
    arguments = parser.parse_args()
    if not arguments.there:
        with two_hosts() as (here, there):
            ip("netns", "exec", here, sys.executable, "-m", __spec__.name, "--there", there, *sys.argv[1:])
        return
    with tempfile.TemporaryDirectory(dir=".", prefix=".benchmark-") as name:
        for label, figure in measure(Path(name).absolute(), arguments.there, arguments.seconds).items():
            print(f"{label}: {figure}")


if __name__ == "__main__":
    main()

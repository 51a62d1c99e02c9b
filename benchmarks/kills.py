"""SIGKILL at random moments, while samples stream in and models are published.

Half of the waits for a kill count from the start, and half from a new model. To keep a life short, each
service is forked from a process that has its modules loaded, and runs its realizations in a thread.
"""

import argparse
import asyncio
import collections
import contextlib
import json
import logging
import multiprocessing
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np
import paho.mqtt.client as paho

from lpvstream_services import config
from lpvstream_services.realizations import workers
from lpvstream_services.service import serve
from lpvstream_services.store.history import History
from tests.support.broker import Mosquitto, free_port
from tests.support.service import Site, is_the_plant, record

ROWS, PAUSE = 10, 0.005  # in a message, and seconds between two
CYCLE = 50_000  # samples of the record, which then repeats
MOST_UNCONFIRMED = 200


def run_service(path):
    async def in_thread(_self, function, *arguments):
        return (
            None if function.__name__ == "compile_kernels" else await asyncio.to_thread(function, *arguments)
        )

    workers.Workers.run = in_thread
    logging.basicConfig(level=logging.ERROR)
    asyncio.run(serve(config.load(path), asyncio.Event()))


class Witness:
    """The plant's side: it publishes at QoS 1, and keeps every model and count that it hears."""

    def __init__(self, port):
        self.sent, self.confirmed, self.status = 0, 0, {}
        self.models, self.falls = collections.defaultdict(set), 0
        self._columns = record(CYCLE)
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.on_connect = lambda client, *_: client.subscribe("lpvstream/a/#", qos=0)
        self._client.on_message, self._client.on_publish = self._hear, self._count
        self._client.connect_async("127.0.0.1", port)

    def stream(self, seconds, until=lambda: False, sending=True):
        """In one thread, or paho would let new messages overtake those that it sends again."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and not until():
            if self._client.socket() is None:
                with contextlib.suppress(OSError):
                    self._client.reconnect()
            for _ in range(50):
                self._client.loop(0)
            if (
                sending
                and self._client.is_connected()
                and self.sent - self.confirmed < MOST_UNCONFIRMED * ROWS
            ):
                first = self.sent % CYCLE
                block = {
                    name: column[first : first + ROWS].tolist() for name, column in self._columns.items()
                }
                block["time"] = list(range(self.sent, self.sent + ROWS))
                self._client.publish("lpvstream/a/samples", msgpack.packb(block), qos=1)
                self.sent += ROWS
            time.sleep(PAUSE)

    def close(self):
        self._client.disconnect()

    def _count(self, *_):
        self.confirmed += ROWS

    def _hear(self, _client, _userdata, message):
        if message.topic.endswith("/model/json"):
            model = json.loads(message.payload)
            self.models[model["version"]].add(json.dumps([model[key] for key in "ABCD"]))
        elif message.topic.endswith("/status"):
            status = json.loads(message.payload)
            counts = ("accepted", "realized", "version")
            self.falls += any((status[key] or 0) < (self.status.get(key) or 0) for key in counts)
            self.status = status


def measure(folder, broker, port, arguments):
    site, rng = Site(folder), np.random.default_rng(arguments.seed)
    site.configure(broker, retention=10**6)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks._loaded"])
    with contextlib.closing(Witness(port)) as witness:
        while_publishing = ended_early = 0
        for _ in range(arguments.kills):
            service, known = context.Process(target=run_service, args=(site.config,)), len(witness.models)
            service.start()
            if rng.random() < 0.5:  # so that half of the kills fall among models, however slow the machine
                witness.stream(60, until=lambda known=known: len(witness.models) > known)
            witness.stream(rng.uniform(0, arguments.life))
            ended_early += not service.is_alive()
            service.kill()
            service.join()
            while_publishing += len(witness.models) > known
        service = context.Process(target=run_service, args=(site.config,), daemon=True)
        service.start()
        witness.stream(120, until=lambda: witness.status.get("accepted", 0) >= witness.sent, sending=False)
        witness.stream(3, sending=False)
        service.kill()
        service.join()
    models = [json.loads(event.payload) for event in History(site.state_dir).of("a") if event.kind == "model"]
    stored = {model["version"]: {json.dumps([model[key] for key in "ABCD"])} for model in models}
    return {
        "Kills": arguments.kills,
        "Lives in which a model was published": while_publishing,
        "Services that ended by themselves": ended_early,
        "Samples sent": witness.sent,
        "Samples lost": witness.sent - witness.status["accepted"],
        **{key.capitalize(): witness.status[key] for key in ("duplicates", "gaps", "rejected")},
        "Models published": len(witness.models),
        "Versions used twice": len(models)
        - len(stored)
        + sum(len(seen) > 1 for seen in witness.models.values()),
        "Published, but not so in the history": sum(
            seen != stored.get(v) for v, seen in witness.models.items()
        ),
        "Models that are not the plant": sum(not is_the_plant(model) for model in models),
        "Statuses whose counts fell": witness.falls,
        "Stores set aside": len(list(site.state_dir.glob("damaged-*"))),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--broker", choices=["embedded", "mosquitto"], default="embedded")
    parser.add_argument("--life", type=float, default=0.8, help="the longest wait for a kill, in seconds")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=".", prefix=".benchmark-") as name, contextlib.ExitStack() as stack:
        folder, embedded = Path(name).absolute(), arguments.broker == "embedded"
        port = free_port() if embedded else stack.enter_context(Mosquitto(folder)).port
        figures = measure(folder, {"url": f"mqtt://127.0.0.1:{port}", "embedded": embedded}, port, arguments)
    print(f"| | {arguments.broker} |\n|---|--:|")
    for name, figure in figures.items():
        print(f"| {name} | {figure:,} |")


if __name__ == "__main__":
    main()

"""A real `lpvstream serve` behind a real Mosquitto, fed with the twin plant."""

import contextlib
import shutil
import socket
import sqlite3
import tempfile
from pathlib import Path

import msgpack
import numpy as np
import orjson
import paho.mqtt.client as paho

from benchmarks._studied import PLANTS, excitation, experiment
from lpvstream_services.simulated import respond
from lpvstream_services.store import database
from tests.support.broker import Mosquitto, free_port, wait_until
from tests.support.service import Site

WINDOW, REALIZE_EVERY = 10_000, 2_000
SETTLED = 24_000  # samples after which the window is full and the drift test is calibrated
TWIN = {
    "inputs": ["u1", "u2"],
    "outputs": ["y1", "y2"],
    "scheduling": ["p1", "p2"],
    "sample_time": 1.0,
    "window": WINDOW,
    "realize_every": REALIZE_EVERY,
    "order": None,
}


class Twin:
    """One record at 10 dB, cut into payloads. A sample's time is its number."""

    def __init__(self, samples, branch=0):
        """Records of different branches share their first SETTLED samples, and are independent after."""
        shared, rng = (
            experiment("twin", SETTLED, 10, np.random.default_rng(0)),
            np.random.default_rng(1 + branch),
        )
        own, noise = max(samples - SETTLED, 0), shared.y - shared.predicted
        u, p = map(np.vstack, zip((shared.u, shared.p), excitation("twin", own, rng), strict=True))
        y = respond(PLANTS["twin"], u, p, np.vstack([noise, noise.std(axis=0) * rng.normal(size=(own, 2))]))
        self._names = ["time", *TWIN["inputs"], *TWIN["outputs"], *TWIN["scheduling"]]
        self._table = np.column_stack([np.arange(len(y)), u, y, p])

    def payload(self, start, stop):
        return msgpack.packb(dict(zip(self._names, self._table[start:stop].T.tolist(), strict=True)))


class Source:
    """Publishes at QoS 1 without waiting, and keeps each plant's latest status.

    It writes its packets itself: paho's work for each would be taken from the service's cores.
    """

    def __init__(self, port):
        self._statuses, self._sent, self._packets = {}, 0, []
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(_packet(0x10, _text("MQTT") + b"\x04\x02\x00\x00" + _text("source")))
        self._socket.recv(4, socket.MSG_WAITALL)
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.on_message = self._keep
        self._client.connect("127.0.0.1", port)
        self._client.subscribe("lpvstream/+/status")
        self._client.loop_start()

    @property
    def plants_heard(self):
        return len(self._statuses)

    def send(self, topic, payload):
        """It goes out with the next `drain`."""
        self._sent += 1
        self._packets.append(_packet(0x32, _text(topic) + (1 + self._sent % 65_535).to_bytes(2) + payload))
        if len(self._packets) == 500:
            self.drain()

    def drain(self):
        """Return once the broker has acknowledged everything."""
        packets, self._packets = self._packets, []
        self._socket.sendall(b"".join(packets))
        missing = 4 * len(packets)
        while missing:
            received = self._socket.recv(missing, socket.MSG_WAITALL)
            assert received, "the broker has closed the connection"
            missing -= len(received)

    def counts(self, key):
        return np.array([orjson.loads(self._statuses[topic])[key] for topic in sorted(self._statuses)])

    def close(self):
        self._socket.close()
        self._client.disconnect()
        self._client.loop_stop()

    def _keep(self, _client, _userdata, message):
        self._statuses[message.topic] = message.payload


def _text(text):
    return len(text).to_bytes(2) + text.encode()


def _packet(kind, body):
    header, length = [kind], len(body)
    while length > 127:
        length, low = divmod(length, 128)
        header.append(128 + low)
    return bytes([*header, length]) + body


@contextlib.contextmanager
def settled_service(plants, twin, shards=1):
    """Yield (broker, site, services, source) once every plant has had SETTLED samples and realized them."""
    with (
        # Not the system's folder for such files, which may be in memory, where a commit costs nothing.
        tempfile.TemporaryDirectory(dir=".", prefix=".benchmark-") as name,
        Mosquitto(Path(name).absolute(), ["allow_anonymous true", "max_inflight_messages 1000"]) as broker,
        contextlib.closing(Source(broker.port)) as source,
    ):

        def learn(names, start, stop):
            for plant in names:
                source.send(f"lpvstream/{plant}/samples", twin.payload(start, stop))
            source.drain()
            wait_until(lambda: source.counts("realized").min() == stop, "models", 3600)

        site = Site(Path(name))
        # Every plant's record begins alike, so one learns it and the others start from its state.
        site.configure(broker.url, {plants[0]: TWIN}, workers=None)
        services = [site.start()]
        try:
            wait_until(lambda: source.plants_heard, "status")
            learn(plants[:1], 0, WINDOW)
            learn(plants[:1], WINDOW, SETTLED - REALIZE_EVERY)
            if plants[1:]:
                services[0].process.terminate()
                services[0].process.wait()
                _copy_state(site.state_dir, *plants)
                site.configure(broker.url, dict.fromkeys(plants, TWIN), workers=None)
                services = _start_shards(site, shards) if shards > 1 else [site.start()]
                wait_until(lambda: source.plants_heard == len(plants), "statuses", 3600)
            learn(plants, SETTLED - REALIZE_EVERY, SETTLED)  # the first model after a start costs more
            yield broker, site, services, source
        finally:
            for service in services:
                service.kill()


def _start_shards(site, count):
    store = site.state_dir / database.FILE_NAME
    for shard in range(count):
        (folder := site.state_dir / f"shard-{shard}").mkdir()
        shutil.copy(store, folder)
    store.unlink()
    return [
        site.start("--shard", f"{k}/{count}", "--listen", f"127.0.0.1:{free_port()}") for k in range(count)
    ]


def _copy_state(state_dir, original, *copies):
    tables = {"plants": "position", "parts": "name, value", "samples": "last_row, block"}
    with contextlib.closing(sqlite3.connect(state_dir / database.FILE_NAME)) as store, store:
        for table, columns in tables.items():
            statement = f"INSERT INTO {table} SELECT ?, {columns} FROM {table} WHERE plant = ?"
            store.executemany(statement, [(copy, original) for copy in copies])

"""A real `lpvstream serve` behind a real Mosquitto, fed with the twin plant."""

import contextlib
import json
import socket
import tempfile
from pathlib import Path

import msgpack
import numpy as np
import paho.mqtt.client as paho

from lpvstream_services.simulated import experiment
from tests.support.broker import Mosquitto, wait_until
from tests.support.service import Site

WINDOW, REALIZE_EVERY = 10_000, 2_000
SETTLED = 22_000  # samples after which the window is full and the drift test is calibrated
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

    def __init__(self, samples):
        run = experiment("twin", samples, 10, np.random.default_rng(0))
        self._names = ["time", *TWIN["inputs"], *TWIN["outputs"], *TWIN["scheduling"]]
        self._table = np.column_stack([np.arange(samples), run.u, run.y, run.p])

    def payload(self, start, stop):
        return msgpack.packb(dict(zip(self._names, self._table[start:stop].T.tolist(), strict=True)))


class Source:
    """Publishes without waiting, and keeps each plant's latest status."""

    def __init__(self, port):
        self.statuses = {}
        self._last = None
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.max_inflight_messages_set(200)
        self._client.on_message = self._keep
        self._client.connect("127.0.0.1", port)
        self._client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client.subscribe("lpvstream/+/status")
        self._client.loop_start()

    def send(self, topic, payload):
        self._last = self._client.publish(topic, payload, qos=1)

    def drain(self):
        self._last.wait_for_publish()

    def counts(self, key):
        return np.array([self.statuses[plant][key] for plant in sorted(self.statuses)])

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def _keep(self, _client, _userdata, message):
        self.statuses[message.topic.split("/")[1]] = json.loads(message.payload)


@contextlib.contextmanager
def settled_service(plants, twin):
    """Yield (broker, site, service, source) once every plant has had SETTLED samples and realized them."""
    with (
        # Not the system's folder for such files, which may be in memory, where a commit costs nothing.
        tempfile.TemporaryDirectory(dir=".", prefix=".benchmark-") as name,
        Mosquitto(Path(name).absolute(), ["allow_anonymous true", "max_inflight_messages 1000"]) as broker,
        contextlib.closing(Source(broker.port)) as source,
    ):
        site = Site(Path(name))
        site.configure(broker.url, dict.fromkeys(plants, TWIN), workers=None)
        service = site.start()
        try:
            wait_until(lambda: len(source.statuses) == len(plants), "status")
            for start, stop in ((0, WINDOW), (WINDOW, SETTLED)):
                payload = twin.payload(start, stop)
                for plant in plants:
                    source.send(f"lpvstream/{plant}/samples", payload)
                wait_until(lambda n=stop: source.counts("realized").min() == n, "models", 3600)
            yield broker, site, service, source
        finally:
            service.kill()

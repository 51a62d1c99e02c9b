"""Drives a Pipeline as the service does, with realizations run on the spot."""

import json

import msgpack
import numpy as np

from lpvstream._tracking import realize
from lpvstream_services.plant import Pipeline, PlantSpec
from lpvstream_services.plant.ingest import Aligned

SETTINGS = {
    "inputs": ["u1", "u2"],
    "outputs": ["y1", "y2"],
    "scheduling": ["p1", "p2"],
    "sample_time": 1.0,
    "window": 2_000,
    "realize_every": 1_000,
    "order": 2,
}
CHANNELS = ["u1", "u2", "y1", "y2", "p1", "p2"]
SAMPLES, COMMAND = "lpvstream/twin/samples", "lpvstream/twin/command"


class Driver:
    def __init__(self, **settings):
        self.spec = PlantSpec.from_table("twin", SETTINGS | settings)
        self.pipeline = Pipeline(self.spec)
        self.messages, self.stored, self.earlier_models = [], [], []
        self.pipeline.stored_models = self.stored_model

    def send(self, rows, start, stop):
        """One message, in which a row's time is its number."""
        columns = dict(zip(CHANNELS, rows[start:stop].T.tolist(), strict=True))
        payload = msgpack.packb({"time": list(range(start, min(stop, len(rows)))), **columns})
        aligned, messages = self.pipeline.receive(SAMPLES, payload, now=0.0)
        self.stored.append(aligned)
        self.messages += messages

    def feed(self, rows, start=0, stop=None, size=500):
        stop = len(rows) if stop is None else stop
        while start < stop:
            end = min(start + min(size, self.pipeline.until_due), stop)
            self.send(rows, start, end)
            start = end
            if self.pipeline.due:
                self.realize()
        return self

    def realize(self):
        self.messages += self.pipeline.finish(realize(self.pipeline.job()))

    def command(self, payload=b'{"command": "rebaseline"}', retained=False):
        self.messages += self.pipeline.receive(COMMAND, payload, 0.0, retained)[1]

    def order(self, command, **keys):
        """Returns the result."""
        self.command(json.dumps({"command": command, **keys}).encode())
        return self.retained["command/result"]

    @property
    def retained(self):
        return {message.suffix: message.payload for message in self.pipeline.retained()}

    def stored_model(self, version):
        snapshots = self.earlier_models + self.payloads("model") + self.payloads("candidate")
        return next((snapshot for snapshot in snapshots if snapshot.get("version") == version), None)

    def payloads(self, suffix):
        return [message.payload for message in self.messages if message.suffix == suffix]

    def restarted(self, **settings):
        """What a store would give back: the state through msgpack, and the newest rows by channel name."""
        successor = Driver(**settings)
        successor.earlier_models = self.earlier_models + self.payloads("model") + self.payloads("candidate")
        newest = slice(-self.spec.window - 1_000, None)
        times = np.concatenate([aligned.times for aligned in self.stored])[newest]
        table = np.concatenate([aligned.table for aligned in self.stored])[newest]

        def samples(channels, _sample_time=None, assumed=None):
            columns = {name: np.full(len(times), value) for name, value in (assumed or {}).items()}
            columns |= zip(self.spec.channels, table.T, strict=True)
            return Aligned(times, np.column_stack([columns[name] for name in channels]))

        state = msgpack.unpackb(msgpack.packb(self.pipeline.state()))
        successor.notes, replaced, successor.messages = successor.pipeline.restore(state, samples)
        successor.stored = [replaced or samples(successor.spec.channels, assumed={successor.spec.running: 9})]
        return successor

"""Feeding an `Ingest` as the service does, and keeping what comes out."""

import json

import msgpack
import numpy as np

from lpvstream_services.plant.ingest import Aligned, Ingest, IngestSpec

SAMPLES = "lpvstream/plant/samples"
EPOCH = 1_700_000_000


def columns(times, seed=0):
    """A native payload whose values depend on the time and the seed alone."""
    times = np.asarray(times, dtype=float)
    u, y = np.sin(0.37 * (times % 1e6) + seed), np.cos(0.11 * (times % 1e6) + seed)
    return {"time": times.tolist(), "u": u.tolist(), "y": y.tolist()}


class Feed:
    def __init__(self, sample_time=1.0, names=("u", "y"), feedthrough=True, **table):
        self.spec = IngestSpec.from_table(table, names, sample_time).with_outputs(("y",), feedthrough)
        self.ingest = Ingest(self.spec, SAMPLES)
        self.now = 1e8
        self._parts = [Aligned(np.empty(0), np.empty((0, len(names))))]

    def send(self, payload, topic=SAMPLES, now=None, retained=False):
        """Bytes and text go as they are, anything else as JSON."""
        if not isinstance(payload, bytes):
            payload = (payload if isinstance(payload, str) else json.dumps(payload)).encode()
        self.now = self.now if now is None else now
        self._parts.append(self.ingest.receive(topic, payload, self.now, retained))
        return self._parts[-1]

    def send_rows(self, times, seed=0, block=10, now=None):
        times = list(times)
        for start in range(0, len(times), block):
            self.send(msgpack.packb(columns(times[start : start + block], seed)), now=now)

    def send_table(self, times, table):
        self._parts.append(self.ingest.receive_table(times, table))

    def wait(self, seconds=None):
        """Let time pass, by default until nothing is waited for."""
        self.now += self.spec.max_wait if seconds is None else seconds
        self._parts.append(self.ingest.flush(self.now))
        return self._parts[-1]

    def settle(self):
        """Let every wait run out."""
        for _ in range(3):
            self.wait(10 * self.spec.max_wait)
        return self

    def restart(self, kept=1000, spec=None):
        """Go on in a new object, from the packed state and the newest `kept` rows."""
        state = msgpack.unpackb(msgpack.packb(self.ingest.state()))
        start = max(len(self.times) - kept, 0)
        self.spec = spec or self.spec
        self.ingest = Ingest(self.spec, SAMPLES)
        self.ingest.restore(state, Aligned(self.times[start:], self.table[start:]))

    @property
    def times(self):
        return np.concatenate([part.times for part in self._parts])

    @property
    def table(self):
        return np.vstack([part.table for part in self._parts])

    @property
    def rows(self):
        """The table as lists, with None for a gap."""
        return [None if np.isnan(row).any() else row.tolist() for row in self.table]

    @property
    def sample_times(self):
        return self.times[~np.isnan(self.table).any(axis=1)].tolist()

    @property
    def counts(self):
        """(accepted, duplicates, gaps)"""
        return sum(part.accepted for part in self._parts), self.duplicates, self.gaps

    def __getattr__(self, key):
        """`notice`, and each count."""
        return self.ingest.status()[key]

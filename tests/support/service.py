"""A configuration, `lpvstream serve` processes that use it, and a small plant to feed them."""

import json
import os
import signal
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from pathlib import Path

import msgpack
import numpy as np

from .broker import free_port, wait_until

COMMAND = str(Path(sys.executable).with_name("lpvstream"))
PLANT = {
    "inputs": ["u"],
    "outputs": ["y"],
    "scheduling": ["p"],
    "sample_time": 1.0,
    "window": 1000,
    "realize_every": 500,
    "order": 1,
}


def record(n, seed=0, change_at=None):
    """x' = (0.5 + 0.2 p) x + u and y = x + noise. From `change_at` on, u acts 50% more strongly."""
    rng = np.random.default_rng(seed)
    u, p, x = rng.standard_normal(n), rng.uniform(-1, 1, n), np.zeros(n)
    for t in range(n - 1):
        gain = 1.0 if change_at is None or t < change_at else 1.5
        x[t + 1] = (0.5 + 0.2 * p[t]) * x[t] + gain * u[t]
    return {"time": np.arange(n, dtype=float), "u": u, "p": p, "y": x + 0.02 * rng.standard_normal(n)}


def is_the_plant(snapshot):
    """Whether a first-order model has the poles and the gain of `record`, in whatever state basis."""
    A, B, C = (np.array(snapshot[key])[:, 0, 0] for key in "ABC")
    return np.allclose([*A, B[0] * C[0]], [0.5, 0.2, 1], atol=0.02)


def send(peer, columns, start, stop, plant="a", rows=50):
    for first in range(start, stop, rows):
        block = {name: column[first : min(first + rows, stop)].tolist() for name, column in columns.items()}
        peer.publish(f"lpvstream/{plant}/samples", msgpack.packb(block))


def status(peer, plant="a", **wanted):
    """Wait for a status with the `wanted` values, and return it."""

    def matching():
        latest = peer.json(f"lpvstream/{plant}/status")
        return latest if latest and wanted.items() <= latest.items() else None

    try:
        return wait_until(matching, f"status of {plant} with {wanted}")
    except AssertionError as error:
        error.add_note(f"The last was {peer.json(f'lpvstream/{plant}/status')}")
        raise


def _assignments(table):
    """Lines of TOML. None leaves a key out."""
    return [f"{key} = {json.dumps(value)}" for key, value in table.items() if value is not None]


def as_installed(words):
    return subprocess.Popen(words, stderr=subprocess.PIPE, text=True, start_new_session=True)


class Site:
    def __init__(self, folder, launch=as_installed):
        self.launch = launch
        self.config = folder / "config.toml"
        self.state_dir = folder / "state"
        self.http_port = free_port()
        self._services = []

    def configure(self, broker, plants=None, **top):
        """`broker` is a URL or a whole table. `plants` maps names to what differs from PLANT."""
        tables = {
            "broker": {"url": broker} if isinstance(broker, str) else broker,
            "http": {"listen": f"127.0.0.1:{self.http_port}"},
        }
        tables |= {f"plants.{name}": PLANT | table for name, table in (plants or {"a": {}}).items()}
        lines = _assignments({"workers": 1} | top)
        for name, table in tables.items():
            lines += [f"[{name}]", *_assignments(table)]
        self.config.write_text("\n".join(lines) + "\n")

    def start(self, *flags):
        self._services.append(Service(self.launch([COMMAND, "serve", self.config, *flags])))
        return self._services[-1]

    def get(self, path):
        """The status code and text of a page, or None while nothing listens."""
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with direct.open(f"http://127.0.0.1:{self.http_port}{path}", timeout=60) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None

    def close(self):
        for service in self._services:
            service.kill()
            print(service.log)  # pytest shows it if the test failed


class Service:
    def __init__(self, process):
        self.process = process
        self._lines = []
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    @property
    def log(self):
        return "".join(self._lines)

    def says(self, text):
        wait_until(lambda: text in self.log or not self._reader.is_alive(), f"{text!r} in the log")
        assert text in self.log
        return self

    def stop(self, number=signal.SIGTERM):
        """Signal the whole process group, as a terminal or systemd does, and return the exit status."""
        os.killpg(self.process.pid, number)
        return self.wait()

    def kill(self):
        self.process.kill()
        self.wait()

    def wait(self):
        code = self.process.wait(120)
        self._reader.join(120)
        assert not self._reader.is_alive(), "a child process has outlived the service"
        return code

    def _read(self):
        with self.process.stderr as stream:
            for line in stream:
                self._lines.append(line)

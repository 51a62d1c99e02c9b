"""Messages as a service publishes them, and a dashboard server to show them on."""

import asyncio
import json
import threading
import urllib.error
import urllib.request

import numpy as np

from lpvstream_services.dashboard import Fleet, serve_http
from support.broker import free_port, wait_until

NOW = 1_800_000_000.0


def snapshot(
    seed=0, order=3, inputs=("u1", "u2"), outputs=("y1", "y2"), scheduling=("p1", "p2"), fit=95.0, **keys
):
    """A random model, stable over its scheduling range."""
    rng = np.random.default_rng(seed)
    basis, nu, ny = 1 + len(scheduling), len(inputs), len(outputs)
    A = rng.normal(size=(basis, order, order))
    shapes = {"B": (order, nu), "C": (ny, order), "D": (ny, nu), "K": (order, ny)}
    shapes |= {"state_offset": (order,), "output_offset": (ny,)}
    return {
        "format": "lpvstream.model/1",
        "A": (0.95 * A / sum(np.linalg.norm(term, 2) for term in A)).tolist(),
        **{key: (0.3 * rng.normal(size=(basis, *shape))).tolist() for key, shape in shapes.items()},
        "noise_covariance": np.eye(ny).tolist(),
        "inputs": list(inputs),
        "outputs": list(outputs),
        "scheduling": list(scheduling),
        "scheduling_range": [[-1.0, 1.0]] * len(scheduling),
        "sample_time": 0.5,
        "method": "pbsid",
        "singular_values": [0.5**k for k in range(8)],
        "quality": {"simulation_fit": [fit] * ny, "prediction_fit": [98.0] * ny, "warnings": []},
        "version": 1,
        "time": 9_000.0,
    } | keys


def lag(gain=2.0, pole=0.9, delay=0, wander=False, **keys):
    """A first-order plant from u to y, in the compact format. `wander` adds a disturbance state."""
    n = 1 + wander
    parts = {"A": np.diag([pole, 0.9999])[:n, :n], "B": [[gain * (1 - pole)], [0]][:n], "C": [[1] * n]}
    parts |= {"D": [[0]], "K": [[0.1]] * n, "state_offset": [0] * n, "output_offset": [0]}
    structure = {"delays": [delay], "disturbance_states": int(wander)}
    compact = {"format": "lpvstream.model/2", "delays": [delay], "structure": structure}
    plain = {key: np.array([part], float).tolist() for key, part in parts.items()}
    return snapshot(inputs=["u"], outputs=["y"], scheduling=[]) | plain | compact | keys


def evidence(**keys):
    inputs = {"u1": {"size": 0.58, "share": 0.77}, "u2": {"size": 0.0, "share": 0.0}}
    regions = {"p1": {"low": 0.05, "high": 0.98, "shares": [0.5, 0.25, 0, 0, 0, 0, 0, 0.25]}}
    ages = {"oldest": 93_600, "newest": 600, "stretches": 3}
    return {"activity": "regulated", "inputs": inputs, "regions": regions} | ages | keys


def status(**keys):
    counts = {"accepted": 10_000, "duplicates": 0, "gaps": 0, "rejected": 0, "realized": 9_000}
    window = {"time": 9_100.0, "sample_time": 0.5, "window": 5_000, "filled": 5_000}
    return (
        {"state": "tracking", "reason": None, "usable": True, "service": "a", "updated": NOW}
        | counts
        | window
        | keys
    )


def drift(state="ok", **keys):
    test = {"statistic": 4.0, "threshold": 10.0, "watching": state != "calibrating"}
    return {"time": 9_000.0, "state": state, "cause": None} | test | keys


def trace(outputs=("y1", "y2")):
    series = {"measured": [[1.0, None, 3.0]] * len(outputs), "predicted": [[1.5, None, 2.5]] * len(outputs)}
    return {"time": [1.0, 2.0, 3.0], "outputs": list(outputs)} | series


def healthy():
    """A healthy plant's payloads, by the keywords of `Site.publish`."""
    return {"model": snapshot(), "drift": drift(), "status": status()}


def encoded(plant, payloads):
    for suffix, payload in payloads.items():
        yield f"lpvstream/{plant}/{suffix.replace('model', 'model/json')}", json.dumps(payload).encode()


def fetch(url, method="GET"):
    """The status and the text of an answer, or (None, "") while nothing listens."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(url, method=method), timeout=60) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as answer:
        return answer.code, answer.read().decode()
    except OSError:
        return None, ""


class Site:
    """A fleet with a clock that the test sets. After `start` it is served from another thread."""

    def __init__(self):
        self.now, self.problem = NOW, None
        self.fleet = Fleet(lambda: self.now)
        self.fleet.set_connected(True)
        self._thread = None
        self.url = f"http://127.0.0.1:{free_port()}"

    def publish(self, plant, **payloads):
        for topic, payload in encoded(plant, payloads):
            if self._thread:
                self._loop.call_soon_threadsafe(self.fleet.receive, topic, payload)
            else:
                self.fleet.receive(topic, payload)

    def clear(self, plant, suffix):
        self._loop.call_soon_threadsafe(self.fleet.receive, f"lpvstream/{plant}/{suffix}", b"")

    def reset(self):
        """Back to an empty fleet, once all that was published has arrived."""
        if not self._thread:
            self.start()
        asyncio.run_coroutine_threadsafe(asyncio.sleep(0), self._loop).result()
        self.now, self.problem = NOW, None
        self.fleet.plants, self.fleet.services, self.fleet.connected = {}, {}, True

    def start(self):
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve()])
        self._thread.start()
        wait_until(lambda: fetch(f"{self.url}/healthz")[0], "dashboard", 60)
        return self

    def stop(self):
        if self._thread:
            self._loop.call_soon_threadsafe(self._stop.set)
            self._thread.join()
            self._thread = None

    async def _serve(self):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        await serve_http(self.fleet, self.url.removeprefix("http://"), self._stop, lambda: self.problem)

"""`lpvstream dashboard` as a process, behind a real broker."""

import contextlib
import json
import signal
import subprocess
import sys
from pathlib import Path

from support.broker import Mosquitto, Peer, free_port, wait_until
from support.published import encoded, fetch, healthy, status, trace

COMMAND = [Path(sys.executable).with_name("lpvstream"), "dashboard"]


@contextlib.contextmanager
def dashboard(*words):
    listen = f"127.0.0.1:{free_port()}"
    with subprocess.Popen(
        [*COMMAND, *words, "--listen", listen], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            wait_until(lambda: fetch(f"http://{listen}/healthz")[0], "dashboard", 120)
            yield f"http://{listen}"
        finally:
            process.send_signal(signal.SIGTERM)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 0


def counts(url):
    return {name: n for name, n in json.loads(fetch(f"{url}/data/fleet")[1])["counts"].items() if n}


def test_shows_500_retained_plants_of_two_services(tmp_path):
    defaults = ["allow_anonymous true", "max_queued_messages 1000"]
    with Mosquitto(tmp_path, defaults) as broker, Peer(broker.port, topics="nothing") as services:
        for i in range(500):
            payloads = healthy() | {"status": status(service="ab"[i % 2], updated=None), "trace": trace()}
            for topic, payload in encoded(f"line{i}", payloads | {"reference": payloads["model"]}):
                services.publish(topic, payload, retain=True)
        with dashboard("--broker", broker.url) as url:
            wait_until(lambda: "ok" in counts(url), "plant", 120)
            services.publish("lpvstream/_service/b", b'{"state": "offline"}', retain=True)
            wait_until(
                lambda: counts(url).keys() == {"ok", "offline"} and counts(url)["ok"] == 250, "fleet", 120
            )
            assert counts(url) == {"ok": 250, "offline": 250}
            assert json.loads(fetch(f"{url}/data/model?name=line499")[1]) == payloads["model"]


def test_waits_for_the_broker_and_survives_its_restart(tmp_path):
    broker, config = Mosquitto(tmp_path), tmp_path / "dashboard.toml"
    config.write_text(f'[broker]\nurl = "{broker.url}"\n')
    with dashboard(config) as url:
        for n, name in enumerate(["pump", "boiler"], 1):
            wait_until(lambda: "nothing listens there" in fetch(f"{url}/healthz")[1], "complaint", 120)
            assert fetch(f"{url}/healthz")[0] == 503
            with broker, Peer(broker.port) as service:
                service.publish(f"lpvstream/{name}/status", json.dumps(status(accepted=0)), retain=True)
                wait_until(lambda n=n: counts(url) == {"waiting": n}, "plant", 120)
                assert fetch(f"{url}/healthz") == (200, "ok\n")

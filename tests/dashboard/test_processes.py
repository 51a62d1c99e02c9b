"""`lpvstream demo` and `lpvstream dashboard` as processes, run as a user would."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from lpvstream_services.demo import plants
from support.broker import Mosquitto, Peer, free_port, wait_until
from support.published import encoded, fetch, healthy, status, trace

PROGRAM = Path(sys.executable).with_name("lpvstream")


@contextlib.contextmanager
def demo(tmp_path, *words):
    """Yield the process and a reader of its output. It must end well, and leave no file."""
    home, output = tmp_path / "home", tmp_path / "output"
    home.mkdir()
    command = [PROGRAM, "demo", *words]
    environment = os.environ | {"TMPDIR": str(home), "HOME": str(home)}

    def printed():
        text = output.read_text()
        assert "Traceback" not in text, text
        return text

    with (
        output.open("w") as sink,
        subprocess.Popen(
            command, cwd=home, env=environment, stdout=sink, stderr=sink, start_new_session=True
        ) as process,
    ):
        try:
            yield process, printed
            assert process.wait(900) == 0, printed()
        finally:
            process.kill()
    assert printed()
    assert not list(home.iterdir())


def address(printed):
    return wait_until(lambda: re.search(r"Dashboard +(http://127\.0\.0\.1:\d+)\n", printed()), "address")[1]


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    """It runs in real time and mostly waits, so the other tests run meanwhile and its own comes last."""
    with demo(tmp_path_factory.mktemp("story")) as (process, printed):
        yield process, printed
        if process.poll() is None:
            process.terminate()


def test_it_moves_off_a_taken_port_and_stops_by_itself(story, tmp_path):
    address(story[1])
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # then it is taken already
            stack.enter_context(socket.create_server(("127.0.0.1", 8050)))
        with demo(tmp_path, "--duration", "2") as (_, printed):
            assert not address(printed).endswith(":8050")
            wait_until(lambda: fetch(address(printed))[0] == 200, "dashboard")
    assert "Three simulated plants" in printed()


@pytest.mark.parametrize("duration", ["0", "-1", "nan"])
def test_a_senseless_duration_is_refused(duration, lpvstream):
    result = lpvstream("demo", "--duration", duration)
    assert result.status == 2
    assert "--duration: expected a positive number" in result.err


@pytest.mark.parametrize("build", [plants.compressor, plants.pump, plants.spindle])
def test_blocks_join_into_one_run_of_the_true_plant(build):
    machine = build()
    blocks = [machine.advance(40) for _ in range(100)]
    u, y, p = (
        np.array([np.concatenate([block[name] for block in blocks]) for name in names]).T
        for names in (machine.inputs, machine.outputs, [machine.scheduling])
    )
    assert (y - machine._truth.simulate(u, p)).std(axis=0) == pytest.approx(plants._NOISE, rel=0.05)


@contextlib.contextmanager
def dashboard(*words):
    listen = f"127.0.0.1:{free_port()}"
    with subprocess.Popen(
        [PROGRAM, "dashboard", *words, "--listen", listen], stderr=subprocess.PIPE, text=True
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
        payloads = healthy() | {"trace": trace()}
        for i in range(500):
            payloads["status"] = status(service="ab"[i % 2], updated=None)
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


def test_the_story_is_told_and_ctrl_c_ends_it(story):
    process, printed = story
    wait_until(lambda: "That was the story" in printed() or process.poll() is not None, "end", 900)
    rows = json.loads(fetch(f"{address(printed)}/data/fleet")[1])["plants"]
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(900) == 0, printed()

    assert [row["name"] for row in rows if row["condition"] == "alarm"] == ["pump"]
    assert re.search(r"compressor +no alarm", printed())
    assert re.search(r"(?s)Move the setpoint.*stopped.*resumed by itself, with no alarm", printed())
    change = re.search(r"gain of valve changed by (\S+)%", rows[0]["explanation"])
    assert float(change[1]) == pytest.approx(-30, abs=3)
    fits = re.findall(r"^(compressor|pump|spindle) +\d+ +\d+ +(\S+) %", printed(), re.MULTILINE)
    assert len(fits) == 3
    assert all(float(fit) > 95 for _, fit in fits)

"""A real Mosquitto on a free loopback port, and a client that watches it.

Import the `mosquitto` fixture into a conftest.py, or use `with Mosquitto(folder) as broker`.
"""

import asyncio
import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
import time

import paho.mqtt.client as paho
import pytest

from lpvstream_services.mqtt import BrokerSettings


def require_program(name):
    """The path of a system program. Where it is missing the test skips, except in CI."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin")
    if path is None:
        reason = f"{name} is not installed (see .ci/run for the Debian packages)"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what, seconds=300):
    """Poll until `condition()` is true, and return its value. The deadline allows for compilation."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"no {what} within {seconds} s"
        time.sleep(0.02)
    return value


async def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        await asyncio.sleep(0.01)


class Named:
    """A plant, as a link knows it."""

    def __init__(self, name, *topics):
        self.name, self.model_topic = name, f"lpvstream/{name}/model/json"
        self.topics = (f"lpvstream/{name}/samples", f"lpvstream/{name}/command", *topics)


class Mosquitto:
    """A broker that can be stopped and started again on one port. `settings` are lines of its file."""

    def __init__(self, folder, settings=("allow_anonymous true",), persistent=False, queue=1_000_000):
        self._binary = require_program("mosquitto")
        self._process = None
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.settings = BrokerSettings(port=self.port)
        self.log = folder / f"mosquitto-{self.port}.log"
        self._file = folder / f"mosquitto-{self.port}.conf"
        lines = [
            f"user {getpass.getuser()}",  # as root it would turn into a user who cannot read `folder`
            f"max_queued_messages {queue}",
            "set_tcp_nodelay true",
            *(["persistence true", f"persistence_location {folder}/"] if persistent else []),
            f"listener {self.port} 127.0.0.1",
            *settings,
        ]
        self._file.write_text("\n".join(lines) + "\n")

    def start(self):
        with self.log.open("a") as log:
            self._process = subprocess.Popen([self._binary, "-c", self._file], stdout=log, stderr=log)
        wait_until(self._listening, "broker", 60)
        return self

    def stop(self):
        """Stop in good order: a persistent broker saves its sessions."""
        if self._process:
            self._process.terminate()
            self._process.wait()
            self._process = None

    def _listening(self):
        assert self._process.poll() is None, f"Mosquitto stopped: {self.log.read_text()}"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


class Peer:
    """A client that publishes at QoS 1 and keeps all that arrives. It reconnects by itself."""

    def __init__(self, port, topics="lpvstream/#", username=None, password=None):
        self.messages = []  # (topic, payload), in order of arrival
        self.latest = {}
        self._subscribed = threading.Event()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.username_pw_set(username, password)
        self._client.reconnect_delay_set(0.1, 0.5)
        self._client.on_connect = lambda client, *_: client.subscribe(topics, qos=1)
        self._client.on_subscribe = lambda *_: self._subscribed.set()
        self._client.on_message = self._keep
        self._client.connect("127.0.0.1", port)
        self._client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client.loop_start()
        wait_until(self._subscribed.is_set, "subscription", 60)

    def publish(self, topic, payload, retain=False, qos=1):
        """Return once the broker has the message."""
        wait_until(self._client.is_connected, "connection", 60)
        sent = self._client.publish(topic, payload, qos=qos, retain=retain)
        sent.wait_for_publish(60)
        assert sent.is_published()

    def json(self, topic):
        """The latest payload on a topic, or {} if there was none."""
        return json.loads(self.latest.get(topic) or "{}")

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()

    def _keep(self, _client, _userdata, message):
        self.messages.append((message.topic, message.payload))
        self.latest[message.topic] = message.payload

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker

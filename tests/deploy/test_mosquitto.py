"""The shipped broker files, run by a real Mosquitto. Only the listener and the user are changed."""

import contextlib
import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import aiomqtt
import pytest

from lpvstream_services.dashboard.fleet import SUBSCRIPTIONS
from support.broker import Peer, free_port, require_program, wait_until

SHIPPED = Path(__file__).parents[2] / "deploy" / "mosquitto"
RESULTS = ("model", "model/json", "status", "drift", "candidate", "reference", "trace")


def password(user):
    return f"{user}'s $secret"


class Broker:
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        programs = [Path(require_program(name)) for name in ("mosquitto", "mosquitto_passwd")]
        search_path = os.pathsep.join([*(str(program.parent) for program in programs), os.defpath])
        self._environment = {"PATH": search_path, "MQTT_PASSWORD": password("lpvstream")}

        config = shutil.copytree(SHIPPED, folder / "config") / "mosquitto.conf"
        before, listener, after = config.read_text().partition("\nlistener 1883\n")
        assert listener and "\nlistener" not in before + after
        config.write_text(f"{before}\nuser {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{after}")
        (folder / "data").mkdir()
        self._passwords = [programs[1], "-b", folder / "data" / "passwords"]

    def add_users(self, *users):
        """As the manual does it: while the broker runs."""
        for user in users:
            subprocess.run([*self._passwords, user, password(user)], check=True)
        self._process.send_signal(signal.SIGHUP)
        wait_until(lambda: "Reloading config" in (self.folder / "log").read_text(), "reload", 60)

    @contextlib.contextmanager
    def running(self):
        command = ["sh", "config/start.sh"]
        with (
            (self.folder / "log").open("w") as log,
            subprocess.Popen(command, cwd=self.folder, env=self._environment, stderr=log) as self._process,
        ):
            try:
                wait_until(self._listening, "broker", 60)
                yield self
            finally:
                self._process.terminate()

    def peer(self, user, topics="#"):
        return Peer(self.port, topics, user, password(user))

    def client(self, user, **options):
        login = {"username": user, "password": user and password(user)}
        return aiomqtt.Client("127.0.0.1", self.port, timeout=60, **login | options)

    def _listening(self):
        assert self._process.poll() is None, (self.folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path).running() as broker:
        broker.add_users("cell", "pump", "dashboard", "operator")
        yield broker


def heard(peer, last):
    """The topics that reached `peer`, once the last one sent has."""
    wait_until(lambda: last in peer.latest, last, 60)
    return {topic.removeprefix("lpvstream/") for topic in peer.latest}


@pytest.mark.parametrize("login", [{"user": None}, {"user": "cell", "password": "wrong"}, {"user": "nobody"}])
async def test_a_client_without_its_password_is_refused(broker, login):
    with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
        async with broker.client(**login):
            pass


@pytest.mark.parametrize(
    ("user", "allowed"),
    [("cell", {"cell/samples"}), ("operator", {"cell/command", "pump/command"}), ("dashboard", set())],
)
def test_who_may_write_what(broker, user, allowed):
    with broker.peer("lpvstream") as service, broker.peer(user) as writer:
        for plant in ("cell", "pump"):
            for suffix in ("samples", "command", *RESULTS):
                writer.publish(f"lpvstream/{plant}/{suffix}", b"{}")
        service.publish("lpvstream/end", b"{}")
        assert heard(service, "lpvstream/end") == allowed | {"end"}


def test_who_may_read_what(broker):
    shown = {
        topic.removeprefix("lpvstream/").replace("+", name)
        for topic in SUBSCRIPTIONS
        for name in ("cell", "pump")
    }
    with (
        broker.peer("lpvstream") as service,
        broker.peer("cell") as cell,
        broker.peer("dashboard") as dashboard,
    ):
        for plant in ("pump", "cell"):
            service.publish(f"lpvstream/_service/{plant}", b"{}")
            for suffix in ("samples", "command", *reversed(RESULTS[2:]), "model", "model/json"):
                service.publish(f"lpvstream/{plant}/{suffix}", b"{}")
        last = "lpvstream/cell/model/json"
        assert heard(cell, last) == {"cell/model", "cell/model/json", "cell/drift"}
        assert heard(dashboard, last) == shown


def test_the_stacks_service_takes_a_plants_samples(broker, tmp_path):
    shipped = SHIPPED.with_name("lpvstream.toml").read_text()
    config = tmp_path / "lpvstream.toml"
    config.write_text(shipped.replace("mosquitto:1883", f"127.0.0.1:{broker.port}").replace("/var/lib/", ""))
    command = [
        Path(sys.executable).with_name("lpvstream"),
        "serve",
        config,
        "--listen",
        f"127.0.0.1:{free_port()}",
    ]
    with (
        broker.peer("operator") as operator,
        broker.peer("cell") as cell,
        subprocess.Popen(command, env=os.environ | {"MQTT_PASSWORD": password("lpvstream")}) as service,
    ):
        try:
            wait_until(lambda: operator.json("lpvstream/cell/status"), "status", 900)
            sample = {"time": 0, "current": 1.0, "overpotential": 0.1, "soc": 0.5}
            cell.publish("lpvstream/cell/samples", json.dumps(sample))
            wait_until(lambda: operator.json("lpvstream/cell/status")["accepted"] == 1, "accepted sample")
        finally:
            service.terminate()
    assert service.returncode == 0


async def test_a_long_queue_and_the_accounts_outlive_a_restart(tmp_path):
    broker, samples = Broker(tmp_path), [str(i).encode() for i in range(2500)]
    session = {"identifier": "service", "clean_session": False}
    with broker.running():
        broker.add_users("cell")
        async with broker.client("lpvstream", **session) as service:
            await service.subscribe("lpvstream/cell/samples", qos=1)
            await service.publish("lpvstream/cell/model", b"model", qos=1, retain=True)
        with broker.peer("cell") as cell:
            for sample in samples:
                cell.publish("lpvstream/cell/samples", sample)

    with broker.running(), broker.peer("cell") as cell:
        assert heard(cell, "lpvstream/cell/model") == {"cell/model"}
        cell.publish("lpvstream/cell/samples", b"end")
        async with broker.client("lpvstream", **session) as service:
            received = []
            while (payload := (await anext(service.messages)).payload) != b"end":
                received.append(payload)
    assert received == samples

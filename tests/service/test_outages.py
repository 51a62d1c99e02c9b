"""Lose nothing: kills, broker outages, a full disk, a damaged store and a changed configuration."""

import contextlib
import json
import resource
import signal
import socket
import sqlite3
import threading

import pytest

from support.broker import Mosquitto, Peer, free_port, wait_until
from support.service import as_installed, is_the_plant, record, send, status


def published(peer, suffix):
    return [json.loads(payload) for topic, payload in list(peer.messages) if topic == f"lpvstream/a/{suffix}"]


def shown_history(site):
    """The models and the drift events on the plant's page."""
    page = json.loads(site.get("/data/plant?name=a")[1])["plant"]
    return page["fits"], [(event["time"], event["state"], event["cause"]) for event in page["events"]]


def test_sigkill_in_mid_stream_counts_everything_once(site, mosquitto, peer):
    site.configure(mosquitto.url)
    columns, size = record(6000), 2000

    def stream(start):
        for first in range(start, start + size, 100):
            send(peer, columns, first, first + 100, rows=5)
            peer.publish("lpvstream/a/samples", b"bad")  # has no timestamp to reveal a repeat

    for round_, kill_after in enumerate((3, 150, 300)):
        service = site.start().says("Ready").says("Connected")
        target = len(peer.messages) + kill_after
        sender = threading.Thread(target=stream, args=(round_ * size,))
        sender.start()
        while len(peer.messages) < target and sender.is_alive():
            sender.join(0.001)
        service.kill()
        sender.join()
    presence = f"lpvstream/_service/{status(peer)['service']}"
    wait_until(lambda: peer.json(presence)["state"] == "offline", "last will")

    service = site.start()
    status(peer, realized=6000, rejected=60)
    assert service.stop() == 0
    status(peer, accepted=6000, duplicates=0, gaps=0, rejected=60, filled=pytest.approx(1000, abs=200))
    assert is_the_plant(peer.json("lpvstream/a/model/json"))
    for suffix, key in (("status", "accepted"), ("status", "realized"), ("model/json", "version")):
        values = [message[key] for message in published(peer, suffix)]
        assert values == sorted(values)


def test_an_alarm_and_its_history_survive_sigkill_and_a_forgetful_broker(site, mosquitto):
    site.configure(mosquitto.url)
    columns = record(8000, change_at=7000)
    service = site.start()
    with Peer(mosquitto.port) as peer:
        status(peer)
        for start in range(0, 8000, 1000):
            send(peer, columns, start, start + 1000, rows=500)
            status(peer, realized=start + 1000)
        assert peer.json("lpvstream/a/drift")["state"] == "alarm"
        before = {
            suffix: peer.json(f"lpvstream/a/{suffix}") for suffix in ("model/json", "reference", "drift")
        }
    history = shown_history(site)
    assert min(map(len, history)) > 1
    service.kill()
    mosquitto.stop()

    service = site.start().says("Ready").says("nothing listens there")
    assert site.get("/healthz")[0] == 503
    assert shown_history(site) == history

    with Peer(mosquitto.start().port) as peer:
        status(peer, accepted=8000, realized=8000)
        wait_until(
            lambda: all(f"lpvstream/a/{suffix}" in peer.latest for suffix in before), "retained topics"
        )
        assert {suffix: peer.json(f"lpvstream/a/{suffix}") for suffix in before} == before
        service.says("The broker has no session for us")
        peer.publish("lpvstream/a/command", b'{"command": "rebaseline"}')
        wait_until(lambda: peer.json("lpvstream/a/drift")["state"] == "calibrating", "new baseline")


def test_a_broker_restart_in_mid_stream_loses_nothing(site, tmp_path):
    columns = record(3000)
    with Mosquitto(tmp_path, persistent=True) as broker:
        site.configure(broker.url)
        service = site.start().says("Ready").says("Connected")
        for start in (0, 1000):
            with Peer(broker.port, "lpvstream/+/status") as peer:
                send(peer, columns, start, start + 900, rows=5)
                service.process.send_signal(signal.SIGSTOP)  # so that messages are under way
                send(peer, columns, start + 900, start + 1000, rows=2)
            broker.stop()
            service.process.send_signal(signal.SIGCONT)
            broker.start()
        with Peer(broker.port) as peer:
            send(peer, columns, 2000, 3000)
            status(peer, accepted=3000, realized=3000, gaps=0)
            assert is_the_plant(peer.json("lpvstream/a/model/json"))
    assert "lost the connection" in service.log
    assert "Traceback" not in service.log


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux, to limit a running process")
def test_a_full_disk_stops_acknowledgements(site, mosquitto, peer):
    site.configure(mosquitto.url, {"a": {"realize_every": 5000}})
    columns = record(900)

    def fill_disk(service, full=True):
        limit = 1 if full else resource.RLIM_INFINITY
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))

    def complaint():
        return "disk is full" in (status(peer)["reason"] or "")

    service = site.start()
    status(peer)
    send(peer, columns, 0, 300)
    status(peer, accepted=300)
    fill_disk(service)
    send(peer, columns, 300, 600)
    wait_until(complaint, "complaint")
    assert status(peer)["accepted"] == 300
    assert site.get("/healthz")[0] == 503
    service.kill()  # had it acknowledged them, those samples would now be gone

    service = site.start()
    status(peer, accepted=600)
    fill_disk(service)
    send(peer, columns, 600, 900)
    wait_until(complaint, "complaint")
    fill_disk(service, full=False)
    status(peer, accepted=900, duplicates=0, gaps=0)
    wait_until(lambda: not complaint(), "all-clear")


def test_changed_configurations_and_a_damaged_store(site, mosquitto, peer):
    columns = record(1500)
    site.configure(mosquitto.url, {name: {} for name in ("a", "order", "rate", "gone", "odd")})
    service = site.start()
    for plant in ("a", "order", "rate", "odd"):
        status(peer, plant)
        send(peer, columns, 0, 500, plant)
    for plant in ("a", "order", "rate", "odd"):
        status(peer, plant, realized=500, version=1)
    assert service.stop() == 0
    with contextlib.closing(sqlite3.connect(site.state_dir / "lpvstream.db")) as store, store:
        assert store.execute("SELECT count(*) FROM journal").fetchone() == (0,)
        store.execute("DELETE FROM parts WHERE plant = 'odd' AND name = 'progress'")

    changes = {
        "a": {"inputs": ["p", "u"], "scheduling": []},
        "order": {"order": 2},
        "rate": {"sample_time": 2.0},
    }
    site.configure(mosquitto.url, changes | {"odd": {}})
    peer.latest.clear()
    peer.publish("lpvstream/gone/samples", b"for a plant that has left")
    service = site.start().says("a: inputs and scheduling changed").says("rate: sample_time changed")
    service.says("odd: starts afresh")
    assert status(peer, accepted=500, version=None)["filled"] > 450
    assert status(peer, "order", accepted=500, version=1)["filled"] > 450
    status(peer, "rate", accepted=500, version=None, filled=0)
    status(peer, "odd", accepted=0)
    assert service.stop() == 0

    (site.state_dir / "lpvstream.db").write_bytes(b"damaged")
    site.configure(mosquitto.url)
    send(peer, columns, 500, 1000)  # waits in the broker
    site.start().says("set aside")
    status(peer, accepted=500)
    send(peer, columns, 1000, 1500)
    assert status(peer, realized=1000)["version"] > 1
    versions = [model["version"] for model in published(peer, "model/json")]
    assert versions.count(1) == 1, "the version goes on from the retained model"


def test_on_the_embedded_broker_a_message_that_has_killed_the_service_is_not_replayed(
    site, tmp_path, monkeypatch
):
    (tmp_path / "sitecustomize.py").write_text(  # stands in for a decoder that crashes
        "import os, msgpack\n"
        "unpack = msgpack.unpackb\n"
        "msgpack.unpackb = lambda data, **k: os._exit(9) if data == b'\\xa5fatal' else unpack(data, **k)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    site.launch = as_installed  # which reads it
    port, columns = free_port(), record(1500)
    site.configure({"url": f"mqtt://127.0.0.1:{port}", "embedded": True})
    service = site.start().says("Ready").says("Connected")
    with Peer(port) as peer:
        send(peer, columns, 0, 100, rows=10)
        peer.publish("lpvstream/a/samples", b"\xa5fatal", qos=0)
        assert service.wait() == 9
    with socket.create_server(("127.0.0.1", site.http_port)):  # nor does a taken port stop it
        service = site.start().says("Connected").says("cannot listen")
    with Peer(port) as peer:
        send(peer, columns, 100, 1500, rows=1400)
        assert "set aside" in status(peer, realized=1500, rejected=1, gaps=0)["last_rejection"]
        assert is_the_plant(peer.json("lpvstream/a/model/json"))
    assert service.stop(signal.SIGINT) == 0
    assert "Traceback" not in service.log
    assert [file.read_bytes() for file in site.state_dir.glob("payload-*.bin")] == [b"\xa5fatal"]

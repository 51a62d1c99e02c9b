"""The service from end to end."""

import asyncio
import json
import signal

import msgpack

from lpvstream_services import cli, config
from lpvstream_services.plant import Pipeline
from lpvstream_services.service import intake, serve
from support.broker import Peer, wait_until
from support.service import as_installed, is_the_plant, record, send, status


def test_samples_in_and_models_out(site, mosquitto, peer, capsys):
    site.launch = as_installed
    sharing = {"c": {"topic": "site/#", "max_wait": 3}, "d": {"topic": "site/+/tags", "max_wait": 3}}
    site.configure(mosquitto.url, {"a": {}, "b": {}} | sharing)
    service = site.start()
    presence = f"lpvstream/_service/{status(peer, accepted=0)['service']}"
    assert peer.json(presence) == {"state": "online", "plants": ["a", "b", "c", "d"]}
    for second in range(10):
        peer.publish("site/r1/tags", json.dumps({"time": second, "u": 1, "p": 2, "y": 3}))
    peer.publish("site/r1/tags", json.dumps({"time": 10, "u": 4}))  # only the clock can complete this row

    columns = record(1000)
    peer.publish("lpvstream/b/samples", b"{not json")
    send(peer, columns, 0, 500)
    status(peer, realized=500)
    send(peer, columns, 450, 1000)
    last = status(peer, realized=1000, accepted=1000, duplicates=50, rejected=0)
    status(peer, "b", accepted=0, rejected=1)
    service.says("b: skipped a payload on 'lpvstream/b/samples': ").says("JSON")

    version = None
    for topic, payload in list(peer.messages):
        if topic == "lpvstream/a/model":
            version = msgpack.unpackb(payload)["version"]
        elif topic == "lpvstream/a/status":
            assert json.loads(payload)["version"] == version, "the model comes before its status"
    with Peer(mosquitto.port) as late:
        model = wait_until(lambda: late.json("lpvstream/a/model/json"), "retained model")
        assert msgpack.unpackb(wait_until(lambda: late.latest.get("lpvstream/a/model"), "model")) == model
    assert is_the_plant(model)
    assert (model["plant"], model["version"]) == ("a", last["version"])
    assert site.get("/healthz")[0] == 200

    second = site.start()
    assert second.wait() == 2
    assert "another lpvstream service" in second.log

    def history(*flags):
        code = cli.main(["history", str(site.config), *flags])
        return code, "".join(capsys.readouterr())

    assert json.loads(history("--plant", "a", "--model", str(version))[1]) == model
    lines = [json.loads(line) for line in history("--json")[1].splitlines()]
    assert {"topic": "lpvstream/a/model", "payload": model} in lines
    assert "499 s  model 1" in history()[1]
    assert history("--plant", "a", "--model", "99") == (
        2,
        f"lpvstream: error: there is no version 99. The store has versions 1 to {version}.\n",
    )

    for plant in sharing:
        status(peer, plant, accepted=11, duplicates=0, rejected=0)
    assert service.stop(signal.SIGINT) == 0
    assert "Traceback" not in service.log
    wait_until(lambda: peer.json(presence)["state"] == "offline", "goodbye")


async def test_faulty_plants_and_a_small_queue_cost_the_others_nothing(site, mosquitto, peer, monkeypatch):
    def sabotage(method, plant, replacement):
        sound = getattr(Pipeline, method)

        def patched(self, *arguments):
            result = sound(self, *arguments)
            return replacement() if self.spec.name == plant else result

        monkeypatch.setattr(Pipeline, method, patched)

    held, receive = [], intake.Intake.receive

    def watch(self, *arguments):
        receive(self, *arguments)
        held.append(len(self.arrived) + len(self.backlog))

    sabotage("receive", "b", lambda: 1 / 0)
    sabotage("job", "c", lambda: "no job")
    monkeypatch.setattr(intake, "MOST_BYTES", 2000)
    monkeypatch.setattr(intake.Intake, "receive", watch)
    site.configure(mosquitto.url, {"a": {}, "b": {}, "c": {}})

    def play():
        wait_until(lambda: any("/_service/" in topic for topic in list(peer.latest)), "subscription")
        for plant in "cba":  # mostly while the kernels load, so that the queue fills
            send(peer, record(500), 0, 500, plant, rows=10)
        status(peer, accepted=500, realized=500, version=1)
        assert "realization failed" in status(peer, "c", realized=500)["reason"]
        wait_until(lambda: "ZeroDivisionError" in str(status(peer, "b")["reason"]), "fault in the status")

    stop = asyncio.Event()
    service = asyncio.create_task(serve(config.load(site.config), stop))
    try:
        await asyncio.to_thread(play)
    finally:
        stop.set()
        await service
    assert max(held) <= 3

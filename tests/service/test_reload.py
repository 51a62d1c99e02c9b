"""Reloading, and Sparkplug B across a restart, in the running service."""

import os
import signal

import numpy as np

from lpvstream_services import cli
from support.broker import Peer, free_port, wait_until
from support.service import record, send, status
from support.sparkplug import COMMAND, DATA, Edge


def test_plants_come_go_and_change_and_the_others_lose_nothing(site, capsys):
    port, columns = free_port(), record(900)
    broker = {"url": f"mqtt://127.0.0.1:{port}", "embedded": True}
    quiet = {"realize_every": 10_000}
    unready = {"late": quiet | {"baseline": ["healthy.csv"]}}
    site.configure(broker, {"kept": quiet, "changed": quiet, "gone": quiet} | unready)
    assert cli.main(["reload", str(site.config)]) == 2 and "no service" in capsys.readouterr().err
    service = site.start().says("Connected")

    def reload_amid(start):
        send(peer, columns, start, start + 100, "kept", rows=5)
        os.killpg(service.process.pid, signal.SIGHUP)  # as a closing terminal sends it
        send(peer, columns, start + 100, start + 200, "kept", rows=5)

    with Peer(port) as peer:
        for plant in ("changed", "gone", "late"):
            send(peer, columns, 0, 100, plant)
        assert "healthy.csv" in status(peer, "late", accepted=100)["reason"]
        assert "healthy.csv" in site.get("/healthz")[1]
        status(peer, "gone", accepted=100)
        site.config.write_text(site.config.read_text() + "windw = 5\n")
        reload_amid(0)
        service.says("The reload changed nothing").says("windw")

        site.configure(
            broker, {"kept": quiet, "changed": {"realize_every": 500}, "new": quiet} | unready, retention=7
        )
        reload_amid(200)
        service.says("Reloaded: added new; changed changed; removed gone.").says("retention takes effect")
        presence = f"lpvstream/_service/{status(peer, 'new')['service']}"
        wait_until(lambda: "new" in peer.json(presence).get("plants", []), "subscription")
        for plant in ("gone", "new", "changed"):
            send(peer, columns, 100, 500, plant)
        status(peer, "new", accepted=400, duplicates=0)
        status(peer, "changed", accepted=500, gaps=0, duplicates=0, version=1)

        for name, u in (("healthy", record(3000, 1)["u"]), ("flat", np.zeros(3000))):
            table = np.column_stack(list((record(3000, 1) | {"u": u}).values()))
            np.savetxt(
                site.config.with_name(f"{name}.csv"), table, delimiter=",", header="time,u,p,y", comments=""
            )
        site.configure(broker, {"kept": quiet | {"baseline": ["flat.csv"]}})
        assert cli.main(["reload", str(site.config)]) == 2
        assert "The reload changed nothing: plants.kept.baseline" in capsys.readouterr().err
        send(peer, columns, 500, 510, "new")
        status(peer, "new", accepted=410)

        site.configure(broker, {"kept": quiet, "gone": unready["late"]} | unready)
        reload_amid(400)
        wait_until(lambda: "gone" in peer.json(presence)["plants"], "subscription")
        send(peer, columns, 100, 150, "gone")
        status(peer, "gone", accepted=150, gaps=0, version=1)
        status(peer, "kept", accepted=600, gaps=0, duplicates=0)
        status(peer, "late", accepted=100, version=1)
        assert site.get("/healthz")[0] == 200
    assert service.stop() == 0
    assert "Traceback" not in service.log
    assert "lost the connection" not in service.log


def test_sparkplug_aliases_outlive_a_restart_and_missed_messages_ask_for_a_rebirth(site, mosquitto):
    site.configure(mosquitto.url, {"a": {"topic": DATA, "scheduling": None, "max_wait": 1}})
    edge = Edge()
    with Peer(mosquitto.port, "#") as peer:

        def publish(*messages):
            for topic, payload in messages:
                peer.publish(topic, payload, qos=0)

        def requests():
            return [topic for topic, _ in peer.messages].count(COMMAND)

        service = site.start()
        wait_until(requests, "request for the first birth")
        publish(*edge.births(0, u=-1, y=0.0), *(edge.data(k, u=-k, y=0.5) for k in range(1, 50)))
        status(peer, accepted=50)
        service.kill()
        site.start().says("Ready").says("Connected")
        publish(*(edge.data(k, u=-k, y=0.5) for k in range(50, 100)))
        status(peer, accepted=100, gaps=0)
        assert requests() == 1
        edge.data(100, u=0, y=0.5)  # lost
        publish(edge.data(101, u=0, y=0.5))
        wait_until(lambda: requests() == 2, "request after the skip")
        publish(*edge.births(102, u=1, y=0.5))
        status(peer, accepted=102, gaps=1, rejected=0)

"""`lpvstream inspect`: the configuration that it prints must take in the messages that it heard."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from lpvstream_services import config
from lpvstream_services.cli import main
from lpvstream_services.commands._starting_config import starting_configuration
from lpvstream_services.mqtt import BrokerSettings
from lpvstream_services.payloads.broker_scan import BrokerScan
from lpvstream_services.plant.ingest import Ingest
from support.broker import Mosquitto, Peer, free_port
from support.payloads import EPOCH, columns
from support.sparkplug import COMMAND, DATA, Edge


def configured(messages, folder):
    scan = BrokerScan()
    for now, topic, payload in messages:
        scan.receive(topic, payload.encode(), now)
    text = starting_configuration(BrokerSettings(), list(scan.series.values()))
    return config.parse(tomllib.loads(text), folder).plants


def rows_taken(spec, messages):
    ingest = Ingest(spec.ingest, spec.topic("samples"))
    parts = [ingest.receive(topic, payload.encode(), now) for now, topic, payload in messages]
    table = np.vstack([part.table for part in [*parts, ingest.flush(messages[-1][0] + 100)]])
    return dict(zip(spec.signals.channels, table.T.tolist(), strict=True))


def test_a_mixed_site_is_configured_ready_to_run(tmp_path):
    rng, messages = np.random.default_rng(0), []
    for k in range(40):
        time = EPOCH + k / 2
        lines = "\n".join(f"tank,host=a,unit=t{n} level={n * k} {int(time * 1e9)}" for n in (1, 2))
        messages += [
            (time + rng.uniform(0, 0.03), 'site/"r 1"/valve', str(k)),
            (time + 0.04, "telegraf", lines),
            (time + 0.04, "site/log", "pump started"),
        ]
        if k % 8 == 0:
            messages.append((time + 0.05, "ua", json.dumps({"Timestamp": time, "Payload": {"Außen": k}})))
        if k in (0, 3, 25):
            item = {"id": "Line1.FIC.SP", "v": k, "q": True, "t": 1000 * time}
            messages.append((time + 0.05, "kepware", json.dumps({"values": [item]})))
    spec = configured(messages, tmp_path)["plant"]
    assert (spec.sample_time, spec.signals.inputs) == (0.5, ("valve", "SP"))
    assert rows_taken(spec, [message for message in messages if message[1] != "site/log"]) == {
        "valve": list(range(40)),
        "t1_level": list(range(40)),
        "t2_level": list(range(0, 80, 2)),
        "Außen": [k - k % 8 for k in range(40)],
        "SP": [0] * 3 + [3] * 22 + [25] * 15,
    }


@pytest.mark.parametrize("period", [0.01, 0.125, 1 / 610, 60.0])
def test_a_samples_topic_needs_no_channel_table(period, tmp_path):
    times = EPOCH + period * np.arange(200)
    messages = [(t[-1], "lpvstream/cell/samples", json.dumps(columns(t))) for t in np.split(times, 10)]
    spec = configured(messages, tmp_path)["cell"]
    assert spec.ingest.whole_rows
    assert spec.sample_time == pytest.approx(period, rel=1e-3)
    assert rows_taken(spec, messages) == {key: columns(times)[key] for key in "uy"}


def test_milliseconds_since_boot_are_recognised(tmp_path):
    messages = [(EPOCH + k, "plc", json.dumps({"ts": 5000 + 1000 * k, "y": k})) for k in range(10)]
    spec = configured(messages, tmp_path)["plant"]
    assert (spec.sample_time, rows_taken(spec, messages)) == (1.0, {"y": list(range(10))})


def test_hundreds_of_tags_give_a_plant_of_those_that_move(tmp_path):
    messages = [(k, f"site/{n}/value", str(k * (n in (50, 250)))) for k in range(5) for n in range(300)]
    channels = configured(messages, tmp_path)["plant"].signals.channels
    assert {"tag_50", "tag_250"} <= set(channels)
    assert len(channels) == 8


def test_through_a_broker(tmp_path):
    with Mosquitto(tmp_path) as broker, Peer(broker.port) as peer:
        peer.publish("site/valve", "42", retain=True)
        peer.publish("site/log", "pump started", retain=True)
        peer.publish("lpvstream/cell/status", '{"accepted": 5}', retain=True)
        command = [Path(sys.executable).with_name("lpvstream"), "inspect", broker.url, "--seconds", "3"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
            assert "Listening" in child.stderr.readline()
            for k in range(5):
                peer.publish("site/tt", f"reactor temp={k} {(EPOCH + 2 * k) * 10**9}")
            output, shown = child.stdout.read(), child.stderr.read()
    assert child.returncode == 0
    assert "cannot read 'site/log'" in shown
    assert "2 s" in shown
    loaded = config.parse(tomllib.loads(output), tmp_path)
    assert loaded.broker.url == broker.url
    assert (loaded.plants["plant"].signals.channels, loaded.plants["plant"].sample_time) == (
        ("valve", "temp"),
        2,
    )


def test_silence_and_mistakes_are_explained(tmp_path, capsys):
    with Mosquitto(tmp_path) as broker:
        (tmp_path / "broker.toml").write_text(f'[broker]\nurl = "{broker.url}"\n')
        for words, cause in [
            ([str(tmp_path / "broker.toml")], "heard 0 messages"),
            ([broker.url, "--topic", "a/#/b"], "is no MQTT filter"),
            ([f"mqtt://127.0.0.1:{free_port()}"], "cannot connect"),
        ]:
            assert main(["inspect", *words, "--seconds", "0.1"]) == 2
            assert cause in capsys.readouterr().err


def test_a_sparkplug_device_is_configured_once_its_birth_is_asked_for(tmp_path):
    scan, edge = BrokerScan(), Edge()
    scan.receive(*edge.data(0, u=0, y=0.0), EPOCH)
    assert (scan.unnamed, [topic for topic, _ in scan.rebirth_requests(EPOCH)]) == ({DATA}, [COMMAND])
    assert scan.rebirth_requests(EPOCH) == []
    messages = [*edge.births(2, u=-5, y=1.0), *(edge.data(2 * k, y=1.0 * k) for k in range(2, 9))]
    for message in messages:
        scan.receive(*message, EPOCH)
    text = starting_configuration(BrokerSettings(), list(scan.series.values()))
    spec = config.parse(tomllib.loads(text), tmp_path).plants["plant"]
    ingest = Ingest(spec.ingest, spec.topic("samples"))
    parts = [*(ingest.receive(*message, EPOCH) for message in messages), ingest.flush(EPOCH + 100)]
    assert np.vstack([part.table for part in parts]).tolist() == [[-5, k] for k in range(1, 9)]
    assert (spec.signals.channels, spec.sample_time, scan.unnamed) == (("u", "y"), 2, set())


def test_an_irregular_output_is_not_held_for_ever(tmp_path):
    messages = [(k, name, str(k)) for k in (0, 1, 5, 30, 32) for name in ("valve", "level")]
    holds = [source.max_hold for source in configured(messages, tmp_path)["plant"].ingest.sources]
    assert holds == [np.inf, 75]

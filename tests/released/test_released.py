"""Two promises: programs written against a release keep working, and what it stored opens whole.

Each folder here holds one release's files (see write.py). Only commands, topics and public names are used.
"""

import json
import re
import runpy
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import lpvstream
from lpvstream_services import cli
from support import released
from support.broker import Mosquitto, Peer, wait_until
from support.forked import Forked
from support.released import FAULT, STORED
from support.service import Site, is_the_plant, status

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("*/program.py"))


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


@pytest.fixture(autouse=True)
def commands_in_this_process(monkeypatch, capsys):
    def command(*words):
        capsys.readouterr()
        code, printed = cli.main(list(map(str, words))), capsys.readouterr()
        assert code == 0, printed.err
        return printed.out

    monkeypatch.setattr(released, "command", command)


def assert_kept(then, now, where=""):
    """Every value is still there. Keys may have been added."""
    if isinstance(then, dict):
        assert then.keys() <= now.keys(), where
        for key, value in then.items():
            assert_kept(value, now[key], f"{where}/{key}")
    elif isinstance(then, list):
        assert len(then) == len(now), where
        for index, pair in enumerate(zip(then, now, strict=True)):
            assert_kept(*pair, f"{where}/{index}")
    elif isinstance(then, float) and "/evidence/" in where:
        # Computed anew and published to three digits, so another processor may round the last one apart.
        assert now == pytest.approx(then, rel=0.011, abs=0.0011), where
    else:
        assert now == (pytest.approx(then, rel=1e-9, abs=1e-12) if isinstance(then, float) else then), where


def test_a_released_program_runs(folder):
    runpy.run_path(str(folder / "program.py"))


def test_a_released_model_opens_whole_and_responds_as_it_did(folder, expected):
    snapshot = json.loads((folder / "model.json").read_text())
    model = lpvstream.Model.from_dict(snapshot)
    assert_kept(snapshot, model.to_dict())
    assert_kept(expected["responses"], released.responses(model))


def test_evaluate_scores_a_released_model(folder, tmp_path):
    data = released.write_csv(tmp_path / "record.csv", released.self_scheduled_record())
    report = released.command("evaluate", folder / "model.json", data, "--warmup", 20)
    fits = [float(fit) for fit in re.findall(r"([\d.]+) ?%", report)]
    assert fits and min(fits) > 90, report


def test_backtest_takes_a_released_configuration(folder, tmp_path):
    columns = {name: column[:1000] for name, column in released.record("tank").items()}
    data = released.write_csv(tmp_path / "record.csv", columns)
    lines = released.command("backtest", folder / "config.toml", data, "--plant", "tank").splitlines()
    last = {message["topic"]: message["payload"] for message in map(json.loads, lines)}
    model = last["lpvstream/tank/model"]
    assert last["lpvstream/tank/status"]["accepted"] == 1000
    assert (model["method"], model["structure"]["past"], model["structure"]["order"]) == ("pbsid", 4, 1)
    np.testing.assert_allclose(np.ravel(model["A"]), [0.5, 0.2, 0], atol=0.02)


def test_a_service_goes_on_from_a_released_state_folder(folder, expected, tmp_path):
    with closing(Site(tmp_path, Forked)) as site, Mosquitto(tmp_path) as broker, Peer(broker.port) as peer:
        shutil.copytree(folder / "state", site.state_dir)
        released.configure(site, folder, broker)
        assert_kept(expected["history"], released.history(site))

        # This broker is new, so all that it retains has come from the store.
        service = site.start()
        for plant, then in expected["status"].items():
            now = status(peer, plant, accepted=STORED[plant])
            assert_kept({key: value for key, value in then.items() if key != "updated"}, now, plant)
        for topic, then in expected["topics"].items():
            assert_kept(then, released.retained(peer, topic), topic)

        # The next model is fitted to the stored samples too, and the stream has no break.
        released.feed(peer, "tank", STORED["tank"], 2000)
        model = peer.json("lpvstream/tank/model/json")
        assert model["version"] == expected["status"]["tank"]["version"] + 1
        assert model["quality"]["samples"] > 900
        status(peer, "tank", gaps=0, duplicates=0, rejected=0)

        # The stored reference and thresholds hold the alarm while the fault lasts, and end it afterwards.
        released.feed(peer, "pump", STORED["pump"], FAULT.stop)
        assert {report["state"] for report in drift_reports(peer)} == {"alarm"}
        assert drift_reports(peer)[-1]["time"] > expected["topics"]["pump/drift"]["time"]
        released.feed(peer, "pump", FAULT.stop, 5000)
        wait_until(lambda: drift_reports(peer)[-1]["state"] == "ok", "end of the alarm", 30)
        assert {report["reference"] for report in drift_reports(peer)} == {
            expected["topics"]["pump/reference"]["version"]
        }
        assert is_the_plant(peer.json("lpvstream/pump/model/json"))

        assert service.stop() == 0
        history = released.history(site)
        for then in expected["history"]:
            assert any(then.items() <= now.items() for now in history)


def drift_reports(peer):
    return [json.loads(payload) for topic, payload in peer.messages if topic == "lpvstream/pump/drift"]

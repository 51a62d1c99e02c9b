"""The guide's commands and code, run as they stand, find the heater and then its fault."""

import json
import re
import runpy
import shlex
import tomllib
from contextlib import closing
from pathlib import Path

import pytest

from lpvstream import Model
from lpvstream_services.cli import main
from support.broker import Mosquitto, Peer, wait_until
from support.service import PLANT, Site, status

ROOT = Path(__file__).parents[1]
_, *PARTS = re.split(r"^#+ From ", (ROOT / "docs" / "guide.md").read_text("utf-8"), flags=re.MULTILINE)
BLOCKS, BUMP, LOOP = (re.findall(r"```(\w+)\n(.*?)```", part, re.DOTALL) for part in PARTS)
NOON = 1749038400


def run_line(line, capsys):
    command, _, destination = line.partition(" > ")
    program, *words = shlex.split(command)
    if program == "python":
        runpy.run_path(str(ROOT / words[0]), run_name="__main__")
    else:
        assert (program, main(words)) == ("lpvstream", 0), line
    printed = capsys.readouterr().out
    if destination:
        Path(destination).write_text(printed)
    return printed


@pytest.fixture
def exported(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_line("python examples/heater_export.py", capsys)


def test_one_bump_gives_the_settings_that_the_guide_shows(exported, capsys):
    (_, commands), (_, shown) = BUMP
    printed = "".join(run_line(line, capsys) for line in commands.splitlines())
    path = Model.load("bump.json").quality["paths"][0][0]
    figures = [path[key][1] for key in ("gain", "time_constant", "dead_time")]
    assert figures == pytest.approx([0.6, 195, 60], rel=0.05)
    assert shown.split()[-4:] == printed.split()[-4:]


def test_a_closed_loop_gives_a_model_once_it_is_approved(exported, tmp_path, capsys):
    (_, table), (_, commands) = LOOP
    replay, history, approve = commands.splitlines()
    with closing(Site(tmp_path)) as site, Mosquitto(tmp_path) as broker, Peer(broker.port) as peer:
        site.config = tmp_path / "loop.toml"
        site.configure(broker.url, {"loop": dict.fromkeys(PLANT) | tomllib.loads(table)["plants"]["loop"]})
        site.start()
        status(peer, "loop")
        run_line(replay, capsys)
        wait_until(lambda: "candidate 1" in run_line(history, capsys), "candidate")
        status(peer, "loop", version=None, usable=False)
        run_line(approve, capsys)
        status(peer, "loop", usable=True)
        model = Model.from_dict(peer.json("lpvstream/loop/model/json"))
    assert model.at().gain().item() == pytest.approx(0.6, rel=0.03)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_guide(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for language, text in BLOCKS:
        if language == "toml":
            Path("heater.toml").write_text(text)
        elif language == "python":
            Path("notebook.py").write_text(text)
            runpy.run_path("notebook.py")
        elif language == "sh" and "serve" not in text:  # which would take the default ports
            for line in text.splitlines():
                run_line(line, capsys)

    model = Model.load("heater.json")
    assert (model.sample_time, list(model.structure["delays"])) == (10, [6])
    for flow in (1.2, 2, 2.9):
        frozen = model.at({"flow": flow})
        assert frozen.gain()[0, 0] == pytest.approx(1.2 / flow, rel=0.01)
        assert frozen.poles()[0] == pytest.approx(1 - 0.025 * flow, abs=5e-4)

    messages = map(json.loads, Path("messages.jsonl").read_text().splitlines())
    reports = [message["payload"] for message in messages if message["topic"].endswith("/drift")]
    alarms = [report for report in reports if report["state"] == "alarm"]
    assert NOON < alarms[0]["time"] < NOON + 900
    assert (reports[-1]["state"], reports[-1]["cause"], reports[-1]["channel"]) == ("alarm", "gain", "valve")

"""`lpvstream demo`, run as a user would."""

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
from support.broker import wait_until
from support.published import fetch


@contextlib.contextmanager
def demo(tmp_path, *words):
    """Yield the process and a reader of its output. It must end well, and leave no file."""
    home, output = tmp_path / "home", tmp_path / "output"
    home.mkdir()
    command = [Path(sys.executable).with_name("lpvstream"), "demo", *words]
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


def test_the_story_is_told_and_ctrl_c_ends_it(tmp_path):
    with demo(tmp_path) as (process, printed):
        wait_until(lambda: "That was the story" in printed() or process.poll() is not None, "end", 900)
        rows = json.loads(fetch(f"{address(printed)}/data/fleet")[1])["plants"]
        os.killpg(process.pid, signal.SIGINT)

    assert [row["name"] for row in rows if row["condition"] == "alarm"] == ["pump"]
    assert re.search(r"compressor +no alarm", printed())
    assert re.search(r"(?s)Move the setpoint.*stopped.*resumed by itself, with no alarm", printed())
    change = re.search(r"gain of valve changed by (\S+)%", rows[0]["explanation"])
    assert float(change[1]) == pytest.approx(-30, abs=3)
    fits = re.findall(r"^(compressor|pump|spindle) +\d+ +\d+ +(\S+) %", printed(), re.MULTILINE)
    assert len(fits) == 3
    assert all(float(fit) > 95 for _, fit in fits)


def test_it_moves_off_a_taken_port_and_stops_by_itself(tmp_path):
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

"""The example controller, as a process of its own, in a loop with a plant across a real broker."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np
import pytest

from lpvstream_services.simulated import known_plant
from support.broker import Mosquitto, Peer, wait_until

EXAMPLE = Path(__file__).parents[2] / "examples" / "gain_scheduled_controller.py"
SETPOINT = 2.0
PLANT = known_plant(
    [(-1, 1)],
    A=[[[0.7, 0.2], [-0.1, 0.6]], [[0.1, 0], [0, 0.1]]],
    B=[[[0.5], [1]], [[0.2], [0]]],
    C=[[[1, 0]]],
    K=[[[0.3], [0.1]]],
)


class Loop:
    def __init__(self, peer, log):
        self.peer, self.log, self.x, self.u = peer, log, np.zeros(2), 0.0

    def publish_model(self, version, state_basis, T=((1, 0), (0, 1)), gain=1.0, usable=True):
        system = PLANT._system.transformed(np.array(T, float))
        system["B"][:] *= gain
        model = replace(PLANT, _system=system, state_basis=state_basis).stamped("rig", version, 0)
        self.peer.publish("lpvstream/rig/model", msgpack.packb(model.to_dict()), retain=True)
        self.peer.publish(
            "lpvstream/rig/status", json.dumps({"version": version, "usable": usable}), retain=True
        )
        wait_until(lambda: not usable or f"model {version} is in use" in self.log.read_text(), "swap")

    def run(self, samples, p):
        """The largest distance from the setpoint, and the last."""
        errors = []
        for _ in range(samples):
            self.x, (y,) = PLANT.step(self.x, self.u, p)
            answers = len(self.peer.messages)
            self.peer.publish("lpvstream/rig/samples", json.dumps({"u1": self.u, "y1": y, "p1": p}))
            wait_until(lambda seen=answers: len(self.peer.messages) > seen, "input")
            self.u = self.peer.json("rig/set")["u1"]
            errors.append(abs(y - SETPOINT))
        return max(errors), errors[-1]


@pytest.fixture
def loop(tmp_path):
    log = tmp_path / "controller.log"
    with Mosquitto(tmp_path) as broker, Peer(broker.port, "rig/set") as peer, log.open("w") as stderr:
        options = f"rig --setpoint y1={SETPOINT} --move u1 -5 5 --actuator rig/set --port {broker.port}"
        process = subprocess.Popen([sys.executable, EXAMPLE, *options.split()], stderr=stderr)
        try:
            yield Loop(peer, log)
        finally:
            process.kill()
            process.wait()


def test_the_controller_holds_the_setpoint_through_every_kind_of_swap(loop):
    loop.publish_model(1, "new")
    assert loop.run(25, p=-0.5)[1] < 1e-3
    assert loop.run(25, p=0.8)[1] < 1e-3

    loop.publish_model(2, "kept")
    assert loop.run(5, p=0.8)[0] < 1e-3

    loop.publish_model(3, "new", T=[[0, -30], [5, 1]])
    assert loop.run(5, p=0.8)[0] < 1e-3

    # A mark that is wrong, as after a version that never arrived, must not matter.
    loop.publish_model(5, "kept")
    assert loop.run(5, p=0.8)[0] < 1e-3

    loop.publish_model(6, "new", gain=-1, usable=False)
    assert loop.run(5, p=0.8)[0] < 1e-3

    for topic in ("model", "samples"):
        loop.peer.publish(f"lpvstream/rig/{topic}", b"not a payload")
    loop.publish_model(7, "kept", gain=1.2)
    assert loop.run(5, p=0.8)[0] < 5e-3
    largest, last = loop.run(70, p=-0.5)
    assert largest > 0.05 > 0.005 > last  # integral action removes what a wrong model leaves
    assert loop.log.read_text().count("skipped") == 2

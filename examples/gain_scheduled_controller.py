"""A gain-scheduled controller that swaps in each usable or pinned model of lpvstream, without stopping.

    python examples/gain_scheduled_controller.py pump --setpoint flow=2.5 --move valve 0 1 --actuator pump/set

For each sample on lpvstream/PLANT/samples it forecasts the outputs, takes the step responses at the present
operating point, and publishes as JSON the first of the moves that best meet the setpoints. It expects one
JSON sample per message. A real plant needs its own interlocks around this.
"""

import argparse
import json
import logging
from typing import Any

import msgpack
import numpy as np
import paho.mqtt.client as mqtt
from scipy.optimize import lsq_linear

from lpvstream import Model, Observer

log = logging.getLogger("controller")

MOVES = 12  # of each input within the horizon, ever further apart
NUDGE = 1e-3  # of an input's range: the step from which its response is taken


class Controller:
    def __init__(
        self,
        setpoints: dict[str, float],
        limits: dict[str, tuple[float, float]],
        horizon: int = 60,
        effort: float = 1.0,
    ) -> None:
        """limits: of the inputs that it may move. horizon: in samples after the dead time."""
        self.setpoints, self.limits, self.horizon, self.effort = setpoints, limits, horizon, effort
        self.observer: Observer | None = None
        self.held: dict[str, float] = {}  # each channel's last value

    def swap(self, model: Model) -> None:
        if unknown := (self.limits.keys() - model.inputs) | (self.setpoints.keys() - model.outputs):
            raise ValueError(f"the model has no such input or output: {sorted(unknown)}")
        if self.observer:
            self.observer.swap(model)
        else:
            self.observer = Observer(model)
        self.length = self.horizon + max(model.to_dict(compact=True)["delays"])

    def update(self, sample: dict[str, Any]) -> dict[str, float] | None:
        """The inputs for the next sample, once there is a model."""
        good = {k: v for k, v in dict(sample).items() if isinstance(v, int | float) and np.isfinite(v)}
        self.held |= good
        if not (observer := self.observer):
            return None
        inputs, outputs = observer.model.inputs, observer.model.outputs
        # As in any gain schedule, the operating point stays within the range that the model has seen.
        seen = observer.model.quality.get("signal_ranges", {})
        point = {k: np.clip(v, *seen.get(k, (v, v))) for k, v in self.held.items()}
        observer.update(self.held, [good.get(name, np.nan) for name in outputs], point)

        # The forecast with every input held, and how it answers a step of each that may move.
        u = np.tile([float(self.held[name]) for name in inputs], (self.length, 1))
        judged = [outputs.index(name) for name in self.setpoints]
        free, (low, high) = observer.forecast(u)[:, judged], np.transpose(list(self.limits.values()))
        now = u[0, [inputs.index(name) for name in self.limits]]
        nudges = NUDGE * (high - low) * np.where(now < (low + high) / 2, 1, -1)
        steps = [
            (observer.forecast(u + nudge * np.equal(inputs, name))[:, judged] - free) / nudge
            for name, nudge in zip(self.limits, nudges, strict=True)
        ]
        if not np.isfinite(steps).all():
            raise ValueError("the model's forecast is not finite, so the inputs stay")
        # Each output counts by how far the inputs can move it.
        scale = np.einsum("i,ity->y", high - low, np.abs(steps)) / self.length
        scale[scale == 0] = np.inf
        errors, steps = (list(self.setpoints.values()) - free) / scale, np.array(steps) / scale

        # Least squares in each input's levels from the samples `starts` on, with a price on their changes.
        starts = np.unique(np.geomspace(1, self.horizon / 2 + 1, MOVES).astype(int)) - 1
        later = [np.pad(step, [(k, 0), (0, 0)])[: self.length].ravel() for step in steps for k in starts]
        price = self.effort * np.repeat(np.abs(steps).max(axis=(1, 2)) + 1e-9 / (high - low), len(starts))
        changes = np.kron(np.eye(len(now)), np.eye(len(starts)) - np.eye(len(starts), k=-1))
        matrix = np.vstack([np.transpose(later), np.diag(price)]) @ changes
        bounds = np.repeat(low - now, len(starts)), np.repeat(high - now, len(starts))
        levels = lsq_linear(matrix, np.append(errors, 0 * price), bounds, method="bvls").x
        return dict(zip(self.limits, np.clip(now + levels[:: len(starts)], low, high).tolist(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("plant")
    parser.add_argument("--setpoint", action="append", required=True, metavar="OUTPUT=VALUE")
    parser.add_argument("--move", nargs=3, action="append", required=True, metavar=("INPUT", "LOW", "HIGH"))
    parser.add_argument("--actuator", required=True, metavar="TOPIC", help="where the inputs go")
    parser.add_argument("--horizon", type=int, default=60, help="samples: about the plant's settling time")
    parser.add_argument("--effort", type=float, default=1.0, help="the price of a move: more is gentler")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=1883)
    arguments = parser.parse_args()
    try:
        setpoints = {
            name: float(value) for name, value in (pair.rsplit("=", 1) for pair in arguments.setpoint)
        }
        limits = {name: (float(low), float(high)) for name, low, high in arguments.move}
        if not all(low < high for low, high in limits.values()) or arguments.horizon < 2:
            raise ValueError("LOW must be below HIGH, and the horizon at least 2")
    except ValueError as error:
        parser.error(f"--setpoint, --move or --horizon: {error}")
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    controller = Controller(setpoints, limits, arguments.horizon, arguments.effort)
    models, statuses, samples = (f"lpvstream/{arguments.plant}/{s}" for s in ("model", "status", "samples"))
    offered: dict[str, Any] = {}  # a snapshot, until a status vouches for it
    status: dict[str, Any] = {}

    def receive(client: mqtt.Client, _: Any, message: mqtt.MQTTMessage) -> None:
        nonlocal offered, status
        try:
            if message.topic == models:
                offered = dict(msgpack.unpackb(message.payload))
            elif message.topic == statuses:
                status = dict(json.loads(message.payload))
            elif inputs := controller.update(json.loads(message.payload)):
                client.publish(arguments.actuator, json.dumps(inputs))
            if (
                offered
                and status.get("version") == offered.get("version")
                and (status.get("usable") or status.get("pinned"))
            ):
                snapshot, offered = offered, {}
                controller.swap(Model.from_dict(snapshot))
                log.info("model %s is in use", status["version"])
        except (ValueError, TypeError) as error:
            log.warning("skipped a message on %s: %r", message.topic, error)

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda client, *_: client.subscribe([(models, 1), (statuses, 1), (samples, 0)])
    client.on_message = receive
    client.connect_async(arguments.host, arguments.port)
    log.info("waiting for a usable model on %s at %s:%d", models, arguments.host, arguments.port)
    try:
        client.loop_forever(retry_first_connection=True)
    except KeyboardInterrupt:
        client.disconnect()


if __name__ == "__main__":
    main()

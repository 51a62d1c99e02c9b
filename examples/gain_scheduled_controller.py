"""A gain-scheduled controller that swaps in each model that lpvstream publishes, without stopping.

    python examples/gain_scheduled_controller.py pump --setpoint flow=2.5 --limits 0 1 --actuator pump/set

For each sample on lpvstream/PLANT/samples it updates an observer, designs an LQ regulator for the model
frozen at the present scheduling, and publishes the next inputs as JSON. It expects one JSON sample per
message, and scheduling expressions without delays. A real plant needs its own interlocks around this.
"""

import argparse
import json
import logging
from collections import deque
from typing import Any

import msgpack
import numpy as np
import paho.mqtt.client as mqtt
from scipy import linalg

from lpvstream import Model

log = logging.getLogger("controller")

Sample = dict[str, float]

HISTORY = 100  # samples from which the state is found again
EFFORT = 1.0  # the price of an input, against the output that it would hold in the steady state
INTEGRAL_RATE = 0.1  # per sample


class Controller:
    def __init__(self, setpoints: Sample, limits: tuple[float, float]) -> None:
        self.setpoints, self.limits = setpoints, limits
        self.model: Model | None = None
        self.state = np.empty(0)
        self.bias = np.empty(0)  # the mean prediction error, which gives integral action
        self.history: deque[Sample] = deque(maxlen=HISTORY)

    def swap(self, model: Model) -> None:
        if set(model.outputs) != set(self.setpoints):
            raise ValueError(f"it needs a setpoint for each of {model.outputs}")
        old = self.model.version if self.model else None
        if old is not None and model.version == old:
            return  # the retained model, sent again after a reconnection
        # "kept" refers to the version just before, so it does not hold across a missed one.
        if model.state_basis == "kept" and old is not None and model.version == old + 1:
            log.info("model %s: state carried over", model.version)
        else:
            self.state, self.bias = self._replay(model)
            log.info("model %s: state estimated from %d samples", model.version, len(self.history))
        self.model = model

    def update(self, sample: Sample) -> Sample | None:
        """The inputs for the next sample, once there is a model."""
        if self.model:
            self.state, self.bias = observe(self.model, self.state, self.bias, sample)
        self.history.append(sample)
        return self._inputs(self.model, sample) if self.model else None

    def _replay(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        state, bias = np.zeros(model.order), np.zeros(len(model.outputs))
        if len(self.history) >= model.order:
            columns = {name: [sample.get(name) for sample in self.history] for name in self.history[-1]}
            u, y = (
                np.transpose([columns[name] for name in names]) for names in (model.inputs, model.outputs)
            )
            state = model.initial_state(u, y, columns)
        for sample in self.history:
            state, bias = observe(model, state, bias, sample)
        return state, bias

    def _inputs(self, model: Model, sample: Sample) -> Sample:
        frozen, n = model.at(sample), model.order
        A, B, C, D = frozen.A, frozen.B, frozen.C, frozen.D
        # The steady state at the setpoints, if the prediction error stays at its mean.
        setpoints = np.array([self.setpoints[name] for name in model.outputs])
        wanted = np.r_[
            -frozen.state_offset - frozen.K @ self.bias, setpoints - frozen.output_offset - self.bias
        ]
        steady = np.linalg.lstsq(np.block([[A - np.eye(n), B], [C, D]]), wanted)[0]
        price = EFFORT * np.diag(np.sum(frozen.gain() ** 2, axis=0))
        cost = linalg.solve_discrete_are(A, B, C.T @ C, price)
        feedback = np.linalg.solve(price + B.T @ cost @ B, B.T @ cost @ A)
        u = np.clip(steady[n:] - feedback @ (self.state - steady[:n]), *self.limits)
        return dict(zip(model.inputs, u.tolist(), strict=True))


def observe(
    model: Model, state: np.ndarray, bias: np.ndarray, sample: Sample
) -> tuple[np.ndarray, np.ndarray]:
    u, y = (np.array([sample[name] for name in names], float) for names in (model.inputs, model.outputs))
    state, predicted = model.step(state, u, sample, y)
    return state, bias + INTEGRAL_RATE * np.where(np.isfinite(y), y - predicted - bias, 0)


def setpoint(text: str) -> tuple[str, float]:
    name, value = text.rsplit("=", 1)
    return name, float(value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("plant")
    parser.add_argument("--setpoint", type=setpoint, action="append", required=True, metavar="OUTPUT=VALUE")
    parser.add_argument("--limits", type=float, nargs=2, required=True, metavar=("LOW", "HIGH"))
    parser.add_argument("--actuator", required=True, metavar="TOPIC", help="where the inputs go")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=1883)
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    controller = Controller(dict(arguments.setpoint), arguments.limits)
    models, samples = (f"lpvstream/{arguments.plant}/{suffix}" for suffix in ("model", "samples"))

    def receive(client: mqtt.Client, _: Any, message: mqtt.MQTTMessage) -> None:
        try:
            if message.topic == models:
                controller.swap(Model.from_dict(msgpack.unpackb(message.payload)))
            elif inputs := controller.update(json.loads(message.payload)):
                client.publish(arguments.actuator, json.dumps(inputs))
        except (ValueError, KeyError, TypeError) as error:
            log.warning("skipped a message on %s: %r", message.topic, error)

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda client, *_: client.subscribe([(models, 1), (samples, 0)])
    client.on_message = receive
    client.connect_async(arguments.host, arguments.port)
    log.info("waiting for a model on %s at %s:%d", models, arguments.host, arguments.port)
    try:
        client.loop_forever(retry_first_connection=True)
    except KeyboardInterrupt:
        client.disconnect()


if __name__ == "__main__":
    main()

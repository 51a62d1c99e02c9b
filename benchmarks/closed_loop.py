"""The control error on a plant that changes: with a fixed model, with tracking, and with the true model.

The example controller runs a heater in simulated time. Its samples go through Mosquitto to a real
`lpvstream serve`, and its models come back from there. The loop waits for each realization, so the
errors do not depend on this machine's speed.
"""

import argparse
import contextlib
import json
import runpy
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np

from lpvstream import Model, Observer
from tests.support.broker import Mosquitto, Peer
from tests.support.service import Site, status

Controller = runpy.run_path(str(Path(__file__).parents[1] / "examples/gain_scheduled_controller.py"))[
    "Controller"
]

BY_HAND, CHANGE, END, EVERY = 2_000, 4_000, 7_000, 500  # samples
SPANS = {
    "Before": (BY_HAND + 200, CHANGE),
    "First 1,000 after": (CHANGE, CHANGE + 1_000),
    "Later": (CHANGE + 1_000, END),
}
PLANT = {
    "inputs": ["power"],
    "outputs": ["heat"],
    "scheduling": ["flow"],
    "window": 2_000,
    "realize_every": EVERY,
}
HEALTHY = {"gain": 0.5, "delay": 4}
CHANGES = {
    "Gain halves": {"gain": 0.25, "delay": 4},
    "Gain doubles": {"gain": 1.0, "delay": 4},
    "Dead time 4 to 12": {"gain": 0.5, "delay": 12},
}
NOISE = 0.1


def heater(gain, delay):
    """Two lags. More flow makes the slower one quicker, and lowers the gain."""
    zeros = np.zeros
    return Model.from_dict({
        "format": "lpvstream.model/2", "delays": [delay], "sample_time": 1.0,
        **{key: PLANT[key] for key in ("inputs", "outputs", "scheduling")},
        "A": [[[0.95, 0.1], [0, 0.6]], [[-0.05, 0], [0, 0]]], "B": [[[0], [0.4 * gain]], zeros((2, 1))],
        "C": [[[1, 0]], [[0, 0]]], "D": zeros((2, 1, 1)), "K": zeros((2, 2, 1)),
        "state_offset": zeros((2, 2)), "output_offset": [[15], [0]],
        "noise_covariance": [[NOISE**2]], "scheduling_range": [[0.5, 1.5]],
    })  # fmt: skip


def close_the_loop(change, seed, next_model):
    """The error at each sample. next_model(t, samples) is called every EVERY samples, with the new ones."""
    rng, controller = np.random.default_rng(seed), Controller({"heat": 0.0}, {"power": (0, 100)})
    flow = 1 + 0.4 * np.sin(np.arange(END) / 130)
    setpoints, by_hand = (np.repeat(rng.uniform(*ends, END // 60 + 1), 60) for ends in ((22, 30), (10, 50)))
    x, powers, samples, errors = np.zeros(2), [0.0] * 20, [], []
    for t, noise in enumerate(NOISE * rng.standard_normal(END)):
        gain, delay = (HEALTHY if t < CHANGE else change).values()
        samples.append({"time": t, "power": powers[-1], "heat": 15 + x[0] + noise, "flow": flow[t]})
        errors.append(15 + x[0] - controller.setpoints["heat"])
        x = np.array(
            [(0.95 - 0.05 * flow[t]) * x[0] + 0.1 * x[1], 0.6 * x[1] + 0.4 * gain * powers[-1 - delay]]
        )
        controller.setpoints["heat"] = setpoints[t]
        moved = controller.update(samples[-1])
        powers.append(moved["power"] if t >= BY_HAND else by_hand[t])
        if (
            (t + 1) % EVERY == 0
            and (model := next_model(t + 1, samples[-EVERY:]))
            and t + 1 >= BY_HAND - EVERY
        ):
            controller.swap(model)
    return np.array(errors)


def from_service(peer, plant, pinned):
    def next_model(t, samples):
        peer.publish(
            f"lpvstream/{plant}/samples",
            msgpack.packb([{k: float(v) for k, v in s.items()} for s in samples]),
        )
        usable = status(peer, plant, realized=t)["usable"]
        if pinned and t == CHANGE:
            peer.publish(f"lpvstream/{plant}/command", json.dumps({"command": "pin"}))
        return usable and Model.from_dict(peer.json(f"lpvstream/{plant}/model/json"))

    return next_model


def observer_times():
    """The processor's time for one update and one swap, with 40 samples of dead time."""
    model = heater(0.5, 40)
    observer, started = Observer(model), time.process_time()
    for _ in range(20_000):
        observer.update([30.0], [30.0], {"flow": 1.0})
    updated = time.process_time()
    for _ in range(100):
        observer.swap(model)
    return (updated - started) / 20_000, (time.process_time() - updated) / 100


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    names = [f"{kind}{k}" for kind in ("fixed", "tracking") for k in range(len(CHANGES))]
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker, site = stack.enter_context(Mosquitto(folder)), Site(folder)
        site.configure(broker.url, dict.fromkeys(names, PLANT | {"order": None}))
        stack.callback(site.start().kill)
        peer = stack.enter_context(Peer(broker.port))
        status(peer, names[-1])
        print("RMS control error, with setpoint steps of up to 8 every 60 samples")
        print(f"| Change | Model | {' | '.join(SPANS)} |\n{'|---' * (2 + len(SPANS))}|")
        for k, (label, change) in enumerate(CHANGES.items()):
            sources = {
                "fixed": from_service(peer, f"fixed{k}", pinned=True),
                "tracking": from_service(peer, f"tracking{k}", pinned=False),
                "true": lambda t, _, change=change: heater(**(HEALTHY if t < CHANGE else change)),
            }
            for kind, next_model in sources.items():
                errors = close_the_loop(change, seed, next_model)
                sizes = (np.sqrt(np.mean(errors[start:stop] ** 2)) for start, stop in SPANS.values())
                print(f"| {label} | {kind} | {' | '.join(f'{size:.2f}' for size in sizes)} |", flush=True)
    update, swap = observer_times()
    print(f"\nAn observer takes {1e6 * update:.0f} µs for an update and {1e3 * swap:.1f} ms for a swap.")


if __name__ == "__main__":
    main()

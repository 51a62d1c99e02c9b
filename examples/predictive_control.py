"""Nonlinear predictive control, on a model file or a saved payload of the `model` topic.

    python examples/predictive_control.py model.json --setpoint flow 2.5 --move valve 0 1 --hold speed 0.8

This rehearses the controller against the model itself, and prints the inputs and outputs of each sample.
"""

import argparse

import numpy as np
from scipy.optimize import least_squares

from lpvstream import Model, Observer

MOVES, HORIZON = 8, 40  # samples: the inputs are free for MOVES, and judged until HORIZON after the dead time
MOVE_PRICE = 0.3  # of a change across the limits, against an error as large as the setpoint


class PredictiveController:
    def __init__(self, model: Model, limits: dict[str, tuple[float, float]]) -> None:
        """limits: of the inputs that it may move. The others are measured disturbances."""
        self.observer, self.limits = Observer(model), limits
        self.moved = [model.inputs.index(name) for name in limits]
        self.length = max(model.to_dict(compact=True)["delays"]) + HORIZON

    def update(self, sample: dict[str, float], setpoints: dict[str, float]) -> dict[str, float]:
        """From this sample's values, the inputs for the next."""
        model, (low, high) = self.observer.model, np.transpose(list(self.limits.values()))
        self.observer.update(sample, sample, sample)
        u = np.tile([float(sample[name]) for name in model.inputs], (self.length, 1))
        now = (u[0, self.moved] - low) / (high - low)
        judged, wanted = [model.outputs.index(name) for name in setpoints], np.array([*setpoints.values()])

        def residuals(shares: np.ndarray) -> np.ndarray:
            plan = shares.reshape(MOVES, -1)
            u[:, self.moved] = low + (high - low) * plan[np.minimum(np.arange(self.length), MOVES - 1)]
            errors = (self.observer.forecast(u)[:, judged] - wanted) / (np.abs(wanted) + (wanted == 0))
            return np.append(errors, MOVE_PRICE * np.diff(plan, axis=0, prepend=[now]))

        best = least_squares(residuals, np.tile(now.clip(0, 1), MOVES), bounds=(0, 1), method="dogbox").x
        return dict(zip(self.limits, (low + (high - low) * best[: len(now)]).tolist(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("--setpoint", nargs=2, action="append", required=True, metavar=("OUTPUT", "VALUE"))
    parser.add_argument("--move", nargs=3, action="append", required=True, metavar=("INPUT", "LOW", "HIGH"))
    parser.add_argument("--hold", nargs=2, action="append", default=[], metavar=("CHANNEL", "VALUE"))
    parser.add_argument("--samples", type=int, default=50)
    arguments = parser.parse_args()
    try:
        model = Model.load(arguments.model)
        setpoints, held = ({k: float(v) for k, v in pairs} for pairs in (arguments.setpoint, arguments.hold))
        limits = {name: (float(low), float(high)) for name, low, high in arguments.move}
        if unknown := (limits.keys() - model.inputs) | (setpoints.keys() - model.outputs):
            raise ValueError(f"the model has no such input or output: {sorted(unknown)}")
        controller, plant = PredictiveController(model, limits), Observer(model)
        sample = held | {name: (low + high) / 2 for name, (low, high) in limits.items()}
        print(*model.inputs, *model.outputs, sep="\t")
        for _ in range(arguments.samples):
            sample |= zip(model.outputs, plant.update(sample, None, sample), strict=True)  # a free run
            print(*(f"{sample[name]:.6g}" for name in (*model.inputs, *model.outputs)), sep="\t")
            sample |= controller.update(sample, setpoints)
    except (OSError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()

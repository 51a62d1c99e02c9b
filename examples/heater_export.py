"""Write three days of a simulated steam heater, as a historian would export them, for docs/guide.md.

    python examples/heater_export.py

The outlet is 20 °C plus a lag on the valve, which acts 60 s late. At a flow of q kg/s the time constant is
about 400 / q seconds, and the gain is 1.2 / q °C per %. From Wednesday noon the valve passes 15 % less steam.
Two more files are at 2 kg/s: one bump by hand, and a shift under PI control with a few setpoint moves.
"""

import csv
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

STEP, DAY, DEAD_TIME = 10, 8640, 6  # seconds, and samples
MONDAY = datetime(2025, 6, 2)
FAULT, LOSS = 2 * DAY + DAY // 2, 0.15
TIMEOUT, OUTAGE = range(2000, 2030), range(5000, 5120)  # on Monday: of one sensor, and of the whole historian


def levels(rng: np.random.Generator, low: float, high: float, shortest: int, longest: int) -> np.ndarray:
    """Three days of steps between `low` and `high`, each held for `shortest` to `longest` samples."""
    holds = rng.integers(shortest, longest, 3 * DAY // shortest)
    return np.repeat(rng.uniform(low, high, len(holds)), holds)[: 3 * DAY]


def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    valve, flow = levels(rng, 20, 80, 5, 60).round(1), levels(rng, 1, 3, 100, 400).round(2)
    steam = np.roll(valve, DEAD_TIME) * np.where(np.arange(3 * DAY) < FAULT, 1, 1 - LOSS)
    rise = np.full(3 * DAY, 30.0)
    for t in range(3 * DAY - 1):
        rise[t + 1] = (1 - 0.025 * flow[t]) * rise[t] + 0.03 * steam[t]
    return valve, flow, (20 + rise + rng.normal(0, 0.2, len(rise))).round(2)


def rows(tag: str, values: np.ndarray, day: int, *, on_change: bool) -> Iterator[tuple[str, str, object]]:
    for t in range(day * DAY, (day + 1) * DAY):
        logged = not on_change or t in (day * DAY, OUTAGE.stop) or values[t] != values[t - 1]
        if logged and t not in OUTAGE:
            stamp = f"{MONDAY + timedelta(seconds=STEP * t):%d-%b-%y %H:%M:%S}"
            yield f"HX101.{tag}", stamp, "I/O Timeout" if tag == "outlet" and t in TIMEOUT else values[t]


def at_steady_flow(rng: np.random.Generator, moves: np.ndarray, controlled: bool) -> np.ndarray:
    """Rows of time, valve and outlet. moves: of the valve, or of the setpoint if it is controlled."""
    valve, outlet, rise, integral = np.full(len(moves), 50.0), np.zeros(len(moves)), 30.0, 50.0
    for t, move in enumerate(moves):
        outlet[t] = 20 + rise + rng.normal(0, 0.2)
        error = 50 + move - outlet[t]
        integral += 0.08 * error
        valve[t] = integral + 1.6 * error if controlled else 50 + move
        rise = 0.95 * rise + 0.03 * (valve[t - DEAD_TIME] if t >= DEAD_TIME else 50)
    return np.column_stack([STEP * np.arange(len(moves)), valve, outlet])


def main() -> None:
    valve, flow, outlet = simulate(np.random.default_rng(0))
    for day, name in enumerate(["monday.csv", "tuesday.csv", "wednesday.csv"]):
        with Path(name).open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["Tag", "Timestamp", "Value"])
            for tag, values in {"valve": valve, "flow": flow, "outlet": outlet}.items():
                writer.writerows(rows(tag, values, day, on_change=tag != "outlet"))
        print(f"Wrote {name}.")
    rng = np.random.default_rng(1)
    tests = {"bump.csv": 15.0 * (np.arange(180) >= 30), "loop.csv": np.repeat([0, 4, -3, 3, -4, 0], 400)}
    for name, moves in tests.items():
        table = at_steady_flow(rng, moves, controlled=name == "loop.csv")
        np.savetxt(name, table, "%.2f", ",", header="time,valve,outlet", comments="")
        print(f"Wrote {name}.")


if __name__ == "__main__":
    main()

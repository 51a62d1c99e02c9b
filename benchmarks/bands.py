"""How often the 95 % bands of `Model.uncertainty` hold the true plant, by Monte Carlo."""

import argparse
import warnings
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import lpvstream
from benchmarks._studied import PLANTS, experiment

SAMPLES, SNR_DB = 4000, 15
OMEGA = np.array([0.1, 0.5, 1.0, 2.0])
POSITIONS = (0.25, 0.5, 0.75)  # along the diagonal of the fitted range
CASES: list[tuple[str, dict[str, Any]]] = [
    ("twin", {}),
    ("flap", {}),
    ("varying", {}),
    ("feedback", {}),
    ("twin", {"refine": "simulation", "order": 2}),
    ("twin", {"refine": False, "order": 2}),
]


def covered(name: str, options: dict[str, Any], rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """For one record, the share of gains, magnitudes and phases in their bands, and whether by blocks."""
    u, y, p, *_ = experiment(name, SAMPLES, SNR_DB, rng)
    model = lpvstream.identify(u, y, p, **options)
    bands, (low, high), hits = model.uncertainty(u, y, p), model.scheduling_range.T, []
    for position in POSITIONS:
        point = low + position * (high - low)
        truth = PLANTS[name].at(point)
        response, phase = truth.frequency_response(OMEGA), bands.phase(point, OMEGA)
        nearest_turn = phase.value + np.angle(response * np.exp(-1j * phase.value))
        pairs = [
            (bands.gain(point), truth.gain()),
            (bands.magnitude(point, OMEGA), np.abs(response)),
            (phase, nearest_turn),
        ]
        hits.append([np.mean((band.low <= true) & (true <= band.high)) for band, true in pairs])
    return np.mean(hits, axis=0), bands.method == "blocks"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="records per case (default: %(default)s)")
    runs = parser.parse_args().runs
    threadpool_limits(1, "blas")
    warnings.simplefilter("error")
    print("| Plant | Options | Gain | Magnitude | Phase | Runs by `blocks` |\n|---|---|---|---|---|---|")
    for name, options in CASES:
        results = [covered(name, options, np.random.default_rng(seed)) for seed in range(runs)]
        shares, blocks = (100 * np.array(column) for column in zip(*results, strict=True))
        errors = shares.std(axis=0) / np.sqrt(runs)
        cells = [f"{mean:.1f} ± {error:.1f}" for mean, error in zip(shares.mean(axis=0), errors, strict=True)]
        settings = ", ".join(f"`{key}={value!r}`" for key, value in options.items()) or "none"
        print(f"| `{name}` | {settings} | {' | '.join(cells)} | {blocks.mean():.0f} % |", flush=True)


if __name__ == "__main__":
    main()

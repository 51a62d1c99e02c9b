"""Free-run errors on measured records, beside published ones.

The folder holds the CSV files that docs/accuracy.md lists. Each plant is fitted with the usual expressions,
and with others. Of those, the least held-out error on the training records is marked as chosen.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import lpvstream

WARMUP = 50


class Case(NamedTuple):
    training: list[str]
    published: dict[str, str]  # by test record, in mV
    input: str
    output: str
    schedulings: list[list[str]]  # the first has the usual expressions


CELL, THERMAL = ["soc", "1/soc"], ["soc", "1/soc", "temperature"]
ARRHENIUS, DUFFING = "exp(-temperature/20)", ["y[-1]", "y[-1]**2"]
CASES = {
    "cell": Case(["cell_train"], {"cell_test": "29.33"}, "current", "overpotential", [CELL]),
    "thermal": Case(
        ["thermal_cell_train_a", "thermal_cell_train_b"],
        {"thermal_cell_test": "35.82, 20.23"},
        "current",
        "overpotential",
        [
            THERMAL,
            [*CELL, ARRHENIUS, f"{ARRHENIUS}/soc"],
            [*CELL, "log(soc)", ARRHENIUS, f"{ARRHENIUS}/soc", f"{ARRHENIUS}*sqrt(abs(current))"],
        ],
    ),
    "silverbox": Case(
        ["silverbox_train"],
        {"silverbox_multisine": "0.301", "silverbox_arrow": "0.60, 0.26"},
        "u",
        "y",
        [DUFFING, ["y[-1]**2"], [*DUFFING, "y[-1]*y[-2]", "y[-2]**2"]],
    ),
}


def read(folder, name):
    table = np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True)
    return {column: table[column] for column in table.dtype.names}


def free_run_error(model, record, case):
    y = record[case.output]
    with warnings.catch_warnings(action="ignore"):  # the test records go beyond the fitted range
        estimate = model.simulate(record[case.input], record, y[:WARMUP], WARMUP)[:, 0]
        return 1e3 * np.sqrt(np.mean((y - estimate)[WARMUP:] ** 2))


def rows(folder, case):
    records, results = [read(folder, name) for name in case.training], []
    u, y = ([record[name] for record in records] for name in (case.input, case.output))
    for scheduling in case.schedulings:
        started = time.process_time()
        model = lpvstream.identify(
            u, y, records, inputs=[case.input], outputs=[case.output], scheduling=scheduling
        )
        results.append(
            (1e3 * (model.quality["simulation_rmse"][0] or np.inf), model, time.process_time() - started)
        )
    least = min(held_out for held_out, *_ in results)
    for test, published in case.published.items():
        for held_out, model, seconds in results:
            chosen = " (chosen)" * (held_out == least and len(results) > 1)
            yield (
                f"| `{test}` | {', '.join(f'`{text}`' for text in model.scheduling)}{chosen} | {model.order} "
                f"| {model.structure['criterion']} | {held_out:.3g} "
                f"| {free_run_error(model, read(folder, test), case):.3g} | {published} | {seconds:.0f} |"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=CASES)
    arguments = parser.parse_args()
    cases = [case for name, case in CASES.items() if arguments.only in (None, name)]
    for name in (name for case in cases for name in (*case.training, *case.published)):
        if not (arguments.folder / f"{name}.csv").is_file():
            parser.error(f"{arguments.folder} has no {name}.csv")
    threadpool_limits(1)
    print(
        "| Test record | Expressions | Order | Refined on | Held out, mV | Test, mV | Published, mV | CPU s |"
    )
    print("|---" * 8 + "|")
    for case in cases:
        print(*rows(arguments.folder, case), sep="\n", flush=True)


if __name__ == "__main__":
    main()

"""Score a model on a recorded file.

For each output it prints the fit and the RMS error of a free run, which sees no measured output
after the warm-up (not through the scheduling either), and of the one-step prediction.
A fit is 100 % for a perfect model, and 0 % for one that does no better than the output's mean.

example:
  lpvstream evaluate model.json validation.csv
"""

import argparse
from pathlib import Path

import numpy as np

from lpvstream import LpvstreamError
from lpvstream._internal.records import on_grid, past_warmup
from lpvstream_services import console
from lpvstream_services.commands import _flags, _records


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a snapshot from `fit` or from the service")
    parser.add_argument("file", type=Path, metavar="FILE", help=_flags.FILE_HELP)
    parser.add_argument(
        "--warmup",
        type=int,
        metavar="N",
        help="samples that set the state at the start and after each gap, and are not scored "
        "(default: 50 more than the longest dead time)",
    )
    parser.add_argument(
        "--no-clean", dest="clean", action="store_false", help="score faulty readings and stops too"
    )
    _flags.add_sampling(parser)
    _flags.add_reading(parser)


def run(arguments: argparse.Namespace) -> None:
    if (arguments.warmup or 0) < 0:
        raise LpvstreamError(f"--warmup counts samples, so it cannot be {arguments.warmup}.")
    from lpvstream import Model
    from lpvstream._internal.models import record_warnings, true_table
    from lpvstream_services.model_runs import run_model, usual_warmup

    _records.prepare_numerics()
    model = Model.load(arguments.model)
    given = _records.read(arguments.file, model.signals.channels, arguments)
    # 1 s is also the sample time of a model that was given none.
    resample = False if arguments.resample is None and model.sample_time == 1 else arguments.resample
    average = bool(model.D.any())
    record = on_grid(given, model.outputs, model.sample_time, resample=resample, average_outputs=average)
    _records.show_notes(arguments.file, record.notes)
    _records.compare_sample_time(
        arguments.file, record.sample_time, model.sample_time, "the model's", _records.TO_RESAMPLE
    )

    warmup = usual_warmup(model) if arguments.warmup is None else arguments.warmup
    if arguments.clean:
        table, rows, faults = true_table(model.signals, record.table)
    else:
        table, rows, faults = record.table, model.signals.rows(record.table, copy=False), []
    for warning in (*faults, *record_warnings(model, model.signals.split(rows)[2])):
        console.warn(warning)
    usable, scored = past_warmup(rows, 0), past_warmup(rows, warmup)
    if not scored.any():
        raise LpvstreamError(
            f"{arguments.file} has no stretch of more than {warmup} samples without a gap, "
            "so nothing is left to score. Lower --warmup."
        )

    y, predicted, simulated = run_model(model, table, warmup)
    lines = (
        [name, *_score(y[scored, i], simulated[scored, i]), *_score(y[scored, i], predicted[scored, i])]
        for i, name in enumerate(model.outputs)
    )
    console.stdout.print(console.table(["Output", "Free-run fit", "RMSE", "One-step fit", "RMSE"], lines))
    console.stdout.print(f"\nScored on {scored.sum():,} of {console.count(int(usable.sum()), 'sample')}.")


def _score(measured: np.ndarray, estimate: np.ndarray) -> tuple[str, str]:
    """Of one output, 100 (1 - |y - yhat| / |y - mean y|) and the RMS error."""

    with np.errstate(all="ignore"):
        errors = measured - estimate
        rms = np.sqrt(errors @ errors / len(errors))
        fit = 100 * (1 - rms / measured.std())
    return console.percent(fit) if np.ptp(measured) > 0 else "constant", console.magnitude(rms)

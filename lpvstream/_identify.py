"""Identification from recorded data."""

from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from lpvstream._checks import positive_seconds
from lpvstream._core import Samples
from lpvstream._core.cores import all_cores
from lpvstream._errors import LpvstreamError
from lpvstream._model import Model
from lpvstream._options import Options
from lpvstream._select.dataset import Dataset
from lpvstream._select.diagnoses import failed_expressions
from lpvstream._select.fitting import fit_model
from lpvstream._signals import Signals, quote
from lpvstream._signals.arrays import as_columns, as_rows, name_signals, split_records, warn_caller
from lpvstream._signals.records.frames import as_arguments, has_time_index, read_frames, refuse_both
from lpvstream._signals.records.positional import by_name
from lpvstream._subspace.layouts import check_memory, usual_layout


def identify(
    u: Any = None,
    y: Any = None,
    p: Any = None,
    *,
    data: Any = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    scheduling: Sequence[str] | None = None,
    sample_time: float | timedelta | None = None,
    progress: Callable[[str], None] | None = None,
    **options: Any,
) -> Model:
    """Identify an LPV state-space model, in the units of the data.

    u, y and p are arrays of shape (samples, channels), or lists of them for several records. u may be
    None for a plant with no input, and p for a time-invariant one. A row with NaN is a gap.

    `inputs`, `outputs` and `scheduling` name the columns. With `scheduling` expressions, p may instead map
    the channels that they name to columns, or be left out where they name only inputs and outputs.

    `data` takes the place of u, y and p: a pandas or Polars frame, a mapping of columns, or a list of them,
    read by those names. A time index or column gives the sample time and the gaps. Uneven rows are
    resampled, as are even ones if `sample_time` (seconds or a timedelta) differs. With no time it is 1 s.

    `progress` is called with a few words at each stage.

    Options, each chosen from the data when left out:
        method: cca, hk-ol, n4sid, p-cca (open loop); ss-arx, hk-cl, pbsid, p-ss-arx, pbsid-opt.
        order, past, future: the plant's own states, and the subspace method's windows in samples.
        degree: the most scheduling factors in one regressor, or "full".
        constant: the matrices that do not vary, such as "CD".
        depends: the expressions that a matrix may vary with, such as {"A": ["soc"]}.
        offsets: "none", "constant" or "varying".
        feedthrough: False holds D at zero, as a controller that acts within the sample requires.
        refine: "prediction" or "simulation" names the error to minimise. False keeps the subspace estimate.
        order_criterion: "aic" or "bic".
        delays: inputs' dead times in samples, such as {"valve": 40}.
        gains: what is known of paths, such as {"top": {"draw": 0, "steam": "+"}}: none, or the gain's sign.
        integrating: the outputs that integrate, such as ["level"].
        learn: True finds scheduling functions too.
        certificate: "attach" puts a proof of stability in `quality`; "require" refuses a model without.
        clean: False takes every finite sample as true, and leaves none out.
        forgetting: each sample weighs this much less than the next, such as 0.9995.

    Raises DataError, with the reason, when the data cannot give a model.
    """
    chosen = Options.from_mapping(options)
    step = None if sample_time is None else positive_seconds("sample_time", sample_time)
    if data is None:
        signals, records = _by_position(u, y, p, inputs, outputs, scheduling, timed=step is not None)
    else:
        refuse_both(u, y, p)
        if outputs is None:
            raise LpvstreamError('With data, name its columns, as in inputs=["valve"], outputs=["level"].')
        signals = name_signals((0, 0, 0), inputs, outputs, scheduling)
        frames = read_frames(data, signals, step, average_outputs=chosen.feedthrough is not False)
        records = [as_arguments(signals, frame.table) for frame in frames]
        step = step or max(frame.sample_time or 0.0 for frame in frames)
    with all_cores():
        return fit_model(prepare(signals, records, chosen), step or 1.0, progress or (lambda _: None))


def _by_position(
    u: Any, y: Any, p: Any, *names: Any, timed: bool
) -> tuple[Signals, list[tuple[Any, Any, Any]]]:
    if y is None:
        raise LpvstreamError(
            "Give the outputs y, or a frame as data= with the names of its inputs and outputs."
        )
    records = split_records(u, y, p)
    signals = _name(records[0], *names)
    for _, outputs, _ in records:
        if has_time_index(outputs) and not (timed and len(set(np.diff(outputs.index.to_numpy("int64")))) < 2):
            warn_caller(
                "The time index of y is ignored. To take the sample time and the gaps from it, use data=."
            )
    return signals, [by_name(signals, *record) for record in records]


def _name(record: tuple[Any, Any, Any], *names: Sequence[str] | None) -> Signals:
    u, y, p = record
    samples, n_outputs = as_columns("y", y).shape
    if not n_outputs:
        raise LpvstreamError("y must hold at least one output.")
    if n_outputs > max(samples, 10):
        raise LpvstreamError(
            f"y has {samples} samples of {n_outputs} channels. Samples go in rows: transpose it."
        )
    inputs, outputs, scheduling = names
    if isinstance(p, Mapping) and scheduling is None:
        scheduling = [quote(str(name)) for name in p]
    n_scheduling = 0 if scheduling is not None else as_columns("p", p, samples).shape[1]
    sizes = (0 if inputs is not None else as_columns("u", u, samples).shape[1], n_outputs, n_scheduling)
    return name_signals(sizes, inputs, outputs, scheduling)


def prepare(signals: Signals, records: list[tuple[Any, Any, Any]], options: Options) -> Dataset:
    signals.check(options)
    gap = np.full((1, signals.width), np.nan)
    rows = np.concatenate([part for record in records for part in (as_rows(signals, *record), gap)])
    check_memory(usual_layout(signals, options), len(rows))
    samples = Samples.from_rows(signals, rows, options.forgetting or 1.0)
    return Dataset.prepare(samples, options, failed_expressions(signals, rows))

"""Reads the files that a plant's `baseline` and `model` keys name."""

import hashlib
import json
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

import lpvstream
from lpvstream import LpvstreamError
from lpvstream._internal.records import differ, on_grid
from lpvstream_services.plant.prior import Prior
from lpvstream_services.plant.spec import PlantSpec

_log = logging.getLogger(__name__)


def read_prior(spec: PlantSpec) -> Prior | None:
    """None for a plant with neither key. An error names the plant, the key and the file."""
    if not (spec.baseline or spec.model):
        return None
    key = "baseline"
    try:
        records = [_healthy_table(path, spec) for path in spec.baseline]
        key = "model"
        model = _fitting_model(spec.model, spec) if spec.model else None
    except OSError as error:
        raise LpvstreamError(
            f"plants.{spec.name}.{key}: cannot read {error.filename}: {error.strerror}."
        ) from None
    except LpvstreamError as error:
        raise LpvstreamError(f"plants.{spec.name}.{key}: {error}") from None
    digest = hashlib.sha256(json.dumps([table.shape for table in records]).encode())
    for table in records:
        digest.update(table.tobytes())
    digest.update(spec.model.read_bytes() if spec.model else b"")
    return Prior(model, records, digest.hexdigest())


def _healthy_table(path: Path, spec: PlantSpec) -> np.ndarray:
    from lpvstream_services.files.record import read_record  # loads pandas, which most services do without

    record = read_record(path, spec.channels)
    average = spec.options.feedthrough is not False
    sampled = on_grid(record, spec.signals.outputs, spec.sample_time, average_outputs=average)
    for note in (*record.notes, *sampled.notes):
        _log.warning("%s: %s: %s", spec.name, path, note)
    if sampled.sample_time is not None and differ(sampled.sample_time, spec.sample_time):
        raise LpvstreamError(
            f"{path}: its rows are {sampled.sample_time:.6g} s apart, "
            f"but the plant's sample_time is {spec.sample_time:.6g} s."
        )
    running, table = spec.runs(sampled.table), sampled.table[:, : len(spec.signals.channels)]
    return np.array(table if running is None else np.where(running[:, None], table, np.nan), order="C")


def _fitting_model(path: Path, spec: PlantSpec) -> "lpvstream.Model":
    model = lpvstream.Model.load(path)
    for key in ("inputs", "outputs") if spec.options.learn else ("inputs", "outputs", "scheduling"):
        found, wanted = (list(getattr(signals, key)) for signals in (model.signals, spec.signals))
        if found != wanted:
            raise LpvstreamError(
                f"{path} has the {key} {found}, but the plant has {wanted}. Their order counts too."
            )
    if differ(model.sample_time, spec.sample_time):
        raise LpvstreamError(
            f"{path} has a sample time of {model.sample_time:.6g} s, and the plant {spec.sample_time:.6g} s. "
            "If its record has no time column, fit it with --sample-time."
        )
    return spec.adopted(replace(model, sample_time=spec.sample_time))

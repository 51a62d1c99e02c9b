"""A record as a configured plant would have sent it, for `replay` and `backtest`."""

import argparse
from pathlib import Path

import numpy as np

from lpvstream._internal.records import on_grid
from lpvstream_services.commands import _flags, _records
from lpvstream_services.plant.spec import PlantSpec


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _flags.add_config(parser)
    parser.add_argument("file", type=Path, metavar="FILE", help=_flags.FILE_HELP)
    parser.add_argument("--plant", metavar="NAME", help="whose record it is, if CONFIG has several plants")
    _flags.add_reading(parser)


def read(spec: PlantSpec, arguments: argparse.Namespace, start: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The times, (n,), and the channels, (n, channels). A file without times begins at `start`.

    Evenly spaced rows keep their timestamps, since the pipeline aligns them, and others are resampled. No row
    stands for a break in time, which the pipeline finds by itself.
    """
    record = _records.read(arguments.file, spec.channels, arguments)
    average = spec.options.feedthrough is not False
    sampled = on_grid(record, spec.signals.outputs, spec.sample_time, resample=False, average_outputs=average)
    _records.compare_sample_time(arguments.file, sampled.sample_time, spec.sample_time, "the plant's")
    _records.show_notes(arguments.file, sampled.notes)
    if sampled.times is None:
        return spec.sample_time * (start // spec.sample_time + np.arange(len(record.table))), record.table
    kept = np.arange(len(sampled.table))
    if sampled.resampled:
        kept = kept[np.isfinite(sampled.table).all(axis=1)]
    elif sampled.positions is not None:
        kept = np.unique(sampled.positions[np.isfinite(sampled.positions)]).astype(int)
    return sampled.times[kept], sampled.table[kept]

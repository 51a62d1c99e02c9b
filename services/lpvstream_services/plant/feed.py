"""Collects the samples of small messages, and hands them on in blocks.

Blocks end at multiples of a fixed count of accepted samples, so nothing after this stage can tell
how the stream was cut into messages, and a message that ends no block costs one list append.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpvstream._internal import RowStream
from lpvstream_services.plant.ingest import Aligned
from lpvstream_services.plant.spec import PlantSpec


class Batch(NamedTuple):
    """Consecutive rows. `end` counts the samples accepted up to the last of them."""

    times: np.ndarray
    rows: np.ndarray
    end: int
    running: np.ndarray | None = None  # per row, for a plant with a `running` channel


def join(batches: list[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    times, rows, ends, running = zip(*batches, strict=True)
    marks = None if running[0] is None else np.concatenate(running)
    return Batch(np.concatenate(times), np.concatenate(rows), ends[-1], marks)


class Feed:
    def __init__(self, spec: PlantSpec, accepted: int = 0) -> None:
        self._spec, self.accepted = spec, accepted
        self.time: float | None = None  # of the last accepted sample that was handed on
        self._handed_on = accepted
        self._stream = RowStream(spec.signals)
        self._waiting: list[Aligned] = []
        self._in_gap = False

    def add(self, aligned: Aligned) -> None:
        count = aligned.accepted
        if len(aligned.times) and (count or not self._in_gap):
            self._waiting.append(aligned)
            self._in_gap = not count
            self.accepted += count

    def skip(self, count: int) -> None:
        """Count samples that are not to be had. None may be waiting."""
        self.accepted = self._handed_on = self.accepted + count

    @property
    def waiting(self) -> bool:
        return bool(self._waiting)

    def ends_block(self, block: int) -> bool:
        return self.accepted // block > self._handed_on // block

    def take(self, block: int) -> Iterator[tuple[Batch, bool]]:
        """All that waits, cut after each multiple of `block`, with whether the batch ends a block."""
        if not self._waiting:
            return
        times, table = map(np.concatenate, zip(*self._waiting, strict=True))
        self._waiting = []
        rows = self._stream.push(table[:, : len(self._spec.signals.channels)])
        running = self._spec.runs(table)
        if running is not None:
            rows = np.where(np.isfinite(table).all(axis=1)[:, None], rows, np.nan)

        def batch(part: slice, end: int) -> Batch:
            return Batch(times[part], rows[part], end, None if running is None else running[part])

        if len(times) == self.accepted - self._handed_on:
            positions = np.arange(len(times))
        else:
            positions = np.flatnonzero(np.isfinite(table).all(axis=1))
        if len(positions):
            self.time = float(times[positions[-1]])
        before, start = self._handed_on, 0
        self._handed_on = self.accepted
        for end in range(before - before % block + block, self.accepted + 1, block):
            stop = positions[end - before - 1] + 1
            yield batch(slice(start, stop), end), True
            start = stop
        if start < len(times):
            yield batch(slice(start, None), self.accepted), False

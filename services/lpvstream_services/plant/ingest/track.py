"""One channel among separate values: its trail, and what is known of its source."""

import math
import struct
from typing import Any

import numpy as np

from lpvstream._internal.timebase import FAST, Trail
from lpvstream_services.plant.ingest.jumps import JumpGuard, Row
from lpvstream_services.plant.ingest.punctuality import Punctuality
from lpvstream_services.plant.ingest.resolution import StampResolution
from lpvstream_services.plant.ingest.spec import IngestSpec, Source

_REMEMBERED = 2048


def value_row(time: float, number: float) -> Row:
    return Row(time, struct.unpack("q", struct.pack("d", number))[0], [number])


class Track(Trail):
    """The notices say why its last bad value was bad, and why its last hold was ended."""

    def __init__(self, source: Source, spec: IngestSpec) -> None:
        self.source = source
        self.guard = JumpGuard(spec.sample_time, _REMEMBERED)
        self.resolution = StampResolution(spec.sample_time)
        self.punctuality = Punctuality(spec.max_wait)
        self.bad_value_notice = source.bad_value_notice
        self.loss_notice = ""
        super().__init__(spec.sample_time, source.max_hold, FAST if source.averaged else 0.0)

    def has_ended(self, index: int | None) -> bool:
        return index is not None and self.ends[index] < math.inf

    def state(self) -> list[Any]:
        return [super().state(), self.guard.state(), self.punctuality.state(), self.loss_notice]

    def restore(self, state: list[Any]) -> None:
        super().restore(state[0])
        self.guard.restore(state[1], np.empty(0), np.empty(0, dtype=np.int64))
        self.punctuality.restore(state[2])
        self.loss_notice = state[3]

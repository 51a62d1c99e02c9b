"""Times for rows and values that come without any."""

import math
from collections import deque

import numpy as np

from lpvstream_services.plant.ingest.collector import Collector
from lpvstream_services.plant.ingest.spec import IngestSpec

_PACE_STEPS, _PACE_SECONDS = 50, 60.0  # the least over which the rate of arrival is judged
_LEADS_KEPT = 15


class Stamper:
    """Each row is the next sample, unless the source fell silent.

    Stamping by arrival would squeeze all the rows that queued up during a restart into one step.
    """

    def __init__(self, spec: IngestSpec, collector: Collector) -> None:
        self._step, self._max_wait, self._collector = spec.sample_time, spec.max_wait, collector
        self.last_arrival = -math.inf
        self._counting_since, self._counted = math.nan, 0

    def stamp(self, n_rows: int, next_time: float | None, now: float) -> np.ndarray:
        """Times (n_rows,) that go on from `next_time`, which is None before the first sample."""
        start = now - (n_rows - 1) * self._step
        if next_time is not None:
            silent = now - self.last_arrival > n_rows * self._step + self._max_wait
            start = max(start, next_time + self._step) if silent else next_time
            self._check_pace(n_rows, now, silent)
        self.last_arrival = now
        return start + self._step * np.arange(n_rows)

    def _check_pace(self, n_rows: int, now: float, silent: bool) -> None:
        self._counted += n_rows
        elapsed = now - self._counting_since
        if elapsed < max(_PACE_STEPS * self._step, _PACE_SECONDS) and not silent:
            return
        if not silent and self._counted and abs(elapsed / self._counted / self._step - 1) > 0.2:
            self._collector.tell(
                f"Rows without a time arrive every {elapsed / self._counted:.2g} s, but are taken to be "
                f"sample_time = {self._step:g} s apart. Correct sample_time, or send a time with each row."
            )
        self._counting_since, self._counted = now, 0


class PlantClock:
    """The clock behind a plant's timestamps, for the values that come without one.

    Stamps that trail their arrival by less than `max_wait` are taken to be late, on a clock equal to ours.
    """

    def __init__(self, spec: IngestSpec) -> None:
        self._step, self._max_wait = spec.sample_time, spec.max_wait
        self._leads: deque[float] = deque(maxlen=_LEADS_KEPT)
        self.offset = 0.0  # the plant's clock minus ours

    def observe(self, stamp: float, now: float) -> None:
        """Learn from the newest timestamp in a message."""
        if self._leads and abs(stamp - now - self._leads[-1]) > self._max_wait:
            self._leads.clear()
        self._leads.append(stamp - now)
        lead = sorted(self._leads)[len(self._leads) // 2]
        if -self._max_wait <= lead <= self._step / 2:
            self.offset = 0.0
        elif abs(lead - self.offset) > self._step / 2:
            self.offset = lead

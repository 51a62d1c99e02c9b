"""Watches for a further change while an alarm stands.

Against the reference, a plant that has changed twice looks much as one that has changed once. So the same
tests run against a model of the plant as it is now. They publish nothing, and only their verdict is stored.
"""

import numpy as np

from lpvstream import DataError, Model
from lpvstream._internal import Signals
from lpvstream._internal.drift import Monitor, Settings
from lpvstream._internal.models import RowLift
from lpvstream_services.plant.feed import Batch


class FurtherChangeMonitor:
    def __init__(self, signals: Signals) -> None:
        self._signals, self._lift = signals, RowLift(signals, signals)
        self._monitor: Monitor | None = None
        self.alarm = False

    def wants_model(self, size: int) -> bool:
        """One from `size` samples. As with a reference, an early one gives way to one from twice as many."""
        monitor = self._monitor
        return monitor is None or (monitor.provisional and size >= 2 * monitor.samples)

    def start(self, model: Model, settings: Settings, rows: np.ndarray, run_up: np.ndarray) -> None:
        """rows: the model's window. run_up: the newest rows."""
        try:
            rows = RowLift(self._signals, model.signals).push(rows)
            self._monitor = Monitor(model, settings, rows, live=True)
        except DataError:  # too few samples so far
            return
        self._lift = RowLift(self._signals, model.signals)
        self._monitor.run_up(self._lift.push(run_up))

    def stop(self) -> None:
        self._monitor, self.alarm = None, False

    def add(self, batch: Batch) -> None:
        if self._monitor:
            stopped = None if batch.running is None else ~batch.running
            for report in self._monitor.add(batch.times, self._lift.push(batch.rows), stopped):
                self.alarm = report["state"] == "alarm"

    def end_block(self, end: int) -> int:
        """The count of samples at a further change, or 0."""
        if self._monitor is None:
            return 0
        self.alarm = self._monitor.end_block(end)["state"] == "alarm"
        return self._monitor.changed_at

"""One plant's way in."""

import functools
import math
from typing import Any

import numpy as np

from lpvstream_services.payloads import sparkplug
from lpvstream_services.payloads.decoding import PayloadError, Text, decode, quote
from lpvstream_services.payloads.native import read_rows, read_together, timed_rows
from lpvstream_services.payloads.packed import PackedColumns
from lpvstream_services.payloads.readings import find_readings
from lpvstream_services.plant.ingest.aligner import Aligner
from lpvstream_services.plant.ingest.collector import Aligned, Collector
from lpvstream_services.plant.ingest.migration import STATE_FORMAT, upgraded
from lpvstream_services.plant.ingest.reorder_buffer import ReorderBuffer
from lpvstream_services.plant.ingest.routing import Router
from lpvstream_services.plant.ingest.sequencer import Sequencer
from lpvstream_services.plant.ingest.spec import IngestSpec
from lpvstream_services.plant.ingest.stamper import Stamper

_TABLE_BLOCK = 1000  # so that one gap in a long record sends only its own block row by row


class Ingest:
    """Turns a plant's messages into samples on its time grid. `now` is wall-clock seconds."""

    def __init__(self, spec: IngestSpec, samples_topic: str) -> None:
        self._spec, self._channels, self._samples_topic = spec, spec.channels, samples_topic
        self._collector = Collector(len(spec.sources), spec.sample_time)
        self._sequencer = Sequencer(spec, self._collector)
        self._reorder_buffer = ReorderBuffer(spec.max_wait, self._sequencer)
        self._stamper = Stamper(spec, self._collector)
        self._limits = np.array([(source.low, source.high) for source in spec.sources]).T
        self._bounded = bool(np.isfinite(self._limits).any())
        self._layout = [spec.sample_time, *self._channels]
        self._packed = PackedColumns(("time", *self._channels))
        self._router = Router(spec, samples_topic)
        self._aligner = (
            None if spec.whole_rows else Aligner(spec, self._collector, self._router.explain_absence)
        )
        self._places = [repr((s.topic, s.field, s.tags, s.time_field, s.time_unit)) for s in spec.sources]
        metrics = [s for s in spec.sources if sparkplug.is_data_topic(s.topic or "")]
        self._host = sparkplug.Host(
            {s.field or s.name for s in metrics},
            [s.topic or "" for s in metrics],
            spec.max_wait if spec.rebirth else None,
            reorder_wait=spec.max_wait / 2,  # so that its values are still in time for their rows
        )
        self._follows_sparkplug = bool(metrics)
        self.topics = self._router.topics

    def status(self) -> dict[str, Any]:
        """The counts, and the latest trouble with the source."""
        return {key: getattr(self._collector, key) for key in ("notice", "duplicates", "gaps", "backfilled")}

    def receive(self, topic: str, payload: bytes, now: float, retained: bool = False) -> Aligned:
        """The samples that this message completes. A `PayloadError` leaves everything as it was."""
        if self._aligner is not None:
            if self._follows_sparkplug and sparkplug.is_message(topic, payload):
                self._take_events(self._aligner, self._host.receive(topic, payload, now), now, retained)
            else:
                self._take_values(self._aligner, topic, decode(payload), now, retained)
            self._aligner.flush(now)
            return self._collector.take()
        unit = self._spec.sources[0].time_unit
        packed = timed_rows(self._packed.read([payload]), unit)
        times, table = packed or read_rows(decode(payload), self._channels, unit)
        if times is None:
            if retained:  # of unknown age, and sent again on every subscription
                return self._collector.take()
            times = self._stamper.stamp(len(table), self._sequencer.next_time, now)
            return self._sequencer.push(times, self._within_range(table), now)
        if len(times) > 1 and times.item(0) > times.item(1) and (np.diff(times) < 0).all():
            times, table = times[::-1], table[::-1]  # historians list the newest first
        table = self._within_range(table)
        if self._reorder_buffer.empty and (steady := self._sequencer.push_steady(times, table)):
            return steady
        self._reorder_buffer.add(times, table, now)
        return self.flush(now)

    def receive_together(self, payloads: list[bytes]) -> Aligned | None:
        """As `receive` for each, if all are whole rows that go on steadily. Or None, with no change."""
        if self._aligner is not None or not (self._reorder_buffer.empty and self._sequencer.steady):
            return None
        unit = self._spec.sources[0].time_unit
        try:
            rows = timed_rows(self._packed.read(payloads), unit)
            rows = rows or read_together(list(map(decode, payloads)), self._channels, unit)
        except PayloadError:
            return None
        return rows and self._sequencer.push_steady(rows[0], self._within_range(rows[1]))

    def _take_values(self, aligner: Aligner, topic: str, document: Any, now: float, retained: bool) -> None:
        values = self._router.route(topic, functools.partial(find_readings, document), now)
        if topic == self._samples_topic and not values:
            raise PayloadError(f"the payload has none of the plant's channels: {quote(document)}")
        if isinstance(document, Text) and not document:
            self._end_holds(
                aligner, topic, None, f"an empty payload on {topic!r} says that its source has gone"
            )
        aligner.push(values, now, retained)

    def _take_events(
        self, aligner: Aligner, events: list[sparkplug.Event], now: float, retained: bool
    ) -> None:
        for event in events:
            if isinstance(event, sparkplug.Report):
                aligner.push(self._router.route(event.topic, event.readings_by, now), now, retained)
            elif isinstance(event, sparkplug.Loss):
                self._end_holds(aligner, event.topic, event.last_heard, event.cause)
            else:
                self._collector.tell(event.text)

    def _end_holds(self, aligner: Aligner, topic: str, time: float | None, cause: str) -> None:
        for channel in self._router.fed_by(topic):
            stamped = self._spec.sources[channel].time_field != ""
            loss = f"Channel {self._channels[channel]!r} left a gap: {cause}."
            aligner.end_hold(channel, time if stamped else None, loss)

    def take_requests(self) -> list[tuple[str, bytes]]:
        """The topics and payloads of the Sparkplug rebirth requests that `flush` has found due."""
        return self._host.take_requests()

    def receive_table(self, times: np.ndarray, table: np.ndarray) -> Aligned:
        """Take rows that are already decoded: `times` (n,) in seconds and `table` (n, channels)."""
        times, table = np.asarray(times, dtype=float), np.asarray(table, dtype=float)
        if times.ndim != 1 or table.shape != (len(times), len(self._channels)):
            raise PayloadError(
                f"expected one time and {len(self._channels)} values per row, "
                f"not shapes {times.shape} and {table.shape}"
            )
        timed = np.isfinite(times)
        times, table = times[timed], self._within_range(table[timed])
        blocks = [slice(start, start + _TABLE_BLOCK) for start in range(0, max(len(times), 1), _TABLE_BLOCK)]
        return Aligned.joined(
            [self._sequencer.push(times[block], table[block], math.nan) for block in blocks]
        )

    def flush(self, now: float) -> Aligned:
        """The samples whose wait for late values has run out."""
        if self._aligner is None:
            parts = [
                self._sequencer.push(block.times, block.table, now) for block in self._reorder_buffer.due(now)
            ]
            return Aligned.joined([*parts, self._sequencer.flush(now)])
        self._take_events(self._aligner, self._host.flush(now), now, retained=False)
        self._aligner.flush(now)
        return self._collector.take()

    def _within_range(self, table: np.ndarray) -> np.ndarray:
        if not self._bounded:
            return table
        return np.where((table < self._limits[0]) | (table > self._limits[1]), math.nan, table)

    def state(self) -> dict[str, Any]:
        """Plain data for msgpack, with every value that was received but not yet handed on."""
        return {
            "format": STATE_FORMAT,
            "layout": self._layout,
            "output": self._collector.state(),
            "last_arrival": self._stamper.last_arrival,
            "rows": self._sequencer.state(),
            "values": self._aligner and [self._places, self._aligner.state()],
            "lineup": self._reorder_buffer.state(),
            "sparkplug": self._host.state(),
        }

    def restore(self, state: dict[str, Any], history: Aligned | None = None) -> None:
        """Go on from `state`. The counts and the place in time also outlive a changed configuration.

        `history` is the newest samples handed on, by which resent ones are told from a reset clock at once.
        """
        state = upgraded(state)
        same_layout = list(state["layout"]) == self._layout
        if history is None or history.table.shape[1:] != (len(self._channels),):
            history = self._collector.take()
        self._collector.restore(state["output"])
        self._stamper.last_arrival = state["last_arrival"]
        self._sequencer.restore(state["rows"], history, same_layout)
        self._reorder_buffer.restore(state["lineup"] if same_layout and self._aligner is None else [])
        self._host.restore(state["sparkplug"])
        places, values = state["values"] or ([], {})
        if self._aligner is not None and same_layout and list(places) == self._places:
            self._aligner.restore(values)
        elif len(history.times) and (values or self._aligner):
            self._collector.gap(float(history.times[-1]) + self._spec.sample_time)

"""What a broker carries: the series in overheard messages, and their rates."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lpvstream_services.payloads import sparkplug
from lpvstream_services.payloads.decoding import PayloadError, decode
from lpvstream_services.payloads.readings import Reading, Tags, find_readings
from lpvstream_services.payloads.values import TICKS_PER_SECOND, to_number, to_seconds

MAX_SERIES = 2000
_TIMES_KEPT = 1000
_HOUSEKEEPING = ("bdSeq", "Node Control/", "Device Control/", "Node Info/", "Properties/")


@dataclass
class HeardSeries:
    """One field of one topic. Read its rate only once the listening is over."""

    topic: str
    name: str
    tags: Tags
    count: int = 0
    bad: int = 0
    last: float = math.nan
    varies: bool = False
    stamped: bool = False
    shared_stamps: int = 0  # different values under one timestamp
    batch: float = 0.0  # the longest span of timestamps in one message
    times: list[float] = field(default_factory=list)
    arrivals: list[float] = field(default_factory=list)

    def add(self, number: float, stamp: float | None, now: float, retained: bool) -> None:
        self.count += 1
        self.stamped = stamp is not None
        changed = math.isfinite(number) and math.isfinite(self.last) and number != self.last
        self.varies |= changed
        if math.isfinite(number):
            self.last = number
        else:
            self.bad += 1
        time = now if stamp is None else stamp
        if retained or len(self.times) == _TIMES_KEPT:
            return
        if self.times and time <= self.times[-1]:
            self.shared_stamps += self.stamped and changed and time == self.times[-1]
            return
        self.times.append(time)
        self.arrivals.append(now)
        self.batch = max(self.batch, time - self.times[self.arrivals.index(now)])

    @property
    def too_coarse(self) -> bool:
        return self.shared_stamps >= max(len(self.times) / 2, 2)

    @cached_property
    def time_unit(self) -> str | None:
        """The unit of timestamps that look like seconds but run faster, such as milliseconds since boot."""
        if len(self.times) < 3 or self.arrivals[-1] - self.arrivals[0] < 1.0:
            return None
        pace = (self.times[-1] - self.times[0]) / (self.arrivals[-1] - self.arrivals[0])
        units = (unit for unit, ticks in TICKS_PER_SECOND.items() if ticks > 1 and 0.7 < pace / ticks < 1.4)
        return next(units, None) if self.times[-1] < 1e9 or pace > 1e5 else None

    @property
    def ticks(self) -> float:
        return TICKS_PER_SECOND[self.time_unit or "s"]

    @property
    def longest_spacing(self) -> float:
        return float(np.diff(self.times).max(initial=0.0)) / self.ticks

    @cached_property
    def period(self) -> float | None:
        """Seconds between values, to as few digits as the jitter allows. None unless they come regularly."""
        if len(self.times) < 3:
            return None
        spacings = np.diff(self.times) / self.ticks
        steps = spacings / np.median(spacings)
        if np.mean(np.abs(steps - 1) < 0.3) < 0.75:
            return None
        n_steps = np.round(steps).sum()
        period = float(spacings.sum() / n_steps)
        jitter = float(np.std(spacings - period * np.round(steps)))
        tolerance = 3 * jitter / n_steps + 1e-3 * period
        rounded = (float(f"{period:.{digits}g}") for digits in range(1, 5))
        return next(value for value in rounded if abs(value - period) <= tolerance)


class BrokerScan:
    def __init__(self) -> None:
        self.series: dict[tuple[str, str, Tags], HeardSeries] = {}
        self.unreadable: dict[str, str] = {}  # topic: cause
        self.unnamed: set[str] = set()  # Sparkplug topics whose birth was missed
        self._asked: set[str] = set()
        self.messages = 0
        self.overflowed = False
        self._host = sparkplug.Host(None, [], patience=None)

    def receive(self, topic: str, payload: bytes, now: float, retained: bool = False) -> None:
        self.messages += 1
        try:
            if sparkplug.is_message(topic, payload):
                self._take_events(self._host.receive(topic, payload, now), now)
                return
            for reading in find_readings(decode(payload)):
                self._add(topic, reading, now, retained)
        except PayloadError as error:
            if len(self.unreadable) < MAX_SERIES:
                self.unreadable[topic] = str(error)

    def rebirth_requests(self, now: float) -> list[tuple[str, bytes]]:
        """Topics and payloads that ask each Sparkplug node whose birth was missed for it, once."""
        nodes = {sparkplug.command_topic(topic) for topic in self.unnamed} - self._asked
        self._asked |= nodes
        return [(topic, sparkplug.rebirth_request(now)) for topic in nodes]

    def _take_events(self, events: list[sparkplug.Event], now: float) -> None:
        for event in events:
            if isinstance(event, sparkplug.Loss) and event.cause == sparkplug.UNNAMED:
                self.unnamed.add(event.topic)
            elif isinstance(event, sparkplug.Report):
                if event.birth:
                    self.unnamed.discard(event.topic)
                for reading in event.readings:
                    if not (reading.historical or reading.names[0].startswith(_HOUSEKEEPING)):
                        # Like a retained value, a birth says nothing of the rate.
                        self._add(event.topic, reading, now, retained=event.birth)

    def _add(self, topic: str, reading: Reading, now: float, retained: bool) -> None:
        number, key = to_number(reading.value), (topic, reading.names[0], reading.tags)
        if number is None or isinstance(reading.stamp, list):
            return
        stamp = None if reading.stamp is None else to_seconds(reading.stamp, None)
        if key not in self.series:
            if len(self.series) == MAX_SERIES:
                self.overflowed = True
                return
            if not "".join([topic, reading.names[0], *map("".join, reading.tags)]).isprintable():
                return
            self.series[key] = HeardSeries(*key)
        self.series[key].add(math.nan if reading.flaws() else number, stamp, now, retained)

"""The time of a metric, where its own timestamp does not say it."""

from dataclasses import dataclass, field
from typing import Any

from lpvstream_services.payloads.readings import Reading


@dataclass
class MetricClock:
    """Some nodes, such as those on Tahu's Python library, stamp every metric with the time of their start.

    That shows when a value changes and its timestamp does not. Such a stamp gives way to its message's.
    """

    stuck_at: int | None = None
    last: dict[str, list[Any]] = field(default_factory=dict)  # timestamp and value, by device and metric

    def date(self, device: str, reading: Reading, at_birth: bool) -> Reading:
        """A birth states every value as of now, however long ago it last changed."""
        stamp: Any = reading.stamp
        sent: Any = reading.sent
        if reading.historical or stamp is None:
            return reading
        key, value = f"{device}/{reading.names[0]}", repr(reading.value)[:40]
        stamp_before, value_before = self.last.get(key, (None, None))
        if stamp == stamp_before and value != value_before and stamp != sent:
            self.stuck_at = stamp
        self.last[key] = [stamp, value]
        if sent and (at_birth or stamp == self.stuck_at):
            return reading._replace(stamp=max(stamp, sent) if at_birth else sent)
        return reading

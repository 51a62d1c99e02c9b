"""What goes into the store and comes out of it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lpvstream_services.plant.ingest import Aligned


class Entry(NamedTuple):
    """One MQTT message in the journal."""

    number: int  # rises by one with each message
    topic: str
    payload: bytes
    arrival: float  # Unix time
    retained: bool
    receipt: int  # recognises the message if the broker delivers it again


class Event(NamedTuple):
    """A model, a candidate, a command's result, or a drift report whose state or cause is new."""

    kind: str  # one of `history.KINDS`
    recorded: float  # Unix time
    payload: bytes  # JSON. A model goes in through `for_history`, and comes out as published


class Checkpoint(NamedTuple):
    """What one plant has that the store has not. Parts, samples and events add to earlier ones."""

    plant: str
    position: int  # the number of the last entry that it reflects
    parts: dict[str, bytes]  # each from `pack`
    channels: tuple[str, ...]
    sample_time: float
    samples: Aligned
    rows_kept: int  # how many of the newest samples to keep, not counting gaps
    events: list[Event]
    replaces_samples: bool = False


class Saved(NamedTuple):
    """One plant, as its checkpoints add up."""

    position: int
    state: dict[str, Any]


@dataclass
class Write:
    """One transaction."""

    entries: list[Entry] = field(default_factory=list)
    checkpoints: list[Checkpoint] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    needless_up_to: int = 0  # no checkpoint needs the entries up to this number any more

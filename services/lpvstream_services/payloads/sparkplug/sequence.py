"""A node's messages in the order in which it sent them, and the signs that some are missing."""

import heapq
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lpvstream_services.payloads.sparkplug.topics import Address

CYCLE = 256  # `seq` starts again after this many messages
_MOST_EARLY_BYTES = 2**20
_FEWEST_SPACINGS = 16  # from which a node's pace is known
_HABIT = 3  # silences of about one length, after which the next is no sign of loss


class Arrival(NamedTuple):
    address: Address
    payload: bytes
    message: Any
    time: float  # on our clock


@dataclass
class ReorderBuffer:
    """Messages that have overtaken others, and wait for them (Sparkplug 3.0, "Message Ordering")."""

    early: list[Arrival] = field(default_factory=list)

    def take(self, last: int | None, give_up_before: float) -> Arrival | None:
        """The message that follows number `last`, or else the nearest one once the wait is over."""
        if not self.early:
            return None
        nearest = min(self.early, key=lambda one: (one.message.seq - (last or 0) - 1) % CYCLE)
        if (
            last is None
            or nearest.message.seq == (last + 1) % CYCLE
            or self.early[0].time <= give_up_before
            or len(self.early) >= CYCLE // 4
            or sum(one.message.ByteSize() for one in self.early) > _MOST_EARLY_BYTES
        ):
            self.early = [one for one in self.early if one.payload != nearest.payload]
            return nearest
        return None


@dataclass
class Pace:
    """The spacing of a node's messages, in milliseconds. It alone shows a loss of whole cycles of `seq`."""

    mean: float = 0.0
    count: int = 0
    longest: list[int] = field(default_factory=list)

    def could_hide_a_cycle(self, silence: int) -> bool:
        """Note the silence between two messages whose numbers follow each other, and judge it."""
        usual = len(self.longest) == _HABIT and silence <= 2 * self.longest[-1]
        self.longest = heapq.nlargest(_HABIT, [*self.longest, silence])
        if self.count >= _FEWEST_SPACINGS and not usual and silence > CYCLE / 2 * self.mean > 0:
            return True
        self.count = min(self.count + 1, CYCLE)
        self.mean += (silence - self.mean) / self.count
        return False

"""The time grid of a stream."""

import math
from typing import Any

ON_GRID = 0.1  # in steps: a smaller offset needs no correction
OUTAGE = 10  # steps, after which a source may come back in another phase
_SLOWEST_GAIN = 0.02  # follows a clock that is up to about 1% fast or slow


class Grid:
    """Points `origin + slot * step`, whose origin slowly follows the source's phase.

    A fixed origin would let a drifting or jittering source straddle the boundary between two slots,
    and turn a healthy stream into duplicates and gaps.
    """

    def __init__(self, step: float) -> None:
        self.step = step
        self.anchor(0.0)

    def anchor(self, time: float) -> None:
        """Make `time` slot 0, and the next slot to fill."""
        self.origin, self.next = time, 0
        self._mean_offset, self._observed = 0.0, 0

    def skip_to(self, time: float) -> None:
        """Leave out at least one slot, and go on at the one nearest to `time`."""
        steps = max(self.offset(time), 1.0)
        if steps > 1e12:  # beyond this, whole steps are lost in rounding
            self.anchor(time)
            return
        self.next += math.floor(steps + 0.5)
        if steps > OUTAGE:  # follow the phase quickly again
            self._mean_offset, self._observed = 0.0, 0

    @property
    def next_time(self) -> float:
        return self.origin + self.next * self.step

    def offset(self, time: float) -> float:
        """How many steps `time` lies after the next slot."""
        return (time - self.origin) / self.step - self.next

    def follow(self, offset: float) -> None:
        """Learn from a sample that lay `offset` steps from its slot."""
        if abs(offset) <= ON_GRID:
            return
        self._observed += 1
        self._mean_offset += (offset - self._mean_offset) * max(1 / (self._observed + 1), _SLOWEST_GAIN)
        if abs(self._mean_offset) > ON_GRID:
            self.origin += self._mean_offset * self.step
            self._mean_offset = 0.0

    def state(self) -> list[Any]:
        return [self.origin, self.next, self._mean_offset, self._observed]

    def restore(self, state: list[Any]) -> None:
        self.origin, self.next, self._mean_offset, self._observed = state

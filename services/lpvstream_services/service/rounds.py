"""How often each plant gets its turn."""

import contextlib
import time
from collections.abc import Callable, Iterator

# In seconds.
TICK = 0.05
_USUAL_ROUND = 0.8  # a status then follows a change within a second
_LONGEST_ROUND = 3.0

_FEWEST_TURNS = 200  # a second: they cost a tenth of a core, so fewer would save little
_BUSY, _AT_EASE = 0.45, 0.35  # shares of the time
_GROWTH = 1.25  # per round


class Rounds:
    """A round visits every plant once, a few at each tick, so that their work does not bunch.

    A turn costs about as much as testing 100 samples. So while the plants take much of the time, the rounds
    grow longer. That time includes any wait for a core, so a crowded machine has the same effect.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._began, self._work, self._stretch = clock(), 0.0, 1.0

    @property
    def stretched(self) -> bool:
        return self._stretch > 1

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        start = self._clock()
        yield
        self._work += self._clock() - start

    def begin(self, plants: int) -> int:
        """The number of ticks in the next round."""
        elapsed = self._clock() - self._began
        if self._work > _BUSY * elapsed:
            self._stretch *= _GROWTH
        elif self._work < _AT_EASE * elapsed:
            self._stretch /= _GROWTH
        self._began, self._work = self._began + elapsed, 0.0
        longest = min(plants / _FEWEST_TURNS, _LONGEST_ROUND)
        self._stretch = max(min(self._stretch, longest / _USUAL_ROUND), 1.0)
        return min(round(self._stretch * _USUAL_ROUND / TICK), 2 + plants // 4)

"""The newest blocks that could be tested, and the tests on any run of them that ends now."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lpvstream._core.information import symmetric
from lpvstream._core.lanes import padded
from lpvstream._core.sensitivities import STRIP
from lpvstream._drift.baseline import Baseline
from lpvstream._drift.kernels import span_tests
from lpvstream._drift.probe import Evidence
from lpvstream._drift.thresholds import HORIZONS

_HELD = HORIZONS[-1]


class Block(NamedTuple):
    evidence: Evidence
    first_time: float
    last_time: float
    end: int  # the count of samples at its end


class Span(NamedTuple):
    """The newest `blocks` blocks together."""

    blocks: int
    score: np.ndarray
    information: np.ndarray
    statistics: np.ndarray  # of all parameters, then along Baseline.single_tests
    freedom: float


class Horizon:
    """Each block's [information, score] lies in a ring, so that one pass sums them for all spans."""

    def __init__(self, baseline: Baseline) -> None:
        self._k, self._directions = baseline.k, baseline.single_tests
        size = self._directions.shape[1]
        self.blocks: deque[Block] = deque(maxlen=_HELD)
        self._ring = np.zeros((_HELD, size, padded(size + 1, STRIP)))
        self._newest = 0

    def append(self, block: Block) -> None:
        self._newest = (self._newest + 1) % _HELD
        slot = self._ring[self._newest]
        information, score = slot[:, : len(slot)], slot[:, len(slot)]
        score[:], information[:] = block.evidence[:2]
        self.blocks.append(Block(Evidence(score, information, *block.evidence[2:]), *block[1:]))

    def drop_newest(self) -> None:
        self.blocks.pop()
        self._newest = (self._newest - 1) % _HELD

    def keep_newest(self, count: int) -> None:
        while len(self.blocks) > count:
            self.blocks.popleft()

    def tests(self, lengths: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
        """The statistics and the freedoms of `spans`, with a row for each."""
        return self._tested(lengths)[2:]

    def spans(self, lengths: Iterable[int]) -> Iterator[Span]:
        """The lengths must not fall. One beyond the blocks held gets all of them."""
        for count, sums, statistics, freedom in zip(*self._tested(lengths), strict=True):
            size = len(sums)
            yield Span(count, sums[:, size], symmetric(sums[:, :size].T), statistics, float(freedom))

    def _tested(self, lengths: Iterable[int]) -> tuple[list[int], np.ndarray, np.ndarray, np.ndarray]:
        counts = [min(length, len(self.blocks)) for length in lengths]
        return counts, *span_tests(self._ring, self._newest, np.array(counts), self._k, self._directions)

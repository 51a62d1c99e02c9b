"""The newest blocks, and the tests on any run of them that ends now."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .baseline import Baseline
from .kernels import chi_squares
from .probe import Evidence
from .thresholds import HORIZONS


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
    def __init__(self, baseline: Baseline) -> None:
        self._baseline = baseline
        self.blocks: deque[Block] = deque(maxlen=HORIZONS[-1])

    def keep_newest(self, count: int) -> None:
        while len(self.blocks) > count:
            self.blocks.popleft()

    def spans(self, lengths: Iterable[int]) -> Iterator[Span]:
        """For rising lengths. One beyond the blocks held gets all of them."""
        directions = self._baseline.single_tests
        size, summed = directions.shape[1], 0
        score, information = np.zeros(size), np.zeros((size, size))
        for length in lengths:
            score, information = score.copy(), information.copy()
            while summed < min(length, len(self.blocks)):
                summed += 1
                evidence = self.blocks[-summed].evidence
                score += evidence.score
                information += evidence.information
            statistics = np.empty(1 + len(directions))
            freedom = chi_squares(score, information, self._baseline.k, directions, statistics)
            yield Span(summed, score, information, statistics, freedom)

"""The window's Gram matrix, as one sum per block.

A block leaves with its sum, so nothing is subtracted and no rounding piles up. A frozen window adds the
rows that no sum covers: the newest, and those of a block that was cut or has lost its predecessor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from lpvstream._core import Samples, Scaling
from lpvstream._core.cores import meanwhile
from lpvstream._core.samples import stretches
from lpvstream._signals import Signals
from lpvstream._subspace import kernels
from lpvstream._subspace.design import Design, complete_gram
from lpvstream._subspace.predictor import predictor_with
from lpvstream._subspace.ridge import Prior, Ridge
from lpvstream._subspace.table import Table
from lpvstream._tracking.block import Block, bounds_of

_LARGEST_SHIFT, _LARGEST_GAIN = 4.0, 8.0
_FEWEST_FOR_PREDICTOR = 32  # samples


class Strips(list[np.ndarray]):
    """Only their sum travels to another process."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Strips, ([sum(self[1:], self[0])] if self else [],)


@dataclass(frozen=True, eq=False)
class FrozenWindow:
    samples: Samples  # in the user's units
    ticks: np.ndarray
    table: Table
    scaling: Scaling | None  # of the strips and the innovations
    innovations: np.ndarray  # (samples, n_y), or (samples, 0) for an ARX predictor
    strips: Strips
    covered: np.ndarray  # marks the samples whose sums those hold

    def since(self, tick: int) -> "FrozenWindow":
        kept = self.ticks >= tick
        later = replace(
            self, samples=self.samples.where(kept), ticks=self.ticks[kept], innovations=self.innovations[kept]
        )
        return later.without_sums()

    def without_sums(self) -> "FrozenWindow":
        """`design` then sums all rows itself."""
        return replace(self, strips=Strips(), covered=np.zeros(len(self.ticks), bool))

    def suits(self, scaling: Scaling) -> bool:
        """Whether the sums can be converted to `scaling` without losing many digits."""
        if self.scaling is None:
            return True
        gain, shift = self._conversion(scaling)
        return bool(
            np.all(np.abs(shift) < _LARGEST_SHIFT) and np.all(np.abs(np.log(gain)) < np.log(_LARGEST_GAIN))
        )

    def design(self, standard: Samples) -> Design | None:
        """The design on `standard`, these samples in other units, where the sums can serve it."""
        if self.scaling is None or len(standard) != len(self.samples) or not self.suits(standard.scaling):
            return None
        table, forgetting = self.table, self.samples.forgetting
        source = np.hstack([self.scaling.apply(self.samples.values), self.innovations])
        usable = standard.age >= table.plan.depth
        runs, strip = stretches(usable), sum(self.strips, _empty_strip(table))
        usable[self.covered] = False
        kernels.add_strip(table.plan, source, stretches(usable), forgetting, len(source) - 1, strip)
        gram = complete_gram(table, strip, source, runs, forgetting)

        gain, shift = self._conversion(standard.scaling)
        noise_gain = standard.signals.split(gain)[1][: self.innovations.shape[1]]
        change = table.substitution(np.append(gain, noise_gain), np.append(shift, 0 * noise_gain))
        source = np.hstack([standard.values, self.innovations * noise_gain])
        return Design(table, standard, source, change @ np.ascontiguousarray((change @ gram).T))

    def _conversion(self, new: Scaling) -> tuple[np.ndarray, np.ndarray]:
        assert self.scaling is not None
        return self.scaling.scale / new.scale, (self.scaling.centre - new.centre) / new.scale


class Sums:
    """Sums blocks in one scaling, which is that of the first block until `scaling` is set."""

    def __init__(self, signals: Signals, table: Table, forgetting: float) -> None:
        self._signals, self._table, self._forgetting = signals, table, forgetting
        grammar = table.layout.grammar
        self._n_innovations = grammar.n_outputs * grammar.open_loop
        self._coefficients: np.ndarray | None = None  # of a MAX predictor
        self.scaling: Scaling | None = None
        self._wait: Callable[[], object] | None = None  # for the newest strip, which only `freeze` reads

    def rescale(self, scaling: Scaling) -> None:
        """Every block must then be summed again."""
        self.scaling, self._coefficients = scaling, None

    def extend(self, blocks: Sequence[Block], new: Sequence[Block]) -> list[Block]:
        """`blocks`, and after them the `new` ones with their sums."""
        blocks = list(blocks)
        for block in new:
            if self.scaling is None:
                self.scaling = Scaling.of(block.rows[:, : sum(self._signals.sizes)].clip(-1e100, 1e100))
            if self._n_innovations and self._coefficients is None:
                self.refresh([self._summed(block, blocks)])
            blocks.append(self._summed(block, blocks))
        return blocks

    def refresh(self, blocks: Sequence[Block]) -> None:
        """A step of pseudo-linear regression. The first, with no innovations yet, is the FIR start."""
        if not self._n_innovations or self.scaling is None:
            return
        with np.errstate(all="ignore"):
            frozen = self.freeze(blocks)
            design = frozen.design(frozen.samples.scaled(self.scaling))
            if design and design.usable.sum() > _FEWEST_FOR_PREDICTOR and np.abs(design.gram).max() < 1e100:
                tuning = Ridge(design, self._table.layout.past, Prior()).tune()
                self._coefficients = predictor_with(design, tuning).coefficients

    def freeze(self, blocks: Sequence[Block]) -> FrozenWindow:
        self._finish()
        signals, blocks = self._signals, list(blocks)
        rows = np.concatenate([np.empty((0, signals.width)), *(block.rows for block in blocks)])
        ticks = np.concatenate([np.empty(0, np.int64), *(block.ticks for block in blocks)])
        identity = Scaling.identity(sum(signals.sizes))
        samples = Samples(signals, rows, bounds_of(ticks), identity, self._forgetting)
        innovations, strips = np.zeros((len(rows), self._n_innovations)), Strips()
        covered, end = samples.age >= self._table.plan.depth, 0
        for k, block in enumerate(blocks):
            here = slice(end, end := end + len(block))
            if block.innovations is None and self._coefficients is not None:
                blocks[k] = block = replace(block, innovations=self._source(block, blocks[:k])[2])
            if block.innovations is not None:
                innovations[here] = block.innovations
            if block.strip is None or block.summed != np.count_nonzero(covered[here]):
                covered[here] = False
            else:
                weight = self._forgetting ** (len(rows) - end)
                strips.append(block.strip if weight == 1 else weight * block.strip)
        return FrozenWindow(samples, ticks, self._table, self.scaling, innovations, strips, covered)

    def _summed(self, block: Block, earlier: Sequence[Block]) -> Block:
        (source, runs, innovations), strip = self._source(block, earlier), _empty_strip(self._table)
        self._finish()
        plan, newest = self._table.plan, len(source) - 1
        self._wait = meanwhile(
            partial(kernels.add_strip, plan, source, runs, self._forgetting, newest, strip)
        )
        return replace(
            block, innovations=innovations, strip=strip, summed=int((runs[:, 1] - runs[:, 0]).sum())
        )

    def _finish(self) -> None:
        if self._wait:
            self._wait()
            self._wait = None

    def _source(self, block: Block, earlier: Sequence[Block]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The source for a block and its past, the runs of its own usable rows, and their innovations."""
        assert self.scaling is not None
        depth, columns, (nu, ny, _) = self._table.plan.depth, len(self.scaling.scale), self._signals.sizes
        before = [other for other in earlier[-3:] if other.ticks[-1] >= block.ticks[0] - depth]
        ticks = np.concatenate([*(other.ticks[-depth:] for other in before), block.ticks])
        rows = np.concatenate([*(other.rows[-depth:] for other in before), block.rows])
        lead, source = len(rows) - len(block), self.scaling.apply(rows[:, :columns])
        if self._n_innovations:
            source = np.hstack([source, np.zeros((len(rows), self._n_innovations))])
        first = max(lead, depth)
        runs = first + stretches(ticks[first:] - ticks[first - depth : -depth] == depth)
        if self._coefficients is not None:
            if past := [other.innovations[-depth:] for other in before if other.innovations is not None]:
                known = np.concatenate(past)
                source[lead - len(known) : lead, columns:] = known
            # An innovation cannot be much larger than the output: an unstable filter stays bounded.
            limit = 2 * np.abs(source[:, nu : nu + ny]).max(axis=0) + 1
            kernels.estimate_innovations(self._table.plan, source, runs, self._coefficients, nu, limit)
        return source, runs, source[lead:, columns:].copy()


def _empty_strip(table: Table) -> np.ndarray:
    return np.zeros((len(table.plan.anchors), len(table)))

"""The samples that are the best evidence of the plant, in memory that does not grow.

Rows collect in an open block. When that is full, stops are cut out, and it is admitted if it can teach.
If not, it waits, in case it turns out to lead up to one that can. Work is done at fixed counts of rows, so
the result does not depend on how the stream was cut.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpvstream._core import Samples, Scaling
from lpvstream._labels import Why, cleaned
from lpvstream._labels.stops import may_have_fallen
from lpvstream._options import LONGEST_DELAY, Options
from lpvstream._signals import Signals
from lpvstream._subspace.table import Table
from lpvstream._tracking import admission, retention
from lpvstream._tracking.block import Activity, Block, bounds_of, since
from lpvstream._tracking.sums import FrozenWindow, Sums

BLOCKS = 16
CHUNK = 256  # a block is a multiple of it
_REFRESH_EVERY = 2048  # rows, for the coefficients of a MAX predictor
_STOP_MEMORY = 4096  # ticks for which the samples of a stop are kept
_WORKING = 3  # blocks with excitation, from which the plant can be told from a stop
_HALF_LIFE = 2  # windows of excited rows, after which a block's strength counts half


class Contents(NamedTuple):
    """The window as of its last full block."""

    held: tuple[Block, ...] = ()
    waiting: tuple[Block, ...] = ()  # newer than all that are held
    activity: Activity = Activity.EXCITED  # during the last block
    taught: int = 0  # rows with excitation that were ever admitted
    end: int = 0  # the tick after the last block
    replaced: int = 0  # the blocks before this tick are known to be the next to go
    # A start-up can be told only beside its stop, and a stop only beside samples of the working plant.
    context: tuple[Block, ...] = ()


class Window:
    def __init__(self, signals: Signals, options: Options, table: Table, capacity: int) -> None:
        self._signals, self._options, self.capacity = signals, options, capacity
        self.block_size = size = CHUNK * -(-capacity // (BLOCKS * CHUNK))
        self._margin = 1 if capacity < 8 * size else -(-LONGEST_DELAY // size)  # blocks
        self._sums = Sums(signals, table, options.forgetting or 1.0)
        self.contents = Contents()
        self._rows, self._ticks = np.zeros((size, signals.width)), np.zeros(size, np.int64)
        self._switched_off, self._n_open = np.zeros(size, bool), 0
        self.tick = 0  # of the next row
        self._in_gap = False
        self.oldest = 0  # no earlier tick may be in the window
        self.dead_time = 0  # of the plant, which each segment loses at its start

    def __len__(self) -> int:
        """The open block counts if the one before it was admitted."""
        if (size := sum(len(block.ticks) for block in self.contents.held)) >= self.capacity:
            return self.capacity
        if self.contents.activity in (Activity.EXCITED, Activity.ANSWERING):
            size += int(((self._ticks >= self.oldest) & ~self._switched_off)[: self._n_open].sum())
        return min(size, self.capacity)

    def extend(self, rows: np.ndarray, running: np.ndarray | None = None) -> int:
        """Take rows, gaps included, and return how many were usable. running: False during known stops."""
        rows, ticks, running = self.number(rows, running)
        self.take(rows, ticks, running)
        return len(rows)

    def number(
        self, rows: np.ndarray, running: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The usable rows, their ticks, and whether the plant may be running at each."""
        finite, first = np.isfinite(rows), self.tick
        running = np.ones(len(rows), bool) if running is None else running
        if np.count_nonzero(finite) == finite.size:
            self.tick += len(rows)
            self._in_gap = self._in_gap and not len(rows)
            return rows, np.arange(first, self.tick), running
        usable = finite.all(axis=1)
        ticks = first - 1 + np.cumsum(usable | np.append(not self._in_gap, usable[:-1]))
        self.tick, self._in_gap = int(ticks[-1]) + 1, not usable[-1]
        return rows[usable], ticks[usable], running[usable]

    def take(self, rows: np.ndarray, ticks: np.ndarray, running: np.ndarray) -> None:
        """Usable rows that have their ticks."""
        taken = 0
        while count := min(self.block_size - self._n_open, len(rows) - taken):
            new, here = slice(taken, taken + count), slice(self._n_open, self._n_open + count)
            self._rows[here], self._ticks[here] = rows[new], ticks[new]
            self._switched_off[here] = ~running[new]
            taken, self._n_open = new.stop, here.stop
            if self._n_open == self.block_size:
                self._close()

    def let_go(self, tick: int) -> None:
        """Of all that came before this tick."""
        self.oldest, old = max(self.oldest, tick), self.contents
        held, waiting = tuple(since(old.held, tick)), tuple(since(old.waiting, tick))
        working = [block for block in (*old.context, *old.held) if block.teaches and block.ticks[-1] < tick]
        stops = [block for block in old.context if not block.teaches]
        self.contents = old._replace(held=held, waiting=waiting, context=(*working[-_WORKING:], *stops))

    def rescale(self, scaling: Scaling) -> None:
        """Sum the same rows anew in other units."""
        self._sums.rescale(scaling)
        self.load(self.contents)

    def load(self, contents: Contents) -> None:
        self.contents = self._within_capacity(contents, self._sums.extend([], contents.held))

    def preview(self) -> Contents:
        """The contents if the open block ended here."""
        return self._admitted(final=False) if self._n_open else self.contents

    def freeze(self, contents: Contents) -> FrozenWindow:
        """With nothing held, the waiting blocks stand in, so that they can be diagnosed."""
        return self._sums.freeze(contents.held or since(contents.waiting, self.oldest))

    def _close(self) -> None:
        before = self.contents.taught
        self.contents, self._n_open = self._admitted(final=True), 0
        if self.contents.taught // _REFRESH_EVERY > before // _REFRESH_EVERY or 0 < before < _REFRESH_EVERY:
            self._sums.refresh(self.contents.held)

    def _admitted(self, final: bool) -> Contents:
        signals, (contents, rows, ticks) = self._signals, self._without_stops(final)
        held, waiting = contents.held, contents.waiting
        if not len(rows):
            return contents._replace(activity=Activity.STOPPED)
        nu, ny, _ = signals.sizes
        usual = retention.usual_variance(held, self._half_life, nu or ny)
        block = self._judged(rows, ticks, held, (*held[-3:], *waiting))
        if (
            not block.teaches
            and not waiting
            and admission.may_be_answering(block, held, self._margin, signals)
        ):
            block = replace(block, activity=Activity.ANSWERING)
        contents = contents._replace(
            activity=block.activity, taught=contents.taught + len(block) * block.teaches
        )
        if block.activity in (Activity.REGULATED, Activity.IDLE) and self._options.clean is not False:
            return contents._replace(waiting=(*waiting, block)[-self._margin :])
        near = [
            other
            for other in since(waiting, self.oldest)
            if other.ticks[-1] + self._margin * self.block_size > ticks[0]
        ]
        new = [replace(other, taught=contents.taught) for other in (*near, block)]
        blocks = self._sums.extend(held, new) if final else [*held, *new]
        is_weak = (block.strength.diagonal() < retention.WEAK * usual).all()
        return self._within_capacity(
            contents._replace(waiting=(), replaced=0 if is_weak else contents.replaced), blocks
        )

    def _without_stops(self, final: bool) -> tuple[Contents, np.ndarray, np.ndarray]:
        """The contents, and the open block's rows and ticks. Hindsight may reveal a stop in older blocks."""
        n, end = self._n_open, int(self._ticks[self._n_open - 1]) + 1
        rows, ticks, off = self._rows[:n].copy(), self._ticks[:n].copy(), self._switched_off[:n]
        contents, new = self.contents._replace(end=end), Block.of_stop(rows, ticks, self._signals)
        if context := contents.context:
            has_own = sum(block.teaches for block in contents.held) >= _WORKING
            working = [block for block in context if block.teaches and not has_own]
            context = (
                *working,
                *since([block for block in context if not block.teaches], end - _STOP_MEMORY),
            )
        if self._options.clean is not False and (off.any() or context or self._may_hold_a_stop(new, final)):
            blocks = (*contents.held, *contents.waiting, new)
            stopped = self._stopped_ticks((*blocks, *context), ticks[off], final)
            held, waiting = (self._cut(part, stopped) for part in (contents.held, contents.waiting))
            gone = (block.where(np.isin(block.ticks, stopped)) for block in blocks)
            context += tuple(
                Block.of_stop(part.rows, part.ticks, self._signals) for part in gone if len(part)
            )
            contents, off = (
                contents._replace(held=tuple(held), waiting=tuple(waiting)),
                np.isin(ticks, stopped),
            )
        contents = contents._replace(context=context)
        kept = ~off & (ticks >= self.oldest)
        return (contents, rows, ticks) if kept.all() else (contents, rows[kept], ticks[kept])

    def _cut(self, blocks: Sequence[Block], ticks: np.ndarray) -> list[Block]:
        """Without these ticks. The rest of a block is judged again: the stop may have been its only move."""
        kept: list[Block] = []
        for block in blocks:
            part = block.where(~np.isin(block.ticks, ticks))
            if part is not block and len(part) and block.teaches:
                part = replace(self._judged(part.rows, part.ticks, kept, kept[-3:]), taught=block.taught)
            kept += [part] * bool(len(part))
        return kept

    def _judged(
        self, rows: np.ndarray, ticks: np.ndarray, held: Sequence[Block], earlier: Sequence[Block]
    ) -> Block:
        nu, ny, _ = self._signals.sizes
        usual = retention.usual_variance(held, self._half_life, nu or ny)
        return admission.classified_block(
            rows, ticks, earlier, usual, self._signals, self._options.feedthrough
        )

    def _stopped_ticks(self, blocks: Sequence[Block], declared: np.ndarray, final: bool) -> np.ndarray:
        ticks, order = np.unique(np.concatenate([block.ticks for block in blocks]), return_index=True)
        rows, units = np.concatenate([block.rows for block in blocks])[order], sum(self._signals.sizes)
        samples = Samples(self._signals, rows, bounds_of(ticks), Scaling.identity(units), origin=ticks)
        labels = cleaned(samples, np.isin(ticks, declared), going_on=not final).labels
        return np.concatenate([declared, *(label.positions for label in labels if label.why is Why.STOPPED)])

    def _may_hold_a_stop(self, new: Block, final: bool) -> bool:
        """A quick look that spares most plants the labelling of the whole window at each block."""
        (nu, ny, _), contents = self._signals.sizes, self.contents
        ends = np.array([block.extremes for block in (*contents.held, *contents.waiting, new)])[
            ..., : nu + ny
        ]
        lowest, highest = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
        stands_still = np.count_nonzero(new.rows[1:, nu] == new.rows[:-1, nu]) >= 4
        # A run-down takes an input further than the whole range of the blocks before.
        widens = (
            not final and len(ends) > 1 and (highest - lowest > 2 * np.ptp(ends[:-1], axis=(0, 1)))[:nu].any()
        )
        return bool(stands_still or widens or may_have_fallen(lowest, highest).any())

    def _within_capacity(self, contents: Contents, blocks: list[Block]) -> Contents:
        # Fewer regions keep longer segments, as dead time needs.
        regions = min(retention.REGIONS, max(2, self.capacity // (5 * self.dead_time + 1)))
        replaced = contents.replaced
        while (excess := sum(map(len, blocks)) - self.capacity) > 0:
            k = 0  # with forgetting, the user has chosen by age
            if not self._options.forgetting and blocks[0].ticks[0] >= replaced:
                k, oldest = retention.least_needed(
                    blocks, self._signals, self._half_life, self._margin, regions
                )
                replaced = int(blocks[oldest].ticks[0])
            block = blocks[k]
            if excess >= len(block):
                del blocks[k]
            elif (
                0 < k < len(blocks) - 1 and block.follows(blocks[k - 1]) and not blocks[k + 1].follows(block)
            ):
                blocks[k] = block.where(slice(-excess))  # so that its segment stays in one piece
            else:
                blocks[k] = block.where(slice(excess, None))
        return contents._replace(held=tuple(blocks), replaced=replaced)

    @property
    def _half_life(self) -> float:
        return _HALF_LIFE * self.capacity

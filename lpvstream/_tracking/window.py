"""The samples that are the best evidence of the plant, in memory that does not grow.

Rows collect in an open block. When that is full, stops are cut out, and it is admitted if it can teach.
If not, it waits, in case it turns out to lead up to one that can. Work is done at fixed counts of rows, so
the result does not depend on how the stream was cut.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpvstream._core import Scaling
from lpvstream._options import LONGEST_DELAY, Options
from lpvstream._select.correlation import channels_of
from lpvstream._select.stops import StartUp, find_stops, running_down, worked_inputs
from lpvstream._signals import Signals
from lpvstream._subspace.table import Table
from lpvstream._tracking import admission, retention
from lpvstream._tracking.block import Activity, Block, cut, since
from lpvstream._tracking.sums import FrozenWindow, Sums

BLOCKS = 16
CHUNK = 256  # a block is a multiple of it
_REFRESH_EVERY = 2048  # rows, for the coefficients of a MAX predictor
_HALF_LIFE = 2  # windows of excited rows, after which a block's strength counts half


class Contents(NamedTuple):
    """The window as of its last full block."""

    held: tuple[Block, ...] = ()
    waiting: tuple[Block, ...] = ()  # newer than all that are held
    activity: Activity = Activity.EXCITED  # during the last block
    start_up: StartUp | None = None
    taught: int = 0  # rows with excitation that were ever admitted
    end: int = 0  # the tick after the last block
    replaced: int = 0  # the blocks before this tick are known to be the next to go
    worked: tuple[int, ...] = ()  # the inputs that were seen at work, and so mean a stop by falling to zero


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
        self._one_sided = False  # whether an input or output has ever kept its sign for a block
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
        held, waiting = since(old.held, tick), since(old.waiting, tick)
        if sum(map(len, held + waiting)) < CHUNK:
            # A stop is only known as one beside samples of the running plant, so some wait on for that.
            held, waiting = [], sorted((*old.held[-2:], *old.waiting), key=len)[-1:]
        self.contents = old._replace(held=tuple(held), waiting=tuple(waiting))

    def rescale(self, scaling: Scaling) -> None:
        """Sum the same rows anew in other units."""
        self._sums.rescale(scaling)
        self.load(self.contents)

    def load(self, contents: Contents) -> None:
        self._one_sided |= any(
            self._keeps_a_sign(block.rows) for block in (*contents.held, *contents.waiting)
        )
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
        if self._one_sided and len(contents.worked) < nu:
            contents = contents._replace(
                worked=worked_inputs(channels_of(rows, nu + ny), nu, contents.worked)
            )
        usual = retention.usual_variance(held, self._half_life, nu or ny)
        block = admission.judge(
            rows, ticks, (*held[-3:], *waiting), usual, signals, self._options.feedthrough
        )
        if (
            not block.teaches
            and not waiting
            and admission.may_be_answering(block, held, self._margin, signals)
        ):
            block = replace(block, activity=Activity.ANSWERING)
        contents = contents._replace(
            activity=block.activity, taught=contents.taught + len(block) * block.teaches
        )
        if block.activity in (Activity.REGULATED, Activity.IDLE):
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
        contents, (nu, ny, _) = self.contents, self._signals.sizes
        blocks, n = (*contents.held, *contents.waiting), self._n_open
        contents = contents._replace(end=int(self._ticks[n - 1]) + 1)
        if not self._may_hold_a_stop(final):
            first = np.searchsorted(self._ticks[:n], self.oldest)
            return contents, self._rows[first:n].copy(), self._ticks[first:n].copy()
        rows = np.concatenate([*(block.rows for block in blocks), self._rows[:n]])
        ticks = np.concatenate([*(block.ticks for block in blocks), self._ticks[:n]])
        channels, switched_off = channels_of(rows, nu + ny), np.zeros(len(rows), bool)
        switched_off[-n:] = self._switched_off[:n]
        stopped, start_up = find_stops(channels, nu, ticks, switched_off, contents.start_up, contents.worked)
        if not final:
            stopped[len(rows) - running_down(channels[list(contents.worked)]) :] = True
        contents, kept = contents._replace(start_up=start_up), ~stopped
        if stopped[:-n].any():
            held = cut(contents.held, kept[:-n])
            waiting = cut(contents.waiting, kept[sum(map(len, contents.held)) : -n])
            contents = contents._replace(held=tuple(held), waiting=tuple(waiting))
        kept = kept[-n:] & (ticks[-n:] >= self.oldest)
        return contents, rows[-n:][kept], ticks[-n:][kept]

    def _may_hold_a_stop(self, final: bool) -> bool:
        """Signals that move about zero show a stop only by standing still."""
        rows = self._rows[: self._n_open]
        output, one_sided = rows[:, self._signals.sizes[0]], self._one_sided or self._keeps_a_sign(rows)
        self._one_sided |= one_sided and final
        return bool(
            one_sided
            or self.contents.start_up
            or self._switched_off[: self._n_open].any()
            or (output[1:] == output[:-1]).any()
        )

    def _keeps_a_sign(self, rows: np.ndarray) -> bool:
        signs = np.sign(rows[:: 1 + len(rows) // 32, : sum(self._signals.sizes[:2])])
        return bool(abs(signs.sum(axis=0)).max() == len(signs))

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

"""What a new block can teach."""

from collections.abc import Sequence

import numpy as np

from lpvstream._analysis.correlation import are_related, channels_of
from lpvstream._labels.regulation import STRETCH, can_judge_jointly, regulated_inputs
from lpvstream._signals import Signals
from lpvstream._tracking.block import Activity, Block, bounds_of

_IDLE = 0.01  # of an input's usual variance
_OVERLAP = 64  # rows of the block before, so that no step hides between two blocks
_LONGEST_ANSWER = 8  # blocks, about half a window
_SETTLING = 2.0  # standard deviations by which an output's mean moves from block to block


def classified_block(
    rows: np.ndarray, ticks: np.ndarray, earlier: Sequence[Block], usual: np.ndarray,
    signals: Signals, feedthrough: bool | None,
) -> Block:  # fmt: skip
    """The block of these rows. usual: the inputs' variances in the window.

    A plant with no input is excited by noise alone, so its outputs stand in for the inputs.
    """
    nu, ny, _ = signals.sizes
    reach = max(_OVERLAP, STRETCH - len(rows))  # a small block borrows from those before it
    values, times, since = rows, ticks, ticks.item(0) - reach
    for block in reversed(earlier):
        if block.ticks.item(-1) < since or (wanted := len(rows) + reach - len(values)) <= 0:
            break
        values = np.concatenate([block.rows[-wanted:], values])
        times = np.concatenate([block.ticks[-wanted:], times])
    channels, bounds = channels_of(values, nu + ny), bounds_of(times)
    if earlier and not can_judge_jointly(2, bounds):
        regulated = earlier[-1].regulated  # a scrap is taken to go on as before
    else:
        regulated = regulated_inputs(channels, nu, bounds, feedthrough)

    moves = channels[: nu or ny, -len(rows) - _OVERLAP :]
    moves = moves - moves[:, :1]
    moves[:nu][regulated] = 0
    mean = moves.sum(axis=1) / moves.shape[1]
    strength = moves @ moves.T / moves.shape[1] - mean * mean[:, None]
    # Small moves count if the plant is seen to answer them, so no level of the past is a bar for good.
    moving = strength.diagonal() > 0
    if (strength.diagonal() > _IDLE * usual).any() or (
        nu and moving.any() and are_related(channels[:nu][moving], channels[nu:])
    ):
        return Block(rows, ticks, Activity.EXCITED, strength, regulated)
    return Block(
        rows, ticks, Activity.REGULATED if regulated.any() else Activity.IDLE, 0 * strength, regulated
    )


def may_be_answering(block: Block, held: Sequence[Block], margin: int, signals: Signals) -> bool:
    """Whether a block without excitation is within `margin` blocks of some, or still settling after it."""
    if not held or block.ticks[0] - held[-1].ticks[-1] > _OVERLAP:
        return False
    if any(other.teaches for other in held[-margin:]):
        return True
    if not any(other.teaches for other in held[-_LONGEST_ANSWER:]):
        return False
    now, before = (signals.split(other.rows)[1].clip(-1e100, 1e100) for other in (block, held[-1]))
    shift = np.abs(now.mean(axis=0) - before.mean(axis=0))
    return bool(np.any(shift > _SETTLING * now.std(axis=0) + 1e-9 * np.abs(before).max(axis=0)))

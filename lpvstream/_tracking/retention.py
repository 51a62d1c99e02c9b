"""Which block leaves a full window: one that teaches little, or else the oldest that newer ones replace.

A block's information is its rows times its strength. Its *share* is the part that it holds of the
information in itself and all newer blocks, in the direction of the inputs or the region of the scheduling
where that part is largest. On a plant that is always excited the oldest block's share is about 1/16, so the
window simply slides. The only block from some region has a share of 1, and stays.
"""

from collections.abc import Sequence

import numpy as np

from lpvstream._core.problem import whitener_of
from lpvstream._signals import Signals
from lpvstream._tracking.block import Activity, Block

REGIONS = 10  # per scheduling expression, at most
_REPLACED = 0.3  # a share
WEAK = 0.1  # of the usual variance


def usual_variance(blocks: Sequence[Block], half_life: float, size: int) -> np.ndarray:
    """Per input, that of the third strongest block, so that neither a spike nor a long calm sets it."""
    factors = [(block.strength.item, _ageing(block, blocks[-1], half_life)) for block in blocks]
    ranked = (sorted(filter(None, [entry(i, i) * factor for entry, factor in factors])) for i in range(size))
    return np.array([variances[-3:][0] if variances else 0.0 for variances in ranked])


def least_needed(
    blocks: Sequence[Block], signals: Signals, half_life: float, margin: int, regions: int
) -> tuple[int, int]:
    """The position of the block to retire, and how many of the oldest can go without asking again.

    margin: how many blocks lead up to one with excitation.
    """
    strengths = np.array([block.strength * _ageing(block, blocks[-1], half_life) for block in blocks])
    usual = usual_variance(blocks, half_life, strengths.shape[1])
    units = np.maximum(strengths.diagonal(axis1=1, axis2=2), np.where(usual > 0, usual, 1)) ** -0.5
    strengths *= units[:, :, None] * units[:, None]  # so at most 1 on the diagonal
    variances = strengths.diagonal(axis1=1, axis2=2)
    sizes = np.array([len(block) for block in blocks], float)
    information = strengths * sizes[:, None, None]

    in_region = _occupancy(*sketches(blocks, signals), regions)
    regional = in_region * (variances.mean(axis=1) * sizes)[:, None, None]
    regional_share = (
        (in_region * regional / (_with_newer(regional) + 1e-9)).sum(axis=2).max(axis=1, initial=0)
    )
    whitener = whitener_of(_with_newer(information) + 1e-3 * np.eye(len(usual)))
    directional_share = np.linalg.eigvalsh(whitener @ information @ whitener.transpose(0, 2, 1))[:, -1]
    share = np.maximum(regional_share, directional_share)

    # A weak block stays only for a region that the strong ones have not seen.
    alone = (in_region * regional / (regional.sum(axis=0) + 1e-9)).sum(axis=2).max(axis=1, initial=0)
    weak = (variances.max(axis=1) < WEAK) & (alone < _REPLACED)
    free = ~_supports(blocks, ~weak, margin)
    free[-1] = len(blocks) == 1
    replaced = (share < _REPLACED) & free
    for choice in (weak & free, replaced):
        if choice.any():
            return int(choice.argmax()), 0 if weak.any() else int(replaced.argmin())
    return int(np.where(free, share, np.inf).argmin()), 0


def sketches(blocks: Sequence[Block], signals: Signals) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A few values of each block's scheduling, (blocks, values, n_p), and their range, less rare extremes."""
    p = signals.split(np.array([block.sketch for block in blocks]))[2]
    ordered = np.sort(p.reshape(p.shape[0] * p.shape[1], -1), axis=0)
    rare = len(ordered) // 100
    low, high = np.minimum(np.maximum(ordered.take((rare, -1 - rare), axis=0), -1e100), 1e100)
    return np.minimum(np.maximum(p, low), high), low, high


def _occupancy(p: np.ndarray, low: np.ndarray, high: np.ndarray, regions: int) -> np.ndarray:
    """The part of each block's time in each region: (blocks, n_p, regions + 1).

    The regions' width is a power of two, so their borders stay where they are while the range grows.
    """
    width = 2 ** np.ceil(np.log2(np.where(high > low, high - low, 1) / regions))
    return ((p // width - low // width)[..., None] == np.arange(regions + 1)).mean(axis=1)


def _ageing(block: Block, newest: Block, half_life: float) -> float:
    """Only excitation makes a block older, so a quiet month does not."""
    return 0.5 ** min((newest.taught - block.taught) / half_life, 40)


def _with_newer(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[::-1], axis=0)[::-1]


def _supports(blocks: Sequence[Block], strong: np.ndarray, margin: int) -> np.ndarray:
    """Marks the other blocks that hold the lead-in to a strong one, or the answer to it."""
    marked = np.zeros(len(blocks), bool)
    for k in np.flatnonzero(strong).tolist() if not strong.all() else ():
        for j in range(k - 1, max(k - margin, 0) - 1, -1):
            if not blocks[j + 1].follows(blocks[j]):
                break
            marked[j] = True
        for j in range(k + 1, len(blocks)):
            answers = j <= k + margin or blocks[j].activity is Activity.ANSWERING
            if not (answers and blocks[j].follows(blocks[j - 1])):
                break
            marked[j] = True
    return marked & ~strong

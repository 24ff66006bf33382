"""Which volume each piece goes to, so that losing a file or a folder costs all volumes alike."""

import heapq

import numpy as np

from fecstream_codecs.base.buffers import Mask, Numbers, ceil_div

PIECE_SIZE = 1024**2
# So a piece is about one row of the grid, and costs each codeword at most one symbol. Then files
# that are deleted at random load all words evenly, and a volume still fits in memory.
_PIECES_IN_VOLUME = 256
# A volume may grow by a quarter before it is split.
_MOST_PIECES_IN_VOLUME = 320
# Of its parity, what a file may take up and still be sure to fit in every volume.
SAFE_SHARE = 0.72
# Of its parity, what the gaps of deleted files may take up before a volume is coded again.
GAP_SHARE = 0.1


def deal(sizes: Numbers, weights: list[int], piece_size: int) -> list[Numbers]:
    """Share pieces out by these weights, in order, and in runs of about `piece_size` bytes."""
    runs = (np.cumsum(sizes) - sizes) // piece_size
    loads, takers = sorted((piece_size / weight, hand) for hand, weight in enumerate(weights)), []
    for size in np.bincount(runs, sizes).tolist():
        load, hand = loads[0]
        heapq.heapreplace(loads, (load + size / weights[hand], hand))
        takers.append(hand)
    hands = np.array(takers, np.int64)[runs]
    edges = np.cumsum(np.bincount(hands, minlength=len(weights)))[:-1]
    return np.split(np.argsort(hands, kind="stable"), edges)


def split(sizes: Numbers, piece_size: int) -> list[Numbers]:
    """The pieces of one volume, or of several if they have outgrown it."""
    count = max(1, ceil_div(int(sizes.sum()), _MOST_PIECES_IN_VOLUME * piece_size))
    return [hand for hand in deal(sizes, [1] * count, piece_size) if len(hand)]


def choose_volumes(
    kept: Numbers, changed: Mask, additions: Numbers, overhead: float, piece_size: int
) -> list[tuple[int | None, int]]:
    """The volumes that an update codes, each with its weight in the deal. None is a new one.

    `kept` is what stays in each volume, and `additions` are the new bytes of each file. Alone in a
    volume a file could not be rebuilt, so additions that are few join the smallest volumes.
    """
    chosen, added, total = np.flatnonzero(changed).tolist(), int(additions.sum()), int(kept.sum())
    full, share = _PIECES_IN_VOLUME * piece_size, overhead * SAFE_SHARE
    largest = additions[additions <= share * (added + total)].max(initial=0)
    needed = max(largest / share, full // 4)
    if not (added and total) or added >= needed or added > max(full, total):
        new = [None] * (ceil_div(added, full) - len(chosen))
        return [(volume, 1) for volume in (*chosen, *new)]
    company = kept[changed].sum()
    for volume in np.argsort(kept, kind="stable").tolist():
        if company < max(needed - added, added) and not changed[volume]:
            chosen.append(volume)
            company += kept[volume]
    return [(volume, int(kept[volume]) + 1) for volume in sorted(chosen)]


def deal_afresh(sizes: Numbers, piece_size: int) -> list[Numbers]:
    """The pieces of as many new volumes as these fill."""
    return deal(sizes, [1] * ceil_div(int(sizes.sum()), _PIECES_IN_VOLUME * piece_size), piece_size)

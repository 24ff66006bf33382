"""From what a user says of a link to the parity that each block needs.

A block must keep its promise on two links. One drops packets in runs of `burst`, which start at
random and take the share `loss` of all packets. The other drops that share one by one, and also a
run of `burst` in every block. With a `burst` of 1 there is only the first.
"""

import bisect
import functools
import math
from dataclasses import dataclass

from fecstream_codecs.base.buffers import ceil_div
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.formats.packets import layout
from fecstream_codecs.formats.packets.block import BlockShape
from fecstream_codecs.formats.stripe import MAX_ROWS

MESSAGES_LOST = 1e-5
"""The share of messages that a live stream may lose."""
FILES_LOST = 1e-6
"""The chance that a file loses anything."""
_ENDS_LOST = 1e-9
_DEPTHS_TRIED = 3


@dataclass(frozen=True)
class LossTarget:
    chance: float
    """That a packet is lost or, if `any_loss`, its share of the chance that a codeword fails."""
    any_loss: bool = False


def _at_least(hits: int, trials: int, p: float) -> float:
    """The upper tail of the binomial distribution. Below the mean it is simply taken as 1."""
    if hits <= 0 or hits < trials * p:
        return 1.0
    if hits > trials or not p:
        return 0.0
    ways = math.lgamma(trials + 1) - math.lgamma(hits + 1) - math.lgamma(trials - hits + 1)
    total = term = math.exp(ways + hits * math.log(p) + (trials - hits) * math.log1p(-p))
    while hits < trials and term > 1e-6 * total:
        term *= (trials - hits) / (hits + 1) * p / (1 - p)
        total, hits = total + term, hits + 1
    return total


@dataclass(frozen=True)
class Link:
    loss: float
    burst: int
    mtu: int
    least_depth: int = 1

    def packet_loss(self, shape: BlockShape) -> float:
        """An upper bound on the chance that a data packet is dropped and cannot be rebuilt."""
        p, burst = self.loss, self.burst
        bite = ceil_div(burst, shape.depth)  # What one run takes from a codeword.
        if bite > shape.r:
            return 1.0
        others = shape.k + shape.r - 1
        if burst == 1:
            return p * _at_least(shape.r, others, p)
        scattered = min(1, p + bite / shape.k) * _at_least(shape.r - bite, others, p)
        runs = shape.r // bite  # So many more, besides its own, are fatal.
        starts = shape.data + shape.parity - 1 - (runs - 1) * (burst - 1)
        return max(scattered, p * _at_least(runs, starts, p / (burst * (1 - p) + p)))

    def meets(self, shape: BlockShape, target: LossTarget) -> bool:
        chance = self.packet_loss(shape)
        if target.any_loss:  # A codeword that fails has lost more than r of its k + r packets.
            chance *= (shape.k + shape.r) / (shape.r + 1) / shape.k
        return chance <= target.chance

    @property
    def deepest(self) -> int:
        return min(layout.MAX_DEPTH, layout.MAX_BLOCK_BYTES // (MAX_ROWS * self.mtu))

    @property
    def end_copies(self) -> int:
        """How often to send the end of a stream, so that a copy arrives."""
        runs = math.ceil(math.log(_ENDS_LOST, self.loss)) if self.loss else 0
        return min(max(self.burst, self.least_depth) * max(3, runs), 2**16)


@functools.lru_cache(maxsize=64)
def largest_block(link: Link, target: LossTarget) -> BlockShape:
    """The full block with the least overhead. Greater depth is of use only against runs."""
    best = None
    least = min(link.least_depth, link.deepest)
    for depth in range(least, min(link.deepest, max(least, 2 * link.burst - 1)) + 1):
        shapes = [BlockShape((MAX_ROWS - r) * depth, depth, r) for r in range(1, MAX_ROWS)]
        at = bisect.bisect_left(shapes, True, key=lambda shape: link.meets(shape, target))
        if at < len(shapes) and (best is None or shapes[at].r < best.r):
            best = shapes[at]
    if best is None:
        raise PipelineError(
            f"no code can carry data over a link that drops {100 * link.loss:g}% of packets in "
            f"runs of up to {link.burst:,}; state a lower loss or a shorter burst"
        )
    return best


@functools.lru_cache(maxsize=4096)
def shape_for(link: Link, target: LossTarget, count: int, full: BlockShape) -> BlockShape:
    """The least parity for a block of `count` data packets. A `full` block meets the target."""
    found = []
    for depth in range(min(link.least_depth, full.depth), full.depth + 1):
        most = MAX_ROWS - ceil_div(count, depth)
        if most < 1 or not link.meets(BlockShape(count, depth, most), target):
            continue
        # Between multiples of what a run takes, more parity makes the block longer and no safer.
        step = ceil_div(link.burst, depth)
        tried = [*range(step, most, step), most]
        r = tried[
            bisect.bisect_left(
                tried, True, key=lambda r: link.meets(BlockShape(count, depth, r), target)
            )
        ]
        while r > 1 and link.meets(BlockShape(count, depth, r - 1), target):
            r -= 1
        found.append(BlockShape(count, depth, r))
        if len(found) == _DEPTHS_TRIED:
            break
    return min(found, key=lambda shape: shape.parity, default=full._replace(data=count))

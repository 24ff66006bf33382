"""What a whole pipeline is sure to do, found by following it from stage to stage."""

import math
from collections.abc import Sequence

import numpy as np

from fecstream_codecs.analysis.theory.block_code import BlockCode, code_of, depth_of
from fecstream_codecs.base.buffers import ceil_div
from fecstream_codecs.codes.disc.circ import Circ
from fecstream_codecs.framing.crc import Crc
from fecstream_codecs.framing.forney import Forney
from fecstream_codecs.framing.interleave import Interleave
from fecstream_codecs.framing.scramble import Scramble
from fecstream_codecs.stages.memory import MemoryStage
from fecstream_codecs.stages.stage import FixedBlockStage, Stage

# The delay lines put each of the 5 symbols of a C2 word in another C1 word of 5.
_CIRC_DISTANCE, _CIRC_BURST = 5 * 5, 3633


def lone_code(stages: Sequence[Stage]) -> tuple[BlockCode, int] | None:
    """The block code and its depth, if all that follows is scrambling and block interleaving."""
    if not stages or (code := code_of(stages[0])) is None:
        return None
    if not all(isinstance(stage, Interleave | Scramble) for stage in stages[1:]):
        return None
    depths = (stage.depth for stage in stages if isinstance(stage, Interleave))
    return BlockCode(code, stages[0].takes_soft), depth_of(stages[0]) * math.prod(depths)


def distance_bound(stages: Sequence[Stage]) -> int:
    """Outputs differ in at least so many bits.

    It is the product of the distances only if no inner word holds two symbols of an outer one.
    """
    differing, bits, spacing = 1, 1, 1  # Symbols, their size, and how far apart they lie.
    for before, stage in zip((None, *stages), stages, strict=False):
        if not isinstance(stage, Crc) and (code := code_of(stage)):
            message, depth = code.k * code.bits, depth_of(stage)
            touched = ceil_div(message * depth + bits - math.gcd(message, bits), bits)
            words = ceil_div(differing, ceil_div(touched, spacing))
            differing, bits, spacing = words * code.distance, code.bits, depth
        elif isinstance(stage, Interleave):
            spacing = spacing * stage.depth if _is_code(before) else 1
        elif isinstance(stage, Crc):
            differing, spacing = max(differing, 1 + (stage.model.poly & 1 and bits == 1)), 1
        elif isinstance(stage, Forney):
            spacing = 1
        elif isinstance(stage, FixedBlockStage):
            differing, bits, spacing = stage.distance, 8, 1
        elif not isinstance(stage, Scramble):
            own = _CIRC_DISTANCE if isinstance(stage, Circ) else getattr(stage, "free_distance", 1)
            differing, bits, spacing = own, 1, 1
    return differing


def longest_burst(stages: Sequence[Stage]) -> int:
    """Raw mode corrects any one burst of up to so many bits, wherever it starts."""
    burst = symbols = 0  # `symbols` is the run that the latest code corrects by itself.
    for before, stage in zip((None, *stages), stages, strict=False):
        if isinstance(stage, Scramble):
            continue
        code = None if isinstance(stage, Crc) else code_of(stage)
        if code:
            symbols = BlockCode(code, stage.takes_soft).burst * depth_of(stage)
            message = code.k * code.bits * depth_of(stage)
        elif isinstance(stage, Interleave):
            keeps_words = before is not None and before.has_words and not isinstance(before, Crc)
            symbols, message = symbols * stage.depth * keeps_words, stage.word_bits
        elif isinstance(stage, FixedBlockStage):
            symbols, message = stage.burst_bytes, 8 * stage.block
        elif isinstance(stage, Forney):
            symbols, message = _through_forney(before, stage), 0
        else:
            symbols, message = 0, 8 * stage.block * isinstance(stage, Crc)
        # If this stage spoils every word that the burst touches, earlier ones may still mend them.
        spoilt = burst // message if message else 0
        burst = max(0, (symbols - 1) * stage.symbol_bits + 1, (spoilt - 1) * stage.word_bits + 1)
        if isinstance(stage, Circ) and stage.corrects:
            burst = _CIRC_BURST
        elif stage.corrects:
            burst = max(burst, (getattr(stage, "free_distance", 1) - 1) // 2)
    return burst


def _through_forney(before: Stage | None, forney: Forney) -> int:
    """The fewest bytes from one symbol of a word to the t-th after it, once they are delayed."""
    if before is None or (code := code_of(before)) is None or code.bits != 8:
        return 0
    t, branches, depth = BlockCode(code).radius, forney.block, depth_of(before)
    starts = np.add.outer(np.arange(branches) * code.n * depth, np.arange(min(depth, branches)))
    places = np.unique(starts % branches)[:, None] + depth * np.arange(code.n)
    sent = np.sort(places + places % branches * (forney.word_bits // 8), axis=1)
    return int((sent[:, t:] - sent[:, : code.n - t]).min())


def _is_code(stage: Stage | None) -> bool:
    return stage is not None and hasattr(stage, "code")


def span(stages: Sequence[Stage]) -> int:
    """The data bytes in the widest block of any stage."""
    widest, expansion = 1.0, 1.0
    for stage in stages:
        widest = max(widest, stage.block / expansion)
        expansion *= stage.coded_block / stage.block
    return math.ceil(widest - 1e-6)


def latency(stages: Sequence[Stage]) -> int:
    """The data bytes that enter in raw mode before the decoder can release the first."""
    delayed, expansion = 0.0, 1.0
    for stage in stages:
        if isinstance(stage, MemoryStage):
            delayed += stage.latency * stage.block / expansion
        expansion *= stage.coded_block / stage.block
    return span(stages) + round(delayed)

"""How an encoder sizes groups, frames and metadata. Readers take all this from the descriptor."""

import math
from dataclasses import dataclass

from fecstream_codecs.base.buffers import ceil_div
from fecstream_codecs.base.caches import holding_tables
from fecstream_codecs.base.errors import PipelineError
from fecstream_codecs.base.shannon import worst_crossover
from fecstream_codecs.formats.container.format.descriptor import Descriptor, record_size
from fecstream_codecs.formats.container.format.layout import MAX_COPIES, MAX_GROUP
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE
from fecstream_codecs.framing.frame import MIN_FRAME, Framing
from fecstream_codecs.pipeline.parser import ParsedPipeline
from fecstream_codecs.stages.chain import Chain

_GROUP_TARGET = 1024 * 1024
# Labels and records are repeated until a vote leaves them this bit error rate at most.
_BIT_ERRORS_AFTER_VOTE = 0.025
_RECORD_SHARE = 1 / 400
_FEWEST_FRAMES, _ENOUGH_FRAMES, _SMALL_FRAME = 8, 64, 128


@dataclass(frozen=True, eq=False)
class Geometry:
    chain: Chain
    framing: Framing
    group_size: int
    copies: int
    text: str

    def describe(self, stream_id: bytes, short_size: int | None) -> Descriptor:
        """`short_size` is the length of the whole stream, if that is less than a group."""
        size, chain, frame_size = self.group_size, self.chain, self.framing.size
        if short_size is not None:
            size, chain = short_size, chain.shrunk(HEADER_SIZE + short_size)
        coded = chain.coded_size(HEADER_SIZE + size)
        if short_size is not None:
            # A hole takes whole frames with it, so even a little data gets several.
            frames = min(_ENOUGH_FRAMES, max(_FEWEST_FRAMES, coded // _SMALL_FRAME))
            frame_size = min(frame_size, max(MIN_FRAME, ceil_div(coded, frames)))
        short = short_size is not None
        draft = Descriptor(stream_id, size, frame_size, 1, self.copies, short, self.text)
        records = self.copies * record_size(len(draft.pack()))
        places = max(2, min(int(coded * _RECORD_SHARE / records), 16 * ceil_div(coded, 2**21)))
        return draft._replace(interval=min(0xFFFF, ceil_div(coded, frame_size * places)))


@holding_tables(32)
def geometry(pipeline: ParsedPipeline) -> Geometry:
    chain = Chain(pipeline.stages, full_depth=True)
    framing = pipeline.framing or Framing.build()
    text, copies = "|".join(map(str, (*pipeline.stages, framing))), _copies(pipeline.rate)
    # A user's matrix makes the records large, and then a larger group spreads their cost.
    payload = _payload_size(
        chain, min(max(_GROUP_TARGET, 100 * copies * len(text)), MAX_GROUP // 4)
    )
    if (coded := chain.coded_size(payload)) > MAX_GROUP:
        raise PipelineError(
            f"a group of this pipeline takes {coded:,} bytes, and the limit is {MAX_GROUP:,}; "
            "use less depth"
        )
    return Geometry(chain, framing, payload - HEADER_SIZE, copies, text)


def _payload_size(chain: Chain, coded: int) -> int:
    """About `coded` once coded, and whole blocks of the stage whose blocks span the most."""
    target = max(2 * HEADER_SIZE, round(coded * 2**40 / chain.coded_size(2**40)))
    payload, widest = target, 0.0
    for index, stage in enumerate(chain.stages):
        before = Chain(chain.stages[:index], full_depth=True)
        span = stage.block * 2**40 / before.coded_size(2**40)
        if span > widest:
            blocks = max(1, round(target / span))
            payload, widest = before.largest_input(blocks * stage.block), span
    return max(payload, 2 * HEADER_SIZE)


def _copies(rate: float) -> int:
    """Enough for any bit error rate that Shannon's limit lets a code of this rate survive."""
    p = worst_crossover(rate)
    for n in range(1, MAX_COPIES, 2):
        outvoted = sum(
            math.comb(n, i) * p**i * (1 - p) ** (n - i) for i in range(n // 2 + 1, n + 1)
        )
        if outvoted <= _BIT_ERRORS_AFTER_VOTE:
            return n
    return MAX_COPIES

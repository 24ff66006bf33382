"""A CRC after every so many bytes."""

from typing import Any, Self

import numpy as np

from fecstream_codecs.base.buffers import Bytes, ceil_div
from fecstream_codecs.base.report import Tally
from fecstream_codecs.base.syntax import Parameter, ParameterError, integer_in
from fecstream_codecs.framing.crc_model import CUSTOM_PARAMETERS, CrcModel, choose_model
from fecstream_codecs.stages.received import Received, flags_by_row
from fecstream_codecs.stages.stage import MAX_BLOCK, BlockStage, Stage

# A narrower CRC passes by chance too often to overrule a code that reported failure.
_TRUSTED_WIDTH = 32


class Crc(BlockStage):
    """Detects errors. A block that fails comes out as a hint for the code before it."""

    name = "crc"
    summary = "A CRC after each `size` bytes: any catalogue model, or custom parameters"
    example = "crc(crc-16/modbus,64)"
    parameters = (
        Parameter("model", str, None),
        Parameter("size", integer_in(1, MAX_BLOCK), None),
        *CUSTOM_PARAMETERS,
    )

    def __init__(self, model: CrcModel, size: int) -> None:
        self.model, self.block = model, size
        self.word_bits = 8 * (size + model.size)

    @classmethod
    def build(cls, previous: Stage | None, **values: Any) -> Self:
        size = values.pop("size")
        model = choose_model(**values)
        if size is None:
            raise ParameterError("size", "size is missing from crc(model,size)")
        return cls(model, size)

    def __str__(self) -> str:
        return f"crc({self.model.name},{self.block}{self.model.arguments()})"

    @property
    def check_bits(self) -> float:
        return self.model.width

    def words(self, size: int) -> int:
        return ceil_div(size, self.block)

    def coded_size(self, size: int) -> int:
        return size + self.words(size) * self.model.size

    def encode_blocks(self, data: Bytes, out: Bytes) -> None:
        count, size = data.shape
        out[:, :size] = data
        out[:, size:] = self.model.checksums(data.reshape(-1), np.arange(count) * size, size)

    def decode_blocks(self, received: Received, out: Bytes) -> tuple[Received, Tally]:
        words = received.data
        count, size = out.shape
        out[:] = words[:, :size]
        expected = self.model.checksums(out.reshape(-1), np.arange(count) * size, size)
        failed = (expected != words[:, size:]).any(axis=1)
        tally = Tally(blocks=count, uncorrectable_blocks=int(np.count_nonzero(failed)))
        doubted = received.erasures is not None and self.model.width < _TRUSTED_WIDTH
        if not (doubted or tally.uncorrectable_blocks):
            return Received(out), tally
        # A block that fails, and is one byte over and over, has been wiped.
        blank = received.has_firm(axis=1) | (words == words[:, :1]).all(axis=1)
        erasures, blanks = (flags_by_row(rows, size) for rows in (failed, failed & blank))
        if doubted and received.erasures is not None:
            erasures |= received.erasures[:, :size]
            blanks |= 0 if received.firm is None else received.firm[:, :size]
        return Received(out, erasures, hinted=True, blanks=blanks), tally

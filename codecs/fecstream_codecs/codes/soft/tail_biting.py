"""Tail-biting convolutional words: the encoder starts in the state that it will end in."""

import numpy as np

from fecstream_codecs.base.buffers import Bytes, ceil_div
from fecstream_codecs.base.report import Tally
from fecstream_codecs.codes.packed import count_in_words
from fecstream_codecs.codes.soft.soft_code import judge
from fecstream_codecs.codes.soft.stretches import Stretches
from fecstream_codecs.codes.soft.trellis import Trellis
from fecstream_codecs.stages.received import Received, flags_by_row
from fecstream_codecs.stages.stage import BlockStage

_BYTES_AT_ONCE = 64 * 1024


class TailBiting(BlockStage):
    """Each word ends on a whole byte. Decoding goes round it, with a margin from its other end."""

    name = "conv"
    takes_soft = True
    symbol_bits = 1

    def __init__(self, code: Trellis, size: int, corrects: bool, text: str) -> None:
        self.code, self.block, self.corrects, self._text = code, size, corrects, text
        self.word_bits, self.pads = 8 * self.coded_block, True
        self.table_bytes = code.table_bytes
        self.work = code.work * (1 + 2 * code.margin / size)

    def __str__(self) -> str:
        return self._text

    def words(self, size: int) -> int:
        return ceil_div(size, self.block)

    def coded_size(self, size: int) -> int:
        blocks, rest = divmod(size, self.block)
        whole, last = (ceil_div(self.code.coded_bits(8 * n), 8) for n in (self.block, rest))
        return blocks * whole + last

    def encode_blocks(self, data: Bytes, out: Bytes) -> None:
        # Each word's last byte goes before it, to fill the register.
        rows = np.column_stack((data[:, -1], data))
        steps = 8 * rows.size
        coded = self.code.unpunctured.convolve(rows.reshape(-1), 0, steps)
        bits = np.unpackbits(coded).reshape(len(rows), -1)[:, 8 * self.code.outputs :]
        out[:] = np.packbits(bits[:, self._sent(data.shape[1])], axis=1)

    def decode_blocks(self, received: Received, out: Bytes) -> tuple[Received, Tally]:
        code, (count, size) = self.code, out.shape
        sent, stretches = self._sent(size), Stretches(code, size)
        length, batch = int(sent.sum()), max(1, _BYTES_AT_ONCE // stretches.length)
        ratios = received.reshape(-1).ratios(1.0).reshape(count, -1)[:, :length]
        around = (np.arange(stretches.length) - code.margin) % size
        for first in range(0, count, batch):
            some = ratios[first : first + batch]
            words = np.zeros((len(some), len(sent)), ratios.dtype)
            words[:, sent] = some
            rows = words.reshape(len(some), size, -1).take(around, axis=1).reshape(len(some), -1)
            out[first : first + batch] = stretches.decode(rows)[:, code.margin :][:, :size]

        again = np.empty_like(received.data)
        self.encode_blocks(out, again)
        flips = count_in_words((again ^ received.data).reshape(-1), count, 8 * again.shape[1])
        unknown = np.count_nonzero(ratios == 0, axis=1)
        loads, failed = judge(flips, unknown, length, code.rate, received.soft is not None)
        failed |= (flips > 0) & (not self.corrects)
        flips[failed], failures = 0, int(np.count_nonzero(failed))
        load = 1.0 if failures else min(1.0, float(loads.max()))
        tally = Tally(count, int(np.count_nonzero(flips)), failures, int(flips.sum()), load)
        if not failures:
            return Received(out), tally
        blank = unknown > length * (1 - code.rate)
        return Received.with_failures(out, failed, blank, lambda w: flags_by_row(w, size)), tally

    def _sent(self, size: int) -> Bytes:
        return np.resize(self.code.kept, 8 * size * self.code.outputs)

"""Viterbi decoding of a stream, as many overlapping blocks at once.

Paths merge within a few constraint lengths, so a block decoded with a margin on each side comes
out as it would from the whole stream. Before the start and after the end, the input is known zeros,
unless the stream is open.
"""

import numpy as np

from fecstream_codecs.base.buffers import Bytes, ceil_div, padded
from fecstream_codecs.base.report import Tally
from fecstream_codecs.codes.packed import count_in_words
from fecstream_codecs.codes.soft.soft_code import judge
from fecstream_codecs.codes.soft.stretches import levels, likeliest_paths
from fecstream_codecs.codes.soft.tiles import from_tiles, quantized, to_tiles
from fecstream_codecs.codes.soft.trellis import Trellis
from fecstream_codecs.kernels.vector import LANES
from fecstream_codecs.stages.received import Received, flags_by_row

_TILES_AT_ONCE = 4


class ViterbiStream:
    def __init__(self, code: Trellis, corrects: bool, is_open: bool) -> None:
        self._code, self._corrects, self._is_open = code, corrects, is_open
        self._tail = 0 if is_open else code.memory
        self._block = code.coded_bits(8 * code.block) // 8
        self._margin = code.coded_bits(8 * code.margin) // 8
        self._held = Received.nothing()
        """From the margin before the next block, unless that is the first."""
        self._done, self._previous = 0, 0
        self._kept = np.tile(code.kept, (8 * (code.block + 2 * code.margin) // len(code.kept), 1))

    def push(self, received: Received) -> tuple[Received, Tally]:
        self._hold(received)
        # The margin after a block must be data, and the last byte may be padding.
        blocks = (len(self._held) - self._lead - self._margin - 1) // self._block
        result = self._decode(max(0, blocks) * self._code.block, last=False)
        self._held = self._held.map(np.copy)  # The caller may reuse its buffer.
        return result

    def finish(self, received: Received, size: int) -> tuple[Received, Tally]:
        self._hold(received)
        return self._decode(max(0, size - self._done), last=True)

    @property
    def _lead(self) -> int:
        return self._margin if self._done else 0

    def _hold(self, received: Received) -> None:
        self._held = Received.concatenate([self._held, received])

    def _decode(self, size: int, last: bool) -> tuple[Received, Tally]:
        code, parts, total = self._code, [Received.nothing()], Tally()
        while size:
            some = min(size, _TILES_AT_ONCE * LANES * code.block)
            bits = 8 * self._lead + (
                code.coded_bits(8 * size + self._tail) if last else 8 * len(self._held)
            )
            part, tally = self._decode_tiles(some, bits, last and some == size)
            self._held = self._held[self._lead + some // code.block * self._block - self._margin :]
            self._done, self._previous = self._done + some, int(part.data[-1])
            parts.append(part)
            size, total = size - some, total + tally
        return Received.concatenate(parts), total

    def _decode_tiles(self, size: int, bits: int, ends: bool) -> tuple[Received, Tally]:
        """`bits` of what is held belong to the stream."""
        code, count = self._code, ceil_div(size, self._code.block)
        held = self._held[
            : self._lead + count * self._block + self._margin
        ].without_empty_erasures()
        bits = min(bits, 8 * len(held))
        data = self._search(held, bits, count, size, from_zero=not self._is_open)
        if self._is_open and ends and self._done + size <= code.margin:
            data = self._with_zero_start_if_it_fits(data, held, bits)

        # Encoding the result again shows what was corrected. Only `ends` has a tail.
        again = code.convolve(padded(data, size + 1), self._previous, 8 * size + self._tail * ends)
        got = held[self._lead :][: len(again)]
        flips = self._count_in_blocks(again ^ got.data, count)
        unknown: Bytes | int = 0
        if (zeros := got.firm if got.soft is None else got.erasures) is not None:
            unknown = self._count_in_blocks(zeros, count)
        lengths = np.full(count, 8 * self._block)
        lengths[-1] = 8 * (len(again) - (count - 1) * self._block)
        loads, failed = judge(flips, unknown, lengths, code.rate, got.soft is not None)
        failed |= (flips > 0) & (not self._corrects)
        flips[failed], failures = 0, int(np.count_nonzero(failed))
        load = 1.0 if failures else min(1.0, float(loads.max()))
        tally = Tally(count, int(np.count_nonzero(flips)), failures, int(flips.sum()), load)
        if not failures:
            return Received(data), tally

        def spread(blocks: Bytes) -> Bytes:
            return flags_by_row(blocks, code.block).reshape(-1)[:size]

        return Received.with_failures(
            data, failed, unknown > lengths * (1 - code.rate), spread
        ), tally

    def _with_zero_start_if_it_fits(self, data: Bytes, held: Received, bits: int) -> Bytes:
        """So short a stream may fit several starts perfectly, and ours is the likeliest."""
        from_zero = self._search(held, bits, 1, len(data), from_zero=True)
        again = self._code.convolve(from_zero, 0, 8 * len(data))
        if not np.array_equal(
            np.unpackbits(again, count=bits), np.unpackbits(held.data, count=bits)
        ):
            return data
        self._previous = 0
        return from_zero

    def _count_in_blocks(self, packed: Bytes, count: int) -> Bytes:
        """The set bits in each. The last block takes all that is left, the tail included."""
        last = packed[(count - 1) * self._block :]
        whole = count_in_words(packed, count - 1, 8 * self._block)
        return np.concatenate((whole, count_in_words(last, 1, 8 * len(last))))

    def _search(self, held: Received, bits: int, count: int, size: int, from_zero: bool) -> Bytes:
        code = self._code
        length, start = 8 * (self._block + 2 * self._margin), 8 * (self._margin - self._lead)
        typical, largest = levels(code)
        hard = held.soft is None and held.erasures is None
        if hard:
            ones = np.unpackbits(held.data, count=bits).view(np.int8)
            ratios = np.int8(typical) - ones * np.int8(2 * typical)
        else:
            ratios = held.ratios(1.0)[:bits]
        line = np.zeros(8 * (count * self._block + 2 * self._margin), ratios.dtype)
        line[start : start + bits] = ratios
        strides = 8 * self._block * line.itemsize, line.itemsize
        windows: Bytes = np.ndarray((count, length), line.dtype, line, strides=strides)
        sent = to_tiles(windows if hard else quantized(windows, typical, largest))

        steps, kept = 8 * (min(size, code.block) + 2 * code.margin), self._kept
        if code.is_punctured:
            tiles = np.zeros((len(sent), *kept.shape, LANES), np.int8)
            tiles[:, kept] = sent
        else:
            tiles = sent.reshape(len(sent), -1, code.outputs, LANES)
        if code.inverted.any():
            tiles[:, :, code.inverted] *= -1
        if start and from_zero:
            tiles[0, : 8 * code.margin, :, 0] = largest
        for block in () if self._is_open else range(max(0, count - 2), count):
            # Past the end of the stream, the encoder would go on giving zeros.
            inside, (tile, lane) = (
                max(0, start + bits - 8 * self._block * block),
                divmod(block, LANES),
            )
            if inside < length:
                tiles[tile, np.flatnonzero(kept)[inside] // code.outputs :, :, lane] = largest

        decided = likeliest_paths(tiles, code.patterns, steps)
        if not (from_zero or self._done):
            self._previous = int(np.packbits(decided[0, : 8 * code.margin, 0])[-1])
        return np.packbits(
            from_tiles(decided[:, 8 * code.margin : steps - 8 * code.margin], count)
        )[:size]

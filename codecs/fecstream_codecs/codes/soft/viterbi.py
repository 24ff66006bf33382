"""Viterbi decoding of a stream, as many overlapping blocks at once.

Paths merge within a few constraint lengths, so a block decoded with a margin on each side comes
out as it would from the whole stream. Before the start and after the end, the input is known zeros,
unless the stream is open.
"""

import numpy as np

from fecstream_codecs.base.buffers import Bytes, aligned, ceil_div, padded
from fecstream_codecs.base.report import Tally
from fecstream_codecs.codes.packed import count_in_words
from fecstream_codecs.codes.soft.soft_code import judge
from fecstream_codecs.codes.soft.stretches import TrellisSearch, levels
from fecstream_codecs.codes.soft.tiles import from_tiles, quantized, to_tiles
from fecstream_codecs.codes.soft.trellis import Trellis
from fecstream_codecs.kernels.vector import LANES
from fecstream_codecs.stages.received import Received, flags_by_row

_TILES_AT_ONCE = 16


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
        self._typical, self._largest = levels(code)
        self._known_zeros = np.where(code.inverted, -self._largest, self._largest)
        """The ratios of a step that is sure to have only zeros in its register."""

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
        hard = held.soft is None and held.erasures is None
        if hard:
            ones = np.unpackbits(held.data, count=bits).view(np.int8)
            ratios = np.int8(self._typical) - ones * np.int8(2 * self._typical)
        else:
            ratios = held.ratios(1.0)[:bits]
        length = min(size, code.block) + 2 * code.margin
        search = TrellisSearch(code.patterns ^ code.inverted, 8 * length)
        decided = aligned(ceil_div(count, LANES), length, LANES)
        # One tile at a time, so that it is still in the cache for each next step.
        for t, first in enumerate(range(0, count, LANES)):
            start = 8 * (first * self._block + self._lead - self._margin)
            windows = self._windows(ratios, start, min(LANES, count - first))
            tile = self._tile(windows if hard else quantized(windows, self._typical, self._largest))
            if start < 0 and from_zero:
                tile[: 8 * code.margin, :, 0] = self._known_zeros
            if not self._is_open:
                self._mark_past_the_end(tile, len(windows), bits - start)
            search.run(tile[None], decided[t : t + 1])
        if not (from_zero or self._done):
            self._previous = int(decided[0, code.margin - 1, 0])
        return from_tiles(decided[:, code.margin : -code.margin], count).reshape(-1)[:size]

    def _windows(self, ratios: Bytes, start: int, count: int) -> Bytes:
        """A row for each block from `start` on, with its margins. Outside `ratios` are zeros."""
        stride, length = 8 * self._block, 8 * (self._block + 2 * self._margin)
        span = (count - 1) * stride + length
        line = inside = ratios[max(0, start) : start + span]
        if len(inside) < span:
            line = np.zeros(span, ratios.dtype)
            line[max(0, -start) :][: len(inside)] = inside
        strides = stride * line.itemsize, line.itemsize
        return np.ndarray((count, length), line.dtype, line, strides=strides)

    def _tile(self, windows: Bytes) -> Bytes:
        """Its shape is (steps, outputs, lanes), with zeros where punctured."""
        (sent,) = to_tiles(windows)
        if not self._code.is_punctured:
            return np.asarray(sent.reshape(*self._kept.shape, LANES))
        tile = aligned(*self._kept.shape, LANES).view(np.int8)
        tile[:] = 0
        tile[self._kept] = sent
        return tile

    def _mark_past_the_end(self, tile: Bytes, lanes: int, bits: int) -> None:
        """The stream ends `bits` into the first window, and the encoder would go on with zeros."""
        for lane in range(max(0, lanes - 2), lanes):
            inside = max(0, bits - 8 * self._block * lane)
            if inside < 8 * (self._block + 2 * self._margin):
                step = np.flatnonzero(self._kept)[inside] // self._code.outputs
                tile[step:, :, lane] = self._known_zeros

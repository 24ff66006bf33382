"""The stages after `sync`, on a stream whose sign, phase and rails are not known beforehand."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from fecstream_codecs.base.buffers import Bytes, ceil_div, padded
from fecstream_codecs.codes.soft.stretches import Stretches
from fecstream_codecs.formats.receiver.history import SymbolBuffer
from fecstream_codecs.formats.receiver.layout import FrameFormat
from fecstream_codecs.framing.nrzm import changes, soft_changes

# With no code that needs more, so many bytes each side of a frame show its neighbours' markers.
_BARE_MARGIN = 16


class Alignment(NamedTuple):
    """One way in which the input can stand to what was sent."""

    shift: int = 0
    """The symbol at which a period of the code starts. It is zero or less."""
    swap: int | None = None
    """If I and Q have changed places, whether their pairs start at even or at odd symbols."""
    alternate: bool = False
    """Whether every other symbol is inverted."""
    negate: bool = False

    def undo(self, symbols: Bytes) -> Bytes:
        """They start at an even symbol, and are even in number. The first and last are spoilt."""
        if self.swap is not None:
            inside, half = symbols[self.swap : len(symbols) - self.swap], 8 * symbols.itemsize
            pairs = inside.copy().view(f"u{half // 4}")
            swapped = (pairs << half | pairs >> half).view(symbols.dtype)
            symbols = np.concatenate((symbols[: self.swap], swapped, symbols[: self.swap]))
        if self.alternate or self.negate:
            signs = np.array([1, -1 if self.alternate else 1], np.int8) * (-1) ** self.negate
            symbols = symbols * np.tile(np.tile(signs, 64), len(symbols) // 128 + 1)[: len(symbols)]
        return symbols


class SymbolPlace(NamedTuple):
    alignment: Alignment
    step: int
    """The number of a decoded bit, counted from `alignment.shift`."""

    def moved(self, size: int) -> "SymbolPlace":
        return SymbolPlace(self.alignment, self.step + 8 * size)


class InnerCode:
    """With no convolutional code, each step is one symbol."""

    def __init__(self, layout: FrameFormat, history: SymbolBuffer) -> None:
        self._history, self.code = history, layout.conv.code if layout.conv else None
        self._nrzm_inside, self._nrzm_outside = layout.nrzm_inside, layout.nrzm_outside
        self.kept = self.code.kept if self.code else np.ones((8, 1), np.bool_)
        """Which outputs of each step of a cycle are sent."""
        self.margin = self.code.margin if self.code else _BARE_MARGIN
        self.outputs = self.kept.shape[1]

        # If each output sums an odd number of bits, inverted symbols decode to inverted bits.
        transparent = not self.code or all(g.bit_count() % 2 for g in self.code.generators)
        self.sign_inverts = transparent and not (self._nrzm_inside or self._nrzm_outside)
        signs = (False,) if transparent or self._nrzm_outside else (False, True)
        shifts = range(0, -int(self.kept.sum()) // 8, -1)
        ways = itertools.product(shifts, (None, 0, 1), (False, True), signs)
        self.alignments = list(itertools.starmap(Alignment, ways))
        """All that need a search of their own."""

    def symbols_in(self, steps: int) -> int:
        return self.code.coded_bits(steps) if self.code else steps

    def offset(self, place: SymbolPlace) -> int:
        """In the input."""
        return place.alignment.shift + self.symbols_in(place.step)

    def offsets(self, first: SymbolPlace, stride: int, count: int) -> list[int]:
        """Those of `count` places, `stride` bytes apart."""
        cycles, rest = np.divmod(first.step + 8 * stride * np.arange(count), len(self.kept))
        before = np.append(0, self.kept.sum(axis=1).cumsum())
        offsets: list[int] = (first.alignment.shift + cycles * before[-1] + before[rest]).tolist()
        return offsets

    def length(self, size: int) -> int:
        """The bytes in the row of a stretch of `size`, with its margins."""
        return Stretches(self.code, size).length if self.code else size + 2 * self.margin

    def rows(self, place: SymbolPlace, size: int, stride: int, count: int) -> Bytes:
        """The ratios of `count` stretches, `stride` bytes apart, with zeros where punctured."""
        length, width = self.length(size), 8 * self.outputs
        start = place.moved(-self.margin)
        first, stop = self.offset(start), self.offset(start.moved((count - 1) * stride + length))
        lead = 4 + first % 2
        symbols = self._history.between(first - lead, stop + 2 + stop % 2)
        line = self.arrange(symbols, place.alignment, lead, start.step, stop - first)
        strides = stride * width * line.itemsize, line.itemsize
        return as_strided(line, (count, length * width), strides, writeable=False)

    def arrange(
        self, symbols: Bytes, alignment: Alignment, first: int, step: int, count: int
    ) -> Bytes:
        """The ratio of each output from `step` on, which `count` symbols from `first` on hold."""
        symbols = alignment.undo(symbols)
        if self._nrzm_outside:
            symbols, first = soft_changes(symbols), first - 1
        sent = symbols[first : first + count]
        if self.kept.all():
            return sent
        kept = np.roll(self.kept, -step, axis=0).reshape(-1)
        places = np.flatnonzero(kept)
        cycles = ceil_div(count, len(places)) + 1
        line = np.zeros((cycles, len(kept)), sent.dtype)
        line[:, places] = padded(sent, cycles * len(places)).reshape(cycles, -1)
        return line.reshape(-1)

    def decode(self, rows: Bytes, size: int, known: Bytes | None = None) -> tuple[Bytes, Bytes]:
        """Each row's bytes as they left `sync`, and as they entered the convolutional code.

        `known` has a ratio for each of the former's bits.
        """
        if not self.code:
            bare = np.packbits(rows < 0).reshape(len(rows), -1)
            return bare, bare
        taps = (0b11 if self._nrzm_inside else 0b10) << self.code.memory - 1
        levels = Stretches(self.code, size).decode(rows, known, taps)
        return changes(np.pad(levels, ((0, 0), (1, 0)))) if self._nrzm_inside else levels, levels

    def silence(self, rows: Bytes) -> Bytes | None:
        """A mask of the decoded bits of which nothing was heard, if there are any.

        They decode as zeros, which pass for codewords. A lone zero is only a close call, so silence
        takes a whole byte. With no code to smear them, the zeros next to that byte belong to it.
        """
        flags = rows if rows.itemsize == 1 else rows != 0
        heard = np.packbits(flags, axis=1).reshape(len(rows), -1, self.outputs)
        silent = functools.reduce(np.bitwise_or, np.moveaxis(heard, 2, 0)) == 0
        if not silent.any():
            return None
        if self.code:
            return np.asarray(silent * np.uint8(0xFF))
        near = np.pad(silent, ((0, 0), (1, 1)))
        return np.asarray(~heard[..., 0] * (near[:, :-2] | silent | near[:, 2:]))

    def wrong_symbols(self, rows: Bytes, levels: Bytes) -> Bytes:
        """For each row, a packed flag for each output whose sign the decoder overruled."""
        assert self.code
        again = self.code.unpunctured.convolve(levels.reshape(-1), 0, 8 * levels.size)
        wrong = (np.packbits(rows < 0) ^ again) & np.packbits(rows != 0)
        return np.asarray(wrong).reshape(len(rows), -1)

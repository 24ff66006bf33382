"""Where the blocks of a damaged file are now, going by their CRCs."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes, Numbers
from fecstream_codecs.formats.container.reading.placement import Doubt
from fecstream_codecs.formats.sidecar.index import Crcs, crcs_at
from fecstream_codecs.kernels.stripes import find_pair

ReadInto = Callable[[Bytes, int], object]
"""Fills a buffer from an offset, with zeros where there is nothing to read."""

_CHUNK = 4 * 1024 * 1024
# Scattered errors seldom spoil this many blocks in a row and spare others, but holes do.
_HOLE = 24
_SHORT_MOVE = 4


class Blocks:
    """Blocks of `size` bytes that belong at `homes`. The last ends at `end`, padded with zeros."""

    def __init__(
        self, read: ReadInto, length: int, homes: Numbers, end: int, size: int, crcs: Crcs
    ) -> None:
        self._read, self._length, self._end = read, length, end
        self.homes, self.size, self.crcs = homes, size, crcs[: len(homes)]
        self.positions = homes.copy()
        self.doubts = np.zeros(len(homes), np.uint8)

    def load(self, numbers: Numbers, positions: Numbers, out: Bytes) -> None:
        """Read these blocks, in rising order, from these positions."""
        breaks = np.flatnonzero(np.diff(positions) != self.size) + 1
        for first, last in itertools.pairwise([0, *breaks.tolist(), len(positions)]):
            self._read(out[first * self.size : last * self.size], int(positions[first]))
        if numbers[-1] == len(self.homes) - 1:
            out[(len(numbers) - 1) * self.size + self._end - int(self.homes[-1]) :] = 0

    def fetch(self, numbers: Numbers, positions: Numbers) -> tuple[Bytes, NDArray[np.bool_]]:
        """What lies at these positions, and which of it are the blocks of these numbers."""
        data = np.empty(len(numbers) * self.size, np.uint8)
        self.load(numbers, positions, data)
        right = crcs_at(data, np.arange(0, len(data), self.size), self.size) == self.crcs[numbers]
        return data, right

    def matches(self, numbers: Numbers, positions: Numbers) -> NDArray[np.bool_]:
        right, step = np.zeros(len(numbers), np.bool_), max(1, _CHUNK // self.size)
        for at in range(0, len(numbers), step):
            part = slice(at, at + step)
            right[part] = self.fetch(numbers[part], positions[part])[1]
        return right

    def locate(self, suspects: Numbers, shift: int = 0) -> None:
        """Settle `positions` and `doubts`. Without better evidence, blocks moved by `shift`."""
        self.doubts[suspects] = Doubt.NOISY
        self._try(suspects, self.homes[suspects])
        if self.doubts.any():
            self._search()
            self._guess(shift)

    def _try(self, numbers: Numbers, positions: Numbers) -> NDArray[np.bool_]:
        right = self.matches(numbers, positions)
        news = right & (self.doubts[numbers] != Doubt.INTACT)
        self.positions[numbers[news]], self.doubts[numbers[news]] = positions[news], Doubt.INTACT
        return right

    def _search(self) -> None:
        """Slide over the bytes that no block accounts for.

        Among so many CRCs one would often match by chance, so two blocks in a row must.
        """
        size, absent = self.size, self.doubts != Doubt.INTACT
        if not len(firsts := np.flatnonzero(absent[:-1] | absent[1:])):
            return
        pairs = _Pairs(firsts, self.crcs, size)
        at = shift = 0
        for start, stop in self._gaps():
            at = max(at, start - 2 * size)
            while at < stop and (room := min(stop + 2 * size, self._length) - at) >= 2 * size:
                data = np.empty(min(room, 2 * size + _CHUNK // 16), np.uint8)
                self._read(data, at)
                if (hit := pairs.find(data)) is None:
                    at += len(data) - 2 * size + 1
                    continue
                at, numbers = at + hit[0], hit[1]
                # Repetitive data has many blocks like these, and any of them serves for all.
                for step in 0, 1:
                    news = numbers[self.doubts[numbers + step] != Doubt.INTACT] + step
                    self.positions[news], self.doubts[news] = at + step * size, Doubt.INTACT
                nearest = int(numbers[np.abs(self.homes[numbers] + shift - at).argmin()])
                moved = at - int(self.homes[nearest])
                count = self._follow(nearest, moved)
                # After a long move these may be look-alikes, whose bytes other blocks need too.
                if abs(moved - shift) <= _SHORT_MOVE * size:
                    at, shift = at + max(0, (count - 1) * size - 1), moved
                at += 1

    def _follow(self, first: int, shift: int) -> int:
        """How many blocks in a row have moved by `shift`, as far as that is news."""
        number, step = first, 16
        while number < len(self.homes):
            numbers = np.arange(number, min(number + step, len(self.homes)))
            if not self.doubts[numbers].any():
                break
            right = self._try(numbers, self.homes[numbers] + shift)
            if not right.all():
                return number + int(right.argmin()) - first
            number, step = number + len(numbers), min(2 * step, max(1, _CHUNK // self.size))
        return number - first

    def _gaps(self) -> Iterator[tuple[int, int]]:
        found = np.sort(self.positions[self.doubts == Doubt.INTACT])
        starts = np.append(0, found + self.size)
        stops = np.minimum(np.append(found, self._length), self._length)
        return zip(starts[stops > starts].tolist(), stops[stops > starts].tolist(), strict=True)

    def _guess(self, shift: int) -> None:
        """A block that was not found has probably moved as the one before or after it did."""
        found, absent = np.flatnonzero(self.doubts == Doubt.INTACT), np.flatnonzero(self.doubts)
        shifts = np.r_[shift, (self.positions - self.homes)[found], self._length - self._end]
        edges = np.r_[-1, found, len(self.homes)]
        gap = np.searchsorted(found, absent)
        before, after, homes = shifts[gap], shifts[gap + 1], self.homes[absent]
        torn = (before != after) & (gap < len(found)) | (edges[gap + 1] - edges[gap] > _HOLE)
        self.positions[absent] = positions = homes + before
        self.doubts[absent[torn]] = Doubt.TORN
        ends = np.minimum(homes + self.size, self._end) + before
        self.doubts[absent[(positions < 0) | (ends > self._length)]] = Doubt.MISSING
        for guess, untried in (before, before != 0), (after, (after != 0) & (after != before)):
            self._try(absent[untried], (homes + guess)[untried])


class _Pairs:
    """The pairs of blocks that are being looked for, each named by the number of its first."""

    def __init__(self, firsts: Numbers, crcs: Crcs, size: int) -> None:
        self._size, (self._tables, self._of_zeros) = size, _rolling_tables(size)
        registers = crcs.astype(np.int64) ^ self._of_zeros
        keys = registers[firsts] << 32 | registers[firsts + 1]
        order = np.argsort(keys, kind="stable")
        self._keys, self._firsts = keys[order], firsts[order]
        self._wanted = np.ones(len(keys), np.uint8)
        self._sieve = np.zeros(1 << min(22, max(12, len(keys).bit_length() + 4)), np.uint8)
        bits = keys & 8 * len(self._sieve) - 1
        np.bitwise_or.at(self._sieve, bits >> 3, (1 << (bits & 7)).astype(np.uint8))

    def find(self, data: Bytes) -> tuple[int, Numbers] | None:
        """The first place that holds a pair not found before, and all the pairs that it fits."""
        first, second = self._registers(data, 0).tolist()
        if data[0] == data[-1] and data.min() == data.max():  # All positions are the same.
            data = data[: 2 * self._size]
        tables = self._tables, self._sieve, self._keys, self._wanted
        if (at := find_pair(data, self._size, first, second, *tables)) < 0:
            return None
        registers = self._registers(data, at)
        key = registers[:1] << 32 | registers[1:]
        low, high = self._keys.searchsorted(key)[0], self._keys.searchsorted(key, "right")[0]
        self._wanted[low:high] = 0
        return at, self._firsts[low:high]

    def _registers(self, data: Bytes, at: int) -> Numbers:
        crcs = crcs_at(data, np.array([at, at + self._size]), self._size)
        return crcs.astype(np.int64) ^ self._of_zeros


@functools.lru_cache(maxsize=8)
def _rolling_tables(size: int) -> tuple[Numbers, int]:
    """What each byte adds to the register as it enters and as it leaves; and the CRC of zeros."""
    bits = np.arange(256)[:, None] >> np.arange(8) & 1
    probes = np.zeros((9, size + 1), np.uint8)
    probes[:8, 0] = 1 << np.arange(8)
    tables = []
    for length in 1, size + 1:
        crcs = crcs_at(probes.reshape(-1), np.arange(9) * (size + 1), length).astype(np.int64)
        tables.append(np.bitwise_xor.reduce(bits * (crcs[:8] ^ crcs[8]), axis=1))
    return np.concatenate(tables), int(crcs_at(probes[8], np.array([0]), size)[0])

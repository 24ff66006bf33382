"""Finding out which blocks of a file and its sidecar are damaged, and where they are."""

import functools
import threading
from collections import Counter

import numpy as np
import xxhash
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes, Numbers, as_bytes, ceil_div
from fecstream_codecs.base.workers import in_order
from fecstream_codecs.formats.container.reading.placement import Doubt, Doubts
from fecstream_codecs.formats.damage import Damage
from fecstream_codecs.formats.sidecar.blocks import Blocks
from fecstream_codecs.formats.sidecar.index import DIGEST_SIZE, FoundIndex, Index, find_index
from fecstream_codecs.formats.stored import CHUNK, SECTOR, Readable, Writable


class Rows:
    """One file's rows of the grid: the data, or the parity."""

    def __init__(
        self, source: Readable, index: Index, starts: Numbers, end: int, part: int, shift: int = 0
    ) -> None:
        """The rows belong at `starts`, and stop at `end`. `part` is 0 for data, 1 for parity."""
        self.source, self._grid, self._starts, self._end = source, index.grid, starts, end
        self._digests, self._crcs = index.digests[:, part], index.grid.split(index.crcs)[part]
        self._index = index
        self._shift, self._lock, self._searched = shift, threading.Lock(), False
        self.bad_bands = np.zeros(index.grid.bands, np.bool_)

    @staticmethod
    def of_data(source: Readable, index: Index) -> "Rows":
        grid = index.grid
        return Rows(source, index, np.arange(grid.k) * grid.row, grid.size, 0)

    @staticmethod
    def of_parity(source: Readable, found: FoundIndex) -> "Rows":
        index, starts = found.layout.index, found.layout.row_starts
        return Rows(source, index, starts, int(starts[-1]) + index.grid.row, 1, found.shift)

    @functools.cached_property
    def blocks(self) -> Blocks:
        grid, source = self._grid, self.source
        homes = np.add.outer(self._starts, np.arange(grid.columns) * grid.block).reshape(-1)
        homes = homes[: np.searchsorted(homes, self._end)]
        crcs = self._crcs.reshape(-1)
        return Blocks(source.read_into, source.size, homes, self._end, grid.block, crcs)

    def check(self, threads: int) -> None:
        """Read the file in order, and note the bands whose digests do not match."""
        grid = self._grid
        digests = np.empty((grid.bands, len(self._starts), DIGEST_SIZE), np.uint8)
        if grid.bands == 1 and grid.row * len(self._starts) <= CHUNK:
            self._digest_small(digests[0])
        else:
            rows = range(len(self._starts))
            for row, cells in enumerate(in_order(self._digest_row, rows, threads, CHUNK)):
                digests[:, row] = cells
        found = [as_bytes(xxhash.xxh3_128_digest(cells.data)) for cells in digests]
        self.bad_bands = (np.array(found) != self._digests).any(axis=1)
        if self.source.size < self._end:  # Zeros that were cut off leave the digest as it was.
            self.bad_bands[:] = True

    def _digest_small(self, digests: Bytes) -> None:
        start, size = int(self._starts[0]), self._grid.row
        data = self._read(start, int(self._starts[-1]) + size - start).data
        cells = [data[at : at + size] for at in (self._starts - start).tolist()]
        digests.reshape(-1)[:] = as_bytes(b"".join(map(xxhash.xxh3_128_digest, cells)))

    def _digest_row(self, row: int) -> Bytes:
        grid, cell = self._grid, self._grid.width * self._grid.block
        step, found = CHUNK // cell * cell, []
        for at in range(0, grid.row, step):
            data = self._read(int(self._starts[row]) + at, min(step, grid.row - at)).data
            found += [xxhash.xxh3_128_digest(data[i : i + cell]) for i in range(0, len(data), cell)]
        return as_bytes(b"".join(found)).reshape(-1, DIGEST_SIZE)

    def _read(self, start: int, size: int) -> Bytes:
        data, held = np.empty(size, np.uint8), max(0, min(size, self._end - start))
        self.source.read_into(data[:held], start)
        data[held:] = 0
        return data

    def locate(self) -> None:
        """Find the blocks of the bad bands."""
        if self.bad_bands.any():
            blocks, grid = self.blocks, self._grid
            bands = np.arange(len(blocks.homes)) % grid.columns // grid.width
            blocks.locate(np.flatnonzero(self.bad_bands[bands]), self._shift)

    def search(self) -> None:
        """Find all the blocks, once."""
        with self._lock:
            if not self._searched:
                self.bad_bands[:], self._searched = True, True
                self.locate()

    def move_to(self, out: Writable, threads: int) -> "Rows":
        """Write the data's blocks back in order, damaged as they are, and return those rows."""
        blocks, size = self.blocks, self._grid.block
        step = CHUNK // size

        def move(first: int) -> None:
            numbers = np.arange(first, min(first + step, len(blocks.homes)))
            data = np.empty(len(numbers) * size, np.uint8)
            blocks.load(numbers, blocks.positions[numbers], data)
            if data[0] or data[-1] or data.any():  # A sparse file stays sparse.
                out.write_at(data[: self._end - first * size], first * size)
            if first // step % 8 == 7:
                out.start_writeback()

        out.resize(self._end)
        for _ in in_order(move, range(0, len(blocks.homes), step), threads, CHUNK):
            pass
        moved = Rows.of_data(out.read_back(), self._index)
        moved.blocks.doubts = blocks.doubts
        return moved

    def load(self, band: int, rows: Bytes, doubts: Doubts) -> None:
        """Read a band's cells from wherever their blocks are."""
        blocks, size, numbers = self.blocks, self._grid.block, self._numbers(band)
        real = numbers < len(blocks.homes)  # The others are padding.
        doubts[:] = Doubt.INTACT
        doubts[real] = blocks.doubts[numbers[real]]
        positions = np.zeros_like(numbers)
        positions[real] = blocks.positions[numbers[real]]
        plain = (np.diff(positions) == size).all(axis=1) & (numbers[:, -1] < len(blocks.homes) - 1)
        for i, (row, start) in enumerate(zip(rows, positions[:, 0].tolist(), strict=True)):
            if plain[i]:
                self.source.read_into(row, start)
            else:
                row[:] = 0
                if real[i, 0]:
                    blocks.load(
                        numbers[i, real[i]], positions[i, real[i]], row[: real[i].sum() * size]
                    )
        for i in np.flatnonzero(doubts.any(axis=1)).tolist():
            cell = rows[i].reshape(-1, size)
            blank = (cell.min(axis=1) == cell.max(axis=1)) & (doubts[i] > Doubt.INTACT)
            doubts[i, blank] = np.maximum(doubts[i, blank], Doubt.BURIED)

    def lend(self, band: int, rows: Bytes, doubts: Doubts) -> None:
        """Replace doubted blocks of another copy's band with ours, where ours are better."""
        blocks, size, numbers = self.blocks, self._grid.block, self._numbers(band)
        for i in np.flatnonzero(doubts.any(axis=1)).tolist():
            wanted = np.flatnonzero(doubts[i])
            ours = numbers[i, wanted]
            data, right = blocks.fetch(ours, blocks.positions[ours])
            judged = np.where(right, Doubt.INTACT, np.maximum(blocks.doubts[ours], Doubt.TORN))
            better = judged < doubts[i, wanted]
            better &= right | (blocks.positions[ours] + size <= self.source.size)
            rows[i].reshape(-1, size)[wanted[better]] = data.reshape(-1, size)[better]
            doubts[i, wanted[better]] = judged[better]

    def _numbers(self, band: int) -> Numbers:
        rows = np.arange(len(self._starts)) * self._grid.columns
        return rows[:, None] + np.array(self._grid.band(band), np.int64)

    def census(self) -> Counter[str]:
        if not self.bad_bands.any():
            return Counter(intact=min(self._crcs.size, ceil_div(self._end, self._grid.block)))
        intact, *doubted, missing = np.bincount(self.blocks.doubts, minlength=len(Doubt)).tolist()
        return Counter(intact=intact, damaged=sum(doubted), missing=missing)

    def damaged_ranges(self) -> list[tuple[int, int]]:
        """Blocks that were not found, and places where the rest has slipped."""
        if not self.bad_bands.any():
            return []
        blocks = self.blocks
        slipped = np.diff(blocks.positions - blocks.homes, prepend=0) != 0
        return block_ranges(blocks, (blocks.doubts != Doubt.INTACT) | slipped, self._end)


def block_ranges(blocks: Blocks, chosen: NDArray[np.bool_], end: int) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    starts, stops = blocks.homes[edges[:, 0]], blocks.homes[edges[:, 1] - 1] + blocks.size
    return list(zip(starts.tolist(), np.minimum(stops, end).tolist(), strict=True))


def damage_of(source: Readable, size: int, ranges: list[tuple[int, int]]) -> Damage:
    """With what only the file system shows: unreadable sectors and a wrong length."""
    ranges = ranges + [(n * SECTOR, min(size, (n + 1) * SECTOR)) for n in source.unreadable]
    damage = Damage(size)
    for start, end in sorted(ranges):
        damage.add(start, end)
    if source.size != size and not damage.ranges:
        damage.add(min(size, source.size), max(size, source.size))
    return damage


def damaged_copies(sidecar: Readable, found: FoundIndex) -> list[tuple[int, int]]:
    """The copies of the index that are not pristine and in place."""
    layout, ranges = found.layout, []
    for copy in range(layout.index.copies):
        start = layout.copy_start(copy)
        end = start + layout.copy_size
        there = found if copy == found.copy else find_index(sidecar.chunks(start, end), start)
        whole = there and there.pristine and (there.copy, there.shift) == (copy, 0)
        if not (there and whole and there.layout.index.identity == layout.index.identity):
            ranges.append((start, end))
    return ranges

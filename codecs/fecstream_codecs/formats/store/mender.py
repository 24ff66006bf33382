"""Rebuilding the pieces of a volume that are not what the manifest says.

A sidecar erases whole blocks. Here a block may hold many small files, of which one is gone, so
doubts are kept for each byte. Each piece is judged by its own digest, so some may be rebuilt even
where the volume as a whole is beyond repair.
"""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from fecstream_codecs.base.buffers import EMPTY, Bytes, Mask, Numbers, ceil_div, padded
from fecstream_codecs.base.report import Range
from fecstream_codecs.base.workers import in_order
from fecstream_codecs.formats.container.reading.placement import Doubt
from fecstream_codecs.formats.sidecar.index import FoundIndex, crcs_at
from fecstream_codecs.formats.sidecar.rows import Rows, damage_of, damaged_copies
from fecstream_codecs.formats.sidecar.writer import read_cells
from fecstream_codecs.formats.store.volume import Spliced, Volume, digest
from fecstream_codecs.formats.stored import Readable, copy_overlap
from fecstream_codecs.formats.stripe import empty_rows, equal_runs, stripe_code


class VolumeParity:
    """A volume's parity, checked."""

    def __init__(self, source: Readable, found: FoundIndex, threads: int) -> None:
        self.index, self.rows = found.layout.index, Rows.of_parity(source, found)
        self.rows.check(threads)
        self.rows.locate()
        ranges = damaged_copies(source, found) + self.rows.damaged_ranges()
        self.damage = damage_of(source, found.layout.size, ranges)
        self.is_damaged = bool(self.damage.ranges or self.rows.bad_bands.any())

    @functools.cached_property
    def doubts(self) -> Bytes:
        return self.rows.blocks.doubts.reshape(self.index.grid.r, -1)

    def adopt_blocks(self, data: Bytes, span: slice, other: Bytes) -> bool:
        """Copy to data[span] those blocks of `other` whose CRCs say that they belong there."""
        size = self.index.grid.block
        numbers = np.arange(ceil_div(span.start, size), span.stop // size)
        starts = numbers * size - span.start
        right = starts[crcs_at(other, starts, size) == self.index.crcs.reshape(-1)[numbers]]
        for start in right.tolist():
            data[span][start : start + size] = other[start : start + size]
        return bool(len(right))


class VolumeMender:
    """The volume is cut into segments, each of which lies in one piece and one block.

    `held` is how many bytes of each piece were there to read; the others are zeros in `data`.
    Pieces that are `edited` are likely to be wrong throughout, wherever they are wrong at all.
    """

    def __init__(
        self,
        volume: Volume,
        data: Bytes,
        wrong: Mask,
        held: Numbers,
        edited: Mask,
        parity: VolumeParity,
    ) -> None:
        self._volume, self._data, self._wrong, self._parity = volume, data, wrong.copy(), parity
        self._held, self._grid = held.copy(), (grid := parity.index.grid)
        starts, blocks = volume.offsets, np.arange(grid.k * grid.columns + 1) * grid.block
        cuts = blocks, starts, starts + held, starts + volume.sizes, [volume.size]
        edges = np.sort(np.concatenate(cuts))
        edges = edges[np.diff(edges, prepend=-1) > 0]  # Ten times as fast as `np.unique`.
        self._starts, self._lengths = edges[:-1], np.diff(edges)
        self._members = np.searchsorted(starts, self._starts, "right") - 1
        self._doubts = self._judge(held, edited)
        self._first_doubts = self._doubts.copy()
        self._costs = np.zeros(grid.row, np.uint8)
        self.wrong_in_parity = np.zeros(grid.columns, np.int64)
        """The bytes of each column of blocks, after `mend`."""

    def _judge(self, held: Numbers, edited: Mask) -> Bytes:
        volume, members, size = self._volume, self._members, self._grid.block
        into = self._starts - volume.offsets[members]
        inside = (members >= 0) & (into < volume.sizes[members])
        suspect = inside & self._wrong[members]
        doubts = np.zeros(len(members), np.uint8)
        doubts[~inside & (self._starts < volume.size)] = Doubt.MISSING
        doubts[suspect & (into >= held[members])] = Doubt.MISSING
        present = np.flatnonzero(suspect & (doubts == Doubt.INTACT))
        numbers, which = np.unique(self._starts[present] // size, return_inverse=True)
        blocks = Rows.of_data(Spliced([self._data]), self._parity.index).blocks
        noisy = present[~blocks.matches(numbers, numbers * size)[which]]
        doubts[noisy] = np.where(edited[members[noisy]], Doubt.TORN, Doubt.NOISY)
        for segment in noisy[self._lengths[noisy] == size].tolist():
            block = self._data[self._starts[segment] :][:size]
            if block[0] == block[-1] and block.min() == block.max():
                doubts[segment] = Doubt.BURIED
        # A wrong block may have the right CRC.
        explained = np.zeros(len(held), np.bool_)
        explained[members[inside & (doubts > Doubt.INTACT)]] = True
        doubts[suspect & ~explained[members]] = Doubt.NOISY
        return doubts

    def _segments(self, start: int, stop: int) -> slice:
        return slice(*np.searchsorted(self._starts, [start, stop]).tolist())

    def damaged_ranges(self, member: int) -> list[Range]:
        """From the start of the piece."""
        span = self._volume.span(member)
        segments = self._segments(span.start, span.stop)
        bounds = np.append(self._starts[segments], span.stop) - span.start
        doubted = self._first_doubts[segments] > Doubt.INTACT
        edges = bounds[np.flatnonzero(np.diff(doubted, prepend=False, append=False))].tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))

    def mend(self, threads: int) -> Iterator[tuple[int, Bytes]]:
        """In `data`. Gives each piece that proves right, and what was held of it before.

        The others are put back as they were.
        """
        grid, volume = self._grid, self._volume
        for level in Doubt.TORN, Doubt.BURIED, Doubt.MISSING:
            pieces = {m: self._data[volume.span(m)] for m in np.flatnonzero(self._wrong).tolist()}
            saved = np.concatenate([EMPTY, *(pieces[m][: self._held[m]] for m in pieces)])
            table = self._block_doubts()
            plan = table, self._plain_columns(table), self._by_column()
            decode = functools.partial(self._decode_band, *plan, level)
            overloaded = any(list(in_order(decode, range(grid.bands), threads, grid.band_size)))
            for member, piece in pieces.items():
                received, saved = saved[: self._held[member]], saved[self._held[member] :]
                if digest(piece) == volume.digests[member].item():
                    self._wrong[member] = False
                    yield member, received
                else:
                    piece[:] = padded(received, len(piece))
            if not (self._wrong.any() and overloaded):
                return
            solved = ~self._wrong[self._members] & (self._members >= 0)
            ends = (volume.offsets + volume.sizes)[self._members]
            self._doubts[solved & (self._starts < ends)] = Doubt.INTACT

    @property
    def load(self) -> float:
        """The share of its parity that the worst word took, after `mend`."""
        return 1.0 if self._wrong.any() else min(1.0, int(self._costs.max()) / self._grid.r)

    def _block_doubts(self) -> Bytes:
        """The worst doubt in each block of the whole grid."""
        return np.vstack((self._over_blocks(np.maximum), self._parity.doubts))

    def _over_blocks(self, pick: np.ufunc) -> Bytes:
        firsts = np.flatnonzero(self._starts % self._grid.block == 0)
        return np.asarray(pick.reduceat(self._doubts, firsts)).reshape(self._grid.k, -1)

    def _plain_columns(self, table: Bytes) -> Mask:
        """Those whose only trouble is blocks of data that are gone whole, as most are after a
        deletion. Each costs every word one symbol, so no bytes need be compared."""
        gone = _count(self._over_blocks(np.minimum) >= Doubt.TORN)
        return np.asarray((gone == _count(table > Doubt.INTACT)) & (gone <= self._grid.r))

    def _by_column(self) -> list[Numbers]:
        """The segments of each column of blocks, from the top down."""
        columns = self._starts % self._grid.row // self._grid.block
        return np.split(np.argsort(columns, kind="stable"), np.cumsum(np.bincount(columns))[:-1])

    def _decode_band(
        self, table: Bytes, plain: Mask, columns: list[Numbers], level: Doubt, band: int
    ) -> bool:
        """Returns whether some word had more doubts than parity, so that another try may help."""
        grid, numbers = self._grid, self._grid.band(band)
        code, doubted = stripe_code(grid.k, grid.r), table[:, numbers.start : numbers.stop] > 0
        if not doubted.any():
            return False
        rows = empty_rows(grid.k + grid.r, len(numbers) * grid.block)
        read_cells(Spliced([self._data]), grid, band, rows[: grid.k])
        self._parity.rows.load(band, rows[grid.k :], np.zeros((grid.r, len(numbers)), np.uint8))
        overloaded = False
        for first, last in equal_runs(np.vstack((doubted, plain[numbers.start : numbers.stop]))):
            hit = np.flatnonzero(doubted[:, first])
            if not len(hit):
                continue
            words = rows[:, first * grid.block : last * grid.block]
            erased, of_data = doubted[:, first], hit[hit < grid.k]
            if plain[numbers[first]]:
                there = slice(numbers[first] * grid.block, (numbers.start + last) * grid.block)
                code.rebuild(words, erased)
                self._put(hit, numbers[first], (words[row] for row in hit))
                self._costs[there] = np.maximum(self._costs[there], len(hit))
                continue
            received = words[hit]
            if easy := len(hit) <= grid.r:
                code.rebuild(words, erased)
            for at, column in enumerate(numbers[first:last]):
                part = slice(at * grid.block, (at + 1) * grid.block)
                there = slice(column * grid.block, (column + 1) * grid.block)
                doubts = self._byte_doubts(columns[column], table[:, column])
                if not easy:
                    overloaded |= self._decode_words(words[:, part], doubts, level)
                    if len(of_data) < len(hit):
                        code.encode(words[:, part])
                differs = received[:, part] != (decoded := words[hit, part])
                # A block may also hold pieces that are right, and a word may be decoded wrongly.
                np.copyto(received[:, part], decoded, where=doubts[hit] > Doubt.INTACT)
                self.wrong_in_parity[column] = np.count_nonzero(differs[len(of_data) :])
                cost = _cost(doubts[hit], differs)
                self._costs[there] = np.maximum(self._costs[there], np.minimum(cost, grid.r))
            self._put(of_data, numbers[first], received)
        return overloaded

    def _put(self, rows: Numbers, column: int, cells: Iterable[Bytes]) -> None:
        for row, cell in zip(rows.tolist(), cells, strict=False):
            copy_overlap(cell, row * self._grid.row + column * self._grid.block, self._data, 0)

    def _byte_doubts(self, segments: Numbers, of_blocks: Bytes) -> Bytes:
        grid = self._grid
        doubts = np.append(self._doubts[segments], of_blocks[grid.k :])
        lengths = np.append(self._lengths[segments], np.full(grid.r, grid.block))
        return np.repeat(doubts, lengths).reshape(-1, grid.block)

    def _decode_words(self, words: Bytes, doubts: Bytes, level: Doubt) -> bool:
        """Each word erases all that is doubted if it can, and otherwise from `level` upwards."""
        grid = self._grid
        threshold = np.full(grid.block, Doubt.NOISY, np.uint8)
        overloaded = heavy = _count(doubts > Doubt.INTACT) > grid.r
        for higher in range(level, Doubt.MISSING + 1):
            if heavy.any():
                threshold[heavy] = higher
                heavy = _count(doubts >= threshold) > grid.r
        if not heavy.all():
            stripe_code(grid.k, grid.r).correct(words, (doubts >= threshold) & ~heavy)
        return bool(overloaded.any())


def _count(table: Mask) -> Bytes:
    """In each column. There are at most 255 rows."""
    return np.asarray(table.view(np.uint8).sum(axis=0, dtype=np.uint8))


def _cost(doubts: Bytes, differs: Mask) -> Numbers:
    """A word spends one parity symbol on each that is gone, and two on an error if it must."""
    gone = doubts >= Doubt.TORN
    spent = _count(gone) + 2 * _count(differs & ~gone).astype(np.int64)
    return np.asarray(np.minimum(spent, _count(doubts > Doubt.INTACT)))

"""Checking some bytes against their sidecar, and mending both."""

from dataclasses import replace

import numpy as np

from fecstream_codecs.base.buffers import Bytes, Mask
from fecstream_codecs.base.report import Report, Tally
from fecstream_codecs.base.workers import in_order
from fecstream_codecs.formats.container.reading.placement import Doubt
from fecstream_codecs.formats.damage import Damage
from fecstream_codecs.formats.sidecar.index import (
    FoundIndex,
    SidecarLayout,
    band_digest,
    block_crcs,
)
from fecstream_codecs.formats.sidecar.rows import Rows, block_ranges, damage_of, damaged_copies
from fecstream_codecs.formats.sidecar.writer import write_index, write_parity
from fecstream_codecs.formats.stored import Readable, Writable
from fecstream_codecs.formats.stripe import empty_rows, stripe_code


class Mender:
    """Call `differs`, then `survey`, then `mend`.

    `lender` is another copy of the data and the sidecar, to read where ours are beyond repair.
    """

    def __init__(
        self,
        data: Readable,
        sidecar: Readable,
        found: FoundIndex,
        threads: int,
        lender: tuple[Readable, Readable] | None = None,
    ) -> None:
        self.index, self.grid = found.layout.index, found.layout.index.grid
        self._found, self._threads = found, threads
        self._rows = Rows.of_data(data, self.index), Rows.of_parity(sidecar, found)
        self._lenders: list[Rows] = []
        if lender:
            # Every block is judged by our own index, so an unrelated copy can do no harm.
            parity = Rows.of_parity(lender[1], replace(found, shift=0))
            self._lenders = [Rows.of_data(lender[0], self.index), parity]
        self._lost = np.zeros((self.grid.k, self.grid.columns), np.bool_)

    @property
    def bad(self) -> list[bool]:
        """Whether the data, and whether the parity, fail a digest."""
        return [bool(rows.bad_bands.any()) for rows in self._rows]

    def differs(self) -> bool:
        """Whether the data is other than what was protected. This reads all of it."""
        self._rows[0].check(self._threads)
        return self.bad[0] or self._rows[0].source.size != self.grid.size

    def survey(self) -> tuple[Damage, Damage]:
        """Where the data is damaged, and where the sidecar is."""
        (data, parity), found = self._rows, self._found
        parity.check(self._threads)
        data.locate()
        parity.locate()
        in_sidecar = damaged_copies(parity.source, found) + parity.damaged_ranges()
        return (
            damage_of(data.source, self.grid.size, data.damaged_ranges()),
            damage_of(parity.source, found.layout.size, in_sidecar),
        )

    def write_index(self, parity: Writable, modified: int) -> None:
        """Complete a sidecar that `mend` wrote, with this time for the data."""
        index = replace(self.index, modified=modified)
        write_index(parity, SidecarLayout(index, index.copy_size()))

    def mend(self, data: Writable | None, parity: Writable | None) -> Report:
        """Decode the bands that need it, and write all to whichever files are given."""
        grid, layout = self.grid, SidecarLayout(self.index, self.index.copy_size())
        bad = self._rows[0].bad_bands | self._rows[1].bad_bands
        # The disk takes the bulk in order while we decode, and the digests then cover the draft.
        cells = self._rows[0].move_to(data, self._threads) if data else self._rows[0]

        def job(band: int) -> Tally:
            if not (bad[band] or data or parity):
                return Tally(len(grid.band(band)) * grid.block)
            rows, changed, tally = self._mend_band(cells, band, bad[band] or parity is not None)
            if data:
                self._patch(data, band, rows, changed)
            if parity:
                write_parity(parity, layout, band, rows[grid.k :])
            return tally

        report = Report()
        tallies = in_order(job, range(grid.bands), self._threads, 2 * grid.band_size)
        for band, tally in enumerate(tallies):
            report.count("rs", tally)
            report.load = max(report.load, tally.load)
            lost = tally.uncorrectable_blocks
            report.groups["lost" if lost else "repaired" if bad[band] else "clean"] += 1
        report.frames = self._rows[0].census() + self._rows[1].census()
        if report.lost:
            blocks = self._rows[0].blocks
            lost_blocks = self._lost.reshape(-1)[: len(blocks.homes)]
            for start, end in block_ranges(blocks, lost_blocks, grid.size):
                report.lose(start, end)
            report.verified, report.truncated = False, Doubt.MISSING in blocks.doubts[-1:]
        return report

    def _mend_band(self, cells: Rows, band: int, with_parity: bool) -> tuple[Bytes, Mask, Tally]:
        """The band's rows, and which of them may have changed."""
        grid, columns = self.grid, self.grid.band(band)
        rows = empty_rows(grid.k + grid.r, len(columns) * grid.block)
        doubts = np.zeros((len(rows), len(columns)), np.uint8)
        parts = list(zip(grid.split(rows), grid.split(doubts), strict=True))

        def is_right(count: int = 2) -> bool:
            digests = zip(grid.split(rows)[:count], self.index.digests[band], strict=False)
            return all(band_digest(cells) == digest.tobytes() for cells, digest in digests)

        cells.load(band, *parts[0])
        if not with_parity and is_right(1):
            return rows, np.zeros(len(rows), np.bool_), Tally(rows.shape[1])
        self._rows[1].load(band, *parts[1])
        code, doubted = stripe_code(grid.k, grid.r), doubts.any(axis=1)
        tally = code.mend(rows, doubts, is_right)
        # Ask the copy for no more than it takes: blocks in their places, before searching it.
        for searching in False, True:
            for lender, part in zip(self._lenders, parts, strict=False):
                if tally.uncorrectable_blocks and lender.source.size:
                    if searching:
                        lender.search()
                    lender.lend(band, *part)
                    tally = code.mend(rows, doubts, is_right)
        if tally.uncorrectable_blocks:
            window = slice(columns.start, columns.stop)
            wrong = block_crcs(rows[: grid.k], grid.block) != self.index.crcs[: grid.k, window]
            self._lost[:, window] = wrong if wrong.any() else True
        return rows, np.logical_or(doubted, doubts.any(axis=1)), tally

    def _patch(self, out: Writable, band: int, rows: Bytes, changed: Mask) -> None:
        grid, offset = self.grid, self.grid.band(band).start * self.grid.block
        for number in np.flatnonzero(changed[: grid.k]).tolist():
            start = number * grid.row + offset
            out.write_at(rows[number, : max(0, grid.size - start)], start)

"""Verifying and repairing a file with its sidecar."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from io import FileIO

import numpy as np

from fecstream import files
from fecstream.storage import protect
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import LocalPlace, Place
from fecstream.storage.result import Abandoned, Result, outcome_of
from fecstream.storage.sources import RangeSource, Source
from fecstream.storage.survey import Rows, block_ranges, damage_of, damaged_copies
from fecstream_codecs.buffers import Bytes
from fecstream_codecs.container.placement import Doubt
from fecstream_codecs.errors import FormatError
from fecstream_codecs.report import Report, Tally
from fecstream_codecs.storage.damage import Damage
from fecstream_codecs.storage.index import FoundIndex, SidecarLayout, band_digest, block_crcs
from fecstream_codecs.storage.stripe import Mask, empty_rows, stripe_code
from fecstream_codecs.workers import in_order


@dataclass
class _Pair:
    """A file and its sidecar. One that is absent is read as empty."""

    data: Source
    sidecar: Source
    file_exists: bool
    sidecar_exists: bool

    @staticmethod
    def open(file: Place, stack: contextlib.ExitStack, scattered: bool) -> "_Pair":
        places = file, file.plus(SIDECAR)
        there = [place.is_file() for place in places]
        if not any(there):
            file.version()  # Raises the error that names the cause.
        data, sidecar = (
            stack.enter_context(place.open(scattered)) if exists else _nothing(place)
            for place, exists in zip(places, there, strict=True)
        )
        return _Pair(data, sidecar, *there)


def heal_file(file: Place, write: bool, force: bool, copy: Place | None, threads: int) -> Result:
    with contextlib.ExitStack() as stack:
        ours = _Pair.open(file, stack, scattered=True)
        theirs = _Pair.open(copy, stack, scattered=False) if copy else None
        found = protect.read_index(ours.sidecar)
        if found is None and theirs and (found := protect.read_index(theirs.sidecar)):
            found = replace(found, shift=0, pristine=False)
        if found is None:
            raise FormatError(
                f"{file.basename}{SIDECAR} is not a sidecar, or no index in it survives; "
                "`protect -f` writes a new one"
            )
        healer = _Healer(ours, theirs, found, threads)
        result = Result(file.name, "sidecar", "clean", None, healer.grid.size)
        result.facts = protect.facts(found.layout)
        if not ours.file_exists and not (force or copy):
            result.outcome, result.notes = "lost", ["the file is missing, but its sidecar is there"]
            return result
        edited = not protect.same_time(healer.index.modified, ours.data.modified)
        if healer.differs() and edited and ours.file_exists and not force:
            result.outcome = "changed"
            result.notes = [
                "modified since it was protected; `protect --update` accepts that, "
                "and `repair -f` reverts it"
            ]
            return result
        result.damage = healer.survey()
        damaged = [
            bool(damage.ranges) or bad
            for damage, bad in zip(result.damage.values(), healer.bad, strict=True)
        ]
        result.report = healer.rewrite(file, *damaged) if write else healer.mend(None, None)
        if any(damaged) and result.report.status == "clean":
            result.report.groups.update(clean=-1, repaired=1)
        result.outcome = outcome_of(result.report, write)
        if damaged[1]:
            result.notes.append(f"the sidecar {'was' if write else 'is'} damaged")
        if sectors := len(ours.data.unreadable) + len(ours.sidecar.unreadable):
            result.notes.append(f"{sectors:,} sectors could not be read")
        if theirs:
            result.facts["bytes_from_copy"] = theirs.data.bytes_read + theirs.sidecar.bytes_read
        return result


class _Healer:
    def __init__(self, ours: _Pair, theirs: _Pair | None, found: FoundIndex, threads: int) -> None:
        self.index, self.grid = found.layout.index, found.layout.index.grid
        self._ours, self._theirs, self._found, self._threads = ours, theirs, found, threads
        self._rows = Rows.of_data(ours.data, self.index), Rows.of_parity(ours.sidecar, found)
        self._lenders: list[Rows] = []
        if theirs:
            # Every block is judged by our own index, so an unrelated copy can do no harm.
            parity = Rows.of_parity(theirs.sidecar, replace(found, shift=0))
            self._lenders = [Rows.of_data(theirs.data, self.index), parity]
        self._lost = np.zeros((self.grid.k, self.grid.columns), np.bool_)

    @property
    def bad(self) -> list[bool]:
        """Whether the file, and whether the parity, fail a digest."""
        data, parity = (bool(rows.bad_bands.any()) for rows in self._rows)
        return [data or not self._ours.file_exists, parity]

    def differs(self) -> bool:
        self._rows[0].check(self._threads)
        return self.bad[0] or self._ours.data.size != self.grid.size

    def survey(self) -> dict[str, Damage]:
        (data, parity), found = self._rows, self._found
        parity.check(self._threads)
        data.locate()
        parity.locate()
        in_sidecar = damaged_copies(parity.source, found) + parity.damaged_ranges()
        return {
            data.source.name: damage_of(data.source, self.grid.size, data.damaged_ranges()),
            parity.source.name: damage_of(parity.source, found.layout.size, in_sidecar),
        }

    def rewrite(self, file: Place, data_too: bool, sidecar_too: bool) -> Report:
        """Replace what is damaged, unless some data is lost."""
        ours, layout, sidecar = self._ours, self._layout(), file.plus(SIDECAR)
        # An object store gives a rewritten file a new time, which the index must then record.
        restamp = data_too and not isinstance(file, LocalPlace)
        with contextlib.suppress(Abandoned), contextlib.ExitStack() as later:
            parity = None
            if sidecar_too or restamp:
                old = ours.sidecar if ours.sidecar_exists else None
                parity = later.enter_context(sidecar.rewrite(old))
            with self._successor(file) if data_too else contextlib.nullcontext() as data:
                if (report := self.mend(data, parity)).lost:
                    raise Abandoned
            if restamp:
                layout = replace(
                    layout, index=replace(self.index, modified=file.version().modified)
                )
            if parity:
                protect.write_index(parity, layout)
        return report

    @contextlib.contextmanager
    def _successor(self, file: Place) -> Iterator[FileIO]:
        old, recorded = self._ours.data, self.index.modified
        with file.rewrite(old if self._ours.file_exists else None) as out:
            yield out
        if isinstance(file, LocalPlace) and not protect.same_time(recorded, old.modified):
            with contextlib.suppress(OSError):  # The old content gets its old time back.
                os.utime(file.address, ns=(recorded, recorded))

    def _layout(self) -> SidecarLayout:
        return SidecarLayout(self.index, self.index.copy_size())

    def mend(self, data: FileIO | None, parity: FileIO | None) -> Report:
        """Decode the bands that need it, and write all to whichever files are given."""
        grid, layout = self.grid, self._layout()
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
                protect.write_parity(parity, layout, band, rows[grid.k :])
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

    def _patch(self, out: FileIO, band: int, rows: Bytes, changed: Mask) -> None:
        grid, offset = self.grid, self.grid.band(band).start * self.grid.block
        for number in np.flatnonzero(changed[: grid.k]).tolist():
            start = number * grid.row + offset
            files.write_at(out, rows[number, : max(0, grid.size - start)], start)


def _nothing(place: Place) -> Source:
    return RangeSource(place.name, 0, 0, lambda start, stop: b"")

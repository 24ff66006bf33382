"""Checking pieces in all the volumes that hold them, and reading them as they should be."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from fecstream import files
from fecstream.storage import progress
from fecstream.storage.steps.facts import Depth, FileFacts
from fecstream.storage.store import volumes
from fecstream.storage.store.drafts import Drafts
from fecstream.storage.store.reading import BadSectorsError, are_large, read_piece
from fecstream.storage.store.spool import Spooled
from fecstream.storage.store.visit import Visit
from fecstream.storage.store.volumes import Check, Findings, Flaw, StoredVolume, Wants, Whereabouts
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.report import Report, Tally
from fecstream_codecs.base.workers import in_order
from fecstream_codecs.formats.damage import Damage
from fecstream_codecs.formats.store.api import apply_patch, digest, needs_base, whole


class Survey:
    """Masks and numbers are those of the manifest's pieces, unless they say otherwise."""

    def __init__(self, visit: Visit, where: Whereabouts, drafts: Drafts | None = None) -> None:
        self._visit, self._where, self._entries = visit, where, visit.manifest.entries
        self._drafts = drafts
        self.patches: dict[int, Spooled] = {}
        self.flaws: dict[int, Flaw] = {}
        self.errors: dict[int, OSError] = {}
        """By entry: why it could not be read, or why the parity that it needs could not."""
        self._bad_sectors: dict[int, int] = {}
        self.loads = np.zeros(len(self._entries))
        """By entry: the most that is needed of the parity of any of its volumes, or NaN."""
        self.volume_loads: dict[int, float] = {}
        self.borrowed = 0
        self.sound: list[int] = []
        """The volumes whose parity was read, and whose every member is right or can be rebuilt."""
        self.troubled: dict[int, Findings] = {}
        """By volume: those whose parity is damaged, or could not be read or written."""

    def run(self, wants: Wants, *, whole: Collection[int] = (), renew: bool = False) -> None:
        """The `whole` volumes are checked with their parity. See `Check` for the rest."""
        visit, manifest, whole = self._visit, self._visit.manifest, set(whole)
        sizes = manifest.bytes_in_volumes(np.flatnonzero(wants.wanted))
        numbers = sorted(whole.union(np.flatnonzero(sizes).tolist()))

        def job(number: int) -> Check:
            stored = StoredVolume.of(visit, number, self._where)
            own = wants.of(manifest.members(number), manifest.is_home(number))
            settings = manifest.overhead, visit.threads
            return Check(stored, own, *settings, parity_too=number in whole, renew=renew)

        answers = volumes.run(map(job, numbers), visit.executor)
        with progress.working_on(int(sizes.sum())) as advance:
            for number, findings in zip(numbers, answers, strict=True):
                self.note(number, findings)
                advance(int(sizes[number]))

    def note(self, number: int, findings: Findings) -> None:
        members = self._visit.manifest.members(number)
        owners, is_home = self._entries.owners[members], self._visit.manifest.is_home(number)
        self.loads[owners[is_home]] = np.maximum(self.loads[owners[is_home]], findings.load)
        self.flaws |= {int(members[m]): flaw for m, flaw in findings.flaws.items() if is_home[m]}
        self.volume_loads[number] = findings.load
        self.borrowed += findings.borrowed
        if findings.is_sound:
            self.sound.append(number)
        for member in filter(is_home.__getitem__, findings.errors.keys() | findings.flaws.keys()):
            if error := findings.error_of(member):
                self.errors[int(owners[member])] = error
            if isinstance(bad := findings.errors.get(member), BadSectorsError):
                self._bad_sectors[int(members[member])] = bad.count
        while findings.patches:
            member, patch = findings.patches.popitem()
            self.patches[int(members[member])] = self._visit.spool.put(patch)
        self._keep([(int(members[member]), data) for member, data in findings.copies.items()])
        findings.copies.clear()
        if findings.parity_damage or findings.parity_error:
            self.troubled[number] = findings

    def _keep(self, copies: list[tuple[int, Bytes]]) -> None:
        def is_taken(number: int) -> bool:
            return bool(self._drafts and self._drafts.take(*copies[number]))

        threads = self._visit.threads if are_large(np.array([len(d) for _, d in copies])) else 1
        taken = in_order(is_taken, range(len(copies)), threads, 1)
        for is_in_draft, (piece, data) in zip(taken, copies, strict=True):
            if not is_in_draft:
                self.patches[piece] = self._visit.spool.put(whole(data))

    def examined(self, entry: int, facts: FileFacts) -> FileFacts:
        """The facts on a file, with what its volumes have shown."""
        entries, size, pieces = self._entries, facts.size, self._entries.pieces(entry)
        load = float(self.loads[entry])
        report, damage = Report(load=0.0 if math.isnan(load) else load), Damage(size)
        corrected, unsolved, intact = 0, 0, size
        for piece in filter(self.flaws.__contains__, pieces):
            flaw, (at, length) = self.flaws[piece], entries.extent(piece)
            corrected, intact = corrected + (flaw.symbols or 0), intact - length + flaw.intact
            for start, end in flaw.ranges:
                damage.add(at + start, at + end)
                if flaw.symbols is None:
                    report.lose(at + start, at + end)
                    unsolved += end - start
        bad_sectors = sum(self._bad_sectors.get(piece, 0) for piece in pieces)
        is_at_home = (
            facts.found and facts.found.size == size and not (facts.moved_to or facts.copy_at)
        )
        is_read = self._where.source[entry] >= 0
        differs = bool(damage.ranges or bad_sectors or not (is_at_home and is_read))
        # Each byte of a piece lies in another word.
        report.count("rs", Tally(size, corrected, unsolved, corrected))
        is_whole = not differs or (facts.moved_to and not facts.found)
        report.groups["lost" if unsolved else "clean" if is_whole else "repaired"] = 1
        may_be_blank = facts.found and is_read and 2 * intact < size
        return replace(
            facts,
            depth=Depth.DECODED,
            differs=differs,
            report=report,
            damage={facts.name: damage} if damage.ranges else {},
            intact=intact,
            is_margin_known=not math.isnan(load),
            borrowed=self.borrowed if self._visit.copy else None,
            bad_sectors=bad_sectors,
            is_blank=bool(may_be_blank and self._visit.tree.is_blank(self._path_of(entry))),
        )

    def _path_of(self, entry: int) -> bytes:
        source = self._where.source[entry]
        return self._visit.tree.entries.paths[source] if source >= 0 else b""

    def can_read(self, piece: int) -> bool:
        """One that was `wanted`. Raises if there is no telling now."""
        if error := self.errors.get(int(self._entries.owners[piece])):
            raise error
        return piece not in self.flaws or self.flaws[piece].symbols is not None

    def read(self, piece: int) -> Bytes:
        """One that was `wanted` and `patched`, and is in no draft. Its digest is checked again."""
        entries, tree, flaw = self._entries, self._visit.tree, self.flaws.get(piece)
        if flaw and flaw.symbols is None:
            raise LostPieceError
        entry, (start, size) = entries.owners[piece], entries.extent(piece)
        patch = self._visit.spool.get(self.patches[piece]) if piece in self.patches else None
        # A piece that was copied whole needs no file, which may have been replaced by now.
        path = self._path_of(entry) if patch is None or needs_base(patch) else b""
        data = read_piece(tree.root, path, start, size)
        data = data if patch is None else apply_patch(patch, data, size)
        if digest(data) != entries.digests[piece].item():
            raise files.modified_meanwhile(tree.name_of(entries.paths[entry]))
        return data

    def content(self, entry: int) -> Iterator[Bytes]:
        return map(self.read, self._entries.pieces(entry))


class LostPieceError(FecError):
    def __str__(self) -> str:
        return "part of it can no longer be rebuilt"

"""Checking pieces in all the volumes that hold them, and reading them as they should be."""

from collections.abc import Iterator

import numpy as np

from fecstream import files
from fecstream.storage import progress
from fecstream.storage.store import volumes
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.history import Spool, Spooled
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.reading import read_piece
from fecstream.storage.store.volumes import Check, Findings, Flaw, StoredVolume, Wants, Workers
from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.store.api import Manifest, apply_patch, digest


class Survey:
    """Masks and numbers are those of the manifest's pieces, unless they say otherwise."""

    def __init__(
        self, folder: StoreFolder, manifest: Manifest, matching: Matching, spool: Spool
    ) -> None:
        self._folder = folder
        self._manifest = manifest
        self._matching = matching
        self._spool = spool
        self._patches: dict[int, Spooled] = {}
        self.flaws: dict[int, Flaw] = {}
        self.errors: dict[int, OSError] = {}
        """By entry: why it could not be read, or why the parity that it needs could not."""
        self.loads = np.zeros(len(manifest.entries))
        """By entry: the most that is needed of the parity of any volume that it lies in."""
        self.troubled: dict[int, Findings] = {}
        """By volume: those whose parity is damaged, or could not be read or written."""

    def run(
        self, wants: Wants, workers: Workers, *, whole: bool = False, renew: bool = False
    ) -> None:
        """With `whole`, all the parity is checked too. See `Check` for the rest."""
        manifest = self._manifest
        sizes = manifest.bytes_in_volumes(np.flatnonzero(wants.wanted))
        numbers = np.flatnonzero((sizes > 0) | whole).tolist()

        def job(number: int) -> Check:
            stored = StoredVolume.of(manifest, number, self._matching, self._folder)
            own = wants.of(manifest.members(number))
            return Check(
                stored, own, manifest.overhead, workers.threads, parity_too=whole, renew=renew
            )

        answers = volumes.run(map(job, numbers), workers.executor)
        with progress.working_on(int(sizes.sum())) as advance:
            for number, findings in zip(numbers, answers, strict=True):
                self._note(number, findings)
                advance(int(sizes[number]))

    def _note(self, number: int, findings: Findings) -> None:
        members = self._manifest.members(number)
        owners = self._manifest.entries.owners[members]
        self.loads[owners] = np.maximum(self.loads[owners], findings.load)
        self.flaws |= {int(members[member]): flaw for member, flaw in findings.flaws.items()}
        for member in findings.errors.keys() | findings.flaws.keys():
            if error := findings.error_of(member):
                self.errors[int(owners[member])] = error
            elif member in findings.errors:
                self.errors.setdefault(int(owners[member]), findings.errors[member])
        while findings.patches:
            member, patch = findings.patches.popitem()
            self._patches[int(members[member])] = self._spool.put(patch)
        if findings.parity_damage or findings.parity_error:
            self.troubled[number] = findings

    def read(self, piece: int) -> Bytes:
        """One that was `wanted` and `patched`. Its digest is checked once more."""
        entries, tree = self._manifest.entries, self._matching.tree
        flaw = self.flaws.get(piece)
        if flaw and flaw.symbols is None:
            raise LostPieceError
        source = self._matching.source[entry := entries.owners[piece]]
        path = tree.entries.paths[source] if source >= 0 else b""
        data = read_piece(tree.root, path, *entries.extent(piece))
        if piece in self._patches:
            data = apply_patch(self._spool.get(self._patches[piece]), data, len(data))
        if digest(data) != entries.digests[piece].item():
            raise files.modified_meanwhile(tree.place(entries.paths[entry]).name)
        return data

    def content(self, entry: int) -> Iterator[Bytes]:
        return map(self.read, self._manifest.entries.pieces(entry))


class LostPieceError(FecError):
    def __str__(self) -> str:
        return "part of it can no longer be rebuilt"

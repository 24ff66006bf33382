"""Files that are gone grow in place, since the pieces of each come from many volumes in turn."""

import contextlib
import shutil
import stat
from collections.abc import Callable, Set
from io import FileIO
from pathlib import Path

import numpy as np

from fecstream import file_calls, files
from fecstream.storage.store.tree import Tree, folders_above
from fecstream_codecs.base.buffers import Bytes, Mask
from fecstream_codecs.formats.store.api import Entries, digest


class Drafts:
    """They have no names, so nothing is left of them if the run is killed.

    Each stays open and takes up room until its turn comes. So the largest files get one, while
    descriptors and room last and if the system has such files. Other pieces wait in the spool.
    """

    def __init__(self, tree: Tree, entries: Entries) -> None:
        self._tree, self._entries, self._files = tree, entries, dict[int, FileIO]()
        self._is_written = np.zeros(len(entries.owners), np.bool_)

    def begin(self, chosen: Mask) -> Mask:
        """Afresh. Returns which of these entries have got one."""
        self.close()
        tree, entries, self._is_written[:] = self._tree, self._entries, False
        now, sizes, promised = tree.entries, entries.facts["size"], 0
        folders = {now.paths[entry] for entry in np.flatnonzero(now.kinds == stat.S_IFDIR).tolist()}
        largest = sorted(np.flatnonzero(chosen).tolist(), key=lambda entry: -sizes[entry])
        for entry in largest[: file_calls.spare_descriptors()]:
            nearest = next(filter(folders.__contains__, folders_above(entries.paths[entry])), b"")
            folder, size = Path(tree.place(nearest).address), int(sizes[entry])
            with contextlib.suppress(OSError):
                fits = promised + size < shutil.disk_usage(folder).free
                if fits and (unnamed := file_calls.open_unnamed(folder, 0o600)) is not None:
                    self._files[entry], promised = FileIO(unnamed, "r+"), promised + size
                    self._files[entry].truncate(size)  # So that the disk keeps its pieces together.
        return np.isin(np.arange(len(entries)), list(self._files))

    def take(self, piece: int, data: Bytes) -> bool:
        """False if the piece must wait elsewhere. Threads may call this together."""
        file = self._files.get(int(self._entries.owners[piece]))
        if file and digest(data) == self._entries.digests[piece].item():
            with contextlib.suppress(OSError):  # `finish` tries again, and names the cause.
                self._write(file, piece, data)
        return bool(self._is_written[piece])

    def _write(self, file: FileIO, piece: int, data: Bytes) -> None:
        files.write_around_zeros(file, data, self._entries.extent(piece)[0])
        files.start_writeback(file)
        self._is_written[piece] = True

    def finish(self, entry: int, read: Callable[[int], Bytes]) -> FileIO | None:
        """Its draft, if it has one, with the pieces that it lacked. `read` must prove those."""
        if file := self._files.get(entry):
            file.truncate(self._entries.facts["size"][entry])
            for piece in self._entries.pieces(entry):
                if not self._is_written[piece]:
                    self._write(file, piece, read(piece))
        return file

    def drop(self, entry: int) -> None:
        """Its room is free again at once."""
        if file := self._files.pop(entry, None):
            with contextlib.suppress(OSError):
                file.close()

    def close(self, but: Set[int] = frozenset()) -> None:
        for entry in self._files.keys() - but:
            self.drop(entry)

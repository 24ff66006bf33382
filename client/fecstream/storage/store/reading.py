"""Reading pieces of many files into one buffer."""

import errno
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from fecstream import file_calls, files
from fecstream.storage import progress
from fecstream.storage.places import Place
from fecstream.storage.places.sources import recordable
from fecstream.storage.store.tree import Tree
from fecstream_codecs.base.buffers import EMPTY, Bytes, Numbers
from fecstream_codecs.base.workers import in_order
from fecstream_codecs.formats.store.api import DIGEST, FACTS, Entries

_BATCH_BYTES, _BATCH_PIECES = 16 * 1024 * 1024, 2**13
# With smaller pieces than this, threads only fight over the interpreter's lock.
_WORTH_THREADS = 128 * 1024


@dataclass(frozen=True)
class Reads:
    """Where each of some pieces is to be read from. It can be sent to another process."""

    root: Place
    paths: list[bytes]
    """Empty for a piece whose file is gone."""
    facts: NDArray[Any]
    """Those of its file when the tree was listed."""
    starts: Numbers
    sizes: Numbers

    @staticmethod
    def of(tree: Tree, sources: Numbers, entries: Entries, pieces: Numbers) -> "Reads":
        """`sources` gives, for each of these pieces of `entries`, an entry of the tree or -1."""
        paths, there = tree.entries.paths, sources >= 0
        facts = np.zeros(len(pieces), FACTS)
        facts[there] = tree.entries.facts[sources[there]]
        names = [paths[source] if source >= 0 else b"" for source in sources.tolist()]
        return Reads(tree.root, names, facts, entries.starts(pieces), entries.sizes(pieces))

    def only(self, chosen: Numbers) -> "Reads":
        paths = [self.paths[piece] for piece in chosen.tolist()]
        return Reads(self.root, paths, self.facts[chosen], self.starts[chosen], self.sizes[chosen])

    def followed_by(self, other: "Reads") -> "Reads":
        names = "facts", "starts", "sizes"
        columns = (np.append(getattr(self, name), getattr(other, name)) for name in names)
        return Reads(self.root, self.paths + other.paths, *columns)


class VolumeMemory:
    """For one volume after another. New pages would cost more than reading into them."""

    def __init__(self) -> None:
        self._bytes = EMPTY

    def take(self, size: int) -> Bytes:
        """It is not cleared, and overwrites what was taken before."""
        if len(self._bytes) < size:
            self._bytes = np.empty(size + size // 8, np.uint8)  # Volumes differ a little.
        return self._bytes[:size]


class Loaded:
    """Pieces in memory, with zeros for whatever could not be read."""

    def __init__(
        self,
        reads: Reads,
        offsets: Numbers | None = None,
        size: int = 0,
        memory: VolumeMemory | None = None,
    ) -> None:
        self._reads, count = reads, len(reads.paths)
        self.offsets = np.cumsum(reads.sizes) - reads.sizes if offsets is None else offsets
        size = size or int(reads.sizes.sum())
        self.data: Bytes = memory.take(size) if memory else np.empty(size, np.uint8)
        self.digests = np.zeros(count, DIGEST)
        self.held = np.zeros(count, np.int64)
        """How many bytes of each were there."""
        self.errors: dict[int, OSError] = {}
        """A BusyError says that the file is no longer as it was listed."""

    def load(self, threads: int, pieces: Numbers | None = None) -> "Loaded":
        chosen = np.arange(len(self.held)) if pieces is None else pieces
        sizes = self._reads.sizes[chosen]
        batches = _batches(chosen, sizes)
        threads = threads if are_large(sizes) else 1
        for _ in in_order(lambda n: self._load(batches[n]), range(len(batches)), threads, 1):
            pass
        return self

    def _load(self, pieces: Numbers) -> None:
        reads, view, digests, held = self._reads, self.data.data, [], []
        base, facts = os.fsencode(reads.root.address) + b"/", reads.facts[pieces]
        columns = self.offsets[pieces], reads.starts[pieces], reads.sizes[pieces]
        table = np.column_stack((pieces, *columns, facts["size"], facts["modified"]))
        for piece, offset, start, size, file_size, modified in table.tolist():
            room, count = view[offset : offset + size], 0
            if path := reads.paths[piece]:
                try:
                    count, status = _read(base + path, room, start)
                    if status.st_size != file_size or recordable(status.st_mtime_ns) != modified:
                        raise files.modified_meanwhile(os.fsdecode(path))
                except FileNotFoundError:
                    self.errors[piece] = files.modified_meanwhile(os.fsdecode(path))
                except OSError as error:
                    is_pipe = error.errno in (errno.ESPIPE, errno.ENXIO)
                    self.errors[piece] = (
                        files.no_longer_a_file(os.fsdecode(path)) if is_pipe else error
                    )
                    if error.errno == errno.EIO:
                        count = self._read_around_bad_sectors(piece, offset, start, size)
            if count < size:
                self.data[offset + count : offset + size] = 0
            digests.append(xxhash.xxh3_128_digest(room))
            held.append(count)
        self.digests[pieces], self.held[pieces] = np.frombuffer(b"".join(digests), DIGEST), held

    def _read_around_bad_sectors(self, piece: int, offset: int, start: int, size: int) -> int:
        try:
            with self._reads.root.child(os.fsdecode(self._reads.paths[piece])).open() as source:
                source.read_into(self.data[offset : offset + size], start)
        except OSError:
            return 0
        if source.unreadable:
            self.errors[piece] = error = BadSectorsError(errno.EIO, "part of it cannot be read")
            error.count = len(source.unreadable)
        else:
            del self.errors[piece]
        return max(0, min(size, source.size - start))


class BadSectorsError(OSError):
    """Unlike other errors, this says that the bytes are gone."""

    count = 0


def _read(path: bytes, room: memoryview, start: int) -> tuple[int, os.stat_result]:
    file = file_calls.open_without_waiting(path, os.O_RDONLY)
    try:
        done = file_calls.read_at(file, room, start)
        while done < len(room) and (count := file_calls.read_at(file, room[done:], start + done)):
            done += count
        return done, os.fstat(file)
    finally:
        os.close(file)


def read_piece(root: Place, path: bytes, start: int, size: int) -> Bytes:
    """With zeros for what lies outside the file, or on bad sectors. An empty path names no file."""
    piece = np.zeros(size, np.uint8)
    if path:
        with root.child(os.fsdecode(path)).open() as source:
            source.read_into(piece, start)
    return piece


def _batches(pieces: Numbers, sizes: Numbers) -> list[Numbers]:
    marks = np.cumsum(sizes) // _BATCH_BYTES + np.arange(len(sizes)) // _BATCH_PIECES
    return np.split(pieces, np.flatnonzero(np.diff(marks)) + 1) if len(pieces) else []


def are_large(sizes: Numbers) -> bool:
    """Whether their bytes cost more than opening their files does."""
    return bool(sizes.sum() > _WORTH_THREADS * len(sizes))


def are_intact(reads: Reads, digests: NDArray[np.void], pieces: Numbers, threads: int) -> bool:
    """Each piece is read over the one before, so it is hashed in the cache. A fault ends it."""
    batches = _batches(pieces, reads.sizes[pieces])

    def job(number: int) -> bool:
        sizes = reads.sizes[batch := batches[number]]
        read = Loaded(reads.only(batch), np.zeros_like(sizes), int(sizes.max())).load(threads=1)
        is_whole = not read.errors and np.array_equal(read.held, sizes)
        return is_whole and np.array_equal(read.digests, digests[batch])

    return all(in_order(job, range(len(batches)), threads, 1))


def read_digests(
    tree: Tree, sources: Numbers, entries: Entries, pieces: Numbers, threads: int
) -> tuple[NDArray[np.void], dict[int, OSError]]:
    """See `Reads.of`. Also gives the error of each source that could not be read as listed."""
    digests, errors = np.zeros(len(pieces), DIGEST), dict[int, OSError]()
    batches = _batches(np.arange(len(pieces)), sizes := entries.sizes(pieces))

    def job(number: int) -> int:
        batch = batches[number]
        loaded = Loaded(Reads.of(tree, sources[batch], entries, pieces[batch])).load(threads=1)
        digests[batch] = loaded.digests
        errors.update({int(sources[batch[piece]]): error for piece, error in loaded.errors.items()})
        return len(loaded.data)

    threads = threads if are_large(sizes) else 1
    with progress.working_on(int(sizes.sum())) as advance:
        for size in in_order(job, range(len(batches)), threads, _BATCH_BYTES):
            advance(size)
    return digests, errors


def fill_in_digests(tree: Tree, chosen: Numbers, threads: int) -> dict[int, OSError]:
    """Those of these files of the tree."""
    entries, pieces = tree.entries, tree.entries.pieces_of(chosen)
    entries.digests[pieces], errors = read_digests(
        tree, entries.owners[pieces], entries, pieces, threads
    )
    return errors

"""A list of files, folders and links, and the pieces that the files are cut into."""

import functools
import stat
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Mask, Numbers
from fecstream_codecs.formats.sidecar.index import MAX_SIZE
from fecstream_codecs.formats.store.records import Unpacker, malformed, pack_columns, pack_table

FACTS = np.dtype(
    [("size", "<i8"), ("modified", "<i8"), ("mode", "<u4"), ("owner", "<u4"), ("group", "<u4")]
)
DIGEST = np.dtype("V16")
Digests = NDArray[np.void]
UNSETTLED = -(2**63)
"""In place of the time of a file that changed while it was read. It is never restored."""
MAX_ENTRIES = 2**27
MAX_PIECE = 64 * 1024**2

# piece size, entries, bytes of names
_HEAD = struct.Struct("<IIQ")
_KIND_BITS, _MAX_NAME = 0o170000, 2**15


@dataclass
class Entries:
    """Columns and not objects, since there may be millions. Pieces are numbered file by file."""

    paths: list[bytes]
    """Relative to the tree, with / between their parts."""
    facts: NDArray[Any]
    """Folders and links have a size and a time of 0."""
    targets: dict[bytes, bytes]
    """What each link points to."""
    piece_size: int

    def __len__(self) -> int:
        return len(self.paths)

    @functools.cached_property
    def kinds(self) -> NDArray[np.uint32]:
        return np.asarray(self.facts["mode"] & _KIND_BITS)

    @functools.cached_property
    def is_file(self) -> Mask:
        return np.asarray(self.kinds == stat.S_IFREG)

    @functools.cached_property
    def first_pieces(self) -> Numbers:
        """Entry i has the pieces from first_pieces[i] up to first_pieces[i + 1]."""
        return np.append(0, np.cumsum(-(-self.facts["size"] // self.piece_size)))

    @functools.cached_property
    def owners(self) -> Numbers:
        """The entry that each piece belongs to."""
        return np.repeat(np.arange(len(self)), np.diff(self.first_pieces))

    @functools.cached_property
    def digests(self) -> Digests:
        """Of each piece; zeros until they are filled in."""
        return np.zeros(self.first_pieces[-1], DIGEST)

    def pieces(self, entry: int) -> range:
        return range(self.first_pieces[entry], self.first_pieces[entry + 1])

    def content(self, entry: int) -> tuple[int, bytes]:
        """Equal for files that have the same bytes."""
        first, stop = self.first_pieces[entry : entry + 2]
        return int(self.facts["size"][entry]), self.digests[first:stop].tobytes()

    def extent(self, piece: int) -> tuple[int, int]:
        """Where one piece starts in its file, and its size."""
        start = int(piece - self.first_pieces[entry := self.owners[piece]]) * self.piece_size
        return start, min(self.piece_size, int(self.facts["size"][entry]) - start)

    def starts(self, pieces: Numbers) -> Numbers:
        """Where these pieces start in their files."""
        return (pieces - self.first_pieces[self.owners[pieces]]) * self.piece_size

    def sizes(self, pieces: Numbers) -> Numbers:
        left = self.facts["size"][self.owners[pieces]] - self.starts(pieces)
        return np.asarray(np.minimum(left, self.piece_size))

    def pieces_of(self, entries: Numbers) -> Numbers:
        """Those of each of these entries in turn."""
        firsts = self.first_pieces[entries]
        counts = self.first_pieces[entries + 1] - firsts
        shifts = np.repeat(firsts - np.cumsum(counts) + counts, counts)
        return np.asarray(shifts + np.arange(len(shifts)))

    def having(self, pieces: Numbers | Mask) -> Mask:
        """Which entries have any of these pieces."""
        found = np.zeros(len(self), np.bool_)
        found[self.owners[pieces]] = True
        return found

    def copy(self) -> "Entries":
        """Without the digests, so that its sizes may be changed until its pieces are asked for."""
        return Entries(self.paths, self.facts.copy(), self.targets, self.piece_size)

    def select(self, entries: Numbers) -> "Entries":
        paths = [self.paths[entry] for entry in entries.tolist()]
        links = np.flatnonzero(self.kinds[entries] == stat.S_IFLNK).tolist()
        targets = {paths[link]: self.targets[paths[link]] for link in links}
        chosen = Entries(paths, self.facts[entries], targets, self.piece_size)
        chosen.digests[:] = self.digests[self.pieces_of(entries)]
        return chosen

    def __add__(self, other: "Entries") -> "Entries":
        facts, targets = np.append(self.facts, other.facts), self.targets | other.targets
        both = Entries(self.paths + other.paths, facts, targets, self.piece_size)
        both.digests[:] = np.append(self.digests, other.digests)
        return both

    def same_listing(self, other: "Entries") -> bool:
        """Whether all but the digests is the same."""
        same_names = (self.paths, self.targets) == (other.paths, other.targets)
        return same_names and self.facts.tobytes() == other.facts.tobytes()

    def pack(self) -> list[bytes]:
        links = np.flatnonzero(self.kinds == stat.S_IFLNK).tolist()
        names = b"\0".join([*self.paths, *(self.targets[self.paths[link]] for link in links), b""])
        head = _HEAD.pack(self.piece_size, len(self), len(names))
        return [head, pack_columns(self.facts), pack_table(names), self.digests.tobytes()]

    @staticmethod
    def unpack(source: Unpacker) -> "Entries":
        piece_size, count, length = source.fields(_HEAD)
        if not 0 < piece_size <= MAX_PIECE or count > MAX_ENTRIES or length > count * _MAX_NAME:
            raise malformed("list of files")
        facts, text = source.columns(count, FACTS), source.table(length)
        entries = Entries([], facts, {}, piece_size)
        links = np.flatnonzero(entries.kinds == stat.S_IFLNK).tolist()
        sizes, known = facts["size"], (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
        if (
            text.count(b"\0") != count + len(links)
            or not np.isin(entries.kinds, known).all()
            or ((sizes < 0) | (sizes > MAX_SIZE * entries.is_file)).any()
            or sizes.sum(dtype=np.float64) > 2**62
        ):
            raise malformed("list of files")
        *names, _ = text.split(b"\0")
        entries.paths = names[:count]
        entries.targets = dict(zip((names[link] for link in links), names[count:], strict=True))
        if not _stay_inside(entries.paths):
            raise malformed("list of paths")
        stored = source.take(DIGEST.itemsize * int(entries.first_pieces[-1]))
        entries.digests[:] = np.frombuffer(stored, DIGEST)
        return entries


def no_entries(piece_size: int) -> Entries:
    return Entries([], np.empty(0, FACTS), {}, piece_size)


def _stay_inside(paths: list[bytes]) -> bool:
    """Whether they are all different, and no part of any is empty, `.` or `..`."""
    parts = b"/".join([b"", *paths, b""])
    escapes = b"//" in parts or b"/./" in parts or b"/../" in parts
    return not escapes and len(set(paths)) == len(paths)

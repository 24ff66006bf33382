"""A volume is pieces of files laid end to end. Only its parity is stored, as a sidecar."""

import bisect
import contextlib
import struct
from dataclasses import dataclass

import numpy as np
import xxhash

from fecstream_codecs.base.buffers import Bytes, Numbers
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.formats.sidecar.index import (
    FoundIndex,
    Grid,
    Index,
    SidecarLayout,
    read_index,
)
from fecstream_codecs.formats.sidecar.writer import write_sidecar
from fecstream_codecs.formats.store.entries import Digests
from fecstream_codecs.formats.stored import Readable, Writable

MAX_VOLUME = 1024**3


@dataclass(frozen=True)
class Volume:
    """Bytes that no piece covers belong to files that the manifest no longer lists."""

    name: bytes
    size: int
    offsets: Numbers
    sizes: Numbers
    digests: Digests

    @staticmethod
    def of(sizes: Numbers, digests: Digests, overhead: float) -> "Volume":
        """It is named after its content, so coding it twice does no harm."""
        name = xxhash.xxh3_128_digest(digests.tobytes() + struct.pack("<d", overhead))
        return Volume(name, int(sizes.sum()), np.cumsum(sizes) - sizes, sizes, digests)

    @property
    def has_gaps(self) -> bool:
        return bool(self.sizes.sum() < self.size)

    @property
    def gaps(self) -> tuple[Numbers, Numbers]:
        """Their offsets and their sizes."""
        starts = np.append(0, self.offsets + self.sizes)
        sizes = np.append(self.offsets, self.size) - starts
        return starts[sizes > 0], sizes[sizes > 0]

    def gap_load(self, grid: Grid) -> float:
        """The share of its parity that the gaps take from the worst word."""
        return min(1.0, deepest(*self.gaps, grid.row) / grid.r) if self.has_gaps else 0.0

    @property
    def _stamp(self) -> int:
        """What its index has in place of a time, which tells it from other volumes' parity."""
        return int.from_bytes(self.name[:8], "little", signed=True)

    def span(self, member: int) -> slice:
        return slice(self.offsets[member], self.offsets[member] + self.sizes[member])

    def write_parity(self, data: Readable, overhead: float, out: Writable, threads: int) -> int:
        """Returns its size."""
        return write_sidecar(data, overhead, self._stamp, out, threads).size

    def find_index(self, parity: Readable) -> FoundIndex | None:
        """None unless this is its parity."""
        with contextlib.suppress(FormatError):  # The manifest has already vouched for the version.
            if found := read_index(parity):
                index, grid = found.layout.index, found.layout.index.grid
                is_ours = (index.modified, grid.size) == (self._stamp, self.size)
                return found if is_ours and grid.row <= self.size + grid.block else None
        return None


class Spliced(Readable):
    """Arrays, read as if they lay end to end."""

    def __init__(self, parts: list[Bytes]) -> None:
        self._parts, self._starts = parts, np.cumsum([0, *map(len, parts)]).tolist()
        super().__init__(self._starts[-1])

    def read_into(self, buffer: Bytes, offset: int) -> None:
        number = max(0, bisect.bisect_right(self._starts, offset) - 1)
        if number < len(self._parts) and 0 <= offset <= self._starts[number + 1] - len(buffer):
            start = offset - self._starts[number]  # Nearly every read lies in one part.
            buffer[:] = self._parts[number][start : start + len(buffer)]
            return
        done = min(len(buffer), max(0, -offset))
        buffer[:done] = 0
        while done < len(buffer) and number < len(self._parts):
            start = offset + done - self._starts[number]
            part = self._parts[number][start : start + len(buffer) - done]
            buffer[done : done + len(part)] = part
            done, number = done + len(part), number + 1
        buffer[done:] = 0


def deepest(starts: Numbers, sizes: Numbers, row: int) -> int:
    """The most bytes that these stretches have in one column, where a row has so many."""
    firsts, ends = starts % row, starts % row + sizes % row
    edges = np.append(firsts, ends % row)
    changes = np.repeat([1, -1], len(starts))
    rise = np.cumsum(changes[np.lexsort((changes, edges))]).max(initial=0)
    return int((sizes // row).sum() + np.count_nonzero(ends >= row) + rise)


def parity_size(size: int, overhead: float) -> int:
    """Of the file for a volume of this size."""
    index = Index.blank(Grid.plan(size, overhead), 0)
    return SidecarLayout(index, index.copy_size()).size


def digest(piece: Bytes) -> bytes:
    return xxhash.xxh3_128_digest(piece.data)

"""A sidecar's index: how the file is arranged into words, and the checksums of its parts."""

import contextlib
import functools
import itertools
import struct
from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass

import numpy as np
import xxhash
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes, ceil_div, round_up
from fecstream_codecs.base.errors import FecError, FormatError, NewerFormatError, check_version
from fecstream_codecs.base.output import joined
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.group import DecodedGroup, decode_short
from fecstream_codecs.formats.container.reading.reader import search_groups
from fecstream_codecs.formats.container.writing.geometry import geometry
from fecstream_codecs.formats.container.writing.writer import ContainerEncoder
from fecstream_codecs.formats.portions import in_memory, run_through
from fecstream_codecs.formats.stored import CHUNK, Readable
from fecstream_codecs.formats.stripe import MAX_ROWS
from fecstream_codecs.framing.crc_model import parse_model
from fecstream_codecs.pipeline.parser import ParsedPipeline

VERSION = 1
MAGIC = b"fecstream parity"
MAX_SIZE = 16 * 1024**4
DIGEST_SIZE = 16
Crcs = NDArray[np.uint32]

# magic, version, which copy this is; copies, modification time; the grid
_HEAD = struct.Struct("<16sHBBqQBBIIH")
_GRAIN, _SECTOR, _CELL, _MAX_CELL = 64, 4096, 64 * 1024, 256 * 1024
_ENOUGH_BLOCKS, _MAX_INDEX = 2**18, 2**31
_THIRD_COPY_FROM = 1024**2


@dataclass(frozen=True)
class Grid:
    """The file fills k rows of `columns` blocks, row after row. r rows of parity lie below.

    A band is `width` columns, coded and verified together. A cell is one row of a band.
    """

    size: int
    k: int
    r: int
    block: int
    columns: int
    width: int

    @staticmethod
    def plan(size: int, overhead: float) -> "Grid":
        if size > MAX_SIZE:
            raise FecError("a sidecar protects at most 16 TiB")
        r = max(1, round(MAX_ROWS * overhead / (1 + overhead)))
        row = max(1, ceil_div(size, MAX_ROWS - r))
        block = _SECTOR
        while block < _MAX_CELL and size > block * _ENOUGH_BLOCKS:
            block *= 2
        columns = ceil_div(row, block)
        if columns < 64:  # Whole sectors would waste too much.
            block = round_up(ceil_div(row, columns), _GRAIN)
        k = max(1, ceil_div(size, block * columns))
        r = min(r, max(2, round(k * overhead), 2 * k))
        return Grid(size, k, r, block, columns, max(1, _CELL // block))

    @property
    def overhead(self) -> float:
        """What `plan` must be given for as many rows of parity."""
        return self.r / (self.k if self.r > 2 * self.k else MAX_ROWS - self.r)

    @property
    def row(self) -> int:
        return self.columns * self.block

    @property
    def bands(self) -> int:
        return ceil_div(self.columns, self.width)

    @property
    def band_size(self) -> int:
        return (self.k + self.r) * min(self.width, self.columns) * self.block

    def band(self, number: int) -> range:
        """Its columns."""
        return range(number * self.width, min((number + 1) * self.width, self.columns))

    def split(self, rows: Bytes) -> tuple[Bytes, Bytes]:
        """Those of the data, and those of the parity."""
        return rows[: self.k], rows[self.k :]


@dataclass(frozen=True)
class Index:
    grid: Grid
    modified: int
    """The file's modification time, in nanoseconds."""
    copies: int
    digests: Bytes
    """For each band, of its data and of its parity."""
    crcs: Crcs
    """Of each block of the grid."""

    @staticmethod
    def blank(grid: Grid, modified: int) -> "Index":
        digests = np.zeros((grid.bands, 2, DIGEST_SIZE), np.uint8)
        crcs = np.zeros((grid.k + grid.r, grid.columns), "<u4")
        copies = 3 if grid.size >= _THIRD_COPY_FROM else 2
        return Index(grid, modified, copies, digests, crcs)

    @property
    def identity(self) -> tuple[object, ...]:
        return self.grid, self.modified, self.digests.tobytes()

    def copy_size(self) -> int:
        return container_size(_HEAD.size + self.digests.nbytes + self.crcs.nbytes)

    def encode(self, copy: int) -> bytes:
        """One copy, as a container. All copies are the same size."""
        head = _HEAD.pack(MAGIC, VERSION, copy, self.copies, self.modified, *astuple(self.grid))
        parts = head, self.digests, self.crcs
        return joined(in_memory(run_through(ContainerEncoder(ParsedPipeline(), threads=1), parts)))


@dataclass(frozen=True)
class SidecarLayout:
    """Copies of the index lie evenly among the rows of parity, first and last included."""

    index: Index
    copy_size: int

    def copy_start(self, copy: int) -> int:
        return copy * self.copy_size + self._rows_before(copy) * self.index.grid.row

    @property
    def size(self) -> int:
        return self.copy_start(self.index.copies - 1) + self.copy_size

    @property
    def row_starts(self) -> NDArray[np.int64]:
        rows = np.arange(self.index.grid.r)
        places = [self._rows_before(copy) for copy in range(self.index.copies)]
        return rows * self.index.grid.row + np.searchsorted(places, rows, "right") * self.copy_size

    @property
    def facts(self) -> dict[str, object]:
        """What `inspect` shows."""
        grid = self.index.grid
        return {
            "code": f"rs({grid.k + grid.r},{grid.k},depth={grid.row})",
            "block_bytes": grid.block,
            "sidecar_bytes": self.size,
            "overhead": self.size / grid.size if grid.size else None,
            "largest_hole_bytes": min(grid.size, grid.r * grid.row - grid.block),
        }

    def _rows_before(self, copy: int) -> int:
        return copy * self.index.grid.r // (self.index.copies - 1)


@dataclass(frozen=True)
class FoundIndex:
    layout: SidecarLayout
    copy: int
    shift: int
    """How far this copy lay from its place."""
    pristine: bool


@functools.lru_cache(maxsize=256)
def container_size(length: int) -> int:
    plan = geometry(ParsedPipeline())
    layout = Layout(plan.describe(bytes(8), length if length < plan.group_size else None))
    full = (length - 1) // plan.group_size
    last = layout.group_size(length - full * plan.group_size, last=True)
    return full * layout.group_size(plan.group_size, last=False) + last


def read_index(sidecar: Readable) -> FoundIndex | None:
    """The first copy that survives, unless it is another sidecar's that fills a hole."""
    copies = _copies(sidecar.chunks(), 0)  # A copy that fits in one chunk needs no search.
    if (first := next(copies, None)) is None:
        return None
    if first.layout.size == sidecar.size and _rows_that_fit(sidecar, first, slice(-1, None)):
        return first

    def fit(found: FoundIndex) -> tuple[bool, int]:
        rows = _rows_that_fit(sidecar, found, slice(None))
        return found.layout.size == sidecar.size, rows * found.layout.index.grid.row

    best = first
    for found in copies:
        if found.layout.index.identity != best.layout.index.identity:
            best = max(best, found, key=fit)
    return best


def read_indexes(sidecar: Readable) -> list[FoundIndex]:
    """One copy of each index that survives. There are several only if a hole holds another's."""
    copies = list(_copies(sidecar.chunks(size=CHUNK // 4), 0))
    return list({found.layout.index.identity: found for found in reversed(copies)}.values())


def _rows_that_fit(sidecar: Readable, found: FoundIndex, rows: slice) -> int:
    """How many of these rows of parity begin with a block that has the CRC in the index."""
    index = found.layout.index
    block, count = np.empty(index.grid.block, np.uint8), 0
    crcs = index.crcs[index.grid.k :, 0]
    for start, crc in zip(found.layout.row_starts[rows].tolist(), crcs[rows].tolist(), strict=True):
        sidecar.read_into(block, start)
        count += parse_model("crc32c").compute(block) == crc
    return count


def find_index(chunks: Iterable[Buffer], offset: int = 0) -> FoundIndex | None:
    """The first copy that survives in chunks that start at `offset`."""
    return next(_copies(chunks, offset), None)


def _copies(chunks: Iterable[Buffer], offset: int) -> Iterator[FoundIndex]:
    groups: list[DecodedGroup] = []
    for group in _groups(chunks):
        follows = groups and group.header and group.header.previous == groups[-1].digest
        if follows and len(groups) * group.label.length < _MAX_INDEX:
            groups.append(group)
        else:
            first = group.header and group.label.number == 0
            groups = [group] if first and bytes(group.data[: len(MAGIC)]) == MAGIC else []
        if groups and group.label.last:
            copy, index = _unpack(np.concatenate([as_bytes(part.data) for part in groups]))
            size = sum(part.layout.group(part.label).size for part in groups)
            layout, start = SidecarLayout(index, size), groups[0].start
            pristine = all(part.pristine for part in groups) and group.end - start == size
            yield FoundIndex(layout, copy, offset + start - layout.copy_start(copy), pristine)


def _groups(chunks: Iterable[Buffer]) -> Iterable[DecodedGroup]:
    first = next(chunks := iter(chunks), b"")
    with contextlib.suppress(FormatError):
        if group := decode_short(as_bytes(first)):  # Most of the work on a small file is here.
            yield group
    try:
        yield from search_groups(itertools.chain([first], chunks))
    except NewerFormatError:
        raise
    except FormatError:
        return


def _unpack(data: Bytes) -> tuple[int, Index]:
    malformed = FormatError("the sidecar's index is malformed")
    if len(data) < _HEAD.size:
        raise malformed
    _, version, copy, copies, modified, *fields = _HEAD.unpack_from(data.data)
    check_version("sidecar", version, VERSION)
    grid = Grid(*fields)
    if not (
        min(grid.k, grid.r, grid.block, grid.columns, grid.width, copies - 1, copies - copy) > 0
        and grid.k + grid.r <= MAX_ROWS
        and grid.block % _GRAIN == 0
        and grid.width * grid.block <= _MAX_CELL
        and grid.size <= min(MAX_SIZE, grid.k * grid.row)
        and grid.size >= (grid.k - 1) * grid.row
    ):
        raise malformed
    split = _HEAD.size + grid.bands * 2 * DIGEST_SIZE
    if len(data) != split + 4 * (grid.k + grid.r) * grid.columns:
        raise malformed
    digests = data[_HEAD.size : split].reshape(-1, 2, DIGEST_SIZE)
    crcs = data[split:].copy().view("<u4").reshape(-1, grid.columns)
    return copy, Index(grid, modified, copies, digests, crcs)


def band_digest(cells: Iterable[Bytes]) -> bytes:
    """A digest of digests, so that a file can also be checked in its own order."""
    return xxhash.xxh3_128_digest(b"".join([xxhash.xxh3_128_digest(cell.data) for cell in cells]))


def crcs_at(data: Bytes, starts: NDArray[np.int64], size: int) -> Crcs:
    return parse_model("crc32c").checksums(data, starts, size).view("<u4")[:, 0]


def block_crcs(rows: Bytes, size: int) -> Crcs:
    """The CRC of each block of rows that may have gaps between them."""
    count, width = rows.shape
    stride = rows.strides[0]
    flat = np.lib.stride_tricks.as_strided(rows, ((count - 1) * stride + width,), (1,))
    starts = np.add.outer(np.arange(count) * stride, np.arange(0, width, size))
    return crcs_at(flat, starts.reshape(-1), size).reshape(starts.shape)

"""Writing a file's sidecar."""

import time
from io import FileIO

from fecstream import files
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import Place
from fecstream.storage.result import Result
from fecstream.storage.sources import Source
from fecstream_codecs.buffers import Bytes, as_bytes
from fecstream_codecs.errors import FecError
from fecstream_codecs.storage.index import (
    FoundIndex,
    Grid,
    Index,
    SidecarLayout,
    band_digest,
    block_crcs,
    find_index,
)
from fecstream_codecs.storage.stripe import empty_rows, stripe_code
from fecstream_codecs.workers import in_order

_SECOND = 10**9
# Files are stamped from a clock that ticks this seldom, unless it counts whole seconds.
_TICK = 20_000_000
# Copying may round a time to one of these, in nanoseconds.
_RESOLUTIONS = (100, 10**3, 10**6, 10**7, _SECOND, 2 * _SECOND)


def protect_file(file: Place, overhead: float, force: bool, update: bool, threads: int) -> Result:
    sidecar = file.plus(SIDECAR)
    exists = sidecar.is_file()
    if exists and not force and (kept := _existing(file, sidecar, overhead, update)):
        return kept
    with file.open(scattered=True) as source:
        if source.unreadable:
            raise FecError("part of it cannot be read")
        source.forgiving = False  # Zeros must not be protected in place of the data.
        tick = _TICK if source.modified % _SECOND else _SECOND + _TICK
        if 0 <= (age := time.time_ns() - source.modified) < tick:
            time.sleep((tick - age) / 1e9)  # Or an edit could come and leave the time as it is.
        index = Index.blank(Grid.plan(source.size, overhead), source.modified)
        with sidecar.create(exists, like=source.status) as out:
            layout = _write(source, index, out, threads)
            if file.version() != (source.size, source.modified):
                raise files.modified_meanwhile(file.name)
    return Result(file.name, "sidecar", "protected", size=source.size, facts=facts(layout))


def _existing(file: Place, sidecar: Place, overhead: float, update: bool) -> Result | None:
    """What to say of a sidecar that stays, or None if it should be replaced."""
    version = file.version()
    with sidecar.open() as source:
        found = read_index(source)
    if found is None:
        raise files.already_exists(sidecar.name)
    index = found.layout.index
    if not same_time(index.modified, version.modified):
        note = "modified since it was protected; --update protects it as it is now"
        return None if update else Result(file.name, "sidecar", "changed", notes=[note])
    if version.size != index.grid.size:
        raise FecError("its size has changed but not its time, which is damage; run `repair`")
    if index.grid != Grid.plan(version.size, overhead):
        raise FecError("its sidecar has another overhead; use -f to overwrite it")
    notes = ["its sidecar is up to date"]
    return Result(
        file.name, "sidecar", "protected", None, version.size, notes, {}, facts(found.layout)
    )


def _write(source: Source, index: Index, out: FileIO, threads: int) -> SidecarLayout:
    grid = index.grid
    layout = SidecarLayout(index, index.copy_size())

    def encode(number: int) -> None:
        columns = grid.band(number)
        rows = empty_rows(grid.k + grid.r, len(columns) * grid.block)
        read_cells(source, grid, number, rows[: grid.k])
        stripe_code(grid.k, grid.r).encode(rows)
        index.crcs[:, columns.start : columns.stop] = block_crcs(rows, grid.block)
        index.digests[number] = [as_bytes(band_digest(part)) for part in grid.split(rows)]
        write_parity(out, layout, number, rows[grid.k :])

    for _ in in_order(encode, range(grid.bands), threads, grid.band_size):
        pass
    write_index(out, layout)
    return layout


def read_cells(source: Source, grid: Grid, band: int, rows: Bytes) -> None:
    start = grid.band(band).start * grid.block
    if grid.bands == 1:
        whole = as_bytes(bytearray(rows.size))
        source.read_into(whole, 0)
        rows[:] = whole.reshape(rows.shape)
        return
    for number, row in enumerate(rows):
        source.read_into(row, number * grid.row + start)


def write_parity(out: FileIO, layout: SidecarLayout, band: int, rows: Bytes) -> None:
    grid, starts = layout.index.grid, layout.row_starts.tolist()
    if grid.bands == 1 and layout.index.copies == 2:  # Then nothing lies between the rows.
        files.write_at(out, as_bytes(rows), starts[0])
        return
    for start, row in zip(starts, rows, strict=True):
        files.write_at(out, row, start + grid.band(band).start * grid.block)


def write_index(out: FileIO, layout: SidecarLayout) -> None:
    for copy in range(layout.index.copies):
        files.write_at(out, layout.index.encode(copy), layout.copy_start(copy))


def read_index(sidecar: Source) -> FoundIndex | None:
    return find_index(sidecar.chunks(size=files.CHUNK // 4))


def same_time(recorded: int, now: int) -> bool:
    """Whether the times are equal, or one is the other as a coarser file system keeps it."""
    rounded = (now % unit == 0 and abs(now - recorded) < unit for unit in _RESOLUTIONS)
    return recorded == now or (recorded % _SECOND != 0 and any(rounded))


def facts(layout: SidecarLayout) -> dict[str, object]:
    grid = layout.index.grid
    return {
        "code": f"rs({grid.k + grid.r},{grid.k},depth={grid.row})",
        "block_bytes": grid.block,
        "sidecar_bytes": layout.size,
        "overhead": layout.size / grid.size if grid.size else None,
        "largest_hole_bytes": min(grid.size, grid.r * grid.row - grid.block),
    }

"""Writing the sidecar of some bytes."""

from fecstream_codecs.base.buffers import Bytes, as_bytes
from fecstream_codecs.base.workers import in_order
from fecstream_codecs.formats.sidecar.index import (
    Grid,
    Index,
    SidecarLayout,
    band_digest,
    block_crcs,
)
from fecstream_codecs.formats.stored import Readable, Writable
from fecstream_codecs.formats.stripe import empty_rows, stripe_code


def write_sidecar(
    source: Readable, overhead: float, modified: int, out: Writable, threads: int
) -> SidecarLayout:
    """`modified` is the time that the index records."""
    grid = Grid.plan(source.size, overhead)
    index = Index.blank(grid, modified)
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


def read_cells(source: Readable, grid: Grid, band: int, rows: Bytes) -> None:
    start = grid.band(band).start * grid.block
    if grid.bands == 1:
        whole = as_bytes(bytearray(rows.size))
        source.read_into(whole, 0)
        rows[:] = whole.reshape(rows.shape)
        return
    for number, row in enumerate(rows):
        source.read_into(row, number * grid.row + start)


def write_parity(out: Writable, layout: SidecarLayout, band: int, rows: Bytes) -> None:
    grid, starts = layout.index.grid, layout.row_starts.tolist()
    if grid.bands == 1 and layout.index.copies == 2:  # Then nothing lies between the rows.
        out.write_at(as_bytes(rows), starts[0])
        return
    for start, row in zip(starts, rows, strict=True):
        out.write_at(row, start + grid.band(band).start * grid.block)


def write_index(out: Writable, layout: SidecarLayout) -> None:
    for copy in range(layout.index.copies):
        out.write_at(layout.index.encode(copy), layout.copy_start(copy))

"""Telling whether some bytes are those that a sidecar was made for."""

import numpy as np

from fecstream_codecs.formats.sidecar.index import FoundIndex, Index, block_crcs, read_indexes
from fecstream_codecs.formats.sidecar.mender import Mender
from fecstream_codecs.formats.sidecar.rows import Rows
from fecstream_codecs.formats.stored import Readable


def first_block_crc(data: Readable, block: int) -> int:
    """It equals `index.crcs[0, 0]` for the right data, and rules out most other data cheaply."""
    first = np.empty((1, block), np.uint8)
    data.read_into(first[0], 0)
    return int(block_crcs(first, block)[0, 0])


def is_protected_content(data: Readable, index: Index, threads: int) -> bool:
    if data.size != index.grid.size:
        return False
    rows = Rows.of_data(data, index)
    rows.check(threads)
    return not rows.bad_bands.any()


def better_index(data: Readable, sidecar: Readable, found: FoundIndex) -> FoundIndex | None:
    """Another index in the sidecar that suits `data` better, so that `found` must be a stray."""

    def misfit(candidate: FoundIndex) -> tuple[bool, int]:
        index = candidate.layout.index
        rows = Rows.of_data(data, index)
        rows.check(threads=1)
        rows.locate()
        return data.size != index.grid.size, -rows.census()["intact"] * index.grid.block

    ours = found.layout.index.identity
    others = [other for other in read_indexes(sidecar) if other.layout.index.identity != ours]
    best = min(found, *others, key=misfit) if others else found
    return None if best is found else best


def wrong_symbols(data: Readable, sidecar: Readable, found: FoundIndex, threads: int) -> int | None:
    """How many it takes to turn `data` into what was protected. None if the sidecar cannot."""
    mender = Mender(data, sidecar, found, threads)
    mender.differs()
    mender.survey()
    report = mender.mend(None, None)
    return None if report.lost else report.corrected_symbols

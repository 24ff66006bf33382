"""Telling whether some bytes are those that a sidecar was made for."""

import numpy as np

from fecstream_codecs.formats.sidecar.index import FoundIndex, Index, block_crcs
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


def wrong_symbols(data: Readable, sidecar: Readable, found: FoundIndex, threads: int) -> int | None:
    """How many it takes to turn `data` into what was protected. None if the sidecar cannot."""
    mender = Mender(data, sidecar, found, threads)
    mender.differs()
    mender.survey()
    report = mender.mend(None, None)
    return None if report.lost else report.corrected_symbols

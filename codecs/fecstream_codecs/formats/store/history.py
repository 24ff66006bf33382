"""One step of history: the files that an update or a repair replaced."""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.formats.store.entries import DIGEST, MAX_ENTRIES, MAX_PIECE, Entries
from fecstream_codecs.formats.store.records import Unpacker, malformed, pack_columns, pack_start

MAGIC = b"fecstream past\0\0"
PATCH = np.dtype([("digest", DIGEST), ("size", "<u4"), ("base", DIGEST), ("length", "<u4")])
NO_BASE = bytes(DIGEST.itemsize)
ROT = 2**64 - 1
"""In place of `undid`, for a step whose files were taken for rotten."""

# the step that this one undid, patches
_HEAD = struct.Struct("<QI")


@dataclass
class Step:
    """In its container, the bytes of the patches follow this.

    A piece that has no patch here is found by its digest, in the tree or in another step.
    """

    undid: int
    """The number of the step that was brought back when this one was written, or 0."""
    entries: Entries
    patches: NDArray[Any]

    def pack(self) -> list[bytes]:
        head = pack_start(MAGIC) + _HEAD.pack(self.undid, len(self.patches))
        return [head, *self.entries.pack(), pack_columns(self.patches)]

    @staticmethod
    def unpack(source: Unpacker) -> "Step":
        source.start(MAGIC)
        undid, count = source.fields(_HEAD)
        if count > MAX_ENTRIES:
            raise malformed("head")
        entries, patches = Entries.unpack(source), source.columns(count, PATCH)
        if (patches["size"] > MAX_PIECE).any() or (patches["length"] > 2 * MAX_PIECE).any():
            raise malformed("list of patches")
        return Step(undid, entries, patches)

"""One step of history: the files that an update or a repair replaced."""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.formats.store.entries import DIGEST, MAX_ENTRIES, MAX_PIECE, Entries
from fecstream_codecs.formats.store.records import Unpacker, malformed, pack_columns, pack_start

MAGIC, VERSION = b"fecstream past\0\0", 2
PATCH = np.dtype([("digest", DIGEST), ("size", "<u4"), ("base", DIGEST), ("length", "<u4")])
NO_BASE = bytes(DIGEST.itemsize)
CHANGE, ROT = 0, 2**64 - 1
"""The causes that are not the number of a step."""

# the time (in version 1, the cause of every entry), patches
_HEAD = struct.Struct("<QI")
_CAUSE = np.dtype([("cause", "<u8")])


@dataclass
class Step:
    """In its container, the bytes of the patches follow this.

    A piece that has no patch here is found by its digest, in the tree or in another step, or else
    it could not be kept.
    """

    time: int | None
    """In nanoseconds. Version 1 has none."""
    entries: Entries
    causes: list[int]
    """Why each entry went: a CHANGE, ROT, or a revert to before the step of this number."""
    patches: NDArray[Any]

    def pack(self) -> list[bytes]:
        head = pack_start(MAGIC, VERSION) + _HEAD.pack(self.time, len(self.patches))
        causes = np.array(self.causes, np.uint64).astype(_CAUSE)
        return [head, *self.entries.pack(), pack_columns(causes), pack_columns(self.patches)]

    @staticmethod
    def unpack(source: Unpacker) -> "Step":
        version = source.start(MAGIC, VERSION)
        first, count = source.fields(_HEAD)
        if count > MAX_ENTRIES:
            raise malformed("head")
        entries = Entries.unpack(source)
        if version == 1:
            time, causes = None, [first] * len(entries)
        else:
            time, causes = first, source.columns(len(entries), _CAUSE)["cause"].tolist()
        patches = source.columns(count, PATCH)
        if (patches["size"] > MAX_PIECE).any() or (patches["length"] > 2 * MAX_PIECE).any():
            raise malformed("list of patches")
        return Step(time, entries, causes, patches)

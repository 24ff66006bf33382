"""The files of a sharded Zarr array, which hold our codec's containers and an index of them."""

import numpy as np

from fecstream.storage.places.sources import Source
from fecstream_codecs.base.report import Range
from fecstream_codecs.framing.crc_model import parse_model

_LARGEST_INDEX = 64 * 1024 * 1024
_ABSENT = 2**64 - 1


def chunks(source: Source, padding: list[Range]) -> list[Range] | None:
    """Where the index says that the chunks are. None unless the padding at one end is an index.

    It has 16 bytes for each chunk, and then a CRC-32C.
    """
    for start, end in padding:
        size, is_at_an_end = end - start, start == 0 or end == source.size
        if is_at_an_end and size % 16 == 4 and 4 < size <= _LARGEST_INDEX:
            index = source.read(start, size).tobytes()
            entries = np.frombuffer(index[:-4], np.uint8)
            if parse_model("crc32c").compute(entries) == int.from_bytes(index[-4:], "little"):
                listed = entries.view("<u8").reshape(-1, 2).tolist()
                return [(at, at + length) for at, length in listed if at != _ABSENT]
    return None


def wiped(listed: list[Range], padding: list[Range]) -> int:
    """How many chunks lie where no container was found."""
    return sum(any(start <= at and stop <= end for start, end in padding) for at, stop in listed)

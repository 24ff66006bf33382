"""The chunks of Zarr arrays that use our codec. With sharding, a file has several and an index."""

import contextlib
import enum
import functools
import json
import re
from dataclasses import replace
from typing import Any

import numpy as np

from fecstream.storage.places import Place
from fecstream.storage.places.sources import Source
from fecstream_codecs.base.report import Range
from fecstream_codecs.framing.crc_model import parse_model

_LARGEST_INDEX, _LARGEST_METADATA = 64 * 1024 * 1024, 16 * 1024 * 1024
_ABSENT = 2**64 - 1
# A chunk's key: `c/0/1` or `c.0.1`, and in Zarr's format 2, `0/1` or `0.1`.
_KEY_PART = re.compile(r"(c|\d+)(\.\d+)*")

ChunkFile = enum.Enum("ChunkFile", "CONTAINER SHARD")


class Arrays:
    """Reads each array's metadata once."""

    def __init__(self) -> None:
        self._kind_in = functools.lru_cache(maxsize=1024)(_kind_in)

    def kind_of(self, file: Place) -> ChunkFile | None:
        """What the metadata above it says that it is. Its content may show nothing any more."""
        path = file.address
        while _KEY_PART.fullmatch(path.rpartition("/")[2]):
            path = path.rpartition("/")[0]
            if kind := self._kind_in(replace(file, name=path, address=path)):
                return kind
        return None


def _kind_in(folder: Place) -> ChunkFile | None:
    for name in "zarr.json", ".zarray":
        unusable = OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError
        with contextlib.suppress(*unusable), folder.child(name).open() as source:
            return _kind_for(json.loads(source.read(0, _LARGEST_METADATA).tobytes()))
    return None


def _kind_for(metadata: Any) -> ChunkFile | None:
    """Only the last codec's output is what is stored."""
    last = metadata.get("compressor") or (metadata.get("codecs") or metadata["filters"])[-1]
    if (name := last.get("name") or last["id"]) == "sharding_indexed":
        inner = last["configuration"]
        is_checked = inner["index_codecs"][-1]["name"] == "crc32c"
        return ChunkFile.SHARD if is_checked and _kind_for(inner) is ChunkFile.CONTAINER else None
    return ChunkFile.CONTAINER if name.removeprefix("numcodecs.") == "fecstream" else None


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

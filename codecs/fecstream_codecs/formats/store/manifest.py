"""The manifest: what the tree holds, and where each piece of it lies in the volumes."""

import functools
import math
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Numbers
from fecstream_codecs.formats.store.entries import DIGEST, Entries, no_entries
from fecstream_codecs.formats.store.records import (
    Unpacker,
    malformed,
    pack_columns,
    pack_start,
    pack_table,
)
from fecstream_codecs.formats.store.volume import MAX_VOLUME, Volume

MAGIC = b"fecstream store\0"
VOLUME = np.dtype([("name", DIGEST), ("size", "<u4")])
PLACE = np.dtype([("volume", "<u4"), ("offset", "<u4")])

# generation, overhead, volumes, bytes of settings
_HEAD = struct.Struct("<QdII")
_MAX_SETTINGS = 2**24


@dataclass
class Manifest:
    generation: int
    """Rises with each update. Of copies that differ, the one with the highest counts."""
    overhead: float
    root: bytes
    """Where the tree was last seen. It is only a hint, since the tree may be moved."""
    excludes: list[bytes]
    entries: Entries
    volumes: NDArray[Any]
    places: NDArray[Any]
    """Of each piece."""

    @staticmethod
    def empty(overhead: float, piece_size: int) -> "Manifest":
        tables = np.empty(0, VOLUME), np.empty(0, PLACE)
        return Manifest(0, overhead, b"", [], no_entries(piece_size), *tables)

    @functools.cached_property
    def _by_volume(self) -> tuple[Numbers, Numbers]:
        order = np.argsort(self.places["volume"].astype(np.int64) << 32 | self.places["offset"])
        counts = np.bincount(self.places["volume"], minlength=len(self.volumes))
        return order, np.append(0, np.cumsum(counts))

    def members(self, volume: int) -> Numbers:
        """Its pieces, in the order in which they lie there."""
        order, firsts = self._by_volume
        return order[firsts[volume] : firsts[volume + 1]]

    def volume(self, number: int) -> Volume:
        (name, size), pieces = self.volumes[number].item(), self.members(number)
        offsets = self.places["offset"][pieces].astype(np.int64)
        return Volume(name, size, offsets, self.entries.sizes(pieces), self.entries.digests[pieces])

    def bytes_in_volumes(self, pieces: Numbers) -> Numbers:
        """How much of these pieces each volume holds."""
        volumes, sizes = self.places["volume"][pieces], self.entries.sizes(pieces)
        return np.bincount(volumes, sizes, len(self.volumes)).astype(np.int64)

    def pack(self) -> list[bytes]:
        settings = b"\0".join([self.root, *self.excludes])
        head = _HEAD.pack(self.generation, self.overhead, len(self.volumes), len(settings))
        tables = pack_columns(self.volumes), pack_columns(self.places)
        return [pack_start(MAGIC), head, pack_table(settings), *self.entries.pack(), *tables]

    @staticmethod
    def generation_of(source: Unpacker) -> int:
        source.start(MAGIC)
        return int(source.fields(_HEAD)[0])

    @staticmethod
    def unpack(source: Unpacker) -> "Manifest":
        source.start(MAGIC)
        generation, overhead, volume_count, length = source.fields(_HEAD)
        if not (math.isfinite(overhead) and 0 < overhead <= 4) or length > _MAX_SETTINGS:
            raise malformed("head")
        root, *excludes = source.table(length).split(b"\0")
        entries = Entries.unpack(source)
        if volume_count > len(entries.digests) or generation >= 2**63:
            raise malformed("head")
        volumes = source.columns(volume_count, VOLUME)
        places = source.columns(len(entries.digests), PLACE)
        manifest = Manifest(generation, overhead, root, excludes, entries, volumes, places)
        if not manifest._pieces_fit():
            raise malformed("list of volumes")
        return manifest

    def _pieces_fit(self) -> bool:
        """Whether each lies inside a volume, none overlaps another, and no volume is empty."""
        volumes, room = self.places["volume"], self.volumes["size"]
        if (volumes >= len(room)).any() or (room > MAX_VOLUME).any():
            return False
        order, firsts = self._by_volume
        starts = self.places["offset"][order].astype(np.int64)
        ends, volumes = starts + self.entries.sizes(order), volumes[order]
        apart = (volumes[1:] != volumes[:-1]) | (starts[1:] >= ends[:-1])
        return bool(apart.all() and (ends <= room[volumes]).all() and np.diff(firsts).all())

"""The manifest: what the tree holds, and where each piece of it lies in the volumes."""

import functools
import math
import struct
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Mask, Numbers
from fecstream_codecs.formats.store.entries import DIGEST, Entries, no_entries
from fecstream_codecs.formats.store.records import (
    Unpacker,
    malformed,
    pack_columns,
    pack_start,
    pack_table,
)
from fecstream_codecs.formats.store.volume import MAX_VOLUME, Volume

MAGIC, VERSION = b"fecstream store\0", 1
VOLUME = np.dtype([("name", DIGEST), ("size", "<u4")])
PLACE = np.dtype([("volume", "<u4"), ("offset", "<u4")])
GUEST = np.dtype([("piece", "<i8"), ("volume", "<u4"), ("offset", "<u4")])

# generation, overhead, volumes, bytes of settings
_HEAD = struct.Struct("<QdII")
# keep, last step, when the tree was listed, guests, bytes of mount points
_ANNEX = struct.Struct("<dQqII")
_MAX_SETTINGS = 2**24
_WEEK = 7 * 24 * 3600.0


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
    keep: float = _WEEK
    """The seconds for which no step of the history is dropped."""
    last_step: int = 0
    """The number of the newest step when this was written, which shows if that goes missing."""
    listed: int = 0
    """When the tree was listed, in nanoseconds, or 0 if that is not known."""
    mounts: list[bytes] = field(default_factory=list)
    """The folders on which other disks were mounted."""
    guests: NDArray[Any] = field(default_factory=lambda: np.empty(0, GUEST))
    """Where pieces lay before they were moved away from a loss. They still help that volume."""

    @staticmethod
    def empty(overhead: float, piece_size: int) -> "Manifest":
        tables = np.empty(0, VOLUME), np.empty(0, PLACE)
        return Manifest(0, overhead, b"", [], no_entries(piece_size), *tables)

    @functools.cached_property
    def _by_volume(self) -> tuple[Numbers, Numbers]:
        """The rows of `places` and then of `guests` as they lie, and the first of each volume."""
        volumes, offsets = (np.append(self.places[n], self.guests[n]) for n in ("volume", "offset"))
        counts = np.bincount(volumes, minlength=len(self.volumes))
        return np.argsort(volumes.astype(np.int64) << 32 | offsets), np.append(0, np.cumsum(counts))

    def _rows(self, volume: int) -> Numbers:
        order, firsts = self._by_volume
        return order[firsts[volume] : firsts[volume + 1]]

    def is_home(self, volume: int) -> Mask:
        """Which of its members are no guests."""
        return np.asarray(self._rows(volume) < len(self.places))

    def members(self, volume: int) -> Numbers:
        """Its pieces, in the order in which they lie there."""
        pieces, is_guest = self._rows(volume).copy(), ~self.is_home(volume)
        pieces[is_guest] = self.guests["piece"][pieces[is_guest] - len(self.places)]
        return pieces

    def volume(self, number: int) -> Volume:
        (name, size), pieces = self.volumes[number].item(), self.members(number)
        offsets, is_guest = self.places["offset"][pieces].astype(np.int64), ~self.is_home(number)
        offsets[is_guest] = self.guests["offset"][self._rows(number)[is_guest] - len(self.places)]
        return Volume(name, size, offsets, self.entries.sizes(pieces), self.entries.digests[pieces])

    def bytes_in_volumes(self, pieces: Numbers) -> Numbers:
        """How much of these pieces has its home in each volume."""
        volumes, sizes = self.places["volume"][pieces], self.entries.sizes(pieces)
        return np.bincount(volumes, sizes, len(self.volumes)).astype(np.int64)

    def pack(self) -> list[bytes]:
        settings = b"\0".join([self.root, *self.excludes])
        head = _HEAD.pack(self.generation, self.overhead, len(self.volumes), len(settings))
        tables = pack_columns(self.volumes), pack_columns(self.places)
        mounts = b"".join(path + b"\0" for path in self.mounts)
        annex = _ANNEX.pack(self.keep, self.last_step, self.listed, len(self.guests), len(mounts))
        parts = [pack_start(MAGIC, VERSION), head, pack_table(settings), *self.entries.pack()]
        return [*parts, *tables, annex, pack_table(mounts), pack_columns(self.guests)]

    @staticmethod
    def generation_of(source: Unpacker) -> int:
        source.start(MAGIC, VERSION)
        return int(source.fields(_HEAD)[0])

    @staticmethod
    def unpack(source: Unpacker) -> "Manifest":
        source.start(MAGIC, VERSION)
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
        if source.has_more():
            manifest._unpack_annex(source)
        if not manifest._pieces_fit():
            raise malformed("list of volumes")
        return manifest

    def _unpack_annex(self, source: Unpacker) -> None:
        self.keep, self.last_step, self.listed, count, length = source.fields(_ANNEX)
        is_possible = 0 <= self.keep < math.inf and self.last_step < 2**59
        if (
            not is_possible
            or length > _MAX_SETTINGS
            or count > len(self.volumes) * len(self.places)
        ):
            raise malformed("annex")
        self.mounts, self.guests = (
            source.table(length).split(b"\0")[:-1],
            source.columns(count, GUEST),
        )

    def _pieces_fit(self) -> bool:
        """Whether each lies inside a volume, none overlaps another, and no volume is empty."""
        room, guests = self.volumes["size"], self.guests["piece"]
        volumes, offsets = (np.append(self.places[n], self.guests[n]) for n in ("volume", "offset"))
        is_unknown = (guests < 0) | (guests >= len(self.places))
        if (volumes >= len(room)).any() or (room > MAX_VOLUME).any() or is_unknown.any():
            return False
        order, firsts = self._by_volume
        starts, pieces = (
            offsets[order].astype(np.int64),
            np.append(np.arange(len(self.places)), guests),
        )
        ends, volumes = starts + self.entries.sizes(pieces[order]), volumes[order]
        apart = (volumes[1:] != volumes[:-1]) | (starts[1:] >= ends[:-1])
        return bool(apart.all() and (ends <= room[volumes]).all() and np.diff(firsts).all())

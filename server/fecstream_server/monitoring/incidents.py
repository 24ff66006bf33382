"""The recent losses and near misses, each with its particulars."""

import pickle
import struct
import zlib
from typing import NamedTuple

from fecstream_server.monitoring.table import NOTE_BYTES, Table

LOSS_KINDS = ("group", "frame", "message", "stretch")
"""A stretch is any other loss: a container or a link that is cut or wiped, or raw data."""
NEAR_MISS, UNRECOGNISED = "near_miss", "unrecognised"
KEPT = 40
"""Of losses, and as many of each other kind, so that a flood of those pushes out no loss."""
_RINGS = {**dict.fromkeys(LOSS_KINDS, 0), NEAR_MISS: 1, UNRECOGNISED: 2}
_SLOT = NOTE_BYTES // (3 * KEPT + 1)
_TEXT_BYTES = 400
_HEAD = struct.Struct("<II")


class Incident(NamedTuple):
    """All of one kind that befell one call."""

    time: float
    """Of the latest."""
    kind: str
    client: str
    pipeline: str
    request_id: str
    margin: float | None
    """The least. It is 0 for a loss, and None for an unrecognised input."""
    summary: str
    times: int


class IncidentLog:
    """Each process writes three rings in its row. A slot that is half written fails its CRC."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._written = table.own_notes[-24:].view("<i8")

    def write(self, incident: Incident, number: int | None = None) -> int:
        """Returns its number in the ring. Given that, it replaces the entry, if that is kept."""
        body = pickle.dumps([_cut(part) if isinstance(part, str) else part for part in incident])
        entry, ring = _HEAD.pack(len(body), zlib.crc32(body)) + body, _RINGS[incident.kind]
        with self._table.lock:
            if number is None or number < self._written[ring] - KEPT:
                number = int(self._written[ring])
                self._written[ring] += 1
            start = (ring * KEPT + number % KEPT) * _SLOT
            self._table.own_notes.data[start : start + len(entry)] = entry
        return number

    def recent(self) -> list[Incident]:
        """Of all workers, the newest first."""
        kept: list[Incident] = []
        for ring in set(_RINGS.values()):
            found = []
            for notes in self._table.notes:
                for slot in range(ring * KEPT, (ring + 1) * KEPT):
                    length, crc = _HEAD.unpack_from(notes.data, slot * _SLOT)
                    body = bytes(notes.data[slot * _SLOT + _HEAD.size :][:length])
                    if body and zlib.crc32(body) == crc:
                        found.append(Incident(*pickle.loads(body)))
            kept += sorted(found, key=lambda incident: -incident.time)[:KEPT]
        return sorted(kept, key=lambda incident: -incident.time)


def _cut(text: str) -> str:
    return text.encode(errors="replace")[:_TEXT_BYTES].decode(errors="ignore")

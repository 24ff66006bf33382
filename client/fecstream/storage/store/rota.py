"""Whose turn it is to be checked, among a store's volumes and the steps of its history."""

import contextlib
import json
import math
import time
from collections.abc import Collection
from typing import NamedTuple

from fecstream.storage.places import Place
from fecstream.storage.store.folder import READ_SIZE, StoreFolder
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.base.output import joined
from fecstream_codecs.formats.store.api import Manifest, Unpacker

_RECORD = "checks.fec"


def volumes_of(folder: StoreFolder, manifest: Manifest) -> list[Place]:
    return list(map(folder.volume, manifest.volumes["name"].tolist()))


class Hold(NamedTuple):
    """The tree as it was when a hold began. Its files go by marks that an update would change."""

    limit: float
    files: int
    size: int
    changed: list[str]
    gone: list[str]
    """Those of them that were deleted."""
    suspects: list[str]
    """The changes that have looked like rot since, which a rename could hide."""


class Rota:
    """What one night leaves for the next. A store needs none of it, so it may be lost."""

    def __init__(self, folder: StoreFolder) -> None:
        self._folder, self._now = folder, time.time()
        self._checked: dict[str, float] = {}
        self._unmended: set[str] = set()
        self.hold: Hold | None = None
        with (
            contextlib.suppress(OSError, FormatError, ValueError, KeyError, TypeError),
            folder.place.child(_RECORD).open() as source,
        ):
            record = json.loads(joined(Unpacker.of_container(source.chunks(size=READ_SIZE)).rest()))
            # A time from a clock that was ahead would put a check off until then.
            self._checked = {n: t for n, t in dict(record["checked"]).items() if t <= self._now}
            self._unmended = set(record["unmended"])
            if record["hold"]:
                limit, files, size, *marks = record["hold"]
                changed, gone, suspects = ([*map(str, some)] for some in marks)
                self.hold = Hold(float(limit), int(files), int(size), changed, gone, suspects)
        self._noted = dict(self._checked)
        self._saved = self._record()

    def _time_of(self, part: Place) -> float:
        """Until it has had a turn, that is when it was written, from data that had been checked."""
        if part.basename not in self._checked:
            written = 0
            with contextlib.suppress(OSError):
                written = part.version().modified or 0
            self._checked[part.basename] = min(written / 1e9, self._now)
        return self._checked[part.basename]

    def due(self, parts: list[Place], share: float, besides: Collection[int] = ()) -> list[int]:
        """The share of these that is longest unchecked, and all in which damage was left.

        The latter, like those that are read `besides`, take up none of the share. So a loss is
        reported every night, and the others still get their turns.
        """
        always = {n for n, part in enumerate(parts) if part.basename in self._unmended}
        others = sorted(set(range(len(parts))).difference(always, besides))
        if share < 1:
            others.sort(key=lambda number: self._time_of(parts[number]))
        return sorted(always.union(besides, others[: math.ceil(round(share * len(parts), 9))]))

    def oldest_check(self, parts: list[Place]) -> float | None:
        """Its age in seconds. None if there are no parts, or one has no known time."""
        oldest = min(map(self._time_of, parts), default=0)
        return max(0.0, time.time() - oldest) if oldest else None

    def note(self, parts: list[Place], checked: set[Place], unmended: set[Place]) -> None:
        """`parts` are all that the store has now."""
        self._checked |= {part.basename: self._now for part in checked}
        self._unmended = {part.basename for part in unmended}
        if checked:
            self._noted = self._checked = {part.basename: self._time_of(part) for part in parts}

    def _record(self) -> bytes:
        record = {"checked": self._noted, "unmended": sorted(self._unmended)}
        return json.dumps(record | {"hold": self.hold}).encode()

    def save(self) -> None:
        if (record := self._record()) != self._saved:
            self._saved = record  # One failure is enough to tell of.
            self._folder.write_container(self._folder.place.child(_RECORD), [record])

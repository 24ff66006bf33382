"""Keeping what an update or a repair replaces."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fecstream.storage.store.folder import READ_SIZE, StoreFolder
from fecstream.storage.store.spool import Spool, Spooled
from fecstream_codecs.formats.store.api import (
    NO_BASE,
    PATCH,
    Entries,
    Manifest,
    Step,
    Unpacker,
    needs_base,
)

_LEAST_ROOM = 1024**2
# What is left of a container's size for its data.
_RATE = 0.86


class Saved(NamedTuple):
    """A piece for the history."""

    digest: bytes
    size: int
    base: bytes
    patch: Spooled

    @staticmethod
    def of(digest: bytes, size: int, base: bytes, patch: bytes, spool: Spool) -> "Saved":
        return Saved(digest, size, base if needs_base(patch) else NO_BASE, spool.put(patch))


class History:
    """It may grow as large as the parity of this manifest."""

    def __init__(self, folder: StoreFolder, manifest: Manifest, spool: Spool) -> None:
        self._folder, self.spool = folder, spool
        parity = manifest.overhead * int(manifest.volumes["size"].sum(dtype=np.int64))
        self._room = max(_LEAST_ROOM, int(parity))
        self.room_in_step = int(self._room * _RATE)

    def fitting(self, versions: dict[int, list[Saved]]) -> dict[int, list[Saved]]:
        """As many of these files as one step has room for, the smallest first."""
        costs = {key: sum(saved.patch.length for saved in versions[key]) for key in versions}
        order = sorted(costs, key=costs.__getitem__)
        totals = itertools.accumulate(costs[key] for key in order)
        pairs = zip(order, totals, strict=True)
        return {key: versions[key] for key, total in pairs if total <= self.room_in_step}

    def add(self, entries: Entries, pieces: list[Saved], undid: int = 0) -> None:
        if not (entries.paths or pieces):
            return
        rows = [(saved.digest, saved.size, saved.base, saved.patch.length) for saved in pieces]
        head = Step(undid, entries, np.array(rows, PATCH)).pack()
        patches = (self.spool.get(saved.patch) for saved in pieces)
        place = self._folder.step(max(self._folder.steps(), default=0) + 1)
        self._folder.write_container(place, itertools.chain(head, patches))

    def prune(self) -> None:
        """The oldest steps go first, and the newest always stays."""
        places = [self._folder.step(number) for number in reversed(self._folder.steps())]
        totals = itertools.accumulate(place.version().size for place in places)
        doomed = [place for place, total in zip(places, totals, strict=True) if total > self._room]
        for place in reversed(doomed):
            if place != places[0]:
                place.remove()


@contextlib.contextmanager
def open_step(folder: StoreFolder, number: int) -> Iterator[Unpacker]:
    with folder.step(number).open() as source:
        yield Unpacker.of_container(source.chunks(size=READ_SIZE))

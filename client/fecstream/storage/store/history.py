"""Keeping what an update or a repair replaces, for as long as was promised."""

import contextlib
import itertools
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fecstream.storage.store.folder import READ_SIZE, StoreFolder, room_to_store
from fecstream.storage.store.spool import Spooled
from fecstream.storage.store.visit import Visit
from fecstream.storage.verdicts.result import Concern
from fecstream_codecs.formats.store.api import (
    PATCH,
    Entries,
    Manifest,
    Step,
    Unpacker,
    UnreadableError,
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


class History:
    """Steps that are older than the manifest's `keep` stay while they fit in its parity's size."""

    def __init__(self, visit: Visit, manifest: Manifest) -> None:
        self._visit, self._folder, self._manifest = visit, visit.folder, manifest
        parity = manifest.overhead * int(manifest.volumes["size"].sum(dtype=np.int64))
        self._room = max(_LEAST_ROOM, int(parity))
        self.room_in_step = int(self._room * _RATE)
        """For what a repair or a revert replaces, which may be of any size."""

    def fitting(self, costs: dict[int, int]) -> set[int]:
        """As many of these files as one step has room for, the smallest first."""
        order = sorted(costs, key=costs.__getitem__)
        totals = itertools.accumulate(costs[key] for key in order)
        return {key for key, total in zip(order, totals, strict=True) if total <= self.room_in_step}

    def add(self, entries: Entries, causes: list[int], pieces: list[Saved]) -> int | None:
        """Returns the step's number, if there is anything to keep."""
        if not (entries.paths or pieces):
            return None
        rows = [(saved.digest, saved.size, saved.base, saved.patch.length) for saved in pieces]
        head = Step(time.time_ns(), entries, causes, np.array(rows, PATCH)).pack()
        self.make_room(room_to_store(sum(map(len, head)) + sum(row[3] for row in rows)))
        patches = (self._visit.spool.get(saved.patch) for saved in pieces)
        number = max([*self._folder.steps(), self._manifest.last_step]) + 1
        self._folder.write_container(self._folder.step(number), itertools.chain(head, patches))
        return number

    def make_room(self, needed: int) -> None:
        """Raises unless the store's disk has so much, if need be without the expired steps."""
        if (lacking := self._folder.lacks(needed)) > 0:
            sizes = self._sizes()
            expired = list(itertools.takewhile(self._has_expired, sizes))
            if sum(sizes[number] for number in expired) < lacking:
                raise self._folder.no_room(needed)
            self._drop(sizes, lacking)

    def prune(self) -> None:
        """The newest step always stays."""
        sizes = self._sizes()
        self._drop(dict(list(sizes.items())[:-1]), sum(sizes.values()) - self._room)

    def _sizes(self) -> dict[int, int]:
        return {number: self._folder.step(number).version().size for number in self._folder.steps()}

    def _drop(self, sizes: dict[int, int], excess: int) -> None:
        """The oldest go first, since a step's patches may rest on later ones."""
        for number, size in sizes.items():
            if excess <= 0 or not self._has_expired(number):
                return
            self._folder.remove(self._folder.step(number))
            self._visit.concerns.add(Concern.STEPS_DROPPED, [f"step {number}"])
            excess -= size

    def _has_expired(self, number: int) -> bool:
        written = time_of(self._folder, number, read_step(self._folder, number))
        return written is not None and time.time_ns() - written >= self._manifest.keep * 1e9


@contextlib.contextmanager
def open_step(folder: StoreFolder, number: int) -> Iterator[Unpacker]:
    with folder.step(number).open() as source:
        yield Unpacker.of_container(source.chunks(size=READ_SIZE))


def missing_steps(numbers: list[int], manifest: Manifest) -> list[int]:
    """The last of each run that is gone. The user may delete the oldest."""
    pairs = itertools.pairwise([*numbers, manifest.last_step + 1])
    return [above - 1 for number, above in pairs if above - 1 > number]


def read_step(folder: StoreFolder, number: int) -> Step | None:
    """All but its patches. None if it cannot be read, which a scrub explains."""
    with (
        contextlib.suppress(UnreadableError, OSError),
        open_step(folder, number) as source,
    ):
        return Step.unpack(source)
    return None


def time_of(folder: StoreFolder, number: int, step: Step | None) -> int | None:
    """If the step does not say, it is no younger than its file."""
    with contextlib.suppress(OSError):
        return (step.time if step else None) or folder.step(number).version().modified
    return None

"""Finding earlier versions in the history, and putting them together again."""

import contextlib
from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.history import open_step
from fecstream.storage.store.spool import Spool, Spooled
from fecstream.storage.store.survey import LostPieceError, Survey
from fecstream.storage.store.tree import below
from fecstream.storage.store.volumes import Wants
from fecstream_codecs.base.buffers import EMPTY, Bytes
from fecstream_codecs.formats.store.api import (
    NO_BASE,
    ROT,
    Entries,
    Step,
    UnreadableError,
    apply_patch,
    digest,
)

# The number of a step, and that of a patch in it.
_PatchName = tuple[int, int]


class Past:
    """The steps of the history, and the way from what is there now to each piece in them."""

    def __init__(self, folder: StoreFolder, survey: Survey, now: Entries, spool: Spool) -> None:
        self._folder, self._survey, self._now, self._spool = folder, survey, now, spool
        self.steps: dict[int, Step] = {}
        self._patches_for: dict[bytes, list[_PatchName]] = defaultdict(list)
        for number in reversed(folder.steps()):
            with contextlib.suppress(UnreadableError), open_step(folder, number) as source:
                self.steps[number] = step = Step.unpack(source)
                for patch, name in enumerate(step.patches["digest"].tolist()):
                    self._patches_for[name].append((number, patch))
        self._pieces = {name: piece for piece, name in enumerate(now.digests.tolist())}
        self._ways: dict[tuple[bytes, bytes], tuple[int | None, list[_PatchName]]] = {}
        self._spooled: dict[_PatchName, Spooled] = {}

    def in_turn(self, named: bytes) -> list[tuple[int, int]]:
        """The versions of these paths, each as a step's number and an entry, in the order to try.

        The newest comes first. What a revert brought back or replaced goes to the end, so that
        reverting again goes further back, and at last comes round to the start.
        """
        used: dict[tuple[int, bytes], int] = {}
        for number, step in reversed(self.steps.items()):
            used |= dict.fromkeys(((step.undid, path) for path in step.entries.paths), number)
        ranked = []
        for number, step in self.steps.items():
            for entry in np.flatnonzero(below(step.entries, [named])).tolist():
                user = used.get((number, path := step.entries.paths[entry]))
                if step.undid == ROT and path != named:  # Rot comes back only if asked for by name.
                    continue
                by_revert = step.undid not in (0, ROT)
                rank = 2 * user + 1 if user else 2 * number if by_revert else -number
                ranked.append((rank, number, entry))
        return [(number, entry) for _, number, entry in sorted(ranked)]

    def _way(
        self, name: bytes, own: dict[bytes, int]
    ) -> tuple[int | None, list[_PatchName]] | None:
        """A piece of the tree to start from, if any, and the fewest patches to apply to it."""
        queue, seen = deque[tuple[bytes, list[_PatchName]]]([(name, [])]), {name}
        while queue:
            name, patches = queue.popleft()
            if name == NO_BASE or name in self._pieces:
                return own.get(name, self._pieces.get(name)), patches
            for number, patch in self._patches_for.get(name, ()):
                if (base := self.steps[number].patches["base"][patch].item()) not in seen:
                    seen.add(base)
                    queue.append((base, [(number, patch), *patches]))
        return None

    def fetch(self, entries: Entries, chosen: list[int]) -> None:
        """Gather what `content` needs for these."""
        now, needed = self._now, defaultdict[int, set[int]](set)
        wanted, copied = np.zeros((2, len(now.digests)), np.bool_)
        numbers = {path: number for number, path in enumerate(now.paths)}
        for entry in chosen:
            pieces = now.pieces(numbers[path]) if (path := entries.paths[entry]) in numbers else ()
            own = {now.digests[piece].item(): piece for piece in pieces}
            for name in (entries.digests[piece].item() for piece in entries.pieces(entry)):
                if way := self._way(name, own):
                    start, patches = self._ways[path, name] = way
                    if start is not None:
                        wanted[start] = True
                        copied[start] |= start not in pieces  # That file may be replaced first.
                    for number, patch in patches:
                        needed[number].add(patch)
        self._survey.run(Wants(wanted=wanted, patched=wanted, copied=copied))
        for number, patches_needed in needed.items():
            with contextlib.suppress(UnreadableError), open_step(self._folder, number) as source:
                lengths = Step.unpack(source).patches["length"][: max(patches_needed) + 1]
                for patch, data in enumerate(map(source.take, lengths.tolist())):
                    if patch in patches_needed:
                        self._spooled[number, patch] = self._spool.put(data)

    def content(self, entries: Entries, entry: int) -> Iterator[Bytes]:
        for piece in entries.pieces(entry):
            way = self._ways.get((entries.paths[entry], name := entries.digests[piece].item()))
            if way is None or not all(patch in self._spooled for patch in way[1]):
                raise LostPieceError
            data = EMPTY if way[0] is None else self._survey.read(way[0])
            for number, patch in way[1]:
                size = int(self.steps[number].patches["size"][patch])
                data = apply_patch(self._spool.get(self._spooled[number, patch]), data, size)
            if digest(data) != name or len(data) != entries.extent(piece)[1]:
                raise LostPieceError
            yield data

"""Bringing back what the last update or repair replaced."""

import contextlib
import functools
from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from fecstream.storage.rules import Intent
from fecstream.storage.store import verdicts
from fecstream.storage.store.changes import Changes
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.history import History, Spool, Spooled, open_step
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.restoring import Output, Restoration, Restorer, keep_occupants
from fecstream.storage.store.survey import LostPieceError, Survey
from fecstream.storage.store.tree import Tree, below, version_of
from fecstream.storage.store.update import Update
from fecstream.storage.store.volumes import Workers
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.buffers import EMPTY, Bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.store.entries import Entries
from fecstream_codecs.formats.store.history import NO_BASE, Step
from fecstream_codecs.formats.store.manifest import Manifest
from fecstream_codecs.formats.store.patches import apply_patch
from fecstream_codecs.formats.store.records import UnreadableError
from fecstream_codecs.formats.store.volume import digest

# The number of a step, and that of a patch in it.
_PatchName = tuple[int, int]


class _Past:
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
                user = used.get((number, step.entries.paths[entry]))
                rank = 2 * user + 1 if user else 2 * number if step.undid else -number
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

    def fetch(self, entries: Entries, chosen: list[int], workers: Workers) -> None:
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
        self._survey.run(wanted, wanted, copied, False, False, workers)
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


class Reverting:
    """`named` is one path, relative to the tree. In a folder, one step is undone."""

    def __init__(
        self,
        folder: StoreFolder,
        manifest: Manifest,
        tree: Tree,
        named: bytes,
        intent: Intent,
        workers: Workers,
    ) -> None:
        self._folder, self._manifest, self._tree, self._named = folder, manifest, tree, named
        self._intent, self._workers = intent, workers
        self._matching = Matching(manifest.entries, tree, intent, workers.threads)
        self._listed = {path: number for number, path in enumerate(tree.entries.paths)}

    def results(self, output: Output | None) -> list[Result]:
        with Spool() as spool:
            survey = Survey(self._folder, self._manifest, self._matching, spool)
            past = _Past(self._folder, survey, self._manifest.entries, spool)
            number, chosen = self._choose(past)
            entries = past.steps[number].entries
            past.fetch(entries, chosen, self._workers)
            jobs = [
                Restoration(
                    entries,
                    entry,
                    functools.partial(past.content, entries, entry),
                    self._listed.get(entries.paths[entry], -1),
                )
                for entry in chosen
            ]
            if output or self._intent.dry_run:
                return self._restore(jobs, output, set())
            self._folder.require_writable()
            history = History(self._folder, self._manifest, spool)
            kept = keep_occupants(history, self._tree, jobs, undid=number)
            results = self._restore(jobs, None, kept)
        pairs = zip(jobs, results, strict=True)
        self._accept([job for job, result in pairs if result.outcome == "repaired"], kept, number)
        history.prune()
        return results

    def _choose(self, past: _Past) -> tuple[int, list[int]]:
        versions = past.in_turn(self._named)
        for number, entry in versions:
            if self._differs(entries := past.steps[number].entries, entry):
                alike = (other for step, other in versions if step == number)
                return number, sorted(other for other in alike if self._differs(entries, other))
        raise FecError("the store's history has no earlier version of it")

    def _differs(self, entries: Entries, entry: int) -> bool:
        now, there = self._tree.entries, self._listed.get(path := entries.paths[entry])
        if there is None or now.kinds[there] != entries.kinds[entry]:
            return True
        if version_of(now, there).size != version_of(entries, entry).size:
            return True
        self._matching.digest(np.array([there]))
        same_link = now.targets.get(path) == entries.targets.get(path)
        return not same_link or now.content(there) != entries.content(entry)

    def _restore(
        self, jobs: list[Restoration], output: Output | None, kept: set[int]
    ) -> list[Result]:
        folders = jobs[0].entries
        restorer, results = Restorer(self._tree, self._manifest.entries + folders, output), []
        try:
            for job in jobs:
                name, size = self._tree.place(job.path).name, version_of(folders, job.entry).size
                result = Result(name, "store", "repaired", size=size, notable=True)
                try:
                    result.notes = self._restore_one(restorer, job, job.occupant in kept)
                    result.outcome = "repairable" if self._intent.dry_run else "repaired"
                except LostPieceError:
                    result.outcome = "lost"
                    result.notes = ["its earlier version can no longer be rebuilt"]
                except (OSError, FecError) as error:
                    result = verdicts.trouble(name, error)
                results.append(result)
        finally:
            restorer.finish()
        return results

    def _restore_one(self, restorer: Restorer, job: Restoration, kept: bool) -> list[str]:
        intent = self._intent
        unkept = job.occupant >= 0 and not (kept or intent.output or intent.dry_run)
        if intent.dry_run or unkept:
            deque(job.content(), maxlen=0)
        if intent.dry_run:
            return ["would go back to its earlier version"]
        if unkept and not intent.force:
            raise FecError(
                "the history has no room for its present content, so it was left alone; "
                "`repair --revert -o COPY` writes the earlier version elsewhere"
            )
        place = restorer.restore(job)
        if intent.output:
            return [f"its earlier version was written to {place.name}"]
        dropped = ["the history had no room for what that replaced"] if unkept else []
        return ["went back to its earlier version", *dropped]

    def _accept(self, jobs: list[Restoration], kept: set[int], undid: int) -> None:
        """Update the store for just these, or the next scrub would take them for damaged."""
        if not jobs:
            return
        manifest, old, now = self._manifest, self._manifest.entries, self._tree.entries
        back = jobs[0].entries.select(np.array([job.entry for job in jobs]))
        for number, path in enumerate(back.paths):
            if back.is_file[number]:  # A disk may round the time that it is given.
                back.facts["modified"][number] = self._tree.place(path).version().modified
        paths = set(back.paths)
        others = np.array([path not in paths for path in old.paths], np.bool_)
        listing = Tree(self._tree.root, old.select(np.flatnonzero(others)) + back)
        matching = Matching(old, listing, self._intent, self._workers.threads, edited=paths)
        changes = Changes(matching, True, np.zeros(len(listing.entries), np.bool_))
        remembered = ~others
        for entry in np.flatnonzero(remembered).tolist():
            if (there := self._listed.get(old.paths[entry])) in kept and there is not None:
                remembered[entry] = now.content(there) != old.content(entry)
        update = Update(self._folder, manifest, manifest, changes)
        update.run(manifest, self._workers, remembered, undid)

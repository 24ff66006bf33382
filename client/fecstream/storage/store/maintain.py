"""The nightly run: one pass that repairs rot, adds new files, and accepts or holds the rest.

The listing alone decides most holds. Otherwise the volumes whose turn it is are checked, and the
update reads those that it codes. What either finds can still stop the update before it counts.
"""

import os
from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from fecstream.file_names import decoded, with_slashes
from fecstream.storage.places import Place
from fecstream.storage.steps import holding
from fecstream.storage.steps.acting import Abandoned
from fecstream.storage.steps.deciding import decide
from fecstream.storage.steps.facts import Action, HoldFacts, Restorable, TreeFacts
from fecstream.storage.store import describing, protect, root as roots, upkeep
from fecstream.storage.store.changes import Additions, Succession
from fecstream.storage.store.checking import Checking, as_scrub
from fecstream.storage.store.heal import Healing, maybe_swapped
from fecstream.storage.store.holds import HoldMemory
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.rota import Rota, volumes_of
from fecstream.storage.store.tree import below
from fecstream.storage.store.turnover import Turnover, may_have_swapped
from fecstream.storage.store.update import Update
from fecstream.storage.store.versions import causes_of
from fecstream.storage.store.visit import OpenStore
from fecstream.storage.verdicts.result import Concern, Result, failure
from fecstream_codecs.base.buffers import Mask, Numbers
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.store.api import Manifest


def maintain(store: OpenStore, root: Place, old: Manifest) -> Iterator[Result]:
    """Among the results is one for the tree, unless an error comes first."""
    if not old.generation:
        raise FecError("the `protect` that was making its store did not finish; run that again")
    facts = TreeFacts(name=root.name, kind="store", files=int(old.entries.is_file.sum()))
    is_gone = not os.path.exists(root.address)  # noqa: PTH110
    if is_gone and with_slashes(os.path.realpath(root.address)) == decoded(old.root):
        facts = replace(facts, unmounted=(root.name,), gone_files=facts.files)
    else:
        roots.require_folder(root)
        facts = replace(facts, own_tree=roots.own_tree(root, old), unlike_files=facts.files)
    if decide(facts, store.intent).action is Action.HOLD:
        # Nothing here is known to be ours, so nothing is read, and no rot is "repaired".
        yield holding.tell(
            facts, HoldFacts(has_folder=not is_gone), store.intent, store.folder.place
        )
    else:
        yield from _Maintenance(store, root, old).results()


class _Maintenance:
    def __init__(self, store: OpenStore, root: Place, old: Manifest) -> None:
        self._old, self._folder, self._intent = old, store.folder, store.intent
        self._store = store
        self._visit, self._draft, self._changes = protect.examine(store, root, (), old)
        self._matching, self._rota = self._changes.matching, Rota(store.folder)
        self._turnover = Turnover(self._visit, self._changes)
        limit, differs = store.intent.max_change or 0, self._turnover.differs
        self._memory = HoldMemory(self._rota.hold, limit, self._changes, differs)
        self._facts = self._memory.recalled(self._turnover.of_tree())
        self._is_unmounted = below(old.entries, self._turnover.unmounted) & self._matching.absent
        self._volumes = volumes_of(self._folder, old)

    @property
    def _is_held(self) -> bool:
        return decide(self._facts, self._intent).action is Action.HOLD

    def results(self) -> Iterator[Result]:
        yield from upkeep.heal_manifest(self._visit)
        try:
            if not self._is_held:
                yield from self._accept()
                return
        except Abandoned:
            pass
        yield from self._hold()

    def _accept(self) -> Iterator[Result]:
        visit, old, changes = self._visit, self._old, self._changes
        checking, causes = Checking(visit, self._matching), causes_of(visit, changes)
        update = Update(visit, self._draft, changes, checking.survey, checking.mendable)
        plan, due = update.plan(), self._due()
        absent = update.absent_volumes()
        checking.check(np.union1d(due[~plan.is_read[due]], absent))
        stale = upkeep.to_code_again(visit, self._matching, checking.survey)
        plan = update.plan(stale) if stale or len(absent) else plan
        checking.volumes |= plan.is_read
        try:
            self._folder.require_writable()
            update.run(old, causes, plan, lambda: self._vet(checking))
        except (OSError, FecError) as error:  # That must not leave the tree to rot.
            yield failure(self._folder.place.name, error, "store")
            visit = self._store.visit(self._folder.read_manifest(), visit.tree.root, old.excludes)
            yield from Healing(as_scrub(visit), [b""]).results()
            return
        differs = changes.replaced | changes.refused | self._matching.moved
        yield from checking.verdicts(~(differs | self._matching.absent | self._matching.modified))
        yield from protect.results(visit, changes, self._turnover, update, causes, with_rot=False)
        protect.conclude(visit, changes, old, update)
        self._rota.hold = None
        result = describing.of_update(visit, old, update, excluded=0)
        yield from self._close(result, checking, changes, update.manifest, checking.volumes)
        if checking.healing.restored and visit.concerns.dismiss(Concern.CROWDED):
            self._spread_again(update.manifest)

    def _spread_again(self, manifest: Manifest) -> None:
        """Pieces move only while they are intact, and the repairs came after the update."""
        visit = self._store.visit(manifest, self._visit.tree.root, manifest.excludes)
        update = Update(visit, manifest, Succession(Matching(visit)))
        try:
            update.run(manifest, {})
            manifest = update.manifest
        finally:
            protect.warn_of_crowding(visit, manifest)

    def _due(self, besides: Mask | None = None) -> Numbers:
        numbers = [] if besides is None else np.flatnonzero(besides).tolist()
        return np.array(self._rota.due(self._volumes, self._intent.check, numbers), np.int64)

    def _vet(self, checking: Checking) -> None:
        """Hold after all, for what only reading has shown."""
        checking.follow_up()
        self._find_usurpers(checking)
        self._note_findings(checking)
        is_final = bool((self._memory.is_lingering & checking.beyond_parity).any())
        self._facts = replace(self._facts, is_lingering_final=is_final)
        if self._is_held:
            raise Abandoned

    def _note_findings(self, checking: Checking) -> None:
        starved = map(self._name_of, checking.starved(self._changes.dropped).tolist())
        suspects = *self._facts.suspects, *map(self._name_of, checking.lost_under_new_names())
        self._facts = replace(
            self._facts,
            starved=tuple(starved) or self._facts.starved,
            suspects=tuple(dict.fromkeys(suspects)),
        )

    def _name_of(self, entry: int) -> str:
        return self._visit.tree.name_of(self._matching.path_now(entry))

    def _find_usurpers(self, checking: Checking) -> bool:
        """Whether some of what passed for rot is another protected file's content."""
        if not len(doubted := maybe_swapped(self._matching, checking.survey)):
            return False
        matching = Matching(self._visit, doubted=np.union1d(doubted, may_have_swapped(self._visit)))
        if usurped := np.flatnonzero(matching.modified & ~self._matching.modified).tolist():
            self._facts = replace(self._facts, usurped=tuple(map(self._name_of, usurped)))
            self._matching = matching
            matching.compare(matching.modified)
        return bool(usurped)

    def _hold(self) -> Iterator[Result]:
        """Not even a new time or name is recorded, since it may be a sign that causes the hold."""
        old = self._old
        checking, held, touched = self._check_beside_changes()
        if self._find_usurpers(checking):
            checking, held, touched = self._check_beside_changes()
        self._note_findings(checking)
        self._rota.hold = self._memory.prolonged(self._facts)
        matching, names = self._matching, set(map(self._name_of, np.flatnonzero(held).tolist()))
        for result in checking.verdicts(held | ~(matching.modified | matching.absent)):
            result.facts |= {"held": True} if result.path in names else {}
            yield result
        additions, manifest = Additions(matching, self._turnover.harmless_additions(matching)), old
        if len(additions.entries) > len(old.entries):
            manifest = yield from self._add(additions)
        new, waiting = set(manifest.entries.paths[len(old.entries) :]), 0
        for result in checking.healing.strangers(but=new):
            waiting += result.outcome == "unprotected"
            yield result
        held &= old.entries.is_file
        gone, edited = (
            Restorable(int((which & ~checking.beyond_parity).sum()), int(which.sum()))
            for which in (held & matching.absent, held & ~matching.absent)
        )
        found = HoldFacts(
            gone=gone, edited=edited, margin=checking.margin, added=len(new), waiting=waiting
        )
        found = replace(found, is_unread=bool(held[list(checking.survey.errors)].any()))
        result = holding.tell(self._facts, found, self._intent, self._folder.place)
        changes = additions if new else Succession(matching)
        yield from self._close(result, checking, changes, manifest, checking.volumes & ~touched)

    def _check_beside_changes(self) -> tuple[Checking, Mask, Mask]:
        """Also gives the entries that are held, and their volumes, which are all read."""
        matching, old = self._matching, self._old
        matching.unknown = matching.unknown | self._is_unmounted
        matching.find_twins()
        held = (matching.modified | matching.absent) & ~(matching.moved_along() | matching.barred)
        held &= ~(matching.moved | (matching.exact & (matching.source == matching.namesake)))
        touched = old.bytes_in_volumes(np.flatnonzero(held[old.entries.owners])) > 0
        checking = Checking(self._visit, matching)
        if not self._is_unmounted[old.entries.is_file].all():
            checking.check(self._due(besides=touched))
            checking.follow_up()
        return checking, held, touched

    def _add(self, additions: Additions) -> Generator[Result, None, Manifest]:
        """In volumes of their own, so that the old parity stays just as it is."""
        old, update = self._old, Update(self._visit, self._old, additions)
        try:
            self._folder.require_writable()
            self._rota.save()
            update.run(old, {}, update.plan(only_adds=True))
        except (OSError, FecError) as error:
            yield failure(self._folder.place.name, error, "store")
            return old
        yield from protect.unread(self._visit, update.errors)
        return update.manifest

    def _close(
        self, result: Result, checking: Checking, changes: Succession, new: Manifest, read: Mask
    ) -> Iterator[Result]:
        """Tell of the store's own files, and note for the next night what was checked."""
        visit, folder, rota = self._visit, self._folder, self._rota
        volumes, steps = volumes_of(folder, new), {folder.step(n): n for n in folder.steps()}
        due = [list(steps)[number] for number in rota.due(list(steps), self._intent.check)]
        found = list(upkeep.of_volumes(visit, checking.survey, new))
        found += upkeep.heal_history(visit, [steps[step] for step in due])
        yield from found
        if not new.entries.is_file.any():
            visit.concerns.add(Concern.EMPTY_STORE, [visit.tree.root.name])
        ailing = {result.path for result in found if result.outcome != "repaired"}
        unmended = {part for part in (*volumes, *steps) if part.name in ailing}
        pieces = np.append(checking.unmended(), False)[changes.origins]
        unmended |= {volumes[number] for number in np.unique(new.places["volume"][pieces]).tolist()}
        checked = {self._volumes[number] for number in np.flatnonzero(read).tolist()}
        checked |= set(volumes).difference(self._volumes)
        rota.note([*volumes, *steps], checked.union(due if checked else ()), unmended)
        try:
            rota.save()
        except OSError as error:
            yield failure(folder.place.name, error, "store")
        yield describing.with_checks(result, len(self._volumes), checking.totals(), rota, volumes)

"""What `protect` does with a store."""

import os
import stat
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fecstream import files
from fecstream.storage.excluding import excluder
from fecstream.storage.places import Place
from fecstream.storage.rules import DEFAULT_OVERHEAD
from fecstream.storage.steps.deciding import decide
from fecstream.storage.steps.facts import Action, Deed
from fecstream.storage.steps.telling import tell
from fecstream.storage.store import describing
from fecstream.storage.store.changes import Changes
from fecstream.storage.store.history import History
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.past import Past
from fecstream.storage.store.root import find_root
from fecstream.storage.store.tree import excluded
from fecstream.storage.store.turnover import Turnover, may_have_swapped
from fecstream.storage.store.update import Update
from fecstream.storage.store.versions import causes_of
from fecstream.storage.store.visit import OpenStore, Visit
from fecstream.storage.verdicts.result import Concern, Result
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.store.api import Manifest, UnreadableError, placing, promises


def protect(store: OpenStore, root: Place, exclude: Sequence[str]) -> Iterator[Result]:
    intent, old = store.intent, _old_manifest(store)
    visit, draft, changes = examine(store, root, exclude, old)
    turnover = Turnover(visit, changes)
    if (decision := decide(facts := turnover.of_tree(), intent)).action is not Action.PROTECT:
        yield tell(facts, decision, intent)
        return
    run = Update(visit, draft, changes)
    run.run(old, causes := causes_of(visit, changes))
    yield from results(visit, changes, turnover, run, causes, with_rot=True)
    visit.concerns.add(Concern.UNMOUNTED, facts.unmounted)
    conclude(visit, changes, old, run)
    excluded_files = int(np.count_nonzero(changes.excluded & visit.manifest.entries.is_file))
    yield describing.of_update(visit, old, run, excluded_files)


def examine(
    store: OpenStore, root: Place, exclude: Sequence[str], old: Manifest
) -> tuple[Visit, Manifest, Changes]:
    """Also gives the settings of the next manifest."""
    intent, where, started = store.intent, os.fsencode(root.canonical()), time.time_ns()
    afresh, overhead = intent.force and not intent.update, intent.overhead or old.overhead
    excludes = [os.fsencode(pattern) for pattern in exclude if pattern] if exclude else old.excludes
    if where != old.root and not intent.force and (whole := find_root(root, old)) != root:
        raise FecError(f"the store protects {whole.name}, and an update takes in all of that")
    if len(old.volumes) and overhead != old.overhead and not (intent.update or intent.force):
        raise FecError(f"its store has an overhead of {old.overhead:.1%}; --update changes that")
    # What is newly excluded must still be read, as its volumes may need it to mend other files.
    common = excludes if afresh or not len(old.entries) else set(excludes) & set(old.excludes)
    known = replace(Manifest.empty(old.overhead, old.entries.piece_size), last_step=old.last_step)
    visit = store.visit(known if afresh else old, root, list(common))
    added = [pattern for pattern in excludes if pattern not in common]
    matching = Matching(visit, doubted=(doubted := may_have_swapped(visit)))
    matching.barred &= ~excluded(matching.old, added)  # The way to give one up.
    changes = Changes(matching, excluded(visit.tree.entries, added), intent)
    # The same doubts need not be settled again, unless their changes wait to be accepted.
    is_news = (len(doubted) or changes.matching.is_new.any()) and not changes.refused[doubted].any()
    mounts = {*visit.tree.mounts, *(() if intent.update or afresh else old.mounts)}
    draft = replace(old, overhead=overhead, root=where, excludes=excludes, mounts=sorted(mounts))
    keep = old.keep if intent.keep is None else intent.keep
    return visit, replace(draft, keep=keep, listed=started if is_news else old.listed), changes


def _old_manifest(store: OpenStore) -> Manifest:
    if store.folder.exists():
        try:
            return store.folder.read_manifest()
        except UnreadableError:
            if store.intent.update or not store.intent.force:
                raise
    # With this in place, a run that is killed leaves a store that the next one can use.
    empty = Manifest.empty(DEFAULT_OVERHEAD, placing.PIECE_SIZE)
    store.folder.commit(empty)
    return empty


def unread(visit: Visit, errors: dict[bytes, OSError]) -> Iterator[Result]:
    for path, error in errors.items():
        if isinstance(error, files.BusyError):
            note = "it is being written or replaced, so it is not protected as it is now"
            yield Result(visit.tree.name_of(path), "store", "changed", notes=[note])
        else:
            yield Result(visit.tree.name_of(path), "store", "error", notes=[str(error.strerror)])


def results(
    visit: Visit,
    changes: Changes,
    turnover: Turnover,
    run: Update,
    causes: dict[int, int],
    *,
    with_rot: bool,
) -> Iterator[Result]:
    matching, old, damaged = changes.matching, changes.matching.old, run.damaged & with_rot
    errors = visit.tree.errors | run.errors
    errors |= {old.paths[entry]: e for entry, e in run.survey.errors.items() if damaged[entry]}
    for entry in np.flatnonzero(changes.unreadable).tolist():
        errors[old.paths[entry]] = matching.errors[matching.source[entry]]
    yield from unread(visit, errors)
    fresh, new = np.flatnonzero(changes.origins < 0), changes.entries
    costs = np.append(np.bincount(new.owners[fresh], new.sizes(fresh), len(new)), 0)
    fitting = History(visit, run.manifest).fitting(
        {e: costs[changes.successors[e]] for e in np.flatnonzero(run.kept).tolist()}
    )
    differs = changes.replaced | changes.refused | (matching.moved & ~matching.barred)
    for entry in np.flatnonzero((differs | damaged) & (old.kinds != stat.S_IFDIR)).tolist():
        if old.paths[entry] not in errors:
            facts, intent = turnover.of_file(entry), visit.intent
            if not differs[entry]:
                facts = run.survey.examined(entry, facts)
            elif not changes.refused[entry]:  # Even without --update, a move is noted.
                intent = replace(intent, update=True)
            deed = Deed(
                kept=bool(run.kept[entry]), step=run.step, ends_revert=bool(causes.get(entry))
            )
            deed = replace(deed, may_need_force=entry not in fitting)
            yield tell(facts, decide(facts, intent), intent, deed)
    yield from (tell(f, decide(f, visit.intent), visit.intent) for f in turnover.returners)


def conclude(visit: Visit, changes: Changes, old: Manifest, run: Update) -> None:
    _check_promises(visit, changes, old, run)
    if run.step or visit.intent.keep is not None:
        History(visit, run.manifest).prune()


def warn_of_crowding(visit: Visit, manifest: Manifest) -> None:
    paths = (manifest.entries.paths[e] for e in promises.broken_promises(manifest).tolist())
    visit.concerns.add(Concern.CROWDED, map(visit.tree.name_of, paths))


def _check_promises(visit: Visit, changes: Changes, old: Manifest, run: Update) -> None:
    """Name what the new manifest protects unexpectedly, and what it cannot keep."""
    new, name, matching = run.manifest, visit.tree.name_of, changes.matching
    visit.concerns.add(Concern.BARRED, matching.names_of(matching.barred))
    if len(old.entries) and old.excludes:
        # The release, which recorded no time of listing, took /NAME for NAME.
        was_left_out = excluder(p if old.listed else p.lstrip(b"/") for p in old.excludes)
        added = np.flatnonzero(np.append(matching.is_new, False)[changes.sources]).tolist()
        paths = filter(was_left_out, (new.entries.paths[entry] for entry in added))
        visit.concerns.add(Concern.NOW_PROTECTED, map(name, paths))
    if new is old:
        return
    warn_of_crowding(visit, new)
    gives_up = visit.manifest is not old or (changes.dropped & ~run.kept[old.entries.owners]).any()
    if gives_up and set(visit.folder.steps()) - {run.step}:
        past = Past(visit)
        before, after = past.ways(old.entries).keys(), past.ways(new.entries).keys()
        for path, versions in past.versions().items():
            older = (set(version.digests) for version in versions if version.step != run.step)
            if any(digests <= before and not digests <= after for digests in older):
                visit.concerns.add(Concern.PAST_LOST, [name(path)])

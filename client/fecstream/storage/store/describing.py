"""What is said of a store as a whole: after an update, by `inspect`, and by `history`."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from fecstream.file_names import decoded
from fecstream.storage.places import Place
from fecstream.storage.steps.telling import as_intended
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.history import time_of
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.past import Earlier, Past, Recall
from fecstream.storage.store.rota import Rota, volumes_of
from fecstream.storage.store.update import Update
from fecstream.storage.store.visit import Visit
from fecstream.storage.verdicts.history import HistoryStep
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.wording import counted, in_bytes, some_of
from fecstream_codecs.formats.store.api import CHANGE, ROT, Manifest, promises

_CAUSES = {CHANGE: "change", ROT: "rot"}


def of_update(visit: Visit, old: Manifest, run: Update, excluded: int) -> Result:
    """`excluded` is the number of files that it no longer protects."""
    entries, store = run.manifest.entries, visit.folder.place.name
    count, size = int(np.count_nonzero(entries.is_file)), int(entries.facts["size"].sum())
    result = Result(visit.tree.root.name, "store", "protected", None, size, notable=not count)
    result.facts = {"files": count, "volumes": len(run.manifest.volumes)}
    result.facts |= {"coded_bytes": run.coded_bytes, "peak_bytes": run.peak_bytes}
    result.facts |= {"step": run.step} if run.step else {}
    result.notes.append(f"{counted(count, 'file')}, {in_bytes(size)}, in the store {store}")
    if run.manifest is old:
        result.notes.append("it is up to date")
    elif visit.intent.dry_run:
        work = f"would code {in_bytes(run.coded_bytes)}"
        result.notes.append(f"{work}, and needs up to {in_bytes(run.peak_bytes)} free there")
    else:
        result.notes.append(f"coded {in_bytes(run.coded_bytes)}")
    if run.step:
        result.notes.append(f"what it replaces is step {run.step} of the history")
    if not old.generation:  # The store's own disk may not be mounted.
        result.notes.append("the store is new")
        result.notable |= visit.intent.update
    if excluded:
        result.notes.append(f"{excluded:,} files are now excluded, and no longer protected")
        result.notable = True
    if run.manifest is not old:
        _note_limits(result, run.manifest)
    return as_intended(result, visit.intent)


def with_checks(
    result: Result, volumes: int, totals: dict[str, Any], rota: Rota, now: list[Place]
) -> Result:
    """The store had so many `volumes` when the night began, and has these `now`."""
    age = rota.oldest_check(now)
    result.facts |= totals | {"oldest_check_age_seconds": None if age is None else round(age)}
    if result.outcome != "held":
        checked = f"{totals['checked_volumes']:,} of {counted(volumes, 'volume')}"
        result.notes.append(f"checked {checked}, with {in_bytes(totals['checked_bytes'])}")
        result.notes += [f"the oldest check is {age / 86400:.1f} days old"] if age else ()
    return result


def of_store(name: str, folder: StoreFolder, manifest: Manifest) -> Result:
    entries, size = manifest.entries, int(manifest.entries.facts["size"].sum())
    sizes = {name: folder.place.child(name).version().size for name in folder.names()}
    history = sum(sizes[folder.step(number).basename] for number in folder.steps())
    result = Result(name, "store", "clean", size=size)
    age = Rota(folder).oldest_check(volumes_of(folder, manifest))
    result.facts = {
        "store": folder.place.name,
        "files": int(np.count_nonzero(entries.is_file)),
        "volumes": len(manifest.volumes),
        "store_bytes": sum(sizes.values()),
        "overhead": (sum(sizes.values()) - history) / size if size else None,
        "history_steps": len(folder.steps()),
        "history_bytes": history,
        "keep_seconds": round(manifest.keep),
        "oldest_check_age_seconds": None if age is None else round(age),
        "excludes": list(map(decoded, manifest.excludes)),
    }
    if manifest.excludes:
        result.notes.append(f"excluded: {', '.join(result.facts['excludes'])}")
    _note_limits(result, manifest)
    return result


def _note_limits(result: Result, manifest: Manifest) -> None:
    entries, numbers = manifest.entries, defaultdict[bytes, int](itertools.count().__next__)
    units = np.array([numbers[path.partition(b"/")[0]] for path in entries.paths], np.int64)
    tops, large = list(numbers), promises.beyond_rebuilding(manifest, entries.owners).tolist()
    beyond = promises.beyond_rebuilding(manifest, units[entries.owners]).tolist()
    files = [decoded(entries.paths[entry]) for entry in large]
    folders = sorted({decoded(tops[unit]) for unit in beyond}.difference(files))
    result.facts |= {"too_large_to_rebuild": files, "folders_beyond_rebuilding": folders}
    if files:
        result.notes.append(
            f"too large to be rebuilt if deleted, but mended of rot: {some_of(files)}"
        )
    if folders:
        result.notes.append(f"top folders that could not be rebuilt if deleted: {some_of(folders)}")


def of_history(visit: Visit, named: list[bytes]) -> Iterator[HistoryStep]:
    """Oldest first. It reads the patches, and the pieces of the tree that they rest on."""
    past, by_step = Past(visit), dict[int, list[Earlier]]()
    versions = [version for found in past.versions(named).values() for version in found]
    recall = Recall(visit, past, Matching(visit), versions, hold=False)
    for version in versions:
        by_step.setdefault(version.step, []).append(version)

    def can_be_had(version: Earlier) -> bool:
        try:
            return recall.has(version)
        except OSError:
            return False

    for number in sorted({*by_step, *past.unreadable}):
        written = time_of(visit.folder, number, past.steps.get(number))
        found = by_step.get(number, [])
        causes = {_CAUSES.get(version.cause, "revert") for version in found}
        files = {visit.tree.name_of(v.path): v for v in found if not v.is_folder}
        lost = sorted(name for name, version in files.items() if not can_be_had(version))
        when, cause = written and written / 1e9, min(causes, default="unreadable")
        is_complete = bool(found and not lost)
        yield HistoryStep(number, when, len(files), is_complete, cause, sorted(files), lost)

"""Checking and mending the store's own files."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from fecstream.storage.rules import Intent
from fecstream.storage.store.changes import Succession
from fecstream.storage.store.folder import StoreFolder
from fecstream.storage.store.history import missing_steps, open_step
from fecstream.storage.store.matching import Matching
from fecstream.storage.store.survey import Survey
from fecstream.storage.store.update import Update
from fecstream.storage.store.visit import Visit
from fecstream.storage.verdicts.result import Concern, Result, failure
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.report import Report, Tally
from fecstream_codecs.formats.store.api import Manifest, UnreadableError


def mends_store(intent: Intent) -> bool:
    return intent.writes and intent.output is None


def _damaged(name: str, what: str, intent: Intent, load: float = math.nan) -> Result:
    is_mended = mends_store(intent)
    report = Report(groups=Counter(repaired=1), load=0.0 if math.isnan(load) else load)
    result = Result(name, "store", "repaired" if is_mended else "repairable", report)
    result.notes.append(f"{what} {'was' if is_mended else 'is'} damaged or gone")
    result.is_margin_known = not math.isnan(load)
    return result


def heal_manifest(visit: Visit) -> Iterator[Result]:
    folder, intent = visit.folder, visit.intent
    damaged = [name for name, state in folder.copies.items() if state == "damaged"]
    try:
        if mends_store(intent) and (damaged or not folder.read_only):
            folder.renew_copies(visit.manifest)
    except OSError as error:
        yield failure(folder.place.name, error, "store")
        return
    for name in damaged:
        yield _damaged(folder.place.child(name).name, "this copy of the manifest", intent)


def heal_volumes(
    visit: Visit, matching: Matching, survey: Survey, *, is_whole: bool
) -> Iterator[Result]:
    """The survey has already written anew the parity that it could. The rest takes new volumes."""
    manifest = visit.manifest
    stale = to_code_again(visit, matching, survey) if is_whole else []
    if stale and mends_store(visit.intent):
        try:
            visit.folder.require_writable()
            update = Update(visit, manifest, Succession(matching))
            update.run(manifest, {}, update.plan(stale))
            manifest = update.manifest
        except (OSError, FecError) as error:
            yield failure(visit.folder.place.name, error, "store")
    yield from of_volumes(visit, survey, manifest)


def of_volumes(visit: Visit, survey: Survey, successor: Manifest) -> Iterator[Result]:
    """Those that were damaged. The survey or an update may have put that right."""
    manifest, staying = visit.manifest, set(successor.volumes["name"].tolist())
    for number, findings in survey.troubled.items():
        stays = manifest.volumes["name"][number].item() in staying
        name = visit.folder.volume(manifest.volumes["name"][number].item()).name
        if findings.parity_error:
            yield failure(name, findings.parity_error, "store")
        elif findings.parity_damage and (findings.is_sound or not stays):
            intent = Intent() if stays and not findings.is_renewed else visit.intent
            result = _damaged(name, "this part of the parity", intent, findings.load)
            assert result.report is not None
            wrong, size = findings.wrong_in_parity, findings.parity_damage.size
            result.report.count("rs", Tally(size, wrong, 0, wrong))
            result.damage = {name: findings.parity_damage}
            yield result
        else:
            problem = (
                "this part of the parity is damaged or gone, and files that it covers have changed "
                "or are lost; put back, touch or delete the lost ones, and run `protect --update`"
            )
            yield failure(name, FecError(problem), "store")


def to_code_again(visit: Visit, matching: Matching, survey: Survey) -> list[int]:
    """Volumes where a loss takes or took the parity of intact pieces, or gaps hinder a repair."""
    manifest, owners = visit.manifest, visit.manifest.entries.owners
    unsolved = np.array(
        [piece for piece, flaw in survey.flaws.items() if flaw.symbols is None], np.int64
    )
    is_lost = ~(matching.modified | matching.unknown)
    is_lost[list(survey.errors)] = False
    has_loss = manifest.bytes_in_volumes(unsolved[is_lost[owners[unsolved]]]) > 0
    stale = set()
    if has_loss.any():
        others = manifest.bytes_in_volumes(np.setdiff1d(np.arange(len(owners)), unsolved))
        stale = set(np.flatnonzero(has_loss & (others > 0)).tolist())
    # A host goes once its own files are right on the disk, so that they can join another volume.
    flawed = manifest.places["volume"][list(survey.flaws)]
    hosts = set(np.setdiff1d(manifest.guests["volume"], flawed).tolist())
    for number in survey.sound:
        if number in hosts or (number in survey.troubled and manifest.volume(number).has_gaps):
            stale.add(number)
    return sorted(stale)


def _content(folder: StoreFolder, number: int) -> Iterator[Buffer]:
    """The step is closed at its end, since Windows cannot replace a file that is open."""
    with open_step(folder, number) as step:
        yield from step.rest()


def heal_history(visit: Visit, numbers: list[int]) -> Iterator[Result]:
    folder, intent = visit.folder, visit.intent
    gone = (f"step {number}" for number in missing_steps(folder.steps(), visit.manifest))
    visit.concerns.add(Concern.STEPS_GONE, gone)
    for number in numbers:
        place = folder.step(number)
        try:
            with open_step(folder, number) as step:
                for _ in step.rest():
                    pass
            if step.report.status != "clean":
                if mends_store(intent):
                    folder.write_container(place, _content(folder, number))
                yield _damaged(place.name, "this step of the history", intent, step.report.load)
        except UnreadableError:
            note = "this step of the history is beyond repair, which does not affect the tree"
            yield Result(
                place.name, "store", "error", notes=[f"{note}; delete it and the older steps"]
            )
        except OSError as error:
            yield failure(place.name, error, "store")

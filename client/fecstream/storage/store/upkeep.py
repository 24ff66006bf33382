"""Checking and mending the store's own files."""

from collections import Counter
from collections.abc import Iterator

from fecstream.storage.rules import Intent
from fecstream.storage.store.history import open_step
from fecstream.storage.store.survey import Survey
from fecstream.storage.store.visit import Visit
from fecstream.storage.verdicts.result import Result, failure
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.store.api import UnreadableError


def mends_store(intent: Intent) -> bool:
    return intent.writes and intent.output is None


def _damaged(name: str, what: str, intent: Intent, load: float = 0.0) -> Result:
    done, report = mends_store(intent), Report(groups=Counter(repaired=1), load=load)
    notes = [f"{what} {'was' if done else 'is'} damaged or gone"]
    return Result(name, "store", "repaired" if done else "repairable", report, notes=notes)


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


def volume_verdicts(visit: Visit, survey: Survey) -> Iterator[Result]:
    """The survey has already written anew those that it could."""
    for number, findings in survey.troubled.items():
        name = visit.folder.volume(visit.manifest.volumes["name"][number].item()).name
        if findings.parity_error:
            yield failure(name, findings.parity_error, "store")
        elif findings.parity_can_be_renewed and findings.parity_damage:
            result = _damaged(name, "this part of the parity", visit.intent, findings.load)
            result.damage = {name: findings.parity_damage}
            yield result
        else:
            problem = (
                "this part of the parity is damaged or gone, and files that it covers have changed "
                "or are lost; it can be written anew only by `protect --update`"
            )
            yield failure(name, FecError(problem), "store")


def heal_history(visit: Visit) -> Iterator[Result]:
    folder, intent = visit.folder, visit.intent
    for number in folder.steps():
        place = folder.step(number)
        try:
            with open_step(folder, number) as step:
                for _ in step.rest():
                    pass
            if step.report.status != "clean":
                if mends_store(intent):
                    with open_step(folder, number) as again:
                        folder.write_container(place, again.rest())
                yield _damaged(place.name, "this step of the history", intent, step.report.load)
        except UnreadableError:
            note = "this step of the history is beyond repair, which does not affect the tree"
            yield Result(place.name, "store", "error", notes=[f"{note}; the file may be deleted"])
        except OSError as error:
            yield failure(place.name, error, "store")

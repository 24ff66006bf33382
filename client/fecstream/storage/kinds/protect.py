"""Writing a file's sidecar, and replacing it without losing what the old one could restore."""

import errno
import os
from dataclasses import dataclass

from fecstream import files
from fecstream.storage import progress, rules
from fecstream.storage.kinds.history import MOST_KEPT, KeptSidecars
from fecstream.storage.kinds.recognition import index_of
from fecstream.storage.kinds.sidecars import objection_after_survey, objection_to_repair
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import Place
from fecstream.storage.places.sources import FileWriter, Source, Version
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.sidecar.api import (
    FoundIndex,
    Grid,
    Mender,
    SidecarLayout,
    is_protected_content,
    write_sidecar,
)

DEFAULT_OVERHEAD = 0.14


@dataclass(frozen=True)
class Protection:
    """What a run of `protect` was asked to do."""

    overhead: float | None = None
    """None keeps that of a sidecar which is replaced."""
    update: bool = False
    force: bool = False
    prune: bool = False
    threads: int = 0


def protect_file(file: Place, asked: Protection) -> Result:
    sidecar = file.plus(SIDECAR)
    _refuse_impossible_name(file, sidecar)
    old = index_of(sidecar)
    if old is None and sidecar.is_file() and (sidecar.version().size or not asked.force):
        raise FecError(
            f"{sidecar.basename} already exists, and is not a sidecar or is damaged beyond use; "
            "move it away, or protect the folder with --store"
        )
    if old and not asked.force and (standing := _standing(file, old, asked)):
        return standing
    return write_anew(file, old, asked)


def write_anew(file: Place, old: FoundIndex | None, asked: Protection, keep: bool = True) -> Result:
    """Unless `keep` is false, a sidecar that is replaced stays available to `repair --revert`."""
    sidecar, result = file.plus(SIDECAR), Result(file.name, "sidecar", "protected")
    overhead = asked.overhead or (_overhead_of(old.layout.index.grid) if old else DEFAULT_OVERHEAD)
    with file.open(scattered=True) as source:
        source.forgiving = False  # Zeros must not be protected in place of the data.
        modified = source.modified if source.sync() else None
        rules.wait_until_edits_show(modified)
        with sidecar.create(overwrite=sidecar.is_file(), like=source.status) as out:
            with progress.following(source):
                layout = write_sidecar(
                    source, overhead, modified or 0, FileWriter(out), asked.threads
                )
            if old and keep and not _has_same_content(source, layout, old, asked.threads):
                _keep_if_useful(file, source, old, result, asked.threads)
            if file.version() != source.version:
                raise files.modified_meanwhile(file.name)
    result.size, result.facts = source.size, layout.facts | result.facts
    return result


def _standing(file: Place, old: FoundIndex, asked: Protection) -> Result | None:
    """What to say of a sidecar that stays, or None if it should be replaced."""
    index, now = old.layout.index, file.version()
    if objection := _objection(file, old, now, asked.threads):
        note = f"{objection}; --update protects it as it is now"
        return None if asked.update else Result(file.name, "sidecar", "changed", notes=[note])
    if now.size != index.grid.size:
        raise FecError("its size has changed but not its time, which is damage; run `repair`")
    if asked.overhead and index.grid != Grid.plan(now.size, asked.overhead):
        raise FecError("its sidecar has another overhead; -f writes a new one")
    if asked.update and now.modified and not index.modified:
        return None  # Its time can be recorded at last.
    notes = ["its sidecar is up to date"]
    return Result(file.name, "sidecar", "protected", None, now.size, notes, {}, old.layout.facts)


def _objection(file: Place, old: FoundIndex, now: Version, threads: int) -> str | None:
    """Why it may have been edited. It is read only if its time and size cannot tell."""
    index = old.layout.index
    if index.modified and now.modified:
        if not rules.same_time(index.modified, now.modified):
            return rules.MODIFIED
        if now.size == index.grid.size:
            return None
    with file.open(scattered=True) as data, file.plus(SIDECAR).open(scattered=True) as sidecar:
        mender = Mender(data, sidecar, old, threads)
        if not mender.differs():
            return None
        objection = objection_to_repair(mender, data.version, rules.Intent(scrubbing=True))
        return objection or objection_after_survey(mender, data, mender.survey()[0], trusted=False)


def _has_same_content(source: Source, new: SidecarLayout, old: FoundIndex, threads: int) -> bool:
    before = old.layout.index
    if new.index.grid == before.grid:
        return new.index.digests.tobytes() == before.digests.tobytes()
    return is_protected_content(source, before, threads)


def _keep_if_useful(
    file: Place, source: Source, old: FoundIndex, result: Result, threads: int
) -> None:
    with file.plus(SIDECAR).open(scattered=True) as parity:
        mender = Mender(source, parity, old, threads)
        mender.differs()
        mender.survey()
        report = mender.mend(None, None)
    if report.lost:
        size, lost = mender.grid.size, sum(end - start for start, end in report.lost_ranges)
        # A file that was written anew is no news, but one that is cut short or partly spoilt is.
        result.notable = source.size < size / 2 or lost < size
        change = (
            f"went from {size:,} to {source.size:,} bytes" if source.size != size else "changed"
        )
        result.notes.append(f"it {change}, which is more than its old sidecar could undo")
        return
    kept, made_room = KeptSidecars(file).keep(old)
    result.notable, result.facts["kept_sidecar"] = True, kept.name
    result.notes.append(
        f"its content has changed, and the old sidecar is kept as {kept.basename}; if the change "
        "was not meant, `repair --revert` on this file puts the old content in place of the new"
    )
    if made_room:
        result.notes.append(f"the oldest of {MOST_KEPT} kept sidecars was removed to make room")


def _overhead_of(grid: Grid) -> float:
    """One that gives this grid. A tiny file has few rows whatever was asked for."""
    if Grid.plan(grid.size, DEFAULT_OVERHEAD) == grid:
        return DEFAULT_OVERHEAD
    return grid.overhead


def _refuse_impossible_name(file: Place, sidecar: Place) -> None:
    try:
        sidecar.version()
    except OSError as error:
        if error.errno == errno.ENAMETOOLONG:
            problem = f"{os.strerror(error.errno)} to take {SIDECAR}; --store can protect it"
            raise OSError(error.errno, problem, file.name) from None


def follow_rename(former: Place, file: Place) -> None:
    """Give a file the sidecars of its former name."""
    KeptSidecars(former).hand_over(KeptSidecars(file))
    if file.plus(SIDECAR).is_file():
        former.plus(SIDECAR).remove()
    else:
        former.plus(SIDECAR).rename(file.plus(SIDECAR))


def prune(file: Place) -> Result:
    """Remove the sidecars of a file that is gone."""
    history = KeptSidecars(file)
    for kept in list(history.kept):
        history.drop(kept)
    file.plus(SIDECAR).remove()
    notes = ["the file is gone, and its sidecar was removed"]
    return Result(file.name, "sidecar", "pruned", notes=notes, notable=True)

"""Verifying, repairing and reverting a file with its sidecar."""

import contextlib
from dataclasses import dataclass, replace
from io import FileIO

from fecstream.storage import progress, rules
from fecstream.storage.kinds import outputs
from fecstream.storage.kinds.history import KeptSidecars
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import Place
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.places.sources import FileWriter, RangeSource, Source, Version
from fecstream.storage.rules import Intent
from fecstream.storage.verdicts.result import Abandoned, Result, changed, outcome_of
from fecstream_codecs.base.errors import FecError, FormatError
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.damage import Damage
from fecstream_codecs.formats.sidecar.api import (
    FoundIndex,
    Mender,
    better_index,
    is_protected_content,
    read_index,
)


@dataclass(frozen=True)
class Protected:
    """A file, and the sidecar to judge it by. Either may be absent."""

    file: Place
    sidecar: Place
    named: bool = True
    """Whether the user named it, or it was only found in a folder."""


@dataclass
class _Opened:
    """One that is absent is read as empty."""

    data: Source
    sidecar: Source
    file_exists: bool
    sidecar_exists: bool

    @staticmethod
    def of(pair: Protected, stack: contextlib.ExitStack, scattered: bool) -> "_Opened":
        places = pair.file, pair.sidecar
        there = [place.is_file() for place in places]
        if not any(there):
            pair.file.version()  # Raises the error that names the cause.
        data, sidecar = (
            stack.enter_context(place.open(scattered)) if exists else _nothing(place)
            for place, exists in zip(places, there, strict=True)
        )
        return _Opened(data, sidecar, *there)


def heal_file(pair: Protected, intent: Intent, copy: Place | None, threads: int) -> Result:
    with contextlib.ExitStack() as stack:
        ours = _Opened.of(pair, stack, scattered=True)
        theirs = None
        if copy:
            theirs = _Opened.of(Protected(copy, copy.plus(SIDECAR)), stack, scattered=False)
        found = _index(pair, ours, theirs)
        lender = (theirs.data, theirs.sidecar) if theirs else None
        mender = Mender(ours.data, ours.sidecar, found, threads, lender)
        with progress.following(ours.data):
            differs = mender.differs() and ours.file_exists
        if differs and (better := better_index(ours.data, ours.sidecar, found)):
            mender = Mender(ours.data, ours.sidecar, found := better, threads, lender)
            differs = mender.differs()
        result = Result(pair.file.name, "sidecar", "clean", None, mender.grid.size)
        result.facts = found.layout.facts
        if not ours.file_exists and not (intent.insists or copy):
            result.outcome, result.notes = "lost", ["the file is missing, but its sidecar is there"]
            return result

        may_object = differs and not intent.insists
        if differs and not intent.output:
            rules.refuse_if_disturbed(pair.file, ours.data)
        if may_object and (objection := objection_to_repair(mender, ours.data.version, intent)):
            is_edit = rules.is_modified(mender.index.modified, ours.data.version.modified)
            return changed(result, objection, notable=not is_edit)
        damage = mender.survey()
        trusted = pair.named and not damage[1].ranges
        if may_object and (
            objection := objection_after_survey(mender, ours.data, damage[0], trusted)
        ):
            return changed(result, objection, notable=True)

        result.damage = {pair.file.name: damage[0], pair.sidecar.name: damage[1]}
        _mend(pair, ours, mender, intent, result)
        if result.outcome in ("lost", "repairable") and ours.file_exists:
            rules.refuse_if_moved_on(pair.file, ours.data)
        if sectors := len(ours.data.unreadable) + len(ours.sidecar.unreadable):
            result.notes.append(f"{sectors:,} sectors could not be read")
        if theirs:
            result.facts["bytes_from_copy"] = theirs.data.bytes_read + theirs.sidecar.bytes_read
        return result


def objection_to_repair(mender: Mender, now: Version, intent: Intent) -> str | None:
    """Why data that differs may have been edited, going by its time and size."""
    size = mender.grid.size
    objection = rules.objection_to_rot(Version(size, mender.index.modified), now)
    if not objection and now.size > size and not mender.bad[0]:
        return rules.objection_to_append(now.size - size, intent)
    return objection


def objection_after_survey(
    mender: Mender, data: Source, damage: Damage, trusted: bool
) -> str | None:
    """The same, going by where and how much it differs.

    A sidecar is `trusted` if it is intact, and the user has named its file.
    """
    size = mender.grid.size
    if objection := rules.objection_to_growth(size, data.size - size, len(damage.ranges)):
        return objection
    # The parity of a small file can rebuild it out of any other file.
    if trusted or sum(end - start for start, end in damage.ranges) <= size / 2:
        return None
    if (report := mender.mend(None, None)).lost or data.is_blank():
        return None
    return rules.objection_to_extent(size, report.corrected_symbols - max(0, size - data.size))


def revert_file(pair: Protected, intent: Intent, copy: Place | None, threads: int) -> Result:
    """Go one step back: to what is protected if it has changed since, else to what was before."""
    history = KeptSidecars(pair.file)
    forced = replace(intent, force=intent.force or not intent.output)
    kept, now = history.newest, heal_file(pair, Intent(scrubbing=True), None, threads)
    if now.outcome == "changed" and not (kept and _is_content_of(pair.file, history.kept[kept])):
        # In a folder, this may be an edit that the user never thought of undoing.
        return heal_file(pair, forced, copy, threads) if pair.named or intent.force else now
    if kept is None:
        if pair.named and now.outcome == "clean":
            raise FecError("no earlier content is kept for it, so there is nothing to revert")
        return heal_file(pair, intent, copy, threads)
    result = heal_file(replace(pair, sidecar=kept), forced, copy, threads)
    if result.outcome in ("repaired", "clean") and intent.writes and not intent.output:
        kept.rename(pair.sidecar)
        result.outcome, result.notable = "repaired", True
        result.notes.append("reverted to the content from before the last update")
    return result


def _is_content_of(file: Place, found: FoundIndex) -> bool:
    """As after a revert through another hard link, or one that was cut short."""
    with file.open() as data:
        return is_protected_content(data, found.layout.index, threads=1)


def _index(pair: Protected, ours: _Opened, theirs: _Opened | None) -> FoundIndex:
    if found := read_index(ours.sidecar):
        return found
    if theirs and (found := read_index(theirs.sidecar)):
        return replace(found, shift=0, pristine=False)
    raise FormatError(
        f"{pair.sidecar.basename} is not a sidecar, or no index in it survives; "
        "if it was one, remove it and run `protect` again"
    )


def _mend(pair: Protected, ours: _Opened, mender: Mender, intent: Intent, result: Result) -> None:
    """Decode, write what `intent` allows, and give the result its outcome."""
    in_data, in_sidecar = (
        bool(damage.ranges) or bad
        for damage, bad in zip(result.damage.values(), mender.bad, strict=True)
    )
    in_data |= not ours.file_exists
    # A link may lead out of the tree that was named.
    sidecar_stays = bool(intent.output) or (pair.sidecar.is_link() and not pair.named)
    new_data = in_data or bool(intent.output and pair.named)
    new_sidecar = in_sidecar and not sidecar_stays
    if written := intent.writes and (new_data or new_sidecar):
        result.report = _rewrite(pair, ours, mender, intent, new_data, new_sidecar)
    else:
        result.report = mender.mend(None, None)
    if (in_data or in_sidecar) and result.report.status == "clean":
        result.report.groups.update(clean=-1, repaired=1)
    result.outcome = outcome_of(result.report, written)
    if in_sidecar:
        mended = written and new_sidecar and not result.report.lost
        result.notes.append(f"the sidecar {'was' if mended else 'is'} damaged")
        if intent.write and sidecar_stays and not intent.output:
            result.notes.append("it is a link, which is followed only if the file is named")
    if not result.report.lost and (new_data or new_sidecar):
        outputs.tell(result, intent, ours.data.size - mender.grid.size)


def _rewrite(
    pair: Protected,
    ours: _Opened,
    mender: Mender,
    intent: Intent,
    data_too: bool,
    sidecar_too: bool,
) -> Report:
    """Replace what is damaged, unless some data is lost."""
    modified = mender.index.modified
    # A server gives a rewritten file a new time, which the index must then record.
    restamp = data_too and not (intent.output or isinstance(pair.file, LocalPlace))
    with contextlib.suppress(Abandoned), contextlib.ExitStack() as later:
        parity = None
        if sidecar_too or restamp:
            parity = FileWriter(later.enter_context(_new_sidecar(pair, ours)))
        with contextlib.ExitStack() as first:
            data = (
                first.enter_context(_new_data(pair, ours, intent, modified)) if data_too else None
            )
            if (report := mender.mend(FileWriter(data) if data else None, parity)).lost:
                raise Abandoned
        if restamp:
            rules.wait_until_edits_show(modified := pair.file.version().modified or 0)
        if parity:
            mender.write_index(parity, modified)
    return report


def _new_sidecar(pair: Protected, ours: _Opened) -> contextlib.AbstractContextManager[FileIO]:
    if ours.sidecar_exists:
        return pair.sidecar.rewrite(ours.sidecar)
    return pair.sidecar.create(False, ours.data.status)


def _new_data(
    pair: Protected, ours: _Opened, intent: Intent, recorded: int
) -> contextlib.AbstractContextManager[FileIO]:
    """The old content gets its old time back."""
    modified = None if rules.same_time(recorded, ours.data.modified) else recorded or None
    if ours.file_exists:
        return outputs.destination(pair.file, ours.data, intent, modified)
    like = ours.sidecar.status  # A sidecar has the permissions of its file.
    if intent.output:
        return outputs.copy_elsewhere(pair.file, intent, like, modified)
    return pair.file.create(False, like, modified=modified)


def _nothing(place: Place) -> Source:
    return RangeSource(place.name, 0, None, lambda start, stop: b"")

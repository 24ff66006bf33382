"""Examining a file with its sidecar, and writing either anew."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

from fecstream.storage import progress, rules
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import Place
from fecstream.storage.places.sources import FileWriter, RangeSource, Source, Version
from fecstream.storage.rules import Intent
from fecstream.storage.steps.acting import Abandoned, Pen, settle
from fecstream.storage.steps.facts import Deed, Depth, FileFacts, Judgement
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.sidecar.api import FoundIndex, Mender, better_index, read_index


@dataclass(frozen=True)
class Protected:
    """A file, and the sidecar to judge it by. Either may be absent."""

    file: Place
    sidecar: Place
    named: bool = True
    former: Place | None = None
    """The name under which it was protected, if it has been renamed since."""


def heal_file(pair: Protected, intent: Intent, copy: Place | None, threads: int) -> Result:
    with contextlib.ExitStack() as stack:
        return settle(SidecarFile(pair, copy, threads, stack), intent)


def listed(pair: Protected, found: FoundIndex | None, now: Version | None) -> FileFacts:
    """A sidecar records an unknown time as 0."""
    index = found.layout.index if found else None
    return FileFacts(
        name=pair.file.name,
        kind="sidecar",
        depth=Depth.LISTED,
        named=pair.named,
        size=index.grid.size if index else 0,
        recorded=Version(index.grid.size, index.modified or None) if index else None,
        found=now and Version(now.size, now.modified or None),
        layout=found.layout.facts if found else {},
        moved_from=pair.former.name if pair.former else None,
    )


class SidecarFile:
    """A file that is absent is read as empty."""

    def __init__(
        self, pair: Protected, copy: Place | None, threads: int, stack: contextlib.ExitStack
    ) -> None:
        self._pair = pair
        self._data, self._sidecar = _opened(pair.file, pair.sidecar, stack, scattered=True)
        self.sources = {pair.file: self._data} if self._data else {}
        ours = self._ours = _or_empty(self._data), _or_empty(self._sidecar)
        self._theirs = None
        if copy:
            data, sidecar = _opened(copy, copy.plus(SIDECAR), stack, scattered=False)
            self._theirs = _or_empty(data), _or_empty(sidecar)
        self._mender = Mender(*ours, found := self._index(), threads, self._theirs)
        with progress.following(ours[0]):
            differs = self._mender.differs() and self._data is not None
        if differs and (better := better_index(*ours, found)):
            self._mender = Mender(*ours, found := better, threads, self._theirs)
            differs = self._mender.differs()
        self.facts = listed(pair, found, self._data.version if self._data else None)
        surplus, is_appended = ours[0].size - self.facts.size, not self._mender.bad[0]
        self._note(depth=Depth.COMPARED, differs=differs, surplus=surplus, is_appended=is_appended)

    def _index(self) -> FoundIndex:
        if found := read_index(self._ours[1]):
            return found
        if self._theirs and (found := read_index(self._theirs[1])):
            return replace(found, shift=0, pristine=False)
        raise FormatError(
            f"{self._pair.sidecar.basename} is not a sidecar, or no index in it survives; "
            "if it was one, remove it and run `protect` again"
        )

    def _note(self, **news: Any) -> None:
        bad_sectors = sum(len(source.unreadable) for source in self._ours)
        borrowed = self._theirs and sum(source.bytes_read for source in self._theirs)
        self.facts = replace(self.facts, bad_sectors=bad_sectors, borrowed=borrowed, **news)

    def look_closer(self) -> None:
        if self.facts.depth is Depth.SURVEYED:
            self._note_report(self._mender.mend(None, None))
            self._note(is_blank=self.facts.differs and self._ours[0].is_blank())
            return
        in_data, in_sidecar = self._mender.survey()
        self._note(
            depth=Depth.SURVEYED,
            damage={self._pair.file.name: in_data, self._pair.sidecar.name: in_sidecar},
            places=len(in_data.ranges),
            intact=max(0, self.facts.size - sum(end - start for start, end in in_data.ranges)),
            differs=self.facts.differs or bool(self._data and in_data.ranges),
            parity_is_damaged=bool(in_sidecar.ranges) or self._mender.bad[1],
        )

    def _note_report(self, report: Report) -> None:
        facts = self.facts
        if facts.is_amiss and report.status == "clean":
            report.groups.update(clean=-1, repaired=1)
        intact = facts.intact or 0
        if not report.lost:
            intact = max(intact, facts.size - report.corrected_symbols)
        self._note(depth=Depth.DECODED, report=report, intact=intact)

    def carry_out(self, decision: Judgement, pen: Pen) -> Deed:
        """Replace what is damaged, unless some data is lost."""
        pair, facts, output = self._pair, self.facts, pen.intent.output
        # A link may lead out of the tree that was named.
        stays = facts.parity_is_damaged and not output and pair.sidecar.is_link() and not pair.named
        new_data = facts.differs or facts.found is None or bool(output and pair.named)
        new_sidecar = facts.parity_is_damaged and not (output or stays)
        # A server gives a rewritten file a new time, which the index must then record.
        restamp = new_data and pen.intent.writes and not (output or pair.file.abilities.sets_times)
        recorded = self._mender.index.modified
        modified = None if rules.same_time(recorded, self._ours[0].modified) else recorded or None
        like = (self._data or self._ours[1]).status  # A sidecar has the permissions of its file.
        with contextlib.suppress(Abandoned), contextlib.ExitStack() as later:
            parity = data = None
            if new_sidecar or restamp:
                parity = later.enter_context(pen.successor(pair.sidecar, self._sidecar, like))
            with contextlib.ExitStack() as first:
                if new_data:
                    data = first.enter_context(pen.successor(pair.file, self._data, like, modified))
                report = self._mender.mend(*(FileWriter(f) if f else None for f in (data, parity)))
                if report.lost:
                    raise Abandoned
            if restamp:
                rules.wait_until_edits_show(recorded := pair.file.version().modified or 0)
            if parity:
                self._mender.write_index(FileWriter(parity), recorded)
        self._note_report(report)
        is_written = (new_data or new_sidecar) and not report.lost
        return Deed(is_written=is_written, parity_stays=stays)


def _opened(
    file: Place, sidecar: Place, stack: contextlib.ExitStack, scattered: bool
) -> list[Source | None]:
    if not any(there := [file.is_file(), sidecar.is_file()]):
        file.version()  # Raises the error that names the cause.
    return [
        stack.enter_context(place.open(scattered)) if exists else None
        for place, exists in zip((file, sidecar), there, strict=True)
    ]


def _or_empty(source: Source | None) -> Source:
    return source or RangeSource("", 0, None, lambda start, stop: b"")

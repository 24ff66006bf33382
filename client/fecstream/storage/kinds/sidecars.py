"""Verifying and repairing a file with its sidecar."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fecstream.storage import rules
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import Place
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.places.sources import FileWriter, RangeSource, Source
from fecstream.storage.verdicts.result import Abandoned, Result, outcome_of
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.sidecar.index import (
    read_index,
)
from fecstream_codecs.formats.sidecar.mender import Mender


@dataclass
class _Pair:
    """A file and its sidecar. One that is absent is read as empty."""

    data: Source
    sidecar: Source
    file_exists: bool
    sidecar_exists: bool

    @staticmethod
    def open(file: Place, stack: contextlib.ExitStack, scattered: bool) -> "_Pair":
        places = file, file.plus(SIDECAR)
        there = [place.is_file() for place in places]
        if not any(there):
            file.version()  # Raises the error that names the cause.
        data, sidecar = (
            stack.enter_context(place.open(scattered)) if exists else _nothing(place)
            for place, exists in zip(places, there, strict=True)
        )
        return _Pair(data, sidecar, *there)


def heal_file(file: Place, write: bool, force: bool, copy: Place | None, threads: int) -> Result:
    with contextlib.ExitStack() as stack:
        ours = _Pair.open(file, stack, scattered=True)
        theirs = _Pair.open(copy, stack, scattered=False) if copy else None
        found = read_index(ours.sidecar)
        if found is None and theirs and (found := read_index(theirs.sidecar)):
            found = replace(found, shift=0, pristine=False)
        if found is None:
            raise FormatError(
                f"{file.basename}{SIDECAR} is not a sidecar, or no index in it survives; "
                "`protect -f` writes a new one"
            )
        lender = (theirs.data, theirs.sidecar) if theirs else None
        mender = Mender(ours.data, ours.sidecar, found, threads, lender)
        result = Result(file.name, "sidecar", "clean", None, mender.grid.size)
        result.facts = found.layout.facts
        if not ours.file_exists and not (force or copy):
            result.outcome, result.notes = "lost", ["the file is missing, but its sidecar is there"]
            return result
        edited = not rules.same_time(mender.index.modified, ours.data.modified)
        if mender.differs() and edited and ours.file_exists and not force:
            result.outcome = "changed"
            result.notes = [
                "modified since it was protected; `protect --update` accepts that, "
                "and `repair -f` reverts it"
            ]
            return result
        result.damage = dict(zip((ours.data.name, ours.sidecar.name), mender.survey(), strict=True))
        damaged = [
            bool(damage.ranges) or bad
            for damage, bad in zip(result.damage.values(), mender.bad, strict=True)
        ]
        damaged[0] |= not ours.file_exists
        result.report = _rewrite(mender, ours, file, *damaged) if write else mender.mend(None, None)
        if any(damaged) and result.report.status == "clean":
            result.report.groups.update(clean=-1, repaired=1)
        result.outcome = outcome_of(result.report, write)
        if damaged[1]:
            result.notes.append(f"the sidecar {'was' if write else 'is'} damaged")
        if sectors := len(ours.data.unreadable) + len(ours.sidecar.unreadable):
            result.notes.append(f"{sectors:,} sectors could not be read")
        if theirs:
            result.facts["bytes_from_copy"] = theirs.data.bytes_read + theirs.sidecar.bytes_read
        return result


def _rewrite(mender: Mender, ours: _Pair, file: Place, data_too: bool, sidecar_too: bool) -> Report:
    """Replace what is damaged, unless some data is lost."""
    modified = mender.index.modified
    # An object store gives a rewritten file a new time, which the index must then record.
    restamp = data_too and not isinstance(file, LocalPlace)
    with contextlib.suppress(Abandoned), contextlib.ExitStack() as later:
        parity = None
        if sidecar_too or restamp:
            sidecar = file.plus(SIDECAR)
            draft = sidecar.rewrite(ours.sidecar) if ours.sidecar_exists else sidecar.create(False)
            parity = FileWriter(later.enter_context(draft))
        with _successor(ours, file, modified) if data_too else contextlib.nullcontext() as data:
            if (report := mender.mend(data, parity)).lost:
                raise Abandoned
        if parity:
            mender.write_index(parity, (file.version().modified or 0) if restamp else modified)
    return report


@contextlib.contextmanager
def _successor(ours: _Pair, file: Place, recorded: int) -> Iterator[FileWriter]:
    with file.rewrite(ours.data) if ours.file_exists else file.create(False) as out:
        yield FileWriter(out)
    if isinstance(file, LocalPlace) and not rules.same_time(recorded, ours.data.modified):
        with contextlib.suppress(OSError):  # The old content gets its old time back.
            os.utime(file.address, ns=(recorded, recorded))


def _nothing(place: Place) -> Source:
    return RangeSource(place.name, 0, 0, lambda start, stop: b"")

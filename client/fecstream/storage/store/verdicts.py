"""What a survey's findings mean for each file."""

import copy
import errno
import stat
from collections import Counter

from fecstream import files
from fecstream.storage import rules
from fecstream.storage.store.matching import UNSETTLED_NOTE, Matching
from fecstream.storage.store.reading import BadSectorsError
from fecstream.storage.store.survey import Survey
from fecstream.storage.store.tree import version_of
from fecstream.storage.verdicts.result import Outcome, Result, failure
from fecstream_codecs.base.report import Report, Tally
from fecstream_codecs.formats.damage import Damage

_LOW_MARGIN = 0.5
# Making its counters anew for each file would take longer than checking a small one does.
_CLEAN = Report(groups=Counter(clean=1))


def trouble(name: str, error: Exception) -> Result:
    """A file that someone is at work on is no error."""
    result = failure(name, error, "store")
    if isinstance(error, files.BusyError):
        result.outcome, result.notes = "changed", [str(error.strerror)]
    return result


def intact(name: str, size: int, load: float) -> Result:
    """Each byte of a piece lies in another word."""
    report = copy.copy(_CLEAN)
    report.codes, report.load = {"rs": Tally(size)}, load
    return Result(name, "store", "clean", report, size)


class Judge:
    """With `insists`, a file that may have been edited is taken for damaged."""

    def __init__(self, matching: Matching, survey: Survey, *, insists: bool) -> None:
        self._matching, self._survey, self._insists = (matching, survey, insists)
        self._old, self._tree = matching.old, matching.tree

    def __call__(self, entry: int) -> Result | None:
        """None if there is nothing to say of it."""
        matching, name = self._matching, self._tree.place(self._matching.path_now(entry)).name
        if matching.unknown[entry]:
            return None
        if self._old.is_file[entry]:
            try:
                return self._file(entry, name)
            except OSError as error:
                return trouble(name, error)
        kind = "folder" if self._old.kinds[entry] == stat.S_IFDIR else "link"
        if matching.namesake[entry] < 0:
            return Result(name, "store", "missing", notes=[f"the {kind} is gone"])
        if matching.modified[entry]:
            outcome: Outcome = "repairable" if self._insists else "changed"
            return Result(name, "store", outcome, notes=[matching.objections[entry]])
        return None

    def _file(self, entry: int, name: str) -> Result:
        matching, survey, recorded = self._matching, self._survey, version_of(self._old, entry)
        source, namesake = int(matching.source[entry]), int(matching.namesake[entry])
        error = survey.errors.get(entry)
        edited = matching.modified[entry] and not self._insists
        if error and not isinstance(error, BadSectorsError):
            if not (edited and error.errno == errno.EAGAIN):  # Nobody asked to rebuild it.
                raise error
            error = None
        if recorded.modified is None:
            outcome: Outcome = "changed" if namesake >= 0 else "unprotected"
            return Result(name, "store", outcome, notes=[UNSETTLED_NOTE])
        result = self._damage(entry, name)
        assert result.report is not None
        elsewhere = source not in (namesake, -1)
        other = self._tree.place(self._tree.entries.paths[source]).name if elsewhere else ""
        if matching.moved[entry]:
            result.report = intact(name, result.size, result.report.load).report
            facts = {"moved_to": other}
            return Result(
                name, "store", "moved", result.report, result.size, [f"to {other}"], {}, facts
            )
        at_home = source == namesake >= 0 and not matching.resized[entry]
        if at_home and not (result.damage or error):
            return intact(name, recorded.size, result.report.load)
        if entry in matching.strayed:
            result.notes.append(
                f"it has moved from {self._tree.place(self._old.paths[entry]).name}"
            )
        if elsewhere and not matching.twinned[entry]:
            what = "its content" if matching.exact[entry] else "a copy that differs"
            result.notes.append(f"{what} is now at {other}")
        if error:
            result.notes.append("some of its sectors cannot be read")
        if namesake < 0:
            result.notes.insert(0, "the file is gone")
            result.outcome = "lost" if result.report.lost else "missing"
        elif edited:
            return self._changed(entry, result)
        elif source == namesake:
            self._refuse_if_disturbed(namesake)
            if matching.resized[entry]:
                result.notes.append("its length changed")
        if result.outcome == "lost" and matching.modified.any():
            result.notes.append("files that were edited since the last update take up parity too")
        return result

    def _refuse_if_disturbed(self, entry: int) -> None:
        place = self._tree.place(self._tree.entries.paths[entry])
        rules.refuse_if_in_use(place)
        if place.version() != version_of(self._tree.entries, entry):
            raise files.modified_meanwhile(place.name)

    def _changed(self, entry: int, damaged: Result) -> Result:
        assert damaged.report is not None
        margin = 1 - damaged.report.load
        notes = [
            self._matching.objections[entry],
            *damaged.notes,
            "`protect --update` accepts that",
        ]
        if not damaged.report.lost:
            notes.append("`repair -o COPY` writes what was protected")
        result = Result(damaged.path, "store", "changed", None, damaged.size, notes)
        result.facts["volume_margin"] = margin
        if margin < _LOW_MARGIN:
            notes.append(
                f"until an update, only {margin:.0%} of the parity is left for other files"
            )
            result.notable = True
        return result

    def _damage(self, entry: int, name: str) -> Result:
        old, size = self._old, version_of(self._old, entry).size
        report, damage = Report(load=float(self._survey.loads[entry])), Damage(size)
        corrected = unsolved = 0
        for number, piece in enumerate(old.pieces(entry)):
            if flaw := self._survey.flaws.get(piece):
                corrected += flaw.symbols or 0
                for start, end in flaw.ranges:
                    span = number * old.piece_size + start, number * old.piece_size + end
                    damage.add(*span)
                    if flaw.symbols is None:
                        report.lose(*span)
                        unsolved += end - start
        report.count("rs", Tally(size, corrected, unsolved, corrected))
        report.groups["lost" if unsolved else "repaired"] = 1
        result = Result(name, "store", "lost" if unsolved else "repairable", report, size)
        result.damage = {name: damage} if damage.ranges else {}
        return result

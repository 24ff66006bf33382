"""Writing a file's sidecar, and replacing it without losing what the old one could restore."""

import contextlib
import errno
import os
from dataclasses import replace

from fecstream.storage import progress, rules
from fecstream.storage.kinds.history import KeptSidecars
from fecstream.storage.kinds.recognition import index_of
from fecstream.storage.kinds.sidecars import Protected, SidecarFile, listed
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import Place
from fecstream.storage.places.sources import FileWriter, Source
from fecstream.storage.rules import DEFAULT_OVERHEAD, Intent
from fecstream.storage.steps.acting import Pen, refuse_if_moved_on, settle
from fecstream.storage.steps.facts import Action, Deed, Judgement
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


def protect_file(file: Place, former: Place | None, intent: Intent, threads: int) -> Result:
    """`former` is the name under which it was protected, whose sidecars then follow it."""
    sidecar, pen = file.plus(SIDECAR), Pen(intent)
    _refuse_impossible_name(file, sidecar)
    if former:
        KeptSidecars(former, pen).hand_over(KeptSidecars(file, pen))
        if sidecar.is_file():
            pen.remove(former.plus(SIDECAR))
        else:
            pen.rename(former.plus(SIDECAR), sidecar)
            sidecar = sidecar if intent.writes else former.plus(SIDECAR)
    with contextlib.ExitStack() as stack:
        pair = Protected(file, sidecar, named=False, former=former)
        return settle(_Candidate(pair, intent, threads, stack), intent)


def write_anew(file: Place, threads: int) -> None:
    """For a file that we have just repaired in another way. The old sidecar is not kept."""
    with contextlib.ExitStack() as stack:
        pair, intent = Protected(file, file.plus(SIDECAR)), Intent(write=True)
        _Candidate(pair, intent, threads, stack).write(Pen(intent), keep=False)


class _Candidate:
    """A file to protect, which is opened only if its size and time cannot tell what to do."""

    def __init__(
        self, pair: Protected, intent: Intent, threads: int, stack: contextlib.ExitStack
    ) -> None:
        self._pair, self._threads, self._stack, sidecar = pair, threads, stack, pair.sidecar
        self._old, self.sources = index_of(sidecar), dict[Place, Source]()
        self._opened: SidecarFile | None = None
        if not self._old and sidecar.is_file() and (sidecar.version().size or not intent.force):
            raise FecError(
                f"{sidecar.basename} already exists, and is not a sidecar or is damaged beyond "
                "use; move it away, or protect the folder with --store"
            )
        is_gone = self._old and intent.prune and not pair.file.is_file()
        facts = listed(pair, self._old, None if is_gone else pair.file.version())
        asked = intent.overhead and self._old and Grid.plan(facts.size, intent.overhead)
        is_other = bool(asked and self._old and asked != self._old.layout.index.grid)
        self.facts = replace(facts, has_other_overhead=is_other)

    def look_closer(self) -> None:
        if self._opened:
            self._opened.look_closer()
        else:
            self._opened = SidecarFile(self._pair, None, self._threads, self._stack)
        self.facts = replace(self._opened.facts, has_other_overhead=self.facts.has_other_overhead)

    def carry_out(self, decision: Judgement, pen: Pen) -> Deed:
        self._stack.close()
        if decision.action is Action.PROTECT:
            return self.write(pen, keep=True)
        history = KeptSidecars(self._pair.file, pen)
        for kept in list(history.kept):
            history.drop(kept)
        pen.remove(self._pair.sidecar)
        self.facts = replace(self.facts, size=0, layout={})
        return Deed(is_written=True)

    def write(self, pen: Pen, keep: bool) -> Deed:
        """With `keep`, a sidecar that is replaced stays available to `repair --revert`."""
        file, sidecar, old, deed = self._pair.file, self._pair.sidecar, self._old, Deed()
        overhead = pen.intent.overhead or _overhead_of(old)
        with file.open(scattered=True) as source:
            source.forgiving, layout = False, None  # Zeros must not be protected for the data.
            modified = source.modified if source.sync() else None
            rules.wait_until_edits_show(modified)
            with pen.create(sidecar, sidecar.is_file(), source.status) as out:
                if out:
                    with progress.following(source):
                        parity = FileWriter(out)
                        layout = write_sidecar(
                            source, overhead, modified or 0, parity, self._threads
                        )
                if old and keep and not self._has_same_content(source, layout, old):
                    deed = self._keep_if_useful(source, old, pen)
                refuse_if_moved_on(file, source)
        self.facts = replace(self.facts, size=source.size, layout=layout.facts if layout else {})
        return replace(deed, is_written=True)

    def _has_same_content(self, source: Source, new: SidecarLayout | None, old: FoundIndex) -> bool:
        before = old.layout.index
        if new and new.index.grid == before.grid:
            return new.index.digests.tobytes() == before.digests.tobytes()
        return is_protected_content(source, before, self._threads)

    def _keep_if_useful(self, source: Source, old: FoundIndex, pen: Pen) -> Deed:
        with self._pair.sidecar.open(scattered=True) as parity:
            mender = Mender(source, parity, old, self._threads)
            mender.differs()
            mender.survey()
            report = mender.mend(None, None)
        if report.lost:
            size, lost = mender.grid.size, sum(end - start for start, end in report.lost_ranges)
            # A file that was written anew is no news, but one that is cut short or spoilt is.
            return Deed(kept=False, looks_damaged=source.size < size / 2 or lost < size)
        kept, made_room = KeptSidecars(self._pair.file, pen).keep(old)
        return Deed(kept=True, kept_as=kept.name, made_room=made_room)


def _overhead_of(old: FoundIndex | None) -> float:
    """One that gives its grid. A tiny file has few rows whatever was asked for."""
    grid = old and old.layout.index.grid
    return (
        grid.overhead
        if grid and Grid.plan(grid.size, DEFAULT_OVERHEAD) != grid
        else DEFAULT_OVERHEAD
    )


def _refuse_impossible_name(file: Place, sidecar: Place) -> None:
    try:
        sidecar.version()
    except OSError as error:
        if error.errno == errno.ENAMETOOLONG:
            problem = f"{os.strerror(error.errno)} to take {SIDECAR}; --store can protect it"
            raise OSError(error.errno, problem, file.name) from None

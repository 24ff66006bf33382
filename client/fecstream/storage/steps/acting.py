"""Taking one thing through the steps, and the writes that a decision leads to."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from io import FileIO
from typing import Protocol, TypeAlias

from fecstream import files
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import Place, place
from fecstream.storage.places.sources import Source
from fecstream.storage.rules import Intent
from fecstream.storage.steps.deciding import decide
from fecstream.storage.steps.facts import Action, Deed, Facts, Judgement
from fecstream.storage.steps.telling import tell
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.errors import FecError

Draft: TypeAlias = contextlib.AbstractContextManager[FileIO | None]


class Abandoned(Exception):  # noqa: N818 (not an error)
    """Raised inside a draft's block, so that the draft never takes its name."""


@dataclass(frozen=True)
class Pen:
    """What storage writes with. In a dry run its drafts are None, and the rest is dropped."""

    intent: Intent

    def create(
        self,
        file: Place,
        overwrite: bool,
        like: os.stat_result | None = None,
        modified: int | None = None,
    ) -> Draft:
        if not self.intent.writes:
            return contextlib.nullcontext()
        return file.create(overwrite, like, modified=modified)

    def successor(
        self,
        file: Place,
        old: Source | None,
        like: os.stat_result | None = None,
        modified: int | None = None,
    ) -> Draft:
        """For a file that was opened as `old`, or is gone; or the copy that is asked for."""
        output = self.intent.output
        if output and (output.is_same_file(file) or output.is_same_file(file.plus(SIDECAR))):
            raise FecError(
                "it is both the input and the output; leave out -o to repair it in place"
            )
        if not self.intent.writes:
            return contextlib.nullcontext()
        if output:
            if not output.is_outlet():  # NUL lies in no folder.
                output.sibling("").make_folder()
            return output.deliver(self.intent.force, old.status if old else like, modified)
        return file.rewrite(old, modified) if old else self.create(file, False, like, modified)

    def remove(self, file: Place) -> None:
        if self.intent.writes:
            file.remove()

    def rename(self, file: Place, new: Place) -> None:
        if self.intent.writes:
            file.rename(new)

    def copy(self, file: Place, new: Place) -> None:
        if self.intent.writes:
            file.copy_to(new)


class Subject(Protocol):
    """One thing that has been opened and examined. Both methods may renew its facts."""

    @property
    def facts(self) -> Facts: ...

    @property
    def sources(self) -> dict[Place, Source]:
        """The user's files that the facts were read from."""

    def look_closer(self) -> None: ...

    def carry_out(self, decision: Judgement, pen: Pen) -> Deed: ...


def settle(subject: Subject, intent: Intent) -> Result:
    while (decision := decide(subject.facts, intent)).action is Action.LOOK_CLOSER:
        subject.look_closer()
    deed = None
    if subject.facts.differs and not (intent.output or intent.protects):
        refuse_if_disturbed(subject)
    if decision.action is not Action.LEAVE:
        deed = subject.carry_out(decision, Pen(intent))
    if subject.facts.is_lost and not intent.protects:
        refuse_if_disturbed(subject)
    return tell(subject.facts, decision, intent, deed)


def refuse_if_disturbed(subject: Subject) -> None:
    """Comes before any bad verdict: what was read of a file being written proves nothing."""
    for file, source in subject.sources.items():
        refuse_if_in_use(file)
        refuse_if_moved_on(file, source)


def refuse_if_in_use(file: Place) -> None:
    if file.is_in_use():
        raise files.in_use(file.name)


def refuse_if_moved_on(file: Place, source: Source) -> None:
    if file.version() != source.version:
        raise files.modified_meanwhile(file.name)


@contextlib.contextmanager
def on_scratch(intent: Intent) -> Iterator[Intent]:
    """An intent that writes a good copy to a temporary file, to see what a repair would give."""
    with tempfile.TemporaryDirectory(prefix=files.DRAFT_PREFIX) as folder:
        output = place(folder).child("copy")
        yield replace(intent, write=True, dry_run=False, revert=False, output=output)

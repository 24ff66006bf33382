"""Where a repair's result goes, and how a run tells what it did there."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from io import FileIO

from fecstream import files
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import Place, place
from fecstream.storage.places.sources import Source
from fecstream.storage.rules import Intent
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.errors import FecError


def destination(
    file: Place, old: Source, intent: Intent, modified: int | None = None
) -> contextlib.AbstractContextManager[FileIO]:
    """The file's successor, or the copy that `intent` asks for in its stead."""
    if intent.output is None:
        return file.rewrite(old, modified)
    return copy_elsewhere(file, intent, old.status, modified)


def copy_elsewhere(
    file: Place, intent: Intent, like: os.stat_result | None, modified: int | None = None
) -> contextlib.AbstractContextManager[FileIO]:
    output = intent.output
    assert output is not None
    if output.is_same_file(file) or output.is_same_file(file.plus(SIDECAR)):
        raise FecError("it is both the input and the output; leave out -o to repair it in place")
    output.sibling("").make_folder()
    return output.deliver(intent.force, like, modified)


def tell(result: Result, intent: Intent, dropped: int = 0) -> None:
    """Note what a repair did, or what it would do."""
    if intent.output:
        result.facts["output"] = intent.output.name
        verb = "written" if intent.writes else "would be written"
        result.notes.append(f"{verb} to {intent.output.name}")
    elif intent.dry_run:
        result.notes.append("would be rewritten")
    if dropped > 0:
        result.facts["dropped_bytes"], result.notable = dropped, result.notable or intent.writes
        verb = "dropped" if intent.writes else "a repair would drop"
        result.notes.append(f"{verb} {dropped:,} bytes")


@contextlib.contextmanager
def on_scratch(intent: Intent) -> Iterator[Intent]:
    """An intent that writes a good copy to a temporary file, to see what a repair would give."""
    with tempfile.TemporaryDirectory(prefix=files.DRAFT_PREFIX) as folder:
        output = place(folder).child("copy")
        yield replace(intent, write=True, dry_run=False, revert=False, output=output)

"""Writing a file's sidecar."""

from fecstream import files
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import Place
from fecstream.storage.places.sources import FileWriter
from fecstream.storage.rules import same_time, wait_until_edits_show
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.sidecar.index import (
    Grid,
    read_index,
)
from fecstream_codecs.formats.sidecar.writer import write_sidecar


def protect_file(file: Place, overhead: float, force: bool, update: bool, threads: int) -> Result:
    sidecar = file.plus(SIDECAR)
    exists = sidecar.is_file()
    if exists and not force and (kept := _existing(file, sidecar, overhead, update)):
        return kept
    with file.open(scattered=True) as source:
        if source.unreadable:
            raise FecError("part of it cannot be read")
        source.forgiving = False  # Zeros must not be protected in place of the data.
        wait_until_edits_show(source.modified)
        with sidecar.create(exists, like=source.status) as out:
            layout = write_sidecar(source, overhead, source.modified or 0, FileWriter(out), threads)
            if file.version() != (source.size, source.modified):
                raise files.modified_meanwhile(file.name)
    return Result(file.name, "sidecar", "protected", size=source.size, facts=layout.facts)


def _existing(file: Place, sidecar: Place, overhead: float, update: bool) -> Result | None:
    """What to say of a sidecar that stays, or None if it should be replaced."""
    version = file.version()
    with sidecar.open() as source:
        found = read_index(source)
    if found is None:
        raise files.already_exists(sidecar.name)
    index = found.layout.index
    if not same_time(index.modified, version.modified):
        note = "modified since it was protected; --update protects it as it is now"
        return None if update else Result(file.name, "sidecar", "changed", notes=[note])
    if version.size != index.grid.size:
        raise FecError("its size has changed but not its time, which is damage; run `repair`")
    if index.grid != Grid.plan(version.size, overhead):
        raise FecError("its sidecar has another overhead; use -f to overwrite it")
    notes = ["its sidecar is up to date"]
    return Result(
        file.name, "sidecar", "protected", None, version.size, notes, {}, found.layout.facts
    )

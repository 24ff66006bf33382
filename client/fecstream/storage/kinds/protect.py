"""Writing a file's sidecar."""

import time

from fecstream import files
from fecstream.storage.names import SIDECAR
from fecstream.storage.places import Place
from fecstream.storage.places.sources import FileWriter
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.sidecar.index import (
    Grid,
    read_index,
)
from fecstream_codecs.formats.sidecar.writer import write_sidecar

_SECOND = 10**9
# Files are stamped from a clock that ticks this seldom, unless it counts whole seconds.
_TICK = 20_000_000
# Copying may round a time to one of these, in nanoseconds.
_RESOLUTIONS = (100, 10**3, 10**6, 10**7, _SECOND, 2 * _SECOND)


def protect_file(file: Place, overhead: float, force: bool, update: bool, threads: int) -> Result:
    sidecar = file.plus(SIDECAR)
    exists = sidecar.is_file()
    if exists and not force and (kept := _existing(file, sidecar, overhead, update)):
        return kept
    with file.open(scattered=True) as source:
        if source.unreadable:
            raise FecError("part of it cannot be read")
        source.forgiving = False  # Zeros must not be protected in place of the data.
        tick = _TICK if source.modified % _SECOND else _SECOND + _TICK
        if 0 <= (age := time.time_ns() - source.modified) < tick:
            time.sleep((tick - age) / 1e9)  # Or an edit could come and leave the time as it is.
        with sidecar.create(exists, like=source.status) as out:
            layout = write_sidecar(source, overhead, source.modified, FileWriter(out), threads)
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


def same_time(recorded: int, now: int) -> bool:
    """Whether the times are equal, or one is the other as a coarser file system keeps it."""
    rounded = (now % unit == 0 and abs(now - recorded) < unit for unit in _RESOLUTIONS)
    return recorded == now or (recorded % _SECOND != 0 and any(rounded))

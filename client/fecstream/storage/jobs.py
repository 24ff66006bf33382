"""The work on one target. A job may be sent to another machine, and may run twice."""

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from fecstream.storage.kinds.containers import heal_container
from fecstream.storage.kinds.history import revert_file
from fecstream.storage.kinds.layered import Layered
from fecstream.storage.kinds.protect import protect_file
from fecstream.storage.kinds.recognition import is_par2
from fecstream.storage.kinds.set_target import SetTarget
from fecstream.storage.kinds.shards import heal_set
from fecstream.storage.kinds.sidecars import Protected, heal_file
from fecstream.storage.kinds.zarr import ChunkFile
from fecstream.storage.names import CONTAINER, SIDECAR
from fecstream.storage.places import Place
from fecstream.storage.places.base import remarks
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.rules import Intent
from fecstream.storage.steps.telling import as_renamed
from fecstream.storage.trees.targets import Target
from fecstream.storage.trees.walking import Role
from fecstream.storage.verdicts.result import Kind, Result, failure, verdict_on
from fecstream_codecs.base.contents import WIPED_BESIDE_COPY
from fecstream_codecs.base.errors import FecError, FormatError

if TYPE_CHECKING:
    from fecstream.remote.client import Client


@dataclass(frozen=True)
class Protect:
    intent: Intent
    threads: int

    def __call__(self, target: Target) -> list[Result]:
        entry = target.entry
        if entry.role is Role.GONE and not (entry.named or self.intent.prune):
            return []  # `scrub` reports it.
        try:
            return [protect_file(entry.place, target.former, self.intent, self.threads)]
        except (FecError, OSError) as error:
            return [failure(target.name, error, "sidecar")]


@dataclass(frozen=True)
class Heal:
    intent: Intent
    copy: Place | None
    threads: int
    output_is_folder: bool = False
    server: "Client | None" = None

    def __call__(self, target: Target | SetTarget) -> list[Result]:
        if self.server and not _is_plain_container(target):
            problem = "a server repairs only containers; leave out --server for this"
            return [failure(target.name, FecError(problem))]
        if isinstance(target, Target):
            return self._under_all_names(target)
        intent = self.intent
        if intent.output:
            intent = replace(intent, output=intent.output.child(target.relative))
        try:
            with remarks() as told:
                return _with(told, heal_set(target, intent, self.threads))
        except (FecError, OSError) as error:
            return [verdict_on(target.name, error, "shards")]

    def _under_all_names(self, target: Target) -> list[Result]:
        """A repair makes a new file, so the hard links that we know of are moved over to it."""
        names, results = (target, *target.links), []
        for name in names:
            file = name.entry.place
            before = file.status()
            with remarks() as told:
                results += _with(told, [result := self._guarded(name)])
            if before and result.outcome == "repaired":
                try:
                    _relink(file, before, [other.entry.place for other in names], result)
                except OSError as error:
                    results.append(failure(name.name, error))
        return results

    def _guarded(self, target: Target) -> Result:
        kind: Kind = "sidecar" if target.sidecar else "container"
        try:
            return self._heal(target)
        except (FecError, OSError) as error:
            result = verdict_on(target.name, error, kind)
            if isinstance(error, FormatError) and kind == "container":
                result.notes.append(f"there is no {target.entry.place.basename}{SIDECAR}")
                result.notes.append("if a store protects it, give --store")
                if self.copy and type(error) is FormatError:
                    result.notes.append(WIPED_BESIDE_COPY)
            return result

    def _heal(self, target: Target) -> Result:
        file, sidecar, intent, copy = target.entry.place, target.sidecar, self.intent, self.copy
        if intent.output and self.output_is_folder:
            intent = replace(intent, output=intent.output.child(target.entry.relative))
        if copy and not (sidecar or file.name.endswith(CONTAINER)) and copy.plus(SIDECAR).is_file():
            sidecar = file.plus(SIDECAR)  # Ours is gone, and the copy's will do.
        if sidecar is None and is_par2(file):
            note = (
                "it is one of par2's files, which fecstream cannot use; `par2 verify` checks those"
            )
            if target.entry.named:
                return Result(file.name, "container", "error", notes=[note])
            return Result(file.name, "file", "unprotected", None, file.version().size, [note])
        if sidecar is None and target.is_container:
            settings = intent, copy, self.threads, target.entry.named
            return heal_container(file, *settings, chunk=target.chunk, server=self.server)
        if sidecar is None:
            return Result(file.name, "file", "unprotected", size=file.version().size)
        pair = Protected(file, sidecar, target.entry.named)
        if intent.revert:
            return revert_file(pair, intent, copy, self.threads)
        if target.is_container:
            result = Layered(pair, intent, copy, self.threads).heal()
        else:
            result = heal_file(pair, intent, copy, self.threads)
        return as_renamed(result, target.former.name) if target.former else result


def _is_plain_container(target: Target | SetTarget) -> bool:
    if isinstance(target, SetTarget) or target.sidecar or target.chunk is ChunkFile.SHARD:
        return False
    return bool(target.entry.named or target.chunk or target.name.endswith(CONTAINER))


def _with(told: list[str], results: list[Result]) -> list[Result]:
    """The remarks go with the result of what was written."""
    if told:
        max(results, key=lambda result: result.outcome == "repaired").notes += told
    return results


def _relink(file: Place, before: os.stat_result, names: list[Place], result: Result) -> None:
    def is_old(place: Place) -> bool:
        status = place.status()
        return status is not None and os.path.samestat(status, before)

    if is_old(file):  # Only its sidecar was written, or a copy.
        return
    left = before.st_nlink - 1
    for other in names:
        if isinstance(other, LocalPlace) and is_old(other):
            other.relink(file)
            left -= 1
    if left > 0:
        result.notes.append(f"{left:,} other hard links to it still hold the damaged content")
        result.notable = True

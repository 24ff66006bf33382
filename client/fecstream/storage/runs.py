"""One run of a storage command: its results, as they come."""

import contextlib
import datetime
import errno
import logging
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from fecstream.file_names import folded, with_slashes
from fecstream.storage import jobs
from fecstream.storage.excluding import relative_patterns
from fecstream.storage.kinds.replacing import shards_named, superseded
from fecstream.storage.kinds.set_target import SetTarget
from fecstream.storage.names import SHARD, set_name, stage_of
from fecstream.storage.places import Place
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.rules import Intent
from fecstream.storage.spreading import spread
from fecstream.storage.trees import walking
from fecstream.storage.trees.targets import Selection, Target
from fecstream.storage.verdicts.history import HistoryStep
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base import quantities
from fecstream_codecs.base.errors import FecError, printable
from fecstream_codecs.base.wording import some_of

if TYPE_CHECKING:
    from fecstream.remote.client import Client
    from fecstream.storage.store.api import Store

_LEAST_OVERHEAD, _MOST_OVERHEAD = 0.004, 4.0


@dataclass
class StorageRun:
    paths: Sequence[Place]
    store: Place | None = None
    exclude: Sequence[str] = ()
    threads: int = 0
    executor: Executor | None = None

    def __post_init__(self) -> None:
        if self.store is None:  # A store has spellings of its own.
            self.paths = [path.respelt() for path in self.paths]
        self.exclude = relative_patterns(self.exclude, self.paths)
        self._selection = Selection(self.paths, self.exclude, self.threads)
        self.concerns = self._selection.concerns
        """Known once the results have ended."""

    @property
    def name(self) -> str:
        return " ".join(path.name for path in self.paths)

    def labels(self, command: str) -> dict[str, str]:
        """For its metrics, since node_exporter drops series that another file has too."""
        location, store = " ".join(map(_in_full, self.paths)), self.store and _in_full(self.store)
        # These sort before `outcome` and `path`, with which scripts expect a series to end.
        return {"location": location, "location_of_store": store or "", "command": command}

    def _store(self) -> "Store":
        from fecstream.storage.store.api import Store

        assert self.store is not None
        return Store(self.store, self.threads, self.executor, self.concerns)

    def protect(self, intent: Intent) -> Iterator[Result]:
        intent = replace(intent, protects=True, write=True)
        if intent.prune and not intent.update:
            raise FecError("--prune is a part of --update; give both")
        if self.store is None:
            job = jobs.Protect(intent, self.threads)
            results = spread(job, self._selection.to_protect(), self.executor, self.threads)
        elif len(self.paths) != 1:
            raise FecError("a store protects one folder")
        else:
            results = self._store().protect(self.paths[0], self.exclude, intent)
        return self.concerns.gathered_from(results)

    def maintain(
        self, max_change: float | str, check: float | str, *, dry_run: bool
    ) -> Iterator[Result]:
        """Nothing happens, not even a refusal, until the results are asked for."""
        intent = Intent(protects=True, update=True, write=True, scrubbing=True, dry_run=dry_run)
        limit, share = _parse_share("--max-change", max_change), _parse_share("--check", check)
        intent = replace(intent, max_change=limit, check=share)
        yield from self.concerns.gathered_from(self._store().maintain(self.paths[0], intent))

    def history(self, paths: Sequence[Place]) -> list[HistoryStep]:
        return self._store().history(self.paths[0], paths)

    def heal(
        self, intent: Intent, copy: Place | None = None, server: "Client | None" = None
    ) -> Iterator[Result]:
        if intent.to_step is not None and not (intent.revert and self.store):
            raise FecError("--to names a step of a store's history; give --revert and --store too")
        if self.store is not None:
            return self._heal_with_store(intent, copy)
        found: Iterable[Target | SetTarget | Result] = self._selection.to_heal()
        if copy is not None:
            found = list(found)
            if len(found) != 1 or isinstance(found[0], SetTarget):
                raise FecError(
                    "a copy is for one container or file; name a shard's copy as a shard"
                )
        job = jobs.Heal(intent, copy, self.threads, server=server)
        if output := intent.output:
            is_for_many = len(self.paths) > 1 or self.paths[0].is_folder()
            is_folder = is_for_many or output.name.endswith("/") or output.is_folder()
            job = replace(job, output_is_folder=is_folder)
            found = list(found)  # The output may lie inside a folder that is being walked.
            _refuse_clashes(found)
        return self.concerns.gathered_from(spread(job, found, self.executor, self.threads))

    def _heal_with_store(self, intent: Intent, copy: Place | None) -> Iterator[Result]:
        if self.exclude:
            raise FecError("--exclude cannot be used when checking with --store")
        if copy and len(self.paths) > 1:
            raise FecError("a copy is for one file or folder")
        if copy and not copy.is_folder():
            copy.version()  # Raises if it is not there at all.
        return self._store().heal(self.paths, intent, copy)

    def scrub(self, intent: Intent) -> Iterator[Result]:
        """As for `maintain`, a refusal comes only when the results are asked for."""
        # Among several disks, one that is gone must not stop the others from being checked.
        if len(self.paths) == 1 and not (root := self.paths[0]).is_folder():
            root.version()  # Raises if it is not there at all.
            raise NotADirectoryError(errno.ENOTDIR, "not a folder; `verify` takes files", root.name)
        yield from self.heal(replace(intent, scrubbing=True))

    def inspect(self, intent: Intent) -> Result:
        """The verdict on one path. A shard is judged with those of its set that lie beside it."""
        (path,) = self.paths
        if self.store is not None:
            return self._store().inspect(path)
        if path.is_folder():
            raise IsADirectoryError(errno.EISDIR, "a folder; `scrub` takes those", path.name)
        first = next(self._selection.to_heal(), None)
        if first is None:
            raise FecError(f"{path.name} is a sidecar that an update has kept; name its file")
        if isinstance(first, SetTarget):
            siblings = shards_named(set_name(path.basename), [path.sibling("")])
            places = tuple(dict.fromkeys((path, *siblings)))
            first = SetTarget(places, named=False, most_together=len(places))
        if isinstance(first, Result):
            return first
        return jobs.Heal(intent, None, self.threads)(first)[0]


def _in_full(path: Place) -> str:
    """Links are not followed, so that it stays the same when a disk is gone."""
    name = os.path.abspath(path.address) if isinstance(path, LocalPlace) else path.name  # noqa: PTH100
    return with_slashes(name).rstrip("/") or "/"


def _refuse_clashes(targets: Iterable[Target | SetTarget | Result]) -> None:
    """Two files with one relative path would have one copy between them."""
    owners: dict[str, str] = {}
    for target in targets:
        files: dict[str, str] = {}
        if isinstance(target, SetTarget):
            files = {target.relative + place.basename: place.name for place in target.places}
        elif isinstance(target, Target):
            files = {name.entry.relative: name.name for name in (target, *target.links)}
        for relative, name in files.items():
            if (other := owners.setdefault(folded(relative), name)) != name:
                problem = f"{other} and {name} would have the same copy; repair them one at a time"
                raise FecError(printable(problem))


def shard_files(paths: Iterable[Place], name: str | None = None) -> list[Place]:
    """The files among these paths and below them that may be shards, or those of the set `name`."""
    places, others = list[Place](), list[Place]()
    for path in paths:
        is_folder = False
        with contextlib.suppress(OSError):  # Opening it will name the cause.
            is_folder = path.is_folder()
        if not is_folder:
            (places if path.name.endswith(SHARD) else others).append(path)
            continue
        for entry in walking.entries(path):
            if isinstance(entry, Result):
                others.append(path.child(entry.path.removeprefix(path.name).lstrip("/")))
            elif entry.role in (walking.Role.BARE, walking.Role.PROTECTED):
                places.append(entry.place)
    left = superseded(places)
    if any(stage_of(place.basename) for place in places):
        logging.getLogger("fecstream").warning(
            "warning: a `split -f` was cut short, so only one of its two sets is read"
        )
    places = [place for place in places if place not in left]
    if name is None:
        return places + others
    stems = {place: place.sibling(set_name(place.basename)) for place in places}
    if found := [p for p in places if f"/{stems[p].name}".endswith(f"/{with_slashes(name)}")]:
        return found + others
    known = some_of(sorted({stem.basename for stem in stems.values()} - {""}))
    raise FecError(
        printable(f"no shards are called {name}" + f"; these are: {known}" * bool(known))
    )


def parse_keep(keep: float | str | datetime.timedelta | None) -> float | None:
    """In seconds. In text it takes a unit, since a bare 30 is likelier meant as days."""
    if keep is None:
        return None
    with contextlib.suppress(ValueError):
        seconds = keep.total_seconds() if isinstance(keep, datetime.timedelta) else keep
        seconds = quantities.seconds(seconds) if isinstance(seconds, str) else seconds
        if 0 <= seconds < math.inf and not (
            seconds and isinstance(keep, str) and keep[-1].isdigit()
        ):
            return float(seconds)
    raise FecError(f"--keep takes a time with its unit, such as 12h, 7d or 4w, not {keep!r}")


def _parse_share(flag: str, share: float | str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= (value := quantities.share(str(share))) <= 1:
            return value
    raise FecError(f"{flag} must be from 0% to 100%, written like 10%, not {share!r}")


def parse_overhead(overhead: float | str | None) -> float | None:
    """From "14%" or 0.14."""
    if overhead is None:
        return None
    text = str(overhead).strip()
    with contextlib.suppress(ValueError):
        share = quantities.share(text)
        # A bare 2 could mean 2% or 200%.
        if _LEAST_OVERHEAD <= share <= (_MOST_OVERHEAD if text.endswith("%") else 1):
            return share
    raise FecError(f"the overhead must be from 0.4% to 400%, written like 14%, not {text!r}")

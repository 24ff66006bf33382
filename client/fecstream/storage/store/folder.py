"""The folder that holds a store: its lock, the copies of its manifest, its volumes and history."""

import contextlib
import errno
import itertools
import os
import re
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator
from io import FileIO
from pathlib import Path
from typing import Literal

from fecstream import files
from fecstream.storage.names import MANIFESTS, VOLUME_NAME
from fecstream.storage.places import Place
from fecstream.storage.places.base import LockedError
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.places.leases import CLAIM
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError, FormatError, printable
from fecstream_codecs.base.options import DEFAULT_OPTIONS
from fecstream_codecs.base.output import joined
from fecstream_codecs.base.wording import in_bytes
from fecstream_codecs.formats.container.api import Restorer
from fecstream_codecs.formats.store.api import Manifest, Unpacker, UnreadableError, in_container

_LOCK, _REVERTING = "lock", "reverting"
_STEP = re.compile(r"history-(\d{8,18})\.fec")
_CANNOT_WRITE = errno.EROFS, errno.ENOSPC, errno.EDQUOT
# A request to a server costs far more than its bytes do.
READ_SIZE = 8 * 1024 * 1024

CopyState = Literal["sound", "stale", "damaged"]


def room_to_store(size: int) -> int:
    """At most, for so much data. A short one has a larger share of parity and records."""
    return size * 118 // 100 + 8192


class StoreFolder:
    def __init__(self, place: Place, *, dry_run: bool = False) -> None:
        self.place, self._writes = place, not dry_run
        self.written: int | None = None
        """The time of the manifest's oldest copy."""
        self.manifest_size = 0
        self.read_only = False
        self._why_read_only: str | None = None
        self.copies: dict[str, CopyState] = {}
        """Of the manifest. One is stale if a run was killed while it wrote them in turn."""
        self._check_lock: Callable[[], None] | None = None
        self._may_yet_commit = False

    def names(self) -> list[str]:
        return self.place.listing().files if self.place.is_folder() else []

    def exists(self) -> bool:
        return any(name in MANIFESTS or VOLUME_NAME.fullmatch(name) for name in self.names())

    def make(self) -> None:
        """A new folder is its owner's alone, since parity and history give away files' content."""
        if self._writes and not self.place.is_folder():
            self.place.make_folder()
            if self.place.abilities.modes:
                with contextlib.suppress(OSError):
                    self.place.set_mode(0o700)

    def strangers(self) -> list[str]:
        """What is in the folder, though no store would have put it there."""
        listing = self.place.listing() if self.place.is_folder() else ()
        names = (name for kind in listing for name in kind if not CLAIM.fullmatch(name))
        return [name for name in names if name not in (_LOCK, "lost+found") and name[0] != "."]

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Readers take the lock too, or an update would remove volumes from under them."""
        with contextlib.ExitStack() as stack:
            try:
                if self._writes or self.exists():
                    self._check_lock = stack.enter_context(self.place.child(_LOCK).lock())
            except files.BusyError as error:
                holder = (
                    f": {error.holder}" if isinstance(error, LockedError) and error.holder else ""
                )
                raise FecError(printable(f"another run is using this store{holder}")) from None
            except OSError as error:
                if not isinstance(error, PermissionError) and error.errno not in _CANNOT_WRITE:
                    raise
                self.read_only, self._why_read_only = True, error.strerror
            yield

    def require_writable(self) -> None:
        if self.read_only and self._writes:
            raise FecError(f"the store cannot be written to: {self._why_read_only}")

    def lacks(self, needed: int) -> int:
        """How much of this its disk does not have free. Of a server, we cannot tell."""
        if not isinstance(self.place, LocalPlace):
            return 0
        path = Path(self.place.address)
        return needed - shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free

    def no_room(self, needed: int) -> OSError:
        needs, has = in_bytes(needed), in_bytes(needed - self.lacks(needed))
        problem = (
            f"No space: it needs up to {needs} free and has {has}, so nothing was written to it"
        )
        if self.steps():
            problem += "; make room, or let old history go with a shorter `protect --keep`"
        return OSError(errno.ENOSPC, problem, self.place.name)

    @contextlib.contextmanager
    def create(self, file: Place, *, mends: bool = False) -> Iterator[FileIO | None]:
        if not self._writes:
            yield None
            return
        with file.create(overwrite=True, succeeds=mends) as out:
            yield out
            self._require_lock()

    def remove(self, file: Place) -> None:
        if self._writes and not self._may_yet_commit:
            self._require_lock()
            file.remove()

    def _require_lock(self) -> None:
        """One on a server can be lost, and the store is then another run's to change."""
        try:
            if self._check_lock:
                self._check_lock()
        except files.BusyError:
            raise FecError("another run has taken over this store, so this one stopped") from None

    def volume(self, name: bytes) -> Place:
        return self.place.child(f"{name.hex()}.volume")

    def step(self, number: int) -> Place:
        return self.place.child(f"history-{number:08}.fec")

    def steps(self) -> list[int]:
        """Oldest first."""
        return sorted(int(found[1]) for name in self.names() if (found := _STEP.fullmatch(name)))

    def note_revert(self, steps: Collection[int]) -> None:
        """That these steps are being undone, or with none, that the revert has ended."""
        if not steps:
            self.remove(self.place.child(_REVERTING))
            return
        with self.create(self.place.child(_REVERTING)) as out:
            if out:
                files.write_all(out, " ".join(map(str, steps)).encode())

    def unfinished_revert(self) -> set[int]:
        with contextlib.suppress(FileNotFoundError), self.place.child(_REVERTING).open() as source:
            return set(map(int, re.findall(rb"\d{1,18}", source.read(0, READ_SIZE).tobytes())))
        return set()

    def read_manifest(self) -> Manifest:
        """From the newest copy. One that cannot be fetched is an error, as it may be that one."""
        self.copies = dict.fromkeys(MANIFESTS, "damaged")
        failing: list[str] = []
        found = [copy for name in MANIFESTS if (copy := self._read_copy(name, failing))]
        found = found or list(self._merge_copies())
        for newest, _, data, _ in sorted(found, key=lambda copy: -copy[0]):
            with contextlib.suppress(UnreadableError):
                manifest = Manifest.unpack(Unpacker([data]))
                for generation, name, other, pristine in found:
                    if pristine and (generation < newest or other == data):
                        self.copies[name] = "stale" if generation < newest else "sound"
                return manifest
        if failing:  # Its bytes may all be there, so this is no reason to start afresh.
            problem = (
                "so no copy of the manifest could be read; check the store's disk and its cable"
            )
            raise OSError(errno.EIO, f"{os.strerror(errno.EIO)}, {problem}", failing[0])
        raise UnreadableError(
            "no copy of the store's manifest can be read; put one back if you have a copy of the "
            "store, or else check the files against a backup, since a new store takes them as "
            "they are"
        )

    def _read_copy(self, name: str, failing: list[str]) -> tuple[int, str, bytes, bool] | None:
        """Its generation, its name, its data, and whether it is undamaged."""
        with (
            contextlib.suppress(FileNotFoundError, UnreadableError),
            self.place.child(name).open() as source,
        ):
            container = Unpacker.of_container(source.chunks(size=READ_SIZE))
            try:
                data = joined(container.rest())
            finally:
                failing += [source.name] if source.unreadable else []
            self.manifest_size = source.size
            self.written = min(filter(None, (self.written, source.modified)), default=None)
            pristine = container.report.status == "clean" and not source.unreadable
            return Manifest.generation_of(Unpacker([data])), name, data, pristine
        return None

    def _merge_copies(self) -> Iterator[tuple[int, str, bytes, bool]]:
        """What two copies give together, if neither can be read alone."""
        for name, other in itertools.permutations(MANIFESTS, 2):
            with (
                contextlib.suppress(FileNotFoundError, FormatError),
                self.place.child(name).open() as source,
                self.place.child(other).open() as copy,
            ):
                restored = Restorer(source, copy, DEFAULT_OPTIONS).portions()
                data = joined(Unpacker.of_container(part.data for part in restored).rest())
                self.manifest_size = max(source.size, copy.size)
                self.written = min(filter(None, (self.written, source.modified)), default=None)
                yield Manifest.generation_of(Unpacker([data])), name, data, False

    def commit(self, manifest: Manifest) -> None:
        """The new state counts from the moment that its first copy is in place."""
        self.copies = dict.fromkeys(MANIFESTS, "stale")
        self.renew_copies(manifest)

    def renew_copies(self, manifest: Manifest) -> None:
        if names := [name for name, state in self.copies.items() if state != "sound"]:
            container = joined(piece.data for piece in in_container(manifest.pack()))
            for name in names:
                # A request that failed may still reach a server, and it names the new volumes.
                self._may_yet_commit = self._check_lock is not None
                with self.create(
                    self.place.child(name), mends=self.copies[name] == "damaged"
                ) as out:
                    if out:
                        files.write_all(out, container)
                self.copies[name], self._may_yet_commit = "sound", False

    def write_container(self, place: Place, parts: Iterable[Buffer]) -> None:
        with self.create(place) as out:
            if out:
                files.write_portions(out, in_container(parts), sparse=False)

    def sweep(self, manifest: Manifest) -> None:
        """Remove the volumes that it does not name, unless some copy of it may name them."""
        if set(self.copies.values()) != {"sound"}:
            return
        used = {self.volume(name).basename for name in manifest.volumes["name"].tolist()}
        for name in self.names():
            if (VOLUME_NAME.fullmatch(name) and name not in used) or files.is_draft(name):
                self.remove(self.place.child(name))

"""The folder that holds a store: its lock, the copies of its manifest, its volumes and history."""

import contextlib
import errno
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

from fecstream import files
from fecstream.storage.places import Place
from fecstream.storage.places.disk import LocalPlace
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.output import joined
from fecstream_codecs.formats.store.api import Manifest, Unpacker, UnreadableError, in_container

_LOCK = "lock"
_MANIFESTS = tuple(f"manifest-{copy}.fec" for copy in range(3))
_VOLUME = re.compile(r"[0-9a-f]{32}\.volume")
_STEP = re.compile(r"history-(\d{8,18})\.fec")
_CANNOT_WRITE = errno.EROFS, errno.ENOSPC, errno.EDQUOT
# A request to a server costs far more than its bytes do.
READ_SIZE = 8 * 1024 * 1024

CopyState = Literal["sound", "stale", "damaged"]


class StoreFolder:
    def __init__(self, place: Place) -> None:
        self.place = place
        self.read_only = False
        self.copies: dict[str, CopyState] = {}
        """Of the manifest. One is stale if a run was killed while it wrote them in turn."""

    def names(self) -> list[str]:
        return self.place.listing().files if self.place.is_folder() else []

    def exists(self) -> bool:
        return any(name in _MANIFESTS or _VOLUME.fullmatch(name) for name in self.names())

    def make(self) -> None:
        """A new folder is its owner's alone, since parity and history give away files' content."""
        if not self.place.is_folder():
            self.place.make_folder()
            if isinstance(self.place, LocalPlace):
                with contextlib.suppress(OSError):
                    Path(self.place.address).chmod(0o700)

    def strangers(self) -> list[str]:
        """What is in the folder, though no store would have put it there."""
        listing = self.place.listing() if self.place.is_folder() else ()
        names = (name for kind in listing for name in kind)
        return [name for name in names if name not in (_LOCK, "lost+found") and name[0] != "."]

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Readers take the lock too, or an update would remove volumes from under them."""
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(self.place.child(_LOCK).lock())
            except files.BusyError:
                raise FecError("another run is using this store") from None
            except OSError as error:
                if not isinstance(error, PermissionError) and error.errno not in _CANNOT_WRITE:
                    raise
                self.read_only = True
            yield

    def require_writable(self) -> None:
        if self.read_only:
            raise FecError("the store cannot be written to")

    def volume(self, name: bytes) -> Place:
        return self.place.child(f"{name.hex()}.volume")

    def step(self, number: int) -> Place:
        return self.place.child(f"history-{number:08}.fec")

    def steps(self) -> list[int]:
        """Oldest first."""
        return sorted(int(found[1]) for name in self.names() if (found := _STEP.fullmatch(name)))

    def read_manifest(self) -> Manifest:
        """From the newest copy. One that cannot be fetched is an error, as it may be that one."""
        self.copies = dict.fromkeys(_MANIFESTS, "damaged")
        found = [copy for name in _MANIFESTS if (copy := self._read_copy(name))]
        for newest, _, data, _ in sorted(found, key=lambda copy: -copy[0]):
            with contextlib.suppress(UnreadableError):
                manifest = Manifest.unpack(Unpacker([data]))
                for generation, name, other, pristine in found:
                    if pristine and (generation < newest or other == data):
                        self.copies[name] = "stale" if generation < newest else "sound"
                return manifest
        raise UnreadableError(
            "no copy of the store's manifest can be read; it can only be made afresh"
        )

    def _read_copy(self, name: str) -> tuple[int, str, bytes, bool] | None:
        """Its generation, its name, its data, and whether it is undamaged."""
        with (
            contextlib.suppress(FileNotFoundError, UnreadableError),
            self.place.child(name).open() as source,
        ):
            container = Unpacker.of_container(source.chunks(size=READ_SIZE))
            data = joined(container.rest())
            pristine = container.report.status == "clean" and not source.unreadable
            return Manifest.generation_of(Unpacker([data])), name, data, pristine
        return None

    def commit(self, manifest: Manifest) -> None:
        """The new state counts from the moment that its first copy is in place."""
        self.copies = dict.fromkeys(_MANIFESTS, "stale")
        self.renew_copies(manifest)

    def renew_copies(self, manifest: Manifest) -> None:
        if names := [name for name, state in self.copies.items() if state != "sound"]:
            container = joined(piece.data for piece in in_container(manifest.pack()))
            for name in names:
                with self.place.child(name).create(overwrite=True) as out:
                    files.write_all(out, container)
                self.copies[name] = "sound"

    def write_container(self, place: Place, parts: Iterable[Buffer]) -> None:
        with place.create(overwrite=True) as out:
            files.write_portions(out, in_container(parts), sparse=False)

    def sweep(self, manifest: Manifest) -> None:
        """Remove the volumes that it does not name, unless some copy of it may name them."""
        if set(self.copies.values()) != {"sound"}:
            return
        used = {self.volume(name).basename for name in manifest.volumes["name"].tolist()}
        for name in self.names():
            if (_VOLUME.fullmatch(name) and name not in used) or files.is_draft(name):
                self.place.child(name).remove()

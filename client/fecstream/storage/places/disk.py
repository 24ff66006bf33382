"""Places on this machine."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator
from io import FileIO
from pathlib import Path
from typing import Self

from fecstream import file_calls, file_names, files
from fecstream.storage.places.base import FolderListing, Place, Version
from fecstream.storage.places.sources import FileSource, Source, recordable


class LocalPlace(Place):
    @classmethod
    def named(cls, name: str) -> Self:
        """Both its name and its address have slashes, and end in the same name."""
        address = file_names.absolute(name.removeprefix("file://"))
        named = cls(file_names.with_slashes(name), address)
        is_alike = named.basename in (".", "..", address.rpartition("/")[2])  # Not so in C:x
        return named if is_alike or not file_names.WINDOWS else cls(address, address)

    def respelt(self) -> Self:
        if not file_names.WINDOWS:
            return self
        real = file_names.with_slashes(os.path.realpath(self.address))
        name, address = (file_names.in_case_of(real, path) for path in (self.name, self.address))
        return type(self)(name, address)

    def is_special(self) -> bool:
        return os.path.exists(self.address) and not self.is_file()  # noqa: PTH110

    def is_outlet(self) -> bool:
        return files.is_outlet(Path(self.address))

    def is_link(self) -> bool:
        return os.path.islink(self.address)  # noqa: PTH114

    def is_in_use(self) -> bool:
        with self._naming():
            return self.is_file() and file_calls.is_open_for_writing(Path(self.address))

    def canonical(self) -> str:
        folder, name = os.path.split(self.address)
        if self.is_folder():
            return file_names.with_slashes(os.path.realpath(self.address))
        return file_names.with_slashes(os.path.join(os.path.realpath(folder), name))  # noqa: PTH118

    def status(self) -> os.stat_result | None:
        with contextlib.suppress(OSError):
            return Path(self.address).stat()
        return None

    def is_folder(self) -> bool:
        return os.path.isdir(self.address)  # noqa: PTH112 (pathlib's raises on some errors)

    def is_file(self) -> bool:
        return os.path.isfile(self.address)  # noqa: PTH113

    def make_folder(self) -> None:
        with self._naming():
            Path(self.address).mkdir(parents=True, exist_ok=True)

    def version(self) -> Version:
        with self._naming():
            status = Path(self.address).stat()
        return Version(status.st_size, recordable(status.st_mtime_ns))

    def listing(self) -> FolderListing:
        with self._naming(), os.scandir(self.address) as scan:
            entries = sorted(scan, key=lambda entry: entry.name)
        return FolderListing(
            [entry.name for entry in entries if entry.is_file(follow_symlinks=False)],
            [entry.name for entry in entries if entry.is_symlink()],
            [entry.name for entry in entries if entry.is_dir(follow_symlinks=False)],
        )

    def open(self, scattered: bool = False) -> Source:
        with self._naming():
            # To open a device or a pipe can disturb it, and a file may become one at any time.
            if not self.is_special() or self.is_folder():
                file = FileIO(self.address, opener=file_calls.open_without_waiting)
                if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                    return FileSource(self.name, file)
                file.close()
            raise OSError(errno.EINVAL, "not a regular file")

    @contextlib.contextmanager
    def create(
        self,
        overwrite: bool,
        like: os.stat_result | None = None,
        succeeds: bool = False,
        modified: int | None = None,
    ) -> Iterator[FileIO]:
        with (
            self._naming(),
            files.whole_file(Path(self.address), overwrite, like, succeeds, modified) as file,
        ):
            yield file

    def adopt(self, unnamed: FileIO, modified: int | None) -> None:
        """Give this name, which must be free, to a finished file on the same disk."""
        path = Path(self.address)
        with self._naming(), files.whole_file(path, False, modified=modified, unnamed=unnamed):
            pass

    @contextlib.contextmanager
    def deliver(
        self, overwrite: bool, like: os.stat_result | None = None, modified: int | None = None
    ) -> Iterator[FileIO]:
        with (
            self._naming(),
            files.whole_output(Path(self.address), overwrite, like, modified) as file,
        ):
            yield file

    def remove(self) -> None:
        with self._naming():
            file_calls.remove(Path(self.address))

    def rename(self, new: Place) -> None:
        with self._naming():
            file_calls.replace(Path(self.address), Path(new.address))
        file_calls.sync_folder(Path(new.address).parent)

    def relink(self, to: Place) -> None:
        """Make this name one more hard link to that file."""
        path = Path(os.path.realpath(self.address))
        draft = path.with_name(files.draft_name())
        try:
            with self._naming():
                draft.hardlink_to(os.path.realpath(to.address))
                file_calls.replace(draft, path)
        finally:
            file_calls.remove(draft, missing_ok=True)

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """The file stays, since removing it would let two others lock different files."""
        with self._naming():
            file = FileIO(self.address, "a")
        with file:
            if not file_calls.try_lock(file.fileno()):
                raise self._locked()
            yield

    @contextlib.contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            # A name from a store or a server, such as `..\x`, must not lead to another file.
            if not file_names.is_possible(os.path.splitdrive(self.address)[1]):
                raise file_names.impossible()
            yield
        except OSError as error:
            if file_names.with_slashes(str(error.filename or self.address)) == self.address:
                error.filename = self.name
            raise

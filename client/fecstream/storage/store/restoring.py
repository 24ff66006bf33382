"""Writing files back. What they replace goes into the history first."""

import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fecstream import file_calls, files
from fecstream.storage import rules
from fecstream.storage.places import Place
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.steps.acting import refuse_if_in_use
from fecstream.storage.store.history import History, Saved
from fecstream.storage.store.tree import Tree, version_of
from fecstream_codecs.base.buffers import EMPTY, Bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.store.api import NO_BASE, Entries, digest, make_patch


@dataclass(frozen=True)
class Restoration:
    entries: Entries
    entry: int
    path: bytes
    content: Callable[[], Iterator[Bytes]]
    """Its pieces, each checked against its digest."""
    occupant: int
    """The entry of the tree that has its path now, or -1."""


class CopyFolder:
    """Where `-o` puts things. `named` are the paths that the user gave, relative to the tree."""

    def __init__(self, place: Place, named: list[bytes], *, force: bool) -> None:
        self._place, self._named, self.force = place, named, force

    def locate(self, restoration: Restoration) -> tuple[Place, bytes]:
        """A folder, and a path in it."""
        path = restoration.path
        is_folder = restoration.entries.kinds[restoration.entry] == stat.S_IFDIR
        if len(self._named) > 1:
            return self._place, path
        if path != (named := self._named[0]):
            return self._place, path.removeprefix(named + b"/") if named else path
        if not is_folder and (self._place.is_folder() or self._place.name.endswith("/")):
            return self._place, path.rpartition(b"/")[2]
        return self._place, b""


def keep_occupants(
    history: History, tree: Tree, restorations: list[Restoration], undid: int = 0
) -> set[int]:
    """Add a step with what these will replace. Returns the tree's entries that it had room for."""
    versions = {}
    for restoration in restorations:
        if restoration.occupant >= 0:
            with contextlib.suppress(OSError, FecError):  # Replacing it will name the cause.
                versions[restoration.occupant] = _differences(history, tree, restoration)
    versions = history.fitting(versions)
    pieces = [saved for version in versions.values() for saved in version]
    history.add(tree.entries.select(np.array(sorted(versions), np.int64)), pieces, undid)
    return set(versions)


def _differences(history: History, tree: Tree, restoration: Restoration) -> list[Saved]:
    """The occupant's pieces, as patches to those that will replace them."""
    now, found, room = tree.entries, list[Saved](), history.room_in_step
    if not now.is_file[restoration.occupant]:
        return found
    bases = itertools.chain(restoration.content(), itertools.repeat(EMPTY))
    with tree.place(restoration.path).open() as source:
        parts = now.pieces(restoration.occupant), source.chunks(size=now.piece_size), bases
        for number, piece, base in zip(*parts, strict=False):
            now.digests[number] = name = digest(piece)
            if name != (base_name := digest(base) if len(base) else NO_BASE):
                patch = make_patch(piece, base)
                if (room := room - len(patch)) < 0:
                    raise FecError("the history has no room for it")
                found.append(Saved.of(name, len(piece), base_name, patch, history.spool))
    return found


class TreeRestorer:
    """Writes into the tree, or into `output`. Folders that it makes get their modes at the end."""

    def __init__(self, tree: Tree, folders: Entries, output: CopyFolder | None) -> None:
        self._tree, self._output, self._entries = tree, output, folders
        numbers = np.flatnonzero(folders.kinds == stat.S_IFDIR).tolist()
        self._folders = {folders.paths[number]: number for number in numbers}
        self._made: list[tuple[Path, os.stat_result]] = []
        self._mended: dict[Hashable, Place] = {}

    def restore(self, restoration: Restoration) -> Place:
        entries, entry, output = restoration.entries, restoration.entry, self._output
        base, path = output.locate(restoration) if output else (self._tree.root, restoration.path)
        occupant = -1 if output else restoration.occupant
        if occupant >= 0 and self._tree.entries.kinds[occupant] != entries.kinds[entry]:
            raise OSError(errno.EEXIST, "another kind of file has its name, and was left alone")
        if output and path:
            base.make_folder()
        place = self._make_parents(base, path, restoration.path)
        like, overwrite = _status(entries, entry), bool(output and output.force)
        if output and not path and place.is_outlet():
            if not stat.S_ISREG(like.st_mode):
                raise OSError(errno.EINVAL, "only a file's content can go to a pipe or a device")
            with place.deliver(overwrite) as out:
                files.write_portions(out, map(Portion, restoration.content()), sparse=True)
        elif stat.S_ISDIR(like.st_mode):
            self._make_folder(Path(place.address), like)
        elif stat.S_ISLNK(like.st_mode):
            _write_link(
                place, entries.targets[restoration.path], overwrite=overwrite or occupant >= 0
            )
        elif occupant >= 0:
            self._replace(place, restoration)
        else:
            _refuse_link(place)
            modified = version_of(entries, entry).modified
            with place.create(overwrite, modified=modified) as out:
                file_calls.set_mode(out.fileno(), 0o600)
                files.write_portions(out, map(Portion, restoration.content()), sparse=True)
                _give_rights(out.fileno(), like)
        return place

    def _replace(self, place: Place, restoration: Restoration) -> None:
        entries, entry = restoration.entries, restoration.entry
        wanted = version_of(entries, entry)
        listed = version_of(self._tree.entries, restoration.occupant)
        _refuse_link(place)
        refuse_if_in_use(place)
        with place.open() as old:
            if old.version != listed or not old.status:
                raise files.modified_meanwhile(place.name)
            inode = old.status.st_dev, old.status.st_ino, listed, entries.content(entry)
            if inode in self._mended and isinstance(place, LocalPlace):
                place.relink(self._mended[inode])
                return
            is_rot = rules.same_time(wanted.modified, listed.modified)
            with place.rewrite(old, None if is_rot else wanted.modified) as out:
                files.write_portions(out, map(Portion, restoration.content()), sparse=True)
            if old.status.st_nlink > 1:
                self._mended[inode] = place
        if not is_rot:
            _give_rights_at(Path(place.address), _status(entries, entry))

    def _make_parents(self, base: Place, path: bytes, original: bytes) -> Place:
        """Each is checked, so that no link can lead out of the tree."""
        if os.sep != "/" and (b"\\" in path or b":" in path):
            raise OSError(errno.EINVAL, "this system does not allow its name")
        names, originals = path.split(b"/"), original.split(b"/")
        for depth in range(1, len(names)):
            folder = base.child(os.fsdecode(b"/".join(names[:depth])))
            _refuse_link(folder)
            number = self._folders.get(b"/".join(originals[: depth - len(names)]))
            like = None if number is None else _status(self._entries, number)
            self._make_folder(Path(folder.address), like)
        return base.child(os.fsdecode(path)) if path else base

    def _make_folder(self, folder: Path, like: os.stat_result | None) -> None:
        if folder.is_symlink() or not folder.is_dir():
            folder.mkdir(0o700 | stat.S_IMODE(like.st_mode) if like else 0o777)
            if like:
                self._made.append((folder, like))

    def finish(self) -> None:
        for folder, like in reversed(self._made):
            _give_rights_at(folder, like)


def _refuse_link(place: Place) -> None:
    if place.is_link():
        raise OSError(errno.ELOOP, "it is a link, and nothing is written through links", place.name)


def _write_link(place: Place, target: bytes, *, overwrite: bool) -> None:
    path = Path(place.address)
    if not overwrite:
        path.symlink_to(os.fsdecode(target))
        return
    draft = path.with_name(files.draft_name())
    try:
        draft.symlink_to(os.fsdecode(target))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _status(entries: Entries, entry: int) -> os.stat_result:
    size, _, mode, owner, group = entries.facts[entry].item()
    return os.stat_result((mode, 0, 0, 1, owner, group, size, 0, 0, 0))


def _give_rights(file: int, like: os.stat_result) -> None:
    """Set-id bits are safe only with their owner."""
    file_calls.set_mode(
        file, like.st_mode & (0o7777 if file_calls.set_owner(file, like) else 0o1777)
    )


def _give_rights_at(path: Path, like: os.stat_result) -> None:
    with contextlib.suppress(OSError):
        file = os.open(path, os.O_RDONLY)
        try:
            _give_rights(file, like)
        finally:
            os.close(file)

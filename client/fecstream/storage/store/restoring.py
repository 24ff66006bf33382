"""Writing files back. What they replace goes into the history first."""

import contextlib
import errno
import itertools
import os
import stat
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Self

import numpy as np

from fecstream import file_calls, files
from fecstream.file_names import decoded
from fecstream.storage import rules
from fecstream.storage.places import Place
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.steps.acting import refuse_if_in_use
from fecstream.storage.store.foreign import Spellings
from fecstream.storage.store.history import History, Saved
from fecstream.storage.store.tree import version_of
from fecstream.storage.store.visit import Visit
from fecstream_codecs.base.buffers import EMPTY, Bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.store.api import NO_BASE, ROT, Entries, digest, make_patch, needs_base


@dataclass(frozen=True)
class Restoration:
    entries: Entries
    entry: int
    path: bytes
    content: Callable[[], Iterator[Bytes]]
    """Its pieces, each checked against its digest."""
    occupant: int
    """The entry of the tree that has its path now, or -1."""
    cause: int = ROT
    """What the history is to say of why that went."""
    in_the_way: tuple[int, ...] = ()
    """Entries of other kinds that must go first: in its place or its folder's, and all in them."""
    draft: Callable[[], FileIO | None] = lambda: None
    """A file without a name that has all its content, if there is one."""

    @property
    def replaced(self) -> tuple[int, ...]:
        return (self.occupant,) if self.occupant >= 0 else self.in_the_way


class _CopyFolder:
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


def _differences(
    visit: Visit, entry: int, bases: Iterator[Bytes], room: int
) -> tuple[list[Saved], int]:
    """A file's pieces as patches to those that will replace them, and the size of the patches."""
    now, found, cost = visit.tree.entries, list[Saved](), 0
    if not now.is_file[entry]:
        return found, cost
    with visit.tree.place(now.paths[entry]).open() as source:
        bases = itertools.chain(bases, itertools.repeat(EMPTY))
        parts = now.pieces(entry), source.chunks(size=now.piece_size), bases
        for number, piece, base in zip(*parts, strict=False):
            now.digests[number] = name = digest(piece)
            if cost <= room and name != (base_name := digest(base) if len(base) else NO_BASE):
                cost += len(patch := make_patch(piece, base))
                base_name = base_name if needs_base(patch) else NO_BASE
                found.append(Saved(name, len(piece), base_name, visit.spool.put(patch)))
    return found, cost


class TreeRestorer:
    """Writes into the tree, or to the intent's output. In a dry run it only makes the checks.

    The folders that it makes get their rights at once, from the manifest or from `earlier`, in case
    the run is killed. Only one that it could not then write in waits for the end.
    """

    def __init__(self, visit: Visit, named: list[bytes], earlier: Iterable[Entries] = ()) -> None:
        self._visit = visit
        self._tree, self._intent, output = visit.tree, visit.intent, visit.intent.output
        self._output = _CopyFolder(output, named, force=visit.intent.force) if output else None
        self._folders = {
            entries.paths[number]: (entries, number)
            for entries in (visit.manifest.entries, *earlier)
            for number in np.flatnonzero(entries.kinds == stat.S_IFDIR).tolist()
        }
        self.made: dict[Path, tuple[Entries, int]] = {}
        """The folders that it has made, and where each is listed."""
        self._spellings = Spellings(() if output else self._tree.entries.paths, self._folders)
        self._mended: dict[Hashable, Place] = {}
        self._cleared: set[int] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for folder, listed in reversed(self.made.items()):
            _give_rights_at(folder, _status(*listed))

    def keep_occupants(self, jobs: list[Restoration], *, regardless: bool) -> set[int]:
        """Add a step with what these will replace. Returns the tree's entries that it has room for.

        Edits that are to be replaced `regardless` are listed in it even if it has none.
        """
        visit, history = self._visit, History(self._visit, self._visit.manifest)
        versions, costs, causes = {}, {}, dict[int, int]()
        for job in (job for job in jobs if not causes.keys() >= set(job.replaced)):
            try:
                self.refuse_if_disturbed(job)
                for entry in set(job.replaced) - causes.keys():
                    bases = job.content() if entry == job.occupant else iter(())
                    found = _differences(visit, entry, bases, history.room_in_step)
                    (versions[entry], costs[entry]), causes[entry] = found, job.cause
            except files.NoTemporaryRoomError:
                raise
            except (OSError, FecError):
                continue  # Replacing it will name the cause.
        kept = history.fitting(costs)
        listed = sorted(e for e in causes if e in kept or (regardless and causes[e] != ROT))
        pieces = [saved for entry in sorted(kept) for saved in versions[entry]]
        entries = self._tree.entries.select(np.array(listed, np.int64))
        history.add(entries, [causes[entry] for entry in listed], pieces)
        return kept

    def refuse_if_disturbed(self, restoration: Restoration) -> None:
        """Unless all that it would replace is as it was listed, and at rest."""
        now, occupant = self._tree.entries, restoration.occupant
        if occupant >= 0 and now.kinds[occupant] != restoration.entries.kinds[restoration.entry]:
            raise OSError(errno.EEXIST, "another kind of file has its name; move that away first")
        replaced = [entry for entry in restoration.replaced if entry not in self._cleared]
        paths = {now.paths[entry] for entry in replaced}
        for entry in replaced:
            place, path = self._tree.place(now.paths[entry]), now.paths[entry]
            if now.is_file[entry]:
                _refuse_link(place)
                refuse_if_in_use(place)
                if place.version() != version_of(now, entry):
                    raise files.modified_meanwhile(place.name)
            elif now.kinds[entry] == stat.S_IFDIR and restoration.in_the_way:
                names = os.listdir(os.fsencode(place.address))
                if not paths.issuperset(path + b"/" + name for name in names):
                    problem = "it holds files that the store leaves out, so it was left alone"
                    raise OSError(errno.ENOTEMPTY, problem, place.name)

    def _clear_the_way(self, restoration: Restoration) -> None:
        deque(restoration.content(), maxlen=0)  # Nothing goes unless this can take its place.
        for entry in sorted(set(restoration.in_the_way) - self._cleared, reverse=True):
            path = Path(self._tree.place(self._tree.entries.paths[entry]).address)
            path.rmdir() if self._tree.entries.kinds[entry] == stat.S_IFDIR else file_calls.remove(
                path
            )
            self._cleared.add(entry)

    def restore(self, restoration: Restoration) -> Place:
        entries, entry, output = restoration.entries, restoration.entry, self._output
        base, path = output.locate(restoration) if output else (self._tree.root, restoration.path)
        occupant = -1 if output else restoration.occupant
        if occupant < 0:
            self._spellings.claim(path, restoration.path, int(entries.kinds[entry]))
        if not output:
            self.refuse_if_disturbed(restoration)
        if not self._intent.writes:
            return base.child(decoded(path)) if path else base
        if restoration.in_the_way and not output:
            self._clear_the_way(restoration)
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
            self._make_folder(Path(place.address), (entries, entry))
        elif stat.S_ISLNK(like.st_mode):
            _write_link(
                place, entries.targets[restoration.path], overwrite=overwrite or occupant >= 0
            )
        elif occupant >= 0:
            self._replace(place, restoration)
        elif isinstance(place, LocalPlace) and (draft := restoration.draft()):
            _refuse_link(place)
            _give_rights(draft.fileno(), like)
            place.adopt(draft, version_of(entries, entry).modified)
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
        with place.open() as old:
            if old.version != listed or not old.status:
                raise files.modified_meanwhile(place.name)
            inode = old.status.st_dev, old.status.st_ino, listed, entries.content(entry)
            if inode in self._mended and isinstance(place, LocalPlace):
                old.close()  # Windows cannot replace a file that is open.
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
        names, originals = path.split(b"/"), original.split(b"/")
        for depth in range(1, len(names)):
            folder = base.child(decoded(b"/".join(names[:depth])))
            _refuse_link(folder)
            if folder.is_file():
                problem = "a file has taken this folder's name; move that away first"
                raise OSError(errno.ENOTDIR, problem, folder.name)
            known = self._folders.get(b"/".join(originals[: depth - len(names)]))
            self._make_folder(Path(folder.address), known)
        return base.child(decoded(path)) if path else base

    def _make_folder(self, folder: Path, listed: tuple[Entries, int] | None) -> None:
        if folder.is_symlink() or not folder.is_dir():
            like = _status(*listed) if listed else None
            folder.mkdir(0o700 | stat.S_IMODE(like.st_mode) if like else 0o777)
            if listed:
                self.made[folder] = listed
                _give_rights_at(folder, like := _status(*listed))
                if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
                    folder.chmod(0o700 | stat.S_IMODE(like.st_mode))


def _refuse_link(place: Place) -> None:
    if place.is_link():
        raise OSError(errno.ELOOP, "it is a link, and nothing is written through links", place.name)


def _write_link(place: Place, target: bytes, *, overwrite: bool) -> None:
    path = Path(place.address)
    if not overwrite:
        _make_link(path, target)
        return
    draft = path.with_name(files.draft_name())
    try:
        _make_link(draft, target)
        file_calls.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _make_link(path: Path, target: bytes) -> None:
    path.symlink_to(decoded(target))
    if not path.is_symlink():  # Wine reports success.
        raise OSError(errno.ENOTSUP, "it is a symbolic link, and this system makes none")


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

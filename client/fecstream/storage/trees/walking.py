"""Walking a tree, and pairing its files with their sidecars. No symbolic link is followed."""

import enum
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fecstream import files
from fecstream.file_names import folded
from fecstream.storage.excluding import excluder
from fecstream.storage.kinds.recognition import index_of, may_be_sidecar
from fecstream.storage.names import MARK, SIDECAR, sidecar_owner
from fecstream.storage.places import Place
from fecstream.storage.places.base import FolderListing
from fecstream.storage.places.disk import LocalPlace
from fecstream.storage.verdicts.result import Result, failure
from fecstream_codecs.base.errors import FecError

REPOSITORIES = frozenset((".git", ".hg", ".svn"))
_SKIPPED = "skipped, since its key can be no file's path; copy it to another key to check it"


class Role(enum.Enum):
    PROTECTED = enum.auto()  # A file with something under its sidecar's name.
    BARE = enum.auto()  # A file with no sidecar.
    GONE = enum.auto()  # A sidecar is there, but not its file.
    NAMESAKE = enum.auto()  # Has the name of another file's sidecar: a ruined one, or the user's.
    LINK = enum.auto()  # A symbolic link with a sidecar.
    REPOSITORY = enum.auto()  # A folder of a version control system, which was not entered.


@dataclass(frozen=True)
class Entry:
    place: Place
    role: Role
    relative: str
    """Its path below the folder that was named, or its last name if it was named itself."""
    root: Place | None = None
    """That folder."""

    @property
    def named(self) -> bool:
        return self.root is None


def folders(
    root: Place, exclude: Sequence[str] = (), enter_repositories: bool = True
) -> Iterator[tuple[str, FolderListing] | Entry | Result]:
    """Each folder's path, with a final slash, and its names; or why it was not entered."""
    prefixes, is_excluded = [""], excluder(exclude)
    while prefixes:
        prefix = prefixes.pop()
        folder = root.child(prefix.rstrip("/")) if prefix else root
        try:
            listing = folder.listing()
        except OSError as error:
            yield failure(folder.name, error)
            continue
        if not enter_repositories and _is_repository(folder, listing):
            yield Entry(folder, Role.REPOSITORY, prefix, root)
            continue
        for name in listing.skipped:
            if not is_excluded(prefix + name):
                path = root.child(prefix + name).name
                yield Result(path, "file", "unprotected", notes=[_SKIPPED], notable=True)
        inner = (prefix + name for name in reversed(listing.folders))
        prefixes += [f"{path}/" for path in inner if not is_excluded(path)]
        names = [name for name in listing.files if not files.is_draft(name) and name != MARK]
        yield prefix, listing._replace(files=names)


def _is_repository(folder: Place, listing: FolderListing) -> bool:
    """A bare git repository may have any name."""
    is_bare = "HEAD" in listing.files and {"objects", "refs"} <= set(listing.folders)
    return is_bare or folder.basename in REPOSITORIES


def is_in_repository(place: Place) -> bool:
    *above, name = place.canonical().split("/")
    return not REPOSITORIES.isdisjoint(above) or (name in REPOSITORIES and place.is_folder())


def entries(
    root: Place, exclude: Sequence[str] = (), enter_repositories: bool = True
) -> Iterator[Entry | Result]:
    """Every file of a tree but its sidecars."""
    is_excluded = excluder(exclude)
    for found in folders(root, exclude, enter_repositories):
        if not isinstance(found, tuple):
            yield found
            continue
        prefix, listing = found
        folder = _Folder(root.child(prefix), listing)
        for name in listing.files:
            try:
                about, role = folder.role_of(name)
            except (OSError, FecError) as error:
                yield failure(root.child(prefix + name).name, error)
                continue
            if role and not is_excluded(prefix + about):
                yield Entry(root.child(prefix + about), role, prefix + about, root)


class _Folder:
    def __init__(self, place: Place, listing: FolderListing) -> None:
        # On Windows, a.parity is also the sidecar of a file that has been renamed to A.
        self._place, self._key = place, folded if isinstance(place, LocalPlace) else str
        self._files, self._links = (set(map(self._key, n)) for n in (listing.files, listing.links))

    def role_of(self, name: str) -> tuple[str, Role | None]:
        """The name that this file says something about, and that name's role."""
        if (owner := sidecar_owner(name)) is None or self._has_sidecar(name):
            return name, Role.PROTECTED if self._has_sidecar(name) else Role.BARE
        place, is_present = self._place.child(name), name == owner + SIDECAR
        if is_present and self._key(owner) in self._files:
            return name, None if may_be_sidecar(place) else Role.NAMESAKE
        if index_of(place) is None:
            return name, Role.BARE
        if not is_present:
            return name, None  # One that an update has kept.
        return owner, Role.LINK if self._key(owner) in self._links else Role.GONE

    def _has_sidecar(self, name: str) -> bool:
        sidecar = self._key(name + SIDECAR)
        if sidecar not in self._files:
            return sidecar in self._links
        # One that is protected itself is most likely a file of the user's.
        return sidecar + SIDECAR not in self._files or may_be_sidecar(self._place.child(sidecar))


def named_entry(path: Place) -> Entry:
    """Naming a sidecar is naming its file."""
    owner = path.minus(SIDECAR)
    if owner != path and path.is_file() and not path.plus(SIDECAR).is_file():
        if index_of(path):
            role = Role.PROTECTED if owner.is_file() else Role.GONE
            return Entry(owner, role, owner.basename)
        return Entry(path, Role.NAMESAKE if owner.is_file() else Role.BARE, path.basename)
    sidecar = path.plus(SIDECAR)
    if not sidecar.is_file() or (sidecar.plus(SIDECAR).is_file() and not may_be_sidecar(sidecar)):
        return Entry(path, Role.BARE, path.basename)
    return Entry(path, Role.PROTECTED if path.is_file() else Role.GONE, path.basename)

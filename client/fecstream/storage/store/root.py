"""Finding the root of a store's tree from a path that lies in it."""

import errno
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from fecstream.file_names import decoded, folded, in_case_of, with_slashes
from fecstream.storage.places import Place
from fecstream.storage.places.disk import LocalPlace
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.store.api import Manifest

_SAMPLES = 200
_Item = TypeVar("_Item")


def require_local(place: Place) -> None:
    if not isinstance(place, LocalPlace):
        raise FecError("a store's tree must be on this machine; only the store may be at a URL")


def require_folder(place: Place) -> None:
    if not place.is_folder():
        place.version()  # Raises if it is not there at all.
        raise NotADirectoryError(
            errno.ENOTDIR, "not a folder; a store protects a folder", place.name
        )


def path_of_store(tree: Place, store: Place) -> bytes | None:
    """None unless it lies in the tree."""
    if (path := relative(store, tree) if isinstance(store, LocalPlace) else None) == b"":
        raise FecError("a store needs a folder of its own, and this is its tree")
    return path


def sample(items: list[_Item]) -> list[_Item]:
    return items[:: len(items) // _SAMPLES + 1]


def _likeness(folder: bytes, manifest: Manifest) -> float:
    samples = sample(manifest.entries.paths)
    return sum(os.path.lexists(folder + b"/" + name) for name in samples) / max(1, len(samples))


def holds_tree(folder: bytes, manifest: Manifest) -> bool:
    return _likeness(folder, manifest) > 1 / 2


def own_tree(tree: Place, manifest: Manifest) -> str | None:
    """The folder that the store was made for, if that is another and is still there."""
    if not Path(name := decoded(manifest.root)).is_absolute():  # It has none, or another system's.
        return None
    is_other = not LocalPlace(name, name).is_same_file(tree)
    return name if is_other and holds_tree(manifest.root, manifest) else None


def locate(
    path: Place, manifest: Manifest, known: Iterable[Place], *, in_past: bool
) -> tuple[Place, bytes]:
    """The root of its tree, which may be a `known` one, and its path there.

    A path `in_past` is not followed through the tree's links, which may have been folders then.
    """
    spelt = Path(os.path.normpath(path.address))
    for link in filter(Path.is_symlink, (*reversed(spelt.parents), spelt) if in_past else ()):
        rest = spelt.relative_to(link.parent)
        name = with_slashes(os.path.normpath(path.name + "/.." * len(rest.parts)))
        root, above = locate(
            LocalPlace(name, link.parent.as_posix()), manifest, known, in_past=False
        )
        if holds_tree(os.fsencode(root.address), manifest):
            return root, (above + b"/" + os.fsencode(rest.as_posix())).lstrip(b"/")
    inside = (root for root in known if relative(path, root) is not None)
    root = next(inside, None) or find_root(path, manifest)
    # The store may have two paths that differ only in case, of which the disk has one.
    return root, os.fsencode(in_case_of(path.address, decoded(relative(path, root) or b"")))


def relative(path: Place, root: Place) -> bytes | None:
    """None if it lies outside."""
    inner, outer = Path(path.canonical()), Path(root.canonical())
    if not inner.is_relative_to(outer):
        return None
    return b"/".join(map(os.fsencode, inner.relative_to(outer).parts))


def find_root(path: Place, manifest: Manifest) -> Place:
    """Of the path and the folders above it, the one that holds most of what the manifest lists."""
    start = Path(path.canonical())

    def likeness(folder: Path) -> tuple[float, bool]:
        share = _likeness(base := os.fsencode(folder.as_posix()), manifest)
        # Above an emptied tree, a folder may have a few of its names by chance.
        if 0 < share <= 1 / 2 and folder != start and base != manifest.root and path.is_folder():
            share *= os.fsencode(start.relative_to(folder).as_posix()) in manifest.entries.paths
        return share, base == manifest.root

    root = max((start, *start.parents), key=likeness)
    if root == start and not path.is_folder() and Path(path.address).parent.is_symlink():
        raise FecError("it lies behind a link, and a store follows none")
    if root == start:
        require_folder(path)
        return path
    given, rest = path.name.rstrip("/"), start.relative_to(root).as_posix()
    name = given[: -len(rest)] if folded(f"/{given}").endswith(folded(f"/{rest}")) else _near(root)
    require_folder(found := LocalPlace(name, root.as_posix()))
    return found


def _near(folder: Path) -> str:
    """No relative path leads to another drive."""
    return with_slashes(os.path.relpath(folder) if folder.drive == Path.cwd().drive else folder)

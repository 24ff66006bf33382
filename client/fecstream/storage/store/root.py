"""Finding the root of a store's tree from a path that lies in it."""

import errno
import os
from pathlib import Path

from fecstream.storage.places import Place
from fecstream.storage.places.disk import LocalPlace
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.store.api import Manifest

_SAMPLES = 200


def require_local(place: Place) -> None:
    if not isinstance(place, LocalPlace):
        raise FecError("a store's tree must be on this machine; only the store may be at a URL")


def require_folder(place: Place) -> None:
    if not place.is_folder():
        place.version()  # Raises if it is not there at all.
        raise NotADirectoryError(
            errno.ENOTDIR, "not a folder; a store protects a folder", place.name
        )


def require_apart(tree: Place, store: Place) -> None:
    if isinstance(store, LocalPlace) and relative(store, tree) is not None:
        raise FecError(f"the store must be kept outside {tree.name}")


def relative(path: Place, root: Place) -> bytes | None:
    """None if it lies outside."""
    inner, outer = Path(path.canonical()), Path(root.canonical())
    if not inner.is_relative_to(outer):
        return None
    return b"/".join(map(os.fsencode, inner.relative_to(outer).parts))


def find_root(path: Place, manifest: Manifest) -> Place:
    """Of the path and the folders above it, the one that holds most of what the manifest lists."""
    start, paths = Path(path.canonical()), manifest.entries.paths
    samples = paths[:: len(paths) // _SAMPLES + 1]

    def likeness(folder: Path) -> tuple[int, bool]:
        base = os.fsencode(folder)
        return sum(os.path.lexists(base + b"/" + name) for name in samples), base == manifest.root

    root = max((start, *start.parents), key=likeness)
    if root == start and not path.is_folder() and Path(path.address).parent.is_symlink():
        raise FecError("it lies behind a link, and a store follows none")
    if root == start:
        require_folder(path)
        return path
    given, rest = path.name.rstrip("/"), start.relative_to(root).as_posix()
    name = given.removesuffix(rest) if f"/{given}".endswith(f"/{rest}") else os.path.relpath(root)
    require_folder(found := LocalPlace(name, str(root)))
    return found

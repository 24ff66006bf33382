"""The mark on each place of a set of shards, which tells an emptied disk from one not mounted."""

import contextlib

from fecstream import files
from fecstream.storage.names import MARK
from fecstream.storage.places import Place


def has_mark(folder: Place) -> bool:
    return folder.child(MARK).is_file()


def put_mark(folder: Place) -> None:
    with contextlib.suppress(FileExistsError), folder.child(MARK).create(overwrite=False) as out:
        files.write_all(out, b"This is a place for shards. Without this file it counts as down.\n")

"""Writing a set of shards, and dealing them over their places."""

import contextlib
import errno
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fecstream import file_calls, files
from fecstream.file_names import with_slashes
from fecstream.storage.kinds import marks, replacing
from fecstream.storage.names import MARK, NEW, at_stage, shard_name, stage_of
from fecstream.storage.places import Place, waiting
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError, printable
from fecstream_codecs.base.wording import some_of
from fecstream_codecs.formats.shards.api import ShardSet, check_places, split_stream

if TYPE_CHECKING:
    from fecstream.remote.client import Client


@dataclass(frozen=True)
class Splitting:
    """Shard i goes to folder i mod their number. It refuses the impossible when it is made."""

    k: int
    m: int
    folders: Sequence[Place]
    stem: str
    pipeline: str | None
    """None or `none` writes format 1."""
    force: bool
    threads: int
    server: "Client | None" = None

    def __post_init__(self) -> None:
        if self.server:  # The pipeline may be one that only it knows.
            self.server.split_stream(b"", self.k, self.m, self._inner_code).read()
        else:
            ShardSet.plan(self.k, self.m, self._inner_code)
        if "/" in with_slashes(self.stem):
            raise FecError("the shards' name cannot hold a /; the folder is given apart")
        if len({folder.canonical() for folder in self.folders}) < len(self.folders):
            raise FecError("one of the places is given twice, so it would get too many shards")
        check_places(self.k, self.m, len(self.folders))

    @property
    def _inner_code(self) -> str | None:
        return None if self.pipeline == "none" else self.pipeline

    def write(self, chunks: Iterable[Buffer], like: os.stat_result | None) -> list[str]:
        total, folders = self.k + self.m, self.folders
        places = [
            folders[number % len(folders)].child(shard_name(self.stem, number, total))
            for number in range(total)
        ]
        self._make_way(places)
        # A link is written through, as it may lead to the disk that its shard is meant for.
        if any(place.is_link() for place in places) or not self._present():
            self._write_all(chunks, places, like)
            return [place.name for place in places]
        drafts = [place.sibling(at_stage(place.basename, NEW)) for place in places]
        with contextlib.ExitStack() as undo:

            def clear() -> None:
                """An earlier try's shards stay until now, since they may be all that is left."""
                for shard in self._present():
                    if stage_of(shard.basename) == NEW:
                        shard.remove()
                undo.callback(self._withdraw, drafts)

            self._write_all(chunks, drafts, like, clear)
            undo.pop_all()
        replacing.finish(self._present(), is_written=True)
        return [place.name for place in places]

    def _withdraw(self, drafts: list[Place]) -> None:
        with waiting.tidying():  # A full disk gets its room back.
            for draft in filter(self._present().__contains__, drafts):
                draft.remove()

    def _present(self) -> list[Place]:
        return replacing.shards_named(self.stem, self.folders)

    def _make_way(self, places: list[Place]) -> None:
        if self.force:
            replacing.finish(self._present(), is_written=False)
        present = sorted(shard.name for shard in self._present())
        spare = sorted({n for n in present if not stage_of(n)} - {place.name for place in places})
        if spare and len(self.folders) == 1 and self.force:
            problem = f"is from a set of another size; remove that set's {len(spare)} spare shards"
            raise FileExistsError(errno.EEXIST, f"{problem} first", spare[0])
        if present and not self.force:
            raise files.already_exists(present[0])
        unmarked = [f for f in self.folders if len(self.folders) > 1 and not marks.has_mark(f)]
        if 0 < len(unmarked) < len(self.folders):  # A mark would hide a bare mount point for good.
            names, unmarked = some_of([folder.name for folder in unmarked]), []
            logging.getLogger("fecstream").warning(
                "warning: unlike the other places, these have no mark, and may not be mounted; "
                f"if they are new disks, put an empty file called {MARK} in each: %s",
                printable(names),
            )
        for folder in self.folders:
            folder.make_folder()
        for folder in unmarked:
            marks.put_mark(folder)

    def _parts(self, chunks: Iterable[Buffer]) -> Iterator[tuple[int, Buffer]]:
        code, places = self._inner_code, len(self.folders)
        if self.server:
            shape = self.k, self.m, code
            return self.server.split_stream(chunks, *shape, places=places, request_id=self.stem)
        stripes = split_stream(chunks, self.k, self.m, self.threads, code, places)
        return (numbered for parts in stripes for numbered in enumerate(parts))

    def _write_all(
        self,
        chunks: Iterable[Buffer],
        places: list[Place],
        like: os.stat_result | None,
        before_naming: Callable[[], None] = lambda: None,
    ) -> None:
        with contextlib.ExitStack() as stack:
            outs = [stack.enter_context(place.create(self.force, like)) for place in places]
            for number, part in self._parts(chunks):
                with _blaming(places[number]):
                    files.write_all(outs[number], part)
                files.start_writeback(outs[number])
            for place, out in zip(places, outs, strict=True):
                with _blaming(place):  # A full disk must show before any shard takes its name.
                    file_calls.sync(out.fileno())
            before_naming()


@contextlib.contextmanager
def _blaming(place: Place) -> Iterator[None]:
    """Otherwise the last of the open shards would be named."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or place.name
        raise

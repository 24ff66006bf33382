"""Examining a stored container, and restoring it to what its encoder wrote."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fecstream import files
from fecstream.storage import progress
from fecstream.storage.kinds import zarr
from fecstream.storage.kinds.served import ServedRestorer, inspect_served
from fecstream.storage.names import CONTAINER
from fecstream.storage.places import Place
from fecstream.storage.places.sources import FileWriter, Source
from fecstream.storage.rules import Intent
from fecstream.storage.steps.acting import Abandoned, Pen, refuse_if_in_use, settle
from fecstream.storage.steps.deciding import decide
from fecstream.storage.steps.facts import Action, ContainerFacts, Deed, Judgement, Stray
from fecstream.storage.steps.telling import tell
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import FecError, FormatError, NewerFormatError
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.formats.container.api import (
    VERSION,
    Inspection,
    Restorer,
    begins_with_record,
    closing_descriptor,
    inspect_stored,
    inspect_stream,
)
from fecstream_codecs.formats.stored import Readable

if TYPE_CHECKING:
    from fecstream.remote.client import Client


def examine(name: str, chunks: Iterable[Buffer], options: DecodeOptions) -> Result:
    facts = _with(ContainerFacts(name=name, kind="container"), inspect_stream(chunks, options))
    return tell(facts, Judgement(Action.LEAVE), Intent())


def heal_container(
    file: Place,
    intent: Intent,
    copy: Place | None,
    threads: int,
    named: bool = True,
    is_vouched_for: bool = False,
    chunk: zarr.ChunkFile | None = None,
    server: "Client | None" = None,
) -> Result:
    """`is_vouched_for` means that a sidecar says that any bytes outside the containers belong."""
    with file.open() as source, copy.open() if copy else contextlib.nullcontext() as other:
        # Under another name it may be an archive that holds containers, and no container itself.
        is_claimed = file.name.endswith(CONTAINER) or (named and intent.force)
        is_claimed = chunk is zarr.ChunkFile.CONTAINER if chunk else is_claimed
        options = DecodeOptions(padded=intent.padded or not is_claimed, threads=threads)
        try:
            container = _StoredContainer(
                file, source, other, options, named, is_vouched_for, server
            )
        except FormatError as error:
            if not chunk or isinstance(error, NewerFormatError):
                raise
            refuse_if_in_use(file)
            facts = ContainerFacts(name=file.name, kind="container", is_no_container=True)
            return tell(facts, decide(facts, intent), intent)
        if chunk is zarr.ChunkFile.SHARD or not (is_claimed or intent.padded):
            container.examine_as_archive(is_shard=chunk is not None)
        return settle(container, intent)


def _with(facts: ContainerFacts, found: Inspection) -> ContainerFacts:
    report, size, encoded = found.report, found.data_size, found.encoded_size
    layout: dict[str, Any] = {}
    if descriptor := found.descriptor:
        layout = {
            "format_version": VERSION,
            "pipeline": descriptor.pipeline.replace("|", " | "),
            "stream_id": descriptor.stream_id.hex(),
            "group_bytes": descriptor.group_size,
            "frame_bytes": descriptor.frame_size,
        }
    overhead = encoded / size - 1 if size and not report.truncated else None
    layout |= {"encoded_bytes": encoded, "overhead": overhead}
    facts = replace(facts, size=size, file_size=encoded, differs=report.status != "clean")
    return replace(facts, report=report, damage={facts.name: found.damage}, layout=layout)


class _StoredContainer:
    def __init__(
        self,
        file: Place,
        source: Source,
        other: Source | None,
        options: DecodeOptions,
        named: bool,
        is_vouched_for: bool,
        server: "Client | None",
    ) -> None:
        self._inspect: Callable[[Readable, DecodeOptions], Inspection] = inspect_stored
        self._restorer: Callable[..., Restorer | ServedRestorer] = Restorer
        if server:
            self._inspect = functools.partial(inspect_served, server, file.name)
            self._restorer = functools.partial(ServedRestorer, server, file.name)
        self._file, self._source, self._other, self._options = file, source, other, options
        self.sources, self._is_served = {file: source}, server is not None
        with progress.following(source):
            found = self._inspect(source, options)
        self._padding, is_lost = found.padding, found.report.lost
        self._chunks = zarr.chunks(source, found.padding)
        outside = [] if options.padded or is_lost else found.padding
        self.facts = ContainerFacts(
            name=file.name,
            kind="container",
            named=named,
            bad_sectors=len(source.unreadable),
            borrowed=other.bytes_read if other else None,
            strays=tuple(Stray(file.name, end - at, end == source.size) for at, end in outside),
            surplus=sum(end - start for start, end in outside),
        )
        self.facts = _with(self.facts, found)
        belongs = self._chunks is not None or (is_vouched_for and not is_lost)
        if found.padding and not options.padded and belongs:
            self.facts = replace(self.facts, strays=())
            self.look_closer()

    def examine_as_archive(self, is_shard: bool) -> None:
        source, chunks, report = self._source, self._chunks, self.facts.report
        assert report is not None
        if self._is_served and (
            report.joins or not (begins_with_record(source) and closing_descriptor(source))
        ):  # There may be padding, of which a server does not tell.
            self._padding = inspect_stored(source, self._options).padding
        is_anchored = self.facts.named or begins_with_record(source) or closing_descriptor(source)
        self.facts = replace(
            self.facts,
            may_be_scraps=not (is_anchored or is_shard),
            lacks_index=is_shard and chunks is None,
            wiped_chunks=zarr.wiped(chunks or [], self._padding),
            outside=sum(end - start for start, end in self._padding) if chunks is None else 0,
        )

    def look_closer(self) -> None:
        """Take what lies around the containers for padding."""
        self._options = self._options._replace(padded=True)
        found = self._inspect(self._source, self._options)
        self.facts = replace(_with(self.facts, found), keeps_strays=True, surplus=0)

    def carry_out(self, decision: Judgement, pen: Pen) -> Deed:
        facts, source = self.facts, self._source
        restorer, before = self._restorer(source, self._other, self._options), facts.report
        assert before is not None
        with contextlib.suppress(Abandoned), pen.successor(self._file, source) as out:
            if out:
                size = files.write_portions(out, restorer.portions(), sparse=True)
            else:
                size = sum(len(portion.data) for portion in restorer.portions())
            if restorer.report.lost:
                raise Abandoned
            options = self._options._replace(padded=True)
            if out and self._inspect(FileWriter(out).read_back(), options).report.status != "clean":
                raise FecError("its replacement did not read back as written; nothing was changed")
        if restorer.borrowed or restorer.report.lost:
            facts = replace(facts, report=restorer.report, size=restorer.size)
        self.facts = replace(
            facts,
            surplus=max(source.size - size, before.skipped_bytes),
            borrowed=self._other.bytes_read if self._other else None,
            borrowed_groups=restorer.borrowed,
            end_is_borrowed=restorer.end_is_borrowed,
            copy_disagrees=restorer.copy_disagrees,
        )
        return Deed(is_written=not restorer.report.lost)

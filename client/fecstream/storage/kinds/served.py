"""Containers and shards whose decoding a server does. The files are still read and written here."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from fecstream.storage.kinds.gathering import check_zeros, newer_namesakes
from fecstream.storage.names import set_name
from fecstream.storage.places import Place
from fecstream.storage.places.sources import Source
from fecstream.storage.steps.facts import SetFacts
from fecstream.storage.steps.telling import as_joined
from fecstream.storage.verdicts.result import Result
from fecstream_codecs.base.contents import BORROWED_END, OTHER_COPY
from fecstream_codecs.base.errors import FecError, FormatError, UncorrectableError, printable
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.formats.container.api import Inspection, closing_descriptor
from fecstream_codecs.formats.damage import Damage
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.formats.stored import Readable

if TYPE_CHECKING:
    from fecstream.remote.client import Client


def inspect_served(
    client: "Client", name: str, source: Readable, options: DecodeOptions
) -> Inspection:
    """A server counts the bytes outside containers, but does not say where they or damage lie."""
    (stream := client.verify_stream(source.chunks(), padded=options.padded, request_id=name)).read()
    assert stream.contents is not None
    report, size, padding = stream.report, source.size, []
    if skipped := report.skipped_bytes:
        padding = [(0, skipped) if closing_descriptor(source) else (size - skipped, size)]
    return Inspection(report, stream.contents.length, size, Damage(size), None, padding)


class ServedRestorer:
    """What `Restorer` does, by a call of Repair."""

    end_is_borrowed = copy_disagrees = False

    def __init__(
        self,
        client: "Client",
        name: str,
        source: Readable,
        copy: Readable | None,
        options: DecodeOptions,
    ) -> None:
        self._stream = client.repair_stream(
            source.chunks(), copy.chunks() if copy else None, padded=options.padded, request_id=name
        )
        self.report, self.size, self.borrowed = self._stream.report, 0, 0

    def portions(self) -> Iterator[Portion]:
        with contextlib.suppress(UncorrectableError):  # The report says so.
            yield from self._stream.portions
        assert self._stream.contents is not None
        self.size, self.borrowed = self._stream.contents.length, self._stream.borrowed_groups or 0
        caveats, of_copy = self.report.caveats, (BORROWED_END, OTHER_COPY)
        kinds = {caveat.kind for caveat in caveats}
        self.end_is_borrowed, self.copy_disagrees = (kind in kinds for kind in of_copy)
        self.report.caveats = tuple(caveat for caveat in caveats if caveat.kind not in of_copy)


class ServedGathering(contextlib.ExitStack):
    """What `Gathering` does for a join, by a call of Join."""

    def __init__(self, client: "Client", places: Sequence[Place]) -> None:
        super().__init__()
        self._client, self._sources = client, dict[Place, Source]()
        self._failures: list[OSError] = []
        for place in {place.address: place for place in places}.values():
            try:
                self._sources[place] = self.enter_context(place.open())
            except OSError as error:
                self._failures.append(error)
        if not self._sources:
            raise self._failures[0] if self._failures else FormatError("no shards were given")
        self._places = list(self._sources)

    def refuse_as_output(self, output: Place) -> None:
        if any(place.is_same_file(output) for place in self._places):
            raise FecError(f"{printable(output.name)} is both one of the shards and the output")

    def portions(self, *, salvage: bool = False) -> Iterator[Portion]:
        chunks = [source.chunks() for source in self._sources.values()]
        name = _name_of(self._places[0])
        self._stream = self._client.join_stream(chunks, salvage=salvage, request_id=name)
        try:
            yield from check_zeros(self._stream.portions, self._sources.values())
        except UncorrectableError:
            for failure in self._failures:  # It says nothing about what that file holds.
                if not isinstance(failure, FileNotFoundError | IsADirectoryError):
                    raise failure from None
            raise
        except FormatError as error:
            raise type(error)(re.sub(r"inputs (\d+) and (\d+)", self._names, str(error))) from None

    def _names(self, numbers: re.Match[str]) -> str:
        """A server knows the files only by their order."""
        return " and ".join(printable(self._places[int(n)].name) for n in numbers.groups())

    def joined(self) -> Result:
        census, contents, places = self._stream.census, self._stream.contents, self._places
        assert census is not None
        assert contents is not None
        ours = [places[index] for index in sorted(census.shards)] or places[:1]
        others = [place for place in places if place not in ours]
        facts = SetFacts(
            name=_name_of(ours[0]),
            kind="shards",
            size=contents.length,
            differs=self._stream.report.status != "clean",
            report=self._stream.report,
            k=census.k,
            m=census.m,
            shards=tuple(place.name for place in ours),
            damaged=tuple(places[index].name for index in census.damaged),
            missing=tuple(census.missing),
            foreign=tuple(place.name for place in others),
            failures=tuple(self._failures),
        )
        return as_joined(facts, newer_namesakes(set_name(ours[0].basename), ours, others))


def _name_of(shard: Place) -> str:
    return shard.sibling(f"{set_name(shard.basename)}.*.shard").name

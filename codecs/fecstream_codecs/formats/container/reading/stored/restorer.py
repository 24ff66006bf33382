"""Writing a container afresh from its decoded groups, and from a copy where those fail."""

import functools
import itertools
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from fecstream_codecs.base.buffers import as_bytes
from fecstream_codecs.base.contents import Contents
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.group import DecodedGroup, decode_received
from fecstream_codecs.formats.container.reading.ledger import Ledger, group_of
from fecstream_codecs.formats.container.reading.placement import ReceivedGroup
from fecstream_codecs.formats.container.reading.reader import ContainerDecoder
from fecstream_codecs.formats.container.reading.search.locator import Admit
from fecstream_codecs.formats.container.reading.stored.probes import find_group, frames_at
from fecstream_codecs.formats.container.reading.witnesses import dispute_of
from fecstream_codecs.formats.container.writing.writer import write_alone
from fecstream_codecs.formats.portions import Portion, run_through
from fecstream_codecs.formats.stored import Readable


class _Padding(NamedTuple):
    start: int
    stop: int


_Part: TypeAlias = DecodedGroup | _Padding | None
"""None ends a container."""


class Restorer:
    """A ledger of its own checks that borrowed groups belong to the stream.

    With `padded`, the bytes around the containers are kept as they are.
    """

    def __init__(
        self,
        source: Readable,
        copy: Readable | None,
        options: DecodeOptions,
        admit: Admit | None = None,
    ) -> None:
        self._decoder = ContainerDecoder(options, admit=admit, live=False)
        self._source, self._copy, self._options = source, copy, options
        self._found, self._left = Report(), Report()
        """The damage in our file, and the groups and losses that the copy has left of it."""
        self.contents = Contents("", 0)
        self.size = self.borrowed = 0
        self.copy_disagrees = self.end_is_borrowed = False
        """Whether the copy is of another version, and whether nothing of ours shows the end."""
        self.position = 0
        """Where the next group starts in an undamaged file."""
        self.input_end = 0
        """Where the last group ends in our file."""

    @property
    def report(self) -> Report:
        """Unless it says that data is lost, the output is the whole file."""
        found, left = self._found, self._left
        if not (self.borrowed or left.lost):
            return found
        report = replace(found, verified=left.verified, groups=left.groups)
        return replace(report, lost_ranges=left.lost_ranges, truncated=left.truncated)

    @property
    def held(self) -> int:
        return self._decoder.held

    def portions(self) -> Iterator[Portion]:
        """The undamaged file, up to the first loss. `report` is whole once they end."""
        with OrderedWorkers[Portion](self._options.threads) as workers:
            for part in self._audited():
                if self._left.lost:
                    continue
                if isinstance(part, DecodedGroup):
                    yield from workers.submit(functools.partial(_encode, part), part.layout.span)
                elif isinstance(part, _Padding):
                    yield from workers.drain()
                    yield from map(Portion, self._source.chunks(*part))
            yield from workers.drain()

    def _audited(self) -> Iterator[_Part]:
        ledger, before, last_repeat = None, None, None
        for part in self._parts():
            if isinstance(part, DecodedGroup):
                if ledger is None:
                    ledger = Ledger(part.layout, before)
                    if before and before.layout.descriptor == part.layout.descriptor:
                        last_repeat = self.position
                yield from self._enter(ledger.enter(replace(part, report=Report())))
                self.position += part.layout.group(part.label).size
            elif isinstance(part, _Padding):
                self.position += part.stop - part.start
                yield part
            elif ledger:
                yield from self._enter(ledger.close(self._source.size))
                pipeline = self.contents.pipeline or ledger.layout.descriptor.pipeline
                self.contents = Contents(pipeline, self.size, ledger.digest)
                ledger, before = None, ledger
        # A stretch that was merely repeated must not be completed into a second container.
        growth = self.position - max(self._source.size, self._copy.size if self._copy else 0)
        if last_repeat is not None and growth > (self.position - last_repeat) / 8:
            self._left.add(Report(verified=False, truncated=True))

    def _enter(self, portions: Iterator[Portion]) -> Iterator[DecodedGroup]:
        for portion in portions:
            self.size += portion.gap + len(portion.data)
            self._left.add(portion.report or Report())
            yield from filter(None, [group_of(portion)])

    def _parts(self) -> Iterator[_Part]:
        """Our groups, those that the copy makes up for, and any padding."""
        last: DecodedGroup | None = None
        for portion in run_through(self._decoder, self._source.chunks()):
            report, group = portion.report or Report(), group_of(portion)
            self._found.add(report)
            expected = last.label.number + 1 if last else 0
            # Other losses are of groups, which the copy may yet make up for.
            if report.loses_place and (group or last is None or last.label.last):
                self._left.add(Report(verified=False, truncated=True))
            if any(caveat.kind == "other_version" for caveat in report.caveats):
                self._ask_copy(group or last)
            if group:
                if last is None:
                    yield from self._padding(*group.padding_after(self.input_end))
                self.input_end = group.end
                yield from self._borrow_run(group.layout, expected, group.label.number)
                if group.header:
                    yield replace(group, dispute=None, alternatives=())  # That is settled.
                else:
                    yield self._borrow(group.layout, group.label.number, group) or group
            else:
                if last and not last.label.last:
                    for borrowed in self._borrow_run(last.layout, expected, None):
                        self.input_end += borrowed.end - borrowed.start
                        self.end_is_borrowed = True
                        yield borrowed
                yield None
            last = group
        yield from self._padding(self.input_end, self._source.size)

    def _ask_copy(self, group: DecodedGroup | None) -> None:
        """Our frames have favoured one version. If the copy has another, neither is written."""
        if group and group.header and self._copy:
            theirs = find_group(self._copy, group.layout, group.label.number, group.start)
            other = theirs and decode_received(group.layout, theirs, (group.start, group.end))
            if other and other.header and other.digest != group.digest:
                self.copy_disagrees = True
                self._left.lose(self.size, UNKNOWN_END)

    def _padding(self, start: int, stop: int) -> Iterator[_Padding]:
        if self._options.padded and start < stop:
            yield _Padding(start, stop)

    def _borrow_run(self, layout: Layout, first: int, stop: int | None) -> Iterator[DecodedGroup]:
        """Groups of which we have no trace. Without `stop`, up to the container's last."""
        for number in itertools.count(first) if stop is None else range(first, stop):
            if group := self._borrow(layout, number, None):
                yield group
                if group.label.last:
                    return
                continue
            self.position += layout.full_size
            if not self._copy or self.position > self._copy.size:
                return

    def _borrow(
        self, layout: Layout, number: int, ours: DecodedGroup | None
    ) -> DecodedGroup | None:
        """The copy may be of another version, so what is left of our frames must agree with it."""
        best = None
        for received in self._offers(layout, number, ours.received if ours else None):
            extent = self.position, self.position + layout.group(received.label).size
            if (group := decode_received(layout, received, extent)).header:
                best = group
                if not group.dispute:
                    break
        if best and ours and ours.sightings:
            dispute = dispute_of(layout, best.label, best.sealed_payload(), ours.sightings)
            if dispute and dispute.lead(None) < 0:  # Between equal claims the copy decides.
                best, self.copy_disagrees = replace(best, dispute=dispute, alternatives=()), True
        self.borrowed += best is not None
        return best

    def _offers(
        self, layout: Layout, number: int, ours: ReceivedGroup | None
    ) -> Iterator[ReceivedGroup]:
        """The cheapest first: only the frames that we lack, from where they should be."""
        if self._copy is None:
            return
        if ours and (theirs := frames_at(self._copy, layout, self.position, ours)):
            yield ours.merged(theirs)
        if theirs := find_group(self._copy, layout, number, self.position):
            if ours and ours.label == theirs.label:
                yield ours.merged(theirs)
            yield theirs


def _encode(group: DecodedGroup) -> Portion:
    if group.pristine and group.stored is not None:
        return Portion(group.stored)
    assert group.header is not None
    started = time.perf_counter()
    written = write_alone(group.layout, group.header, as_bytes(group.data))
    return Portion(written, seconds=time.perf_counter() - started)

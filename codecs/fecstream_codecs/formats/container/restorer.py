"""Writing a container afresh from its decoded groups, and from a copy where those fail."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

from fecstream_codecs.base.report import Report
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.formats.container.group import DecodedGroup, decode_received
from fecstream_codecs.formats.container.layout import Layout
from fecstream_codecs.formats.container.ledger import Ledger, group_of
from fecstream_codecs.formats.container.placement import ReceivedGroup
from fecstream_codecs.formats.container.probes import find_group, frames_at
from fecstream_codecs.formats.container.reader import read_pieces
from fecstream_codecs.formats.container.writer import write_group
from fecstream_codecs.formats.pieces import Piece
from fecstream_codecs.formats.stored import Readable


class Restorer:
    """A ledger of its own checks that borrowed groups belong to the stream."""

    def __init__(self, source: Readable, copy: Readable | None, threads: int) -> None:
        self._source, self._copy, self._threads = source, copy, threads
        self.report = Report()
        """Of groups and losses only."""
        self.size = self.borrowed = 0
        self._position = 0  # Where the next group starts in an undamaged file.

    def pieces(self) -> Iterator[Piece]:
        """The undamaged container, up to the first loss. `report` is whole once they end."""
        with OrderedWorkers[Piece](self._threads) as workers:
            for group in self._audited():
                if not self.report.lost:
                    yield from workers.submit(functools.partial(_encode, group), group.layout.span)
            yield from workers.drain()

    def _audited(self) -> Iterator[DecodedGroup]:
        ledger, descriptor = None, None
        same_marker: list[
            int
        ] = []  # Where containers start that have the same marker as the one before.
        for group in self._groups():
            if group:
                if ledger is None:
                    same_marker += [self._position] if group.layout.descriptor == descriptor else []
                    ledger = Ledger(group.layout, self.size, group.start)
                    descriptor = group.layout.descriptor
                self._enter(ledger.enter(replace(group, report=Report())))
                self._position += group.layout.group(group.label).size
                yield group
            elif ledger:
                self._enter(ledger.close(self._source.size, unsure=False))
                ledger = None
        # A stretch that was merely repeated must not be completed into a second container.
        growth = self._position - max(self._source.size, self._copy.size if self._copy else 0)
        if same_marker and growth > (self._position - same_marker[-1]) / 8:
            self.report.add(Report(verified=False, truncated=True))

    def _enter(self, piece: Piece) -> None:
        self.size += piece.gap + len(piece.data)
        self.report.add(piece.report or Report())

    def _groups(self) -> Iterator[DecodedGroup | None]:
        """Our groups and those that the copy makes up for, with None after each container."""
        last: DecodedGroup | None = None
        for piece in read_pieces(self._source.chunks(), self._threads):
            if piece.report and piece.report.skipped_bytes and piece.report.loses_place:
                self.report.add(Report(verified=False, truncated=True))
            expected = last.label.number + 1 if last else 0
            if group := group_of(piece):
                yield from self._borrow_run(group.layout, expected, group.label.number)
                better = group.received and self._borrow(
                    group.layout, group.label.number, group.received
                )
                yield better or group
            elif last and not last.label.last:
                yield from self._borrow_run(last.layout, expected, None)
                yield None
            else:
                explained = last and last.header is None
                if piece.report and piece.report.truncated and not explained:
                    self.report.add(piece.report)
                yield None
            last = group

    def _borrow_run(self, layout: Layout, first: int, stop: int | None) -> Iterator[DecodedGroup]:
        """Groups of which we have no trace. Without `stop`, up to the container's last."""
        for number in itertools.count(first) if stop is None else range(first, stop):
            if group := self._borrow(layout, number, None):
                yield group
                if group.label.last:
                    return
                continue
            self._position += layout.group_size(layout.descriptor.group_size, last=False)
            if not self._copy or self._position > self._copy.size:
                return

    def _borrow(
        self, layout: Layout, number: int, ours: ReceivedGroup | None
    ) -> DecodedGroup | None:
        for received in self._offers(layout, number, ours):
            extent = self._position, self._position + layout.group(received.label).size
            if (group := decode_received(layout, received, extent)).header:
                self.borrowed += 1
                return group
        return None

    def _offers(
        self, layout: Layout, number: int, ours: ReceivedGroup | None
    ) -> Iterator[ReceivedGroup]:
        """The cheapest first: only the frames that we lack, from where they should be."""
        if self._copy is None:
            return
        if ours and (theirs := frames_at(self._copy, layout, self._position, ours)):
            yield ours.merged(theirs)
        if theirs := find_group(self._copy, layout, number, self._position):
            if ours and ours.label == theirs.label:
                yield ours.merged(theirs)
            yield theirs


def _encode(group: DecodedGroup) -> Piece:
    if group.stored is not None:
        return Piece(group.stored)
    return write_group(group.layout, group.label, group.sealed_payload())

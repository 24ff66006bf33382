"""Writing a container afresh from its decoded groups, and from a copy where those fail."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from io import FileIO

from fecstream import files
from fecstream.local import run
from fecstream.storage.groups import find_group, frames_at
from fecstream.storage.sources import Source
from fecstream_codecs.container.group import DecodedGroup, decode_remains
from fecstream_codecs.container.layout import Layout
from fecstream_codecs.container.ledger import Ledger
from fecstream_codecs.container.placement import Remains
from fecstream_codecs.container.writer import write_group
from fecstream_codecs.engine import Decoder
from fecstream_codecs.pieces import Piece
from fecstream_codecs.report import Report
from fecstream_codecs.workers import OrderedWorkers


class Restorer:
    """A ledger of its own checks that borrowed groups belong to the stream."""

    def __init__(self, source: Source, copy: Source | None, threads: int) -> None:
        self._source, self._copy, self._threads = source, copy, threads
        self.report = Report()
        """Of groups and losses only."""
        self.size = self.borrowed = 0
        self._position = 0  # Where the next group starts in an undamaged file.

    def write(self, out: FileIO) -> None:
        def pieces(workers: OrderedWorkers[Piece]) -> Iterator[Piece]:
            for group in self._audited():
                if not self.report.lost:
                    yield from workers.submit(functools.partial(_encode, group), group.layout.span)
            yield from workers.drain()

        with OrderedWorkers[Piece](self._threads) as workers:
            files.write_pieces(out, pieces(workers), sparse=True)

    def _audited(self) -> Iterator[DecodedGroup]:
        ledger, descriptor = None, None
        twins: list[int] = []  # Where containers start that have the same marker as the one before.
        for group in self._groups():
            if group:
                if ledger is None:
                    twins += [self._position] if group.layout.descriptor == descriptor else []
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
        if twins and growth > (self._position - twins[-1]) / 8:
            self.report.add(Report(verified=False, truncated=True))

    def _enter(self, piece: Piece) -> None:
        self.size += piece.gap + len(piece.data)
        self.report.add(piece.report or Report())

    def _groups(self) -> Iterator[DecodedGroup | None]:
        """Our groups and those that the copy makes up for, with None after each container."""
        last: DecodedGroup | None = None
        for piece in run(Decoder(salvage=True, threads=self._threads), self._source.chunks()):
            if piece.report and piece.report.skipped_bytes and piece.report.loses_place:
                self.report.add(Report(verified=False, truncated=True))
            expected = last.label.number + 1 if last else 0
            if group := piece.group:
                yield from self._borrow_run(group.layout, expected, group.label.number)
                better = group.remains and self._borrow(
                    group.layout, group.label.number, group.remains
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

    def _borrow(self, layout: Layout, number: int, ours: Remains | None) -> DecodedGroup | None:
        for remains in self._offers(layout, number, ours):
            extent = self._position, self._position + layout.group(remains.label).size
            if (group := decode_remains(layout, remains, extent)).header:
                self.borrowed += 1
                return group
        return None

    def _offers(self, layout: Layout, number: int, ours: Remains | None) -> Iterator[Remains]:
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

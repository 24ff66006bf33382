"""Putting one stripe together. Whatever is tried, only the stripe's digest says that it is right.

The shares that their own digests prove are whole rows, and the others give what frames they have.
If that is too little, the two codes take turns. Here x is a frame in doubt, and m is 1:

    shard 0   . x x x x x x . . . . . .     The outer code fills every column with a single x.
    shard 1   . . . . . x x x x x x . .     That leaves two in each of these rows, which are few
    shard 2   . . . . . . . . . . . . .     enough for the inner code.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Bytes, Mask, as_bytes, ceil_div
from fecstream_codecs.base.report import Report, Tally
from fecstream_codecs.formats.container.format.labels import GroupLabel, majority
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, GroupHeader
from fecstream_codecs.formats.container.reading.group import DecodedGroup, decode_received
from fecstream_codecs.formats.container.reading.placement import Doubt, ReceivedGroup
from fecstream_codecs.formats.shards.finding import (
    Finding,
    plain_header,
    plain_payload,
    stripe_header,
)
from fecstream_codecs.formats.shards.shard import ShardSet, Stripe
from fecstream_codecs.formats.stripe import empty_rows, stripe_code
from fecstream_codecs.stages.received import Received


class Assembly:
    """All the findings have this label. `header` is the stripe's, if they have agreed on one."""

    def __init__(
        self, shards: ShardSet, label: GroupLabel, header: bytes | None, findings: Sequence[Finding]
    ) -> None:
        self._set, self._label, self._header = shards, label, header
        self._code, self._size = stripe_code(shards.k, shards.m), HEADER_SIZE + label.length
        self._layouts = {finding.number: finding.layout for finding in findings}
        self.proved = {f.number: reading for f in findings if (reading := f.reading(header))}
        """By shard: the groups that their own digests vouch for."""
        self._unproved: dict[int, ReceivedGroup] = {}
        for finding in findings:
            if finding.received and finding.number not in self.proved:
                copy = self._unproved.get(finding.number)
                self._unproved[finding.number] = (
                    copy.merged(finding.received) if copy else finding.received
                )
        self._frames = ceil_div(self._size, shards.descriptor.frame_size)
        self._rows = empty_rows(shards.total, self._frames * shards.descriptor.frame_size)
        self._headers = [header] if header else list(self._guessed_headers())
        self.stripe: Stripe | None = None
        self.report = self._solve()

    def _solve(self) -> Report:
        tally = self._code.mend(self._rows, doubts := self._lay_out(), self._is_right)
        has_inner_code = self._set.version > 1
        while not self.stripe and has_inner_code and self._decode_again(doubts):
            tally = self._code.mend(self._rows, doubts := self._lay_out(), self._is_right)
        if not self.stripe:
            self._code.unmask(self._rows, doubts, self._is_right)
            if not self.stripe and has_inner_code and len(self._layouts) > self._set.k:
                self._correct_words()
            if self.stripe:
                tally = Tally(tally.blocks, 1, 0, 1, 1.0)  # At least.
        if self.stripe:
            self.stripe.seal(self._header)
        report = Report(codes={"rs": tally}, load=tally.load)
        for reading in self.proved.values():
            for code, inner in reading.report.codes.items():
                report.count(code, inner)
            # At worst, damage that outgrows the inner code costs one of the m.
            report.load = max(report.load, reading.report.load / self._set.m)
        return report

    def _guessed_headers(self) -> Iterator[bytes]:
        """With every copy in doubt, the commonest ones, and then a vote on each bit."""
        copies = (plain_header(self._set, self._layouts[n], r) for n, r in self._unproved.items())
        if seen := list(filter(None, copies)):
            yield from (header for header, _ in Counter(seen).most_common(3))
            yield majority(
                np.array([as_bytes(one) for one in seen[: (len(seen) - 1) | 1]])
            ).tobytes()

    def _lay_out(self) -> NDArray[np.uint8]:
        """Fill the rows, and give the Doubt of each frame."""
        rows = self._rows
        doubts = np.full((len(rows), self._frames), Doubt.MISSING, np.uint8)
        for number, row in enumerate(rows):
            received = self._unproved.get(number)
            frames = plain_payload(self._layouts[number], received) if received else None
            if number in self.proved:
                row[HEADER_SIZE : self._size] = as_bytes(self.proved[number].data)
                doubts[number] = Doubt.INTACT
            elif received and frames is not None:
                row[:], doubts[number] = frames.reshape(-1), received.doubts[: self._frames]
            else:
                row[:] = 0
        self._clear_edges(rows)
        return doubts

    def _clear_edges(self, rows: Bytes | Mask) -> None:
        """Headers are no codewords, and the padding is known."""
        rows[:, : self._set.lead] = rows[:, self._size :] = 0

    def _is_right(self) -> bool:
        for sealed in self._headers:
            stripe = Stripe(self._set, header := GroupHeader.unpack(sealed), self._rows)
            if self._set.label_of(header) == self._label and header.sealed(stripe.data) == sealed:
                self.stripe, self._header = stripe, sealed
                return True
        return False

    def _decode_again(self, doubts: NDArray[np.uint8]) -> bool:
        """Give the inner code the frames that the outer has filled. Returns whether that helped."""
        is_filled = (doubts > Doubt.INTACT).sum(axis=0) <= self._set.m
        # The first frame holds a header of the group's own, and the last may hold inner parity.
        is_filled[0], frame_size = False, self._set.descriptor.frame_size
        filled, count = np.flatnonzero(is_filled[: self._size // frame_size]), len(self.proved)
        for number, received in list(self._unproved.items()):
            layout = self._layouts[number]
            if plain_payload(layout, received) is not None:
                frames = self._rows[number].reshape(-1, frame_size)[filled]
                received = received.completed(filled, frames)
            self._accept(number, decode_received(layout, received, (0, 0)))
        return len(self.proved) > count

    def _accept(self, number: int, group: DecodedGroup) -> None:
        for reading in (group, *group.alternatives) if group.header else ():
            if self._header is None and not reading.dispute:
                self._header, self._headers = stripe_header(reading), [stripe_header(reading)]
            if stripe_header(reading) == self._header:
                self.proved[number] = reading
                del self._unproved[number]
                return

    def _correct_words(self) -> None:
        """In dense noise every frame is in doubt, though the inner code fails on few words."""
        erased = np.repeat(self._lay_out() > Doubt.INTACT, self._set.descriptor.frame_size, axis=1)
        for number, received in self._unproved.items():
            layout, erasures = self._layouts[number], received.erasing(Doubt.BURIED)
            coded = Received(received.bodies.reshape(-1), erasures).without_empty_erasures()
            payload, _ = layout.chain.decode(
                coded[: layout.group(self._label).coded_size], self._size
            )
            flags, row = erased[number, : self._size], self._rows[number, : self._size]
            row[flags] = payload.data[flags]
            flags &= False if payload.erasures is None else payload.erasures != 0
            if self._header is None:
                self._headers.append(payload.data[HEADER_SIZE : self._set.lead].tobytes())
        self._clear_edges(self._rows)
        self._clear_edges(erased)
        self._code.correct(self._rows, erased)
        self._is_right()

    def deceptive_frames(self, finding: Finding) -> Mask:
        """Those that are wrong though their CRCs are right, in an encoded stripe of format 1."""
        assert finding.received is not None
        bodies = finding.received.bodies
        expected = self._rows[finding.number].reshape(bodies.shape)
        wrong = (bodies.view(np.uint64) != expected.view(np.uint64)).any(axis=1)
        return np.asarray(wrong & (finding.received.doubts == Doubt.INTACT))

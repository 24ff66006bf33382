"""Shards: each is framed like a container, and its groups hold one row of each stripe."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes, ceil_div, round_up
from fecstream_codecs.base.errors import FecError, FormatError
from fecstream_codecs.base.report import Tally
from fecstream_codecs.formats.container.format.descriptor import Descriptor
from fecstream_codecs.formats.container.format.labels import GroupLabel, majority
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, GroupHeader
from fecstream_codecs.formats.container.reading.placement import Doubt, ReceivedGroup
from fecstream_codecs.formats.container.writing.writer import write_group
from fecstream_codecs.formats.stripe import MAX_ROWS, empty_rows, stripe_code

_PIPELINE = re.compile(r"shard\((\d{1,3}),(\d{1,3}),(\d{1,3})\)\|(frame\([^|]*\))")
_FRAME, _GRAIN, _SHORT_FRAMES = 4096, 64, 16
_STRIPE_FRAMES, _MAX_STRIPE = 4096, 64 * 1024 * 1024


class ShardSet(NamedTuple):
    """What the shards of one file have in common. `descriptor` is theirs, without `shard(…)`."""

    k: int
    m: int
    descriptor: Descriptor

    @staticmethod
    def plan(k: int, m: int, stream_id: bytes, short_size: int | None) -> "ShardSet":
        """`short_size` is the length of the whole stream, if that is less than a stripe."""
        size, frame = row_size(k, m), _FRAME
        if short_size is not None:
            size = ceil_div(short_size, k)
            frame = min(frame, round_up(ceil_div(HEADER_SIZE + size, _SHORT_FRAMES), _GRAIN))
        interval = min(64, ceil_div(HEADER_SIZE + size, 2 * frame))
        short, text = short_size is not None, f"frame({_FRAME},crc32c)"
        return ShardSet(k, m, Descriptor(stream_id, size, frame, interval, 1, short, text))

    @property
    def total(self) -> int:
        return self.k + self.m

    def layout(self, number: int) -> Layout:
        stages = self.descriptor.pipeline
        text = f"shard({self.k},{self.m},{number})|{stages}"
        return Layout(self.descriptor._replace(pipeline=text), stages)


def row_size(k: int, m: int) -> int:
    """How much of a full stripe each shard holds."""
    if k < 1 or m < 1 or k + m > MAX_ROWS:
        raise FecError(f"k and m must be at least 1, and together at most 255, not {k} and {m}")
    return min(256, max(16, _STRIPE_FRAMES // (k + m))) * _FRAME - HEADER_SIZE


def identify(descriptor: Descriptor) -> tuple[ShardSet, int] | None:
    """The set and the number of the shard that has this descriptor, if it is a shard's."""
    if not descriptor.is_shard:
        return None
    if found := _PIPELINE.fullmatch(descriptor.pipeline):
        k, m, number = map(int, found.groups()[:3])
        if (
            min(k, m) > 0
            and number < k + m <= MAX_ROWS
            and descriptor.frame_size % _GRAIN == 0
            and (k + m) * (descriptor.group_size + descriptor.frame_size) <= _MAX_STRIPE
        ):
            return ShardSet(k, m, descriptor._replace(pipeline=found[4])), number
    raise FormatError("the shard's descriptor is malformed or past the limits")


@dataclass(frozen=True)
class Stripe:
    """Each row is the payload of one shard's group: the stripe's header, then its share."""

    k: int
    header: GroupHeader
    rows: Bytes

    @property
    def share(self) -> int:
        return ceil_div(self.header.length, self.k)

    @property
    def data(self) -> list[Bytes]:
        shares, length = self.rows[: self.k, HEADER_SIZE:], self.header.length
        return [
            row[: max(0, min(self.share, length - i * self.share))] for i, row in enumerate(shares)
        ]

    @property
    def digest(self) -> bytes:
        return self.rows[0, :16].tobytes()

    def seal(self) -> None:
        self.rows[:, :HEADER_SIZE] = as_bytes(self.header.sealed(self.data))

    def encode(self) -> None:
        stripe_code(self.k, len(self.rows) - self.k).encode(self.rows)
        self.rows[self.k :, :HEADER_SIZE] = self.rows[0, :HEADER_SIZE]

    def group(self, number: int, layout: Layout) -> Buffer:
        """The stripe's part of one shard."""
        label = GroupLabel(self.header.number, self.share, self.header.last)
        return write_group(layout, label, self.rows[number, : HEADER_SIZE + self.share]).data


def cut(k: int, m: int, header: GroupHeader, data: Bytes) -> Stripe:
    """Deal the data out to k rows, and seal them."""
    width = round_up(HEADER_SIZE + ceil_div(header.length, k), _GRAIN)
    stripe = Stripe(k, header, empty_rows(k + m, width))
    for i, part in enumerate(stripe.data):
        part[:] = data[i * stripe.share :][: len(part)]
        stripe.rows[i, HEADER_SIZE + len(part) :] = 0
    stripe.seal()
    return stripe


class Finding(NamedTuple):
    """What one file holds of one stripe."""

    number: int
    """The shard's."""
    received: ReceivedGroup

    @property
    def header(self) -> bytes | None:
        """If its frame is intact."""
        intact = self.received.doubts[0] == Doubt.INTACT
        return self.received.bodies[0, :HEADER_SIZE].tobytes() if intact else None

    def deceptive_frames(self, stripe: Stripe) -> NDArray[np.bool_]:
        """Those that are wrong, though their CRCs are right."""
        bodies = self.received.bodies
        expected = stripe.rows[self.number].reshape(bodies.shape)
        wrong = (bodies.view(np.uint64) != expected.view(np.uint64)).any(axis=1)
        return np.asarray(wrong & (self.received.doubts == Doubt.INTACT))


def assemble(shards: ShardSet, findings: Sequence[Finding]) -> tuple[Stripe | None, Tally]:
    """The stripe, if a digest vouches for it. All the findings have the same label."""
    label, (frames, size) = findings[0].received.label, findings[0].received.bodies.shape
    best: dict[int, ReceivedGroup] = {}
    for number, received in findings:
        best[number] = best[number].merged(received) if number in best else received
    rows = empty_rows(shards.total, frames * size)
    doubts = np.full((shards.total, frames), Doubt.MISSING, np.uint8)
    for number in range(shards.total):
        if number in best:
            rows[number], doubts[number] = best[number].bodies.reshape(-1), best[number].doubts
        else:
            rows[number] = 0
    # Headers are copies, not codewords, and the padding is known.
    rows[:, :HEADER_SIZE] = rows[:, HEADER_SIZE + label.length :] = 0
    headers, verified = list(dict.fromkeys(_headers(findings))), []

    def is_right() -> bool:
        for sealed in headers:
            stripe = Stripe(shards.k, GroupHeader.unpack(sealed), rows)
            fits = (stripe.header.number, stripe.share, stripe.header.last) == label
            if fits and stripe.header.sealed(stripe.data) == sealed:
                verified.append((stripe, sealed))
                return True
        return False

    tally = stripe_code(shards.k, shards.m).mend(rows, doubts, is_right)
    if not verified:
        return None, tally
    stripe, sealed = verified[0]
    # The digest vouches for the data alone, so all the rest is made again from that.
    rows[:, :HEADER_SIZE] = as_bytes(sealed)
    for row, part in zip(rows, stripe.data, strict=False):
        row[HEADER_SIZE + len(part) :] = 0
    stripe.encode()
    return stripe, tally


def assemble_without_one(
    shards: ShardSet, findings: Sequence[Finding]
) -> tuple[Stripe, Tally] | None:
    """A hole may hold frames of a file that began the same, which are wrong despite their CRCs.

    One spare shard cannot locate them. But with each shard left out in turn, the digest can.
    """
    intact = np.sum([finding.received.doubts == Doubt.INTACT for finding in findings], axis=0)
    if findings[0].received.label.number == 0 or intact.min() < shards.k:
        return None
    for left_out in range(len(findings) if len(findings) > shards.k else 0):
        stripe, tally = assemble(shards, [*findings[:left_out], *findings[left_out + 1 :]])
        if stripe:
            return stripe, tally
    return None


def _headers(findings: Sequence[Finding]) -> Iterator[bytes]:
    """What the stripe's header may be, likeliest first."""
    if intact := Counter(finding.header for finding in findings if finding.header):
        yield from (header for header, _ in intact.most_common())
        return
    seen = [f.received.bodies[0, :HEADER_SIZE] for f in findings]
    yield from (header for header, _ in Counter(map(bytes, seen)).most_common(3))
    yield majority(np.array(seen[: (len(seen) - 1) | 1])).tobytes()

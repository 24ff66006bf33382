"""Shards: each is framed like a container, and its groups hold one row of each stripe.

    format 1   | stripe's header | share |
    format 2   | group's header | stripe's header | share | parity of the inner code |

So in format 2 a group is just a container's, with a digest and a code of its own.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes, ceil_div, round_up
from fecstream_codecs.base.errors import FecError, FormatError
from fecstream_codecs.formats.container.format.descriptor import Descriptor
from fecstream_codecs.formats.container.format.labels import GroupLabel
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, GroupHeader
from fecstream_codecs.formats.container.writing.geometry import geometry
from fecstream_codecs.formats.container.writing.writer import write_group, write_unlinked
from fecstream_codecs.formats.stripe import MAX_ROWS, empty_rows, stripe_code
from fecstream_codecs.pipeline.parser import ParsedPipeline

_PIPELINE = re.compile(r"shard\((\d{1,3}),(\d{1,3}),(\d{1,3})(?:,(\d{1,3}))?\)\|(.+)")
_ONLY_FRAMES = re.compile(r"frame\([^|]*\)")
_FRAME, _GRAIN, _SHORT_FRAMES, _STRIPE_FRAMES = 4096, 64, 16, 4096
_MAX_STRIPE = {1: 2**26, 2: 2**28}
# The inner code shrinks only for shares smaller than this, so all others survive the same holes.
_SHORT_SHARE = 64 * 1024


class ShardSet(NamedTuple):
    """What the shards of one file have in common. `descriptor` is theirs, without `shard(…)`."""

    k: int
    m: int
    descriptor: Descriptor
    places: int = 0
    """How many they were dealt over. Format 1 does not say, and has 0."""

    @staticmethod
    def plan(
        k: int, m: int, pipeline: str | None, places: int = 1, size: int | None = None
    ) -> "ShardSet":
        """With no `pipeline`, in format 1. `size` is that of the data, if it is under a stripe."""
        if k < 1 or m < 1 or k + m > MAX_ROWS:
            raise FecError(f"k and m must be at least 1, and together at most 255, not {k} and {m}")
        share = None if size is None else ceil_div(size, k)
        if pipeline is None:
            return ShardSet(k, m, _bare(k + m, share))
        shards = ShardSet(k, m, _coded(pipeline, share), places)
        if not shards._has_usable_frames:
            raise FecError("a shard's frames must be a multiple of 64 bytes, and at least 128")
        if not shards._fits_in_memory:
            most = _MAX_STRIPE[2] // (shards.descriptor.group_size + shards.descriptor.frame_size)
            raise FecError(f"this pipeline's groups are so large that k + m can be at most {most}")
        return shards

    @property
    def total(self) -> int:
        return self.k + self.m

    @property
    def version(self) -> int:
        return 2 if self.places else 1

    @property
    def pipeline(self) -> str:
        """As `split` takes it."""
        return self.descriptor.pipeline if self.places else "none"

    @property
    def lead(self) -> int:
        """The bytes of a group's payload that come before the share."""
        return self.version * HEADER_SIZE

    @property
    def share(self) -> int:
        """How much of a full stripe each shard holds."""
        return HEADER_SIZE + self.descriptor.group_size - self.lead

    @property
    def _has_usable_frames(self) -> bool:
        return self.descriptor.frame_size % _GRAIN == 0 and self.descriptor.frame_size >= self.lead

    @property
    def _fits_in_memory(self) -> bool:
        row = self.descriptor.group_size + self.descriptor.frame_size
        return self.total * row <= _MAX_STRIPE[self.version]

    def layout(self, number: int) -> Layout:
        stages, places = self.descriptor.pipeline, f",{self.places}" if self.places else ""
        text = f"shard({self.k},{self.m},{number}{places})|{stages}"
        return Layout(self.descriptor._replace(pipeline=text), stages)

    def label_of(self, header: GroupHeader) -> GroupLabel:
        """That of each group of the stripe with this header."""
        length = self.lead - HEADER_SIZE + ceil_div(header.length, self.k)
        return GroupLabel(header.number, length, header.last)


def _bare(total: int, share: int | None) -> Descriptor:
    size, frame = min(256, max(16, _STRIPE_FRAMES // total)) * _FRAME - HEADER_SIZE, _FRAME
    if share is not None:
        size, frame = share, _short_frame(HEADER_SIZE + share, _FRAME)
    interval, text = min(64, ceil_div(HEADER_SIZE + size, 2 * frame)), f"frame({_FRAME},crc32c)"
    return Descriptor(bytes(8), size, frame, interval, 1, share is not None, text)


def _coded(pipeline: str, share: int | None) -> Descriptor:
    plan = geometry(ParsedPipeline(pipeline))
    if share is None or share >= _SHORT_SHARE:
        return plan.describe(bytes(8), None)
    short = plan.describe(bytes(8), HEADER_SIZE + share)
    size = 2 * HEADER_SIZE + share
    frame = max(2 * _GRAIN, _short_frame(size, plan.framing.size))
    return short._replace(frame_size=frame, interval=ceil_div(size, 2 * frame))


def _short_frame(payload: int, most: int) -> int:
    return min(most, round_up(ceil_div(payload, _SHORT_FRAMES), _GRAIN))


def check_places(k: int, m: int, places: int) -> None:
    """Shard i goes to place i mod `places`, and the set must survive the loss of any one."""
    if not 0 < places <= k + m:
        raise FecError(f"{k + m} shards take from 1 to {k + m} places, not {places}")
    if places > 1 and (most := ceil_div(k + m, places)) > m:
        raise FecError(
            f"one of these {places} places would get {most} shards, and the set survives the "
            f"loss of only {m}; give {ceil_div(k + m, m)} places or more, or raise m"
        )


def identify(descriptor: Descriptor) -> tuple[ShardSet, int] | None:
    """The set and the number of the shard that has this descriptor, if it is a shard's."""
    if not descriptor.is_shard:
        return None
    if found := _PIPELINE.fullmatch(descriptor.pipeline):
        k, m, number, places = map(int, found.groups("0")[:4])
        shards = ShardSet(k, m, descriptor._replace(pipeline=found[5]), places)
        is_known = 0 < places <= k + m if found[4] else _ONLY_FRAMES.fullmatch(found[5])
        is_possible = min(k, m) > 0 and number < k + m <= MAX_ROWS and shards.share >= 0
        if is_known and is_possible and shards._has_usable_frames and shards._fits_in_memory:
            return shards, number
    raise FormatError("the shard's descriptor is malformed or past the limits")


@dataclass(frozen=True)
class Stripe:
    """Each row is the payload of one shard's group, but for any header of the group's own."""

    shards: ShardSet
    header: GroupHeader
    rows: Bytes

    @property
    def share(self) -> int:
        return ceil_div(self.header.length, self.shards.k)

    @property
    def data(self) -> list[Bytes]:
        shares, length = self.rows[: self.shards.k, self.shards.lead :], self.header.length
        return [
            row[: max(0, min(self.share, length - i * self.share))] for i, row in enumerate(shares)
        ]

    @property
    def _headers(self) -> Bytes:
        return self.rows[:, self.shards.lead - HEADER_SIZE : self.shards.lead]

    @property
    def digest(self) -> bytes:
        return self._headers[0, :16].tobytes()

    def seal(self, sealed: bytes | None = None) -> None:
        """Give the rows of data their header and their padding."""
        self._headers[:] = as_bytes(sealed or self.header.sealed(self.data))
        for row, part in zip(self.rows, self.data, strict=False):
            row[self.shards.lead + len(part) :] = 0

    def encode(self) -> None:
        stripe_code(self.shards.k, self.shards.m).encode(self.rows)
        self._headers[self.shards.k :] = self._headers[0]

    def group(self, number: int, layout: Layout) -> Buffer:
        """The stripe's part of one shard."""
        label = self.shards.label_of(self.header)
        payload = self.rows[number, : HEADER_SIZE + label.length]
        if self.shards.version == 1:
            return write_group(layout, label, payload).data
        return write_unlinked(layout, label, payload[HEADER_SIZE:])


def cut(shards: ShardSet, header: GroupHeader, data: Bytes) -> Stripe:
    """Deal the data out to k rows, and seal them."""
    width = round_up(shards.lead + ceil_div(header.length, shards.k), _GRAIN)
    stripe = Stripe(shards, header, empty_rows(shards.total, width))
    for i, part in enumerate(stripe.data):
        part[:] = data[i * stripe.share :][: len(part)]
    stripe.seal()
    return stripe


def full_rows(shards: ShardSet) -> Bytes:
    return empty_rows(shards.total, round_up(shards.lead + shards.share, _GRAIN))

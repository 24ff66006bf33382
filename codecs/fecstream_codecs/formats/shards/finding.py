"""What one file holds of one stripe, before the other files have their say."""

from dataclasses import dataclass

from fecstream_codecs.base.buffers import Bytes, as_bytes
from fecstream_codecs.base.report import Range
from fecstream_codecs.formats.container.format.labels import GroupLabel
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE
from fecstream_codecs.formats.container.reading.group import DecodedGroup, decode_group
from fecstream_codecs.formats.container.reading.placement import Doubt, ReceivedGroup, place
from fecstream_codecs.formats.container.reading.search.assembler import FoundGroup
from fecstream_codecs.formats.container.reading.search.tracker import track_groups
from fecstream_codecs.formats.container.reading.search.window import View
from fecstream_codecs.formats.shards.shard import ShardSet
from fecstream_codecs.formats.stored import Readable


def stripe_header(reading: DecodedGroup) -> bytes:
    return as_bytes(reading.data)[:HEADER_SIZE].tobytes()


@dataclass(frozen=True)
class Finding:
    number: int
    """The shard's."""
    layout: Layout
    label: GroupLabel
    start: int
    damaged: list[Range]
    """From the group's start."""
    census: list[int]
    """How many of its frames have each Doubt."""
    received: ReceivedGroup | None
    """Its frames. None if the inner code has left no doubt of what they hold."""
    readings: tuple[DecodedGroup, ...] = ()
    """Each that the group's own digest vouches for. A mixture of versions may have two."""
    header: bytes | None = None
    """The stripe's, if the file speaks plainly for one."""

    @staticmethod
    def of(
        shards: ShardSet, number: int, layout: Layout, found: FoundGroup, view: View
    ) -> "Finding":
        label, readings = found.label, tuple[DecodedGroup, ...]()
        received: ReceivedGroup | None
        if shards.version == 1:
            placement = place(layout, found, view)
            is_untouched, received = placement.untouched, placement.received(layout, label, view)
            damaged = [] if is_untouched else placement.damaged_ranges(layout, label)
            census = placement.census
        else:
            group = decode_group(layout, found, view)
            label, received, placed = group.label, group.received, group.placement
            readings = tuple(one for one in (group, *group.alternatives) if _holds_stripe(one))
            damaged = [] if group.pristine or not placed else placed.damaged_ranges(layout, label)
            census = (
                placed.census if placed else [group.report.frames.total(), *[0] * Doubt.MISSING]
            )
        header = None
        if len(readings) == 1 and not readings[0].dispute:
            header = stripe_header(readings[0])
        elif not readings and received and received.doubts[0] == Doubt.INTACT:
            header = plain_header(shards, layout, received)
        return Finding(
            number, layout, label, found.start, damaged, census, received, readings, header
        )

    @property
    def likeliest(self) -> bytes | None:
        """Of a mixture, the stripe's header in the version with the better claim."""
        return next((stripe_header(one) for one in self.readings if one.lead(None) > 0), None)

    def reading(self, header: bytes | None) -> DecodedGroup | None:
        return next((one for one in self.readings if stripe_header(one) == header), None)


def final_digest(shards: ShardSet, number: int, source: Readable, thorough: bool) -> bytes | None:
    """That of the last stripe, which covers all the data, if the file's length shows where it is.

    Unless `thorough`, only its first frame is read, which a hole may have filled from elsewhere.
    """
    layout = shards.layout(number)
    last = max(0, source.size - layout.records_size - 1) // layout.full_size
    start = last * layout.full_size
    size = layout.span if thorough else layout.records_size + 2 * layout.stride
    for found, view in track_groups(layout, [source.read(start, size)], start, last):
        if thorough:
            header = Finding.of(shards, number, layout, found, view).header
        else:
            received = place(layout, found, view).received(layout, found.label, view)
            is_intact = received.doubts[0] == Doubt.INTACT
            header = plain_header(shards, layout, received) if is_intact else None
        return header[:16] if header and found.label.last else None
    return None


def _holds_stripe(reading: DecodedGroup) -> bool:
    return reading.header is not None and reading.label.length >= HEADER_SIZE


def plain_payload(layout: Layout, received: ReceivedGroup) -> Bytes | None:
    """The frames that it lies in, unless the inner code leaves it in no plain sight."""
    size = HEADER_SIZE + received.label.length
    count = -(-size // layout.descriptor.frame_size)
    return received.bodies[:count] if layout.chain.is_systematic(size) else None


def plain_header(shards: ShardSet, layout: Layout, received: ReceivedGroup) -> bytes | None:
    frames = plain_payload(layout, received)
    return None if frames is None else frames[0, shards.lead - HEADER_SIZE : shards.lead].tobytes()

"""The short way through a group that is expected at a known place, and undamaged."""

from fecstream_codecs.base.buffers import Bytes
from fecstream_codecs.formats.container.assembler import FoundGroup
from fecstream_codecs.formats.container.descriptor import Descriptor, peek_record
from fecstream_codecs.formats.container.group import DecodedGroup, decode_group
from fecstream_codecs.formats.container.labels import GroupLabel, Run
from fecstream_codecs.formats.container.layout import Layout
from fecstream_codecs.formats.container.window import View


def decode_pristine(layout: Layout, label: GroupLabel, data: Bytes, at: int) -> DecodedGroup | None:
    """The group, if `data` is exactly what its encoder wrote. Nothing has to be searched for."""
    group, view = layout.group(label), View(data, at)
    if len(data) != group.size:
        return None
    run = Run(label, group.numbers, at + group.frames, at, view.end)
    found = FoundGroup.of(run, layout, floor=at)
    found.add(run)
    decoded = decode_group(layout, found, view)
    return decoded if decoded.pristine else None


def decode_short(data: Bytes) -> DecodedGroup | None:
    """The only group of an undamaged short container that `data` starts with."""
    if (record := peek_record(data)) is None:
        return None
    if not (descriptor := Descriptor.unpack(record[0].version, record[1])).short:
        return None
    layout, label = Layout(descriptor), GroupLabel(0, descriptor.group_size, True)
    return decode_pristine(layout, label, data[: layout.span], 0)

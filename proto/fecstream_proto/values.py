"""The values that travel both ways, between their messages and the engine's types."""

from fecstream_codecs.base.contents import GroupGrid, Stretch
from fecstream_codecs.base.report import Range
from fecstream_proto import fec_pb2

MAX_REQUEST_ID = 200


def range_message(span: Range) -> fec_pb2.Range:
    return fec_pb2.Range(start=span[0], end=span[1])


def stretch_message(value: Stretch) -> fec_pb2.Stretch:
    parts = map(range_message, value.parts)
    return fec_pb2.Stretch(range=range_message(value.range), parts=parts, tries=value.tries)


def stretch(message: fec_pb2.Stretch) -> Stretch:
    parts = tuple((part.start, part.end) for part in message.parts[:3])  # Three are too many.
    return Stretch((message.range.start, message.range.end), parts, min(message.tries, 100))


def grid_message(value: GroupGrid) -> fec_pb2.Geometry:
    return fec_pb2.Geometry(**value._asdict())


def grid(message: fec_pb2.Geometry) -> GroupGrid:
    return GroupGrid(*(getattr(message, name) for name in GroupGrid._fields))

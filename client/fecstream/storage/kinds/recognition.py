"""What a file is. Its content decides, and its name says only how hard to look."""

import contextlib

from fecstream.storage.names import CONTAINER, SHARD
from fecstream.storage.places import Place
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.formats.container.api import (
    GLANCE,
    Descriptor,
    begins_with_record,
    closing_descriptor,
    read_descriptor,
)
from fecstream_codecs.formats.sidecar.api import FoundIndex, read_index

_LONG_LOOK = 2 * 1024 * 1024


def descriptor_of(place: Place, named: bool = False) -> Descriptor | None:
    """That of the shard that it is, or of a container that it is or holds."""
    with place.open() as source:
        if place.name.endswith(SHARD):
            return read_descriptor(source)
        if named or place.name.endswith(CONTAINER) or begins_with_record(source):
            return read_descriptor(source, _LONG_LOOK) or closing_descriptor(source)
        with contextlib.suppress(FormatError):
            descriptor = read_descriptor(source, GLANCE)
            if source.size > GLANCE:
                descriptor = descriptor or closing_descriptor(source)
            # An archive may hold a shard, and that does not make it one.
            if descriptor and (not descriptor.is_shard or closing_descriptor(source)):
                return descriptor
    return None


def index_of(place: Place) -> FoundIndex | None:
    """None unless it is a sidecar."""
    if not place.is_file():
        return None
    with place.open() as source:
        return read_index(source)


def may_be_sidecar(place: Place) -> bool:
    """Quicker than `index_of`, and also true of a container, and of a sidecar that was wiped."""
    with place.open() as source:
        return begins_with_record(source) or source.is_blank() or read_index(source) is not None

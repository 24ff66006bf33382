"""What a file is. Its content decides, and its name says only how hard to look."""

import contextlib

from fecstream.storage.names import CONTAINER, MANIFESTS, SHARD, VOLUME_NAME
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
_PAR2 = b"PAR2\0PKT"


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


def is_store(folder: Place) -> bool:
    with contextlib.suppress(OSError):
        names = folder.listing().files
        return set(MANIFESTS) <= set(names) or any(map(VOLUME_NAME.fullmatch, names))
    return False


def is_par2(place: Place) -> bool:
    with contextlib.suppress(OSError):
        if place.name.lower().endswith(".par2"):
            with place.open() as source:
                return source.read(0, len(_PAR2)).tobytes() == _PAR2
    return False


def may_be_sidecar(place: Place) -> bool:
    """Quicker than `index_of`, and also true of a container, and of a sidecar that was wiped."""
    with place.open() as source:
        return begins_with_record(source) or source.is_blank() or read_index(source) is not None

"""All of this format that the client and the server may use."""

from fecstream_codecs.formats.sidecar import matching
from fecstream_codecs.formats.sidecar.index import FoundIndex, Grid, SidecarLayout, read_index
from fecstream_codecs.formats.sidecar.matching import better_index, is_protected_content
from fecstream_codecs.formats.sidecar.mender import Mender
from fecstream_codecs.formats.sidecar.writer import write_sidecar

__all__ = [
    "FoundIndex",
    "Grid",
    "Mender",
    "SidecarLayout",
    "better_index",
    "is_protected_content",
    "matching",
    "read_index",
    "write_sidecar",
]

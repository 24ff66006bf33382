"""All of this format that the client and the server may use."""

from fecstream_codecs.formats.sidecar import matching
from fecstream_codecs.formats.sidecar.index import FoundIndex, Grid, SidecarLayout, read_index
from fecstream_codecs.formats.sidecar.matching import better_index, is_protected_content
from fecstream_codecs.formats.sidecar.mender import Mender
from fecstream_codecs.formats.sidecar.writer import write_sidecar

"""All of this format that the client and the server may use."""

from fecstream_codecs.formats.container.format.descriptor import VERSION, Descriptor
from fecstream_codecs.formats.container.reading.group import DecodedGroup
from fecstream_codecs.formats.container.reading.ledger import group_of
from fecstream_codecs.formats.container.reading.reader import read_portions
from fecstream_codecs.formats.container.reading.stored.edges import (
    GLANCE,
    begins_with_record,
    closing_descriptor,
)
from fecstream_codecs.formats.container.reading.stored.identity import read_descriptor
from fecstream_codecs.formats.container.reading.stored.inspection import (
    Inspection,
    inspect_stored,
    inspect_stream,
)
from fecstream_codecs.formats.container.reading.stored.ranges import RangeReader, locate
from fecstream_codecs.formats.container.reading.stored.restorer import Restorer
from fecstream_codecs.formats.container.reading.stored.seeker import Seeker
from fecstream_codecs.formats.container.writing.writer import encoded_size, write_short

"""All of this format that the client and the server may use."""

from fecstream_codecs.formats.packets.assembly import Delivery
from fecstream_codecs.formats.packets.decoder import BATCH, GRACE, PacketDecoder
from fecstream_codecs.formats.packets.encoder import (
    HEARTBEAT,
    MAX_DELAY,
    MIN_MTU,
    PacketEncoder,
    RowEncoder,
)
from fecstream_codecs.formats.packets.layout import Datagrams, Label, why_refused

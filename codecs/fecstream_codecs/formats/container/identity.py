"""What a stored file says that it is."""

from fecstream_codecs.formats.container.descriptor import Descriptor
from fecstream_codecs.formats.container.finder import LOOKBACK, RecordFinder
from fecstream_codecs.formats.container.window import Window
from fecstream_codecs.formats.stored import Readable

_STEP = 64 * 1024


def read_descriptor(source: Readable, limit: int | None = None) -> Descriptor | None:
    """That of the first record that can be read, within `limit` bytes."""
    window, finder = Window(), RecordFinder(0)
    for chunk in source.chunks(stop=limit, size=_STEP):
        window.append(chunk)
        if record := finder.search(window.view, ended=False):
            return Descriptor.unpack(record.version, record.body)
        window.forget_before(finder.position - LOOKBACK // 4)
    record = finder.search(window.view, ended=True)
    return record and Descriptor.unpack(record.version, record.body)

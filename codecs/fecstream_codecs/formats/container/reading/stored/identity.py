"""What a stored file says that it is."""

from collections.abc import Iterator

from fecstream_codecs.formats.container.format.descriptor import Descriptor, is_of_shard
from fecstream_codecs.formats.container.reading.search.finder import LOOKBACK, Record, RecordFinder
from fecstream_codecs.formats.container.reading.search.window import Window
from fecstream_codecs.formats.stored import SECTOR, Readable

_STEP = 64 * 1024


def read_descriptor(source: Readable, limit: int | None = None) -> Descriptor | None:
    """That of the first record that can be read, within `limit` bytes.

    If a shard's record disputes that, one of them fills a hole, and the one that spans more wins.
    """
    if (first := next(_records(source, 0, limit), None)) is None:
        return None
    last = next(_records(source, max(0, source.size - SECTOR // 16), None), first)
    if last.body != first.body and (is_of_shard(first.body) or is_of_shard(last.body)):
        spans: dict[bytes, tuple[Record, int]] = {}
        for record in _records(source, 0, None):
            earliest, _ = spans.get(record.body, (record, 0))
            spans[record.body] = earliest, record.position - earliest.position
        first, _ = max(spans.values(), key=lambda span: span[1])
    return Descriptor.unpack(first.version, first.body)


def _records(source: Readable, start: int, stop: int | None) -> Iterator[Record]:
    window, finder = Window(start), RecordFinder(start)
    for chunk in source.chunks(start, stop, size=_STEP):
        window.append(chunk)
        while record := finder.search(window.view, ended=False):
            yield record
        window.forget_before(finder.position - LOOKBACK // 4)
    while record := finder.search(window.view, ended=True):
        yield record

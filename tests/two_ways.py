"""For comparing the reader's shortcut with its search."""

import contextlib
import functools

import numpy as np
import pytest

import fecstream
from damages import any_size, mangled
from fecstream_codecs import engine
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.formats.container.format.descriptor import Descriptor, peek_record
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.search.locator import Locator
from fecstream_codecs.kernels import groups
from support import MIB, cut

ONE_BLOCK = [
    "default",
    "light",
    "rs(255,222,depth=4096,fcr=1) | frame(1024,crc-16/xmodem)",
    "rs(255,223,depth=4096,poly=0x187,fcr=112,step=11,basis=dual) | frame(128,crc-64/xz)",
    "rs(100,95,depth=12288) | frame(6144,crc-5/usb)",
    "rs(16,15,depth=65536) | frame(65536,crc-24/openpgp)",
]


@contextlib.contextmanager
def the_long_way():
    """Every group is searched for, and goes through its pipeline's stages."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(groups, "SHORTEST", 2**40)
        patch.setattr(Locator, "layout_at_start", lambda *_: None)
        patch.setattr(Locator, "is_between_groups", lambda *_: False)
        yield


def layout_of(blob):
    head, body = peek_record(np.frombuffer(blob, np.uint8))
    return Layout(Descriptor.unpack(head.version, body))


def random_stream(random):
    """Containers, flushed here and there, of which some begin alike."""
    pipeline = random.choice(["default", "default", "light", "live"])
    data, blobs = random.bytes(int(random.integers(8 * MIB) >> random.choice([0, 0, 3, 9]))), []
    for _ in range(random.choice([1, 1, 2, 3])):
        encoder, points = fecstream.Encoder(pipeline), random.integers(9 * MIB, size=5)
        *chunks, last = cut(data, points[: random.choice([0, 0, 5])].tolist())
        flushed = b"".join(encoder.feed(chunk) + encoder.flush() for chunk in chunks)
        blobs.append(flushed + encoder.feed(last) + encoder.finish())
        kept = random.integers(len(data) + 1)
        data = data[:kept] + random.bytes(any_size(random, 2 * MIB))
    blob = b"".join(blobs)
    if random.random() < 0.7:
        blob = mangled(blob, random, blobs[-1])
    return blob[: random.integers(len(blob) + 1)] if random.random() < 0.1 else blob


def history(chunks, flushes, checkpoints=False, **options):
    """All that a caller can see, after each call."""
    options = DecodeOptions(salvage=True, **options)
    decoder, seen = engine.StreamDecoder(None, options, checkpoints=checkpoints), []
    calls = []
    for chunk, flush in zip(chunks, flushes, strict=True):
        calls += [
            functools.partial(decoder.feed_portions, chunk),
            *[decoder.flush_portions] * flush,
        ]
    with contextlib.suppress(fecstream.FormatError):
        for call in [*calls, decoder.finish_portions]:
            portions = [(p.gap, hash(bytes(p.data)), p.checkpoint) for p in call()]
            seen.append(([p for p in portions if p != (0, 0, None)], decoder.report.to_dict()))
    return seen


def given(seen):
    return [portion[:2] for portions, _ in seen for portion in portions if portion[:2] != (0, 0)]

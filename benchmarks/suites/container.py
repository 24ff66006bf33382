"""The default container through the public API, with the allocator as any program has it."""

import itertools
from functools import partial

import fecstream
from benchmarks.isal import BLOCK, isal_encoder
from benchmarks.measure import MIB, compare, random_bytes
from fecstream_codecs.analysis.channels import Channel

EVERY_BACK_END = True
SIZE = 32 * BLOCK


def chunks_of(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


def stream(coder, chunks, threads=1):
    """Each result is let go, as by a program that passes it on."""
    engine = coder(threads=threads)
    return sum(len(engine.feed(chunk)) for chunk in chunks) + len(engine.finish())


def both_ways(data):
    blob = fecstream.encode(data)
    assert fecstream.decode(blob) == data
    return ("`Encoder`", fecstream.Encoder, data), ("`Decoder`", fecstream.Decoder, blob)


def rows():
    data, isal = random_bytes(SIZE), ("ISA-L", isal_encoder(SIZE))
    # Streams come first, since glibc keeps more of what is freed once it has seen a large result.
    for size, (name, coder, source) in itertools.product((1, 4), both_ways(data)):
        job = partial(stream, coder, chunks_of(source, size * MIB))
        yield compare(f"{name}, chunks of {size} MiB", job, SIZE, *isal, target=1.2)
    blob, out = fecstream.encode(data), bytearray(fecstream.encoded_size(SIZE))
    for name, source in ("encode", data), ("decode", blob):
        job = partial(getattr(fecstream, name), source)
        yield compare(f"`{name}` of 28 MiB", job, SIZE, *isal, target=1)
        yield compare(f"`{name}` of 28 MiB, with `out=`", partial(job, out=out), SIZE, *isal)
    job, cached = partial(fecstream.encode, data, out=out), isal_encoder(BLOCK)
    work, peer = "`encode` of 28 MiB, with `out=`", "ISA-L on 1 MiB that stays in the cache"
    yield compare(work, job, SIZE, peer, lambda: [cached() for _ in range(32)])

    for rate, target in ("1e-7", 0.65), ("2e-6", 0.45), ("1e-3", 0.3):
        noisy = b"".join(Channel(f"bsc({rate})", seed=0).transmit([blob]))
        assert noisy != blob
        assert fecstream.decode(noisy) == data
        job, undamaged = (partial(fecstream.decode, source) for source in (noisy, blob))
        work = f"`decode` of 28 MiB, bit errors at {rate}"
        yield compare(work, job, SIZE, "undamaged", undamaged, target=target)

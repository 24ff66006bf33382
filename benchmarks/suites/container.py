"""The default container through the public API, with the allocator as any program has it."""

import itertools
from functools import partial

import fecstream
from benchmarks import release
from benchmarks.isal import BLOCK, isal_encoder
from benchmarks.measure import MIB, Row, compare, random_bytes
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

    noisy = b"".join(Channel("bsc(1e-3)", seed=0).transmit([blob]))
    assert fecstream.decode(noisy) == data
    ours, theirs = release.beside_release("len(fecstream.decode(noisy))", noisy=noisy)
    rates = [SIZE / timing.seconds / 1e6 for timing in (ours, theirs)]
    yield Row("`decode` of 28 MiB, bit errors at 1e-3", rates[0], release.NAME, rates[1])

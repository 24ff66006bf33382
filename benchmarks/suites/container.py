"""The default container through the public API, with the allocator as any program has it."""

import itertools
import operator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import fecstream
from benchmarks import release
from benchmarks.isal import BLOCK, isal_encoder
from benchmarks.measure import MIB, Row, compare, random_bytes
from fecstream_codecs.analysis.channels import Channel

EVERY_BACK_END = True
SIZE, LONG = 32 * BLOCK, 256 * BLOCK
MESSAGES = 200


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


def beside_isal():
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


def on_two_cores():
    data = random_bytes(LONG)
    with ThreadPoolExecutor(2) as pool:

        def together(*jobs):
            return lambda: list(pool.map(operator.call, jobs))

        for name, coder, source in both_ways(data):
            for size, target in (1, 1), (4, 1), (16, 1.7):
                two, one = (
                    partial(stream, coder, chunks_of(source, size * MIB), n) for n in (2, 1)
                )
                work = f"{name}, two threads, chunks of {size} MiB"
                yield compare(work, two, LONG, "one thread", one, target=target)
            one, other = (partial(stream, coder, chunks_of(source, MIB)) for _ in range(2))
            work = f"{name}, two streams on two threads"
            yield compare(work, together(one, other), 2 * LONG, "one stream", one, LONG, 1.8)
        noisy = b"".join(Channel("bsc(1e-3)", seed=0).transmit([fecstream.encode(data[:SIZE])]))
        two, one = (partial(stream, fecstream.Decoder, chunks_of(noisy, MIB), n) for n in (2, 1))
        work = "`Decoder`, two threads, bit errors at 1e-3"
        yield compare(work, two, SIZE, "one thread", one, target=1.7)
        one, other = isal_encoder(LONG), isal_encoder(LONG)
        work = "For scale, not fecstream: ISA-L on two threads"
        yield compare(work, together(one, other), 2 * LONG, "one thread", one, LONG)


def small_messages():
    """No two are the same, so nothing that is kept of one stream serves the next."""
    for work, sizes, target in (
        ("4 KiB", [4096] * MESSAGES, 0.33),
        ("about 4 KiB, each of another length", range(4000, 4000 + MESSAGES), None),
    ):
        messages = [random_bytes(size, seed) for seed, size in enumerate(sizes)]
        for name, inputs in ("encode", messages), ("decode", [*map(fecstream.encode, messages)]):
            job = f"[fecstream.{name}(one) for one in inputs]"
            ours, theirs = release.beside_release(job, inputs=inputs)
            assert ours.result == theirs.result
            times = [1e6 * timing.seconds / MESSAGES for timing in (ours, theirs)]
            yield Row(f"`{name}` of {work}", times[0], release.NAME, times[1], target, "µs", True)


def rows():
    yield from beside_isal()
    yield from on_two_cores()
    yield from small_messages()

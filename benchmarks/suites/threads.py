"""The default container on two threads, beside one."""

import operator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import fecstream
from benchmarks.isal import BLOCK, isal_encoder
from benchmarks.measure import MIB, compare, random_bytes
from benchmarks.suites.container import SIZE, both_ways, chunks_of, stream
from fecstream_codecs.analysis.channels import Channel

LONG = 256 * BLOCK


def rows():
    data = random_bytes(LONG)
    with ThreadPoolExecutor(2) as pool:

        def together(*jobs):
            return lambda: list(pool.map(operator.call, jobs))

        for name, coder, source in both_ways(data):
            for size, target in (1, 1), (4, 1.55), (16, 1.7):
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
        work = "`Decoder`, two threads, chunks of 1 MiB, bit errors at 1e-3"
        yield compare(work, two, SIZE, "one thread", one, target=1)
        one, other = isal_encoder(LONG), isal_encoder(LONG)
        work = "For scale, not fecstream: ISA-L on two threads"
        yield compare(work, together(one, other), 2 * LONG, "one thread", one, LONG)

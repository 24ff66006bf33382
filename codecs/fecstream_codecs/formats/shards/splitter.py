"""From a stream to the bytes of its shards."""

import functools
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fecstream_codecs.base.buffers import Buffer, as_bytes
from fecstream_codecs.base.contents import Contents
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import NO_DIGEST, GroupHeader
from fecstream_codecs.formats.shards.shard import ShardSet, Stripe, cut, full_rows

DEFAULT_PIPELINE = "light"


def split_stream(
    chunks: Iterable[Buffer],
    k: int,
    m: int,
    threads: int,
    pipeline: str | None = DEFAULT_PIPELINE,
    places: int = 1,
) -> Generator[list[Buffer], None, Contents]:
    """For each stripe, what to append to each of the k + m shards. See `ShardSet.plan`."""
    shards, layouts = ShardSet.plan(k, m, pipeline, places), list[Layout]()
    with OrderedWorkers[list[Buffer]](threads) as workers:
        for stripe in _stripes(chunks, shards):
            if not layouts:
                if stripe.header.length < k * shards.share:
                    shards = ShardSet.plan(k, m, pipeline, places, stripe.header.length)
                shards = shards._replace(descriptor=shards.descriptor.for_stream(stripe.digest[:8]))
                layouts = [shards.layout(number) for number in range(k + m)]
            job = functools.partial(_frame, replace(stripe, shards=shards), layouts)
            yield from workers.submit(job, 2 * stripe.rows.size)
        yield from workers.drain()
    length = stripe.header.offset + stripe.header.length
    return Contents(shards.pipeline, length, stripe.digest)


def _frame(stripe: Stripe, layouts: Sequence[Layout]) -> list[Buffer]:
    stripe.encode()
    return [stripe.group(number, layout) for number, layout in enumerate(layouts)]


def _stripes(chunks: Iterable[Buffer], shards: ShardSet) -> Iterator[Stripe]:
    share, full, rows = shards.share, shards.k * shards.share, full_rows(shards)
    number, filled, previous = 0, 0, NO_DIGEST
    for data in map(as_bytes, chunks):
        while len(data):
            # A full stripe waits for one byte more, which shows that it is not the last.
            if filled == full:
                header = GroupHeader(number, number * full, full, False, previous)
                (stripe := Stripe(shards, header, rows)).seal()
                number, filled, previous = number + 1, 0, stripe.digest
                yield stripe
                rows = full_rows(shards)
            row, at = divmod(filled, share)
            part, data = data[: share - at], data[share - at :]
            rows[row, shards.lead + at :][: len(part)] = part
            filled += len(part)
    shares = rows[: filled // share + 1, shards.lead : shards.lead + share]
    rest = np.ascontiguousarray(shares).reshape(-1)[:filled]
    yield cut(shards, GroupHeader(number, number * full, filled, True, previous), rest)

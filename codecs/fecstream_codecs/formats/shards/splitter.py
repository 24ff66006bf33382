"""From a stream to the bytes of its shards."""

import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fecstream_codecs.base.buffers import Buffer, as_bytes
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.format.payload import HEADER_SIZE, NO_DIGEST, GroupHeader
from fecstream_codecs.formats.shards.shard import ShardSet, Stripe, cut, row_size
from fecstream_codecs.formats.stripe import empty_rows


def split_stream(chunks: Iterable[Buffer], k: int, m: int, threads: int) -> Iterator[list[Buffer]]:
    """For each stripe, what to append to each of the k + m shards."""
    layouts: list[Layout] = []
    with OrderedWorkers[list[Buffer]](threads) as workers:
        for stripe in _stripes(chunks, k, m):
            if not layouts:
                short = stripe.header.length < k * row_size(k, m)
                shards = ShardSet.plan(
                    k, m, stripe.digest[:8], stripe.header.length if short else None
                )
                layouts = [shards.layout(number) for number in range(k + m)]
            job = functools.partial(_frame, stripe, layouts)
            yield from workers.submit(job, 2 * stripe.rows.size)
        yield from workers.drain()


def _frame(stripe: Stripe, layouts: Sequence[Layout]) -> list[Buffer]:
    stripe.encode()
    return [stripe.group(number, layout) for number, layout in enumerate(layouts)]


def _stripes(chunks: Iterable[Buffer], k: int, m: int) -> Iterator[Stripe]:
    share = row_size(k, m)
    rows = empty_rows(k + m, HEADER_SIZE + share)
    number, filled, previous = 0, 0, NO_DIGEST
    for data in map(as_bytes, chunks):
        while len(data):
            # A full stripe waits for one byte more, which shows that it is not the last.
            if filled == k * share:
                stripe = Stripe(
                    k, GroupHeader(number, number * filled, filled, False, previous), rows
                )
                stripe.seal()
                number, filled, previous = number + 1, 0, stripe.digest
                yield stripe
                rows = empty_rows(k + m, HEADER_SIZE + share)
            row, at = divmod(filled, share)
            part, data = data[: share - at], data[share - at :]
            rows[row, HEADER_SIZE + at :][: len(part)] = part
            filled += len(part)
    rest = np.ascontiguousarray(rows[: filled // share + 1, HEADER_SIZE:]).reshape(-1)[:filled]
    yield cut(k, m, GroupHeader(number, number * k * share, filled, True, previous), rest)

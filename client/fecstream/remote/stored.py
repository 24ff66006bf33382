"""The streams of the calls for stored data, and what their last replies tell."""

import heapq
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fecstream.interface import Stream
from fecstream.radio import BUFFERS, as_chunks
from fecstream.remote.exchange import Exchange
from fecstream.remote.inbox import ShardPortion
from fecstream.remote.wire import InputPart
from fecstream_codecs.base.buffers import Buffer, as_bytes
from fecstream_codecs.base.contents import Contents
from fecstream_codecs.base.guard import Guard, GuardedIterator

# The server holds about this much of each input while it waits for another.
_TURN = 256 * 1024


class Census(NamedTuple):
    """What the inputs of a join turned out to be. Inputs count from 0, in the order given."""

    k: int
    m: int
    shards: dict[int, int]
    """For each input that is of the set, its shard's number."""
    damaged: list[int]
    """Inputs."""
    missing: list[int]
    """Shards."""


class _LastReply:
    """Each of these is None until the stream has ended."""

    _exchange: Exchange

    @property
    def contents(self) -> Contents | None:
        last = self._exchange.last_reply
        return last and Contents(last.total.pipeline, last.total.length, last.total.digest)

    @property
    def census(self) -> Census | None:
        if (found := getattr(self._exchange.last_reply, "census", None)) is None:
            return None
        return Census(found.k, found.m, dict(found.shards), [*found.damaged], [*found.missing])

    @property
    def borrowed_groups(self) -> int | None:
        return getattr(self._exchange.last_reply, "borrowed_groups", None)


class ServedStream(_LastReply, Stream):
    def __init__(self, exchange: Exchange) -> None:
        super().__init__(exchange.portions(), exchange.report, exchange.cancel)
        self._exchange = exchange


class ShardStream(GuardedIterator[tuple[int, bytes]], _LastReply):
    """Gives a shard's number and its next bytes. The shards are whole only if it ends well."""

    def __init__(self, exchange: Exchange) -> None:
        portions = (p for p in exchange.portions() if isinstance(p, ShardPortion) and len(p.data))
        super().__init__(((p.shard, bytes(p.data)) for p in portions), Guard(forkable=False))
        self._exchange, self.report, self.close = exchange, exchange.report, exchange.cancel

    def read(self) -> dict[int, bytes]:
        """All the rest of each shard, by its number."""
        parts: dict[int, list[bytes]] = {}
        try:
            for number, data in self:
                parts.setdefault(number, []).append(data)
        finally:
            self.close()
        return {number: b"".join(parts.pop(number)) for number in sorted(parts)}


def interleaved(inputs: Sequence[Iterable[Buffer] | Buffer]) -> Iterator[InputPart]:
    if isinstance(inputs, (Mapping, *BUFFERS)):
        raise TypeError("expected a list of shards, such as `list(shards.values())`")
    return _furthest_behind_first(inputs)


def _furthest_behind_first(inputs: Sequence[Iterable[Buffer] | Buffer]) -> Iterator[InputPart]:
    behind: list[tuple[int, int, Any]] = [(0, i, _pieces(one)) for i, one in enumerate(inputs)]
    while behind:
        sent, number, pieces = heapq.heappop(behind)
        if (piece := next(pieces, None)) is None:
            yield InputPart(number, b"", last=True)
        else:
            yield InputPart(number, piece, last=False)
            heapq.heappush(behind, (sent + len(piece), number, pieces))


def _pieces(chunks: Iterable[Buffer] | Buffer) -> Iterator[Buffer]:
    for data in map(as_bytes, as_chunks(chunks)):
        yield from (data[start : start + _TURN] for start in range(0, len(data), _TURN))

"""The asyncio client.

It drives the blocking client from threads, because grpc.aio replaces the server's status with
INTERNAL when a stream fails while the client is still writing.
"""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self, TypeVar

from fecstream.codec import Chunk, PipelineLike, Recovered, Stream
from fecstream.remote import wire
from fecstream.remote.client import Client
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.receiver.frames import Frame
from fecstream_codecs.pipeline.listing import Listing

Chunks = Iterable[Chunk] | AsyncIterable[Chunk]
Item = TypeVar("Item")
Result = TypeVar("Result")


class _Awaited(AsyncIterator[Item]):
    def __init__(self, items: Iterator[Item], report: Report, close: Callable[[], None]) -> None:
        self._items, self.report, self._close = items, report, close
        # A thread of its own: streams that feed each other would deadlock in a shared pool.
        self._thread = ThreadPoolExecutor(1)

    async def __anext__(self) -> Item:
        if (item := await self._run(lambda: next(self._items, None))) is None:
            raise StopAsyncIteration
        return item

    async def aclose(self) -> None:
        """Give up on the rest."""
        self._close()

    async def _run(self, work: Callable[[], Result]) -> Result:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except asyncio.CancelledError:
            self._close()
            raise


class AsyncStream(_Awaited[bytes]):
    """The output of a stream, for `async for`. For decoding, `report` keeps up with it."""

    def __init__(self, stream: Stream) -> None:
        super().__init__(stream, stream.report, stream.close)
        self._stream = stream

    async def read(self) -> bytes:
        """All of the output."""
        return await self._run(self._stream.read)


class AsyncFrames(_Awaited[Frame]):
    """The frames of a stream, for `async for`. `report` keeps up with them."""


class AsyncClient:
    """`Client` for asyncio: the same methods, to await. Streams take async iterables too.

    >>> import asyncio
    >>> async def round_trip(data):
    ...     async with fecstream.AsyncClient("127.0.0.1:50051") as client:
    ...         return await client.decode(await client.encode(data))
    >>> asyncio.run(round_trip(b"precious"))
    b'precious'
    """

    def __init__(self, address: str | Sequence[str] = wire.DEFAULT_ADDRESS, **options: Any) -> None:
        self._client = Client(address, **options)

    async def encode(
        self, data: Buffer, pipeline: PipelineLike = "default", *, raw: bool = False
    ) -> bytes:
        return await self.encode_stream([data], pipeline, raw=raw).read()

    async def decode(
        self, blob: Buffer, pipeline: "PipelineLike | None" = None, **options: Any
    ) -> bytes:
        return await self.decode_stream([blob], pipeline, **options).read()

    async def recover(
        self, blob: Buffer, pipeline: "PipelineLike | None" = None, **options: Any
    ) -> Recovered:
        stream = self.decode_stream([blob], pipeline, salvage=True, **options)
        return Recovered(await stream.read(), stream.report)

    def encode_stream(
        self, chunks: Chunks, pipeline: PipelineLike = "default", *, raw: bool = False
    ) -> AsyncStream:
        return AsyncStream(self._client.encode_stream(_blocking(chunks), pipeline, raw=raw))

    def decode_stream(
        self, chunks: Chunks, pipeline: "PipelineLike | None" = None, **options: Any
    ) -> AsyncStream:
        return AsyncStream(self._client.decode_stream(_blocking(chunks), pipeline, **options))

    def frames(
        self, chunks: Chunks | Buffer, pipeline: PipelineLike, *, soft: str | None = None
    ) -> AsyncFrames:
        source = _blocking(chunks) if isinstance(chunks, AsyncIterable) else chunks
        frames = self._client.frames(source, pipeline, soft=soft)
        return AsyncFrames(frames, frames.report, frames.close)

    def encode_packets(self, messages: Chunks, *link: Any, **options: Any) -> AsyncStream:
        return AsyncStream(self._client.encode_packets(_blocking(messages), *link, **options))

    def decode_packets(self, packets: Chunks, *settings: Any, **options: Any) -> AsyncStream:
        source: Any = _blocking(packets)
        return AsyncStream(self._client.decode_packets(source, *settings, **options))

    async def list_codes(self) -> Listing:
        return await asyncio.to_thread(self._client.list_codes)

    async def close(self) -> None:
        await asyncio.to_thread(self._client.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()


def _blocking(chunks: Chunks) -> Iterable[Chunk]:
    """For another thread to iterate, while the chunks are still made on this loop."""
    if not isinstance(chunks, AsyncIterable):
        return chunks
    loop, source = asyncio.get_running_loop(), aiter(chunks)

    async def following() -> list[Chunk]:
        async for chunk in source:
            return [chunk]
        return []

    def pull() -> Iterator[Chunk]:
        while chunk := asyncio.run_coroutine_threadsafe(following(), loop).result():
            yield chunk[0]

    return pull()

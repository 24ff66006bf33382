"""The asyncio client.

It drives the blocking client from threads, because grpc.aio replaces the server's status with
INTERNAL when a stream fails while the client is still writing.
"""

import asyncio
import contextlib
import functools
import weakref
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, Self, TypeVar

from fecstream.interface import Chunk, PipelineLike, Recovered, Stream
from fecstream.radio import Frames
from fecstream.remote import wire
from fecstream.remote.client import Client
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.guard import Guard, interrupted
from fecstream_codecs.formats.receiver.frames import Frame
from fecstream_codecs.pipeline.listing import Listing

Chunks = Iterable[Chunk] | AsyncIterable[Chunk]
Item = TypeVar("Item")
Result = TypeVar("Result")


class _Source(Iterable[Chunk]):
    """For another thread to iterate, while the chunks are still made on this loop."""

    def __init__(self, chunks: AsyncIterable[Chunk]) -> None:
        self._loop, self._chunks = asyncio.get_running_loop(), aiter(chunks)
        self._waiter: asyncio.Task[Any] | None = None
        self._is_closed = False

    def __iter__(self) -> Iterator[Chunk]:
        try:
            while chunk := asyncio.run_coroutine_threadsafe(self._following(), self._loop).result():
                yield chunk[0]
        except CancelledError:  # The reader's own task must not seem to be cancelled.
            raise interrupted() from None

    async def _following(self) -> list[Chunk]:
        if self._is_closed:
            raise asyncio.CancelledError
        self._waiter = asyncio.current_task()
        async for chunk in self._chunks:
            return [chunk]
        return []

    def close(self) -> None:
        """Take no more, not even the chunk that is being awaited."""
        self._is_closed = True
        with contextlib.suppress(RuntimeError):  # A loop that has ended awaits nothing.
            if self._waiter and asyncio._get_running_loop() is self._loop:
                self._waiter.cancel()  # By the loop's next turn, it might have its chunk.
            elif self._waiter:
                self._loop.call_soon_threadsafe(self._waiter.cancel)


class _Awaited(AsyncIterator[Item]):
    """A read that is cancelled ends the stream, since its source's wait is cancelled with it."""

    def __init__(self, stream: Stream | Frames, source: object) -> None:
        self._stream: Any = stream
        self.report, self._guard = stream.report, Guard(forkable=False)
        close = source.close if isinstance(source, _Source) else lambda: None
        self._close_source = weakref.finalize(self, close)  # Also if the stream is just dropped.
        # A thread of its own: streams that feed each other would deadlock in a shared pool.
        self._thread = ThreadPoolExecutor(1)

    async def __anext__(self) -> Item:
        item: Item | None = await self._run(functools.partial(next, self._stream, None))
        if item is None:
            raise StopAsyncIteration
        return item

    async def aclose(self) -> None:
        """Give up on the rest."""
        self._close()

    def _close(self) -> None:
        self._stream.close()
        self._close_source()

    async def _run(self, work: Callable[[], Result]) -> Result:
        self._guard.check()
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        except BaseException as error:
            self._guard.fail(error)
            self._close()
            raise


class AsyncStream(_Awaited[bytes]):
    """The output of a stream, for `async for`. For decoding, `report` keeps up with it."""

    async def read(self) -> bytes:
        """All of the output."""
        output: bytes = await self._run(self._stream.read)
        return output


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
        self._sources = weakref.WeakSet[_Source]()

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
        source = self._blocking(chunks)
        return AsyncStream(self._client.encode_stream(source, pipeline, raw=raw), source)

    def decode_stream(
        self, chunks: Chunks, pipeline: "PipelineLike | None" = None, **options: Any
    ) -> AsyncStream:
        source = self._blocking(chunks)
        return AsyncStream(self._client.decode_stream(source, pipeline, **options), source)

    def frames(
        self, chunks: Chunks | Buffer, pipeline: PipelineLike, *, soft: str | None = None
    ) -> AsyncFrames:
        source = self._blocking(chunks)
        return AsyncFrames(self._client.frames(source, pipeline, soft=soft), source)

    def encode_packets(self, messages: Chunks, *link: Any, **options: Any) -> AsyncStream:
        source = self._blocking(messages)
        return AsyncStream(self._client.encode_packets(source, *link, **options), source)

    def decode_packets(self, packets: Chunks, *settings: Any, **options: Any) -> AsyncStream:
        source = self._blocking(packets)
        return AsyncStream(self._client.decode_packets(source, *settings, **options), source)

    async def list_codes(self) -> Listing:
        return await asyncio.to_thread(self._client.list_codes)

    async def close(self) -> None:
        await asyncio.to_thread(self._client.close)
        for source in self._sources:
            source.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def _blocking(self, chunks: Chunks | Buffer) -> Any:
        if not isinstance(chunks, AsyncIterable):
            return chunks
        self._sources.add(source := _Source(chunks))
        return source

"""The asyncio client.

It drives the blocking client's streams from threads, because grpc.aio replaces the server's status
with INTERNAL when a stream fails while the client is still writing. Unary calls need no thread.
"""

import asyncio
import contextlib
import functools
import inspect
import weakref
from collections.abc import (
    AsyncIterable,
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Sequence,
)
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, Self, TypeVar, Unpack

import grpc

from fecstream.interface import CallOptions, Chunk, PipelineLike, Recovered, Stream, up_to
from fecstream.radio import Frames
from fecstream.remote import unary, wire
from fecstream.remote.client import Client
from fecstream.remote.replicas import Attempts, Route
from fecstream.remote.stored import ShardStream
from fecstream_codecs.base.buffers import Buffer, soft_bytes
from fecstream_codecs.base.contents import GroupGrid, Stretch
from fecstream_codecs.base.errors import check_soft
from fecstream_codecs.base.guard import Guard, interrupted
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.receiver.frames import Frame
from fecstream_codecs.pipeline.listing import Listing

Chunks = Iterable[Chunk] | AsyncIterable[Chunk]
Item = TypeVar("Item")
Result = TypeVar("Result")
# More calls than this wait here for their turn, and not at the server.
_CALLS_AT_ONCE = 32


class _AwaitedSource(Iterable[Chunk]):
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


def _close_all(sources: Iterable[object]) -> None:
    for source in sources:
        if isinstance(source, _AwaitedSource):
            source.close()


class _Awaited(AsyncIterator[Item]):
    """A read that is cancelled ends the stream, since its source's wait is cancelled with it."""

    def __init__(self, stream: Stream | Frames | ShardStream, *sources: object) -> None:
        self._stream: Any = stream
        self.report, self._guard = stream.report, Guard(forkable=False)
        self._close_source = weakref.finalize(self, _close_all, sources)  # Also if it is dropped.
        # A thread of its own: streams that feed each other would deadlock in a shared pool.
        self._thread = ThreadPoolExecutor(1)

    def __getattr__(self, name: str) -> Any:
        if name in ("contents", "census", "borrowed_groups"):
            return getattr(self._stream, name)
        raise AttributeError(name)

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


class AsyncShards(_Awaited[tuple[int, bytes]]):
    """A shard's number and its next bytes, for `async for`."""

    async def read(self) -> dict[int, bytes]:
        """All of each shard, by its number."""
        shards: dict[int, bytes] = await self._run(self._stream.read)
        return shards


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
        self._sources = weakref.WeakSet[_AwaitedSource]()
        self._turns = weakref.WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Semaphore]()

    async def encode(
        self,
        data: Buffer,
        pipeline: PipelineLike = "default",
        *,
        raw: bool = False,
        **call: Unpack[CallOptions],
    ) -> bytes:
        client = self._client._for_call(call)
        return await self._follow(client, client._plan_encode(data, pipeline, raw))

    async def decode(
        self,
        blob: Buffer,
        pipeline: "PipelineLike | None" = None,
        *,
        raw: bool = False,
        salvage: bool = False,
        soft: str | None = None,
        padded: bool = False,
        **call: Unpack[CallOptions],
    ) -> bytes:
        if salvage:
            found = await self.recover(blob, pipeline, raw=raw, soft=soft, padded=padded, **call)
            return found.data
        check_soft(soft, raw)
        client, options = self._client._for_call(call), DecodeOptions(raw, False, soft, padded)
        return await self._follow(
            client, client._plan_decode(soft_bytes(blob, soft), pipeline, options)
        )

    async def recover(
        self, blob: Buffer, pipeline: "PipelineLike | None" = None, **options: Any
    ) -> Recovered:
        stream = self.decode_stream([blob], pipeline, salvage=True, **options)
        async with self._turn():
            return Recovered(await stream.read(), stream.report)

    async def encode_many(
        self,
        records: Iterable[Buffer],
        pipeline: PipelineLike = "default",
        *,
        raw: bool = False,
        **call: Unpack[CallOptions],
    ) -> list[bytes]:
        client = self._client._for_call(call)
        return await self._follow(client, client._plan_encode_many(records, pipeline, raw))

    async def decode_many(
        self,
        blobs: Iterable[Buffer],
        pipeline: "PipelineLike | None" = None,
        *,
        raw: bool = False,
        soft: str | None = None,
        padded: bool = False,
        **call: Unpack[CallOptions],
    ) -> list[Recovered]:
        client, options = self._client._for_call(call), DecodeOptions(raw, True, soft, padded)
        return await self._follow(client, client._plan_decode_many(blobs, pipeline, options))

    async def verify(self, chunks: Chunks | Buffer, **options: Any) -> Report:
        stream = self.verify_stream(chunks, **options)
        # A source that is awaited may itself wait for a turn.
        async with contextlib.nullcontext() if isinstance(chunks, AsyncIterable) else self._turn():
            await stream.read()
        return stream.report

    async def locate(
        self,
        head: Buffer,
        size: int,
        start: int,
        end: int | None = None,
        **call: Unpack[CallOptions],
    ) -> tuple[Stretch, GroupGrid | None]:
        plan = unary.locate(head, size, up_to(start, end))
        return await self._follow(self._client._for_call(call), plan)

    def encode_stream(
        self, chunks: Chunks, pipeline: PipelineLike = "default", **options: Any
    ) -> AsyncStream:
        source = self._blocking(chunks)
        return AsyncStream(self._client.encode_stream(source, pipeline, **options), source)

    def decode_stream(
        self, chunks: Chunks, pipeline: "PipelineLike | None" = None, **options: Any
    ) -> AsyncStream:
        source = self._blocking(chunks)
        return AsyncStream(self._client.decode_stream(source, pipeline, **options), source)

    def verify_stream(self, chunks: Chunks | Buffer, **options: Any) -> AsyncStream:
        source = self._blocking(chunks)
        return AsyncStream(self._client.verify_stream(source, **options), source)

    def repair_stream(
        self, chunks: Chunks | Buffer, copy: Chunks | Buffer | None = None, **options: Any
    ) -> AsyncStream:
        sources = self._blocking(chunks), None if copy is None else self._blocking(copy)
        return AsyncStream(self._client.repair_stream(*sources, **options), *sources)

    def decode_range(
        self,
        fetch: Callable[[int, int], Buffer | Awaitable[Buffer]],
        size: int,
        start: int,
        end: int | None = None,
        **options: Any,
    ) -> AsyncStream:
        loop = asyncio.get_running_loop()

        def fetched(first: int, last: int) -> Any:
            found = fetch(first, last)
            if not inspect.isawaitable(found):
                return found
            return asyncio.run_coroutine_threadsafe(asyncio.wait_for(found, None), loop).result()

        return AsyncStream(self._client.decode_range(fetched, size, start, end, **options))

    def split_stream(self, chunks: Chunks | Buffer, *shape: Any, **options: Any) -> AsyncShards:
        source = self._blocking(chunks)
        return AsyncShards(self._client.split_stream(source, *shape, **options), source)

    def join_stream(self, shards: Sequence[Chunks | Buffer], **options: Any) -> AsyncStream:
        sources = list(map(self._blocking, shards))
        return AsyncStream(self._client.join_stream(sources, **options), *sources)

    def rebuild_stream(
        self, shards: Sequence[Chunks | Buffer], numbers: Iterable[int], **options: Any
    ) -> AsyncShards:
        sources = list(map(self._blocking, shards))
        return AsyncShards(self._client.rebuild_stream(sources, numbers, **options), *sources)

    def frames(
        self, chunks: Chunks | Buffer, pipeline: PipelineLike, **options: Any
    ) -> AsyncFrames:
        source = self._blocking(chunks)
        return AsyncFrames(self._client.frames(source, pipeline, **options), source)

    def encode_packets(self, messages: Chunks, *link: Any, **options: Any) -> AsyncStream:
        source = self._blocking(messages)
        return AsyncStream(self._client.encode_packets(source, *link, **options), source)

    def decode_packets(self, packets: Chunks, *settings: Any, **options: Any) -> AsyncStream:
        source = self._blocking(packets)
        return AsyncStream(self._client.decode_packets(source, *settings, **options), source)

    async def list_codes(self, **call: Unpack[CallOptions]) -> Listing:
        return await self._follow(self._client._for_call(call), unary.list_codes())

    def _turn(self) -> asyncio.Semaphore:
        loop = asyncio.get_running_loop()
        return self._turns.get(loop) or self._turns.setdefault(
            loop, asyncio.Semaphore(_CALLS_AT_ONCE)
        )

    async def _follow(self, client: Client, plan: unary.Plan[Result]) -> Result:
        route = client._route.started()
        try:
            async with asyncio.timeout(route.timeout):
                await (turn := self._turn()).acquire()
        except TimeoutError:
            problem = "the call passed its deadline while it waited behind this client's others"
            raise wire.ServerError(problem, grpc.StatusCode.DEADLINE_EXCEEDED) from None
        try:
            step = next(plan)
            while True:
                waiting = (
                    AsyncStream(step).read() if isinstance(step, Stream) else _call(route, *step)
                )
                try:
                    answer = await waiting
                except Exception as error:
                    step = plan.throw(error)
                else:
                    step = plan.send(answer)
        except StopIteration as end:
            result: Result = end.value
            return result
        finally:
            turn.release()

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
        self._sources.add(source := _AwaitedSource(chunks))
        return source


async def _call(route: Route, method: str, request: Any) -> Any:
    attempts, loop = Attempts(route), asyncio.get_running_loop()
    while True:
        call, done = attempts.start(method, future=True)(request), asyncio.Event()
        call.add_done_callback(functools.partial(_wake, loop, done))
        try:
            await done.wait()
        finally:
            call.cancel()
        if (failure := call.exception()) is None:
            attempts.note_reply(progress=True)
            return call.result()
        if (pause := attempts.pause_after(failure)) is None:
            raise await asyncio.to_thread(attempts.error, failure)  # It may probe the port.
        await asyncio.sleep(pause)


def _wake(loop: asyncio.AbstractEventLoop, done: asyncio.Event, call: object) -> None:
    with contextlib.suppress(RuntimeError):  # A loop that has ended awaits nothing.
        loop.call_soon_threadsafe(done.set)

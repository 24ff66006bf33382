"""The asyncio client."""

from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable
from typing import Any, Self

import grpc

from fecstream.codec import Chunk, PipelineLike, Recovered
from fecstream.remote import wire
from fecstream_codecs.buffers import Buffer, joined
from fecstream_codecs.errors import UncorrectableError
from fecstream_codecs.listing import Listing
from fecstream_codecs.pieces import Piece, in_memory
from fecstream_codecs.report import Report
from fecstream_proto import bulk, fec_pb2

Chunks = Iterable[Chunk] | AsyncIterable[Chunk]


class AsyncStream(AsyncIterator[bytes]):
    """The output of a stream, for `async for`. For decoding, `report` keeps up with it."""

    def __init__(self, pieces: AsyncGenerator[Piece, None], report: Report) -> None:
        self._pieces, self.report = pieces, report
        self._chunks = (bytes(chunk) async for piece in pieces for chunk in piece.chunks())

    async def __anext__(self) -> bytes:
        return await anext(self._chunks)

    async def read(self) -> bytes:
        """All of the output."""
        return joined(in_memory([piece async for piece in self._pieces]))

    async def aclose(self) -> None:
        """Give up on the rest."""
        await self._pieces.aclose()


class AsyncClient:
    """`Client` for asyncio: the same methods, to await. Streams take async iterables too."""

    def __init__(self, address: str = wire.DEFAULT_ADDRESS) -> None:
        self._address = address
        self._channel = grpc.aio.insecure_channel(address, bulk.CHANNEL_OPTIONS)
        self._stub = wire.Stub(self._channel)

    async def encode(
        self, data: Buffer, pipeline: PipelineLike = "default", *, raw: bool = False
    ) -> bytes:
        return await self.encode_stream([data], pipeline, raw=raw).read()

    async def decode(
        self, blob: Buffer, pipeline: "PipelineLike | None" = None, *, raw: bool = False
    ) -> bytes:
        return await self.decode_stream([blob], pipeline, raw=raw).read()

    async def recover(
        self, blob: Buffer, pipeline: "PipelineLike | None" = None, *, raw: bool = False
    ) -> Recovered:
        stream = self.decode_stream([blob], pipeline, raw=raw, salvage=True)
        return Recovered(await stream.read(), stream.report)

    def encode_stream(
        self, chunks: Chunks, pipeline: PipelineLike = "default", *, raw: bool = False
    ) -> AsyncStream:
        opening = fec_pb2.EncodeRequest(config=wire.encode_config(pipeline, raw))
        report = Report()
        return AsyncStream(self._exchange(self._stub.Encode, opening, chunks, report), report)

    def decode_stream(
        self,
        chunks: Chunks,
        pipeline: "PipelineLike | None" = None,
        *,
        raw: bool = False,
        salvage: bool = False,
    ) -> AsyncStream:
        opening = fec_pb2.DecodeRequest(config=wire.decode_config(pipeline, raw, salvage))
        report = Report(verified=not raw)
        pieces = self._exchange(self._stub.Decode, opening, chunks, report, salvage)
        return AsyncStream(pieces, report)

    async def list_codes(self) -> Listing:
        try:
            return wire.listing(await self._stub.ListCodes(fec_pb2.ListCodesRequest()))
        except grpc.RpcError as failure:
            raise wire.translate(failure, self._address) from None

    async def close(self) -> None:
        await self._channel.close(None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def _exchange(
        self, method: Any, opening: Any, chunks: Chunks, report: Report, salvage: bool = False
    ) -> AsyncGenerator[Piece, None]:
        raised: list[Exception] = []

        async def requests() -> AsyncIterator[Any]:
            yield bulk.pack(opening)
            try:
                async for chunk in _asynchronous(chunks):
                    for request in wire.requests(type(opening), chunk):
                        yield request
            except Exception as error:  # gRPC would turn it into a bare cancellation.
                raised.append(error)
            else:
                yield bulk.pack(type(opening)(finish={}))

        call = method(requests())
        try:
            async for reply in call:
                yield wire.piece(reply, report)
        except grpc.RpcError as failure:
            error = raised[0] if raised else wire.translate(failure, self._address, report)
            if raised or not (salvage and isinstance(error, UncorrectableError)):
                raise error from error.__cause__
        finally:
            call.cancel()


async def _asynchronous(chunks: Chunks) -> AsyncIterator[Chunk]:
    if isinstance(chunks, AsyncIterable):
        async for chunk in chunks:
            yield chunk
    else:
        for chunk in chunks:
            yield chunk

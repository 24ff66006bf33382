"""fecstream.v1.FecService: a thin loop around the engine, which runs on worker threads."""

import asyncio
import contextlib
import functools
import itertools
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Executor
from typing import Any, TypeAlias, TypeVar

import grpc
from grpc_status import rpc_status

from fecstream_codecs import registry
from fecstream_codecs.buffers import joined
from fecstream_codecs.engine import Decoder, Encoder
from fecstream_codecs.errors import FecError, UncorrectableError
from fecstream_codecs.pieces import Piece
from fecstream_proto import fec_pb2, fec_pb2_grpc
from fecstream_server import messages
from fecstream_server.messages import ProtocolError, Refusal
from fecstream_server.metrics import Metrics

Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"
Result = TypeVar("Result")

MAX_UNARY_REPLY = 4 * 1024 * 1024 - 64 * 1024
_log = logging.getLogger("fecstream")


def _encoder(config: fec_pb2.EncodeConfig) -> Encoder:
    return Encoder(config.pipeline or "default", raw=config.raw)


def _decoder(config: fec_pb2.DecodeConfig) -> Decoder:
    return Decoder(config.pipeline or None, raw=config.raw, salvage=config.salvage)


class FecService(fec_pb2_grpc.FecServiceServicer):
    def __init__(self, metrics: Metrics, executor: Executor) -> None:
        self._metrics, self._executor = metrics, executor

    async def Encode(self, requests: AsyncIterator[Any], context: Context) -> None:
        async with self._call("Encode", context):
            await self._stream("encode", _encoder, requests, context)

    async def Decode(self, requests: AsyncIterator[Any], context: Context) -> None:
        async with self._call("Decode", context):
            await self._stream("decode", _decoder, requests, context)

    async def EncodeMessage(self, request: Any, context: Context) -> fec_pb2.EncodeMessageResponse:
        def work() -> fec_pb2.EncodeMessageResponse:
            data = self._whole("encode", _encoder(request.config), request.data)
            return fec_pb2.EncodeMessageResponse(data=data)

        async with self._call("EncodeMessage", context):
            return await self._off_loop(work)

    async def DecodeMessage(self, request: Any, context: Context) -> fec_pb2.DecodeMessageResponse:
        def work() -> fec_pb2.DecodeMessageResponse:
            request.config.salvage = False
            decoder = _decoder(request.config)
            data = self._whole("decode", decoder, request.data)
            report = messages.report_message(decoder.report)
            return fec_pb2.DecodeMessageResponse(data=data, report=report)

        async with self._call("DecodeMessage", context):
            return await self._off_loop(work)

    async def ListCodes(self, request: Any, context: Context) -> fec_pb2.ListCodesResponse:
        async with self._call("ListCodes", context):
            codes, presets = registry.listing()
            return fec_pb2.ListCodesResponse(
                codes=[code._asdict() for code in codes],
                presets=[preset._asdict() for preset in presets],
            )

    async def _stream(
        self,
        operation: str,
        start: Callable[[Any], Encoder | Decoder],
        requests: AsyncIterator[Any],
        context: Context,
    ) -> None:
        """The next request is read only when the replies to this one are sent: back-pressure."""
        with self._metrics.active.labels(operation).track_inprogress():
            engine = None
            async for request in requests:
                kind = request.WhichOneof("kind")
                if (kind == "config") != (engine is None):
                    raise ProtocolError("a stream starts with a config, and has only one")
                if engine is None:
                    engine = await self._off_loop(functools.partial(start, request.config))
                    continue
                replies = self._replies(operation, engine, kind, request)
                while reply := await self._off_loop(functools.partial(next, replies, None)):
                    await context.write(reply)
                if kind == "finish":
                    if isinstance(engine, Decoder) and engine.report.lost:
                        raise UncorrectableError(engine.report)
                    return
            raise ProtocolError("the stream closed without a finish, so its output is incomplete")

    def _replies(
        self, operation: str, engine: Encoder | Decoder, kind: str | None, request: Any
    ) -> Iterator[Any]:
        if kind == "data":
            pieces = self._feed(operation, engine, request.data)
        elif kind in ("flush", "finish"):
            pieces = engine.flush_pieces() if kind == "flush" else engine.finish_pieces()
        else:
            raise ProtocolError("a request is empty, or of a kind that this server does not know")
        for piece in pieces:
            self._metrics.record(operation, piece)
            yield from messages.replies(piece)

    def _whole(self, operation: str, engine: Encoder | Decoder, data: bytes) -> bytes:
        pieces, size = [], 0
        with self._metrics.active.labels(operation).track_inprogress():
            try:
                for piece in itertools.chain(engine.feed_pieces(data), engine.finish_pieces()):
                    pieces.append(piece)
                    if (size := size + len(piece.data)) > MAX_UNARY_REPLY:
                        pieces.clear()  # The stream that follows will count them.
                        problem = "the reply is too large for one message; use the stream"
                        raise Refusal(grpc.StatusCode.OUT_OF_RANGE, problem)
            finally:
                self._metrics.bytes.labels(operation, "in").inc(len(data) if pieces else 0)
                for piece in pieces:
                    self._metrics.record(operation, piece)
        return joined(piece.data for piece in pieces)

    def _feed(self, operation: str, engine: Encoder | Decoder, data: bytes) -> Iterator[Piece]:
        self._metrics.bytes.labels(operation, "in").inc(len(data))
        return engine.feed_pieces(data)

    async def _off_loop(self, work: Callable[[], Result]) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._executor, work)

    @contextlib.asynccontextmanager
    async def _call(self, method: str, context: Context) -> AsyncIterator[None]:
        """Turns errors into statuses, and counts the call by its status."""
        code = grpc.StatusCode.CANCELLED
        try:
            yield
            code = grpc.StatusCode.OK
        except Exception as error:
            if context.done():  # The client has gone, which is what a failed write means.
                return
            if not isinstance(error, FecError):
                _log.exception("%s failed", method)
                error = Refusal(grpc.StatusCode.INTERNAL, "internal error; see the server's log")
            status = rpc_status.to_status(messages.status_of(error))
            code = status.code
            await context.abort(status.code, status.details, status.trailing_metadata)
        finally:
            self._metrics.handled(method, code).inc()

"""fecstream.v1.FecService: a thin loop around the engine, which runs on worker threads."""

import asyncio
import functools
import itertools
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, TypeAlias, TypeVar

import grpc
from google.protobuf.message import DecodeError
from grpc_status import rpc_status

from fecstream_codecs import registry
from fecstream_codecs.buffers import Buffer, joined
from fecstream_codecs.engine import Decoder, Encoder
from fecstream_codecs.errors import FecError, UncorrectableError
from fecstream_proto import bulk, fec_pb2
from fecstream_server import messages
from fecstream_server.messages import ProtocolError, Refusal
from fecstream_server.metrics import SERVICE, Metrics

Context: TypeAlias = "grpc.aio.ServicerContext[Any, Any]"
Result = TypeVar("Result")

MAX_UNARY_REPLY = 4 * 1024 * 1024 - 64 * 1024
_log = logging.getLogger("fecstream")


def _encoder(config: fec_pb2.EncodeConfig) -> Encoder:
    return Encoder(config.pipeline or "default", raw=config.raw)


def _decoder(config: fec_pb2.DecodeConfig) -> Decoder:
    return Decoder(config.pipeline or None, raw=config.raw, salvage=config.salvage)


class FecService:
    def __init__(self, metrics: Metrics, executor: Executor) -> None:
        self._metrics, self._executor = metrics, executor

    def handler(self) -> grpc.GenericRpcHandler:
        methods: dict[str, Callable[..., Any]] = {
            "Encode": functools.partial(self._stream, "encode", _encoder),
            "Decode": functools.partial(self._stream, "decode", _decoder),
            "EncodeMessage": self._encode_message,
            "DecodeMessage": self._decode_message,
            "ListCodes": self._list_codes,
        }
        handlers: dict[str, grpc.RpcMethodHandler[Any, Any]] = {}
        for method in SERVICE.methods:
            kind = getattr(fec_pb2, method.input_type.name)
            call = functools.partial(self._call, method.name, methods[method.name])
            handlers[method.name] = (
                grpc.stream_stream_rpc_method_handler(call, functools.partial(bulk.unpack, kind))
                if method.client_streaming
                else grpc.unary_unary_rpc_method_handler(call, kind.FromString, bulk.pack)
            )
        return grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)

    async def _encode_message(self, request: Any, _: Context) -> fec_pb2.EncodeMessageResponse:
        def work() -> fec_pb2.EncodeMessageResponse:
            data = self._whole("encode", _encoder(request.config), request.data)
            return fec_pb2.EncodeMessageResponse(data=data)

        return await self._off_loop(work)

    async def _decode_message(self, request: Any, _: Context) -> fec_pb2.DecodeMessageResponse:
        def work() -> fec_pb2.DecodeMessageResponse:
            request.config.salvage = False
            decoder = _decoder(request.config)
            data = self._whole("decode", decoder, request.data)
            report = messages.report_message(decoder.report)
            return fec_pb2.DecodeMessageResponse(data=data, report=report)

        return await self._off_loop(work)

    async def _list_codes(self, request: Any, _: Context) -> fec_pb2.ListCodesResponse:
        codes, presets = registry.listing()
        return fec_pb2.ListCodesResponse(
            codes=[code._asdict() for code in codes],
            presets=[preset._asdict() for preset in presets],
        )

    async def _stream(
        self,
        operation: str,
        start: Callable[[Any], Encoder | Decoder],
        _: object,
        context: Context,
    ) -> None:
        """Reading, coding and writing overlap by one step, and no more: that is back-pressure."""
        with self._metrics.active.labels(operation).track_inprogress():
            opening = await context.read()
            if opening is grpc.aio.EOF or not opening.message.HasField("config"):
                raise ProtocolError("a stream starts with a config")
            reading = asyncio.ensure_future(context.read())
            writing = asyncio.ensure_future(_write(context, []))
            try:
                engine = await self._off_loop(lambda: start(opening.message.config))
                kind = None
                while kind != "finish":
                    if (request := await reading) is grpc.aio.EOF:
                        raise ProtocolError(
                            "the stream closed without a finish, so it is cut short"
                        )
                    if (kind := request.message.WhichOneof("kind")) != "finish":
                        reading = asyncio.ensure_future(context.read())
                    replies, more = self._replies(operation, engine, kind, request.data), True
                    while more:
                        batch, more, error = await self._off_loop(functools.partial(_take, replies))
                        await writing
                        writing = asyncio.ensure_future(_write(context, batch))
                        if error:
                            raise error
            except FecError:
                await writing
                raise
            else:
                await writing
            finally:
                for task in reading, writing:
                    if not task.cancel() and not task.cancelled():
                        task.exception()  # Or asyncio would log it as never retrieved.
            if isinstance(engine, Decoder) and engine.report.lost:
                raise UncorrectableError(engine.report)

    def _replies(
        self, operation: str, engine: Encoder | Decoder, kind: str | None, data: Buffer
    ) -> Iterator[bytes]:
        if kind == "data":
            self._metrics.bytes.labels(operation, "in").inc(len(data))
            pieces = engine.feed_pieces(data)
        elif kind in ("flush", "finish"):
            pieces = engine.flush_pieces() if kind == "flush" else engine.finish_pieces()
        else:
            raise ProtocolError("after its config, a stream has only data, flushes and a finish")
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

    async def _off_loop(self, work: Callable[[], Result]) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._executor, work)

    async def _call(
        self, name: str, method: Callable[..., Any], request: Any, context: Context
    ) -> Any:
        """Turns errors into statuses, and counts the call by its status."""
        code = grpc.StatusCode.CANCELLED
        try:
            reply = await method(request, context)
            code = grpc.StatusCode.OK
            return reply
        except Exception as error:
            if context.done() or isinstance(error, grpc.aio.BaseError):  # The client has gone.
                return None
            if isinstance(error, DecodeError):
                error = ProtocolError("a request is not valid protobuf")
            if not isinstance(error, FecError):
                _log.exception("%s failed", name)
                error = Refusal(grpc.StatusCode.INTERNAL, "internal error; see the server's log")
            status = rpc_status.to_status(messages.status_of(error))
            code = status.code
            await context.abort(status.code, status.details, status.trailing_metadata)
        finally:
            self._metrics.handled(name, code).inc()


def _take(replies: Iterator[bytes]) -> tuple[list[bytes], bool, FecError | None]:
    """A bounded batch, whether more may follow, and the error that ended it, if one did."""
    batch, size = [], 0
    try:
        for reply in replies:
            batch.append(reply)
            if (size := size + len(reply)) > messages.MAX_REPLY_DATA:
                return batch, True, None
    except FecError as error:
        return batch, False, error
    return batch, False, None


async def _write(context: Context, replies: list[bytes]) -> None:
    for reply in replies:
        await context.write(reply)

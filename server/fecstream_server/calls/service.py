"""fecstream.v1.FecService: a thin loop around the engine, on one thread for each call."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import grpc

from fecstream_codecs.analysis.planning.survey import ChannelSurvey
from fecstream_codecs.base.buffers import Buffer
from fecstream_codecs.base.errors import UncorrectableError
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.output import joined
from fecstream_codecs.engine import StreamDecoder, StreamEncoder
from fecstream_codecs.formats.portions import Portion
from fecstream_proto import bulk, fec_pb2
from fecstream_server.calls import messages
from fecstream_server.calls.call import Call, Send, SharedState
from fecstream_server.calls.catalog import Catalog
from fecstream_server.calls.packets import PacketService
from fecstream_server.monitoring.metrics import SERVICE
from fecstream_server.refusals import Refusal

MAX_UNARY_REPLY = 4 * 1024 * 1024 - 64 * 1024
_NO_REQUEST = "the call has no request"

_SOFT_FORMATS: dict[int, str | None] = {
    fec_pb2.SOFT_FORMAT_UNSPECIFIED: None,
    fec_pb2.SOFT_FORMAT_INT8: "int8",
    fec_pb2.SOFT_FORMAT_INT16: "int16",
    fec_pb2.SOFT_FORMAT_FLOAT32: "float32",
    fec_pb2.SOFT_FORMAT_UINT8: "uint8",
    fec_pb2.SOFT_FORMAT_BITS: "bits",
}


class FecService:
    def __init__(self, shared: SharedState, catalog: Catalog) -> None:
        self._shared, self._catalog, self._metrics = shared, catalog, shared.metrics
        self._packets = PacketService(shared.metrics)

    def handler(self) -> grpc.GenericRpcHandler:
        handlers = {
            "Encode": self._streaming("Encode", self._encode),
            "Decode": self._streaming("Decode", self._decode),
            "EncodeMessage": self._unary("EncodeMessage", self._encode_message),
            "DecodeMessage": self._unary("DecodeMessage", self._decode_message),
            "ListCodes": self._unary("ListCodes", self._list_codes),
            "EncodePackets": self._streaming("EncodePackets", self._packets.encode),
            "DecodePackets": self._streaming("DecodePackets", self._packets.decode),
        }
        return grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)

    def _streaming(self, name: str, method: Callable[[Call], None]) -> Any:
        def handle(requests: Iterator[bytes], context: grpc.ServicerContext, send: Send) -> None:
            Call(self._shared, name, requests, context, send).run(method)

        # The form that gRPC's own health service uses. It lets another thread send the status.
        handle.experimental_non_blocking = True  # type: ignore[attr-defined]
        return grpc.stream_stream_rpc_method_handler(handle)

    def _unary(self, name: str, method: Callable[[Call], bytes]) -> Any:
        # The same on the wire, but the token and the limits apply before the request is awaited.
        return grpc.stream_unary_rpc_method_handler(
            lambda requests, context: Call(self._shared, name, requests, context).run(method)
        )

    def _encoder(self, call: Call, config: fec_pb2.EncodeConfig) -> StreamEncoder:
        pipeline, admitted = self._catalog.resolve(config.pipeline or "default", config.raw)
        call.afford(admitted, encoding=True)
        return StreamEncoder(pipeline, raw=config.raw, checkpoints=config.checkpoints)

    def _decoder(self, call: Call, config: fec_pb2.DecodeConfig) -> StreamDecoder:
        pipeline = None
        if config.pipeline and config.raw:
            pipeline, admitted = self._catalog.resolve(config.pipeline, True)
            call.afford(admitted)
        elif config.pipeline:
            pipeline = self._catalog.parse(config.pipeline)
        soft = _SOFT_FORMATS.get(config.soft, str(config.soft))
        return StreamDecoder(
            pipeline,
            DecodeOptions(config.raw, config.salvage, soft, config.padded),
            checkpoints=config.checkpoints,
            admit=lambda descriptor: call.afford(self._catalog.admit(descriptor)),
            observe=ChannelSurvey(self._metrics.channel.record).observe,
        )

    def _encode(self, call: Call) -> None:
        self._stream(call, "encode", fec_pb2.EncodeRequest, self._encoder)

    def _decode(self, call: Call) -> None:
        self._stream(call, "decode", fec_pb2.DecodeRequest, self._decoder)

    def _encode_message(self, call: Call) -> bytes:
        request, data = bulk.unpack(fec_pb2.EncodeMessageRequest, call.read(_NO_REQUEST))
        encoder = call.in_turn(self._encoder, call, request.config)
        blob = self._whole(call, "encode", encoder, data)
        return bulk.pack(fec_pb2.EncodeMessageResponse(), blob)

    def _decode_message(self, call: Call) -> bytes:
        request, blob = bulk.unpack(fec_pb2.DecodeMessageRequest, call.read(_NO_REQUEST))
        request.config.salvage = False
        decoder = call.in_turn(self._decoder, call, request.config)
        data = self._whole(call, "decode", decoder, blob)
        report = messages.report_message(decoder.report)
        return bulk.pack(fec_pb2.DecodeMessageResponse(report=report), data)

    def _list_codes(self, call: Call) -> bytes:
        call.read(_NO_REQUEST)
        codes, presets = self._catalog.listing()
        return fec_pb2.ListCodesResponse(
            codes=[code._asdict() for code in codes],
            presets=[preset._asdict() for preset in presets],
        ).SerializeToString()

    def _stream(
        self,
        call: Call,
        operation: str,
        kind: Any,
        start: Callable[[Call, Any], StreamEncoder | StreamDecoder],
    ) -> None:
        """Nothing is read until the replies so far are written: that is back-pressure."""
        with self._metrics.active.counting(operation):
            no_config = "a stream starts with a config"
            opening, _ = bulk.unpack(kind, call.read(no_config))
            if not opening.HasField("config"):
                raise Refusal("PROTOCOL", no_config)
            engine = call.in_turn(start, call, opening.config)
            if opening.config.resume:
                call.in_turn(engine.resume, opening.config.resume)
                self._metrics.resumed.add(1, operation)
            step, in_hand = None, 0
            while step != "finish":
                no_finish = "the stream closed without a finish, so it is cut short"
                request, data = bulk.unpack(kind, call.read(no_finish))
                step = request.WhichOneof("kind")
                self._metrics.bytes.add(len(data), operation, "in")
                call.bring(in_hand := in_hand + len(data))
                for portion in call.in_turns(_portions(engine, step, data)):
                    call.account.record(operation, portion)
                    in_hand = len(data) if len(portion.data) else in_hand
                    for reply in messages.replies(portion):
                        call.write(reply)
                if isinstance(engine, StreamDecoder):
                    call.reserve(engine.held)
            if isinstance(engine, StreamDecoder) and engine.lost:
                raise UncorrectableError(engine.report)

    def _whole(
        self, call: Call, operation: str, engine: StreamEncoder | StreamDecoder, data: Buffer
    ) -> bytes:
        portions, size = [], 0
        call.bring(len(data))
        steps = itertools.chain(engine.feed_portions(data), engine.finish_portions())
        with self._metrics.active.counting(operation):
            try:
                for portion in call.in_turns(steps):
                    portions.append(portion)
                    if (size := size + len(portion.data)) > MAX_UNARY_REPLY:
                        portions.clear()  # The stream that follows will count them.
                        problem = "the reply is too large for one message; use the stream"
                        raise Refusal("REPLY_SIZE", problem)
            finally:
                self._metrics.bytes.add(len(data) if portions else 0, operation, "in")
                for portion in portions:
                    call.account.record(operation, portion)
        return joined(portion.data for portion in portions)


def _portions(
    engine: StreamEncoder | StreamDecoder, step: str | None, data: Buffer
) -> Iterator[Portion]:
    if step == "data":
        return engine.feed_portions(data)
    if step in ("flush", "finish"):
        return engine.flush_portions() if step == "flush" else engine.finish_portions()
    raise Refusal("PROTOCOL", "after its config, a stream has only data, flushes and a finish")

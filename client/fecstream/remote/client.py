"""The blocking client."""

from collections.abc import Iterable
from typing import Any

import grpc

from fecstream.codec import Chunk, Codec, PipelineLike, Stream
from fecstream.remote import wire
from fecstream.remote.exchange import Exchange
from fecstream_codecs.buffers import Buffer, as_bytes
from fecstream_codecs.listing import Listing
from fecstream_proto import bulk, fec_pb2


class Client(Codec):
    """A connection to `fecstream serve`. It gives the same bytes and errors as the local engine.

    Threads may share one. Use it in a `with` block, or call `close`.
    """

    def __init__(self, address: str = wire.DEFAULT_ADDRESS) -> None:
        self._address = address
        self._channel = grpc.insecure_channel(address, bulk.CHANNEL_OPTIONS)
        self._stub = wire.Stub(self._channel)

    def encode(
        self, data: Buffer, pipeline: PipelineLike = "default", *, raw: bool = False
    ) -> bytes:
        request = fec_pb2.EncodeMessageRequest(config=wire.encode_config(pipeline, raw))
        blob = self._in_one_message(self._stub.EncodeMessage, request, data)
        return super().encode(data, pipeline, raw=raw) if blob is None else blob

    def decode(
        self, blob: Buffer, pipeline: "PipelineLike | None" = None, *, raw: bool = False
    ) -> bytes:
        request = fec_pb2.DecodeMessageRequest(config=wire.decode_config(pipeline, raw))
        data = self._in_one_message(self._stub.DecodeMessage, request, blob)
        return super().decode(blob, pipeline, raw=raw) if data is None else data

    def encode_stream(
        self, chunks: Iterable[Chunk], pipeline: PipelineLike = "default", *, raw: bool = False
    ) -> Stream:
        opening = fec_pb2.EncodeRequest(config=wire.encode_config(pipeline, raw))
        return self._stream(self._stub.Encode, opening, chunks)

    def decode_stream(
        self,
        chunks: Iterable[Chunk],
        pipeline: "PipelineLike | None" = None,
        *,
        raw: bool = False,
        salvage: bool = False,
    ) -> Stream:
        opening = fec_pb2.DecodeRequest(config=wire.decode_config(pipeline, raw, salvage))
        return self._stream(self._stub.Decode, opening, chunks)

    def list_codes(self) -> Listing:
        try:
            return wire.listing(self._stub.ListCodes(fec_pb2.ListCodesRequest()))
        except grpc.RpcError as failure:
            raise wire.translate(failure, self._address) from None

    def close(self) -> None:
        self._channel.close()

    def _in_one_message(self, method: Any, request: Any, data: Buffer) -> bytes | None:
        """None if the data or the reply is too large for that."""
        if len(flat := as_bytes(data)) > wire.UNARY_LIMIT:
            return None
        request.data = flat.tobytes()
        try:
            return bytes(method(request).data)
        except grpc.RpcError as failure:
            if failure.code() == grpc.StatusCode.OUT_OF_RANGE:
                return None
            raise wire.translate(failure, self._address) from None

    def _stream(self, method: Any, opening: Any, chunks: Iterable[Chunk]) -> Stream:
        exchange = Exchange(method, self._address, opening, chunks)
        return Stream(exchange.pieces(), exchange.report, exchange.cancel)

"""The blocking client."""

from collections.abc import Iterable, Sequence
from typing import Any

import grpc

from fecstream.interface import FLUSH, Chunk, Codec, PipelineLike, Stream
from fecstream.remote import wire
from fecstream.remote.exchange import Exchange
from fecstream.remote.packets import PacketStream, decode_opening, encode_opening
from fecstream.remote.replicas import Attempts, Options, Replicas
from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes, soft_bytes
from fecstream_codecs.base.errors import releasing_buffers
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.pipeline.listing import Listing
from fecstream_proto import fec_pb2


class Client(Codec):
    """A connection to `fecstream serve`. It gives the same bytes and errors as the local engine.

    `address` may list replicas, as a sequence or with commas. Calls take turns among them, and a
    stream whose replica dies carries on at another. `Options` has the keyword arguments.

    Threads may share one. Use it in a `with` block, or call `close`.

    >>> with fecstream.Client("127.0.0.1:50051") as client:
    ...     blob = b"".join(client.encode_stream([b"pre", b"cious"]))
    ...     client.decode(blob)
    b'precious'
    """

    def __init__(self, address: str | Sequence[str] = wire.DEFAULT_ADDRESS, **options: Any) -> None:
        self._replicas = Replicas(address, Options(**options))

    @releasing_buffers
    def encode(
        self, data: Buffer, pipeline: PipelineLike = "default", *, raw: bool = False
    ) -> bytes:
        request = fec_pb2.EncodeMessageRequest(config=wire.encode_config(pipeline, raw))
        blob = self._in_one_message("EncodeMessage", request, data)
        return super().encode(data, pipeline, raw=raw) if blob is None else blob

    def _decode(
        self, blob: Bytes, pipeline: "PipelineLike | None", options: DecodeOptions
    ) -> bytes:
        request = fec_pb2.DecodeMessageRequest(config=wire.decode_config(pipeline, options))
        data = self._in_one_message("DecodeMessage", request, blob)
        return super()._decode(blob, pipeline, options) if data is None else data

    def encode_stream(
        self, chunks: Iterable[Chunk], pipeline: PipelineLike = "default", *, raw: bool = False
    ) -> Stream:
        opening = fec_pb2.EncodeRequest(config=wire.encode_config(pipeline, raw))
        return self._stream("Encode", opening, chunks)

    def _decode_stream(
        self, chunks: Iterable[Chunk], pipeline: "PipelineLike | None", options: DecodeOptions
    ) -> Stream:
        opening = fec_pb2.DecodeRequest(config=wire.decode_config(pipeline, options))
        if soft := options.soft:
            chunks = (chunk if chunk is FLUSH else soft_bytes(chunk, soft) for chunk in chunks)
        return self._stream("Decode", opening, chunks)

    def encode_packets(
        self,
        messages: Iterable[Chunk],
        loss: float = 0.05,
        burst: int = 1,
        delay: float | None = 0.05,
        mtu: int = 1400,
        key: bytes | None = None,
        *,
        byte_stream: bool = False,
    ) -> PacketStream:
        """The packets that a `PacketEncoder` would give, each when the server's clock says so."""
        opening = encode_opening(loss, burst, delay, mtu, key, byte_stream)
        return PacketStream(self._replicas, opening, messages)

    def decode_packets(
        self,
        packets: Iterable[Buffer],
        key: bytes | None = None,
        ordered: bool = True,
        *,
        salvage: bool = False,
    ) -> PacketStream:
        """The messages that a `PacketDecoder` would give. Those lost are in the stream's `report`.

        A stream of bytes raises UncorrectableError at a loss, unless it is salvaged.
        """
        return PacketStream(self._replicas, decode_opening(key, ordered, salvage), packets)

    def list_codes(self) -> Listing:
        return wire.listing(self._unary("ListCodes", fec_pb2.ListCodesRequest()))

    def close(self) -> None:
        self._replicas.close()

    def _in_one_message(self, method: str, request: Any, data: Buffer) -> bytes | None:
        """None if the data or the reply is too large for that."""
        if len(flat := as_bytes(data)) > wire.UNARY_LIMIT:
            return None
        request.data = flat.tobytes()
        try:
            reply = self._unary(method, request)
        except wire.ServerError as error:
            if error.code == grpc.StatusCode.OUT_OF_RANGE:
                return None
            raise
        if isinstance(reply, fec_pb2.DecodeMessageResponse) and reply.report.caveats:
            wire.report(reply.report).log_caveats()
        return bytes(reply.data)

    def _unary(self, method: str, request: Any) -> Any:
        attempts = Attempts(self._replicas)
        while True:
            try:
                return attempts.call(method, request)
            except grpc.RpcError as failure:
                if not attempts.again(failure):
                    raise attempts.error(failure) from None

    def _stream(self, method: str, opening: Any, chunks: Iterable[Chunk]) -> Stream:
        exchange = Exchange(self._replicas, method, opening, chunks)
        return Stream(exchange.portions(), exchange.report, exchange.cancel)

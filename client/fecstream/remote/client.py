"""The blocking client."""

from collections.abc import Generator, Iterable, Iterator
from typing import Any

import grpc

from fecstream.codec import Chunk, Codec, PipelineLike, Stream
from fecstream.remote import wire
from fecstream_codecs.buffers import Buffer, as_bytes
from fecstream_codecs.errors import UncorrectableError
from fecstream_codecs.listing import Listing
from fecstream_codecs.pieces import Piece
from fecstream_codecs.report import Report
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
        report = Report()
        return Stream(self._exchange(self._stub.Encode, opening, chunks, report), report)

    def decode_stream(
        self,
        chunks: Iterable[Chunk],
        pipeline: "PipelineLike | None" = None,
        *,
        raw: bool = False,
        salvage: bool = False,
    ) -> Stream:
        opening = fec_pb2.DecodeRequest(config=wire.decode_config(pipeline, raw, salvage))
        report = Report(verified=not raw)
        return Stream(self._exchange(self._stub.Decode, opening, chunks, report, salvage), report)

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

    def _exchange(
        self,
        method: Any,
        opening: Any,
        chunks: Iterable[Chunk],
        report: Report,
        salvage: bool = False,
    ) -> Generator[Piece, None, None]:
        raised: list[BaseException] = []

        def requests() -> Iterator[Any]:
            """gRPC drains this on a thread of its own, and would swallow what it raises."""
            yield bulk.pack(opening)
            try:
                for chunk in chunks:
                    yield from wire.requests(type(opening), chunk)
            except GeneratorExit:
                raise
            except BaseException as error:
                raised.append(error)
            else:
                yield bulk.pack(type(opening)(finish={}))

        call = method(requests())
        try:
            for reply in call:
                yield wire.piece(reply, report)
        except grpc.RpcError as failure:
            error = raised[0] if raised else wire.translate(failure, self._address, report)
            if raised or not (salvage and isinstance(error, UncorrectableError)):
                raise error from error.__cause__
        finally:
            call.cancel()

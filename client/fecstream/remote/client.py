"""The blocking client."""

import copy
import functools
from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeAlias, Unpack

import grpc

from fecstream.interface import FLUSH, CallOptions, Chunk, Codec, PipelineLike, Recovered, Stream
from fecstream.radio import as_chunks
from fecstream.remote import unary, wire
from fecstream.remote.exchange import Exchange
from fecstream.remote.packets import PacketStream, decode_opening, encode_opening
from fecstream.remote.replicas import Attempts, Options, Replicas, Route
from fecstream.remote.stored import ServedStream, ShardStream, interleaved
from fecstream.remote.unary import Plan, Result
from fecstream_codecs.base.buffers import Buffer, Bytes, as_bytes, soft_bytes
from fecstream_codecs.base.contents import GroupGrid, Stretch
from fecstream_codecs.base.errors import PipelineError, check_soft, releasing_buffers
from fecstream_codecs.base.options import DecodeOptions
from fecstream_codecs.base.report import Range
from fecstream_codecs.pipeline.listing import Listing
from fecstream_proto import fec_pb2, values

Data: TypeAlias = Iterable[Buffer] | Buffer
"""Chunks, or just one buffer."""


class Client(Codec):
    """A connection to `fecstream serve`. It gives the same bytes and errors as the local engine.

    `address` may list replicas, as a sequence or with commas. Calls take turns among them, and a
    stream whose replica dies carries on at another. `Options` has the keyword arguments, and each
    method takes `CallOptions`.

    Threads may share one. Use it in a `with` block, or call `close`.

    >>> with fecstream.Client("127.0.0.1:50051") as client:
    ...     blob = b"".join(client.encode_stream([b"pre", b"cious"]))
    ...     client.decode(blob, request_id="notes/today")
    b'precious'
    """

    def __init__(self, address: str | Sequence[str] = wire.DEFAULT_ADDRESS, **options: Any) -> None:
        self._replicas = Replicas(address, Options(**options))
        self._route = Route(self._replicas, self._replicas.options.timeout)

    def _for_call(self, call: CallOptions) -> Self:
        if not call:
            return self
        (client := copy.copy(self))._route = self._route.with_options(**call)
        return client

    @releasing_buffers
    def encode(
        self,
        data: Buffer,
        pipeline: PipelineLike = "default",
        *,
        raw: bool = False,
        **call: Unpack[CallOptions],
    ) -> bytes:
        client = self._for_call(call)
        return client._follow(client._plan_encode(data, pipeline, raw))

    def _plan_encode(self, data: Buffer, pipeline: PipelineLike, raw: bool) -> Plan[bytes]:
        stream = functools.partial(self._encode_stream, pipeline=pipeline, raw=raw)
        return unary.encode(as_bytes(data), wire.encode_config(pipeline, raw), stream)

    def _decode(
        self, blob: Bytes, pipeline: "PipelineLike | None", options: DecodeOptions
    ) -> bytes:
        return self._follow(self._plan_decode(blob, pipeline, options))

    def _plan_decode(
        self, blob: Bytes, pipeline: "PipelineLike | None", options: DecodeOptions
    ) -> Plan[bytes]:
        stream = functools.partial(self._decode_stream, pipeline=pipeline, options=options)
        return unary.decode(blob, wire.decode_config(pipeline, options), stream)

    def encode_many(
        self,
        records: Iterable[Buffer],
        pipeline: PipelineLike = "default",
        *,
        raw: bool = False,
        **call: Unpack[CallOptions],
    ) -> list[bytes]:
        """What `encode` gives for each of many small records, in far fewer calls."""
        client = self._for_call(call)
        return client._follow(client._plan_encode_many(records, pipeline, raw))

    def _plan_encode_many(
        self, records: Iterable[Buffer], pipeline: PipelineLike, raw: bool
    ) -> Plan[list[bytes]]:
        stream = functools.partial(self._encode_stream, pipeline=pipeline, raw=raw)
        return unary.encode_many(records, wire.encode_config(pipeline, raw), stream)

    def decode_many(
        self,
        blobs: Iterable[Buffer],
        pipeline: "PipelineLike | None" = None,
        *,
        raw: bool = False,
        soft: str | None = None,
        padded: bool = False,
        **call: Unpack[CallOptions],
    ) -> list[Recovered]:
        """What `recover` gives for each. One that is no container at all is lost, with no data."""
        client, options = self._for_call(call), DecodeOptions(raw, True, soft, padded)
        return client._follow(client._plan_decode_many(blobs, pipeline, options))

    def _plan_decode_many(
        self, blobs: Iterable[Buffer], pipeline: "PipelineLike | None", options: DecodeOptions
    ) -> Plan[list[Recovered]]:
        check_soft(soft := options.soft, options.raw)
        stream = functools.partial(self._decode_stream, pipeline=pipeline, options=options)
        blobs = (soft_bytes(blob, soft) for blob in blobs) if soft else blobs
        return unary.decode_many(blobs, wire.decode_config(pipeline, options), stream)

    def _encode_stream(self, chunks: Iterable[Chunk], pipeline: PipelineLike, raw: bool) -> Stream:
        return ServedStream(self._exchange("Encode", wire.encode_config(pipeline, raw), chunks))

    def _decode_stream(
        self, chunks: Iterable[Chunk], pipeline: "PipelineLike | None", options: DecodeOptions
    ) -> Stream:
        if soft := options.soft:
            chunks = (chunk if chunk is FLUSH else soft_bytes(chunk, soft) for chunk in chunks)
        return ServedStream(self._exchange("Decode", wire.decode_config(pipeline, options), chunks))

    def _verify_stream(self, chunks: Iterable[Chunk], padded: bool) -> Stream:
        return ServedStream(self._exchange("Verify", {"padded": padded}, chunks))

    def repair_stream(
        self,
        chunks: Data,
        copy: Data | None = None,
        *,
        padded: bool = False,
        **call: Unpack[CallOptions],
    ) -> ServedStream:
        """A damaged container as it was first written, with the help of any second `copy`.

        The output is good only if the stream ends without an error.
        """
        config = {"has_copy": copy is not None, "padded": padded}
        parts = as_chunks(chunks) if copy is None else interleaved([chunks, copy])
        return ServedStream(self._for_call(call)._exchange("Repair", config, parts))

    def _locate(self, head: Buffer, size: int, wanted: Range) -> tuple[Stretch, GroupGrid | None]:
        return self._follow(unary.locate(head, size, wanted))

    def _decode_stretch(
        self, chunks: Iterable[Buffer], stretch: Stretch, grid: GroupGrid | None, padded: bool
    ) -> Stream:
        config = fec_pb2.DecodeConfig(
            padded=padded,
            stretch=values.stretch_message(stretch),
            geometry=grid and values.grid_message(grid),
        )
        return ServedStream(self._exchange("Decode", config, chunks))

    def split_stream(
        self,
        chunks: Data,
        k: int,
        m: int,
        pipeline: "PipelineLike | None" = "light",
        *,
        places: int = 1,
        **call: Unpack[CallOptions],
    ) -> ShardStream:
        """The k + m shards that `fecstream.split` would deal over so many places."""
        if not all(0 < number < 256 for number in (k, m, places)):
            raise PipelineError(f"k, m and places are from 1 to 255, not {k}, {m} and {places}")
        text = "none" if pipeline is None else wire.pipeline_text(pipeline)
        config = {"k": k, "m": m, "pipeline": text, "places": places}
        return ShardStream(self._for_call(call)._exchange("Split", config, as_chunks(chunks)))

    def join_stream(
        self, shards: Sequence[Data], *, salvage: bool = False, **call: Unpack[CallOptions]
    ) -> ServedStream:
        """The data of these shards, in any order. The stream's `census` tells of their state."""
        config = {"inputs": len(shards), "salvage": salvage}
        return ServedStream(self._for_call(call)._exchange("Join", config, interleaved(shards)))

    def rebuild_stream(
        self, shards: Sequence[Data], numbers: Iterable[int], **call: Unpack[CallOptions]
    ) -> ShardStream:
        """The shards with these numbers, as they were first written, from others of their set."""
        if not (wanted := list(numbers)) or not all(0 <= number < 255 for number in wanted):
            raise PipelineError("name one or more shards to rebuild, each from 0 to 254")
        config = {"inputs": len(shards), "rebuild": wanted}
        return ShardStream(self._for_call(call)._exchange("Join", config, interleaved(shards)))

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
        **call: Unpack[CallOptions],
    ) -> PacketStream:
        """The packets that a `PacketEncoder` would give, each when the server's clock says so."""
        opening = encode_opening(loss, burst, delay, mtu, key, byte_stream)
        return PacketStream(self._for_call(call)._route, opening, messages)

    def decode_packets(
        self,
        packets: Iterable[Buffer],
        key: bytes | None = None,
        ordered: bool = True,
        *,
        salvage: bool = False,
        **call: Unpack[CallOptions],
    ) -> PacketStream:
        """The messages that a `PacketDecoder` would give. Those lost are in the stream's `report`.

        A stream of bytes raises UncorrectableError at a loss, unless it is salvaged.
        """
        opening = decode_opening(key, ordered, salvage)
        return PacketStream(self._for_call(call)._route, opening, packets)

    def list_codes(self, **call: Unpack[CallOptions]) -> Listing:
        return self._for_call(call)._follow(unary.list_codes())

    def close(self) -> None:
        self._replicas.close()

    def _follow(self, plan: Plan[Result]) -> Result:
        route = self._route.started()
        try:
            step = next(plan)
            while True:
                try:
                    answer = step.read() if isinstance(step, Stream) else _call(route, *step)
                except Exception as error:
                    step = plan.throw(error)
                else:
                    step = plan.send(answer)
        except StopIteration as end:
            result: Result = end.value
            return result

    def _exchange(self, method: str, config: Any, chunks: Iterable[Any]) -> Exchange:
        opening = getattr(fec_pb2, f"{method}Request")(config=config)
        return Exchange(self._route, method, opening, chunks)


def _call(route: Route, method: str, request: Any) -> Any:
    attempts = Attempts(route)
    while True:
        try:
            reply = attempts.start(method)(request)
        except grpc.RpcError as failure:
            if not attempts.again(failure):
                raise attempts.error(failure) from None
        else:
            attempts.note_reply(progress=True)
            return reply

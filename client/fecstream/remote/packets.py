"""A stream of packets or messages that a server makes."""

import math
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import grpc

from fecstream.interface import FLUSH, Chunk, Stream
from fecstream.remote import wire
from fecstream.remote.replicas import Attempts, Route
from fecstream_codecs.base.buffers import as_bytes
from fecstream_codecs.base.errors import PipelineError, UncorrectableError
from fecstream_codecs.base.handoff import Handoff
from fecstream_codecs.base.report import Report
from fecstream_proto import fec_pb2

_BATCH = 256 * 1024
_ITEM_COST = 8


def encode_opening(
    loss: float, burst: int, delay: float | None, mtu: int, key: bytes | None, byte_stream: bool
) -> fec_pb2.EncodePacketsRequest:
    # On the wire, zero means the default.
    if not (0 < burst < 2**32 and 0 < mtu < 2**32):
        raise PipelineError("burst and mtu must be whole numbers from 1")
    delay = math.inf if delay is None else delay
    config = fec_pb2.EncodePacketsConfig(
        loss=loss, burst=burst, delay=delay, mtu=mtu, key=_checked(key), byte_stream=byte_stream
    )
    return fec_pb2.EncodePacketsRequest(config=config)


def decode_opening(key: bytes | None, ordered: bool, salvage: bool) -> fec_pb2.DecodePacketsRequest:
    config = fec_pb2.DecodePacketsConfig(key=_checked(key), unordered=not ordered, salvage=salvage)
    return fec_pb2.DecodePacketsRequest(config=config)


def _checked(key: bytes | None) -> bytes | None:
    if key is not None and not key:
        raise PipelineError("a key is one or more bytes; 32 random ones are best")
    return key


class PacketStream(Stream):
    """Gives one packet or message at a time. For decoding, `report` keeps up with it.

    It looks for a replica until one accepts the call. If that one dies the stream raises, since
    what the server held is gone; a receiver follows the new stream that you then start.
    """

    def __init__(self, route: Route, opening: Any, items: Iterable[Chunk]) -> None:
        super().__init__(iter(()), Report(unit="messages"), self._stop)
        self._opening, self._items, self._attempts = opening, items, Attempts(route)
        self._encodes = isinstance(opening, fec_pb2.EncodePacketsRequest)
        self._call: Any = None
        self._source: Handoff[bytes | None] | None = None
        self._raised: BaseException | None = None
        self._rest_of_portion = self._output()  # Its items may be empty, which a portion's are not.

    def _stop(self) -> None:
        self._attempts.cancelled.set()
        if self._call:
            self._call.cancel()
        if self._source:
            self._source.close()

    def _output(self) -> Any:
        while True:
            self._answered = answered = threading.Event()
            method = "EncodePackets" if self._encodes else "DecodePackets"
            self._call = call = self._attempts.start(method)(self._requests(answered))
            try:
                if self._attempts.cancelled.is_set():
                    call.cancel()
                next(call)
                # The caller's items are touched only now, so a refusal loses none.
                items = (None if i is FLUSH else as_bytes(i).tobytes() for i in self._items)
                self._source = Handoff(items, _BATCH, lambda item: len(item or b"") + _ITEM_COST)
                answered.set()
                yield from self._replies(call)
                return
            except grpc.RpcError as failure:
                if self._raised:
                    raise self._raised from self._raised.__cause__
                if self._source or not self._attempts.again(failure):
                    raise self._attempts.error(failure) from None
            finally:
                call.cancel()
                answered.set()
                if self._source:
                    self._source.close()

    def _replies(self, call: Any) -> Iterator[bytes]:
        for reply in call:
            if not self._encodes and reply.HasField("report"):
                self.report.add(wire.report(reply.report))
            yield from reply.packets if self._encodes else reply.messages
            if (
                self.report.unit == "bytes"
                and self.report.lost
                and not self._opening.config.salvage
            ):
                raise UncorrectableError(self.report)

    def _requests(self, answered: threading.Event) -> Iterator[Any]:
        kind, field = type(self._opening), "messages" if self._encodes else "packets"
        yield self._opening
        answered.wait()
        if (source := self._source) is None or self._answered is not answered:
            return
        try:
            while (items := source.take(wire.QUIET)) is not None:
                while None in items:
                    flush = items.index(None)
                    yield kind(**{field: {"items": items[:flush]}})
                    if self._encodes:
                        yield kind(flush={})
                    del items[: flush + 1]
                yield kind(**{field: {"items": items}})
        except BaseException as error:  # gRPC would swallow it.
            self._raised = error
            return
        if not self._attempts.cancelled.is_set():
            yield kind(finish={})

"""fecstream.v1.FecService: thin loops around the engine, on one thread for each call."""

from collections.abc import Callable, Iterator
from typing import Any

import grpc

from fecstream_proto import fec_pb2
from fecstream_server.calls import packets, records, shards, stored, streams
from fecstream_server.calls.call import Call, Send, SharedState
from fecstream_server.calls.catalog import Catalog
from fecstream_server.monitoring.metrics import SERVICE


def _list_codes(call: Call) -> bytes:
    call.request()
    codes, presets = call.catalog.listing()
    return fec_pb2.ListCodesResponse(
        codes=[code._asdict() for code in codes],
        presets=[preset._asdict() for preset in presets],
    ).SerializeToString()


# Each with what the metrics call its work. A unary method returns its reply.
_METHODS: dict[str, tuple[Callable[[Call], bytes | None], str | None]] = {
    "Encode": (streams.encode, "encode"),
    "Decode": (streams.decode, "decode"),
    "Verify": (streams.verify, "decode"),
    "Repair": (stored.repair, "decode"),
    "Locate": (stored.locate_range, None),
    "Split": (shards.split, "encode"),
    "Join": (shards.join, "decode"),
    "EncodeMessage": (records.encode_one, "encode"),
    "DecodeMessage": (records.decode_one, "decode"),
    "EncodeMessages": (records.encode_many, "encode"),
    "DecodeMessages": (records.decode_many, "decode"),
    "ListCodes": (_list_codes, None),
    "EncodePackets": (packets.encode, "encode"),
    "DecodePackets": (packets.decode, "decode"),
}


class FecService:
    def __init__(self, shared: SharedState, catalog: Catalog) -> None:
        self._shared, self._catalog = shared, catalog

    def handler(self) -> grpc.GenericRpcHandler:
        handlers = {name: self._handler(name) for name in _METHODS}
        return grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)

    def _handler(self, name: str) -> Any:
        method, operation = _METHODS[name]

        def handle(requests: Iterator[bytes], context: Any, send: Send | None = None) -> bytes:
            call = Call(self._shared, self._catalog, name, operation, requests, context, send)
            return call.run(method)

        if not SERVICE.methods_by_name[name].server_streaming:
            # The same on the wire, but the token and the limits apply before the request is read.
            return grpc.stream_unary_rpc_method_handler(handle)
        # The form that gRPC's own health service uses. It lets another thread send the status.
        handle.experimental_non_blocking = True  # type: ignore[attr-defined]
        return grpc.stream_stream_rpc_method_handler(handle)

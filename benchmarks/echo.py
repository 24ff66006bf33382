"""A bare grpcio server that sends each message back, with no protobuf. Prints its address.

Its Encode codes nothing, and sends one reply that was made beforehand for each group of data.
"""

from concurrent.futures import ThreadPoolExecutor

import grpc

from fecstream_codecs.base.system import keep_freed_memory
from fecstream_proto.fec_pb2 import EncodeResponse

# A default group's sizes. To ask the engine for them would load numba into the peer.
GROUP, READY = 913_352, EncodeResponse(data=bytes(1_054_736)).SerializeToString()


def pretend_to_encode(requests, _):
    held = 0
    for request in requests:
        count, held = divmod(held + len(request), GROUP)
        yield from [READY] * count


keep_freed_memory()  # As `fecstream serve` does.
server = grpc.server(ThreadPoolExecutor(16))
methods = {
    "Stream": grpc.stream_stream_rpc_method_handler(lambda requests, _: requests),
    "Message": grpc.unary_unary_rpc_method_handler(lambda request, _: request),
}
encode = {"Encode": grpc.stream_stream_rpc_method_handler(pretend_to_encode)}
for service, handlers in ("Echo", methods), ("fecstream.v1.FecService", encode):
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, handlers)])
port = server.add_insecure_port("127.0.0.1:0")
server.start()
print(f"serving on 127.0.0.1:{port}", flush=True)
server.wait_for_termination()

"""A bare grpcio server that sends each message back, with no protobuf. Prints its address."""

from concurrent.futures import ThreadPoolExecutor

import grpc

from fecstream_codecs.base.system import keep_freed_memory

keep_freed_memory()  # As `fecstream serve` does.
server = grpc.server(ThreadPoolExecutor(4))
methods = {
    "Stream": grpc.stream_stream_rpc_method_handler(lambda requests, _: requests),
    "Message": grpc.unary_unary_rpc_method_handler(lambda request, _: request),
}
server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Echo", methods)])
port = server.add_insecure_port("127.0.0.1:0")
server.start()
print(f"serving on 127.0.0.1:{port}", flush=True)
server.wait_for_termination()

"""`python -m fecstream_server.probe HOST:PORT` exits 0 if a port without TLS says SERVING."""

import sys

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc


def problem_at(address: str) -> str | None:
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        try:
            reply = health_pb2_grpc.HealthStub(channel).Check(
                health_pb2.HealthCheckRequest(), timeout=5
            )
        except grpc.RpcError as failure:
            return str(failure.details())
    return None if reply.status == reply.SERVING else "NOT_SERVING"


if __name__ == "__main__":
    sys.exit(problem_at(sys.argv[1]) if len(sys.argv) == 2 else __doc__)

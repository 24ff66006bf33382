import threading

import grpc

from churn import BOUND, MAX_MEMORY, churn, mebibytes
from fecstream_proto import fec_pb2 as pb, fec_pb2_grpc
from support import MIB, eventually, started_server

ACTIVE = 'fecstream_streams_active{operation="encode"}'


def test_cancelled_streams_leave_nothing_behind():
    def cancel(stub, count):
        opening = pb.EncodeRequest(config={"pipeline": "rs(15,11)", "raw": True})
        for _ in range(count // 50):
            release = threading.Event()

            def requests(release=release):
                yield from (opening, pb.EncodeRequest(data=bytes(20_000)))
                release.wait()

            for call in [stub.Encode(requests()) for _ in range(50)]:
                next(call)
                call.cancel()
            release.set()
        eventually(lambda: server.scrape()[ACTIVE] == 0)
        return server.scrape()["process_resident_memory_bytes"]

    with started_server() as server, grpc.insecure_channel(server.address) as channel:
        stub = fec_pb2_grpc.FecServiceStub(channel)
        before = cancel(stub, 2000)
        assert cancel(stub, 10_000) - before < 20 * MIB
        assert server.scrape()["fecstream_memory_reserved_bytes"] == 0


def test_churn_stays_within_the_bound_and_is_given_back():
    with started_server("--max-memory", MAX_MEMORY) as server:
        pid = server.process.pid
        before = mebibytes(pid, "VmRSS")
        assert churn(server.address, 2000) > 100
        assert mebibytes(pid, "VmHWM") < BOUND
        eventually(lambda: mebibytes(pid, "VmRSS") < before + 80)

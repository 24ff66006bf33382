"""Clients that keep cancelling their calls, for a test and a benchmark of the server's memory."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import numpy as np

import fecstream
from fecstream_proto import fec_pb2 as pb

MAX_MEMORY, BOUND = "256MiB", 506
"""The manual allows 250 MiB on top of max_memory."""
CLIENTS = 30


def churn(address, calls):
    """Each call sends 4 MiB to Decode, and is cancelled at its first reply. Counts those served."""
    data = fecstream.encode(np.random.default_rng(0).bytes(2**22))[: 2**22]
    requests = [
        pb.DecodeRequest(**step).SerializeToString() for step in ({"config": {}}, {"data": data})
    ]

    def is_served(decode):
        over = threading.Event()

        def source():
            yield from requests
            over.wait()

        call = decode(source(), timeout=120)
        try:
            return next(call) is not None
        except grpc.RpcError as refusal:
            # A connection that has reached its age can close under the data of a refused call.
            if refusal.code().name not in ("RESOURCE_EXHAUSTED", "UNAVAILABLE"):
                raise
            return False
        finally:
            call.cancel()
            over.set()

    def client(_):
        with grpc.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)]) as channel:
            decode = channel.stream_stream("/fecstream.v1.FecService/Decode")
            return sum(is_served(decode) for _ in range(-(-calls // CLIENTS)))

    with ThreadPoolExecutor(CLIENTS) as pool:
        return sum(pool.map(client, range(CLIENTS)))


def mebibytes(pid, field):
    """VmHWM is a process's peak, and VmRSS what it has now."""
    return int(re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024

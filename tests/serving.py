"""Helpers for tests of a running service."""

import contextlib
import queue
import shutil
import socket
import subprocess
import threading
from collections import Counter

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from fecstream.remote import wire
from fecstream_proto import fec_pb2 as pb, fec_pb2_grpc
from fecstream_server import settings
from fecstream_server.process import app
from support import MIB, Server, eventually, need, started_server

SERVING = health_pb2.HealthCheckResponse.SERVING
NOT_SERVING = health_pb2.HealthCheckResponse.NOT_SERVING


@contextlib.contextmanager
def server_here(config=None, **flags):
    """The real server on threads of this process, which starts much sooner than another would."""
    fixed = {"listen": "127.0.0.1:0", "metrics": "127.0.0.1:0", "drain_timeout": 0}
    fixed["max_connection_age"] = "5m"  # On loopback, a new connection is a new client.
    with app.in_background(settings.load({**fixed, "config": config, **flags}, {})) as addresses:
        yield Server(None, *addresses)


def connect(address):
    """A channel with a connection of its own."""
    return grpc.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)])


def health_of(address):
    with connect(address) as channel:
        check = health_pb2_grpc.HealthStub(channel).Check
        return check(health_pb2.HealthCheckRequest(), timeout=1).status


def refusal(action):
    """The status and the reason with which a call through the bare stubs fails."""
    with pytest.raises(grpc.RpcError) as caught:
        action()
    return caught.value.code().name, wire.reason(caught.value)


class OpenStream:
    """An Encode call that the server has accepted, and that stays open."""

    def __init__(self, channel, pipeline="rs(15,11)", raw=True, metadata=None):
        self._requests = queue.SimpleQueue()
        encode = fec_pb2_grpc.FecServiceStub(channel).Encode
        self.call = encode(iter(self._requests.get, None), metadata=metadata)
        self.call.add_done_callback(lambda _: self._requests.put(None))
        for fields in {"config": {"pipeline": pipeline, "raw": raw}}, {"data": bytes(11)}:
            self._requests.put(pb.EncodeRequest(**fields))
        self._requests.put(pb.EncodeRequest(flush={}))
        next(self.call)

    def finish(self):
        self._requests.put(pb.EncodeRequest(finish={}))
        list(self.call)
        return self.call.code()


def in_chunks(data, size=MIB // 3):
    return [data[start : start + size] for start in range(0, len(data), size)]


def read_with_a_break(stream, after, interrupt):
    """All of a stream's output, calling `interrupt` once `after` bytes have come."""
    output = bytearray()
    for chunk in stream:
        if len(output) <= after < len(output) + len(chunk):
            interrupt()
        output += chunk
    assert len(output) > after
    return bytes(output)


def kill_the_busy_one(servers):
    def is_busy(server):
        series = server.scrape().items() if server.process.poll() is None else ()
        return any(value for name, value in series if name.startswith("fecstream_streams_active"))

    (busy,) = filter(is_busy, servers)
    busy.process.kill()
    busy.process.wait()


def free_ports(count):
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in held]


def free_port():
    return free_ports(1)[0]


def make_certificates(folder):
    """`ca` signs `server` and `client`; `stranger` signs itself. Each has a .crt and a .key."""
    need(shutil.which("openssl"), "openssl")
    new_key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -pkeyopt ec_param_enc:named_curve"
    commands = [
        f"req -x509 {new_key} -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt"
        for name in ("ca", "stranger")
    ]
    (folder / "names").write_text("subjectAltName=IP:127.0.0.1,DNS:fecstream.test")
    for serial, name in enumerate(("server", "client"), start=1):
        commands += [
            f"req {new_key} -nodes -subj /CN={name} -keyout {name}.key -out {name}.csr",
            f"x509 -req -in {name}.csr -CA ca.crt -CAkey ca.key -set_serial {serial} -sha256 "
            f"-extfile names -out {name}.crt",
        ]
    for command in commands:
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)
    return folder


def make_dated_certificate(folder, not_before, not_after):
    """`server.crt`, which signs itself, and its key. Only `openssl ca` takes dates."""
    need(shutil.which("openssl"), "openssl")
    (folder / "index").write_text("")
    (folder / "ca.cnf").write_text(
        "[ca]\ndefault_ca=own\n[own]\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\n"
        "default_md=sha256\npolicy=any\nx509_extensions=names\n[any]\ncommonName=supplied\n"
        "[names]\nsubjectAltName=IP:127.0.0.1\n"
    )
    for command in (
        "req -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -pkeyopt ec_param_enc:named_curve "
        "-nodes -subj /CN=server -keyout server.key -out server.csr",
        "ca -batch -config ca.cnf -selfsign -keyfile server.key -in server.csr -out server.crt "
        f"-startdate {not_before:%Y%m%d%H%M%S}Z -enddate {not_after:%Y%m%d%H%M%S}Z",
    ):
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)


@contextlib.contextmanager
def steady_load(stub, threads=4):
    """Calls with no retries, some waiting for their replies and some not. Gives their statuses."""
    statuses, stopped = Counter(), threading.Event()
    request, lock = pb.EncodeMessageRequest(data=b"small"), threading.Lock()

    def count(call):
        with lock:
            statuses[call.code().name] += 1

    def keep_calling(waits):
        for _ in range(100_000):
            call = stub.EncodeMessage.future(request, timeout=60)
            call.add_done_callback(count)
            if stopped.wait(0.005 if waits and call.code() else 0.02):
                call.code()
                return

    callers = [threading.Thread(target=keep_calling, args=[n % 2]) for n in range(threads)]
    for caller in callers:
        caller.start()
    try:
        yield statuses
    finally:
        stopped.set()
        for caller in callers:
            caller.join()


def restart_each(servers, stack, *flags):
    """One after another, while all are busy."""

    def served(server):
        return sum(n for series, n in server.scrape().items() if 'grpc_code="OK"' in series)

    for index, old in enumerate(servers):
        eventually(lambda: all(served(server) > 20 for server in servers))
        old.process.terminate()
        assert old.process.wait(30) == 0
        servers[index] = stack.enter_context(started_server("--listen", old.address, *flags))

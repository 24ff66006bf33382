"""The ports and sockets that gRPC serves on."""

import contextlib
import errno
import os
import socket
import stat
from collections.abc import Iterator
from pathlib import Path

import grpc

from fecstream_codecs.base.errors import FecError, printable
from fecstream_proto.security import split_address
from fecstream_server.ports import listener, locate, naming, with_port
from fecstream_server.process import socket_files
from fecstream_server.settings import socket_path


def check_free(address: str) -> None:
    """gRPC does not say why it cannot bind, so ask the system first."""
    listener(address).close()


@contextlib.contextmanager
def accepting(
    server: grpc.Server, address: str, credentials: grpc.ServerCredentials | None, shared: bool
) -> Iterator[str]:
    """Yields the address with the port that was really taken. A socket's file goes on leaving."""

    def bind(target: str) -> int:
        if credentials is None:
            return server.add_insecure_port(target)
        return server.add_secure_port(target, credentials)

    with contextlib.ExitStack() as stack:
        with naming(address):
            if path := socket_path(address):
                stack.enter_context(socket_files.published(path, bind))
            else:
                if not shared:
                    check_free(address)
                address = with_port(address, bind(with_port(address, split_address(address)[1])))
        yield address


def stop_accepting(address: str) -> bool:
    """Refuse new connections, and leave the others be. Returns whether this system can.

    gRPC offers no way to do that, so this looks for its socket among the process's open files.
    """
    port, found = split_address(address)[1], False
    for link in list(Path("/proc/self/fd").glob("*")):
        with (
            contextlib.suppress(OSError),
            socket.socket(fileno=_copy_if_socket(int(link.name))) as held,
        ):
            is_listening = held.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
            if is_listening and held.getsockname()[1:2] == (port,):
                held.shutdown(socket.SHUT_RDWR)
                found = True
    return found


def _copy_if_socket(descriptor: int) -> int:
    if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
        raise OSError(errno.ENOTSOCK, os.strerror(errno.ENOTSOCK))
    return os.dup(descriptor)


@contextlib.contextmanager
def reserved(address: str) -> Iterator[str]:
    """Keep a port for workers to share. Another server's `check_free` then fails."""
    if socket_path(address):
        raise FecError(
            f"--workers needs HOST:PORT, since workers cannot share {printable(address)}; "
            "run a server for each socket, and give clients all their addresses"
        )
    check_free(address)
    family, where = locate(address)
    with socket.socket(family) as holder:
        with naming(address):
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            # Get past the closed connections of an earlier server, and then keep others out.
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind(where)
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)
        yield with_port(address, holder.getsockname()[1])

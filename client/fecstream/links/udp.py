"""Sending and receiving datagrams, many to a system call where Linux allows it."""

import contextlib
import errno
import logging
import select
import socket
import struct
import sys
import time
from collections.abc import Iterator
from typing import Self

import numpy as np

from fecstream.file_names import WINDOWS
from fecstream.links.addresses import Address
from fecstream.links.drops import DropCounter
from fecstream_codecs.base.buffers import Buffer, Bytes
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.formats.packets.api import Datagrams

LARGEST_DATAGRAM = 65_507
WANTED_BUFFER = 32 * 1024 * 1024
# Python's socket module does not name these.
_UDP_SEGMENT, _UDP_GRO, _SO_RCVBUFFORCE = 103, 104, 33
_PATH_MTU = {socket.AF_INET: (0, 14), socket.AF_INET6: (41, 24)}  # IP_MTU and IPV6_MTU.
_LINUX = sys.platform == "linux"
_IP_AND_UDP = {socket.AF_INET: 28, socket.AF_INET6: 48}
# A sender that has fallen behind may catch up by this many seconds of its rate.
_CREDIT = 0.005
_SHORTEST_SLEEP = 0.0005
# A firewall, a full queue or a link that is down: to a sender, these are drops like any other.
_DROPS = {errno.EPERM, errno.ENOBUFS, errno.ECONNREFUSED, errno.ECONNRESET}
_OUTAGES = {errno.ENETUNREACH, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENODEV}
# An IPv6 link that goes down loses its address, and checks it for a second or two when it is back.
_OUTAGES |= {errno.EADDRNOTAVAIL, errno.EHOSTDOWN}
_log = logging.getLogger("fecstream")


class _Socket:
    def __init__(self, address: Address) -> None:
        self.address = address
        self._socket = socket.socket(address.family, socket.SOCK_DGRAM)

    def _try_option(self, level: int, option: int, value: int) -> bool:
        try:
            self._socket.setsockopt(level, option, value)
        except OSError:
            return False
        return True

    @contextlib.contextmanager
    def _naming(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._socket.close()
            unnamed = self.address.takes_interface and not self.address.interface
            routeless = unnamed and error.errno in {*_OUTAGES, errno.EINVAL}
            hint = "; name a network interface with --interface" if routeless else ""
            raise FecError(f"cannot {action} {self.address.text}: {error.strerror}{hint}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._socket.close()


class Transmitter(_Socket):
    """Sends at no more than `rate` bits a second, headers of IP and UDP included.

    Up to `together` datagrams of one size go to the system as one, which a virtual link or a
    firewall then drops as one.
    """

    def __init__(self, address: Address, rate: float, together: int = 1, ttl: int = 1) -> None:
        super().__init__(address)
        self._seconds_a_byte, self._free_at = 8 / rate, 0.0
        self._extra = _IP_AND_UDP[address.family]
        can_segment = _LINUX and self._try_option(socket.IPPROTO_UDP, _UDP_SEGMENT, 0)
        self._together = together if can_segment else 1
        self.datagrams = self.bytes = 0
        self.dropped = 0
        """How many of the `datagrams` the system would not send."""
        self.busy = 0.0
        """The seconds that all of them take at the rate."""
        self.last_sent = time.monotonic()
        self._troubles: set[int | None] = set()
        with self._naming("send to"):
            if not address.where[1]:
                raise OSError(errno.EINVAL, "port 0 is not a destination")
            self._try_option(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            if address.host.is_multicast:
                address.aim_at_group(self._socket, ttl)

    def send(self, runs: list[Bytes]) -> None:
        """Each row of each run is a datagram."""
        for run in runs:
            for start in range(0, len(run), step := self._together):
                self._send_group(run[start : start + step])

    def send_one(self, datagram: Buffer) -> None:
        self._send_group(np.frombuffer(datagram, np.uint8)[None])

    def _send_group(self, group: Bytes) -> None:
        count, size = group.shape
        self._pace(count * (size + self._extra))
        try:
            if count == 1:
                self._socket.sendto(group.data, self.address.where)
            else:
                segments = socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", size)
                self._socket.sendmsg([group.data], [segments], 0, self.address.where)
        except OSError as error:
            if count > 1 and error.errno not in _DROPS | _OUTAGES:
                self._together = 1  # The device cannot segment, or its MTU is too small.
                self.send([group])
                return
            self._tolerate(error)
            self.dropped += count
        self.datagrams += count
        self.bytes += count * size

    def _pace(self, size: int) -> None:
        self.last_sent = now = time.monotonic()
        if (early := self._free_at - now) > _SHORTEST_SLEEP:
            time.sleep(early)
        self._free_at = max(self._free_at, now - _CREDIT) + size * self._seconds_a_byte
        self.busy += size * self._seconds_a_byte

    def _tolerate(self, error: OSError) -> None:
        if error.errno not in _DROPS and not (error.errno in _OUTAGES and self.datagrams):
            with self._naming("send to"):
                raise error
        if error.errno not in self._troubles:
            self._troubles.add(error.errno)
            _log.warning("this system drops datagrams to %s: %s", self.address.text, error.strerror)


def largest_unfragmented(address: Address) -> int:
    """The longest datagram that fits the path, as far as Linux knows it by now. Nothing is sent."""
    if _LINUX:
        with (
            contextlib.suppress(OSError),
            socket.socket(address.family, socket.SOCK_DGRAM) as probe,
        ):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            if address.host.is_multicast:
                address.aim_at_group(probe, 1)
            probe.connect(address.where)
            return probe.getsockopt(*_PATH_MTU[address.family]) - _IP_AND_UDP[address.family]
    return LARGEST_DATAGRAM


class Listener(_Socket):
    def __init__(self, address: Address) -> None:
        super().__init__(address)
        self._buffer = np.empty(2**20, np.uint8)
        self.drops = DropCounter(self._socket)
        with self._naming("listen on"):
            # Root may pass the system's limit. Linux cuts a larger wish down, and others refuse it.
            if not (_LINUX and self._try_option(socket.SOL_SOCKET, _SO_RCVBUFFORCE, WANTED_BUFFER)):
                sizes = (WANTED_BUFFER >> halvings for halvings in range(8))
                any(self._try_option(socket.SOL_SOCKET, socket.SO_RCVBUF, size) for size in sizes)
            self._merges = _LINUX and self._try_option(socket.IPPROTO_UDP, _UDP_GRO, 1)
            if address.host.is_multicast:  # Several programs may listen to one group.
                self._try_option(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                if _LINUX and address.interface:
                    address.shut_out_other_interfaces(self._socket)
            where = address.where
            # Winsock binds no group's address, and gives a socket only the groups that it joins.
            self._socket.bind(("", where[1]) if WINDOWS and address.host.is_multicast else where)
            if address.host.is_multicast:
                address.join_group(self._socket)
            self._socket.setblocking(False)
        self.name = f"{address.text.rpartition(':')[0]}:{self._socket.getsockname()[1]}"
        """With the port that was really taken."""

    def receive(self, timeout: float, most: int) -> Datagrams:
        """Wait for a datagram, and return about `most` of those that are there by then.

        The next call overwrites them.
        """
        sizes: list[int] = []
        used, view = 0, self._buffer.data
        ready = select.select([self._socket], [], [], max(0.0, timeout))[0]
        try:
            while ready and len(sizes) < most and len(view) - used >= 2**16:
                if self._merges:
                    size, notes, _, _ = self._socket.recvmsg_into([view[used:]], 32)
                else:
                    size, notes = self._socket.recv_into(view[used:]), []
                used += size
                if notes:  # Several datagrams of one size, of which the last may be shorter.
                    segment = int.from_bytes(notes[0][2], sys.byteorder)
                    sizes += [segment] * (full := (size - 1) // segment)
                    size -= full * segment
                sizes.append(size)
        except (BlockingIOError, ConnectionResetError):
            pass
        return Datagrams(self._buffer[:used], sizes)

    def overflow_advice(self) -> str:
        granted = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        return (
            f", or run `sysctl net.core.rmem_max={WANTED_BUFFER}`"
            if granted < WANTED_BUFFER
            else ""
        )

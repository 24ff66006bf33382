"""What Linux dropped at a socket, and why. Other systems do not tell."""

import contextlib
import socket
import struct
import sys
from collections import Counter, deque
from pathlib import Path
from typing import NamedTuple

_SO_MEMINFO = 55
_MEMINFO = struct.Struct("32xI")  # Its ninth number counts drops.


class Drops(NamedTuple):
    overflows: int = 0
    bad_checksums: int = 0


class DropCounter:
    """A socket has one count for all causes, so the whole system's counts share it out."""

    def __init__(self, listener: socket.socket) -> None:
        self._socket, self._count = listener, 0
        # The counts are not read at one instant, so causes are sought over the last two intervals.
        self._causes = deque([_system_drops()], maxlen=3)

    def take(self) -> Drops:
        """Those since the last call."""
        before = self._count
        if sys.platform == "linux":
            with contextlib.suppress(OSError, struct.error):
                info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
                (self._count,) = _MEMINFO.unpack(info)
        count = (self._count - before) % 2**32
        self._causes.append(now := _system_drops())
        full, bad = (max(0, new - old) for new, old in zip(now, self._causes[0], strict=True))
        bad_checksums = round(count * bad / (full + bad)) if bad else 0
        return Drops(count - bad_checksums, bad_checksums)


def _system_drops() -> Drops:
    counts: Counter[str] = Counter()
    with contextlib.suppress(OSError, ValueError):
        lines = Path("/proc/net/snmp").read_text().splitlines()
        names, values = (line.split()[1:] for line in lines if line.startswith("Udp:"))
        counts.update(dict(zip(names, map(int, values), strict=True)))
        for name, value in map(str.split, Path("/proc/net/snmp6").read_text().splitlines()):
            counts[name.removeprefix("Udp6")] += int(value)
    return Drops(counts["RcvbufErrors"], counts["InCsumErrors"])

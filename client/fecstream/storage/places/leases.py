"""A lock on a server: a small file that names its holder, who renews it and then removes it.

Not every server can create a file conditionally, and few can replace one so, which it takes to
succeed a holder that has died. So whoever would write the lock first files a claim beside it, under
a name of its own, and goes on only once it sees no other. Of two that file at once, the later one
must see the earlier.
"""

import contextlib
import errno
import os
import re
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from fecstream import files
from fecstream.file_calls import process_exists
from fecstream.storage.places import waiting
from fecstream.storage.places.base import LockedError, Place

CLAIM = re.compile(r"lock-[0-9a-f]{16}")
_RENEWAL, _LIFE = 60, 600
_SETTLING = 0.2


class _Signature(NamedTuple):
    """What a lock or a claim holds. One that cannot be understood is long out of date."""

    holder: str = ""
    renewed: int = 0
    has_ended: bool = False

    @property
    def is_alive(self) -> bool:
        return not self.has_ended and time.time() - self.renewed < _LIFE


def _signature(file: Place) -> _Signature | None:
    try:
        with file.open() as source:
            text = source.read(0, min(source.size, 1024)).tobytes()
        host, pid, token, renewed = text.decode().split()
        has_ended = host == socket.gethostname() and not process_exists(int(pid))
        return _Signature(f"{host} {pid} {token}", int(renewed), has_ended)
    except FileNotFoundError:
        return None
    except (ValueError, OverflowError):
        return _Signature()


def _new_holder() -> str:
    return f"{socket.gethostname()} {os.getpid()} {secrets.token_hex(8)}"


@dataclass(frozen=True)
class Lease:
    file: Place
    holder: str = field(default_factory=_new_holder)

    @contextlib.contextmanager
    def held(self) -> Iterator[Callable[[], None]]:
        if (found := _signature(self.file)) and found.is_alive:
            raise self._taken(found)
        released = threading.Event()
        renewer = threading.Thread(target=self._renew, args=[released], daemon=True)
        try:
            self._replace(found)
            waiting.pause(_SETTLING)  # Older releases file no claim, and write over any lock.
            self.confirm()
            renewer.start()
            yield self.confirm
        finally:
            released.set()
            with waiting.tidying():
                while renewer.is_alive():  # Or it might write the lock again.
                    waiting.pause(0.001)
                if (found := _signature(self.file)) and found.holder == self.holder:
                    self.file.remove()

    def confirm(self, fresher_than: float = _LIFE / 2) -> None:
        """Raises unless the lock is ours, and will be for a while."""
        if not (found := _signature(self.file)) or found.holder != self.holder:
            raise self._taken()
        if time.time() - found.renewed >= fresher_than:
            self._replace(found)

    def _renew(self, released: threading.Event) -> None:
        while not released.wait(_RENEWAL):
            with contextlib.suppress(OSError):
                self.confirm(fresher_than=0)

    def _replace(self, expected: _Signature | None) -> None:
        """Sign the lock, if it is still as it was found."""
        claim = self.file.sibling(f"lock-{secrets.token_hex(8)}")
        try:
            self._sign(claim, overwrite=True)
            self._await_turn(claim)
            if _signature(self.file) != expected:
                raise self._taken()
            self._sign(self.file, overwrite=expected is not None)
        except FileExistsError:
            raise self._taken() from None
        finally:
            with waiting.tidying():
                claim.remove()

    def _await_turn(self, claim: Place) -> None:
        """Where two see each other, the one with the higher name gives way."""
        deadline = time.monotonic() + waiting.time_limit()
        while rivals := [name for name in self._claims() if name != claim.basename]:
            if min(rivals) < claim.basename or time.monotonic() > deadline:
                raise self._taken()
            waiting.pause(_SETTLING)

    def _claims(self) -> Iterator[str]:
        for name in filter(CLAIM.fullmatch, self.file.sibling("").listing().files):
            if (found := _signature(claim := self.file.sibling(name))) and found.is_alive:
                yield name
            elif found:
                with contextlib.suppress(FileNotFoundError):
                    claim.remove()

    def _sign(self, file: Place, overwrite: bool) -> None:
        with file.create(overwrite) as out:
            files.write_all(out, f"{self.holder} {int(time.time())}".encode())

    def _taken(self, by: _Signature | None = None) -> LockedError:
        error = LockedError(errno.EBUSY, "another run holds this lock", self.file.name)
        if by:
            host, pid, _ = by.holder.split()
            left = by.renewed + _LIFE - int(time.time())
            error.holder = f"process {pid} on {host}, for {left:,} s more unless it renews its lock"
        return error

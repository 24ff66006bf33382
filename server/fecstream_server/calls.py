"""The life of one call: admission, turns at the processors, idle time, and its status."""

import logging
import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError

from fecstream_codecs.base.errors import FecError, UncorrectableError
from fecstream_codecs.base.report import Report
from fecstream_codecs.base.workers import processors
from fecstream_codecs.formats.limits import Cost
from fecstream_codecs.formats.pieces import Piece
from fecstream_proto import bulk
from fecstream_server import logs, messages
from fecstream_server.access import Access
from fecstream_server.admission import Admission
from fecstream_server.metrics import Metrics
from fecstream_server.refusals import Refusal, reason_for
from fecstream_server.settings import Settings
from fecstream_server.turns import COSTLY_SECONDS, SLOW_TURN_SECONDS, TurnQueue

Result = TypeVar("Result")
Send = Callable[[bytes | None], None]
"""Writes a reply and waits until the client has room for it. None sends the status."""

# A group is held as input, sorted frames, erasure flags, output and a reply.
_COPIES_OF_A_GROUP = 5
# gRPC can report the end of a cancelled call's requests just before it reports the cancellation.
_CANCELLATION_LAG = 0.05


class _GoneError(Exception):
    """The call is over, and nobody is left to tell."""


class SharedState:
    """What the calls of one process share."""

    def __init__(self, settings: Settings, access: Access, metrics: Metrics) -> None:
        self.settings, self.access, self.metrics = settings, access, metrics
        self.admission = Admission(settings)
        width = settings.threads or max(1, processors() // settings.workers)
        self.quick_queue, self.slow_queue = TurnQueue(width), TurnQueue(width)
        self.calls: set[Call] = set()

    def end_idle_calls(self, stopped: threading.Event) -> None:
        timeout = self.settings.idle_timeout
        while not stopped.wait(min(1, timeout / 4)):
            for call in self.calls.copy():
                call.end_if_idle(timeout)


class Call:
    def __init__(
        self,
        shared: SharedState,
        method: str,
        requests: Iterator[bytes],
        context: grpc.ServicerContext,
        send: Send | None = None,
    ) -> None:
        self._shared, self._method = shared, method
        self._requests, self._context, self._send = requests, context, send
        self._started = time.monotonic()
        self._loss_logged = -math.inf
        self._client: Hashable = None
        self._reserved = self._group_memory = 0
        self._queue, self._has_turn = shared.quick_queue, False
        self._reading_since: float | None = None
        self._writing_since: float | None = None
        self._ending = threading.Lock()  # Whoever takes it decides the status.

    def run(self, method: Callable[["Call"], Any]) -> bytes:
        """Returns the reply, if the method has a single one."""
        error: FecError | None = None
        reply = b""
        try:
            reply = self._admitted(method) or b""
        except (_GoneError, grpc.RpcError):
            pass
        except DecodeError:
            error = Refusal("PROTOCOL", "a request is not valid protobuf")
        except FecError as refused:
            error = refused.with_traceback(None)  # A cycle would keep the call's buffers alive.
        except Exception:
            logs.event(logging.ERROR, "bug", f"{self._method} failed", trace=True)
            error = Refusal("INTERNAL", "internal error; see the server's log")
        self._end(error)
        return reply

    def _admitted(self, method: Callable[["Call"], Any]) -> Any:
        shared = self._shared
        self._client = shared.access.identify(self._context)
        shared.admission.enter(self._client)
        shared.calls.add(self)
        try:
            self.reserve()
            return method(self)
        finally:
            shared.calls.discard(self)
            shared.admission.leave(self._client, self._reserved)
            shared.metrics.reserved.add(-self._reserved)

    def read(self, missing: str) -> bytes:
        """The next request. `missing` is the complaint if there is none."""
        self._reading_since = time.monotonic()
        request = next(self._requests, None)
        self._reading_since = None
        if request is None:
            over = threading.Event()
            if self._context.add_callback(over.set):
                over.wait(_CANCELLATION_LAG)
            raise Refusal("PROTOCOL", missing)
        return request

    def write(self, reply: bytes) -> None:
        assert self._send is not None
        self._writing_since = time.monotonic()
        self._send(reply)
        self._writing_since = None

    def note_loss(self, findings: Report | None) -> None:
        """Log it now, since a live stream may go on for days. At most one line a second."""
        if findings is None or not (findings.lost_ranges or findings.reception["lost"]):
            return
        if time.monotonic() - self._loss_logged >= 1:
            self._loss_logged, peer = time.monotonic(), self._context.peer()
            logs.event(logging.WARNING, "loss", findings.summary(), method=self._method, peer=peer)

    def afford(self, cost: Cost) -> None:
        """Make room for groups of this cost, before any is allocated."""
        self._group_memory = _COPIES_OF_A_GROUP * cost.group_bytes + cost.table_bytes
        self.reserve()
        if cost.work_seconds > COSTLY_SECONDS:
            self._move_to_slow_queue()

    def reserve(self, held: int = 0) -> None:
        """`held` is input that the engine keeps, which it copies when its buffer fills."""
        shared = self._shared
        needed = bulk.WINDOW + shared.settings.max_message + self._group_memory + 2 * held
        if needed > self._reserved:
            shared.admission.grow(self._client, self._reserved, needed)
            shared.metrics.reserved.add(needed - self._reserved)
            self._reserved = needed

    def in_turn(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Wait for a turn at the processors, and do this during it."""
        self._queue.enter(self._client)
        self._has_turn, started = True, time.monotonic()
        try:
            if not self._context.is_active():
                raise _GoneError
            return work(*arguments)
        finally:
            self._has_turn = False
            self._queue.leave()
            if time.monotonic() - started > SLOW_TURN_SECONDS:
                self._move_to_slow_queue()

    def in_turns(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        """The same pieces, each made during a turn of its own."""
        while piece := self.in_turn(next, pieces, None):
            yield piece

    def _move_to_slow_queue(self) -> None:
        before, self._queue = self._queue, self._shared.slow_queue
        if self._has_turn and before is not self._queue:
            before.leave()
            self._queue.enter(self._client)

    def end_if_idle(self, timeout: float) -> None:
        """From another thread. A status cannot reach a client that has stopped reading."""
        reading, writing = self._reading_since, self._writing_since
        if (since := reading or writing) and time.monotonic() - since > timeout:
            problem = f"the client was idle for longer than idle_timeout, {timeout:g} s"
            self._end(Refusal("IDLE", problem), cancel=bool(writing) or self._send is None)

    def _end(self, error: FecError | None, cancel: bool = False) -> None:
        if not self._ending.acquire(blocking=False):
            return
        context, code = self._context, grpc.StatusCode.OK
        if not context.is_active():
            late = context.time_remaining() == 0
            code = grpc.StatusCode.DEADLINE_EXCEEDED if late else grpc.StatusCode.CANCELLED
            error = None
        elif error:
            status = messages.status_of(error)
            context.set_code(code := status.code)
            context.set_details(status.details)
            context.set_trailing_metadata(status.trailing_metadata)
        self._account(code, error)
        if cancel:
            context.cancel()
        elif self._send:
            self._send(None)

    def _account(self, code: grpc.StatusCode, error: FecError | None) -> None:
        self._shared.metrics.count_call(self._method, code)
        level, fields = logging.DEBUG, {}
        if isinstance(error, UncorrectableError):
            level = logging.WARNING
        elif error:
            level, fields = logging.INFO, {"reason": reason_for(error)}
            self._shared.metrics.refusals.add(1, fields["reason"].lower())
        if logs.wanted(level):
            logs.event(
                level,
                "call",
                str(error or "the call ended")[:600],
                method=self._method,
                code=code.name,
                peer=self._context.peer(),
                seconds=round(time.monotonic() - self._started, 4),
                **fields,
            )

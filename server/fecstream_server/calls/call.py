"""The life of one call: admission, turns at the processors, idle time, and its status."""

import logging
import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError

from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.workers import processors
from fecstream_codecs.formats.limits import Cost
from fecstream_codecs.formats.portions import Portion
from fecstream_proto import bulk
from fecstream_server import logs
from fecstream_server.calls import messages
from fecstream_server.calls.access import Access
from fecstream_server.calls.admission import Admission
from fecstream_server.calls.catalog import Admitted
from fecstream_server.calls.turns import COSTLY_SECONDS, PATIENCE_SECONDS, TurnQueue
from fecstream_server.monitoring.account import CallAccount
from fecstream_server.monitoring.metrics import Metrics
from fecstream_server.refusals import Refusal
from fecstream_server.settings import Settings

Result = TypeVar("Result")
Send = Callable[[bytes | None], None]
"""Writes a reply and waits until the client has room for it. None sends the status."""

MAX_REQUEST_ID = 200
# A group is held as input, sorted frames, erasure flags, output and a reply.
_COPIES_OF_A_GROUP = 5
# A pipeline's cost is that of decoding at its worst, which encoding seldom comes near.
_ENCODING_SECONDS_A_BYTE = 1e-8
_SLOW_TURN_SECONDS = 0.25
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
        self.quick_queue, self.slow_queue = TurnQueue(width, PATIENCE_SECONDS), TurnQueue(width)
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
        self.account = CallAccount(shared.metrics, method, context.peer())
        metadata = dict(context.invocation_metadata())
        self.account.request_id = str(metadata.get("x-request-id", ""))[:MAX_REQUEST_ID]
        self.account.traceparent = str(metadata.get("traceparent", ""))[:MAX_REQUEST_ID]
        self._client: Hashable = None
        self._cost = Cost(1, 0, 0.0)
        self._in_hand, self._last_turn_seconds = 0, 0.0
        self._reserved = self._group_memory = 0
        self._queue: TurnQueue | None = None  # That in which it has a turn now.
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
        self._client, self.account.client = shared.access.identify(self._context)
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

    def afford(self, pipeline: Admitted, encoding: bool = False) -> None:
        """Make room for this pipeline's groups and tables, before any is allocated."""
        shared, cost = self._shared, pipeline.cost
        self.account.pipeline = pipeline.label
        self._group_memory = _COPIES_OF_A_GROUP * cost.group_bytes + cost.table_bytes
        self.reserve()
        shared.metrics.cached.add(shared.admission.make_room(pipeline.text, cost.table_bytes))
        most = _ENCODING_SECONDS_A_BYTE * cost.group_bytes if encoding else math.inf
        self._cost = cost._replace(work_seconds=min(cost.work_seconds, most))
        if self._queue and self._queue is not self._due_queue():  # A descriptor has just shown it.
            self._queue.leave()
            self._enter_queue()

    def bring(self, size: int) -> None:
        """Say how much the coming turns have to work on, at most."""
        self._in_hand = size

    def reserve(self, held: int = 0) -> None:
        """`held` is input that the engine keeps, which it copies when its buffer fills."""
        shared = self._shared
        needed = bulk.WINDOW + shared.settings.max_message + self._group_memory + 2 * held
        if needed > self._reserved:
            shared.admission.grow(self._client, self._reserved, needed)
            shared.metrics.reserved.add(needed - self._reserved)
            self._reserved = needed
            shared.metrics.cached.add(shared.admission.make_room())

    def in_turn(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Wait for a turn at the processors, and do this during it."""
        self._enter_queue()
        started = time.thread_time()
        try:
            if not self._context.is_active():
                raise _GoneError
            return work(*arguments)
        finally:
            assert self._queue is not None
            self._queue.leave()
            self._queue, self._last_turn_seconds = None, time.thread_time() - started

    def in_turns(self, portions: Iterator[Portion]) -> Iterator[Portion]:
        """The same portions, each made during a turn of its own."""
        while portion := self.in_turn(next, portions, None):
            yield portion

    def _due_queue(self) -> TurnQueue:
        """A little data is cheap whatever its pipeline, and an estimate may prove too low."""
        estimate = self._cost.work_seconds * min(1, self._in_hand / self._cost.group_bytes)
        is_costly = estimate > COSTLY_SECONDS or self._last_turn_seconds > _SLOW_TURN_SECONDS
        return self._shared.slow_queue if is_costly else self._shared.quick_queue

    def _enter_queue(self) -> None:
        self._queue, since = self._due_queue(), time.monotonic()
        self._queue.enter(self._client)
        name = "costly" if self._queue is self._shared.slow_queue else "cheap"
        self._shared.metrics.queueing.observe(time.monotonic() - since, name)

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
        self.account.close(code.name, error)
        if cancel:
            context.cancel()
        elif self._send:
            self._send(None)

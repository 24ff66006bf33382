"""The life of one call: admission, turns at the processors, idle time, and its status."""

import contextlib
import logging
import math
import threading
import time
import urllib.parse
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError

from fecstream_codecs.base import system
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.workers import processors
from fecstream_codecs.formats.container.api import Descriptor
from fecstream_codecs.formats.limits import Cost
from fecstream_codecs.formats.portions import Portion
from fecstream_codecs.pipeline.parser import ParsedPipeline
from fecstream_proto import bulk, values
from fecstream_server import logs
from fecstream_server.calls import messages
from fecstream_server.calls.access import Access
from fecstream_server.calls.admission import Admission
from fecstream_server.calls.catalog import Admitted, Catalog
from fecstream_server.calls.turns import COSTLY_SECONDS, PATIENCE_SECONDS, TurnQueue
from fecstream_server.monitoring.account import CallAccount
from fecstream_server.monitoring.metrics import Metrics
from fecstream_server.refusals import Refusal
from fecstream_server.settings import Settings

Result = TypeVar("Result")
Send = Callable[[bytes | None], None]
"""Writes a reply and waits until the client has room for it. None sends the status."""

NO_FINISH = "the stream closed without a finish, so it is cut short"
_NOT_READING = (
    "the client has read no reply {}, so the server has stopped reading too; "
    "a client must read replies while it sends"
)
_STALL_SECONDS = 10
# A group is held as input, sorted frames, erasure flags, output and a reply.
_COPIES_OF_A_GROUP = 5
# A pipeline's cost is that of decoding at its worst, which encoding seldom comes near.
_ENCODING_SECONDS_A_BYTE = 1e-8
_SLOW_TURN_SECONDS = 0.25
# gRPC can report the end of a cancelled call's requests just before it reports the cancellation.
_CANCELLATION_LAG = 0.05


def _callers_text(value: str | bytes | None) -> str:
    return urllib.parse.unquote(value)[: values.MAX_REQUEST_ID] if value else ""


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
        self.largest_request = settings.max_message + settings.max_pipeline_length + 64 * 1024

    def end_idle_calls(self, stopped: threading.Event) -> None:
        """And once calls have stopped coming, give their memory back to the system."""
        timeout, seen, trimmed = self.settings.idle_timeout, -math.inf, -math.inf
        while not stopped.wait(min(1, timeout / 4)):
            self._end_idle(timeout)
            if seen == self.admission.last_arrival != trimmed and not self.calls:
                trimmed = seen
                system.return_freed_memory()
            seen = self.admission.last_arrival

    def _end_idle(self, timeout: float) -> None:
        for call in self.calls.copy():
            call.end_if_idle(timeout)


class Call:
    """`operation` is what the metrics call its work, if it codes anything."""

    def __init__(
        self,
        shared: SharedState,
        catalog: Catalog,
        method: str,
        operation: str | None,
        requests: Iterator[bytes],
        context: grpc.ServicerContext,
        send: Send | None,
    ) -> None:
        self._shared, self.catalog, self.metrics = shared, catalog, shared.metrics
        self._method, self.operation = method, operation or ""
        self._requests, self._context, self._send = requests, context, send
        self._peer = context.peer()
        self.account = CallAccount(shared.metrics, method, self._peer)
        metadata = dict(context.invocation_metadata())
        self.account.request_id = _callers_text(metadata.get("x-request-id"))
        self.account.traceparent = _callers_text(metadata.get("traceparent"))
        self._client: Hashable = None
        self._cost = Cost(1, 0, 0.0)
        self._in_hand, self._was_slow = 0, False
        self._clocks = -math.inf, 0.0  # The time, and what the thread had used by then.
        self._reserved = self._group_memory = 0
        self._queue: TurnQueue | None = None  # That in which it has a turn now.
        self._reading_since: float | None = None
        self._writing_since: float | None = None
        self._is_known_to_stall = False
        self._ending = threading.Lock()  # Whoever takes it decides the status.

    def run(self, method: Callable[["Call"], Any]) -> bytes:
        """Returns the reply, if the method has a single one."""
        error: FecError | None = None
        reply = b""
        try:
            reply = self._admitted(method) or b""
        except (_GoneError, grpc.RpcError) as gone:
            gone.__traceback__ = None  # gRPC keeps the error, in a cycle with the call's buffers.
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
            if not self.operation:
                return method(self)
            with shared.metrics.active.counting(self.operation):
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
        if len(request) > self._shared.largest_request:
            most = self._shared.settings.max_message
            problem = f"a request has {len(request):,} bytes, and max_message is {most:,}"
            raise Refusal("REQUEST_SIZE", f"{problem}; send the data in smaller parts")
        return request

    def request(self) -> bytes:
        """That of a unary call."""
        return self.read("the call has no request")

    def config(self, kind: Any) -> Any:
        no_config = "a stream starts with a config"
        opening = kind.FromString(self.read(no_config))
        if not opening.HasField("config"):
            raise Refusal("PROTOCOL", no_config)
        return opening.config

    def steps(self, kind: Any) -> Iterator[bulk.Parcel]:
        """The requests that follow the config, up to and with the finish."""
        name = None
        while name != "finish":
            step = bulk.unpack(kind, self.read(NO_FINISH))
            if (name := step.message.WhichOneof("kind")) in (None, "config"):
                problem = "after its config, a stream has only data, flushes and a finish"
                raise Refusal("PROTOCOL", problem)
            self.count_input(len(step.data))
            yield step

    def count_input(self, size: int) -> None:
        self.metrics.bytes.add(size, self.operation, "in")

    def send(self, portion: Portion, last: Any = None, each: Any = None) -> None:
        """Count it, and write its replies. `last` and `each` are messages with more fields."""
        self.account.record(self.operation, portion)
        for reply in messages.replies(portion, last, each):
            self.write(reply)

    def write(self, reply: bytes) -> None:
        assert self._send is not None
        self._writing_since = time.monotonic()
        self._send(reply)
        self._writing_since = None

    def resolve(self, text: str, raw: bool, encoding: bool = False) -> ParsedPipeline:
        """A config's pipeline, if the call may use it."""
        pipeline, admitted = self.catalog.resolve(text, raw)
        self.afford(admitted, encoding)
        return pipeline

    def admit(self, descriptor: Descriptor) -> None:
        """Raises unless the call may read such a container."""
        self.afford(self.catalog.admit(descriptor))

    def afford(self, pipeline: Admitted, encoding: bool = False, abreast: int = 1) -> None:
        """Make room for its tables, and for so many groups `abreast`, before any is allocated."""
        shared, (size, tables, seconds) = self._shared, pipeline.cost
        cost = Cost(abreast * size, tables, abreast * seconds)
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

    def reserve(self, held: int = 0, waiting: int = 0) -> None:
        """The engine copies its `held` input when its buffer fills. More may be `waiting`."""
        shared = self._shared
        needed = bulk.WINDOW + shared.settings.max_message + self._group_memory + 2 * held + waiting
        if needed > self._reserved:
            shared.admission.grow(self._client, self._reserved, needed, self._peer)
            shared.metrics.reserved.add(needed - self._reserved)
            self._reserved = needed
            shared.metrics.cached.add(shared.admission.make_room())

    def in_turn(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Wait for a turn at the processors, and do this during it."""
        self._enter_queue()
        # Asking for a thread's time is a system call, so quick turns share one reading.
        if (started := time.monotonic()) - self._clocks[0] > _SLOW_TURN_SECONDS / 10:
            self._clocks = started, time.thread_time()
        try:
            if not self._context.is_active():
                raise _GoneError
            return work(*arguments)
        finally:
            assert self._queue is not None
            self._queue.leave()
            self._queue, was_long = None, time.monotonic() - started > _SLOW_TURN_SECONDS
            self._was_slow = was_long and time.thread_time() - self._clocks[1] > _SLOW_TURN_SECONDS

    def in_turns(self, results: Iterator[Result]) -> Iterator[Result]:
        """The same results, each made during a turn of its own."""
        while (result := self.in_turn(next, results, None)) is not None:
            yield result

    @contextlib.contextmanager
    def out_of_turn(self) -> Iterator[None]:
        """For waiting on the client in the middle of a turn."""
        assert self._queue is not None
        self._queue.leave()
        try:
            yield
        finally:
            self._enter_queue()

    def _due_queue(self) -> TurnQueue:
        """A little data is cheap whatever its pipeline, and an estimate may prove too low."""
        estimate = self._cost.work_seconds * min(1, self._in_hand / self._cost.group_bytes)
        is_costly = estimate > COSTLY_SECONDS or self._was_slow
        return self._shared.slow_queue if is_costly else self._shared.quick_queue

    def _enter_queue(self) -> None:
        self._queue, since = self._due_queue(), time.monotonic()
        self._queue.enter(self._client)
        name = "costly" if self._queue is self._shared.slow_queue else "cheap"
        self._shared.metrics.queueing.observe(time.monotonic() - since, name)

    def end_if_idle(self, timeout: float) -> None:
        """From another thread. A status cannot reach a client that has stopped reading."""
        reading, writing = self._reading_since, self._writing_since
        waited = time.monotonic() - (reading or writing or math.inf)
        if waited > timeout:
            limit = f"for longer than idle_timeout, {timeout:g} s"
            problem = f"the client was idle {limit}" if reading else _NOT_READING.format(limit)
            self._end(Refusal("IDLE", problem), cancel=bool(writing) or self._send is None)
        elif waited > _STALL_SECONDS and not (reading or self._is_known_to_stall):
            self._is_known_to_stall = True
            self.account.log(logging.INFO, "stalled", _NOT_READING.format(f"for {waited:.0f} s"))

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
        if code != grpc.StatusCode.OK:
            self._shared.admission.turn_away(self._peer)
        if cancel:
            context.cancel()
        elif self._send:
            self._send(None)

"""One stream, over as many calls as it takes: when a replica dies, the next carries on."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import grpc

from fecstream.interface import Chunk
from fecstream.remote.inbox import Inbox, has_checkpoint
from fecstream.remote.outbox import Outbox
from fecstream.remote.replicas import Attempts, Route
from fecstream.remote.wire import InputPart, ServerError, reason
from fecstream_codecs.base.contents import MovedError
from fecstream_codecs.base.errors import UncorrectableError
from fecstream_codecs.formats.portions import Portion
from fecstream_proto import values


class Exchange:
    """`opening` is the request that holds the config. The call starts when `portions` is read."""

    def __init__(
        self, route: Route, method: str, opening: Any, chunks: Iterable[Chunk | InputPart]
    ) -> None:
        self._method, self._opening, options = method, opening, route.replicas.options
        resumable = options.retry_for > 0
        if hasattr(opening.config, "checkpoints"):
            opening.config.checkpoints = resumable
        self._attempts = Attempts(route)
        self._outbox = Outbox(type(opening), chunks, resumable * options.replay_limit)
        self._inbox = Inbox(getattr(opening.config, "raw", False))
        self.report = self._inbox.report
        self._call: Any = None

    @property
    def last_reply(self) -> Any:
        """That with the total, once it has come."""
        return self._inbox.last_reply

    def portions(self) -> Iterator[Portion]:
        requests = self._outbox.requests(self._opening, 0)
        with contextlib.closing(self._outbox):
            while requests:
                try:
                    yield from self._one_call(requests)
                    requests = None
                except grpc.RpcError as failure:
                    requests = self._after(failure)
        self._inbox.finish()

    def cancel(self) -> None:
        """From any thread."""
        self._attempts.cancelled.set()
        if self._call:
            self._call.cancel()
        self._outbox.close()

    def _one_call(self, requests: Iterator[bytes]) -> Iterator[Portion]:
        inbox = self._inbox
        self._call = self._attempts.start(self._method)(requests)
        try:
            if self._attempts.cancelled.is_set():
                self._call.cancel()
            for reply in self._call:
                portion = inbox.take(reply)
                self._outbox.acknowledge(inbox.checkpoint.input_offset)
                progress = len(portion.data) > 0 or has_checkpoint(reply.message)
                self._attempts.note_reply(progress)
                yield portion
        finally:
            self._call.cancel()

    def _after(self, failure: grpc.RpcError) -> Iterator[bytes] | None:
        """The requests for the next try; None if the failure is a loss that salvage accepts."""
        if raised := self._outbox.raised:
            raise raised from raised.__cause__
        if reason(failure) == "MOVED":
            raise MovedError(values.stretch(self.last_reply.next)) from None
        error, config = self._attempts.error(failure, self.report), self._opening.config
        if isinstance(error, UncorrectableError) and getattr(config, "salvage", False):
            return None
        if not self._attempts.again(failure):
            raise error from None
        offset, token = self._inbox.checkpoint
        if token:
            config.resume = token
        if (requests := self._outbox.requests(self._opening, offset)) is None:
            problem = "too much input came after the last checkpoint to send it again"
            raise ServerError(f"{error}; {problem}", failure.code(), reason(failure)) from None
        self._inbox.rewind()
        return requests

"""One streaming call."""

from collections.abc import Iterable, Iterator
from typing import Any

import grpc

from fecstream.codec import Chunk
from fecstream.remote import wire
from fecstream_codecs.errors import UncorrectableError
from fecstream_codecs.pieces import Piece
from fecstream_codecs.report import Report
from fecstream_proto import bulk


class Exchange:
    """`opening` is the request that holds the config. The call starts when `pieces` is read."""

    def __init__(self, method: Any, address: str, opening: Any, chunks: Iterable[Chunk]) -> None:
        self._method, self._address, self._opening, self._chunks = method, address, opening, chunks
        self.report = Report(verified=not opening.config.raw)
        self._call: Any = None
        self._cancelled = False
        self._raised: BaseException | None = None

    def pieces(self) -> Iterator[Piece]:
        self._call = self._method(self._requests())
        try:
            for reply in () if self._cancelled else self._call:
                yield wire.piece(reply, self.report)
        except grpc.RpcError as failure:
            error = self._raised or wire.translate(failure, self._address, self.report)
            salvage = getattr(self._opening.config, "salvage", False)
            if self._raised or not (salvage and isinstance(error, UncorrectableError)):
                raise error from error.__cause__
        finally:
            self._call.cancel()

    def cancel(self) -> None:
        """From any thread."""
        self._cancelled = True
        if self._call:
            self._call.cancel()

    def _requests(self) -> Iterator[bytes]:
        """gRPC drains this on a thread of its own, and would swallow what it raises."""
        kind = type(self._opening)
        yield bulk.pack(self._opening)
        try:
            for chunk in self._chunks:
                yield from wire.requests(kind, chunk)
        except GeneratorExit:
            raise
        except BaseException as error:
            self._raised = error
        else:
            yield bulk.pack(kind(finish={}))

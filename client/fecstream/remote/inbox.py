"""A stream's replies, with what a replica repeats after a break taken out."""

import copy
from dataclasses import dataclass
from typing import Any

import xxhash

from fecstream.remote import wire
from fecstream_codecs.base.errors import FecError
from fecstream_codecs.base.report import Report
from fecstream_codecs.formats.portions import Checkpoint, Portion
from fecstream_codecs.formats.receiver.frames import FramePortion
from fecstream_proto import bulk

_DIVERGED = (
    "the stream broke, and the replica that took it over gave different output; "
    "do the replicas have the same release and named pipelines?"
)


def has_checkpoint(reply: Any) -> bool:
    return hasattr(reply, "checkpoint") and bool(reply.HasField("checkpoint"))


@dataclass
class ShardPortion(Portion):
    shard: int = 0


class Inbox:
    def __init__(self, raw: bool) -> None:
        self.report = Report(verified=not raw)
        self.checkpoint = Checkpoint(0, b"")
        self.last_reply: Any = None
        self._settled: dict[str, Any] | None = None  # `report` at the checkpoint, if it differs.
        # The output since the checkpoint: what the caller has had, and what this call has sent.
        self._given, self._given_hash = 0, xxhash.xxh3_128()
        self._seen, self._seen_hash = 0, xxhash.xxh3_128()

    def rewind(self) -> None:
        """Expect everything since the checkpoint again."""
        vars(self.report).update(self._settled or {})
        self._settled, self._seen, self.last_reply = None, 0, None
        self._seen_hash.reset()

    def take(self, reply: bulk.Parcel) -> Portion:
        message, data = reply
        gap = getattr(message, "gap", 0)
        if self._seen < self._given:
            gap, data = self._skip_repeated(gap, data)
        if self._seen == self._given and has_checkpoint(message):
            self._settle(message.checkpoint)
        else:
            self._note_unsettled(gap, data)
        if message.HasField("total"):
            self.last_reply = message
        reporter = message if hasattr(message, "report") else message.total
        if reporter.HasField("report"):
            self.report.add(wire.shared_report(reporter.report))
        if frames := getattr(message, "frames", None):
            return FramePortion(data, frames=[*map(wire.frame, frames)])
        if hasattr(message, "shard"):
            return ShardPortion(data, gap, shard=message.shard)
        return Portion(data, gap)

    def finish(self) -> None:
        if self._seen < self._given:
            raise FecError(_DIVERGED)

    def _skip_repeated(self, gap: int, data: memoryview) -> tuple[int, memoryview]:
        old_gap = min(gap, self._given - self._seen)
        old_data = data[: self._given - self._seen - old_gap]
        self._seen += old_gap + len(old_data)
        self._seen_hash.update(old_data)
        if self._seen == self._given and self._seen_hash.digest() != self._given_hash.digest():
            raise FecError(_DIVERGED)
        return gap - old_gap, data[len(old_data) :]

    def _settle(self, checkpoint: Any) -> None:
        self.checkpoint = Checkpoint(checkpoint.input_offset, checkpoint.token)
        self._settled, self._given, self._seen = None, 0, 0
        self._given_hash.reset()

    def _note_unsettled(self, gap: int, data: memoryview) -> None:
        if self._settled is None:
            self._settled = {name: copy.copy(field) for name, field in vars(self.report).items()}
        if self._seen == self._given:
            self._given_hash.update(data)
            self._given = self._seen = self._given + gap + len(data)

"""What a receiver writes, and what it makes of losses and restarts."""

from collections.abc import Iterable, Iterator
from typing import NoReturn

from fecstream.links.notices import Notice
from fecstream_codecs.base.errors import UncorrectableError
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.formats.packets.api import Delivery, Label
from fecstream_codecs.formats.portions import MAX_GAP_IN_MEMORY, Portion


class RestartedError(Exception):
    """The sender has started again, and so must the file. Call `portions` again."""


class LinkOutput:
    """Messages go on past a loss. Bytes stop there, as in `decode`, unless they are salvaged.

    `rewritable` says that the output is a file, which can be sparse or begun again. If it is not,
    it may `stay` for the next sender when a live stream ends.
    """

    def __init__(
        self, deliveries: Iterable[Delivery], salvage: bool, rewritable: bool, stay: bool
    ) -> None:
        self._stay = stay and not rewritable
        self._deliveries, self._salvage, self._rewritable = iter(deliveries), salvage, rewritable
        self.verdict = Report()
        """What is missing from the output."""
        self.written = 0
        self.ended = self.refused = False
        """Whether the stream reached its end, and whether a loss stopped it."""
        self.interrupted = False
        """To stop listening to a live stream is then no loss."""
        self._label: Label | None = None
        self._position, self._began = 0, False
        self._omitted = False
        """Whether the latest loss got no zeros."""
        self._first: list[Delivery] = []
        self._loss, self._restart = Notice(1), Notice(1)

    @property
    def started(self) -> bool:
        return self._label is not None

    @property
    def is_live(self) -> bool:
        return bool(self._label and self._label.delay)

    @property
    def collects(self) -> bool:
        """Whether it stays for one sender after another. A file is always the last."""
        is_file = self._label and self._label.byte_stream and not self._label.delay
        return self._stay and not is_file

    def interrupt(self) -> None:
        self.interrupted = True

    def discard_the_rest(self) -> None:
        for _ in self._deliveries:
            pass

    def portions(self) -> Iterator[Portion]:
        """One for each message, or run of bytes."""
        while delivery := (self._first.pop() if self._first else next(self._deliveries, None)):
            if delivery.label != self._label:
                self._change_stream(delivery)
            if delivery.label.byte_stream and delivery.position > self._position:
                yield from self._lose(self._position, delivery.position)
            if delivery.lost:
                yield from self._lose(*delivery.lost)
            if delivery.parts and self._omitted:
                self.verdict.note("unfilled_gap" if self._began else "late_start", self._position)
                self._omitted = False
            for part in delivery.parts:
                self._position, self._began = self._position + len(part), True
                self.written += len(part)
                yield Portion(part)
            self.ended = delivery.ended
            if self.ended and not self.collects:
                return

    def _change_stream(self, first: Delivery) -> None:
        before, self._label = self._label, first.label
        position, self._position, self._began = self._position, 0, False
        self._omitted = False
        if before and before.byte_stream and not self.ended:
            news = "the sender stopped short of its end; following a new stream"
            if self._rewritable and not self._salvage:
                self._restart.say(
                    f"{news}, and discarding the {self.written:,} bytes of the old, "
                    "which --salvage would keep"
                )
                self.verdict, self.written, self._first = Report(), 0, [first]
                self.verdict.unit = "bytes" if first.label.byte_stream else "messages"
                raise RestartedError
            self._restart.say(news)
            self.verdict.truncated = True
            self.verdict.lose(position, UNKNOWN_END)
            if before.delay is None and not self._salvage:
                self._position = position
                self._refuse()
        self.verdict.unit = "bytes" if first.label.byte_stream else "messages"

    def _refuse(self) -> NoReturn:
        self.refused = True
        self.verdict.lose(self._position, UNKNOWN_END)
        raise UncorrectableError(self.verdict)

    def _lose(self, start: int, end: int) -> Iterator[Portion]:
        assert self._label is not None
        if end == UNKNOWN_END and self.interrupted and self._label.delay and not self._rewritable:
            self.verdict.verified = False
            self.verdict.note("unseen_end", start)
            return
        self.verdict.lose(start, end)
        self.verdict.truncated |= end == UNKNOWN_END
        if not self._label.byte_stream:
            self._loss.say(f"lost messages [{start}, {end})")
            return
        # To a reader at a pipe, a live stream that starts late has no hole in it.
        late = not self._began and not self._rewritable
        if not (self._salvage or (late and self._label.delay)):
            if end != UNKNOWN_END:
                self._loss.say(f"could not recover bytes [{start}, {end}), so stopping there")
            self._refuse()
        if end != UNKNOWN_END and end > self._position:
            self._loss.say(f"joined at byte {end}" if late else f"lost bytes [{start}, {end})")
            gap, self._position = end - self._position, end
            if not late and (self._rewritable or gap <= MAX_GAP_IN_MEMORY):
                yield Portion(gap=gap)
            else:
                self._omitted = True

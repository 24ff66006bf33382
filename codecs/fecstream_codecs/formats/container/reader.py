"""Decoding: from damaged bytes to verified data, one container after another."""

import functools
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, replace

from fecstream_codecs.base.buffers import EMPTY, Buffer, Bytes
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.formats.container.assembler import REORDERING, Assembler, FoundGroup, Origin
from fecstream_codecs.formats.container.bookmarks import ReaderMark, is_clean_cut, unpack_reader
from fecstream_codecs.formats.container.descriptor import MARKER, VERSION, Descriptor
from fecstream_codecs.formats.container.finder import LOOKBACK, Record, RecordFinder
from fecstream_codecs.formats.container.group import DecodedGroup, decode_group
from fecstream_codecs.formats.container.labels import Run
from fecstream_codecs.formats.container.layout import Layout
from fecstream_codecs.formats.container.ledger import Ledger
from fecstream_codecs.formats.container.scanner import FrameScanner
from fecstream_codecs.formats.container.window import View, Window
from fecstream_codecs.formats.pieces import Checkpoint, Piece, run_through

_SLICE = 1024 * 1024


@dataclass
class _Container:
    """The one being read."""

    body: bytes
    layout: Layout
    scanner: FrameScanner
    assembler: Assembler
    ledger: Ledger
    last_marker_end: int
    """Where its last frame was, or where the search for its first began."""
    same_marker: bool
    """Whether the container before had the same marker."""
    successor: Record | None = None
    """Another container that has shown itself since. It is junk if this one goes on."""
    repeated_run: Run | None = None
    """The last frames that looked like a second copy of this container."""
    unsure: bool = False


class ContainerDecoder:
    """`admit` sees each descriptor before anything is built from it, and may raise."""

    def __init__(
        self,
        threads: int,
        checkpoints: bool = False,
        admit: Callable[[Descriptor], None] | None = None,
    ) -> None:
        self._checkpoints, self._admit = checkpoints, admit
        self._workers = OrderedWorkers[DecodedGroup](threads)
        self._window = Window()
        self._finder = RecordFinder(0)
        self._record_ahead: Record | None = None
        self._container: _Container | None = None
        self.first_descriptor: Descriptor | None = None

    @property
    def held(self) -> int:
        """How much input is kept for later."""
        return len(self._window.view.data)

    def resume(self, token: bytes) -> None:
        """Be as a reader that has just met the last frame of a group, and released that group."""
        mark = unpack_reader(token)
        self._window.view = View(EMPTY, mark.position)
        container = self._begin(Record(mark.position, VERSION, mark.body), mark.position, 0, 0)
        container.last_marker_end = container.scanner.position = mark.position + len(
            container.layout.marker
        )
        container.scanner.in_step, container.same_marker = True, mark.same_marker
        container.ledger.resume(mark.ledger, mark.label)
        container.assembler.open[mark.label.number] = mark.found_group(container.layout)
        container.assembler.close_through(mark.label.number)
        container.assembler.closed.clear()

    def feed(self, data: Bytes) -> Iterator[Piece]:
        # With nothing held, the caller's buffer is read where it lies.
        step = _SLICE if len(self._window.view.data) else max(1, len(data))
        for start in range(0, len(data), step):
            self._window.append(data[start : start + step])
            yield from self._advance(ended=False)
            self._window.forget_before(self._needed_from())
        if self._window.borrowed:
            yield from self._release(self._workers.drain())
            self._window.own()

    def flush(self) -> Iterator[Piece]:
        """Release every group that can already be verified, even if more of it may yet come."""
        yield from self._release(self._workers.drain())
        if self._container:
            assembler = self._container.assembler
            while group := assembler.closed[0] if assembler.closed else assembler.first_open:
                if (decoded := self.decoding_job(group)()).header is None:
                    return
                assembler.close_through(group.label.number)
                yield self._enter(self._container, assembler.closed.popleft(), decoded)

    def finish(self) -> Iterator[Piece]:
        yield from self._advance(ended=True)
        view, container = self._window.view, self._container
        if container is None:
            if not (self._finder.saw_head or _begins_record(view, 0, least=0)):
                raise FormatError(
                    "the input is not a fecstream container, or no descriptor in it survives; "
                    "data encoded in raw mode needs raw mode and its pipeline to decode"
                )
            yield _truncated(0)
            return
        yield from self._end_container(view.end)
        ledger = container.ledger
        if container.assembler.sealed and (tail := view.end - ledger.input_end) > 0:
            if _begins_record(view, ledger.input_end, least=len(MARKER) // 2):
                yield _truncated(ledger.output_end)
            else:
                ledger.skip(report := Report(), tail)
                yield Piece(report=report)

    def _advance(self, ended: bool) -> Iterator[Piece]:
        while (yield from self._step(self._window.view, ended)):
            pass

    def _step(self, view: View, ended: bool) -> Generator[Piece, None, bool]:
        """Deal with the next thing in the input. Returns false if that needs more input."""
        container = self._container
        if container is None:
            if record := self._finder.search(view, ended):
                self._begin(record, last_marker_end=0, base=0, input_end=0)
            return record is not None
        assembler, scanner = container.assembler, container.scanner
        while assembler.closed:
            if assembler.closed[0].end > view.end and not ended:
                return False
            job = self.decoding_job(group := assembler.closed.popleft())
            if self._checkpoints:
                yield self._enter(container, group, job())
            else:
                yield from self._release(self._workers.submit(job, container.layout.span))

        patience = container.last_marker_end + assembler.reach
        if container.successor and (
            assembler.sealed
            or assembler.current is None
            or scanner.position >= patience
            or (ended and scanner.position >= view.end)
        ):
            yield from self._end_container(None)
            ledger = container.ledger
            self._begin(
                container.successor, container.last_marker_end, ledger.output_end, ledger.input_end
            )
            return True

        if scanner.in_step:
            runs = scanner.follow(view, ended)
        elif container.successor:
            runs = scanner.crawl(view, patience, ended)
        else:
            runs = self._crawl_to_next_record(container, view, ended)
        for run in runs or ():
            if not self._take(container, run):
                break
        assembler.expire(scanner.position)
        return runs is not None or bool(assembler.closed and assembler.closed[0].end <= view.end)

    def _crawl_to_next_record(
        self, container: _Container, view: View, ended: bool
    ) -> list[Run] | None:
        """Out of step, either this container's frames or another's record may come first."""
        scanner = container.scanner
        if self._record_ahead is None and (end := _end_of_own_records(container, view)):
            # Decoding them would only show what comparing has, and takes far longer.
            self._finder.skip_to(end)
            return scanner.crawl(view, end + 1, ended)
        if self._record_ahead is None or self._record_ahead.position < container.last_marker_end:
            self._finder.skip_to(container.last_marker_end)
            self._record_ahead = self._finder.search(view, ended)
        record = self._record_ahead
        if record is None or scanner.position < record.position:
            return scanner.crawl(view, record.position if record else self._finder.position, ended)
        self._record_ahead = None
        if (record.version, record.body) != (VERSION, container.body):
            container.successor = record
        return []

    def _take(self, container: _Container, run: Run) -> bool:
        """Returns false if the frames from this run on are not this container's."""
        assembler, first = container.assembler, int(run.positions[0])
        repeated_run = container.repeated_run
        continues_repeat = (
            repeated_run is not None and 0 < assembler.steps(repeated_run, run) <= REORDERING
        )
        if continues_repeat or (origin := assembler.origin_of(run)) is not Origin.THIS:
            if not (continues_repeat or container.successor):
                container.unsure = origin is Origin.UNSURE
            container.successor = container.successor or Record(first, VERSION, container.body)
            container.repeated_run = run
            return not assembler.sealed
        assembler.add(run, floor=max(container.last_marker_end, first - _lookback(container)))
        container.last_marker_end = int(run.positions[-1]) + len(container.layout.marker)
        container.successor, container.repeated_run, container.unsure = None, None, False
        return True

    def _begin(self, record: Record, last_marker_end: int, base: int, input_end: int) -> _Container:
        descriptor = Descriptor.unpack(record.version, record.body)
        if self._admit:
            self._admit(descriptor)
        layout = layout_of(descriptor)
        last_marker_end = max(last_marker_end, record.position - LOOKBACK)
        scanner, ledger = FrameScanner(layout, last_marker_end), Ledger(layout, base, input_end)
        same_marker = self._container is not None and self._container.body == record.body
        self._container = _Container(
            record.body, layout, scanner, Assembler(layout), ledger, last_marker_end, same_marker
        )
        self._finder, self._record_ahead = RecordFinder(record.position + len(MARKER)), None
        self.first_descriptor = self.first_descriptor or layout.descriptor
        return self._container

    def _end_container(self, input_size: int | None) -> Iterator[Piece]:
        container = self._container
        assert container is not None
        assembler, ledger = container.assembler, container.ledger
        assembler.close_through(math.inf)
        yield from self._release(self._workers.drain())
        yield from self._release(self.decoding_job(group)() for group in assembler.closed)
        # A strong code can decode a stretch that was merely repeated, and so double the data.
        next_has_same_marker = (
            container.successor is not None and container.successor.body == container.body
        )
        unsure = container.unsure or (next_has_same_marker and ledger.fragment)
        yield ledger.close(
            input_size, unsure, may_be_repeat=container.same_marker and ledger.fragment
        )

    def decoding_job(self, group: FoundGroup) -> "functools.partial[DecodedGroup]":
        assert self._container is not None
        view = self._window.view.clipped(group.floor, group.end)
        return functools.partial(decode_group, self._container.layout, group, view)

    def _enter(self, container: _Container, group: FoundGroup, decoded: DecodedGroup) -> Piece:
        piece = container.ledger.enter(decoded)
        if not (self._checkpoints and is_clean_cut(group, container.assembler)):
            return piece
        label, frames, positions = group.runs[-1]
        last_frame, ledger = (int(positions[-1]), int(frames[-1])), container.ledger.mark()
        mark = ReaderMark(*last_frame, container.same_marker, label, ledger, container.body)
        return replace(piece, checkpoint=Checkpoint(mark.position, mark.pack()))

    def _release(self, groups: Iterator[DecodedGroup]) -> Iterator[Piece]:
        for group in groups:
            assert self._container is not None
            yield self._container.ledger.enter(group)

    def _needed_from(self) -> int:
        if (container := self._container) is None:
            return self._finder.position - LOOKBACK
        assembler = container.assembler
        searching = (
            container.successor.position if container.successor else container.scanner.position
        )
        floors = (group.floor for group in (*assembler.closed, *assembler.open.values()))
        # The scanner measures its next step from the start of the last marker.
        last_marker_end = container.last_marker_end - len(container.layout.marker)
        return min((max(last_marker_end, searching - _lookback(container)), *floors))


def _end_of_own_records(container: _Container, view: View) -> int | None:
    """If the scanner stands before the container's opening records, and they are untouched."""
    start, records = container.scanner.position, container.layout.records
    if container.assembler.current or start < view.start:
        return None
    found = view.clipped(start, start + len(records)).data
    return start + len(records) if found.tobytes() == records.tobytes() else None


def _lookback(container: _Container) -> int:
    return max(LOOKBACK, container.layout.span)


@functools.lru_cache(maxsize=4)
def layout_of(descriptor: Descriptor) -> Layout:
    return Layout(descriptor)


def _begins_record(view: View, position: int, least: int) -> bool:
    """Whether the input goes on from `position` as a container would, for `least` bytes or more."""
    start = view.clipped(position, position + len(MARKER)).data.tobytes()
    return view.start <= position and len(start) >= least and MARKER.tobytes().startswith(start)


def _truncated(offset: int) -> Piece:
    return Piece(report=Report(False, lost_ranges=[(offset, UNKNOWN_END)], truncated=True))


def read_pieces(chunks: Iterable[Buffer], threads: int = 1) -> Iterator[Piece]:
    """All that the chunks hold, before and after any loss."""
    return run_through(ContainerDecoder(threads), chunks)

"""Decoding: from damaged bytes to verified data, one container after another.

The locator says where each group lies, `decode_group` corrects it and checks its digest, and a
ledger for each container checks that the groups make one stream.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from fecstream_codecs.base.buffers import Buffer, Bytes
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.formats.container.assembler import FoundGroup
from fecstream_codecs.formats.container.bookmarks import ReaderMark, unpack_reader
from fecstream_codecs.formats.container.descriptor import MARKER, Descriptor
from fecstream_codecs.formats.container.group import DecodedGroup, decode_group
from fecstream_codecs.formats.container.layout import Layout
from fecstream_codecs.formats.container.ledger import Ledger, group_of
from fecstream_codecs.formats.container.locator import Admit, Locator
from fecstream_codecs.formats.container.members import Member, Status
from fecstream_codecs.formats.container.tracker import Tracker
from fecstream_codecs.formats.container.window import View, Window
from fecstream_codecs.formats.pieces import Checkpoint, Piece, run_through

Observe = Callable[[DecodedGroup, FoundGroup, View], None]
"""Sees each group as it was decoded, as it was found, and the input that it lay in."""

_SLICE = 1024 * 1024


class ContainerDecoder:
    """With `padded`, bytes outside containers are expected, and neither counted nor a loss.

    `live` input gets its output as soon as it comes to rest. Otherwise the output may wait for
    some MiB more, which lets the reader be sure that no container only fills a hole in another.
    """

    def __init__(
        self,
        threads: int,
        checkpoints: bool = False,
        admit: Admit | None = None,
        padded: bool = False,
        live: bool = True,
        observe: Observe | None = None,
    ) -> None:
        self._observe = observe
        self._checkpoints, self._padded, self._live = checkpoints, padded, live
        self._workers = OrderedWorkers[DecodedGroup](threads)
        self._window, self._locator = Window(), Locator(admit)
        self._ledger: Ledger | None = None
        self.first_descriptor: Descriptor | None = None

    @property
    def held(self) -> int:
        """How much input is kept for later."""
        return len(self._window.view.data)

    def start_at(self, layout: Layout, number: int) -> None:
        """Before any input: it begins at this group of a container with this layout."""
        self._locator.enter_midway(layout.descriptor.pack(), 0, number)
        list(self._enter_all(self._locator.members.release(math.inf)))

    def resume(self, token: bytes) -> None:
        """Be as a reader that has just met the last frame of a group, and released that group."""
        mark, members = unpack_reader(token), self._locator.members
        self._window = Window(mark.position)
        tracker = self._locator.enter_midway(mark.body, mark.position, mark.label.number)
        tracker.resume(mark.last_frame(tracker.layout))
        list(self._enter_all(members.release(math.inf)))
        members.released.ends, members.released.sealed = {mark.ledger.input_end}, mark.label.last
        assert self._ledger is not None
        self._ledger.resume(mark)

    def feed(self, data: Bytes) -> Iterator[Piece]:
        window, locator = self._window, self._locator
        # With nothing held, the caller's buffer is read where it lies.
        step = _SLICE if len(window.view.data) else max(1, len(data))
        for start in range(0, len(data), step):
            window.append(data[start : start + step])
            yield from self._enter_all(locator.advance(window.view, ended=False))
            if self._live and start + step >= len(data) and locator.is_at_rest(window.view):
                yield from self._enter_all(locator.members.release(math.inf))
            window.forget_before(locator.needed_from())
        if window.borrowed or not len(data):  # No data means that the input has paused.
            yield from self._drain()
            window.own()
        yield from self._enter_decoded(self._workers.done())

    def flush(self) -> Iterator[Piece]:
        """Release every group that can already be verified, even if more of it may yet come."""
        members, tracker = self._locator.members, self._locator.tracker
        placed = members.latest.status is not Status.SIGHTED
        yield from self._enter_all(members.release(math.inf if placed else members.latest.first))
        yield from self._drain()
        if tracker:
            yield from self._flush_open_groups(tracker)

    def finish(self) -> Iterator[Piece]:
        view, locator = self._window.view, self._locator
        yield from self._enter_all(locator.advance(view, ended=True))
        tail = locator.members.end_at(view.end)
        yield from self._enter_all(locator.members.release(math.inf))
        yield from self._drain()
        if (ledger := self._ledger) is None:
            if not (locator.saw_record or _begins_record(view, 0, least=0)):
                raise FormatError(
                    "the input is not a fecstream container, or no descriptor in it survives; "
                    "data encoded in raw mode needs raw mode and its pipeline to decode"
                )
            yield _truncated(0)
            return
        yield ledger.close(view.end)
        if tail and locator.members.latest.sealed:
            if _begins_record(view, view.end - tail, least=len(MARKER) // 2):
                yield _truncated(ledger.output_end)
            elif not self._padded:
                yield Piece(report=ledger.skip(tail))

    def decode(self, layout: Layout, group: FoundGroup, view: View) -> DecodedGroup:
        """This runs on any thread."""
        decoded = decode_group(layout, group, view)
        if self._observe:
            self._observe(decoded, group, view)
        return decoded

    def refuse(self, error: FormatError) -> None:
        """The input holds a container that we cannot read."""
        raise error

    def _enter_all(self, found: Iterable[Member | FoundGroup]) -> Iterator[Piece]:
        for item in found:
            yield from self._begin(item) if isinstance(item, Member) else self._enter(item)

    def _begin(self, member: Member) -> Iterator[Piece]:
        yield from self._drain()
        if isinstance(member.layout, FormatError):
            self.refuse(member.layout)
            return
        if before := self._ledger:
            yield before.close(None)
        assert member.layout is not None
        self._ledger = Ledger(member.layout, before, member.seam, member.skipped, self._padded)
        self.first_descriptor = self.first_descriptor or member.layout.descriptor

    def _enter(self, group: FoundGroup) -> Iterator[Piece]:
        ledger = self._ledger
        assert ledger is not None
        job = functools.partial(self.decode, ledger.layout, group, self._view_of(group))
        if not self._checkpoints:
            yield from self._enter_decoded(self._workers.submit(job, ledger.layout.span))
            return
        piece = ledger.enter(job())
        if group.resumable:
            run, body = group.runs[-1], ledger.layout.descriptor.pack()
            last_frame = run.last, int(run.frames[-1])
            mark = ReaderMark(*last_frame, ledger.is_loose, group.label, ledger.mark(), body)
            piece = replace(piece, checkpoint=Checkpoint(mark.position, mark.pack()))
        yield piece

    def _drain(self) -> Iterator[Piece]:
        return self._enter_decoded(self._workers.drain())

    def _enter_decoded(self, groups: Iterator[DecodedGroup]) -> Iterator[Piece]:
        for group in groups:
            assert self._ledger is not None
            yield self._ledger.enter(group)

    def _flush_open_groups(self, tracker: Tracker) -> Iterator[Piece]:
        """A group whose end is yet to come gives its data now, and its verdict then."""
        members, assembler, view = self._locator.members, tracker.assembler, self._window.view
        while group := assembler.closed[0] if assembler.closed else assembler.first_open:
            unfinished = group.end > view.end and len(assembler.open) + len(assembler.closed) == 1
            if unfinished and self._ledger and self._ledger.is_ahead:
                return
            decoded = decode_group(tracker.layout, group, self._view_of(group))
            if decoded.header is None:
                return
            if unfinished:
                members.place(group)
                yield from self._enter_all(members.release(math.inf))
                assert self._ledger is not None
                yield self._ledger.advance(decoded)
                return
            assembler.close_through(group.label.number)
            members.add(assembler.closed.popleft())
            yield from self._enter_all(members.release(math.inf))
            yield from self._drain()

    def _view_of(self, group: FoundGroup) -> View:
        end = max(variant.end for variant in (group, *group.variants))
        floor = min(variant.floor for variant in (group, *group.variants))
        return self._window.view.clipped(floor, end)


def _begins_record(view: View, position: int, least: int) -> bool:
    """Whether the input goes on from `position` as a container would, for `least` bytes or more."""
    start = view.clipped(position, position + len(MARKER)).data.tobytes()
    return view.start <= position and len(start) >= least and MARKER.tobytes().startswith(start)


def _truncated(offset: int) -> Piece:
    return Piece(report=Report(False, lost_ranges=[(offset, UNKNOWN_END)], truncated=True))


def read_pieces(
    chunks: Iterable[Buffer], threads: int = 1, padded: bool = False
) -> Iterator[Piece]:
    """All that the chunks hold, before and after any loss."""
    return run_through(ContainerDecoder(threads, padded=padded, live=False), chunks)


def search_groups(chunks: Iterable[Buffer]) -> Iterator[DecodedGroup]:
    """The groups of any containers among other bytes. One that we cannot read raises last."""
    refusals: list[FormatError] = []

    class Searcher(ContainerDecoder):
        def refuse(self, error: FormatError) -> None:
            refusals[1:] = [error]

    try:
        yield from filter(None, map(group_of, run_through(Searcher(1, live=False), chunks)))
    except FormatError as error:
        refusals.append(error)
    if refusals:
        raise refusals[0]

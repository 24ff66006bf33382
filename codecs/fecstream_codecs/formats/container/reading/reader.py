"""The decoder, which drives the parts of this room over one container after another."""

import functools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator

from fecstream_codecs.base.buffers import EMPTY, Buffer, Bytes
from fecstream_codecs.base.contents import Contents
from fecstream_codecs.base.errors import FormatError
from fecstream_codecs.base.options import DEFAULT_OPTIONS, DecodeOptions
from fecstream_codecs.base.output import Output
from fecstream_codecs.base.report import UNKNOWN_END, Report
from fecstream_codecs.base.workers import OrderedWorkers
from fecstream_codecs.formats.container.format.bookmarks import ReaderMark, unpack_reader
from fecstream_codecs.formats.container.format.descriptor import MARKER, Descriptor
from fecstream_codecs.formats.container.format.labels import GroupLabel
from fecstream_codecs.formats.container.format.layout import Layout
from fecstream_codecs.formats.container.reading.group import DecodedGroup, decode_group
from fecstream_codecs.formats.container.reading.ledger import Ledger, NextGroup, group_of
from fecstream_codecs.formats.container.reading.search.assembler import FoundGroup
from fecstream_codecs.formats.container.reading.search.locator import Admit, Locator
from fecstream_codecs.formats.container.reading.search.members import LONGEST_HOLE, Member
from fecstream_codecs.formats.container.reading.search.window import View, Window
from fecstream_codecs.formats.container.reading.shortcut import Shortcut
from fecstream_codecs.formats.portions import Checkpoint, Portion, run_through

Observe = Callable[[DecodedGroup, FoundGroup | None, View], None]
"""Sees each group as it was decoded, as any search found it, and the input that it lay in."""

_SLICE = 1024 * 1024
_WORTH_WAITING = 8 * _SLICE
_LONGEST_STEP = 4  # In groups.


class ContainerDecoder:
    """`live` input gets its output as soon as it comes to rest.

    Otherwise the output may wait for some MiB more, which lets the reader be sure that no
    container only fills a hole in another.
    """

    output: Output | None = None
    """Where the portions of the present call are going, if they are being joined."""

    def __init__(
        self,
        options: DecodeOptions = DEFAULT_OPTIONS,
        *,
        checkpoints: bool = False,
        admit: Admit | None = None,
        live: bool = True,
        observe: Observe | None = None,
    ) -> None:
        self._observe = observe
        self._checkpoints, self._padded, self._live = checkpoints, options.padded, live
        self._workers: OrderedWorkers[list[DecodedGroup]] = OrderedWorkers(options.threads)
        self._window, self._locator = Window(), Locator(admit)
        self._ledger: Ledger | None = None
        self._shortcut: Shortcut | None = None
        # In a row, up to the latest. The shortcut could have read an easy one.
        self._easy_groups = self._hard_groups = 0
        self.first_descriptor: Descriptor | None = None

    @property
    def held(self) -> int:
        """How much input is kept for later."""
        return self._shortcut.held if self._shortcut else len(self._window.view.data)

    @property
    def contents(self) -> Contents:
        """Once it has finished. The pipeline is the first container's."""
        if not (self._ledger and self.first_descriptor):
            return Contents("", 0)
        return Contents(
            self.first_descriptor.pipeline, self._ledger.output_end, self._ledger.digest
        )

    def start_at(self, layout: Layout, number: int, linked: NextGroup | None = None) -> None:
        """Before any input: it begins at this group, which may be known to be `linked` so."""
        self._locator.enter_midway(layout.body, 0, number)
        list(self._enter_all(self._locator.release_all()))
        if linked and self._ledger:
            self._ledger.start_at(linked)

    def resume(self, token: bytes) -> None:
        """Be as a reader that has just met the last frame of a group, and released that group."""
        mark, locator = unpack_reader(token), self._locator
        self._window = Window(mark.position)
        layout = locator.enter_midway(mark.body, mark.position, mark.label.number)
        list(self._enter_all(locator.release_all()))
        locator.resume(mark.last_frame(layout), mark.ledger.input_end)
        assert self._ledger is not None
        self._ledger.resume(mark)

    def feed(self, data: Bytes) -> Iterator[Portion]:
        is_first = not (self._window.view.end or self._ledger or self._shortcut)
        may_release = self._live or len(data) > 2 * LONGEST_HOLE
        if is_first and may_release and (layout := self._locator.layout_at_start(data)):
            self._shortcut = Shortcut(layout, 0, NextGroup(), self._workers)
        yield from self._read(deque([data]))

    def flush(self) -> Iterator[Portion]:
        """Release every group that can already be verified, even if more of it may yet come."""
        yield from self._read(deque([EMPTY]))
        if self._shortcut and not self._shortcut.held:
            return
        yield from self._leave_shortcut()
        yield from self._enter_all(self._locator.release_placed())
        yield from self._drain()
        yield from self._flush_pending_groups()

    def finish(self) -> Iterator[Portion]:
        if self._shortcut:
            yield from self._read(deque([EMPTY]))
        if self._ledger and self._shortcut and (end := self._shortcut.container_end):
            yield from self._ledger.close(end)
            return
        yield from self._leave_shortcut()
        view, locator = self._window.view, self._locator
        yield from self._enter_all(locator.advance(view, ended=True))
        tail = locator.end_at(view.end)
        yield from self._enter_all(locator.release_all())
        yield from self._drain()
        if (ledger := self._ledger) is None:
            if not (locator.saw_record or _begins_record(view, 0, least=0)):
                raise FormatError(
                    "the input is not a fecstream container, or no descriptor in it survives; "
                    "data encoded in raw mode needs raw mode and its pipeline to decode"
                )
            yield _truncated(0)
            return
        yield from ledger.close(view.end, is_contradicted=locator.ends_in_contradiction)
        if tail:
            if _begins_record(view, view.end - tail, least=len(MARKER) // 2):
                yield _truncated(ledger.output_end)
            elif not self._padded:
                yield Portion(report=ledger.skip(tail))

    def _decode(self, layout: Layout, group: FoundGroup, view: View) -> list[DecodedGroup]:
        """This runs on any thread."""
        decoded = decode_group(layout, group, view)
        if self._observe:
            self._observe(decoded, group, view)
        return [decoded]

    def refuse(self, error: FormatError) -> None:
        """The input holds a container that we cannot read."""
        raise error

    def _read(self, chunks: deque[Bytes], may_cut_short: bool = True) -> Iterator[Portion]:
        """By the shortcut where that goes, and otherwise by searching."""
        while chunks:
            if shortcut := self._shortcut:
                yield from self._enter_in_place(shortcut.feed(chunks.popleft(), self.output))
                if shortcut.unread:
                    chunks.extendleft(reversed(self._catch_up(shortcut)))
                continue
            rest = yield from self._search(chunks.popleft(), may_cut_short, is_latest=not chunks)
            if len(rest):
                chunks.appendleft(rest)

    def _search(
        self, chunk: Bytes, may_cut_short: bool, is_latest: bool
    ) -> Generator[Portion, None, Bytes]:
        """Go from group to group. Returns the rest of the chunk, if the shortcut can take over."""
        window, locator = self._window, self._locator
        origin, used, borrowed = window.view.end, 0, False
        while used < len(chunk):
            # While damage goes on, the shortcut has no chance, and longer steps cost less.
            step = locator.step_from(origin + used, min(_LONGEST_STEP, 1 + self._hard_groups))
            stop = min(len(chunk), used + (step or _SLICE))
            # Reading the caller's buffer where it lies saves a copy, but threads must then be
            # done with it before the call returns.
            if window.view.start >= origin and (borrowed or len(chunk) - used > _WORTH_WAITING):
                window.borrow(chunk[:stop], origin)
            else:
                window.append(chunk[used:stop])
            used, borrowed = stop, borrowed or window.borrowed
            yield from self._enter_all(locator.advance(window.view, ended=False))
            if self._live and is_latest and used == len(chunk) and locator.is_at_rest(window.view):
                yield from self._enter_all(locator.release_all())
            window.forget_before(locator.needed_from())
            if may_cut_short and (yield from self._take_shortcut()):
                return chunk[used:]
        if borrowed or not len(chunk):  # No data means that the input has paused.
            yield from self._drain()
            window.own()
        yield from self._enter_decoded(self._workers.done())
        return EMPTY

    def _take_shortcut(self) -> Generator[Portion, None, bool]:
        # Changing over waits for all threads, so they ask for more of a sign that it will pay.
        enough, position = 1 if self._workers.threads == 1 else 4, self._window.view.end
        if self._easy_groups < enough or not self._locator.is_between_groups(position):
            return False
        yield from self._drain()
        ledger = self._ledger
        if not (self._easy_groups and ledger and (expected := ledger.next_group)):
            return False
        self._window.own()
        self._shortcut = Shortcut(ledger.layout, position, expected, self._workers)
        return True

    def _leave_shortcut(self) -> Iterator[Portion]:
        if shortcut := self._shortcut:
            yield from self._enter_in_place(shortcut.stop())
            yield from self._read(deque(self._catch_up(shortcut)), may_cut_short=False)

    def _catch_up(self, shortcut: Shortcut) -> list[Bytes]:
        """Search again from where the shortcut has stopped. Returns the input from there on."""
        self._shortcut, self._easy_groups = None, 0
        if frame := shortcut.last_frame:
            group = FoundGroup.whole(shortcut.layout, frame.label, frame.group_start)
            self._locator.catch_up(group)
            self._window = Window(frame.start)
            self._window.append(frame.stored)
        return [chunk for chunk in shortcut.unread if len(chunk)]

    def _enter_in_place(self, groups: Iterable[DecodedGroup]) -> Iterator[Portion]:
        for group in groups:
            if self._ledger is None:
                self._ledger = Ledger(group.layout, padded=self._padded)
                self.first_descriptor = group.layout.descriptor
            if self._observe and group.stored is not None:
                self._observe(group, None, View(group.stored, group.start))
            for portion in self._ledger.enter(group):
                if self._checkpoints:
                    frames = group.layout.group(group.label).frames
                    self._mark(portion, group.label, group.start + frames.item(-1), len(frames) - 1)
                yield portion

    def _enter_all(self, found: Iterable[Member | FoundGroup]) -> Iterator[Portion]:
        for item in found:
            yield from self._begin(item) if isinstance(item, Member) else self._enter(item)

    def _begin(self, member: Member) -> Iterator[Portion]:
        yield from self._drain()
        if isinstance(member.layout, FormatError):
            self.refuse(member.layout)
            return
        if before := self._ledger:
            yield from before.close(None, member.join.start, member.join.after_contradiction)
        assert member.layout is not None
        self._ledger = Ledger(member.layout, before, member.join, self._padded)
        self.first_descriptor = self.first_descriptor or member.layout.descriptor

    def _enter(self, group: FoundGroup) -> Iterator[Portion]:
        ledger = self._ledger
        assert ledger is not None
        job = functools.partial(self._decode, ledger.layout, group, self._view_of(group))
        for portion in self._enter_decoded(self._workers.submit(job, ledger.layout.span)):
            if self._checkpoints and group.resumable:
                run = group.runs[-1]
                self._mark(portion, group.label, run.last, int(run.frames[-1]))
            yield portion

    def _mark(self, portion: Portion, label: GroupLabel, position: int, frame: int) -> None:
        """Put a checkpoint at the last frame that was seen of the group just entered.

        With checkpoints there is one thread, so the portion is that group's, or one that waited.
        """
        ledger, decoded = self._ledger, group_of(portion)
        if ledger and decoded and decoded.label == label and (counts := ledger.mark()):
            mark = ReaderMark(position, frame, ledger.is_loose, label, counts, ledger.layout.body)
            portion.checkpoint = Checkpoint(position, mark.pack())

    def _drain(self) -> Iterator[Portion]:
        return self._enter_decoded(self._workers.drain())

    def _enter_decoded(self, results: Iterator[list[DecodedGroup]]) -> Iterator[Portion]:
        for (group,) in results:
            assert self._ledger is not None
            is_easy = group.stored is not None
            self._easy_groups = self._easy_groups + 1 if is_easy else 0
            self._hard_groups = 0 if is_easy else self._hard_groups + 1
            yield from self._ledger.enter(group)

    def _flush_pending_groups(self) -> Iterator[Portion]:
        """A group whose end is yet to come gives its data now, and its verdict then."""
        locator = self._locator
        while pending := locator.pending:
            group = pending[0]
            unfinished = group.end > self._window.view.end and len(pending) == 1
            if unfinished and self._ledger and self._ledger.is_ahead:
                return
            decoded = decode_group(locator.layout, group, self._view_of(group))
            if decoded.header is None:
                return
            yield from self._enter_all(locator.release_early(is_over=not unfinished))
            if unfinished:
                assert self._ledger is not None
                yield self._ledger.advance(decoded)
                return
            yield from self._drain()

    def _view_of(self, group: FoundGroup) -> View:
        end = max(variant.end for variant in (group, *group.variants))
        floor = min(variant.floor for variant in (group, *group.variants))
        return self._window.view.clipped(floor, end)


def _begins_record(view: View, position: int, least: int) -> bool:
    """Whether the input goes on from `position` as a container would, for `least` bytes or more."""
    start = view.clipped(position, position + len(MARKER)).data.tobytes()
    return view.start <= position and len(start) >= least and MARKER.tobytes().startswith(start)


def _truncated(offset: int) -> Portion:
    return Portion(report=Report(False, lost_ranges=[(offset, UNKNOWN_END)], truncated=True))


def read_portions(
    chunks: Iterable[Buffer], options: DecodeOptions = DEFAULT_OPTIONS
) -> Iterator[Portion]:
    """All that the chunks hold, before and after any loss."""
    return run_through(ContainerDecoder(options, live=False), chunks)


def search_groups(chunks: Iterable[Buffer]) -> Iterator[DecodedGroup]:
    """The groups of any containers among other bytes. One that we cannot read raises last."""
    refusals: list[FormatError] = []

    class Searcher(ContainerDecoder):
        def refuse(self, error: FormatError) -> None:
            refusals[1:] = [error]

    try:
        yield from filter(None, map(group_of, run_through(Searcher(live=False), chunks)))
    except FormatError as error:
        refusals.append(error)
    if refusals:
        raise refusals[0]
